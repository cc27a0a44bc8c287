//! From a book to its charges, with their steps and their allocation.

use crate::adjustments::{Adjustment, Applied};
use crate::allocation::Allocation;
use crate::book::Grouping;
use crate::input::Terms;
use crate::standardised::{self, Buckets, Sums};
use crate::stress::Stresses;
use crate::{
    Approach, Book, Capital, DrcClass, Engine, Hierarchy, Holding, Jumps, Stress, Stressed, internal, jumps,
};
use lossfold_credit::book::input::Model;
use lossfold_credit::limits::TIME_LIMIT_SECONDS;
use lossfold_credit::measure::{Answer, Measures};
use lossfold_credit::query::Query;
use lossfold_run::{Error, Violations};

/// The share of a given time limit that the whole book may take, where other runs follow. The groups hold
/// its positions between them, so they need about as long again.
const WHOLE_BOOK_SHARE: f64 = 0.5;

/// Picks groups by their paths.
pub type IsWanted<'a> = &'a dyn Fn(&[String]) -> bool;

pub struct Question<'a> {
    pub terms: Terms,
    pub model: &'a Model,
    pub contributions: bool,
    pub hierarchy: &'a Hierarchy,
    /// Which groups get a stand-alone charge.
    pub stand_alone: Option<IsWanted<'a>>,
    pub smoothing: Option<f64>,
    pub history: &'a [f64],
    pub pmf: bool,
    pub stresses: &'a [Stress],
    /// The sizes of the supervisor's stresses, if those are wanted.
    pub supervisor_pack: Option<&'a Stress>,
}

/// One approach's answer.
#[derive(Debug, Default)]
pub struct Charge {
    pub amount: f64,
    pub error: Option<f64>,
    pub capital: Option<Capital>,
    /// The standardised approach has these.
    pub buckets: Buckets,
    /// The internal model has these three.
    pub answer: Option<Answer>,
    pub stresses: Vec<Stressed>,
    pub jumps: Vec<Jumps>,
    pub positions: Vec<Position>,
    pub obligors: Vec<Obligor>,
    pub groups: Vec<Group>,
    pub warnings: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Position {
    /// Absent if the jump to default was given.
    pub lgd: Option<f64>,
    pub jump_to_default: f64,
    /// The maturity weight, or the share of the year for which it is exposed.
    pub term: f64,
    pub risk_weight: Option<f64>,
    pub charge: Option<f64>,
    pub charge_error: Option<f64>,
    pub applied: Applied,
}

/// In the standardised approach, one of an obligor's entities, classes or tranches.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Obligor {
    /// Its first.
    pub row: usize,
    pub risk_weight: Option<f64>,
    pub pd: Option<f64>,
    pub gross_long: f64,
    pub gross_short: f64,
    pub net_long: Option<f64>,
    pub net_short: Option<f64>,
    pub charge: Option<f64>,
    pub charge_error: Option<f64>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Group {
    pub charge: f64,
    pub charge_error: Option<f64>,
    pub stand_alone: Option<f64>,
    pub stand_alone_error: Option<f64>,
}

/// One charge for each approach that is asked for, the internal model's first.
pub fn compute(book: &Book, question: &Question, engine: &Engine) -> Result<Vec<Charge>, Error> {
    question.check()?;
    // The quick one goes first, so that its faults are found before anything is waited for.
    let approach = question.terms.approach;
    let standardised = (approach != Approach::Internal).then(|| standardised(book, question)).transpose()?;
    engine.progress("checking", 1.0)?;
    let internal =
        (approach != Approach::Standardised).then(|| internal(book, question, engine)).transpose()?;
    Ok(internal.into_iter().chain(standardised).collect())
}

impl Question<'_> {
    fn check(&self) -> Result<(), Violations> {
        self.terms.check()?;
        self.terms.check_model(self.model)?;
        let asked = [
            ("history", !self.history.is_empty()),
            ("pmf", self.pmf),
            ("stresses", !self.stresses.is_empty()),
            ("supervisor_pack", self.supervisor_pack.is_some()),
            ("smoothing", self.smoothing.is_some()),
        ];
        self.terms.refuse_in(Approach::Standardised, &asked)?;
        let alone = self
            .stand_alone
            .map(|is_wanted| self.hierarchy.paths.iter().filter(|path| is_wanted(path)).count());
        self.terms.check_stand_alone(alone, !self.hierarchy.is_empty())?;
        Capital::check(self.history)
    }

