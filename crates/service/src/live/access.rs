//! Finds the version that a caller names, and what that caller may do with it.

use super::Shelves;
use crate::store::live::{Shelf, Version};
use crate::{Caller, status};
use lossfold_api::v1::{Grant, LiveBookRef};
use lossfold_files::Date;
use lossfold_live::Scope;
use lossfold_run::Quoted;
use prost::Message;
use tokio::runtime::Handle;
use tonic::Status;

/// The id of a book that is stored by its content has 64 digits, so no name can be taken for one.
const LONGEST_NAME: usize = 63;

#[derive(Clone, Copy, PartialEq)]
pub enum Right {
    /// Any grant allows it.
    Describe,
    Read,
    WhatIf,
    Apply,
}

pub struct Opened {
    pub(super) shelves: Shelves,
    pub(super) runtime: Handle,
    pub shelf: Shelf,
    pub version: Version,
    /// Whether no version was named, so that a later one will do too.
    pub is_latest: bool,
    /// From the day of the upload to that of the question.
    pub days: i64,
    reference: LiveBookRef,
    /// `None` for the owner.
    pub(super) grant: Option<Grant>,
}

pub(super) fn check_name(name: &str, field: &str) -> Result<(), Status> {
    let is_plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte));
    if is_plain && (1..=LONGEST_NAME).contains(&name.len()) {
        return Ok(());
    }
    let remedy = format!("give 1 to {LONGEST_NAME} letters, digits, dots, hyphens and underscores");
    Err(status::bad_field(field, format!("{} cannot name a book; {remedy}", Quoted(name))))
}

pub(crate) fn day(text: &str, field: &str) -> Result<Option<Date>, Status> {
    let fault = |_| status::bad_field(field, format!("{} is no day; write it like 2026-12-31", Quoted(text)));
    (!text.is_empty()).then(|| text.parse().map_err(fault)).transpose()
}

/// A book that is not shared gets the same answer as one that does not exist.
pub(super) fn unknown(LiveBookRef { name, owner, .. }: &LiveBookRef) -> Status {
    Status::not_found(match owner.as_str() {
        "" => format!(
            "you have no live book {}; upload it under that name, or name its owner too",
            Quoted(name)
        ),
        _ => format!(
            "{} has no live book {} that is shared with you; check both names, or ask for a grant",
            Quoted(owner),
            Quoted(name)
        ),
    })
}

impl Shelves {
    /// `field` is the path of the reference in the request.
    pub async fn open(
        &self,
        caller: &Caller,
        reference: LiveBookRef,
        right: Right,
        field: &str,
    ) -> Result<Opened, Status> {
        check_name(&reference.name, &format!("{field}.name"))?;
        let asked = day(&reference.as_of, &format!("{field}.as_of"))?;
        let owner =
            if reference.owner.is_empty() { caller.clone() } else { Caller(reference.owner.as_str().into()) };
        let (shelf, store) = (Shelf { owner, name: reference.name.clone() }, &self.store);
        let mut grant = None;
        if shelf.owner != *caller {
            let own = grant.insert(store.grant(&shelf, caller).await?.ok_or_else(|| unknown(&reference))?);
            let lacked = match right {
                Right::Read if !own.read => Some("read it"),
                Right::WhatIf if !(own.read || own.what_if) => Some("ask about it"),
                Right::Apply if !own.apply => Some("apply fills to it"),
                Right::Describe | Right::Read | Right::WhatIf | Right::Apply => None,
            };
            if let Some(lacked) = lacked {
                return Err(denied(&shelf, lacked));
            }
        }
        let last = store.last(&shelf).await?.ok_or_else(|| unknown(&reference))?;
        // A fill names the version that it expects, and is told if that is stale.
        let version = match reference.version {
            number if number == 0 || number == last.number || right == Right::Apply => last,
            number => self.earlier(&shelf, number, last.number).await?,
        };
        let days = asked.zip(day(&version.as_of, field)?).map_or(0, |(asked, first)| asked.days_since(first));
        if days < 0 {
            let problem = format!(
                "{} is before {}, the day of the book; give a later day, or an earlier version",
                reference.as_of, version.as_of
            );
            return Err(status::bad_field(&format!("{field}.as_of"), problem));
        }
        let (shelves, runtime, is_latest) = (self.clone(), Handle::current(), reference.version == 0);
        Ok(Opened { shelves, runtime, shelf, version, is_latest, days, reference, grant })
    }

