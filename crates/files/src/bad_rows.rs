//! The rows of a book that are kept although they cannot be read, so that the service can set them aside.

use std::collections::BTreeMap;

#[derive(Default)]
pub struct BadRows {
    /// By the row's place in the message.
    reasons: BTreeMap<usize, String>,
    /// The cells of the current row, if it has too many or too few of them.
    pub unfit: Option<Vec<String>>,
    /// The line of each row of the message.
    pub lines: Vec<u32>,
}

impl BadRows {
    pub fn add(&mut self, row: usize, reason: &str) {
        /// One reason is enough to find the row, and a few save a second night.
        const ENOUGH: usize = 400;
        let own = self.reasons.entry(row).or_default();
        if own.is_empty() {
            reason.clone_into(own);
        } else if own.len() < ENOUGH {
            *own += &format!(". Also {reason}");
        }
    }

    pub fn note_line(&mut self, row: usize, line: usize) {
        self.lines.resize(row, 0);
        self.lines.push(line as u32);
    }

    /// One text for each of so many rows, or none if all are good.
    pub fn take_column(&mut self, rows: usize) -> Vec<String> {
        let rows = if self.reasons.is_empty() { 0 } else { rows };
        (0..rows).map(|row| self.reasons.remove(&row).unwrap_or_default()).collect()
    }
}
