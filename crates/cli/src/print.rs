//! Prints an answer of any kind, and writes the files that were asked for.

use crate::failure::{Failure, tell};
use crate::notes::CONTRIBUTIONS;
use crate::output::{Arguments, Format, is_styled, no_result, stdout, write_file};
use crate::page::{self, Extras};
use lossfold_api::v1::{AggregateResult, CalibrationResult, DrcResult, ExplainResult};
use lossfold_api::{Answer, Counts};
use lossfold_report::{
    AggregatePage, DrcPage, ExplanationPage, Terminal, write_calibration_csv, write_calibration_page,
    write_counts_csv, write_json,
};
use std::io::{self, BufWriter, Write};
use std::path::Path;

pub fn answer(answer: &Answer, arguments: &Arguments, extras: &Extras) -> Result<(), Failure> {
    if let Some(result) = &answer.calibration {
        return calibrate(answer, result, arguments, extras);
    }
    if let Some(result) = &answer.aggregate {
        return aggregate(answer, result, arguments, extras);
    }
    if let Some(result) = &answer.counts {
        return counts(result, arguments);
    }
    if let Some(result) = &answer.factors {
        return deliver(answer, arguments, (&result.warnings, result.converged), no_report, |out, format| {
            match format {
                Format::Table => Terminal::new(out, is_styled(&io::stdout())).factors(result),
                Format::Json => write_json(out, result),
                Format::Csv => lossfold_report::write_factors_csv(out, result),
            }
        });
    }
    if let Some(result) = &answer.capital {
        let report = |path: &Path| match &answer.report {
            Some(page) => {
                write_file(path, |mut out| out.write_all(page.as_bytes()).and_then(|()| out.flush()))
            }
            None => no_report(path),
        };
        return deliver(answer, arguments, (&result.warnings, result.converged), report, |out, format| {
            match format {
                Format::Table => Terminal::new(out, is_styled(&io::stdout())).capital(result),
                Format::Json => write_json(out, result),
                Format::Csv => lossfold_report::write_capital_csv(out, result),
            }
        });
    }
    if let Some(result) = &answer.optimum {
        return deliver(answer, arguments, (&result.warnings, result.converged), no_report, |out, format| {
            match format {
                Format::Table => Terminal::new(out, is_styled(&io::stdout())).optimum(result),
                Format::Json => write_json(out, result),
                Format::Csv => lossfold_report::write_optimum_csv(out, result),
            }
        });
    }
    if let Some(result) = &answer.tranches {
        return deliver(answer, arguments, (&result.warnings, result.converged), no_report, |out, format| {
            match format {
                Format::Table => Terminal::new(out, is_styled(&io::stdout())).tranches(result),
                Format::Json => write_json(out, result),
                Format::Csv => lossfold_report::write_tranches_csv(out, result),
            }
        });
    }
    if let Some(result) = &answer.drc {
        return drc(answer, result, arguments, extras);
    } else if let Some(result) = &answer.explanation {
        return explain(answer, result, arguments, extras);
    }
    let result = answer.result.as_ref().ok_or_else(no_result)?;
    let report = |path: &Path| page::write(path, answer, result, extras);
    let sound = result.converged && result.validation.as_ref().is_none_or(|validation| validation.agrees);
    deliver(answer, arguments, (&result.warnings, sound), report, |out, format| match format {
        Format::Table => Terminal::new(out, is_styled(&io::stdout())).result(result),
        Format::Json => write_json(out, result),
        Format::Csv => lossfold_report::write_csv(out, result),
    })
}

fn no_report(_: &Path) -> Result<(), Failure> {
    Err(Failure::bad_input("--report: this answer has none; leave the flag out"))
}

fn calibrate(
    answer: &Answer,
    result: &CalibrationResult,
    arguments: &Arguments,
    extras: &Extras,
) -> Result<(), Failure> {
    let report = |path: &Path| write_file(path, |out| write_calibration_page(out, &extras.sources(), result));
    deliver(answer, arguments, (&result.warnings, result.converged), report, |out, format| match format {
        Format::Table => Terminal::new(out, is_styled(&io::stdout())).calibration(result),
        Format::Json => write_json(out, result),
        Format::Csv => write_calibration_csv(out, result),
    })
}

fn aggregate(
    answer: &Answer,
    result: &AggregateResult,
    arguments: &Arguments,
    extras: &Extras,
) -> Result<(), Failure> {
    let has_states = result.nodes.iter().any(|node| node.id == result.main_node && !node.states.is_empty());
    if has_states && arguments.pmf.is_some() {
        let problem = "--pmf: every node has states, which the result lists; leave the flag out";
        return Err(Failure::BadInput(vec![problem.to_owned()]));
    }
    let page =
        AggregatePage { sources: extras.sources(), model: extras.model.as_deref(), result, pmf: &answer.pmf };
    let report = |path: &Path| write_file(path, |out| page.write(out));
    deliver(answer, arguments, (&result.warnings, result.converged), report, |out, format| match format {
        Format::Table => Terminal::new(out, is_styled(&io::stdout())).aggregate(result),
        Format::Json => lossfold_report::write_aggregate_json(out, result),
        Format::Csv => lossfold_report::write_aggregate_csv(out, result),
    })
}

