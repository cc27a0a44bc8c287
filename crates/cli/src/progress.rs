//! A progress bar on standard error, for work that takes long enough to wonder about.

use indicatif::{ProgressBar, ProgressStyle};
use lossfold_api::v1::risk_event::Kind;
use lossfold_api::v1::{self, RiskEvent};
use lossfold_report::{amount, error, printable};
use std::time::Duration;

/// Work that ends before the first drawing shows no bar.
pub const REDRAW_EVERY: Duration = Duration::from_millis(250);
const STEPS: u64 = 1000;

/// It draws nothing unless standard error is a terminal, and is wiped when dropped.
#[derive(Default)]
pub struct Progress {
    latest: v1::Progress,
    bar: Option<ProgressBar>,
    estimate: String,
}

impl Progress {
    pub fn note(&mut self, event: &RiskEvent) {
        match &event.kind {
            Some(Kind::Estimate(estimate)) => {
                if let Some(measures) = estimate.measures.last() {
                    let (var, stated) = (amount(measures.value_at_risk), error(measures.value_at_risk_error));
                    self.estimate = format!("VaR so far {var} ± {stated}");
                }
            }
            Some(Kind::Progress(progress)) => self.latest = progress.clone(),
            _ => {}
        }
    }

    pub fn draw(&mut self) {
        let bar = self.bar.get_or_insert_with(|| {
            let style = ProgressStyle::with_template("{prefix:>12} [{bar:24}] {elapsed:>4}  {wide_msg}")
                .expect("the template is valid");
            ProgressBar::new(STEPS).with_style(style.progress_chars("=> ")).with_elapsed(REDRAW_EVERY)
        });
        bar.set_prefix(printable(&self.latest.step));
        bar.set_message(self.estimate.clone());
        bar.set_position((self.latest.done * STEPS as f64) as u64);
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.bar.iter().for_each(ProgressBar::finish_and_clear);
    }
}
