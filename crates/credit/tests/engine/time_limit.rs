//! What is still done once the clock has run out. A pass limit stands in for the time, and work is counted in looks
//! at the monitor, of which there is one for each node, batch of paths or stretch of a table.

use crate::{at, close, column, plain, run, synthetic, with_rho};
use lossfold_credit::analysis::what_if;
use lossfold_credit::book::input::{self, Model, Positions};
use lossfold_credit::book::{Book, Trades};
use lossfold_credit::measure::Answer;
use lossfold_credit::query::{Algorithm, MethodChoice, Query};
use lossfold_credit::{Observer, compute};
use lossfold_run::{Error, Monitor, Unwatched};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

/// Lumpy exposures with random LGDs, each with a law of its own.
fn random_lgds(names: usize, factors: usize) -> Positions {
    let Positions { loss, pd, loadings, .. } = synthetic(names, factors, 0.3);
    Positions {
        exposure: loss.iter().map(|loss| loss * loss.abs() * 1.37).collect(),
        pd: pd.iter().map(|pd| pd / 5.0).collect(),
        loadings,
        lgd: (0..names).map(|row| 0.4 + 1e-4 * row as f64).collect(),
        lgd_sd: vec![0.22; names],
        lgd_rho: vec![0.3; names],
        ..Positions::default()
    }
}

fn forced(query: Query) -> Query {
    Query { method: MethodChoice::Forced(Algorithm::Windowed), ..query }
}

/// Notes whether any node's law was mixed.
#[derive(Default)]
struct Mixing(AtomicBool);

impl Observer for Mixing {}

impl Monitor for Mixing {
    fn progress(&self, pass: &'static str, _: f64) {
        self.0.fetch_or(pass == "distribution", Relaxed);
    }
}

#[test]
fn a_slow_first_pass_gives_way_to_a_short_simulation() {
    let positions = random_lgds(150, 8);
    let (book, mixing) = (Book::new(positions.clone(), &Model::default()).unwrap(), Mixing::default());
    let query = forced(Query { contributions: true, ..at(&[0.99], 1e-3) });
    let cut = compute(&book, &Query { pass_limit: Some(0), ..query.clone() }, &mixing).unwrap();
    assert!(!mixing.0.load(Relaxed) && cut.cut_short && !cut.converged);
    assert_eq!(
        (cut.plan.method, cut.plan.tolerance, cut.measures[0].contributions.len()),
        ("importance", 1e-3, 150)
    );
    assert!(cut.warnings.iter().any(|warning| warning.contains("short simulation")));
    assert_eq!(run(&positions, &Model::default(), &Query { time_limit_seconds: Some(1e-9), ..query }), cut);

    let plain = Query { method: MethodChoice::named("monte-carlo").unwrap(), ..at(&[0.99], 3e-2) };
    let (got, want) = (&cut.measures[0], &run(&positions, &Model::default(), &plain).measures[0]);
    let allowed = got.expected_shortfall_error.unwrap() + want.expected_shortfall_error.unwrap();
    close(got.expected_shortfall, want.expected_shortfall, allowed);
}

#[test]
fn a_quick_first_pass_is_finished() {
    let cut = run(
        &synthetic(300, 1, 0.0),
        &Model::default(),
        &forced(Query { pass_limit: Some(0), ..at(&[0.99], 1e-6) }),
    );
    assert!(cut.cut_short && cut.plan.paths == 0 && cut.plan.nodes > 0);
}

#[test]
fn a_limit_law_of_a_large_book_starts_with_few_nodes_and_then_states_no_errors() {
    let (positions, model) = (synthetic(300_000, 1, 0.0), Model::default());
    let query = Query { method: MethodChoice::named("clt").unwrap(), ..at(&[0.999], 1e-4) };
    let whole = run(&positions, &model, &query);
    let cut = run(&positions, &model, &Query { pass_limit: Some(0), ..query });
    assert!(cut.cut_short && 4 * cut.plan.nodes < whole.plan.nodes, "{:?}", (cut.plan, whole.plan));
    let (got, want) = (&cut.measures[0], &whole.measures[0]);
    assert!(got.errors().is_none() && want.errors().is_some());
    close(got.value_at_risk, want.value_at_risk, 0.1 * want.value_at_risk);
}

#[test]
fn the_first_pass_of_a_simulation_is_short_on_a_large_book() {
    let query = Query {
        method: MethodChoice::named("monte-carlo").unwrap(),
        pass_limit: Some(0),
        ..at(&[0.99], 1e-3)
    };
    let paths = |names| run(&synthetic(names, 2, 0.0), &Model::default(), &query).plan.paths;
    assert!(paths(40_000) * 4 < paths(100), "{} and {}", paths(40_000), paths(100));
}

