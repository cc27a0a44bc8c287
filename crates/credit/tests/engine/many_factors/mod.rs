//! Are the stated errors honest, and is the default tolerance met, on books with 4 to 30 factors under every model?
//!
//! `MANY_FACTOR_SEEDS=100..2000` runs other books.

mod books;
mod copula;
mod input;
mod integral;
mod lattice;
mod outcomes;
mod truth;
mod validation;

use crate::awkward::Budget;
use books::{Case, Losses, MODEL_COUNT};
use lossfold_credit::book::Book;
use lossfold_credit::compute;
use lossfold_credit::measure::{Answer, Pair};
use lossfold_credit::query::Query;
use lossfold_run::Error;
use truth::{Figure, Truth};

const SEEDS: &str = "MANY_FACTOR_SEEDS";
const BOOKS: u64 = 2 * MODEL_COUNT;
/// These are followed further, or have hundreds of figures that take the reference three times as long.
const FEWER_BOOKS: u64 = MODEL_COUNT;

/// The budget of work for a book: looks at the monitor after the first estimate, of which each batch of nodes takes one.
/// Most books take a twentieth of it. Those that need most of it have a VaR beside a step.
const LOOKS: usize = 200_000;
const FEW_LOOKS: usize = 10_000;
/// Contributions must state true errors after any pass, so their test stops after this many.
const PASSES: u32 = 16;

const SMOOTHING: f64 = 0.1;

/// Stated errors hold at 99.7%, and the figures of one book miss together.
const MOST_SHARE_OUTSIDE: f64 = 0.01;
const MOST_TIMES_STATED: f64 = 2.0;
/// Within the budget, and within the few looks.
const LEAST_SHARE_CONVERGED: f64 = 0.98;
const LEAST_SHARE_SOON: f64 = 0.6;
/// The rest miss the tolerance too, or state errors on their contributions that are too wide to be of use.
const LEAST_SHARE_ATTRIBUTED: f64 = 0.9;

/// Contributions are of no use if their stated errors add up to more than this share of their sizes.
const MOST_RELATIVE_ERROR: f64 = 0.25;

/// The reference may be this far from its own coarser version, or it would excuse too much.
const REFERENCE_ERROR: f64 = 5e-4;

/// Relative to the book's ES. The fine integral may be this far off where the coarse one agrees with it by chance.
const UNSEEN_ERROR: f64 = 1e-7;

/// The same for the grid that a random LGD is held on, relative to the figure itself.
fn unseen_grid_error(case: &Case, truth: Figure) -> f64 {
    if case.losses == Losses::RandomLgd { 5e-5 * truth.value.abs() } else { 0.0 }
}

/// Every estimate, and then the answer unless the looks ran out.
struct Run {
    estimates: Vec<Answer>,
    answer: Option<Answer>,
}

impl Run {
    fn of(book: &Book, query: &Query, looks: usize, label: &str) -> Self {
        let budget = Budget::of(looks);
        let answer = match compute(book, query, &budget) {
            Err(Error::Cancelled) => None,
            answer => Some(answer.unwrap_or_else(|error| panic!("{label}: {error}"))),
        };
        Self { estimates: budget.into_estimates(), answer }
    }
}

/// A figure of the engine's beside the true one.
struct Comparison {
    name: String,
    got: f64,
    stated: f64,
    truth: Figure,
    /// What the reference's own error leaves out.
    excused: f64,
}

impl Comparison {
    /// The true error as a multiple of the stated one.
    fn times_stated(&self) -> f64 {
        assert!(self.got.is_finite() && self.stated.is_finite(), "{self}");
        let error = (self.got - self.truth.value).abs() - self.truth.error - self.excused;
        if error > 0.0 { error / self.stated } else { 0.0 }
    }
}

impl std::fmt::Display for Comparison {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        let Self { name, got, stated, truth: Figure { value, error }, .. } = self;
        write!(f, "{name} is {got:.6e} ± {stated:.1e}, not {value:.6e} ± {error:.1e}")
    }
}

/// How one book's figures compare with the true ones.
#[derive(Default)]
struct Verdict {
    figures: usize,
    outside: usize,
    worst: f64,
    converged: bool,
}

impl Verdict {
    /// Prints a line if anything is amiss. `shortfall` says why the book has not converged, if it has not.
    fn of(label: &str, comparisons: &[Comparison], shortfall: Option<String>) -> Self {
        let outside = comparisons.iter().filter(|comparison| comparison.times_stated() > 1.0).count();
        let worst = comparisons.iter().max_by(|a, b| a.times_stated().total_cmp(&b.times_stated()));
        let verdict = Self {
            figures: comparisons.len(),
            outside,
            worst: worst.map_or(0.0, Comparison::times_stated),
            converged: shortfall.is_none(),
        };
        let missed = worst.filter(|_| outside > 0).map(|worst| {
            format!("{outside} of {} outside, at worst {:.2} times: {worst}", verdict.figures, verdict.worst)
        });
        let faults: Vec<String> = missed.into_iter().chain(shortfall).collect();
        if !faults.is_empty() {
            println!("{label}: {}", faults.join("; "));
        }
        verdict
    }
}

