//! `lossfold drc --manifest`: each book under each scenario, as one batch of jobs.
//!
//! The manifest's keys are the command's own flags, and are read by the same parser.

use crate::connection::{self, Connection};
use crate::drc::{self, Run};
use crate::failure::{Failure, tell};
use crate::jobs;
use crate::notes::{self, Notes};
use crate::output::{self, Format};
use crate::remote::Channel;
use crate::serve::read_table;
use clap::{FromArgMatches, ValueHint};
use lossfold_api::v1::job_service_client::JobServiceClient;
use lossfold_api::v1::job_spec::Work;
use lossfold_api::v1::submission::Outcome;
use lossfold_api::v1::{DrcResult, JobSpec, SubmitJobsRequest};
use lossfold_report::Terminal;
use lossfold_service::status;
use std::ffi::OsString;
use std::io::{self, Write};
use std::path::Path;
use toml::{Table, Value};

/// As many as one `SubmitJobs` takes.
const MOST_RUNS: usize = 1000;
/// A larger batch goes in several calls, each well within a server's usual message-limit.
const CALL_BYTES: usize = 64 << 20;

/// One book under one scenario, and what has become of it.
struct Entry {
    id: String,
    notes: Notes,
    job: Option<String>,
    outcome: Option<Result<DrcResult, Failure>>,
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
                Value::Boolean(is_on) if !flag.get_action().takes_values() => {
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
    matches.and_then(|matches| Run::from_arg_matches(&matches)).map_err(|error| {
        let message = error.to_string();
        let lines = message.trim_start_matches("error: ").lines().take_while(|line| !line.is_empty());
        lines.map(str::trim).collect::<Vec<_>>().join(" ")
    })
}

/// A scenario's keys win over a book's, and those over the keys at the top.
fn runs(path: &Path) -> Result<Vec<(String, Run)>, String> {
    let mut top = read_table(path)?;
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
    let pairs = books.iter().flat_map(|book| scenarios.iter().map(move |scenario| (book, scenario)));
    let run = |((book, own), (scenario, stress)): (&(String, Table), &(String, Table))| {
        let id = if scenario.is_empty() { book.clone() } else { format!("{book}/{scenario}") };
        let keys = [&top, own, stress].into_iter().flat_map(Table::clone).collect();
        let run = parse(keys, path.parent().unwrap_or(Path::new("")))
            .map_err(|problem| format!("{id}: {problem}"))?;
        Ok((id, run))
    };
    pairs.map(run).collect()
}

/// Stores the jobs. With a request id, a batch that is sent again gets the same jobs.
async fn submit(
    channel: Channel,
    entries: &mut [Entry],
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
    for (_, jobs) in calls {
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

pub fn run(path: &Path, format: Option<Format>, arguments: &connection::Arguments) -> Result<(), Failure> {
    crate::logging::start();
    let runs =
        runs(path).map_err(|problem| Failure::BadInput(vec![format!("{}: {problem}", path.display())]))?;
    // Every file is read before any job is stored.
    let (mut entries, mut works, mut told) = (Vec::new(), Vec::new(), Vec::new());
    for (id, run) in runs {
        let lines = |failure: Failure| failure.lines().iter().map(|line| format!("{id}: {line}")).collect();
        let (query, remarks) = run.query(false).map_err(|failure| Failure::BadInput(lines(failure)))?;
        told.extend(crate::reading::tell_new(remarks, &told));
        let mut notes = run.notes(format);
        notes.insert("run".to_owned(), id.clone());
        let inputs = run.inputs(&query, &notes);
        let notes = notes::with_inputs(notes, &inputs);
        works.push(drc::work(query, arguments));
        entries.push(Entry { id, notes, job: None, outcome: None });
    }
    let charge = |answer: lossfold_api::Answer| answer.drc.ok_or_else(output::no_result);
    connection::block_on(async {
        match Connection::open(arguments).await? {
            Connection::Remote(channel) => {
                submit(channel.clone(), &mut entries, works, arguments.request_id.as_deref()).await?;
                let mut client = JobServiceClient::new(channel);
                for entry in entries.iter_mut().filter(|_| !arguments.detach) {
                    let Some(job) = &entry.job else { continue };
                    let failure = |status| notes::failure(&entry.notes, &status);
                    entry.outcome =
                        Some(jobs::gather(&mut client, job).await.map_err(failure).and_then(charge));
                }
            }
            local => {
                for (entry, work) in entries.iter_mut().zip(works) {
                    let answer =
                        local.answer(work).await.map_err(|status| notes::failure(&entry.notes, &status));
                    entry.outcome = Some(answer.and_then(charge));
                }
            }
        }
        Ok(())
    })?;
    print(&entries, if arguments.detach { Format::Json } else { format.unwrap_or(Format::Table) })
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
    let lines =
        failures().flat_map(|(id, failure)| failure.lines().iter().map(move |line| format!("{id}: {line}")));
    let mut lines: Vec<String> = lines.collect();
    if failures().any(|(_, failure)| matches!(failure, Failure::BadInput(_))) {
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
