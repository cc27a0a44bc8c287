//! The files that a charge leaves behind: its tables, its rejected rows and its line in the history.

mod history;

pub use history::History;

use crate::failure::Failure;
use crate::output::write_file;
use lossfold_api::v1::DrcResult;
use lossfold_files::{Input, Origin};
use lossfold_report::{Rejected, TableFormat};
use std::path::{Path, PathBuf};
use std::str::FromStr;

/// A file for the whole result, whose ending gives its format.
#[derive(Clone)]
pub struct Output {
    pub path: PathBuf,
    format: TableFormat,
}

impl FromStr for Output {
    type Err = &'static str;

    fn from_str(path: &str) -> Result<Self, Self::Err> {
        let format = match path.rsplit_once('.').map(|parts| parts.1.to_lowercase()).as_deref() {
            Some("csv") => TableFormat::Csv,
            Some("parquet") => TableFormat::Parquet,
            Some("xlsx") => TableFormat::Workbook,
            _ => return Err("give a file that ends with .csv, .parquet or .xlsx"),
        };
        Ok(Self { path: path.into(), format })
    }
}

/// What one run files apart from the others.
#[derive(Default)]
pub struct Filing {
    pub rejects: Option<Rejects>,
    pub history: Option<History>,
}

/// Where rejected rows go, and where they came from.
pub struct Rejects {
    pub path: PathBuf,
    pub input: Input,
    pub origin: Origin,
}

/// Whether two paths name one file, which need not be there yet.
pub fn is_same(a: &Path, b: &Path) -> bool {
    let whole = |path: &Path| path.canonicalize().or_else(|_| std::path::absolute(path)).ok();
    whole(a).is_some_and(|a| Some(a) == whole(b))
}

/// Refuses to write over a file that is read.
pub fn check_apart<'a>(written: impl Iterator<Item = &'a Path>, read: &[&Path]) -> Result<(), Failure> {
    let mut both = written.filter(|path| path.is_file() && read.iter().any(|other| is_same(path, other)));
    both.next().map_or(Ok(()), |path| {
        Err(Failure::bad_input(format!(
            "{} is read too, and would be lost; write to another file",
            path.display()
        )))
    })
}

/// Each run comes with its name. A file that cannot be written does not keep the others from it.
pub fn write(outputs: &[Output], runs: &[(&str, &DrcResult, &Filing)]) -> Result<(), Failure> {
    let (results, mut outcome) = (Vec::from_iter(runs.iter().map(|run| (run.0, run.1))), Ok(()));
    for Output { path, format } in outputs {
        outcome =
            outcome.and(write_file(path, |out| lossfold_report::write_drc_table(out, *format, &results)));
    }
    let with_rejects = Vec::from_iter(
        runs.iter().filter_map(|&(run, result, filing)| Some((run, result, filing.rejects.as_ref()?))),
    );
    for (place, (.., Rejects { path, .. })) in with_rejects.iter().enumerate() {
        if with_rejects[..place].iter().any(|earlier| is_same(&earlier.2.path, path)) {
            continue;
        }
        let sharing = with_rejects.iter().filter(|own| is_same(&own.2.path, path));
        let rejected = Vec::from_iter(sharing.map(|&(run, result, Rejects { input, origin, .. })| {
            let (headings, cells) =
                origin.cells(input, &Vec::from_iter(result.rejects.iter().map(|own| own.row)));
            Rejected { run, rejects: &result.rejects, headings, cells }
        }));
        outcome = outcome.and(write_file(path, |out| lossfold_report::write_rejects(out, &rejected)));
    }
    for (_, result, filing) in runs {
        outcome = outcome.and(filing.history.as_ref().map_or(Ok(()), |history| history.append(result)));
    }
    outcome
}
