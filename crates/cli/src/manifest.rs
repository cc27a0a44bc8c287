//! `lossfold drc --manifest`: each book under each scenario, as one batch of jobs.
//!
//! The manifest's keys are the command's own flags, and are read by the same parser.

use crate::connection::{self, Connection};
use crate::drc::{self, Run};
use crate::failure::{Failure, tell};
use crate::files::Files;
use crate::filing::{self, Filing, Output};
use crate::jobs;
use crate::notes::{self, Notes};
use crate::output::{self, Format};
use crate::remote::Channel;
use crate::serve::read_table;
use clap::{FromArgMatches, ValueHint};
use lossfold_api::v1::job_service_client::JobServiceClient;
use lossfold_api::v1::job_spec::Work;
use lossfold_api::v1::submission::Outcome;
use lossfold_api::v1::{DrcQuery, DrcResult, JobSpec, SubmitJobsRequest};
use lossfold_report::{BatchPage, BatchRun, Sources, Terminal};
use lossfold_service::status;
use std::ffi::OsString;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use toml::{Table, Value};

/// As many as one `SubmitJobs` takes.
const MOST_RUNS: usize = 1000;
/// A larger batch goes in several calls, each well within a server's usual message-limit.
const CALL_BYTES: usize = 64 << 20;

/// One book under one scenario, and what has become of it.
struct Entry {
    id: String,
    notes: Notes,
    /// For the report: what went in, and how it was read.
    inputs: Vec<(String, String)>,
    remarks: Vec<String>,
    filing: Filing,
    job: Option<String>,
    outcome: Option<Result<DrcResult, Failure>>,
}

/// The runs, and the files that are written of them all.
struct Manifest {
    runs: Vec<(String, Run)>,
    report: Option<PathBuf>,
    outputs: Vec<Output>,
}

/// The paths under `key`, which start from `folder`.
fn take_paths(top: &mut Table, key: &str, folder: &Path) -> Result<Vec<PathBuf>, String> {
    let values = top
        .remove(key)
        .map_or(Vec::new(), |value| if let Value::Array(all) = value { all } else { vec![value] });
    let path = |value: &Value| {
        value
            .as_str()
            .map(|name| folder.join(name))
            .ok_or(format!("{key} cannot be a {}; give a file's name", value.type_str()))
    };
    values.iter().map(path).collect()
}

/// The tables under `key`, by name.
fn take_tables(top: &mut Table, key: &str) -> Result<Vec<(String, Table)>, String> {
    let problem =
        || format!("{key} must hold tables with names; start each with a line such as [{key}.main]");
    match top.remove(key) {
        None => Ok(Vec::new()),
        Some(Value::Table(tables)) => tables
            .into_iter()
            .map(
                |(name, value)| {
                    if let Value::Table(table) = value { Ok((name, table)) } else { Err(problem()) }
                },
            )
            .collect(),
        Some(_) => Err(problem()),
    }
}

/// Paths are relative to `folder`.
fn parse(keys: Table, folder: &Path) -> Result<Run, String> {
    let (command, mut words, mut last) = (Run::command(), Vec::<OsString>::new(), Vec::new());
    for (key, value) in keys {
        let flag =
            command.get_arguments().find(|flag| flag.get_long().unwrap_or(flag.get_id().as_str()) == key);
        let flag = flag.ok_or_else(|| format!("there is no key {key:?}; use positions, or a flag of `lossfold drc` that says what to compute, with its hyphens, such as pd-scale"))?;
        for value in if let Value::Array(values) = value { values } else { vec![value] } {
            let text = match value {
                Value::Boolean(is_on)
                    if !flag.get_action().takes_values() || flag.is_require_equals_set() =>
                {
                    words.extend(is_on.then(|| format!("--{key}").into()));
                    continue;
                }
                Value::String(text) => text,
                Value::Integer(number) => number.to_string(),
                Value::Float(number) => number.to_string(),
                Value::Datetime(date) => date.to_string(),
                other => {
                    return Err(format!(
                        "{key} cannot be a {}; give a string, a number or a date",
                        other.type_str()
                    ));
                }
            };
            let text = if flag.get_value_hint() == ValueHint::AnyPath {
                folder.join(text).into()
            } else {
                OsString::from(text)
            };
            if flag.is_positional() {
                last.push(text);
            } else {
                words.push([format!("--{key}=").into(), text].into_iter().collect());
            }
        }
    }
    let matches = command.try_get_matches_from(words.into_iter().chain(["--".into()]).chain(last));
    matches
        .and_then(|matches| Run::from_arg_matches(&matches))
        .map_err(|error| crate::failure::in_one_line(&error))
}

