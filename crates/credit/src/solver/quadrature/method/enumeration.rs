//! Lists every loss that some names can add up to, with its probability (Han, section 5.1.2).

use super::recursion::Steps;
use lossfold_numerics::atoms::Atoms;

pub struct Enumeration<'a> {
    steps: Steps<'a>,
    /// The law before each name, if it is to be run backwards.
    earlier: Vec<Atoms>,
    pub law: Atoms,
    pub dropped: f64,
}

impl<'a> Enumeration<'a> {
    pub fn new(steps: Steps<'a>, reversible: bool) -> Self {
        let mut all = Self { steps, earlier: Vec::new(), law: Atoms::certain(0), dropped: 0.0 };
        for name in 0..steps.losses.len() {
            if all.law.0.len() > 4096 && (steps.abandoned)() {
                break;
            }
            if reversible {
                all.earlier.push(all.law.clone());
            }
            let Some(outcomes) = steps.outcomes(name) else {
                all.dropped += steps.neglected(name);
                continue;
            };
            let (law, dropped) =
                all.law.convolved(outcomes.cells().zip(outcomes.weights().iter().copied()), steps.allowance);
            (all.law, all.dropped) = (law, all.dropped + dropped);
        }
        all
    }

    /// Given a payoff at each atom of the law, returns its expectation and sets `slopes` for the names.
    pub fn differentiate(&self, mut payoff: Vec<f64>, slopes: &mut [f64]) -> f64 {
        let mut later = &self.law;
        for (name, law) in self.earlier.iter().enumerate().rev() {
            if let Some(outcomes) = self.steps.outcomes(name) {
                let mut before = vec![0.0; law.0.len()];
                for ((cell, weight), change) in
                    outcomes.cells().zip(outcomes.weights()).zip(outcomes.changes())
                {
                    for ((value, before), atom) in
                        law.look_up(cell, later, &payoff).zip(&mut before).zip(&law.0)
                    {
                        *before += weight * value;
                        slopes[name] += change * value * atom.1;
                    }
                }
                payoff = before;
            }
            later = law;
        }
        payoff.first().copied().unwrap_or(0.0)
    }
}
