//! Adds the day's charge to the file from which capital is averaged.

use crate::failure::{Failure, tell};
use lossfold_api::v1::DrcResult;
use lossfold_files::Date;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

/// Those of a new file. An older one needs only the first two, and keeps any of its own.
const COLUMNS: [&str; 7] =
    ["date", "charge", "charge_error", "currency", "rule_set", "rule_set_hash", "input_hash"];

pub struct History {
    pub path: PathBuf,
    pub day: Date,
}

struct Rows {
    headings: Vec<String>,
    date: usize,
    rows: Vec<Vec<String>>,
}

/// Only a plain file can be added to without a guess at how it writes its numbers and dates.
fn read(path: &Path) -> Result<Rows, String> {
    let bytes = match std::fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => COLUMNS.join(",").into_bytes(),
        found => found.map_err(|error| error.to_string())?,
    };
    let mut reader = csv::ReaderBuilder::new().has_headers(false).from_reader(&bytes[..]);
    let rows = reader.records().map(|row| row.map(|row| row.iter().map(str::to_owned).collect()));
    let mut rows: Vec<Vec<String>> =
        rows.collect::<Result<_, _>>().map_err(|_| "it is no plain CSV file".to_owned())?;
    let headings = if rows.is_empty() { COLUMNS.map(str::to_owned).into() } else { rows.remove(0) };
    let place = |name: &str| headings.iter().position(|own| own.trim().eq_ignore_ascii_case(name));
    let (date, charge) = place("date").zip(place("charge")).ok_or("it lacks the headings date and charge")?;
    match rows
        .iter()
        .position(|row| row[date].parse::<Date>().is_err() || row[charge].trim().parse::<f64>().is_err())
    {
        Some(row) => Err(format!("row {} has no plain date and number", row + 1)),
        None => Ok(Rows { headings, date, rows }),
    }
}

impl History {
    /// With whether the file has any charges yet.
    pub fn new(path: &Path, day: Date) -> Result<(Self, bool), Failure> {
        let remedy = "keep it as CSV with commas and rows such as 2026-12-18,4310.5";
        let refuse = |problem| {
            Failure::bad_input(format!(
                "--append-history: {} cannot be added to, since {problem}; {remedy}",
                path.display()
            ))
        };
        Ok((Self { path: path.to_owned(), day }, !read(path).map_err(refuse)?.rows.is_empty()))
    }

    /// It takes the place of any earlier row of the same day, so a night can be run again.
    pub fn append(&self, result: &DrcResult) -> Result<(), Failure> {
        let name = self.path.display();
        if !result.converged {
            tell("warning", &format!("The charge missed its tolerance, and is not added to {name}."));
            return Ok(());
        }
        let fail = |problem: String| Failure::Other(format!("cannot add to {name}: {problem}"));
        let Rows { headings, date, mut rows } = read(&self.path).map_err(fail)?;
        let values = [
            self.day.to_string(),
            result.charge.to_string(),
            result.charge_error.map(|error| error.to_string()).unwrap_or_default(),
            result.currency.clone(),
            lossfold_report::inert(&result.rule_set).into_owned(),
            result.rule_set_hash.clone(),
            result.audit.as_ref().map(|audit| audit.input_hash.clone()).unwrap_or_default(),
        ];
        let place = rows.iter().position(|row| row[date].parse() == Ok(self.day)).unwrap_or(rows.len());
        rows.resize(rows.len().max(place + 1), vec![String::new(); headings.len()]);
        for (cell, heading) in rows[place].iter_mut().zip(&headings) {
            let own = COLUMNS.iter().position(|own| heading.trim().eq_ignore_ascii_case(own));
            own.into_iter().for_each(|own| cell.clone_from(&values[own]));
        }
        self.replace([headings].iter().chain(&rows)).map_err(|error| fail(error.to_string()))
    }

    /// Through a file beside it, so that a full disk or a crash loses none of the earlier charges.
    fn replace<'a>(&self, rows: impl Iterator<Item = &'a Vec<String>>) -> io::Result<()> {
        let path = self.path.canonicalize().unwrap_or(self.path.clone());
        let beside = path.with_added_extension(format!("{}.new", std::process::id()));
        let mut writer = csv::Writer::from_writer(Vec::new());
        rows.into_iter().try_for_each(|row| writer.write_record(row))?;
        let written = std::fs::File::create(&beside).and_then(|mut file| {
            file.write_all(&writer.into_inner().map_err(|error| error.into_error())?)?;
            path.metadata().map_or(Ok(()), |old| file.set_permissions(old.permissions()))?;
            file.sync_all()
        });
        written
            .and_then(|()| std::fs::rename(&beside, &path))
            .inspect_err(|_| _ = std::fs::remove_file(&beside))
    }
}
