//! Bearer tokens from a file.

use crate::reloaded::{Files, FromFiles};
use lossfold_service::Caller;
use std::path::Path;

const LENGTHS: std::ops::RangeInclusive<usize> = 16..=4096;
const LONGEST_NAME: usize = 128;

/// Only hashes are kept. They are of one length, and compare in constant time.
type Known = Vec<(blake3::Hash, Caller)>;

pub struct Tokens(Known);

/// No message repeats any part of a line, which may be a token.
fn read(path: &Path, content: &[u8]) -> Result<Known, String> {
    let file = path.display();
    let text =
        str::from_utf8(content).map_err(|_| format!("tokens: {file} is not in UTF-8; save it as that"))?;
    // Editors on Windows begin a file with this mark, and files that were joined have it on later lines.
    let lines =
        text.lines().map(|line| line.trim_matches(|sign: char| sign == '\u{feff}' || sign.is_whitespace()));
    let mut known = Known::new();
    for (number, line) in (1..).zip(lines).filter(|(_, line)| !line.is_empty() && !line.starts_with('#')) {
        let problem = match line.split_whitespace().collect::<Vec<_>>()[..] {
            [name, _] if name.len() > LONGEST_NAME => {
                format!("the name is longer than {LONGEST_NAME} bytes; shorten it")
            }
            [_, token]
                if !LENGTHS.contains(&token.len()) || !token.bytes().all(|byte| byte.is_ascii_graphic()) =>
            {
                format!(
                    "a token needs {} to {} ASCII characters; make one with `openssl rand -hex 32`",
                    LENGTHS.start(),
                    LENGTHS.end()
                )
            }
            [name, token] => {
                let hash = blake3::hash(token.as_bytes());
                if known.iter().all(|known| known.0 != hash) {
                    known.push((hash, Caller(name.into())));
                    continue;
                }
                "an earlier line has this token; give each line its own".to_owned()
            }
            _ => "write the caller's name, a space and the token".to_owned(),
        };
        return Err(format!("tokens: {file}, line {number}: {problem}"));
    }
    Ok(known)
}

impl FromFiles for Tokens {
    const NAME: &str = "tokens";
    const STALE: &str = "lossfold_tokens_stale";

    fn parse(files: &Files, contents: &[Vec<u8>]) -> Result<Self, String> {
        read(&files[0].1, &contents[0]).map(Self)
    }
}

impl Tokens {
    pub fn caller(&self, token: &[u8]) -> Option<Caller> {
        let hash = blake3::hash(token);
        self.0
            .iter()
            .fold(None, |found, (known, caller)| if *known == hash { Some(caller) } else { found })
            .cloned()
    }

    pub fn callers(&self) -> Vec<Caller> {
        self.0.iter().map(|known| known.1.clone()).collect()
    }
}
