//! Finds the rows of a book again as its file has them.

use super::{Options, Reader};
use crate::bad_rows::BadRows;
use crate::sheet::Sheet;
use crate::{Input, drc};
use std::cell::Cell;
use std::collections::{HashMap, HashSet};

pub struct Origin {
    pub(super) options: Options,
    /// The line of each row of the message.
    pub(super) lines: Vec<u32>,
}

impl Origin {
    /// The headings, and the cells of each of these rows of the message, counted from 1.
    pub fn cells(&self, input: &Input, rows: &[u32]) -> (Vec<String>, Vec<Vec<String>>) {
        let line = |row: &u32| self.lines.get(row.checked_sub(1)? as usize).map(|&line| line as usize);
        let (wanted, found) = (HashSet::<usize>::from_iter(rows.iter().filter_map(line)), Cell::default());
        let look = |sheet: &mut Sheet| {
            let mut cells = HashMap::new();
            sheet.bad_rows = Some(BadRows::default());
            while cells.len() < wanted.len() && sheet.advance() {
                let unfit = sheet.bad_rows.as_mut().and_then(|bad| bad.unfit.take());
                let own = || unfit.unwrap_or_else(|| sheet.row().texts().map(str::to_owned).collect());
                cells.extend(wanted.contains(&sheet.line()).then(|| (sheet.line(), own())));
            }
            found.set((sheet.headings.iter().map(|heading| heading.text.clone()).collect(), cells));
        };
        // It has been read once already, so there is nothing new to say of it.
        let _ = Reader::new(self.options.clone()).read_headed(input, None, drc::heading, look);
        let (headings, cells): (_, HashMap<usize, Vec<String>>) = found.take();
        (
            headings,
            rows.iter()
                .map(|row| line(row).and_then(|line| cells.get(&line)).cloned().unwrap_or_default())
                .collect(),
        )
    }
}
