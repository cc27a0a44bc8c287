//! What the tasks that compute several books have in common.

use super::run::{Run, invalid};
use lossfold_api::v1::Audit;
use lossfold_credit::Observer;
use lossfold_credit::book::Book;
use lossfold_credit::query::{Cubature, MethodChoice, Query};
use lossfold_drc::Engine;
use lossfold_run::{Error, Violations};
use prost::Message;
use std::sync::OnceLock;
use tonic::Status;

pub fn is_small(rows: usize) -> bool {
    rows <= 1000
}

/// The fields of a query that say how each book is computed.
pub struct Accuracy {
    pub tolerance: Option<f64>,
    pub time_limit_seconds: Option<f64>,
    pub method: String,
    pub cubature: String,
    pub seed: u32,
    pub pass_limit: Option<u32>,
}

impl Accuracy {
    /// All of it that a kept result depends on.
    pub fn without_time_limit(&self) -> String {
        let Self { tolerance, time_limit_seconds: _, method, cubature, seed, pass_limit } = self;
        let [method, cubature] = [method, cubature].map(|name| if name.is_empty() { "auto" } else { name });
        format!("{tolerance:?} {method:?} {cubature:?} {seed} {pass_limit:?}")
    }
}

/// The hash of a query. `stored` stands for the live books that it names. `input_hash` is set to that of the query without its `limits` on time and passes.
pub fn identify<Q: Message>(
    kind: &str,
    stored: &[u8],
    query: &mut Q,
    limits: impl Fn(&mut Q) -> (&mut Option<f64>, &mut Option<u32>),
    input_hash: &mut String,
) -> blake3::Hash {
    let (seconds, passes) = limits(query);
    let given = (seconds.take(), passes.take());
    let mut hasher = blake3::Hasher::new();
    *input_hash =
        hasher.update(kind.as_bytes()).update(stored).update(&query.encode_to_vec()).finalize().to_string();
    let (seconds, passes) = limits(query);
    (*seconds, *passes) = given;
    hasher.update(format!("{given:?}").as_bytes()).finalize()
}

pub struct Computed<T> {
    pub found: T,
    pub audit: Audit,
    pub converged: bool,
    pub runs: u32,
}

fn query(accuracy: Accuracy) -> Result<Query, Violations> {
    let Accuracy { tolerance, time_limit_seconds, method, cubature, seed, pass_limit } = accuracy;
    let (method, cubature) = (MethodChoice::named(&method)?, Cubature::named(&cubature)?);
    Ok(Query { tolerance, time_limit_seconds, method, cubature, seed, pass_limit, ..Query::default() })
}

/// Gives `work` an engine that computes each book on the device that suits it.
pub fn compute<T>(
    run: &Run,
    accuracy: Accuracy,
    input_hash: String,
    work: impl FnOnce(&Engine) -> Result<T, Error>,
) -> Result<Computed<T>, Status> {
    let query = query(accuracy).map_err(invalid)?;
    // A what-if that finds all it needs in the cache makes no run that would check this.
    let mut faults = Violations::default();
    lossfold_credit::query::check_time_limit(query.time_limit(), &mut faults);
    faults.check().map_err(invalid)?;
    let (seed, device, span) = (query.seed, OnceLock::new(), tracing::Span::current());
    let compute = |book: &Book, query: &Query, observer: &dyn Observer| {
        // Runs that go side by side start on other threads.
        let (answer, used) = span.in_scope(|| run.scheduler().compute(book, query, observer))?;
        if used != lossfold_cuda::CPU {
            device.get_or_init(|| used);
        }
        Ok(answer)
    };
    let engine = Engine::new(query, run, &compute);
    let found = work(&engine).map_err(|error| run.status(error))?;
    let audit = Audit {
        input_hash,
        version: env!("CARGO_PKG_VERSION").to_owned(),
        seed,
        device: device.get().copied().unwrap_or(lossfold_cuda::CPU).to_owned(),
        instruction_set: lossfold_credit::instruction_set().to_owned(),
        cut_short: engine.was_cut_short(),
        ..Audit::default()
    };
    let converged = engine.misses() == 0 && !engine.gave_up();
    Ok(Computed { found, audit, converged, runs: engine.runs() })
}
