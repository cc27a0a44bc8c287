//! A progress bar on standard error, for work that takes long enough to wonder about.

use indicatif::{ProgressBar, ProgressStyle};
use lossfold_api::v1::RiskEvent;
use lossfold_api::v1::risk_event::Kind;
use lossfold_report::{amount, printable};
use std::time::{Duration, Instant};

const SHOWN_AFTER: Duration = Duration::from_millis(300);
const STEPS: u64 = 1000;

/// It draws nothing unless standard error is a terminal, and is wiped when dropped.
pub struct Progress {
    started: Instant,
    bar: Option<ProgressBar>,
    estimate: String,
}

impl Progress {
    pub fn start() -> Self {
        Self { started: Instant::now(), bar: None, estimate: String::new() }
    }

    pub fn show(&mut self, event: &RiskEvent) {
        match &event.kind {
            Some(Kind::Estimate(estimate)) => {
                if let Some(measures) = estimate.measures.last() {
                    let error = measures
                        .value_at_risk_error
                        .map_or_else(String::new, |error| format!(" ± {}", amount(error)));
                    self.estimate = format!("VaR so far {}{error}", amount(measures.value_at_risk));
                }
            }
            Some(Kind::Progress(progress)) if self.started.elapsed() >= SHOWN_AFTER => {
                let bar = self.bar.get_or_insert_with(|| {
                    let style =
                        ProgressStyle::with_template("{prefix:>12} [{bar:24}] {elapsed:>4}  {wide_msg}")
                            .expect("the template is valid");
                    let bar = ProgressBar::new(STEPS)
                        .with_style(style.progress_chars("=> "))
                        .with_elapsed(self.started.elapsed());
                    bar.enable_steady_tick(Duration::from_secs(1));
                    bar
                });
                bar.set_prefix(printable(&progress.step));
                bar.set_message(self.estimate.clone());
                bar.set_position((progress.done * STEPS as f64) as u64);
            }
            _ => {}
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.bar.iter().for_each(ProgressBar::finish_and_clear);
    }
}