/// Counts the looks before the first pass over the nodes.
#[derive(Default)]
struct Preparing {
    looks: AtomicUsize,
    is_over: AtomicBool,
}

impl Observer for Preparing {}

impl Monitor for Preparing {
    fn cancelled(&self) -> bool {
        self.looks.fetch_add(usize::from(!self.is_over.load(Relaxed)), Relaxed);
        self.is_over.load(Relaxed)
    }

    fn progress(&self, _: &'static str, _: f64) {
        self.is_over.store(true, Relaxed);
    }
}

#[test]
fn the_watch_is_asked_while_tables_of_lgds_are_built() {
    let (book, preparing) = (Book::new(random_lgds(2000, 0), &with_rho(0.2)).unwrap(), Preparing::default());
    assert!(matches!(compute(&book, &forced(at(&[0.999], 1e-3)), &preparing), Err(Error::Cancelled)));
    assert!(preparing.looks.load(Relaxed) >= 2000, "{} looks for 2000 laws", preparing.looks.load(Relaxed));
}

/// Counts every look.
#[derive(Default)]
struct Looks(AtomicUsize);

impl Observer for Looks {}

impl Monitor for Looks {
    fn cancelled(&self) -> bool {
        self.0.fetch_add(1, Relaxed);
        false
    }
}

#[test]
fn auto_prepares_no_quadrature_for_very_many_laws_of_lgds() {
    let mut positions = random_lgds(45_000, 0);
    positions.lgd = (0..45_000).map(|row| 0.4 + 1e-6 * f64::from(row)).collect();
    positions.lgd_rho.clear();
    let book = Book::new(positions, &with_rho(0.2)).unwrap();
    let [chosen, named] = [MethodChoice::Auto, MethodChoice::SPECTRAL].map(|method| {
        let (query, looks) = (Query { method, pass_limit: Some(0), ..at(&[0.999], 1e-4) }, Looks::default());
        (compute(&book, &query, &looks).unwrap().measures, looks.0.into_inner())
    });
    assert_eq!(chosen, named);
}

/// `large` candidates cannot come from the transforms.
fn candidates(count: usize, large: &[usize], query: &Query, reuse: bool) -> Answer {
    let book = Book::new(synthetic(3000, 1, 0.0), &Model::default()).unwrap();
    let losses: Vec<f64> =
        (0..count).map(|row| if large.contains(&row) { 3e5 } else { 100.0 + row as f64 }).collect();
    let positions =
        Positions { loadings: vec![column("f0", vec![0.3; count])], ..plain(&losses, &vec![0.02; count]) };
    let candidate = (0..count).map(|row| format!("c{row}")).collect();
    let trades =
        Trades::new(&book, input::Trades { positions, candidate, remove: Vec::new() }, &Model::default());
    let price = |basis| what_if::price(&book, trades.as_ref().unwrap(), query, basis, &Unwatched).unwrap();
    let first = price(None);
    if reuse { price(first.basis.as_ref()).answer } else { first.answer }
}

#[test]
fn candidates_beyond_the_limit_are_named_and_not_computed() {
    let (query, large) = (at(&[0.999], 1e-3), [3, 70]);
    let whole = candidates(100, &large, &query, false);
    assert!(whole.converged && whole.candidates.len() == 100);
    let mut counts = Vec::new();
    for passes in 0..whole.passes {
        let limited = Query { pass_limit: Some(passes), ..query.clone() };
        let cut = candidates(100, &large, &limited, false);
        let count = cut.candidates.len();
        assert!(cut.cut_short && !cut.converged && cut.passes == passes, "{passes} passes");
        let named = format!("{count} of the 100 candidates priced. Those from \"c{count}\" on");
        assert_eq!(cut.warnings.iter().any(|warning| warning.contains(&named)), count < 100);
        let mut pairs = cut.candidates.iter().zip(&whole.candidates);
        assert!(pairs.all(|(cut, whole)| cut.id == whole.id && (cut == whole || !cut.converged)));
        assert_eq!(candidates(100, &large, &limited, true), cut);
        counts.push(count);
    }
    counts.dedup();
    // Each batch of exchanges and each fresh candidate starts with a look at the clock.
    assert!(counts.starts_with(&[0, 3, 64, 70]), "{counts:?}");
}

#[test]
fn a_pass_limit_prices_the_candidates_that_the_time_allowed() {
    let (query, large) = (at(&[0.999], 1e-3), Vec::from_iter(0..400));
    let timed = candidates(400, &large, &Query { time_limit_seconds: Some(0.1), ..query.clone() }, false);
    assert_eq!(
        candidates(400, &large, &Query { pass_limit: Some(timed.passes), ..query }, false).candidates,
        timed.candidates
    );
}