/// A scenario's keys win over a book's, and those over the keys at the top. The command's own day wins over all.
fn read(path: &Path, as_of: Option<String>) -> Result<Manifest, String> {
    let (mut top, folder) = (read_table(path)?, path.parent().unwrap_or(Path::new("")));
    let mut reports = take_paths(&mut top, "report", folder)?;
    if reports.len() > 1 {
        return Err("there is one report for all runs; give one file".to_owned());
    }
    let output = |path: &PathBuf| {
        path.to_string_lossy()
            .parse()
            .map_err(|remedy| format!("output cannot be {}; {remedy}", path.display()))
    };
    let outputs = take_paths(&mut top, "output", folder)?.iter().map(output).collect::<Result<_, _>>()?;
    let (books, mut scenarios) = (take_tables(&mut top, "books")?, take_tables(&mut top, "scenarios")?);
    if scenarios.is_empty() {
        scenarios.push(Default::default());
    }
    match books.len() * scenarios.len() {
        0 => {
            return Err(
                "there is no book; add a table such as [books.main] with positions = \"FILE\"".to_owned()
            );
        }
        count if count > MOST_RUNS => {
            return Err(format!("there are {count} runs and the limit is {MOST_RUNS}; split the manifest"));
        }
        _ => {}
    }
    let day = Table::from_iter(as_of.map(|day| ("as-of".to_owned(), Value::String(day))));
    let pairs = books.iter().flat_map(|book| scenarios.iter().map(move |scenario| (book, scenario)));
    let run = |((book, own), (scenario, stress)): (&(String, Table), &(String, Table))| {
        let id = if scenario.is_empty() { book.clone() } else { format!("{book}/{scenario}") };
        let keys = [&top, own, stress, &day].into_iter().flat_map(Table::clone).collect();
        let run = parse(keys, folder).map_err(|problem| format!("{id}: {problem}"))?;
        Ok((id, run))
    };
    Ok(Manifest { runs: pairs.map(run).collect::<Result<_, String>>()?, report: reports.pop(), outputs })
}

/// Stores the jobs. With a request id, a batch that is sent again gets the same jobs.
async fn submit(
    channel: Channel,
    entries: &mut [&mut Entry],
    works: Vec<Work>,
    request_id: Option<&str>,
) -> Result<(), Failure> {
    let (mut client, mut calls) = (JobServiceClient::new(channel), vec![(0, Vec::new())]);
    for (entry, work) in entries.iter().zip(works) {
        let bytes = work.encoded_len();
        if calls.last().is_some_and(|call| call.0 > 0 && call.0 + bytes > CALL_BYTES) {
            calls.push((0, Vec::new()));
        }
        let request_id = request_id.map(|batch| format!("{batch}/{}", entry.id)).unwrap_or_default();
        let call = calls.last_mut().expect("there is always a call");
        call.0 += bytes;
        call.1.push(JobSpec { request_id, annotations: entry.notes.clone(), work: Some(work) });
    }
    let mut entries = entries.iter_mut();
    for (_, jobs) in calls.into_iter().filter(|call| !call.1.is_empty()) {
        let submissions = client.submit_jobs(SubmitJobsRequest { jobs }).await?.into_inner().submissions;
        for (submission, entry) in submissions.into_iter().zip(&mut entries) {
            match submission.outcome {
                Some(Outcome::Job(job)) => entry.job = Some(job.id),
                Some(Outcome::Refusal(refusal)) => {
                    entry.outcome = Some(Err(status::of_failure(refusal).into()))
                }
                None => {
                    entry.outcome =
                        Some(Err(Failure::Other("the server gave no answer for the job".to_owned())))
                }
            }
        }
    }
    Ok(())
}

