//! The capital that the internal model asks for: MAR33.22, CRR 325ba(2).

use lossfold_credit::limits::LOSS;
use lossfold_run::{Shown, Violations};

const WEEKS: usize = 12;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Capital {
    /// The greater of the latest charge and the average.
    pub amount: f64,
    /// The mean of the last weekly charges, the latest included, and how many they are.
    pub average: f64,
    pub weeks: usize,
}

impl Capital {
    pub(crate) fn check(history: &[f64]) -> Result<(), Violations> {
        let mut faults = Violations::default();
        for (week, &charge) in history.iter().enumerate().filter(|week| !(0.0..=LOSS).contains(week.1)) {
            let problem =
                format!("week {}: {} is not a charge; give an amount of 0 or more", week + 1, Shown(charge));
            faults.add(format!("history[{week}]"), problem);
        }
        faults.check()
    }

    /// `history` holds the weeks before the latest, the oldest first.
    pub(crate) fn new(latest: f64, history: &[f64]) -> Self {
        let before = &history[history.len().saturating_sub(WEEKS - 1)..];
        let weeks = before.len() + 1;
        let average = (before.iter().sum::<f64>() + latest) / weeks as f64;
        Self { amount: latest.max(average), average, weeks }
    }

    pub(crate) fn warning(&self) -> Option<String> {
        (self.weeks < WEEKS).then(|| {
            format!("The average has {} weeks, this one included. The rules ask for {WEEKS}.", self.weeks)
        })
    }
}
