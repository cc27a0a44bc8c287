//! The figure of any mixture of two books' rows: a measure of the loss, or the standardised charge.

use crate::names::{self, CORRELATION, LOSS, Name, PD};
use crate::parts::Figure;
use lossfold_credit::analysis::what_if::{Ends, Variants};
use lossfold_credit::book::Book;
use lossfold_credit::book::input::Model;
use lossfold_credit::measure::{Answer, Measures};
use lossfold_credit::query::{MethodChoice, Query};
use lossfold_drc::standardised::{Jump, Sums};
use lossfold_drc::{Engine, Holding, Ledger};
use lossfold_run::{Error, Quoted, Violations};

/// VaR's own contributions jump about on a lumpy book, so the path follows the mean of VaR over this band.
const SMOOTHING: f64 = 0.1;
/// On a lumpy book the path is rougher than this, and a finer default would take ten times the grid.
const LUMPY_TOLERANCE: f64 = 1e-3;

/// The most states of all changed names together that transforms are kept for.
const MOST_VARIANTS: usize = 1024;

/// Gives the figure for a state of each changed name. It is NaN where it cannot.
pub type Kept<'a> = &'a mut dyn FnMut(&[u8]) -> f64;

pub trait RiskFunctional {
    /// The ways in which two rows differ, of PD, loss and correlation.
    fn differences(&self, a: usize, b: usize) -> u8;

    /// `runs_left` is about how many more will be asked for.
    fn value(&self, holdings: &[Holding], runs_left: usize) -> Result<f64, Error>;

    /// Each holding's contribution.
    fn shares(&self, holdings: &[Holding], runs_left: usize) -> Result<Vec<f64>, Error>;

    /// Calls `walk` with a far quicker way to the figure and about its nanoseconds, if there is one. `later` is the figure
    /// of the later book.
    fn with_kept(
        &self,
        _names: &[Name],
        _changed: &[usize],
        _later: f64,
        _walk: &mut dyn FnMut(Kept, f64),
    ) -> Result<(), Error> {
        Ok(())
    }
}

fn way(differs: bool, way: u8) -> u8 {
    if differs { way } else { 0 }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Measure {
    ValueAtRisk,
    ExpectedShortfall,
    TailConditionalExpectation,
    /// VaR, or 0 if that is greater.
    InternalCharge,
}

impl Measure {
    pub fn named(name: &str) -> Result<Self, Violations> {
        let all = [Self::ValueAtRisk, Self::ExpectedShortfall, Self::TailConditionalExpectation];
        all.into_iter().find(|measure| name.is_empty() || measure.name() == name).ok_or_else(|| {
            let names = all.map(Self::name).join(", ");
            Violations::one("measure", format!("there is no measure {}; choose from {names}", Quoted(name)))
        })
    }

    pub fn name(self) -> &'static str {
        ["value-at-risk", "expected-shortfall", "tail-conditional-expectation", "internal-charge"]
            [self as usize]
    }

    pub(crate) fn of(self, found: &Measures) -> Figure {
        let (value, error) = match self {
            Self::ValueAtRisk => (found.value_at_risk, found.value_at_risk_error),
            Self::ExpectedShortfall => (found.expected_shortfall, found.expected_shortfall_error),
            Self::TailConditionalExpectation => {
                (found.tail_conditional_expectation, found.tail_conditional_expectation_error)
            }
            Self::InternalCharge => (found.value_at_risk.max(0.0), found.value_at_risk_error),
        };
        Figure { value, error }
    }
}

pub struct Loss<'a> {
    pub ledger: Ledger,
    pub model: Model,
    pub measure: Measure,
    pub query: Query,
    pub engine: &'a Engine<'a>,
    pub is_lumpy: bool,
    /// The answer for the earlier book, if that has this model.
    pub earlier: Option<Answer>,
}

impl Loss<'_> {
    fn answer(&self, holdings: &[Holding], query: &Query, runs_left: usize) -> Result<Answer, Error> {
        let book = Book::new(self.ledger.positions(holdings), &self.model).map_err(|faults| {
            // The row that the fault names is in neither of the user's books.
            let cause = faults.listed[0].problem();
            Violations::one("after", format!("no book can lie between these two ({cause})"))
        })?;
        self.engine.aside(&book, query, runs_left)
    }
}

