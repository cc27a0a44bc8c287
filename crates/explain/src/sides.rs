//! Checks the two books, and computes their figures.

use crate::functionals::{Loss, Measure, RiskFunctional, Standardised};
use crate::join::{self, Lowered};
use crate::names::{self, Roll};
use crate::parts::{Explanation, Figure};
use crate::split::{Explainer, Grouping, MOST_STEPS};
use lossfold_credit::book::input::{Model, Positions};
use lossfold_credit::measure::Answer;
use lossfold_drc::input::{self, Terms};
use lossfold_drc::{Approach, Engine, Hierarchy, Holding, internal, standardised};
use lossfold_run::{Error, Violations};

/// The work that the split may take, and the ranking again, in about nanoseconds of one core.
const EFFORT: f64 = 4e9;
/// More runs than this add little, however quick they are.
const MOST_RUNS: f64 = 20_000.0;
/// A run on a whole book counts as one of so many, which gives it a quarter of the time that is left.
const WHOLE_RUNS: usize = 16;

/// What is asked beside each name's change.
#[derive(Clone, Copy, Default)]
pub struct Detail<'a> {
    /// How many names to rank. The default is all of them if that is quick.
    pub stepwise: Option<usize>,
    /// Those that the change is also split by.
    pub labels: &'a [String],
}

#[derive(Clone)]
pub struct Side<B> {
    pub book: B,
    pub model: Model,
}

/// Checks both sides, and gives each fault the path of its side. `book` is the field that holds the positions.
fn both<S, T>(
    sides: [S; 2],
    book: &str,
    check: impl Fn(S) -> Result<T, Violations>,
) -> Result<[T; 2], Violations> {
    let on = |name: &str, side: S| {
        check(side).map_err(|mut faults| {
            for fault in &mut faults.listed {
                fault.field = match fault.field.strip_prefix("book") {
                    Some(rest) => format!("{name}.{book}{rest}"),
                    None => format!("{name}.{}", fault.field),
                };
            }
            faults
        })
    };
    let [before, after] = sides;
    Ok([on("before", before)?, on("after", after)?])
}

fn check_steps(stepwise: Option<usize>) -> Result<(), Violations> {
    let Some(steps) = stepwise.filter(|&steps| steps > MOST_STEPS) else { return Ok(()) };
    Err(Violations::one(
        "stepwise",
        format!("{steps} names are more than the limit of {MOST_STEPS}; rank fewer"),
    ))
}

pub fn of_measure(
    sides: &[Side<Positions>; 2],
    (measure, confidence): (Measure, f64),
    Detail { stepwise, labels }: Detail,
    engine: &Engine,
) -> Result<Explanation, Error> {
    check_steps(stepwise)?;
    let lowered = both(sides.each_ref(), "book", |side| Lowered::of(&side.book, &side.model))?;
    let mut grouping = Grouping::default();
    for Lowered { whole, roll, .. } in &lowered {
        let levels = labels.iter().map(|label| whole.groups(label)).collect::<Result<Vec<_>, _>>()?;
        grouping
            .add((0..roll.len).map(|row| {
                levels.iter().map(|level| level.labels[level.of_position[row]].clone()).collect()
            }));
    }
    of_loss(lowered, measure, confidence, stepwise, grouping, engine)
}

pub fn of_charge(
    sides: [Side<input::Positions>; 2],
    terms: &Terms,
    Detail { stepwise, labels }: Detail,
    engine: &Engine,
) -> Result<Explanation, Error> {
    fn roll(book: &lossfold_drc::Book) -> Roll<'_> {
        Roll { ids: &book.given().id, obligors: &book.given().obligor, len: book.len() }
    }
    check_steps(stepwise)?;
    assert!(terms.approach != Approach::Both, "one charge is explained at a time");
    terms.check()?;
    let sides = both(sides, "drc_book", |Side { book, model }| {
        terms.check_model(&model)?;
        Ok((lossfold_drc::Book::new(book, terms)?, model))
    })?;
    let mut grouping = Grouping::default();
    for (book, _) in &sides {
        let hierarchy = Hierarchy::new(book, labels)?;
        grouping.add((0..roll(book).len).map(|row| hierarchy.path_of(row).to_vec()));
    }
    if terms.approach == Approach::Internal {
        let lowered = both(sides.each_ref(), "drc_book", |(book, model)| {
            let internal::Lowered { ledger, model, whole, warnings, .. } =
                internal::lower(book, model, terms)?;
            Ok(Lowered { roll: roll(book), whole, ledger, model, warnings })
        })?;
        return of_loss(lowered, Measure::InternalCharge, internal::CONFIDENCE, stepwise, grouping, engine);
    }
    let [before, after] =
        both(sides.each_ref(), "drc_book", |(book, model)| standardised::lower(book, model, terms))?;
    let mut warnings = merged(&before.warnings, &after.warnings);
    let functional = Standardised([before.jumps, after.jumps].concat());
    let charge = |book: &lossfold_drc::Book, first: usize| {
        let whole = (0..roll(book).len).map(|row| Holding::whole(first + row, book.obligor_of(row)));
        functional.value(&whole.collect::<Vec<_>>(), 1)
    };
    let rolls = sides.each_ref().map(|side| roll(&side.0));
    let ends = [charge(&sides[0].0, 0)?, charge(&sides[1].0, rolls[0].len)?];
    let task = Explainer {
        functional: &functional,
        engine,
        names: names::pair(rolls, &functional, &mut warnings),
        figures: ends.map(|value| Figure { value, error: Some(0.0) }),
        ends,
        affordable: affordable(100.0 * functional.0.len() as f64),
        is_lumpy: false,
        stepwise,
        seed: engine.query(internal::CONFIDENCE).seed,
        grouping,
    };
    task.explain(warnings)
}

