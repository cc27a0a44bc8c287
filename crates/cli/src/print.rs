//! Prints an answer of any kind, and writes the files that were asked for.

use crate::failure::{Failure, tell};
use crate::notes::CONTRIBUTIONS;
use crate::output::{Arguments, Format, is_styled, no_result, stdout, write_file};
use crate::page::{self, Extras};
use lossfold_api::v1::{
    AggregateResult, CalibrationResult, CapitalResult, DrcResult, ExplainResult, FactorsResult,
    OptimiseResult, RiskResult, TrancheResult,
};
use lossfold_api::{Answer, Counts};
use lossfold_report::{self as report, AggregatePage, DrcPage, ExplanationPage, Terminal, write_json};
use std::io::{self, BufWriter, Write};

/// One type for every destination, so that each writer is compiled once.
pub type Out<'a> = BufWriter<&'a mut dyn Write>;
pub type Writer<'a> = Box<dyn FnOnce(&mut Out) -> io::Result<()> + 'a>;

pub fn buffered(out: &mut dyn Write, write: impl FnOnce(&mut Out) -> io::Result<()>) -> io::Result<()> {
    let mut out = BufWriter::with_capacity(1 << 16, out);
    write(&mut out).and_then(|()| out.flush())
}

#[derive(Clone, Copy)]
enum Kind<'a> {
    Risk(&'a RiskResult),
    Drc(&'a DrcResult),
    Explanation(&'a ExplainResult),
    Calibration(&'a CalibrationResult),
    Aggregate(&'a AggregateResult),
    Counts(&'a Counts),
    Factors(&'a FactorsResult),
    Capital(&'a CapitalResult),
    Optimum(&'a OptimiseResult),
    Tranches(&'a TrancheResult),
}

pub struct Printable<'a> {
    kind: Kind<'a>,
    answer: &'a Answer,
    extras: &'a Extras,
}

impl<'a> Printable<'a> {
    pub fn new(answer: &'a Answer, extras: &'a Extras) -> Result<Self, Failure> {
        let kinds = [
            answer.calibration.as_ref().map(Kind::Calibration),
            answer.aggregate.as_ref().map(Kind::Aggregate),
            answer.counts.as_ref().map(Kind::Counts),
            answer.factors.as_ref().map(Kind::Factors),
            answer.capital.as_ref().map(Kind::Capital),
            answer.optimum.as_ref().map(Kind::Optimum),
            answer.tranches.as_ref().map(Kind::Tranches),
            answer.drc.as_ref().map(Kind::Drc),
            answer.explanation.as_ref().map(Kind::Explanation),
            answer.result.as_ref().map(Kind::Risk),
        ];
        Ok(Self { kind: kinds.into_iter().flatten().next().ok_or_else(no_result)?, answer, extras })
    }

    /// The warnings, and whether the figures meet their tolerance and any validation.
    pub fn verdict(&self) -> (Vec<String>, bool) {
        match self.kind {
            Kind::Risk(own) => (
                own.warnings.clone(),
                own.converged && own.validation.as_ref().is_none_or(|check| check.agrees),
            ),
            Kind::Drc(own) => (drc_warnings(own), own.converged),
            Kind::Explanation(own) => {
                (each_once(own.approaches().flat_map(|own| &own.warnings)), own.converged)
            }
            Kind::Calibration(own) => (own.warnings.clone(), own.converged),
            Kind::Aggregate(own) => (own.warnings.clone(), own.converged),
            Kind::Counts(own) => (own.warnings().to_vec(), true),
            Kind::Factors(own) => (own.warnings.clone(), own.converged),
            Kind::Capital(own) => (own.warnings.clone(), own.converged),
            Kind::Optimum(own) => (own.warnings.clone(), own.converged),
            Kind::Tranches(own) => (own.warnings.clone(), own.converged),
        }
    }

    pub fn table(&self, out: &mut Out, is_styled: bool) -> io::Result<()> {
        let mut terminal = Terminal::new(out, is_styled);
        match self.kind {
            Kind::Risk(own) => terminal.result(own),
            Kind::Drc(own) => terminal.drc(own, self.extras.files.contains_key(CONTRIBUTIONS)),
            Kind::Explanation(own) => terminal.explanation(own),
            Kind::Calibration(own) => terminal.calibration(own),
            Kind::Aggregate(own) => terminal.aggregate(own),
            Kind::Counts(own) => terminal.counts(own),
            Kind::Factors(own) => terminal.factors(own),
            Kind::Capital(own) => terminal.capital(own),
            Kind::Optimum(own) => terminal.optimum(own),
            Kind::Tranches(own) => terminal.tranches(own),
        }
    }

    pub fn json(&self, out: &mut Out) -> io::Result<()> {
        match self.kind {
            Kind::Risk(own) => write_json(out, own),
            Kind::Drc(own) => write_json(out, own),
            Kind::Explanation(own) => write_json(out, own),
            Kind::Calibration(own) => write_json(out, own),
            Kind::Aggregate(own) => report::write_aggregate_json(out, own),
            Kind::Counts(Counts::Probability(own)) => write_json(out, own),
            Kind::Counts(Counts::Sample(own)) => write_json(out, own),
            Kind::Counts(Counts::Fit(own)) => write_json(out, own),
            Kind::Factors(own) => write_json(out, own),
            Kind::Capital(own) => write_json(out, own),
            Kind::Optimum(own) => write_json(out, own),
            Kind::Tranches(own) => write_json(out, own),
        }
    }

    pub fn csv(&self, out: &mut Out) -> io::Result<()> {
        match self.kind {
            Kind::Risk(own) => report::write_csv(out, own),
            Kind::Drc(own) => report::write_drc_csv(out, [("", own)]),
            Kind::Explanation(own) => report::write_explanation_csv(out, own),
            Kind::Calibration(own) => report::write_calibration_csv(out, own),
            Kind::Aggregate(own) => report::write_aggregate_csv(out, own),
            Kind::Counts(own) => report::write_counts_csv(out, own),
            Kind::Factors(own) => report::write_factors_csv(out, own),
            Kind::Capital(own) => report::write_capital_csv(out, own),
            Kind::Optimum(own) => report::write_optimum_csv(out, own),
            Kind::Tranches(own) => report::write_tranches_csv(out, own),
        }
    }

    /// What writes the whole distribution.
    pub fn pmf(&self) -> Result<Writer<'a>, Failure> {
        let pmf = &self.answer.pmf;
        let has_states = |own: &AggregateResult| {
            own.nodes.iter().any(|node| node.id == own.main_node && !node.states.is_empty())
        };
        let problem = match self.kind {
            Kind::Aggregate(own) if has_states(own) => {
                "every node has states, which the result lists; leave the flag out"
            }
            Kind::Counts(_) => "a job on counts has none; leave the flag out",
            _ if pmf.loss.is_empty() => "the job has no distribution; give --pmf with --detach too",
            _ => return Ok(Box::new(|out| report::write_pmf(out, pmf))),
        };
        Err(Failure::bad_input(format!("--pmf: {problem}")))
    }

    /// What writes the report.
    pub fn page(&self) -> Result<Writer<'a>, Failure> {
        let Self { kind, answer, extras } = *self;
        let sources = extras.sources();
        Ok(match (kind, &answer.report) {
            (Kind::Risk(result), _) => Box::new(move |out| page::write(out, answer, result, extras)),
            (Kind::Drc(result), _) => Box::new(move |out| {
                let law = extras.sketch.as_ref().unwrap_or(answer);
                let page = DrcPage {
                    sources,
                    result,
                    warnings: &drc_warnings(result),
                    allocated: extras.positions.as_ref().and_then(|answer| answer.drc.as_ref()),
                    law: law.drc.as_ref().map(|source| (source, &law.pmf)),
                };
                page.write(out)
            }),
            (Kind::Explanation(result), _) => {
                Box::new(move |out| ExplanationPage { sources, result }.write(out))
            }
            (Kind::Calibration(result), _) => {
                Box::new(move |out| report::write_calibration_page(out, &sources, result))
            }
            (Kind::Aggregate(result), _) => Box::new(move |out| {
                AggregatePage { sources, model: extras.model.as_deref(), result, pmf: &answer.pmf }.write(out)
            }),
            (Kind::Capital(_), Some(page)) => Box::new(move |out| out.write_all(page.as_bytes())),
            (
                Kind::Capital(_) | Kind::Counts(_) | Kind::Factors(_) | Kind::Optimum(_) | Kind::Tranches(_),
                _,
            ) => {
                return Err(Failure::bad_input("--report: this answer has none; leave the flag out"));
            }
        })
    }
}

/// Tells the warnings, writes the files that were asked for, and prints the result.
pub fn answer(answer: &Answer, arguments: &Arguments, extras: &Extras) -> Result<(), Failure> {
    let printable = Printable::new(answer, extras)?;
    let (warnings, is_sound) = printable.verdict();
    warnings.iter().for_each(|warning| tell("warning", warning));
    // The result is printed even if a file cannot be written, and the file written even if nobody reads the result.
    let file = |path, write: Writer| write_file(path, |mut file| buffered(&mut file, write));
    let pmf = arguments.pmf.as_deref().map_or(Ok(()), |path| file(path, printable.pmf()?));
    let reported = arguments.report.as_deref().map_or(Ok(()), |path| file(path, printable.page()?));
    // Counts never have either file, so there the flag is a fault of the command.
    if answer.counts.is_some() && (pmf.is_err() || reported.is_err()) {
        return pmf.and(reported);
    }
    let printed = buffered(&mut stdout(), |out| match arguments.format.unwrap_or(Format::Table) {
        Format::Table => printable.table(out, is_styled(&io::stdout())),
        Format::Json => printable.json(out),
        Format::Csv => printable.csv(out),
    });
    pmf.and(reported)?;
    match printed.map_err(Failure::from) {
        Ok(()) | Err(Failure::ClosedPipe) if answer.drc.as_ref().is_some_and(DrcResult::is_breached) => {
            Err(Failure::Breached)
        }
        Ok(()) if !is_sound => Err(Failure::NotConverged),
        printed => printed,
    }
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
