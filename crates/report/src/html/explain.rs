//! The page that says why a figure moved.

use super::{Sources, bars, frame, table, tile, warnings};
use crate::explain;
use crate::figures::{error, fixed, printable, signed};
use lossfold_api::v1::ExplainResult;
use maud::html;
use std::io::{self, Write};

/// The names that get a bar of their own.
const DRAWN: usize = 12;

pub struct ExplanationPage<'a> {
    pub sources: Sources<'a>,
    pub result: &'a ExplainResult,
}

impl ExplanationPage<'_> {
    pub fn write(&self, out: impl Write) -> io::Result<()> {
        let (result, decimals) = (self.result, explain::decimals(self.result));
        let (change, figure) = (result.after - result.before, explain::figure(result));
        let end = |name, value, stated| tile(name, &fixed(value, decimals), &format!("± {}", error(stated)));
        let relative =
            if result.before > 0.0 { signed(100.0 * change / result.before, 2) + "%" } else { String::new() };
        let causes =
            Vec::from_iter(explain::causes(result).into_iter().map(|(name, part)| (name.to_owned(), part)));
        let bridge = |steps: &[(String, f64)]| bars::bridge(result.before, steps, result.after, decimals);
        let (by_name, rankings) = (explain::by_name(result), Vec::from_iter(explain::rankings(result)));
        let by_group = explain::by_group(result);
        let body = html! {
            section #summary {
                (warnings(result.converged, &result.warnings))
                dl .tiles {
                    (end("Before", result.before, result.before_error))
                    (tile("Change", &signed(change, decimals), &relative))
                    (end("After", result.after, result.after_error))
                }
            }
            section #causes .whole {
                h2 { "By cause" }
                figure { (bridge(&causes)?) figcaption { "The axis shows only the range through which the figure moved." } }
            }
            @if !result.groups.is_empty() {
                section #groups .whole { h2 { (by_group.title) } (table(&by_group)) }
            }
            @if !result.changes.is_empty() {
                section #names {
                    h2 { "By name" }
                    figure { (bridge(&names(result))?) }
                    div .whole { h3 { (by_name.title.replacen("By name", "Each name's causes", 1)) } (table(&by_name)) }
                }
            }
            @if !rankings.is_empty() {
                section #steps {
                    h2 { "One name at a time" }
                    p .aside { "Each step takes the name that moves the figure most, and keeps the steps before it." }
                    @for ranking in &rankings { div .whole { h3 { (ranking.title) } (table(ranking)) } }
                }
            }
            @if let Some(other) = &result.standardised {
                section #standardised {
                    h2 { (explain::figure(other)) }
                    @for listed in [explain::summary(other), explain::by_group(other), explain::by_name(other)] {
                        @if !listed.rows.is_empty() { div .whole { h3 { (listed.title) } (table(&listed)) } }
                    }
                }
            }
            section #method .whole {
                h2 { "Inputs and method" }
                (self.sources.facts(result.audit.as_ref()))
                p { (explain::method(result).join(" ")) }
                p .aside {
                    "A part is positive if it raised the figure. The cross term is what a name's PD and loss did together, "
                    "beyond what each did alone. The remainder is the part of the change that was not assigned."
                }
            }
        };
        frame(out, &format!("{figure}: the change "), self.sources.subject, &body)
    }
}

/// The largest names, and then all else that it takes to reach the later figure.
fn names(result: &ExplainResult) -> Vec<(String, f64)> {
    let (drawn, rest) = result.changes.split_at(result.changes.len().min(DRAWN));
    let others = format!("{} more", fixed(rest.len() as f64, 0));
    let last = [
        (&*others, rest.iter().map(|change| change.total).sum()),
        ("Time", result.time.unwrap_or(0.0)),
        ("Exchange rates", result.exchange_rates.unwrap_or(0.0)),
        ("Factors and model", result.model),
        ("Remainder", result.remainder),
    ];
    let last = last.into_iter().filter(|step| step.1 != 0.0).map(|(name, part)| (name.to_owned(), part));
    drawn.iter().map(|change| (printable(&change.id), change.total)).chain(last).collect()
}
