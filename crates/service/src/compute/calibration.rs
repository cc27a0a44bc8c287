//! The correlation that explains a history of losses.

use super::request;
use super::run::Run;
use super::task::{Outcome, Task};
use crate::books;
use lossfold_api::v1::risk_event::Kind;
use lossfold_api::v1::{self};
use lossfold_credit::analysis::calibration::{self, Calibration, Estimate};
use prost::Message;
use tonic::Status;

pub(super) struct Calibrate(pub v1::CalibrationQuery);

impl Calibrate {
    fn rows(&self) -> usize {
        self.0.book.as_ref().map_or(0, v1::Book::row_count)
    }
}

impl Task for Calibrate {
    fn is_small(&self) -> bool {
        const QUICK_ROWS: usize = 2000;
        self.rows() + self.0.losses.len() <= QUICK_ROWS
    }

    fn identify(&mut self) -> blake3::Hash {
        blake3::Hasher::new_derive_key("calibration").update(&self.0.encode_to_vec()).finalize()
    }

    fn memory(&self, workers: u64) -> u64 {
        // The rows are held beside the book that is made of them.
        let rows = self.rows();
        (64 << 10) + 2 * books::memory_of(rows, self.0.encoded_len() as u64) + workers * 24 * rows as u64
    }

    fn run(self: Box<Self>, run: &Run) -> Result<Outcome, Status> {
        let v1::CalibrationQuery { book, model, losses, time_limit_seconds } = self.0;
        run.limit_time(time_limit_seconds)?;
        let (positions, model) =
            (request::positions(book.unwrap_or_default()), request::model(model.unwrap_or_default()));
        let Calibration {
            moments,
            likelihood,
            mean,
            deviation,
            expected_loss,
            converged,
            cut_short,
            warnings,
        } = calibration::calibrate(positions, &model, &losses, run).map_err(|error| run.status(error))?;
        let estimate =
            |Estimate { rho, standard_error }| Some(v1::CorrelationEstimate { rho, standard_error });
        let answer = v1::CalibrationResult {
            moments: estimate(moments),
            maximum_likelihood: estimate(likelihood),
            period_count: losses.len() as u32,
            history_mean: mean,
            history_standard_deviation: deviation,
            expected_loss,
            converged,
            warnings,
            compute_seconds: run.took().as_secs_f64(),
            cached: false,
        };
        Ok(Outcome { events: vec![Kind::Calibration(answer)], converged, cut_short })
    }
}