    async fn earlier(&self, shelf: &Shelf, number: u32, last: u32) -> Result<Version, Status> {
        let name = Quoted(&shelf.name);
        if number > last {
            return Err(Status::not_found(format!(
                "the live book {name} has no version {number}; its latest is {last}"
            )));
        }
        match self.store.version(shelf, number).await?.zip(self.store.version(shelf, number + 1).await?) {
            Some((version, next)) if !self.has_expired(&next) => Ok(version),
            _ => Err(Status::not_found(format!(
                "version {number} of the live book {name} has expired, as the server's version-retention says; its latest is {last}"
            ))),
        }
    }

    /// Whether the versions before this one have.
    pub(super) fn has_expired(&self, next: &Version) -> bool {
        let seconds = |time: pbjson_types::Timestamp| time.seconds as f64 + 1e-9 * f64::from(time.nanos);
        seconds(crate::now()) - seconds(next.time) >= self.retention.as_secs_f64()
    }
}

fn denied(shelf: &Shelf, what: &str) -> Status {
    let (name, owner) = (Quoted(&shelf.name), Quoted(&shelf.owner.0));
    Status::permission_denied(format!(
        "the live book {name} is shared with you, but you may not {what}; ask {owner} for that"
    ))
}

impl Opened {
    /// The grant of a caller who may not see positions.
    pub fn restriction(&self) -> Option<&Grant> {
        self.grant.as_ref().filter(|grant| !grant.read)
    }

    /// What a what-if may touch.
    pub fn scope(&self) -> Scope<'_> {
        self.restriction().map_or(Scope::All, |grant| Scope::Groups(&grant.groups))
    }

    /// Refuses what would show positions to a caller who may not see them.
    pub fn refuse_if_restricted(&self, asked: &[(&str, bool)]) -> Result<(), Status> {
        match asked.iter().find(|asked| asked.1 && self.restriction().is_some()) {
            Some((what, _)) => Err(denied(&self.shelf, &format!("ask with {what}"))),
            None => Ok(()),
        }
    }

    /// The faults of the book itself name its positions, so such a caller is told only that there are some.
    pub fn discreet(&self, failure: Status) -> Status {
        let faults = status::to_failure(&failure).faults;
        let is_of_book = |field: &str| field.starts_with("query.book") || field.starts_with("query.model");
        if self.restriction().is_some() && faults.iter().any(|fault| is_of_book(&fault.field)) {
            return Status::failed_precondition(
                "the book cannot be computed in this way; its owner can see why",
            );
        }
        failure
    }

    /// Refuses a book of the other kind.
    pub fn expect_trading(&self, is_wanted: bool, field: &str) -> Result<(), Status> {
        let problem = match (self.version.trading, is_wanted) {
            (true, false) => {
                "holds the positions of a default risk charge; ask for that, and trade in its columns"
            }
            (false, true) => {
                "has no seniority column, and so no default risk charge; ask for its risk, and trade in its columns"
            }
            _ => return Ok(()),
        };
        Err(status::bad_field(field, format!("the live book {} {problem}", Quoted(&self.shelf.name))))
    }

    /// All of it that affects an answer.
    pub fn identity(&self) -> Vec<u8> {
        let grant = self.restriction().map(Message::encode_length_delimited_to_vec).unwrap_or_default();
        [self.version.rows.as_bytes(), &self.version.number.to_le_bytes(), &grant].concat()
    }

    /// That of the question, if the book has one.
    pub fn day(&self) -> Option<Date> {
        let first = self.version.as_of.parse().ok()?;
        Some(self.reference.as_of.parse().unwrap_or(first))
    }

    /// The version's place among the fills of its upload.
    pub fn step(&self) -> u32 {
        self.version.number - self.version.upload
    }

    /// Names the version at a step.
    pub fn reference(&self, step: u32) -> LiveBookRef {
        LiveBookRef { version: self.version.upload + step, ..self.reference.clone() }
    }
}
