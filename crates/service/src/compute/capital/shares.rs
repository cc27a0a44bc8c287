//! The capital of a book, with its shares and its report.

use super::{Question, accuracy};
use crate::compute::run::{Run, invalid};
use crate::compute::several::{self, Computed};
use crate::compute::task::Outcome;
use crate::compute::{numbers, request, response};
use lossfold_api::v1;
use lossfold_api::v1::risk_event::Kind;
use lossfold_capital::allocation::{Allocation, Share};
use lossfold_capital::concentration::Concentration;
use lossfold_capital::irb::{self, Irb};
use lossfold_capital::{bridge, limits};
use lossfold_credit::analysis::allocation::conditional;
use lossfold_credit::book::input::Positions;
use lossfold_credit::book::{Book, Groups, INDEPENDENT};
use lossfold_credit::measure::Answer;
use lossfold_credit::query::Query;
use lossfold_drc::Engine;
use lossfold_report::CapitalPage;
use lossfold_run::{Error, Quoted, Violations};
use prost::Message;
use tonic::Status;

const XI: f64 = 0.25;
/// A chart cannot show a finer distribution.
const SKETCH_TOLERANCE: f64 = 1e-2;
/// The most that a report's own texts may take.
const REPORT_BYTES: usize = 64 << 10;

const NO_EXPOSURES: &str = "The book has no exposures, so its losses stand in for them, with an LGD of 100%.";
const NO_COVARIANCES: &str = "The time limit or the model left no way to the shares of the deviation. Each expected loss is the PD times the loss on default.";

struct Asked {
    query: v1::CapitalQuery,
    positions: Positions,
    terms: irb::Terms,
    incomes: Vec<f64>,
    confidence: f64,
}

impl Question for v1::CapitalQuery {
    const KIND: &str = "capital";
    const ROW_BYTES: u64 = 1500;

    fn book(&self) -> Option<&v1::Book> {
        self.book.as_ref()
    }

    fn time_limit(&mut self) -> &mut Option<f64> {
        &mut self.time_limit_seconds
    }

    fn report(&mut self) -> Option<&mut Option<v1::CapitalReport>> {
        Some(&mut self.report)
    }

    fn answer(self, run: &Run, input_hash: String) -> Result<Outcome, Status> {
        let accuracy = accuracy(self.tolerance, self.time_limit_seconds, self.seed);
        let asked = Asked::new(self).map_err(invalid)?;
        let Computed { found: (mut result, sketch), audit, .. } =
            several::compute(run, accuracy, input_hash, |engine| asked.compute(run, engine))?;
        let (converged, cut_short) = (result.converged, audit.cut_short);
        (result.audit, result.compute_seconds) = (Some(audit), run.took().as_secs_f64());
        let page = asked
            .query
            .report
            .as_ref()
            .map(|about| CapitalPage { about, result: &result, pmf: &sketch }.to_html());
        let page = page
            .transpose()
            .map_err(|error| Status::internal(format!("the report cannot be drawn: {error}")))?;
        let [groups, obligors, positions] = [&mut result.groups, &mut result.obligors, &mut result.positions]
            .map(|list| response::in_chunks(std::mem::take(list)));
        let parts = groups
            .map(|groups| v1::CapitalResult { groups, ..Default::default() })
            .chain(obligors.map(|obligors| v1::CapitalResult { obligors, ..Default::default() }))
            .chain(positions.map(|positions| v1::CapitalResult { positions, ..Default::default() }));
        let events =
            [result].into_iter().chain(parts).map(Kind::Capital).chain(page.map(Kind::Report)).collect();
        Ok(Outcome { events, converged, cut_short })
    }
}

