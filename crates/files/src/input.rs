//! The bytes of a file or of standard input, or the columns of a table in memory.

use crate::{Error, limits};
use bytes::Bytes;
use lossfold_api::v1::TableColumn;
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

pub struct Input {
    pub(crate) name: String,
    pub(crate) bytes: Bytes,
    /// In place of the bytes.
    pub(crate) columns: Option<Vec<TableColumn>>,
}

/// What messages call the file at this path.
pub fn name_of(path: &Path) -> String {
    if path == "-" { "standard input".to_owned() } else { path.display().to_string() }
}

impl Input {
    pub fn new(name: &str, bytes: Vec<u8>) -> Self {
        Self { name: name.to_owned(), bytes: bytes.into(), columns: None }
    }

    pub fn of_columns(name: &str, columns: Vec<TableColumn>) -> Self {
        Self { columns: Some(columns), ..Self::new(name, Vec::new()) }
    }

    /// The path `-` is standard input.
    pub fn open(path: &Path) -> Result<Self, Error> {
        let origin = name_of(path);
        let read = if path == "-" {
            read_all(io::stdin().lock(), 0)
        } else {
            File::open(path).and_then(|file| read_all(&file, file.metadata()?.len()))
        };
        let fault = match read {
            Ok(Some(bytes)) => return Ok(Self::new(&origin, bytes)),
            Ok(None) => format!(
                "the file is larger than the limit of {} GiB; leave out the columns that are not needed",
                limits::FILE_BYTES >> 30
            ),
            Err(error) => format!("cannot open the file: {error}; check its path"),
        };
        Err(Error::one(&origin, fault))
    }

    /// The whole file as text, which is UTF-8 unless a byte order mark says otherwise.
    pub fn text(self) -> Result<String, Error> {
        match encoding_rs::UTF_8.decode(&self.bytes) {
            (text, _, false) => Ok(text.into_owned()),
            _ => Err(Error::one(&self.name, "the file is not UTF-8 text; save it as that".to_owned())),
        }
    }
}

/// Nothing, if there is more than the limit. A pipe's `size` is zero.
fn read_all(source: impl Read, size: u64) -> io::Result<Option<Vec<u8>>> {
    if size > limits::FILE_BYTES {
        return Ok(None);
    }
    let mut bytes = Vec::with_capacity(size as usize + 1);
    source.take(limits::FILE_BYTES + 1).read_to_end(&mut bytes)?;
    Ok((bytes.len() as u64 <= limits::FILE_BYTES).then_some(bytes))
}
