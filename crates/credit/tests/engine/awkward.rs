//! Are the stated errors honest? Seeded books that are hard in every way we know of.

use crate::at;
use crate::reference::{self, Law, Name};
use lossfold_credit::book::Book;
use lossfold_credit::book::input::Model;
use lossfold_credit::measure::Answer;
use lossfold_credit::query::Query;
use lossfold_credit::{Observer, compute};
use lossfold_run::{Error, Monitor};
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64;

use std::sync::Mutex;
use std::sync::atomic::{AtomicIsize, Ordering};

const BOOKS: u64 = 240;
/// A VaR beside a step would take passes without end, and a late one is long.
const PASSES: u32 = 16;

fn log_uniform(rng: &mut Pcg64, low: f64, high: f64) -> f64 {
    rng.random_range(low.ln()..=high.ln()).exp()
}

/// The names, their law, and how far that may be from the truth.
fn draw(rng: &mut Pcg64, kind: u64) -> (Vec<Name>, Law, f64) {
    // Names, sectors, whether there is a common factor, and the largest loss in units of a lattice.
    let (count, sectors, common, largest) = match kind {
        0 => (rng.random_range(1..=13), 1, false, None),
        1 => (rng.random_range(2..=11), rng.random_range(2..=3), false, None),
        2 => (rng.random_range(2..=7), rng.random_range(1..=2), true, None),
        3 => (rng.random_range(20..=90), 1, false, Some(400.0)),
        4 => (rng.random_range(200..=500), 1, false, Some(60.0)),
        5 => (rng.random_range(30..=240), rng.random_range(2..=3), false, Some(60.0)),
        6 => (rng.random_range(16..=36), 1, true, Some(20.0)),
        _ => (rng.random_range(100..=400), rng.random_range(4..=10), false, Some(40.0)),
    };
    let shorts = *[0.0, 0.0, 0.3, 0.5, 0.95].choose(rng).unwrap();
    let opposed = *[0.0, 0.0, 0.4].choose(rng).unwrap();
    let highest_rho: f64 = if count > 150 && sectors == 1 {
        *[0.1, 0.3, 0.6].choose(rng).unwrap()
    } else {
        *[0.2, 0.5, 0.9, 0.99].choose(rng).unwrap()
    };
    let pds = *[(1e-6, 0.9), (1e-4, 0.05), (1e-3, 0.3), (0.05, 0.9), (1e-6, 1e-3)].choose(rng).unwrap();
    let (spread, giants) = (*[1.0, 3.0, 30.0, 1e4].choose(rng).unwrap(), *[0, 0, 1, 3].choose(rng).unwrap());
    // Amounts near a lattice but not on it are the worst case for every grid and series.
    let unit = (log_uniform(rng, 1e5, 1e10 / 4000.0) * 100.0).round() / 100.0;
    let (top, jitter) = (log_uniform(rng, 1e3, 1e10), if rng.random_bool(0.8) { 2 } else { 0 });
    let name = |index: usize| {
        let size = match largest {
            None => (log_uniform(rng, top / spread, top) * 100.0).round() / 100.0,
            Some(largest) => {
                let units = log_uniform(rng, f64::max(largest / spread, 1.0), largest)
                    * if index < giants { rng.random_range(3.0..10.0) } else { 1.0 };
                units.round() * unit + f64::from(rng.random_range(-jitter..=jitter)) / 100.0
            }
        };
        let loading = rng
            .random_range(0.3 * highest_rho..=highest_rho)
            .max(if index < 3 { highest_rho } else { 0.0 })
            .sqrt();
        let angle: f64 = if common { rng.random_range(0.0..1.5) } else { std::f64::consts::FRAC_PI_2 };
        Name {
            loss: if rng.random_bool(shorts) { -size } else { size },
            pd: log_uniform(rng, pds.0, pds.1),
            common: if common { loading * angle.cos() } else { 0.0 },
            sector: index * sectors / count,
            beta: loading * angle.sin() * if rng.random_bool(opposed) { -1.0 } else { 1.0 },
        }
    };
    let names: Vec<Name> = (0..count).map(name).collect();
    match largest {
        None => (names.clone(), Law::enumerated(&names), 0.0),
        Some(_) => (names.clone(), Law::on_lattice(&names, unit), f64::from(jitter) * count as f64 / 100.0),
    }
}

/// Keeps every estimate, and ends the work after a number of looks. On one thread that number is
/// the same on every run, as a time limit would not be.
pub struct Budget {
    looks: AtomicIsize,
    estimates: Mutex<Vec<Answer>>,
}

impl Budget {
    pub fn of(looks: usize) -> Self {
        Self { looks: AtomicIsize::new(looks as isize), estimates: Mutex::default() }
    }