impl Asked {
    fn new(mut query: v1::CapitalQuery) -> Result<Self, Violations> {
        let mut faults = Violations::default();
        let sizes = [
            ("group_by", query.group_by.len(), limits::LABELS, "labels"),
            ("scenarios", query.scenarios.len(), limits::SCENARIOS, "scenarios"),
            ("report", query.report.as_ref().map_or(0, Message::encoded_len), REPORT_BYTES, "bytes of text"),
        ];
        for (field, count, most, what) in sizes.into_iter().filter(|own| own.1 > own.2) {
            faults.add(field, format!("{count} {what} were given and the limit is {most}; give fewer"));
        }
        faults.check()?;
        let mut book = query.book.take().unwrap_or_default();
        let [annual_sales, incomes] = numbers::named(&mut book, "book", ["annual_sales", "income"])?;
        let class = book
            .labels
            .iter()
            .find(|own| own.name == "irb_class")
            .map(|own| own.values.clone())
            .unwrap_or_default();
        let migrates = query.model.as_ref().is_some_and(|model| model.transitions.is_some());
        let rows = book.exposure.iter().zip(&book.lgd).filter(|_| migrates && book.loss.is_empty());
        let losses = rows.map(|(exposure, lgd)| exposure * lgd).collect();
        let terms = irb::Terms { class, maturity: book.maturity.clone(), annual_sales, losses };
        // Only bonds that are valued on curves have maturities in the model.
        if query.model.as_ref().is_none_or(|model| model.curves.is_none())
            && book.maturity.len() == book.row_count()
        {
            book.maturity.clear();
        }
        let confidence = query.confidence.unwrap_or(irb::CONFIDENCE);
        Ok(Self { query, positions: request::positions(book), terms, incomes, confidence })
    }

    /// With the distribution for a report.
    fn compute(&self, run: &Run, engine: &Engine) -> Result<(v1::CapitalResult, v1::PmfChunk), Error> {
        let (query, model) = (&self.query, self.query.model.clone().unwrap_or_default());
        let book = Book::new(self.positions.clone(), &request::model(model.clone()))?;
        let (irb, exposures, obligors) =
            (Irb::new(&book, &self.terms)?, book.exposures()?, book.obligor_groups());
        let granularity_adjustment = irb.granularity_adjustment(&book, &obligors, query.xi.unwrap_or(XI))?;
        let splits =
            query.group_by.iter().map(|label| book.groups(label)).collect::<Result<Vec<Groups>, _>>()?;
        let (mut rows, plain) = (book.rows(), engine.query(self.confidence));
        rows.within(&self.incomes, "income", (-1e18, 1e18), "give the yearly income, which may be 0");
        rows.faults.check()?;
        lossfold_credit::analysis::check(&book, &plain).map_err(Engine::placed)?;

        let later = query.scenarios.len() + 2;
        let answer = book
            .has_dependence()
            .then(|| engine.aside(&book, &Query { contributions: true, ..plain.clone() }, 4 + later))
            .transpose()?;
        let found = engine.watching(|watch| conditional(&book, self.confidence, query.seed, watch))?;
        let (conditional, answer) = (found.as_ref(), answer.as_ref());
        let allocation = Allocation {
            book: &book,
            exposures,
            irb_capitals: &irb.capitals,
            incomes: &self.incomes,
            conditional,
            answer,
        };
        let steps = answer.map(|answer| {
            bridge::steps(&book, &irb, answer, conditional.and_then(|own| own.granular_value_at_risk))
        });
        let mut warnings = irb.warnings.clone();
        warnings
            .extend(book.warnings().iter().filter(|own| answer.is_some() || *own != INDEPENDENT).cloned());
        warnings.extend((!book.has_exposures()).then(|| NO_EXPOSURES.to_owned()));
        warnings.extend(conditional.is_none().then(|| NO_COVARIANCES.to_owned()));
        let mut scenarios = Vec::new();
        for (place, scenario) in query.scenarios.iter().enumerate().take_while(|_| !engine.gives_up()) {
            let (found, own) = self
                .scenario(scenario, &model, run, engine, later - place)
                .map_err(|error| in_scenario(error, place, &scenario.id))?;
            let new = own.iter().filter(|own| !book.warnings().contains(own) && !irb.warnings.contains(own));
            warnings
                .extend(new.map(|warning| format!("In the scenario {}: {warning}", Quoted(&scenario.id))));
            scenarios.push(found);
        }
        let converged = engine.misses() == 0 && !engine.gave_up();
        warnings.extend((!converged).then(|| {
            "The tolerance was not met, or the time limit left out scenarios. The stated errors hold."
                .to_owned()
        }));

        let named = |groups: &Groups, label: &str| {
            let shares = groups.labels.iter().zip(allocation.by_group(groups));
            Vec::from_iter(
                shares
                    .map(|(id, own)| v1::CapitalShare { label: label.to_owned(), ..share(id.clone(), own) }),
            )
        };
        let (total, labelled) =
            (share(String::new(), allocation.total()), || query.group_by.iter().zip(&splits));
        let result = v1::CapitalResult {
            irb: Some(v1::IrbCapital {
                capital: total.irb_capital,
                risk_weighted_assets: 12.5 * total.irb_capital,
            }),
            granularity_adjustment,
            concentration: Some(concentration("", exposures, &obligors)),
            total: Some(total),
            measures: answer.map(|answer| measures(answer, run)),
            bridge: steps
                .into_iter()
                .flatten()
                .map(|(id, own)| v1::BridgeStep { id: id.to_owned(), amount: own.0, amount_error: own.1 })
                .collect(),
            scenarios,
            group_concentrations: labelled()
                .map(|(label, groups)| concentration(label, exposures, groups))
                .collect(),
            groups: labelled().flat_map(|(label, groups)| named(groups, label)).collect(),
            obligors: if book.has_obligors() { named(&obligors, "") } else { Vec::new() },
            positions: allocation
                .by_position()
                .enumerate()
                .map(|(row, own)| share(book.id(row).into_owned(), own))
                .collect(),
            warnings,
            converged,
            ..Default::default()
        };
        let tolerance = Some(query.tolerance.unwrap_or(0.0).max(SKETCH_TOLERANCE));
        let sketch = (answer.is_some() && query.report.is_some())
            .then(|| engine.aside(&book, &Query { pmf: true, tolerance, ..plain }, 1));
        let pmf = sketch.transpose()?.and_then(|answer| answer.pmf).unwrap_or_default();
        Ok((
            result,
            v1::PmfChunk { loss: pmf.losses, probability: pmf.probabilities, cumulative: Vec::new() },
        ))
    }