fn counts(counts: &Counts, arguments: &Arguments) -> Result<(), Failure> {
    for (flag, file) in [("--pmf", &arguments.pmf), ("--report", &arguments.report)] {
        if file.is_some() {
            return Err(Failure::BadInput(vec![format!(
                "{flag}: a job on counts has none; leave the flag out"
            )]));
        }
    }
    counts.warnings().iter().for_each(|warning| tell("warning", warning));
    let mut out = stdout();
    match (arguments.format.unwrap_or(Format::Table), counts) {
        (Format::Table, _) => Terminal::new(&mut out, is_styled(&io::stdout())).counts(counts),
        (Format::Csv, _) => write_counts_csv(&mut out, counts),
        (Format::Json, Counts::Probability(answer)) => write_json(&mut out, answer),
        (Format::Json, Counts::Sample(answer)) => write_json(&mut out, answer),
        (Format::Json, Counts::Fit(answer)) => write_json(&mut out, answer),
    }?;
    Ok(out.flush()?)
}

fn drc(answer: &Answer, result: &DrcResult, arguments: &Arguments, extras: &Extras) -> Result<(), Failure> {
    let law = extras.sketch.as_ref().unwrap_or(answer);
    let page = DrcPage {
        sources: extras.sources(),
        result,
        warnings: &drc_warnings(result),
        allocated: extras.positions.as_ref().and_then(|answer| answer.drc.as_ref()),
        law: law.drc.as_ref().map(|source| (source, &law.pmf)),
    };
    let report = |path: &Path| write_file(path, |out| page.write(out));
    let delivered =
        deliver(answer, arguments, (page.warnings, result.converged), report, |out, format| match format {
            Format::Table => Terminal::new(out, is_styled(&io::stdout()))
                .drc(result, extras.files.contains_key(CONTRIBUTIONS)),
            Format::Json => write_json(out, result),
            Format::Csv => lossfold_report::write_drc_csv(out, [("", result)]),
        });
    match delivered {
        Ok(()) | Err(Failure::NotConverged | Failure::ClosedPipe) if result.is_breached() => {
            Err(Failure::Breached)
        }
        delivered => delivered,
    }
}

fn explain(
    answer: &Answer,
    result: &ExplainResult,
    arguments: &Arguments,
    extras: &Extras,
) -> Result<(), Failure> {
    let report = |path: &Path| {
        write_file(path, |out| ExplanationPage { sources: extras.sources(), result }.write(out))
    };
    let warnings = each_once(result.approaches().flat_map(|result| &result.warnings));
    deliver(answer, arguments, (&warnings, result.converged), report, |out, format| match format {
        Format::Table => Terminal::new(out, is_styled(&io::stdout())).explanation(result),
        Format::Json => write_json(out, result),
        Format::Csv => lossfold_report::write_explanation_csv(out, result),
    })
}

/// Tells the warnings, writes the files that were asked for, and prints the result.
fn deliver(
    answer: &Answer,
    arguments: &Arguments,
    (warnings, converged): (&[String], bool),
    report: impl FnOnce(&Path) -> Result<(), Failure>,
    print: impl FnOnce(&mut BufWriter<io::StdoutLock>, Format) -> io::Result<()>,
) -> Result<(), Failure> {
    warnings.iter().for_each(|warning| tell("warning", warning));
    // The result is printed even if the file cannot be written, and the file written even if nobody reads the result.
    let written = arguments.pmf.as_ref().map_or(Ok(()), |path| {
        if answer.pmf.loss.is_empty() {
            return Err(Failure::bad_input(
                "--pmf: the job has no distribution; give --pmf with --detach too",
            ));
        }
        write_file(path, |out| lossfold_report::write_pmf(out, &answer.pmf))
    });
    let reported = arguments.report.as_deref().map_or(Ok(()), report);
    let mut out = stdout();
    let printed = print(&mut out, arguments.format.unwrap_or(Format::Table)).and_then(|()| out.flush());
    written.and(reported)?;
    printed?;
    if converged { Ok(()) } else { Err(Failure::NotConverged) }
}

/// Those of both approaches, each once.
pub fn drc_warnings(result: &DrcResult) -> Vec<String> {
    each_once(result.approaches().flat_map(|result| &result.warnings))
}

fn each_once<'a>(warnings: impl Iterator<Item = &'a String>) -> Vec<String> {
    let mut all: Vec<String> = Vec::new();
    for warning in warnings {
        all.extend((!all.contains(warning)).then(|| warning.clone()));
    }
    all
}