    /// Each group whose stand-alone charge is wanted, with its holdings.
    fn portfolios(&self, book: &Book) -> Vec<(usize, Vec<Holding>)> {
        let Some(is_wanted) = self.stand_alone else { return Vec::new() };
        let holdings = |rows: Vec<usize>| {
            rows.into_iter().map(|row| Holding::whole(row, book.obligor_of(row))).collect()
        };
        let members = self.hierarchy.members().into_iter().enumerate();
        members
            .filter(|own| is_wanted(&self.hierarchy.paths[own.0]))
            .map(|(group, rows)| (group, holdings(rows)))
            .collect()
    }
}

impl Charge {
    /// Sums the positions by obligor and by group. `gross` is what a position adds to its obligor's jumps.
    fn of(
        by: &Grouping,
        positions: Vec<Position>,
        hierarchy: &Hierarchy,
        gross: impl Fn(&Position) -> f64,
    ) -> Self {
        let mut obligors =
            Vec::from_iter((0..by.len()).map(|own| Obligor { row: by.lead(own), ..Obligor::default() }));
        let mut sums = vec![Group::default(); hierarchy.paths.len()];
        for (row, position) in positions.iter().enumerate() {
            let obligor = &mut obligors[by.of(row)];
            obligor.gross_long += gross(position).max(0.0);
            obligor.gross_short += gross(position).min(0.0);
            if let Some(share) = position.charge {
                *obligor.charge.get_or_insert(0.0) += share;
                hierarchy.groups_of(row).for_each(|group| sums[group].charge += share);
            }
        }
        Self { positions, obligors, groups: sums, ..Self::default() }
    }
}

fn standardised(book: &Book, question: &Question) -> Result<Charge, Violations> {
    let standardised::Lowered { jumps, mut positions, warnings } =
        standardised::lower(book, question.model, &question.terms)?;
    let holdings: Vec<Holding> =
        (0..book.len()).map(|row| Holding::whole(row, book.obligor_of(row))).collect();
    let sums = Sums::new(&jumps, &holdings);
    drop(holdings);
    let floored = Vec::from_iter(sums.buckets.steps().filter(|step| step.is_floored).map(|step| step.bucket));
    let is_portfolio_floored = sums.buckets.class_sum(DrcClass::CorrelationTrading) < 0.0;
    for ((position, jump), &share) in positions.iter_mut().zip(&jumps).zip(&sums.shares) {
        position.charge = Some(share);
        position.applied.note(Adjustment::BucketFloor, floored.contains(&&jump.bucket));
        let is_traded = jump.bucket.class() == DrcClass::CorrelationTrading;
        position.applied.note(Adjustment::PortfolioFloor, is_traded && is_portfolio_floored);
    }
    let parts = book.parts();
    let mut charge =
        Charge::of(parts, positions, question.hierarchy, |position| position.jump_to_default * position.term);
    for &(row, net) in &sums.nets {
        let (obligor, position) = (&mut charge.obligors[parts.of(row)], &charge.positions[row]);
        obligor.risk_weight =
            position.risk_weight.filter(|_| !position.applied.has(Adjustment::SeveralWeights));
        *obligor.net_long.get_or_insert(0.0) += net.long;
        *obligor.net_short.get_or_insert(0.0) += net.short;
    }
    charge.obligors.iter_mut().for_each(|obligor| obligor.charge_error = Some(0.0));
    charge.groups.iter_mut().for_each(|group| group.charge_error = Some(0.0));
    for (group, holdings) in question.portfolios(book) {
        let group = &mut charge.groups[group];
        (group.stand_alone, group.stand_alone_error) =
            (Some(Sums::new(&jumps, &holdings).charge()), Some(0.0));
    }
    Ok(Charge { amount: sums.charge(), error: Some(0.0), buckets: sums.buckets, warnings, ..charge })
}

/// The charge with its error. A book that gains even at the quantile needs no capital.
pub(crate) fn floored(measures: &Measures) -> (f64, Option<f64>) {
    (measures.value_at_risk.max(0.0), measures.value_at_risk_error)
}

/// Sets the error of each position's, obligor's and group's share.
fn add_errors(charge: &mut Charge, allocation: &Allocation, book: &Book, hierarchy: &Hierarchy) {
    let by_position = allocation.errors(charge.positions.len(), |row| row);
    charge.positions.iter_mut().zip(by_position).for_each(|(position, error)| position.charge_error = error);
    let by_obligor = allocation.errors(charge.obligors.len(), |row| book.obligor_of(row));
    charge.obligors.iter_mut().zip(by_obligor).for_each(|(obligor, error)| obligor.charge_error = error);
    let by_group = allocation.errors_by_group(hierarchy);
    charge.groups.iter_mut().zip(by_group).for_each(|(group, error)| group.charge_error = error);
}

