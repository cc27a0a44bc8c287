//! The page of a book's capital, for a committee.

use super::outline::Outline;
use super::{Sources, bars, curve, frame, law, table, tile, warnings};
use crate::capital::{
    bridge, capital_of, concentrations, headline, rankings, rounded, scenarios, shares, shown, shown_error,
    step_name,
};
use crate::figures::{error, percent, printable, rounded_percent};
use crate::tables::group_name;
use lossfold_api::v1::{CapitalReport, CapitalResult, CapitalShare, Measures, PmfChunk};
use maud::{Markup, html};
use std::io;

/// So many of a ranking get a bar.
const DRAWN: usize = 10;

pub struct CapitalPage<'a> {
    pub about: &'a CapitalReport,
    pub result: &'a CapitalResult,
    /// A rough one, or empty.
    pub pmf: &'a PmfChunk,
}

impl CapitalPage<'_> {
    pub fn to_html(&self) -> io::Result<String> {
        let (Self { about, result, .. }, total) = (self, self.result.total.clone().unwrap_or_default());
        let lead = [
            Some("Credit portfolio capital".to_owned()).filter(|_| !about.title.is_empty()),
            Some(format!("As of {}", about.as_of)).filter(|_| !about.as_of.is_empty()),
            Some(format!("Amounts in {}", about.currency)).filter(|_| !about.currency.is_empty()),
        ];
        let lead = printable(&Vec::from_iter(lead.into_iter().flatten()).join(" · ")) + " ";
        let inputs = Vec::from_iter(about.inputs.iter().map(|own| (own.name.clone(), own.value.clone())));
        let sources = Sources { subject: "", inputs: &inputs, notes: &result.warnings };
        let marks = Vec::from_iter(result.measures.iter().map(|own| Measures {
            value_at_risk: shown(own.value_at_risk, own.value_at_risk_error),
            expected_shortfall: shown(own.expected_shortfall, own.expected_shortfall_error),
            ..own.clone()
        }));
        let body = html! {
            section #summary {
                (warnings(result.converged, &[]))
                (self.tiles(&total))
                div .pair { (table(&headline(result))) figure { (self.largest()?) } }
            }
            @for (title, list) in rankings(result) {
                section .split .whole { h2 { (title) } (table(&shares("", &list, &total))) }
            }
            (self.bridge(&total)?)
            @if !result.scenarios.is_empty() { section #scenarios .whole { h2 { "Scenarios" } (self.scenarios(&total)?) } }
            section #concentration .whole {
                h2 { "Concentration" }
                @if let Some(found) = result.concentration.as_ref().filter(|own| own.count > 0) {
                    figure { (curve::concentration(found)?) figcaption { "A book of equal borrowers would follow the straight line." } }
                }
                (table(&concentrations(result)))
            }
            @if let Some(outline) = Outline::new(self.pmf, result.measures.as_slice()).filter(|_| result.measures.is_some()) {
                section #tail .whole {
                    h2 { "The tail" }
                    figure { (law::tail(&outline, &marks)?) figcaption { "The chance of losing more than each amount in a year, on a log scale." } }
                }
            }
            section #method .whole {
                h2 { "Inputs and method" }
                (sources.facts(result.audit.as_ref()))
                p .aside {
                    "IRB capital is Basel's formula, which takes every borrower as tiny and all as moved by one factor. "
                    "Economic capital is the model's VaR less the expected loss. It is split in proportion to the contributions "
                    "to expected shortfall less the expected losses. A return is the income less the expected loss, over the capital. "
                    "Each figure is rounded to its error, which stands after ±. That does not cover errors in the inputs."
                }
            }
        };
        let mut page = Vec::new();
        frame(
            &mut page,
            &lead,
            if about.title.is_empty() { "Credit portfolio capital" } else { &about.title },
            &body,
        )?;
        String::from_utf8(page).map_err(io::Error::other)
    }

    fn largest(&self) -> io::Result<Markup> {
        let (_, borrowers) = rankings(self.result).swap_remove(0);
        let bars =
            Vec::from_iter(borrowers.iter().take(DRAWN).map(|own| (group_name(&own.id), capital_of(own))));
        bars::ranking(&bars, "The borrowers that take most capital")
    }

    fn tiles(&self, total: &CapitalShare) -> Markup {
        let of_exposure = |amount: f64| match total.exposure > 0.0 {
            true => format!("{} of the exposure", rounded_percent(amount / total.exposure, None)),
            false => String::new(),
        };
        // A tile is read at a glance, so it has four digits at most.
        let short = |amount: f64, error: Option<f64>| {
            rounded(amount, Some(error.unwrap_or(0.0).max(1e-3 * amount.abs())))
        };
        let borrowers = self.result.concentration.as_ref().map_or(0, |own| own.count);
        html! {
            dl .tiles {
                (tile("Exposure", &short(total.exposure, None), &format!("to {} borrowers", crate::fixed(borrowers.into(), 0))))
                (tile("Expected loss", &short(total.expected_loss, None), &of_exposure(total.expected_loss)))
                (tile("IRB capital", &short(total.irb_capital, None), &of_exposure(total.irb_capital)))
                @if let Some((capital, at)) = total.economic_capital.zip(self.result.measures.as_ref()) {
                    (tile(&format!("Economic capital, {}", percent(at.confidence)), &short(capital, total.economic_capital_error), &of_exposure(capital)))
                }
            }
        }
    }

    fn bridge(&self, total: &CapitalShare) -> io::Result<Markup> {
        let steps = Vec::from_iter(self.result.bridge.iter().map(|own| (step_name(&own.id), own.amount)));
        let listed = bridge(self.result);
        let figures = Vec::from_iter(listed.rows.iter().map(|row| row[1].clone()));
        Ok(html! {
            @if let Some(capital) = total.economic_capital {
                section #bridge .whole {
                    h2 { (listed.title) }
                    figure {
                        (bars::labelled_bridge("IRB capital", total.irb_capital, &steps,"Economic capital", capital, &figures)?)
                        figcaption {
                            "Each step drops one assumption of Basel's formula. No step errs by more than "
                            (error(self.result.bridge.iter().try_fold(0.0, |most, own| Some(shown_error(own.amount, own.amount_error)?.max(most))))) "."
                        }
                    }
                }
            }
        })
    }

    fn scenarios(&self, total: &CapitalShare) -> io::Result<Markup> {
        let has_model = total.economic_capital.is_some();
        let stressed = self.result.scenarios.iter().take(DRAWN).map(|own| {
            let of_model = own.measures.as_ref().filter(|_| has_model).and_then(|own| own.economic_capital);
            (group_name(&own.id), of_model.unwrap_or(own.irb_capital))
        });
        let capitals = Vec::from_iter([("Base".to_owned(), capital_of(total))].into_iter().chain(stressed));
        Ok(html! {
            // More than three columns need the width of the page.
            div .pair[capitals.len() <= 3] {
                (table(&scenarios(self.result)))
                figure .half { (bars::ranking(&capitals, if has_model { "Economic capital" } else { "IRB capital" })?) }
            }
        })
    }
}