/// Reads one run's files. One that cannot be read fails that run alone.
fn prepare(
    id: String,
    run: &Run,
    format: Option<Format>,
    told: &mut Vec<String>,
) -> (Entry, Option<DrcQuery>) {
    let mut notes = run.notes(format);
    notes.insert("run".to_owned(), id.clone());
    let mut entry = Entry {
        id,
        notes,
        inputs: Vec::new(),
        remarks: Vec::new(),
        filing: Filing::default(),
        job: None,
        outcome: None,
    };
    match run.query(&Files::Own, false) {
        Ok((query, remarks, filing)) => {
            (entry.inputs, entry.filing) = (run.inputs(&query, &entry.notes), filing);
            entry.remarks = remarks.notes.iter().chain(&remarks.warnings).cloned().collect();
            entry.notes = notes::with_inputs(entry.notes, &entry.inputs);
            told.extend(Files::Own.tell_new(remarks, told));
            (entry, Some(query))
        }
        Err(failure) => (Entry { outcome: Some(Err(failure)), ..entry }, None),
    }
}

/// Of two charges for one day, the history would keep whichever came last.
fn check_histories(entries: &[Entry]) -> Result<(), String> {
    let all =
        Vec::from_iter(entries.iter().filter_map(|entry| Some((&entry.id, entry.filing.history.as_ref()?))));
    for (place, (id, own)) in all.iter().enumerate() {
        if let Some((other, _)) = all[..place]
            .iter()
            .find(|other| other.1.day == own.day && filing::is_same(&other.1.path, &own.path))
        {
            return Err(format!(
                "{other} and {id} both add the charge of {} to {}; give append-history to one",
                own.day,
                own.path.display()
            ));
        }
    }
    Ok(())
}

/// The tables, the rejects, the histories and the report.
fn file(entries: &[Entry], subject: &str, outputs: &[Output], report: Option<&Path>) -> Result<(), Failure> {
    let results = entries
        .iter()
        .filter_map(|entry| Some((&*entry.id, entry.outcome.as_ref()?.as_ref().ok()?, &entry.filing)));
    let results = Vec::from_iter(results);
    // The files may hold the answers of an earlier try.
    if results.is_empty() {
        return Ok(());
    }
    let filed = filing::write(outputs, &results);
    let Some(report) = report else { return filed };
    let runs = Vec::from_iter(entries.iter().filter_map(|entry| {
        let outcome =
            entry.outcome.as_ref()?.as_ref().map(|result| (result, crate::print::drc_warnings(result)));
        let sources = Sources { subject: &entry.id, inputs: &entry.inputs, notes: &entry.remarks };
        Some(BatchRun { sources, outcome: outcome.map_err(Failure::lines) })
    }));
    filed.and(output::write_file(report, |out| BatchPage { subject, runs: &runs }.write(out)))
}