fn judge(verdicts: &[Verdict]) {
    let worst = verdicts.iter().map(|verdict| verdict.worst).fold(0.0, f64::max);
    let (outside, count) =
        verdicts.iter().fold((0, 0), |sums, verdict| (sums.0 + verdict.outside, sums.1 + verdict.figures));
    println!("{outside} of {count} figures outside their stated errors, the worst at {worst:.2} times");
    assert!(outside as f64 <= MOST_SHARE_OUTSIDE * count as f64, "too many are outside their stated errors");
    assert!(worst <= MOST_TIMES_STATED, "a true error is more than twice the stated one");
}

fn enough_converge(verdicts: &[Verdict], share: f64) {
    let converged = verdicts.iter().filter(|verdict| verdict.converged).count();
    println!("{converged} of {} books converged", verdicts.len());
    assert!(converged as f64 >= share * verdicts.len() as f64, "too few books converged");
}

/// Why a run has not met the tolerance, if it has not.
fn shortfall(run: &Run, label: &str) -> Option<String> {
    let Some(last) = run.answer.as_ref().or(run.estimates.last()) else { panic!("{label} has no answer") };
    let mut worst: f64 = 0.0;
    for measures in &last.measures {
        let errors = measures.errors().unwrap_or_else(|| panic!("{label} states no errors"));
        let relative = |error: f64, value: f64| error / value.abs().max(last.standard_deviation / 10.0);
        worst = worst
            .max(relative(errors.value_at_risk, measures.value_at_risk))
            .max(relative(errors.expected_shortfall, measures.expected_shortfall));
    }
    let plan = last.plan;
    assert!(plan.tolerance <= 1e-3, "{label} has the default tolerance {}", plan.tolerance);
    assert!(
        !last.converged || worst <= plan.tolerance * (1.0 + 1e-9),
        "{label} claims a tolerance that it misses"
    );
    let converged = run.answer.as_ref().is_some_and(|answer| answer.converged);
    (!converged).then(|| {
        format!(
            "at {worst:.1e} after {} estimates, by {} with {} nodes",
            run.estimates.len(),
            plan.method,
            plan.nodes
        )
    })
}

fn at_default_tolerance(case: &Case) -> Query {
    Query { confidences: case.confidences.to_vec(), ..Query::default() }
}

fn measures_trial(seed: u64) -> Verdict {
    let case = Case::draw(seed);
    // Amounts near a lattice but not on it are the worst case for every grid and series.
    let jitter_cents = if case.losses != Losses::RandomLgd && seed.is_multiple_of(2) { 2 } else { 0 };
    let label = format!("seed {seed} ({case}, jitter {jitter_cents})");
    let (book, truth) = (input::book(&case, seed, jitter_cents), Truth::new(&case));
    let run = Run::of(&book, &at_default_tolerance(&case), LOOKS, &label);
    let mut comparisons = Vec::new();
    for (index, &confidence) in case.confidences.iter().enumerate() {
        let (var, es) = (truth.value_at_risk(confidence), truth.expected_shortfall(confidence));
        assert!(es.error <= REFERENCE_ERROR * es.value.abs(), "{label}: the reference has {es:?}");
        let excused =
            f64::from(jitter_cents) / 100.0 * book.position_count() as f64 + UNSEEN_ERROR * es.value.abs();
        for (number, answer) in (1..).zip(run.estimates.iter().chain(&run.answer)) {
            let measures = &answer.measures[index];
            let errors = measures.errors().unwrap_or_else(|| panic!("{label} states no errors"));
            for (name, got, stated, truth) in [
                ("VaR", measures.value_at_risk, errors.value_at_risk, var),
                ("ES", measures.expected_shortfall, errors.expected_shortfall, es),
            ] {
                let name = format!("{name} at {confidence} in estimate {number} by {}", answer.plan.method);
                comparisons.push(Comparison {
                    name,
                    got,
                    stated,
                    truth,
                    excused: excused + unseen_grid_error(&case, truth),
                });
            }
        }
    }
    Verdict::of(&label, &comparisons, shortfall(&run, &label))
}

#[test]
fn stated_errors_of_the_measures_hold_and_meet_the_default_tolerance() {
    let verdicts = crate::for_seeds(SEEDS, BOOKS, measures_trial);
    judge(&verdicts);
    enough_converge(&verdicts, LEAST_SHARE_CONVERGED);
}

