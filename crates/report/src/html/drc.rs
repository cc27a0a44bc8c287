//! The page of a default risk charge.

use super::{Sources, bars, frame, law_charts, table, tile, warnings};
use crate::drc::{self, Allocation, approach, decimals, is_internal};
use crate::figures::{error, fixed, percent, printable, signed};
use crate::{pre_trade, tables};
use lossfold_api::v1::{DrcResult, PmfChunk};
use maud::{Markup, html};
use std::io::{self, Write};

pub struct DrcPage<'a> {
    pub sources: Sources<'a>,
    pub result: &'a DrcResult,
    /// Those of both approaches, each once.
    pub warnings: &'a [String],
    /// The internal model's charge with its allocation, if the result has none.
    pub allocated: Option<&'a DrcResult>,
    /// The distribution with the result that it came with, which may be a rougher one.
    pub law: Option<(&'a DrcResult, &'a PmfChunk)>,
}

impl DrcPage<'_> {
    pub fn write(&self, out: impl Write) -> io::Result<()> {
        let whole = self.result;
        let body = html! {
            section #summary {
                (summary(whole, self.warnings))
            }
            @if let Some((source, pmf)) = self.law { (law_charts(&drc::as_risk(source), pmf, &whole.measures)?) }
            @for result in whole.approaches() {
                (details(result, self.allocated.filter(|_| is_internal(result)).unwrap_or(result))?)
            }
            (rejects(whole))
            section #method .whole {
                h2 { "Inputs and method" }
                (facts(&self.sources, whole))
                p { (tables::method(&drc::as_risk(whole)).join(" ")) }
                p .aside {
                    "A jump to default is what a position loses if its obligor defaults today, and is negative for a short. "
                    "A charge is split in proportion to what a little more of each position would add to it, so a hedge has a negative share. "
                    @if is_internal(whole) {
                        "The internal model's charge is the 99.9% VaR of a year's default losses. "
                        "A figure after ± says how far the one before it may lie from the model's true value. "
                        "It does not cover errors in the inputs."
                    }
                }
            }
        };
        frame(out, "Default risk charge of ", self.sources.subject, &body)
    }
}

/// One book under one scenario.
pub struct BatchRun<'a> {
    pub sources: Sources<'a>,
    /// The result with its warnings, or why there is none.
    pub outcome: Result<(&'a DrcResult, Vec<String>), Vec<String>>,
}

/// All the runs of a manifest.
pub struct BatchPage<'a> {
    pub subject: &'a str,
    pub runs: &'a [BatchRun<'a>],
}

impl BatchPage<'_> {
    pub fn write(&self, out: impl Write) -> io::Result<()> {
        let outcomes = self
            .runs
            .iter()
            .map(|run| (run.sources.subject, run.outcome.as_ref().map(|own| own.0).map_err(|_| "failed")));
        let body = html! {
            section #summary { (table(&drc::batch(&Vec::from_iter(outcomes)))) }
            @for BatchRun { sources, outcome } in self.runs {
                article {
                    h1 { small { "Run" } (printable(sources.subject)) }
                    @match outcome {
                        Ok((whole, warnings)) => {
                            (summary(whole, warnings))
                            @for result in whole.approaches() { (details(result, result)?) }
                            (rejects(whole))
                            section .whole { h2 { "Inputs" } (facts(sources, whole)) }
                        }
                        Err(lines) => { @for line in lines { p .warning { strong { "It failed. " } (printable(line)) } } }
                    }
                }
            }
        };
        frame(out, "Default risk charges of ", self.subject, &body)
    }
}

fn summary(whole: &DrcResult, told: &[String]) -> Markup {
    html! {
        (warnings(whole.converged, told))
        dl .tiles { @for result in whole.approaches() { (tiles(result, whole.standardised.is_none())) } }
    }
}

fn facts(sources: &Sources, whole: &DrcResult) -> Markup {
    let stamp = drc::stamp(whole);
    let others = sources.inputs.iter().filter(|input| !stamp.contains(input));
    Sources { inputs: &Vec::from_iter(others.chain(&stamp).cloned()), ..*sources }.facts(whole.audit.as_ref())
}

fn rejects(whole: &DrcResult) -> Markup {
    let (title, lines) = drc::rejects(whole);
    html! { @if !lines.is_empty() { section .rejects { h2 { (title) } @for line in lines { p { (line) } } } } }
}

/// A result that is `alone` on its page has room for more than its charge.
fn tiles(result: &DrcResult, alone: bool) -> Markup {
    let money = |value| fixed(value, decimals(result));
    let stated = if is_internal(result) {
        format!("± {}, under", error(result.charge_error))
    } else {
        "Under".to_owned()
    };
    html! {
        (tile(approach(result), &money(result.charge), &format!("{stated} {}", drc::rules(result))))
        @if let Some(change) = result.change {
            (tile("Change by the trades", &signed(change, decimals(result)), &format!("± {}", error(result.change_error))))
        }
        @if let Some(capital) = result.capital {
            (tile("Capital", &money(capital.amount), &format!("Average of {} weeks: {}", capital.week_count, money(capital.average))))
        }
        @for at in result.measures.iter().filter(|_| alone) {
            (tile(&format!("{} expected shortfall", percent(at.confidence)), &money(at.expected_shortfall), &format!("± {}", error(at.expected_shortfall_error))))
        }
        @for class in result.classes.iter().filter(|_| drc::has_classes(result)) {
            (tile(&format!("Of which {}", printable(&class.id)), &money(class.charge), "Standardised"))
        }
        @for bucket in result.buckets.iter().filter(|_| alone && !drc::has_classes(result)) {
            (tile(&format!("Of which {}", bucket.id.replace('-', " ")), &money(bucket.charge), &format!("Hedge benefit ratio {}", fixed(bucket.hedge_benefit_ratio, 3))))
        }
    }
}

fn details(result: &DrcResult, allocated: &DrcResult) -> io::Result<Markup> {
    let splits = [("group", drc::by_group(result)), ("obligor", drc::by_obligor(allocated))];
    let (steps, adjustments, name) = (drc::steps(result), drc::adjustments(result), approach(result));
    Ok(html! {
        div .(if is_internal(result) { "internal" } else { "standardised" }) {
            @for listed in pre_trade::tables(result).chain(drc::supervision(result)) {
                section .split .whole { h2 { (name) } h3 { (listed.title) } (table(&listed)) }
            }
            @for (kind, split) in splits {
                @if let Some(Allocation { table: listed, bars }) = split {
                    section .split .whole {
                        h2 { (name) ": charge by " (kind) }
                        @if let Some((_, cut)) = listed.title.split_once(": ") { p .aside { "Shown are " (cut) "." } }
                        div .pair {
                            figure { (bars::ranking(&bars, "Share of the charge")?) }
                            (table(&listed))
                        }
                    }
                }
            }
            @if !steps.is_empty() {
                section .steps {
                    h2 { (name) ": the steps" }
                    @for step in steps.iter().filter(|step| !step.rows.is_empty()) { div .whole { h3 { (step.title) } (table(step)) } }
                }
            }
            @if !adjustments.rows.is_empty() {
                section .adjustments .whole { h2 { (name) ": floors and defaults" } (table(&adjustments)) }
            }
        }
    })
}
