//! How flags name a live book.

use lossfold_api::v1::LiveBookRef;
use lossfold_files::Date;
use std::fmt;
use std::str::FromStr;

/// `[OWNER/]NAME[@VERSION]`. An owner's name may hold any sign, and a book's neither of these two.
#[derive(Clone)]
pub struct BookName(LiveBookRef);

impl FromStr for BookName {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (owner, rest) = text.rsplit_once('/').unwrap_or(("", text));
        let (name, version) = rest
            .split_once('@')
            .map_or((rest, Some(0)), |(name, version)| (name, version.parse().ok().filter(|&own| own > 0)));
        let version = version.ok_or("give a version from 1 up after the @, such as trading@12")?;
        Ok(Self(LiveBookRef {
            name: name.to_owned(),
            owner: owner.to_owned(),
            version,
            as_of: String::new(),
        }))
    }
}

impl fmt::Display for BookName {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let LiveBookRef { name, owner, version, .. } = &self.0;
        let version = if *version == 0 { String::new() } else { format!("@{version}") };
        write!(f, "{owner}{}{name}{version}", if owner.is_empty() { "" } else { "/" })
    }
}

impl BookName {
    pub fn on(&self, day: Option<Date>) -> LiveBookRef {
        LiveBookRef { as_of: day.map(|day| day.to_string()).unwrap_or_default(), ..self.0.clone() }
    }

    /// Whatever its version.
    pub fn latest(&self) -> LiveBookRef {
        LiveBookRef { version: 0, ..self.on(None) }
    }

    /// For a deletion.
    pub fn own(&self) -> Result<String, &'static str> {
        let problem =
            "only its owner can delete a live book, and only with all its versions; give its name alone";
        if self.0.version == 0 && self.0.owner.is_empty() { Ok(self.0.name.clone()) } else { Err(problem) }
    }

    /// Whether it has the form of the id of a book that is stored by its content.
    pub fn is_id(&self) -> bool {
        let text = self.to_string();
        text.len() == 64 && text.bytes().all(|byte| byte.is_ascii_hexdigit())
    }
}
