//! The stress that multiplies every PD.

use lossfold_run::{Shown, Violations};

#[derive(Clone, Copy)]
pub struct PdScale(pub(crate) f64);

impl PdScale {
    pub fn new(given: Option<f64>, faults: &mut Violations) -> Self {
        let scale = given.unwrap_or(1.0);
        if !(scale.is_finite() && scale >= 0.0) {
            let problem =
                format!("{} cannot scale a PD; give a factor of 0 or more, such as 1.5", Shown(scale));
            faults.add("model.pd_scale", problem);
        }
        Self(scale)
    }

    pub fn of(self, pd: f64) -> f64 {
        (pd * self.0).min(1.0)
    }

    /// Gives a warning if any PD would be above 1.
    pub(super) fn apply(self, pds: &mut [f64]) -> Option<String> {
        if self.0 == 1.0 {
            return None;
        }
        let capped = pds.iter().filter(|&&pd| pd * self.0 > 1.0).count();
        pds.iter_mut().for_each(|pd| *pd = self.of(*pd));
        (capped > 0).then(|| format!("Scaling took the PD of {capped} positions above 1. They count as 1."))
    }
}