    /// With its warnings.
    fn scenario(
        &self,
        scenario: &v1::Scenario,
        model: &v1::Model,
        run: &Run,
        engine: &Engine,
        runs_left: usize,
    ) -> Result<(v1::ScenarioResult, Vec<String>), Error> {
        let model = request::overlaid(scenario.model.clone().unwrap_or_default(), model.clone());
        let book = Book::new(self.positions.clone(), &request::model(model))?;
        let answer = book
            .has_dependence()
            .then(|| engine.aside(&book, &engine.query(self.confidence), runs_left))
            .transpose()?;
        let plain = || book.losses().iter().zip(book.pds()).map(|(loss, pd)| loss * pd).sum();
        let Irb { capitals, mut warnings, .. } = Irb::new(&book, &self.terms)?;
        warnings.extend_from_slice(book.warnings());
        let found = v1::ScenarioResult {
            id: scenario.id.clone(),
            irb_capital: capitals.iter().sum(),
            expected_loss: answer.as_ref().map_or_else(plain, |answer| answer.expected_loss),
            measures: answer.map(|answer| measures(&answer, run)),
        };
        Ok((found, warnings))
    }
}

/// The book has been checked under the query's own model, so whatever is wrong now is the scenario's doing.
fn in_scenario(error: Error, place: usize, id: &str) -> Error {
    let Error::Invalid(mut faults) = error else { return error };
    for fault in &mut faults.listed {
        fault.field = format!("scenarios[{place}]");
        fault.description.insert_str(0, &format!("in {}, ", Quoted(id)));
    }
    faults.into()
}

fn measures(answer: &Answer, run: &Run) -> v1::Measures {
    response::result(answer, &[], run.took()).measures.remove(0)
}

fn concentration(label: &str, exposures: &[f64], groups: &Groups) -> v1::Concentration {
    let Concentration { herfindahl, gini, count, largest, largest_ten, curve } =
        Concentration::new(exposures, groups);
    let curve = curve
        .into_iter()
        .map(|(count, share)| v1::ConcentrationPoint { count: count as u32, share })
        .collect();
    v1::Concentration {
        id: label.to_owned(),
        herfindahl,
        gini,
        count: count as u32,
        largest_share: largest,
        largest_ten_share: largest_ten,
        curve,
    }
}

fn share(id: String, share: Share) -> v1::CapitalShare {
    let Share {
        exposure,
        expected_loss,
        irb_capital,
        standard_deviation,
        economic_capital,
        income,
        return_on_capital,
    } = share;
    v1::CapitalShare {
        id,
        label: String::new(),
        exposure,
        expected_loss: expected_loss.0,
        expected_loss_error: expected_loss.1,
        irb_capital,
        standard_deviation: standard_deviation.map(|own| own.0),
        standard_deviation_error: standard_deviation.and_then(|own| own.1),
        economic_capital: economic_capital.map(|own| own.0),
        economic_capital_error: economic_capital.and_then(|own| own.1),
        income,
        return_on_capital: return_on_capital.map(|own| own.0),
        return_on_capital_error: return_on_capital.and_then(|own| own.1),
    }
}
