//! The engine against plain methods that share no code with it, and against published figures.

mod attribution;
mod awkward;
mod behaviour;
mod changes;
mod contribution_errors;
mod extremes;
mod many_factors;
mod methods;
mod outlying;
mod published;
mod reference;
mod refusals;
mod spectral;
mod time_limit;
mod what_if;

use lossfold_credit::book::Book;
use lossfold_credit::book::input::{LoadingColumn, Model, Positions};
use lossfold_credit::compute;
use lossfold_credit::measure::Answer;
use lossfold_credit::query::Query;
use lossfold_credit::sample::{self, Design};
use lossfold_run::Unwatched;

fn run(positions: &Positions, model: &Model, query: &Query) -> Answer {
    compute(&Book::new(positions.clone(), model).unwrap(), query, &Unwatched).unwrap()
}

fn with_rho(rho: f64) -> Model {
    Model { rho: Some(rho), ..Model::default() }
}

fn plain(loss: &[f64], pd: &[f64]) -> Positions {
    Positions { loss: loss.to_vec(), pd: pd.to_vec(), ..Positions::default() }
}

fn at(confidences: &[f64], tolerance: f64) -> Query {
    Query { confidences: confidences.to_vec(), tolerance: Some(tolerance), ..Query::default() }
}

fn column(name: &str, beta: impl IntoIterator<Item = f64>) -> LoadingColumn {
    LoadingColumn { name: name.to_owned(), beta: beta.into_iter().collect(), factor: Vec::new() }
}

fn synthetic(names: usize, factors: usize, shorts: f64) -> Positions {
    let rows: Vec<_> = sample::rows(Design { seed: 7, factors, shorts }).take(names).collect();
    Positions {
        loss: rows.iter().map(|row| row.loss).collect(),
        pd: rows.iter().map(|row| row.pd).collect(),
        loadings: (0..factors)
            .map(|factor| column(&format!("f{factor}"), rows.iter().map(|row| row.loadings[factor])))
            .collect(),
        ..Positions::default()
    }
}

/// Runs a trial for each seed, on one thread each. The variable can give another range, such as `1000..5000`.
fn for_seeds<T: Send>(variable: &str, count: u64, trial: impl Fn(u64) -> T + Sync) -> Vec<T> {
    let chosen = std::env::var(variable).ok().map(|range| {
        let (first, end) = range.split_once("..").expect("a range such as 0..240");
        first.parse().unwrap()..end.parse().unwrap()
    });
    let seeds = std::sync::Mutex::new(chosen.unwrap_or(0..count));
    let worker = || {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(1).build().unwrap();
        std::iter::from_fn(|| seeds.lock().unwrap().next())
            .map(|seed| pool.install(|| trial(seed)))
            .collect::<Vec<T>>()
    };
    std::thread::scope(|scope| {
        let workers: Vec<_> =
            (0..std::thread::available_parallelism().unwrap().get()).map(|_| scope.spawn(worker)).collect();
        workers.into_iter().flat_map(|worker| worker.join().unwrap()).collect()
    })
}

#[track_caller]
fn close(got: f64, want: f64, allowed: f64) {
    assert!((got - want).abs() <= allowed, "{got} is not {want} within {allowed:e}");
}