    pub fn into_estimates(self) -> Vec<Answer> {
        self.estimates.into_inner().unwrap()
    }
}

impl Monitor for Budget {
    fn cancelled(&self) -> bool {
        !self.estimates.lock().unwrap().is_empty() && self.looks.fetch_sub(1, Ordering::Relaxed) <= 0
    }
}

impl Observer for Budget {
    fn estimate(&self, answer: &Answer) {
        self.estimates.lock().unwrap().push(answer.clone());
    }
}

/// The worst ratio of a true error to its stated one in any answer, and whether the tolerance was met.
fn trial(seed: u64) -> (f64, bool) {
    let rng = &mut Pcg64::seed_from_u64(seed);
    let (names, law, blur) = draw(rng, seed % 8);
    let confidences = [*[0.9, 0.95, 0.99].choose(rng).unwrap(), *[0.995, 0.999, 0.9999].choose(rng).unwrap()];
    // The books with most names and factors get looser tolerances, to keep the test quick.
    let tolerances = [
        [1e-3, 1e-4, 1e-6],
        [1e-2, 1e-3, 1e-4],
        [1e-2, 1e-3, 1e-4],
        [1e-2, 1e-3, 1e-4],
        [1e-2, 1e-3, 1e-4],
        [3e-2, 1e-2, 1e-3],
        [1e-2, 1e-3, 1e-3],
        [1e-1, 3e-2, 1e-2],
    ];
    let tolerance = *tolerances[seed as usize % 8].choose(rng).unwrap();
    let budget = Budget::of(3_000_000 / (names.len() + 10));
    let book = Book::new(reference::positions(&names), &Model::default()).unwrap();
    let last =
        match compute(&book, &Query { pass_limit: Some(PASSES), ..at(&confidences, tolerance) }, &budget) {
            Err(Error::Cancelled) => None,
            answer => Some(answer.unwrap_or_else(|error| panic!("seed {seed}: {error}"))),
        };
    let converged = last.as_ref().is_some_and(|answer| answer.converged);
    let answers: Vec<Answer> = budget.into_estimates().into_iter().chain(last).collect();
    let mut worst: f64 = 0.0;
    for (answer, measures) in
        answers.iter().flat_map(|answer| answer.measures.iter().map(move |measures| (answer, measures)))
    {
        let [var, es, tce] = law.measures(measures.confidence);
        let mut figures = vec![
            (measures.value_at_risk, var, measures.value_at_risk_error.unwrap()),
            (measures.expected_shortfall, es, measures.expected_shortfall_error.unwrap()),
        ];
        // The lattice merges atoms that are cents apart, which changes what lies "at" VaR.
        figures.extend((blur == 0.0).then_some((
            measures.tail_conditional_expectation,
            tce,
            measures.tail_conditional_expectation_error.unwrap(),
        )));
        for (index, (got, want, stated)) in figures.into_iter().enumerate() {
            let error = (got - want).abs() - blur - 1e-9 * (want.abs() + answer.standard_deviation);
            if error > stated {
                println!(
                    "seed {seed}: figure {index} at {} is {got} ± {stated}, not {want}; {:?}",
                    measures.confidence, answer.plan
                );
            }
            worst = worst.max(if error > 0.0 { error / stated } else { 0.0 });
            let allowed = tolerance * got.abs().max(answer.standard_deviation / 10.0);
            assert!(
                !answer.converged || index == 2 || stated <= allowed * (1.0 + 1e-9),
                "seed {seed} claims a tolerance that its errors miss"
            );
        }
    }
    (worst, converged)
}

/// Nearly all short with opposed loadings, so that the loss peaks in a narrow band of the factor.
#[test]
fn a_narrow_peak_of_the_loss_is_not_stepped_over() {
    assert!(trial(1148).0 <= 1.0);
}

#[test]
fn stated_errors_hold_the_true_ones() {
    let trials = crate::for_seeds("AWKWARD_SEEDS", BOOKS, trial);
    let (outside, unmet) =
        (trials.iter().filter(|trial| trial.0 > 1.0).count(), trials.iter().filter(|trial| !trial.1).count());
    let worst = trials.iter().map(|trial| trial.0).fold(0.0, f64::max);
    println!(
        "{} books: {outside} outside their stated errors, the worst at {worst:.2} times; {unmet} short of the tolerance",
        trials.len()
    );
    assert!(100 * outside <= trials.len(), "more than 1% of the books are outside their stated errors");
    assert!(worst <= 2.0, "a true error is more than twice the stated one");
    assert!(10 * unmet <= trials.len(), "errors that wide are honest but of no use");
}
