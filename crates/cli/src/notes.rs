//! What a command remembers of its request, so that `jobs wait` can print the answer or its faults as it would have.

use crate::failure::Failure;
use crate::output::Format;
use clap::ValueEnum;
use std::collections::BTreeMap;
use std::path::PathBuf;
use tonic::Status;

/// A job's annotations: the format, and each file by the field of the query that it fills.
pub type Notes = BTreeMap<String, String>;

pub const FORMAT: &str = "format";
/// The label that contributions are summed by.
pub const GROUP_BY: &str = "group_by";
/// The annotation that holds the model's file. Those of its books are named by their fields.
pub const MODEL: &str = "model";
/// The note which says that the terminal should split the standardised charge too.
pub const CONTRIBUTIONS: &str = "contributions";
/// Begins the key of each input that a report lists. Its place and its name follow.
const INPUT: &str = "input ";

pub fn of(files: &[(&str, &Option<PathBuf>)], format: Option<Format>) -> Notes {
    /// A job's annotations are limited, and a path's end says the most.
    const LONGEST: usize = 250;
    let name = |path: &PathBuf| {
        let path = lossfold_files::name_of(path);
        path[path.ceil_char_boundary(path.len().saturating_sub(LONGEST))..].to_owned()
    };
    let files = files.iter().filter_map(|&(field, path)| Some((field.to_owned(), name(path.as_ref()?))));
    let format = format.and_then(|format| format.to_possible_value());
    files.chain(format.map(|format| (FORMAT.to_owned(), format.get_name().to_owned()))).collect()
}

/// Names the file or flag behind each fault.
pub fn failure(notes: &Notes, status: &Status) -> Failure {
    Failure::of_status(status, |field| origin(notes, field.strip_prefix("query.")?))
}

/// The same as a status, whose faults keep their fields. A query that was sent as a message has no notes.
pub fn placed(notes: &Notes, status: Status) -> Status {
    placed_by(status, |field| origin(notes, field.strip_prefix("query.").filter(|_| !notes.is_empty())?))
}

pub fn placed_by(status: Status, origin: impl Fn(&str) -> Option<String>) -> Status {
    let mut failure = lossfold_service::status::to_failure(&status);
    for fault in &mut failure.faults {
        origin(&fault.field).inspect(|origin| fault.description.insert_str(0, &format!("{origin}: ")));
    }
    if failure.faults.is_empty() { status } else { lossfold_service::status::of_failure(failure) }
}

pub fn origin(notes: &Notes, path: &str) -> Option<String> {
    let note = |name: &str| notes.get(name).cloned();
    let (first, rest) = path.split_once('.').unwrap_or((path, ""));
    let flag = match first.split('[').next()? {
        "terms" | "model" if !rest.is_empty() => return origin(notes, rest),
        side @ ("before" | "after") => {
            let of_model = rest.strip_prefix("model.");
            let of_model = of_model.or(rest.starts_with("exchange_rates").then_some(rest));
            let own = of_model.and_then(|rest| note(&format!("{}_{side}", rest.split(['.', '[']).next()?)));
            return own.or_else(|| origin(notes, of_model?)).or_else(|| note(side));
        }
        "model" | "data" => return note("model").or_else(|| note("book")),
        "credit" => return note(first).or_else(|| Some(format!("{}, {first}", note("model")?))),
        file @ ("book" | "what_if" | "factors" | "ratings" | "transitions" | "curves" | "history"
        | "candidates" | "losses" | "columns" | "issuers" | "rule_set" | "limits"
        | "exchange_rates")
            if notes.contains_key(file) || !["limits", "exchange_rates"].contains(&file) =>
        {
            return note(file);
        }
        "live_book" if rest == "as_of" => "as_of",
        "live_book" => "book",
        "subgroup_by" => "group_by",
        "exchange_rates" => "fx",
        "stresses" => "stress",
        "confidences" => "confidence",
        "copulas" => "copula",
        "tranches" => "tranche",
        "quotes" => "quote",
        "scenarios" => "scenario",
        "sector_variances" => "sector_variance",
        "fixed_factors" => "fix_factor",
        "nodes" => "node",
        "observations" => "observe",
        "time_limit_seconds" => "time_limit",
        name => name,
    };
    Some(format!("--{}", flag.replace('_', "-")))
}

/// Adds as many of a report's inputs as a job has room for.
pub fn with_inputs(mut notes: Notes, inputs: &[(String, String)]) -> Notes {
    const LEFT_OUT: (&str, &str) = ("Other inputs", "too long to be kept with the job");
    let entry =
        |place: usize, name: &str, value: &str| (format!("{INPUT}{place:02} {name}"), value.to_owned());
    let last = entry(inputs.len(), LEFT_OUT.0, LEFT_OUT.1);
    let bytes = |(key, value): (&String, &String)| key.len() + value.len();
    for (place, (name, value)) in inputs.iter().enumerate() {
        let (key, value) = entry(place, name, value);
        let needed = notes.iter().chain([(&key, &value), (&last.0, &last.1)]).map(bytes).sum::<usize>();
        notes.extend([if needed <= lossfold_service::ANNOTATION_BYTES {
            (key, value)
        } else {
            last.clone()
        }]);
    }
    notes
}

pub fn inputs(notes: &Notes) -> Vec<(String, String)> {
    let input = |(key, value): (&String, &String)| {
        Some((key.strip_prefix(INPUT)?.split_once(' ')?.1.to_owned(), value.clone()))
    };
    notes.iter().filter_map(input).collect()
}