/// Computes each group's charge alone for as long as there is time, and returns the warnings.
fn add_stand_alone(
    groups: &mut [Group],
    portfolios: &[(usize, Vec<Holding>)],
    book_of: impl Fn(&[Holding]) -> Result<lossfold_credit::book::Book, Violations> + Sync,
    engine: &Engine,
    later_runs: usize,
) -> Result<Vec<String>, Error> {
    let (step, book_of) = (("stand-alone", portfolios.len()), |index: usize| book_of(&portfolios[index].1));
    let found = engine.side_by_side(step, book_of, &engine.charge_query(), later_runs)?;
    for ((group, _), found) in portfolios.iter().zip(&found) {
        let (amount, error) = floored(&found.measures[0]);
        (groups[*group].stand_alone, groups[*group].stand_alone_error) = (Some(amount), error);
    }
    let (left, misses) = (portfolios.len() - found.len(), found.iter().filter(|own| !own.converged).count());
    let mut warnings = Vec::from_iter((left > 0).then(|| {
        format!("The time limit ended before {left} of the stand-alone charges were computed, so they are left out.")
    }));
    if misses > 0 {
        warnings.push(format!(
            "{misses} of the stand-alone charges missed the tolerance. Their stated errors hold."
        ));
    }
    Ok(warnings)
}

fn internal(book: &Book, question: &Question, engine: &Engine) -> Result<Charge, Error> {
    let internal::Lowered { ledger, model, whole, mut positions, mut warnings } =
        internal::lower(book, question.model, &question.terms)?;
    let (plain, stresses) = (engine.query(internal::CONFIDENCE), Stresses::new(book, question)?);
    let contributions = question.contributions || !question.hierarchy.is_empty();
    // A limit that is out of range is passed on as it is, to be refused.
    let is_shared = |&seconds: &f64| {
        (question.stand_alone.is_some() || stresses.count() > 0)
            && seconds > 0.0
            && seconds <= TIME_LIMIT_SECONDS
    };
    let share = plain.time_limit_seconds.filter(is_shared).map(|seconds| seconds * WHOLE_BOOK_SHARE);
    let time_limit_seconds = share.or(plain.time_limit_seconds);
    let query = Query {
        contributions,
        smoothing: question.smoothing,
        pmf: question.pmf,
        time_limit_seconds,
        ..plain
    };
    let answer = engine.main(&whole, &query)?;
    drop(whole);
    let (amount, error) = floored(&answer.measures[0]);
    warnings.extend(answer.warnings.iter().cloned());
    let allocation = contributions.then(|| Allocation::new(amount, &answer.measures[0]));
    if let Some(allocation) = &allocation {
        positions
            .iter_mut()
            .zip(allocation.shares())
            .for_each(|(position, share)| position.charge = Some(share));
        warnings.extend(allocation.warning().map(str::to_owned));
    }
    if answer.measures[0].value_at_risk < 0.0 {
        warnings.push("The book gains even at the 99.9% quantile, so the charge is raised to 0.".to_owned());
    }

    let mut charge =
        Charge::of(&book.obligors, positions, question.hierarchy, |position| position.jump_to_default);
    for (row, &pd) in
        ledger.pd.iter().enumerate().filter(|own| book.is_modelled(own.0, &question.terms.rules))
    {
        charge.obligors[book.obligor_of(row)].pd = Some(pd);
    }
    if let Some(allocation) = &allocation {
        add_errors(&mut charge, allocation, book, question.hierarchy);
    }
    let book_of = |holdings: &[Holding]| lossfold_credit::book::Book::new(ledger.positions(holdings), &model);
    warnings.extend(add_stand_alone(
        &mut charge.groups,
        &question.portfolios(book),
        book_of,
        engine,
        stresses.count(),
    )?);
    charge.stresses = stresses.charges((amount, error), engine, &mut warnings)?;
    if question.supervisor_pack.is_some() {
        charge.jumps = jumps::sums(book, &charge.positions);
    }
    let capital = (!question.history.is_empty()).then(|| Capital::new(amount, question.history));
    warnings.extend(capital.as_ref().and_then(Capital::warning));
    Ok(Charge { amount, error, capital, answer: Some(answer), warnings, ..charge })
}
