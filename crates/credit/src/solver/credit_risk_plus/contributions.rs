//! Each position's share of VaR and ES under CreditRisk+.
//!
//! An obligor's defaults are Poisson given the sectors, so E[Nᵢ·g(L)] = Σₖ λᵢₖ·Eₖ[g(L + lᵢ)]. Here Eₖ is under the law in
//! which sector k has one more in its shape.

use super::Mixed;
use super::law::Law;
use super::rates::Rates;
use crate::measure::uncertainty::{Uncertainty, add_up_to};
use crate::measure::{Answer, Pair};
use lossfold_numerics::fft::RealFft;
use lossfold_numerics::parallel;
use lossfold_run::{Checkpoints, Stop, Watch};

/// A weight on the losses, as a sum of steps: the last cell below each, and its height.
type Steps = Vec<(i64, f64)>;

/// The weight of each loss in the mean over a tail.
fn beyond(law: &Law, tail: f64) -> Steps {
    let cell = law.quantile(tail).unwrap_or(law.tails.len() - 1);
    let from = cell.checked_sub(1).map_or(1.0, |before| law.tails[before]);
    let inside = ((tail - law.tails[cell]) / (from - law.tails[cell]).max(f64::MIN_POSITIVE)).clamp(0.0, 1.0);
    vec![(cell as i64 - 1, inside / tail), (cell as i64, (1.0 - inside) / tail)]
}

/// The weight of each loss in the mean at VaR, or within so many units of it.
fn near(law: &Law, tail: f64, width: f64) -> Steps {
    let last = law.tails.len() as i64 - 1;
    let (cell, aside) =
        (law.quantile(tail).map_or(last, |cell| cell as i64), (width / law.grid.step).ceil() as i64);
    let (low, high) = (cell - aside - 1, (cell + aside).min(last));
    let mass = (tail_at(&law.tails, low) - tail_at(&law.tails, high)).max(f64::MIN_POSITIVE);
    vec![(low, mass.recip()), (high, -mass.recip())]
}

fn tail_at(tails: &[f64], cell: i64) -> f64 {
    usize::try_from(cell).map_or(1.0, |cell| tails[cell])
}

/// For each weight, each obligor's mean number of defaults under it.
fn defaults(rates: &Rates, law: &Law, weights: &[Steps], watch: Watch) -> Result<Vec<Vec<f64>>, Stop> {
    let (fft, mut means) = (RealFft::new(law.grid.cells), vec![vec![0.0; rates.losses.len()]; weights.len()]);
    for part in &rates.parts {
        watch.check()?;
        let tails = law.tails_given(&fft, &rates.losses, part);
        for (means, steps) in means.iter_mut().zip(weights) {
            let with = |cells: usize| {
                steps
                    .iter()
                    .map(|&(cell, height)| {
                        height * tail_at(&tails, cell.saturating_sub_unsigned(cells as u64))
                    })
                    .sum::<f64>()
            };
            for ((mean, &loss), rate) in
                means.iter_mut().zip(&rates.losses).zip(&part.rates).with_checkpoints()
            {
                let (cell, share) = law.grid.place(loss);
                *mean += rate * ((1.0 - share) * with(cell) + share * with(cell.saturating_add(1)));
            }
        }
    }
    Ok(means)
}

impl Mixed<'_> {
    pub(super) fn add_contributions(&self, answer: &mut Answer) -> Result<(), Stop> {
        let (problem, rates, watch) = (self.solver.problem, &self.solver.rates, self.solver.watch.untimed());
        let (count, smooths) = (answer.measures.len(), problem.query.smoothing.is_some());
        let weights = |law: &Law| {
            let at_var = |index: usize| match problem.tails.band(index) {
                Some(band) => {
                    let scaled = |(place, weight): (usize, f64)| {
                        beyond(law, problem.tails[place])
                            .into_iter()
                            .map(move |step| (step.0, weight * step.1))
                    };
                    band.into_iter().flat_map(scaled).collect()
                }
                None => {
                    let var = rates.unit.units(answer.measures[index].value_at_risk);
                    near(
                        law,
                        problem.tails[index],
                        if self.is_exact() { 0.0 } else { self.solver.tolerance * var },
                    )
                }
            };
            Vec::from_iter((0..count).flat_map(|index| [at_var(index), beyond(law, problem.tails[index])]))
        };
        let found = parallel::try_map(self.laws.len(), 1, |at| {
            defaults(rates, &self.laws[at], &weights(&self.laws[at]), watch)
        })?;
        for (index, measures) in answer.measures.iter_mut().enumerate() {
            let totals = [
                measures.smoothed_value_at_risk.filter(|_| smooths).unwrap_or(measures.value_at_risk),
                measures.expected_shortfall,
            ];
            let shares = |means: &Vec<Vec<f64>>| {
                [0, 1].map(|measure| {
                    let rows = problem.book.losses.iter().zip(&rates.obligors).with_checkpoints();
                    Vec::from_iter(
                        rows.map(|(loss, &obligor)| loss * means[2 * index + measure][obligor as usize]),
                    )
                })
            };
            let (mut own, rows) = (shares(&found[0]), 0..rates.obligors.len());
            let mode = |other: &Vec<Vec<f64>>| {
                let other = shares(other);
                Vec::from_iter(
                    rows.clone()
                        .map(|row| [0, 1].map(|measure| (other[measure][row] - own[measure][row]) as f32)),
                )
            };
            let modes = found[1..].iter().map(mode).collect();
            let gaps = [0, 1].map(|measure| add_up_to(totals[measure], &mut own[measure]));
            let errors = measures.errors().unwrap_or_default();
            let bound = |row: usize, measure: usize, error: f64| {
                gaps[measure][row].abs()
                    + own[measure][row].abs()
                        * (1e-9 + error / totals[measure].abs().max(f64::MIN_POSITIVE)).min(1.0)
            };
            let bounds = rows.clone().map(|row| Pair {
                value_at_risk: bound(row, 0, errors.value_at_risk),
                expected_shortfall: bound(row, 1, errors.expected_shortfall),
            });
            measures.contribution_errors = Some(Uncertainty { modes, bounds: bounds.collect() });
            measures.contributions = rows
                .map(|row| Pair { value_at_risk: own[0][row], expected_shortfall: own[1][row] }.times(1.0))
                .collect();
        }
        Ok(())
    }
}