fn affordable(nanoseconds: f64) -> usize {
    (EFFORT / nanoseconds).min(MOST_RUNS) as usize
}

/// About the nanoseconds that a run took, going by its plan. With a clock, the method could differ each time.
fn cost(answer: &Answer, names: usize, has_many_outcomes: bool) -> f64 {
    let (plan, found) = (&answer.plan, &answer.measures[0]);
    let cells =
        (found.expected_shortfall.abs() + answer.standard_deviation) / plan.grid_step.max(f64::MIN_POSITIVE);
    let per_name = match (has_many_outcomes, plan.is_lumpy) {
        (true, _) => 1000.0 * cells,
        (false, false) => cells,
        // A long grid stays sparse for many of the names.
        (false, true) => 0.5 * cells.powf(0.8),
    };
    3e5 + plan.nodes.max(1) as f64 * names as f64 * (200.0 + per_name)
}

fn of_loss(
    sides: [Lowered; 2],
    measure: Measure,
    confidence: f64,
    stepwise: Option<usize>,
    grouping: Grouping,
    engine: &Engine,
) -> Result<Explanation, Error> {
    let (query, rolls) = (engine.query(confidence), sides.each_ref().map(|side| side.roll));
    let [mut before, mut after] = sides;
    let between = join::model_between(&mut before, &mut after)?;
    let ledger = join::ledgers(before.ledger, after.ledger)?;

    let has_many_outcomes =
        ledger.migration.is_some() || ledger.claims.iter().any(|claim| claim.lgd_sd > 0.0);
    let (mut answers, mut warnings) = (Vec::new(), Vec::new());
    let wholes = [(before.whole, before.warnings), (after.whole, after.warnings)];
    for (side, (whole, own_warnings)) in wholes.into_iter().enumerate() {
        engine.progress("figures", side as f64 / 2.0)?;
        let answer = engine.aside(&whole, &query, WHOLE_RUNS)?;
        warnings.push([own_warnings, answer.warnings.clone()].concat());
        answers.push(answer);
    }
    let (figures, is_lumpy) = (
        [0, 1].map(|side| measure.of(&answers[side].measures[0])),
        answers.iter().any(|answer| answer.plan.is_lumpy),
    );
    let mut warnings = merged(&warnings[0], &warnings[1]);

    let (is_one_model, seed) = (between.is_none(), query.seed);
    let earlier = is_one_model.then(|| answers[0].clone());
    let functional =
        Loss { ledger, model: between.unwrap_or(after.model), measure, query, engine, is_lumpy, earlier };
    let names = names::pair(rolls, &functional, &mut warnings);
    let end = |is_later| {
        functional.value(&names::holdings(&names, names.iter().map(|name| name.state(is_later))), WHOLE_RUNS)
    };
    let ends = if is_one_model { figures.map(|figure| figure.value) } else { [end(false)?, end(true)?] };
    let affordable = affordable(
        answers.iter().map(|answer| cost(answer, names.len(), has_many_outcomes)).fold(0.0, f64::max),
    );
    Explainer {
        functional: &functional,
        engine,
        names,
        figures,
        ends,
        affordable,
        is_lumpy,
        stepwise,
        seed,
        grouping,
    }
    .explain(warnings)
}

/// The warnings of both books, each once, and with its book if only one has it.
fn merged(before: &[String], after: &[String]) -> Vec<String> {
    let earlier =
        before.iter().filter(|warning| !after.contains(warning)).map(|warning| format!("Before: {warning}"));
    let later = after
        .iter()
        .map(|warning| format!("{}{warning}", if before.contains(warning) { "" } else { "After: " }));
    earlier.chain(later).collect()
}
