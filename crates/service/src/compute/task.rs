//! The kinds of work. Each is a [`Task`], and so shares the queue, the cache and the jobs.

use super::aggregate::Aggregate;
use super::calibration::Calibrate;
use super::capital::OnBook;
use super::counts;
use super::drc::Drc;
use super::explain::Explain;
use super::factors::Factors;
use super::risk::Risk;
use super::run::Run;
use crate::Caller;
use crate::live::{Opened, Right, Shelves};
use crate::status;
use lossfold_api::v1::LiveBookRef;
use lossfold_api::v1::job_spec::Work;
use lossfold_api::v1::risk_event::Kind;
use lossfold_api::v1::risk_query::Source;
use tonic::Status;

pub(super) trait Task: Send {
    /// Whether [`Self::identify`] is quick enough for a tokio thread.
    fn is_small(&self) -> bool;

    /// A hash of all that affects the answer, the kind of work included. It is called once, before the rest.
    fn identify(&mut self) -> blake3::Hash;

    /// About the memory that it takes before its grids. A request that cannot fit is then refused before any work.
    fn memory(&self, workers: u64) -> u64;

    /// Whether its answer is worth keeping. The check of a trade on a live book is not: the transforms give it again in
    /// milliseconds, and the next fill outdates it.
    fn is_cached(&self) -> bool {
        true
    }

    /// Checks the input and computes, on the request's own rayon pool.
    fn run(self: Box<Self>, run: &Run) -> Result<Outcome, Status>;
}

pub(super) struct Outcome {
    /// The whole answer, in the order of the stream.
    pub events: Vec<Kind>,
    pub converged: bool,
    /// Whether a time limit ended it. The next caller may then get further, so it is not cached.
    pub cut_short: bool,
}

pub(super) async fn open(
    work: Work,
    caller: &Caller,
    shelves: Option<&Shelves>,
) -> Result<Box<dyn Task>, Status> {
    Ok(match work {
        Work::LossDistribution(request) => Box::new(Risk::open(request.query, false, caller, shelves).await?),
        Work::Sensitivities(request) => Box::new(Risk::open(request.query, true, caller, shelves).await?),
        Work::Calibration(request) => Box::new(Calibrate(request.query.unwrap_or_default())),
        Work::Aggregate(request) => Box::new(Aggregate::open(request.query, caller).await?),
        Work::CountsProbability(request) => Box::new(counts::Probability(request.query.unwrap_or_default())),
        Work::CountsSample(request) => Box::new(counts::Sample(request.query.unwrap_or_default())),
        Work::CountsFit(request) => Box::new(counts::Fit(request.query.unwrap_or_default())),
        Work::Factors(request) => Box::new(Factors(request.query.unwrap_or_default())),
        Work::Capital(request) => Box::new(OnBook::new(request.query.unwrap_or_default())),
        Work::Optimum(request) => Box::new(OnBook::new(request.query.unwrap_or_default())),
        Work::Tranches(request) => Box::new(OnBook::new(request.query.unwrap_or_default())),
        Work::Drc(request) => Box::new(Drc::open(request.query, caller, shelves).await?),
        Work::Explanation(request) => Box::new(Explain::open(request.query, caller, shelves).await?),
    })
}

/// `field` is the path of the reference in the request.
pub(super) async fn open_live(
    reference: LiveBookRef,
    right: Right,
    field: &str,
    caller: &Caller,
    shelves: Option<&Shelves>,
) -> Result<Opened, Status> {
    let shelves = shelves.ok_or_else(|| status::bad_field(field, "only a server keeps books; name one"))?;
    shelves.open(caller, reference, right, field).await
}

/// As it came, so it may be a value that this version does not know.
pub(crate) fn priority_of(work: &Work) -> i32 {
    match work {
        Work::LossDistribution(request) => request.priority,
        Work::Sensitivities(request) => request.priority,
        Work::Calibration(request) => request.priority,
        Work::Aggregate(request) => request.priority,
        Work::CountsProbability(request) => request.priority,
        Work::CountsSample(request) => request.priority,
        Work::CountsFit(request) => request.priority,
        Work::Factors(request) => request.priority,
        Work::Capital(request) => request.priority,
        Work::Optimum(request) => request.priority,
        Work::Tranches(request) => request.priority,
        Work::Drc(request) => request.priority,
        Work::Explanation(request) => request.priority,
    }
}

/// The stored book that the work names.
pub(crate) fn book_of(work: &Work) -> Option<&str> {
    let query = match work {
        Work::LossDistribution(request) => &request.query,
        Work::Sensitivities(request) => &request.query,
        Work::Drc(_) | Work::Explanation(_) | Work::Calibration(_) | Work::Aggregate(_) => return None,
        Work::Capital(_) | Work::Optimum(_) | Work::Tranches(_) => return None,
        Work::CountsProbability(_) | Work::CountsSample(_) | Work::CountsFit(_) | Work::Factors(_) => {
            return None;
        }
    };
    if let Source::BookId(id) = query.as_ref()?.source.as_ref()? { Some(id) } else { None }
}