/// The same books with their amounts in cents and on no lattice, as real ones are. No reference is needed for this.
#[test]
fn most_books_in_cents_meet_the_default_tolerance_in_a_small_budget() {
    let trial = |seed: u64| {
        let case = Case::draw(seed);
        let (label, book) =
            (format!("seed {seed} ({case})"), input::book(&case, seed, (50.0 * case.unit) as i32));
        let run = Run::of(&book, &at_default_tolerance(&case), FEW_LOOKS, &label);
        Verdict::of(&label, &[], shortfall(&run, &label))
    };
    enough_converge(&crate::for_seeds(SEEDS, FEWER_BOOKS, trial), LEAST_SHARE_SOON);
}

/// Far below VaR the tail of these pools rings about 1, which once left the low end of VaR's span at no loss at all.
#[test]
fn ringing_in_the_body_does_not_widen_the_error_of_var() {
    for seed in [73, 83] {
        let case = Case::draw(seed);
        let run = Run::of(&input::book(&case, seed, 0), &at_default_tolerance(&case), LOOKS, "a pool");
        assert_eq!(shortfall(&run, "a pool"), None, "seed {seed}");
    }
}

/// The rows whose sums are compared: each position by itself, each obligor with several, and each sector. One name
/// stands for a pool of equal ones, which would otherwise outvote all other books.
fn groups(case: &Case) -> Vec<(String, Vec<usize>)> {
    let (mut groups, mut first) = (Vec::new(), 0);
    let mut sectors = vec![Vec::new(); case.sector_correlations.len()];
    for (index, obligor) in case.obligors.iter().enumerate() {
        let (rows, end) =
            (first..first + obligor.positions.len(), first + obligor.copies * obligor.positions.len());
        groups.extend(rows.clone().map(|row| (format!("row {row}"), vec![row])));
        groups.extend((rows.len() > 1).then(|| (format!("obligor {index}"), rows.collect())));
        sectors[obligor.sector].extend(first..end);
        first = end;
    }
    groups.extend(sectors.into_iter().enumerate().map(|(sector, rows)| (format!("sector {sector}"), rows)));
    groups
}

/// There is no jitter here. It would decide which sets of defaults at VaR lie in the tail, and so move the
/// contributions by far more than cents.
fn contributions_trial(seed: u64) -> Verdict {
    let case = Case::draw(seed);
    let (label, confidence) = (format!("seed {seed} ({case})"), case.confidences[seed as usize % 2]);
    let query = Query {
        confidences: vec![confidence],
        smoothing: Some(SMOOTHING),
        contributions: true,
        pass_limit: Some(PASSES),
        ..Query::default()
    };
    let (run, truth) = (Run::of(&input::book(&case, seed, 0), &query, LOOKS, &label), Truth::new(&case));
    let totals = [truth.smoothed_value_at_risk(confidence, SMOOTHING), truth.expected_shortfall(confidence)];
    let (true_shares, unseen) =
        (truth.contributions(confidence, SMOOTHING), UNSEEN_ERROR * totals[1].value.abs());
    let every_row: Vec<usize> = (0..case.rows().count()).collect();
    for (shares, total) in true_shares.iter().zip(totals) {
        let sum = shares.of_sum(&every_row).value;
        let allowed = unseen + total.error + 10.0 * unseen_grid_error(&case, totals[1]);
        assert!((sum - total.value).abs() <= allowed, "{label}: the reference splits {sum}, not {total:?}");
    }
    let Some(answer) = &run.answer else { return Verdict::of(&label, &[], shortfall(&run, &label)) };
    let measures = &answer.measures[0];
    let errors = measures.contribution_errors.as_ref();
    let errors = errors.unwrap_or_else(|| panic!("{label}: the contributions state no errors"));
    let both = |pair: Pair| [pair.value_at_risk, pair.expected_shortfall];
    let mut comparisons = Vec::new();
    for (group, rows) in groups(&case) {
        let mut sum = Pair::default();
        rows.iter().for_each(|&row| sum += measures.contributions[row]);
        let stated = if let [row] = rows[..] { errors.of_position(row) } else { errors.of_sum(&rows) };
        comparisons.extend(["smoothed VaR", "ES"].iter().enumerate().map(|(index, measure)| Comparison {
            name: format!("the share of {group} in {measure} at {confidence}"),
            got: both(sum)[index],
            stated: both(stated)[index],
            truth: true_shares[index].of_sum(&rows),
            excused: unseen + unseen_grid_error(&case, true_shares[index].of_sum(&rows)),
        }));
    }
    let stated: f64 = every_row.iter().map(|&row| errors.of_position(row).expected_shortfall).sum();
    let size: f64 = measures.contributions.iter().map(|share| share.expected_shortfall.abs()).sum();
    let shortfall = (stated > MOST_RELATIVE_ERROR * size)
        .then(|| format!("the errors of the shares in ES are {:.2} of their sizes", stated / size));
    Verdict::of(&label, &comparisons, shortfall)
}

#[test]
fn stated_errors_of_contributions_hold() {
    let verdicts = crate::for_seeds(SEEDS, FEWER_BOOKS, contributions_trial);
    judge(&verdicts);
    enough_converge(&verdicts, LEAST_SHARE_ATTRIBUTED);
}
