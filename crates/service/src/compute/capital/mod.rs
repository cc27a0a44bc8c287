//! The questions of a portfolio manager, each of which takes several runs on one book that is sent with it.

mod optimise;
mod shares;
mod tranche;

use super::run::Run;
use super::several::{self, Accuracy};
use super::task::{Outcome, Task};
use crate::books;
use lossfold_api::v1;
use prost::Message;
use tonic::Status;

pub(super) trait Question: Message + Sized {
    const KIND: &str;
    /// About the memory that it takes for each row, beside the book.
    const ROW_BYTES: u64;

    fn book(&self) -> Option<&v1::Book>;

    fn time_limit(&mut self) -> &mut Option<f64>;

    /// What changes no figure, and so stays out of the input's hash.
    fn report(&mut self) -> Option<&mut Option<v1::CapitalReport>> {
        None
    }

    fn answer(self, run: &Run, input_hash: String) -> Result<Outcome, Status>;
}

pub(super) struct OnBook<Q> {
    query: Q,
    input_hash: String,
}

impl<Q> OnBook<Q> {
    pub fn new(query: Q) -> Self {
        Self { query, input_hash: String::new() }
    }
}

impl<Q: Question> OnBook<Q> {
    fn rows(&self) -> usize {
        self.query.book().map_or(0, v1::Book::row_count)
    }
}

impl<Q: Question> Task for OnBook<Q> {
    fn is_small(&self) -> bool {
        several::is_small(self.rows()) && self.query.encoded_len() <= 1 << 18
    }

    fn identify(&mut self) -> blake3::Hash {
        let (seconds, report) = (self.query.time_limit().take(), self.query.report().and_then(Option::take));
        let mut hasher = blake3::Hasher::new_derive_key(Q::KIND);
        self.input_hash = hasher.update(&self.query.encode_to_vec()).finalize().to_string();
        let key = hasher.update(format!("{seconds:?} {report:?}").as_bytes()).finalize();
        *self.query.time_limit() = seconds;
        self.query.report().into_iter().for_each(|own| own.clone_from(&report));
        key
    }

    fn memory(&self, workers: u64) -> u64 {
        let rows = self.rows();
        (64 << 10)
            + 2 * books::memory_of(rows, self.query.encoded_len() as u64)
            + rows as u64 * (Q::ROW_BYTES + 50 * workers)
    }

    fn run(self: Box<Self>, run: &Run) -> Result<Outcome, Status> {
        self.query.answer(run, self.input_hash)
    }
}

fn accuracy(tolerance: Option<f64>, time_limit_seconds: Option<f64>, seed: u32) -> Accuracy {
    Accuracy {
        tolerance,
        time_limit_seconds,
        method: String::new(),
        cubature: String::new(),
        seed,
        pass_limit: None,
    }
}