pub fn run(path: &Path, command: &drc::Arguments) -> Result<(), Failure> {
    crate::logging::start();
    let (format, arguments) = (command.output.format, &command.connection);
    let refuse = |problem| Failure::bad_input(format!("{}: {problem}", path.display()));
    let Manifest { runs, report, mut outputs } = read(path, command.as_of()).map_err(refuse)?;
    let report = command.output.report.clone().or(report);
    outputs.extend(command.outputs.iter().cloned());
    let written = outputs.iter().map(|own| &*own.path).chain(report.as_deref());
    filing::check_apart(written, &Vec::from_iter(runs.iter().flat_map(|run| run.1.sources())))?;
    // Every file is read before any job is stored.
    let mut told = Vec::new();
    let (mut entries, queries): (Vec<_>, Vec<_>) =
        runs.into_iter().map(|(id, run)| prepare(id, &run, format, &mut told)).unzip();
    check_histories(&entries).map_err(refuse)?;
    let works = Vec::from_iter(queries.into_iter().flatten().map(|query| drc::work(query, arguments)));
    let mut ready = Vec::from_iter(entries.iter_mut().filter(|entry| entry.outcome.is_none()));
    let charge = |answer: lossfold_api::Answer| answer.drc.ok_or_else(output::no_result);
    connection::block_on(async {
        match Connection::open(arguments).await? {
            Connection::Remote(channel) => {
                submit(channel.clone(), &mut ready, works, arguments.request_id.as_deref()).await?;
                let mut client = JobServiceClient::new(channel);
                for entry in ready.iter_mut().filter(|_| !arguments.detach) {
                    let Some(job) = &entry.job else { continue };
                    let failure = |status| notes::failure(&entry.notes, &status);
                    entry.outcome =
                        Some(jobs::gather(&mut client, job).await.map_err(failure).and_then(charge));
                }
            }
            local => {
                for (entry, work) in ready.iter_mut().zip(works) {
                    let answer =
                        local.answer(work).await.map_err(|status| notes::failure(&entry.notes, &status));
                    entry.outcome = Some(answer.and_then(charge));
                }
            }
        }
        Ok(())
    })?;
    if arguments.detach {
        return print(&entries, Format::Json);
    }
    let filed = file(&entries, &path.display().to_string(), &outputs, report.as_deref());
    match (filed, print(&entries, format.unwrap_or(Format::Table))) {
        (Err(unwritten), Err(failed)) if !failed.lines().is_empty() => {
            unwritten.lines().iter().for_each(|line| tell("error", line));
            Err(failed)
        }
        (filed, printed) => filed.and(printed),
    }
}

fn write_json(out: &mut impl Write, entries: &[Entry]) -> io::Result<()> {
    write!(out, "{{\"runs\": [")?;
    for (place, Entry { id, job, outcome, .. }) in entries.iter().enumerate() {
        write!(out, "{}\n{{\"id\": {}", if place == 0 { "" } else { "," }, serde_json::json!(id))?;
        job.iter().try_for_each(|job| write!(out, ", \"job\": {}", serde_json::json!(job)))?;
        match outcome {
            Some(Ok(result)) => {
                write!(out, ", \"result\": ").and_then(|()| Ok(serde_json::to_writer(&mut *out, result)?))?
            }
            Some(Err(failure)) => write!(out, ", \"errors\": {}", serde_json::json!(failure.lines()))?,
            None => {}
        }
        write!(out, "}}")?;
    }
    writeln!(out, "\n]}}")
}

/// A run that fails does not hide the others. The worst outcome gives the exit status.
fn print(entries: &[Entry], format: Format) -> Result<(), Failure> {
    let outcomes = || entries.iter().filter_map(|entry| Some((&*entry.id, entry.outcome.as_ref()?.as_ref())));
    let results = || outcomes().filter_map(|(id, outcome)| Some((id, outcome.ok()?)));
    for (id, result) in results() {
        crate::print::drc_warnings(result)
            .iter()
            .for_each(|warning| tell("warning", &format!("{id}: {warning}")));
    }
    let mut out = output::stdout();
    let printed = match format {
        Format::Table => {
            let runs: Vec<_> = outcomes().map(|(id, outcome)| (id, outcome.map_err(|_| "failed"))).collect();
            Terminal::new(&mut out, output::is_styled(&io::stdout())).drc_batch(&runs)
        }
        Format::Json => write_json(&mut out, entries),
        Format::Csv => lossfold_report::write_drc_csv(&mut out, results()),
    };
    let printed = printed.and_then(|()| out.flush());
    let failures = || outcomes().filter_map(|(id, outcome)| Some((id, outcome.err()?)));
    let lines = failures()
        .flat_map(|(id, failure)| failure.lines().into_iter().map(move |line| format!("{id}: {line}")));
    let mut lines: Vec<String> = lines.collect();
    if failures().any(|(_, failure)| failure.is_bad_input()) {
        return Err(Failure::BadInput(lines));
    } else if let Some(last) = lines.pop() {
        lines.iter().for_each(|line| tell("error", line));
        return Err(Failure::Other(last));
    }
    printed?;
    if results().any(|(_, result)| result.is_breached()) {
        return Err(Failure::Breached);
    }
    if results().all(|(_, result)| result.converged) { Ok(()) } else { Err(Failure::NotConverged) }
}
