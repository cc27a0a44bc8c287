//! What the user is told about a file.

use crate::limits;
use lossfold_api::v1::Fault;
use std::fmt::Display;

/// A user's text inside a message: quoted, escaped and cut short.
pub fn quoted(text: &str) -> String {
    text.char_indices()
        .nth(48)
        .map_or_else(|| format!("{text:?}"), |(cut, _)| format!("{:?}...", &text[..cut]))
}

/// The first few of some texts, each quoted.
pub fn listed<'a>(texts: impl IntoIterator<Item = &'a str>) -> String {
    let mut texts = texts.into_iter();
    let shown: Vec<String> = texts.by_ref().take(12).map(quoted).collect();
    format!("[{}{}]", shown.join(", "), if texts.next().is_some() { ", ..." } else { "" })
}

/// A remark after the name of its file, if that has one.
pub fn about(origin: &str, remark: &str) -> String {
    if origin.is_empty() { remark.to_owned() } else { format!("{origin}: {remark}") }
}

/// A list of messages that stops growing at the limit, and counts the rest.
#[derive(Default)]
pub struct Listing {
    listed: Vec<Fault>,
    unlisted: usize,
}

impl Listing {
    pub fn add(&mut self, remark: impl Display) {
        self.add_at("", remark);
    }

    /// `field` is the path of a cell.
    pub fn add_at(&mut self, field: impl Display, remark: impl Display) {
        if self.listed.len() < limits::LISTED {
            self.listed.push(Fault { field: field.to_string(), description: remark.to_string() });
        } else {
            self.unlisted += 1;
        }
    }

    pub fn is_empty(&self) -> bool {
        self.listed.is_empty()
    }

    /// If some cells cannot be read and all else is well, adds what `check` finds in the other cells.
    pub fn complete(&mut self, check: impl FnOnce() -> Vec<Fault>) {
        if (1..limits::LISTED).contains(&self.listed.len())
            && self.listed.iter().all(|fault| !fault.field.is_empty())
        {
            let mut found = check();
            // A row whose obligor is not known lacks all that the obligor would have brought.
            let is_known = |new: &Fault| {
                let obligor = new.field.rfind('[').map(|at| format!("obligor{}", &new.field[at..]));
                self.listed
                    .iter()
                    .any(|known| known.field == new.field || Some(&known.field) == obligor.as_ref())
            };
            found.retain(|new| !is_known(new));
            found.into_iter().for_each(|fault| self.add_at(fault.field, fault.description));
        }
    }

    /// `kind` names the messages in the plural.
    pub fn finish(mut self, kind: &str) -> Vec<Fault> {
        let more = |count| Fault { field: String::new(), description: format!("and {count} more {kind}") };
        self.listed.extend((self.unlisted > 0).then(|| more(self.unlisted)));
        self.listed
    }
}
