//! A result as one page of HTML. The charts are inline SVG, so it has no script and loads nothing.

mod aggregate;
mod bars;
mod calibration;
mod canvas;
mod capital;
mod curve;
mod drc;
mod explain;
mod law;
mod outline;
mod what_if;

pub use aggregate::AggregatePage;
pub use calibration::write_calibration_page;
pub use capital::CapitalPage;
pub use drc::{BatchPage, BatchRun, DrcPage};
pub use explain::ExplanationPage;

use crate::figures::{amount, error, fixed, percent, printable};
use crate::simulation;
use crate::tables::{self, Table};
use lossfold_api::v1::{Audit, Measures, PmfChunk, RiskResult};
use maud::{DOCTYPE, Markup, PreEscaped, html};
use outline::Outline;
use std::io::{self, Write};

/// Where a page's figures came from.
pub struct Sources<'a> {
    /// What the result is of, such as the book's file.
    pub subject: &'a str,
    /// What went in, each with its name.
    pub inputs: &'a [(String, String)],
    /// Remarks on how the files were read.
    pub notes: &'a [String],
}

pub struct Page<'a> {
    pub sources: Sources<'a>,
    pub result: &'a RiskResult,
    /// The distribution with the result that it came with, which may be a rougher one.
    pub law: Option<(&'a RiskResult, &'a PmfChunk)>,
    pub splits: &'a [Split<'a>],
}

/// The contributions of a result. It is left out if there are none.
pub struct Split<'a> {
    pub heading: &'a str,
    pub result: &'a RiskResult,
}

fn highest(all: &[Measures]) -> Option<&Measures> {
    all.iter().max_by(|a, b| a.confidence.total_cmp(&b.confidence))
}

impl Page<'_> {
    pub fn write(&self, out: impl Write) -> io::Result<()> {
        let result = self.result;
        let details =
            result.measures.iter().flat_map(|at| [tables::sensitivities(at), tables::tail_factors(at)]);
        let details: Vec<Table> = [tables::cdf(result), simulation::draws(result)]
            .into_iter()
            .chain(crate::tranches::tables(&result.tranches))
            .chain(details)
            .filter(|table| !table.rows.is_empty())
            .collect();
        let body = html! {
            (summary(result))
            @if result.validation.is_some() {
                @let compared = simulation::validation(result);
                section #validation .whole { h2 { "Validation" } h3 { (compared.title) } (table(&compared)) }
            }
            (what_if::change(result)?)
            (what_if::candidates(result)?)
            @if let Some((source, pmf)) = self.law { (law_charts(source, pmf, &result.measures)?) }
            @for one in self.splits { (split(one, &result.warnings)?) }
            @if !details.is_empty() {
                section #details {
                    h2 { "Further figures" }
                    @for detail in &details { h3 { (detail.title) } (table(detail)) }
                }
            }
            (self.provenance())
        };
        frame(out, "Credit risk of ", self.sources.subject, &body)
    }

    fn provenance(&self) -> Markup {
        html! {
            section #method .whole {
                h2 { "Inputs and method" }
                (self.sources.facts(self.result.audit.as_ref()))
                p { (tables::method(self.result).join(" ")) }
                p .aside {
                    "A loss is positive and a gain negative. VaR is the smallest loss that is not exceeded at the "
                    "confidence, and expected shortfall (ES) the mean of VaR over all higher confidences. "
                    "A figure after ± says how far the one before it may lie from the model's true value. "
                    "It does not cover errors in the inputs."
                }
            }
        }
    }
}

/// Writes a whole page. Its title is `lead` and then the subject.
fn frame(mut out: impl Write, lead: &str, subject: &str, body: &Markup) -> io::Result<()> {
    let subject = printable(subject);
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (lead) (subject) }
                style { (PreEscaped(include_str!("page.css"))) }
            }
            body { h1 { small { (lead) } (subject) } (body) }
        }
    };
    out.write_all(page.0.as_bytes())?;
    out.flush()
}

impl Sources<'_> {
    fn facts(&self, audit: Option<&Audit>) -> Markup {
        html! {
            dl .facts {
                @for (name, value) in self.inputs { dt { (printable(name)) } dd { (printable(value)) } }
                @for note in self.notes { dt { "Note" } dd { (printable(note)) } }
                @if let Some(audit) = audit {
                    dt { "Input hash" } dd { (printable(&audit.input_hash)) }
                    dt { "Computed by" }
                    dd { (printable(&format!("lossfold {} on {} ({}), with seed {}", audit.version, audit.device, audit.instruction_set, audit.seed))) }
                }
            }
        }
    }
}