impl RiskFunctional for Loss<'_> {
    fn differences(&self, a: usize, b: usize) -> u8 {
        let Ledger { claims, pd, lgd_rho, rho, loadings, migration } = &self.ledger;
        let mut numbers = [lgd_rho, rho].into_iter().chain(loadings.iter().map(|column| &column.beta));
        let is_moved = numbers.any(|column| column.get(a) != column.get(b))
            || loadings.iter().any(|column| column.factor.get(a) != column.factor.get(b));
        let (is_rerated, is_revalued) =
            migration.as_ref().map_or((false, false), |own| own.differences(a, b));
        way(claims[a] != claims[b] || is_revalued, LOSS)
            | way(pd[a] != pd[b] || is_rerated, PD)
            | way(is_moved, CORRELATION)
    }

    fn value(&self, holdings: &[Holding], runs_left: usize) -> Result<f64, Error> {
        if holdings.is_empty() {
            return Ok(0.0);
        }
        Ok(self.measure.of(&self.answer(holdings, &self.query, runs_left)?.measures[0]).value)
    }

    fn shares(&self, holdings: &[Holding], runs_left: usize) -> Result<Vec<f64>, Error> {
        let is_var = matches!(self.measure, Measure::ValueAtRisk | Measure::InternalCharge);
        let query = Query {
            contributions: true,
            smoothing: (is_var && self.query.confidences[0] > SMOOTHING).then_some(SMOOTHING),
            // Parts of positions need a far finer grid than whole ones, if a method is to be exact.
            method: MethodChoice::Auto,
            tolerance: self.query.tolerance.or(self.is_lumpy.then_some(LUMPY_TOLERANCE)),
            ..self.query.clone()
        };
        let found = self.answer(holdings, &query, runs_left)?.measures.swap_remove(0);
        let is_floored = self.measure == Measure::InternalCharge && found.value_at_risk < 0.0;
        let shares = found.contributions.iter().map(|share| match (is_floored, is_var) {
            (true, _) => 0.0,
            (_, true) => share.value_at_risk,
            (_, false) => share.expected_shortfall,
        });
        Ok(shares.collect())
    }

    fn with_kept(
        &self,
        names: &[Name],
        changed: &[usize],
        later: f64,
        walk: &mut dyn FnMut(Kept, f64),
    ) -> Result<(), Error> {
        // VaR moves in jumps on the books that are walked, and a grid of frequencies smooths those away.
        let is_suited = self.measure == Measure::ExpectedShortfall && self.query.method == MethodChoice::Auto;
        let Some(earlier) = self.earlier.as_ref().filter(|_| is_suited) else { return Ok(()) };
        let (mut holdings, mut count) = (Vec::new(), 0);
        let variants = |&name: &usize| -> [Option<usize>; 32] {
            std::array::from_fn(|state| {
                let (state, before) = (state as u8, holdings.len());
                holdings.extend(
                    (state & !names[name].differences == 0)
                        .then(|| names[name].whole(state, count))
                        .into_iter()
                        .flatten(),
                );
                count += usize::from(holdings.len() > before);
                (holdings.len() > before).then(|| count - 1)
            })
        };
        let by_state = Vec::from_iter(changed.iter().take(MOST_VARIANTS + 1).map(variants));
        let book = |holdings: &[Holding]| Book::new(self.ledger.positions(holdings), &self.model).ok();
        let books = (count <= MOST_VARIANTS)
            .then(|| book(&names::holdings(names, std::iter::repeat(0))).zip(book(&holdings)));
        let Some((first_book, variants)) = books.flatten() else { return Ok(()) };
        let of = |states: &[u8]| {
            Vec::from_iter(by_state.iter().zip(states).map(|(own, &state)| own[usize::from(state)]))
        };
        let [first, last] = [false, true]
            .map(|is_later| of(&Vec::from_iter(changed.iter().map(|&name| names[name].state(is_later)))));
        let kept = self.engine.watching(|watch| {
            let ends = Ends { first: &first, last: &last, last_shortfall: later };
            Variants::new(&first_book, earlier, &variants, ends, &self.query, watch)
        })?;
        if let Some(kept) = kept {
            let mut walker = kept.walker();
            walk(&mut |states| walker.shortfall(&of(states)).unwrap_or(f64::NAN), kept.cost());
        }
        Ok(())
    }
}

pub struct Standardised(pub Vec<Jump>);

impl RiskFunctional for Standardised {
    fn differences(&self, a: usize, b: usize) -> u8 {
        let (a, b) = (&self.0[a], &self.0[b]);
        // Where an obligor has several weights or buckets, each belongs to its position and not to the name.
        let is_reweighted = (a.risk_weight, &a.bucket) != (b.risk_weight, &b.bucket);
        let is_own = a.has_own_terms || b.has_own_terms;
        way(
            (a.amount, a.seniority, a.part) != (b.amount, b.seniority, b.part) || (is_reweighted && is_own),
            LOSS,
        ) | way(is_reweighted && !is_own, PD)
    }

    fn value(&self, holdings: &[Holding], _: usize) -> Result<f64, Error> {
        Ok(Sums::new(&self.0, holdings).charge())
    }

    fn shares(&self, holdings: &[Holding], _: usize) -> Result<Vec<f64>, Error> {
        Ok(Sums::new(&self.0, holdings).shares)
    }
}
