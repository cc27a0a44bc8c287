//! Says where in a sheet a fault lies.

use super::Sheet;
use crate::number::Written;
use crate::remarks::quoted;
use crate::unit::rates_in;
use std::fmt::Display;

impl Sheet<'_> {
    /// The current row, with its line if the row's number does not tell that.
    pub fn place(&self) -> String {
        let line = (self.row.line != self.count + 1 && !self.is_in_memory)
            .then(|| format!("line {}", self.row.line));
        let id =
            self.id_column.and_then(|id| self.row.cells.get(id)).map(|id| format!("id {}", quoted(&id.text)));
        match line.into_iter().chain(id).collect::<Vec<_>>().join(", ") {
            more if more.is_empty() => format!("row {}", self.count),
            more => format!("row {} ({more})", self.count),
        }
    }

    pub fn line(&self) -> usize {
        self.row.line
    }

    pub fn at_cell(&self, column: usize, problem: impl Display) -> String {
        format!(
            "{}, column {}: {problem}",
            self.place(),
            quoted(&self.headings[column].text).trim_matches('"')
        )
    }

    pub fn cell_fault(&mut self, column: usize, problem: impl Display) {
        self.fault_of_cell(column, self.at_cell(column, problem).to_string());
    }

    /// As [`Self::cell_fault`], for a text that already names its place.
    pub fn fault_of_cell(&mut self, column: usize, fault: String) {
        if self.is_ruined {
            return;
        }
        let (place, row) = (self.place(), self.place_in_message());
        match self.bad_rows.as_mut().zip(row) {
            Some((bad, row)) => {
                bad.add(row, fault.strip_prefix(&place).unwrap_or(&fault).trim_start_matches([',', ':', ' ']))
            }
            None => self.faults.add_at(self.path_of(column), fault),
        }
    }

    /// A fault that only the whole file has shown, in the row with this place in the message.
    pub fn earlier_cell_fault(&mut self, row: usize, ids: &[String], column: usize, problem: impl Display) {
        let problem = format!("column {}: {problem}", quoted(&self.headings[column].text).trim_matches('"'));
        let id = ids.get(row).map(|id| format!(" (id {})", quoted(id))).unwrap_or_default();
        match &mut self.bad_rows {
            Some(bad) => bad.add(row, &problem),
            None => self.faults.add(format_args!("row {}{id}, {problem}", self.row_number(row))),
        }
    }

    /// The file's number of the row with this place in the message.
    pub fn row_number(&self, place: usize) -> usize {
        self.repeats.binary_search_by_key(&place, |own| own.0).map_or(place + 1, |at| self.repeats[at].1)
    }

    pub(super) fn place_in_message(&self) -> Option<usize> {
        self.repeat.or(self.count.checked_sub(1))
    }

    /// That of a cell of this row in the message. Empty if it goes into none.
    pub(super) fn path_of(&self, column: usize) -> String {
        let path = self.paths.get(&column).unwrap_or(&self.headings[column].name);
        self.place_in_message()
            .filter(|_| !path.is_empty())
            .map(|row| format!("{path}[{row}]"))
            .unwrap_or_default()
    }

    /// Reports what only the whole file can show.
    pub fn finish(&mut self) {
        if self.notation.mark.is_none() {
            self.doubt.take().into_iter().for_each(|(path, doubt)| self.faults.add_at(path, doubt));
        }
        let columns: Vec<usize> = self.number_columns().filter(|&column| column < self.own_columns).collect();
        let rate_is_stated =
            self.notation.saw_rate || columns.iter().any(|&column| self.unit(column).power.is_some());
        for title in &self.titles {
            let numeric = |&column: &usize| {
                title.cells.get(column).is_some_and(|cell| Written::new(&cell.text).is_some())
            };
            if !columns.is_empty() && title.cells.len() >= self.width && columns.iter().all(numeric) {
                self.faults.add(format_args!(
                    "line {} looks like data but stands above the headings; move it below them, or remove it",
                    title.line
                ));
            } else if let Some(text) =
                title.texts().find(|text| !rate_is_stated && rates_in(text).iter().any(|&power| power != 0))
            {
                self.faults.add(format_args!(
                    "line {} says {}, and no column says that it is in that unit; end each such heading with its unit, as in \"PD (%)\" or \"PD (fraction)\"",
                    title.line,
                    quoted(text)
                ));
            }
        }
    }
}