fn tile(name: &str, value: &str, aside: &str) -> Markup {
    html! { div { dt { (name) } dd { (value) } dd .aside { (aside) } } }
}

fn warnings(converged: bool, warnings: &[String]) -> Markup {
    html! {
        @if !converged {
            p .warning { strong { "The tolerance was not met." } " The figures are only as good as their stated errors." }
        }
        @for warning in warnings { p .warning { (printable(warning)) } }
    }
}

fn table(table: &Table) -> Markup {
    html! {
        div .wide { table {
            @if !table.head.is_empty() { thead { tr { @for cell in &table.head { th scope="col" { (cell) } } } } }
            tbody {
                @for row in &table.rows {
                    tr { th scope="row" { (row[0]) } @for cell in &row[1..] { td { (cell) } } }
                }
            }
        } }
    }
}

fn summary(result: &RiskResult) -> Markup {
    let decimals = tables::decimals(&result.measures);
    let measure = |name: &str, at: &Measures, value: f64, stated: Option<f64>| {
        tile(
            &format!("{} {name}", percent(at.confidence)),
            &fixed(value, decimals),
            &format!("± {}", error(stated)),
        )
    };
    let moments = tables::moments(result).rows.into_iter().map(|row| row.join(" ")).collect::<Vec<_>>();
    html! {
        section #summary {
            (warnings(result.converged, &result.warnings))
            dl .tiles {
                (tile("Expected loss", &amount(result.expected_loss), &moments[1]))
                @if let Some(at) = highest(&result.measures) {
                    (measure("value at risk", at, at.value_at_risk, at.value_at_risk_error))
                    (measure("expected shortfall", at, at.expected_shortfall, at.expected_shortfall_error))
                }
            }
            (table(&tables::measures(&result.measures)))
            @if moments.len() > 2 { p .aside { (moments[2..].join(". ")) "." } }
        }
    }
}

fn law_charts(source: &RiskResult, pmf: &PmfChunk, measures: &[Measures]) -> io::Result<Markup> {
    let Some(outline) = Outline::new(pmf, measures) else { return Ok(html! {}) };
    let plan = source.plan.clone().unwrap_or_default();
    Ok(html! {
        section #distribution .whole {
            h2 { "Loss distribution" }
            figure {
                (law::distribution(&outline, measures)?)
                figcaption {
                    @if plan.exact_grid { "The probability of each loss" } @else { "The probability of each narrow range of losses" }
                    @if law::needs_log_scale(&outline) { ", on a log scale" } ". "
                    @if outline.thinned {
                        "There are " (fixed(pmf.loss.len() as f64, 0)) ", and of close neighbours the likeliest is drawn. "
                    }
                    "At most " (percent(outline.cut)) " lies beyond either edge."
                }
            }
        }
        section #tail .whole {
            h2 { "The tail" }
            figure {
                (law::tail(&outline, measures)?)
                figcaption {
                    "The chance of losing more than each amount, on a log scale. "
                    "Both curves were computed to a tolerance of " (format!("{:e}", plan.tolerance))
                    @if !source.converged { ", which they did not meet" }
                    ". The marks are the figures above."
                }
            }
        }
    })
}

/// The split at the highest confidence, with those of its warnings that are not yet `told`.
fn split(Split { heading, result }: &Split, told: &[String]) -> io::Result<Markup> {
    let Some(at) = highest(&result.measures).filter(|at| !at.contributions.is_empty()) else {
        return Ok(html! {});
    };
    let shares = tables::largest_shares(at).0;
    let shares: Vec<_> =
        shares.iter().map(|share| (tables::share_name(share), share.expected_shortfall)).collect();
    let listed = tables::contributions(at);
    Ok(html! {
        section .split .whole {
            h2 { (printable(heading)) }
            p .aside { (listed.title) "." }
            @for warning in result.warnings.iter().filter(|warning| !told.contains(warning)) { p .aside { (printable(warning)) } }
            div .pair {
                figure { (bars::ranking(&shares, &format!("Contribution to the {} ES", percent(at.confidence)))?) }
                (table(&listed))
            }
        }
    })
}
