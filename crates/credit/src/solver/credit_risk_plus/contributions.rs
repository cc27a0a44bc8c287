//! Each position's share of VaR and ES under CreditRisk+.
//!
//! An obligor's defaults are Poisson given the sectors, so E[Nᵢ·g(L)] = Σₖ λᵢₖ·Eₖ[g(L + lᵢ)]. Here Eₖ is under the law in
//! which sector k has one more in its shape.

use super::Mixed;
use super::law::Law;
use super::rates::Rates;
use crate::measure::uncertainty::{Uncertainty, add_up_to, in_or_out};
use crate::measure::{Answer, Pair};
use crate::solver::ERRATIC;
use lossfold_numerics::fft::RealFft;
use lossfold_numerics::parallel;
use lossfold_run::{Checkpoints, Stop, Watch};

/// The weights of each confidence: for VaR and ES, for what the grid could misplace of each, and for VaR in a wider band.
const AT_VAR: usize = 0;
const IN_TAIL: usize = 1;
const DOUBT_AT_VAR: usize = 2;
const DOUBT_IN_TAIL: usize = 3;
const WIDER_AT_VAR: usize = 4;
const PER_CONFIDENCE: usize = 5;
/// That band has this many times the width.
const WIDER: f64 = 3.0;
/// Splitting a few losses between cells moves their sum by up to about so many.
const ROUNDED_CELLS: f64 = 2.0;
/// With fewer than about e^this likely sets of defaults, single ones stand out on a fine grid.
const LUMPY_ENTROPY: f64 = 20.0;

/// A weight on the losses, as a sum of steps: the last cell below each, and its height.
type Steps = Vec<(i64, f64)>;

/// The weight of each loss in the mean over a tail.
fn beyond(law: &Law, tail: f64) -> Steps {
    let cell = law.quantile(tail).unwrap_or(law.tails.len() - 1);
    let from = cell.checked_sub(1).map_or(1.0, |before| law.tails[before]);
    let inside = ((tail - law.tails[cell]) / (from - law.tails[cell]).max(f64::MIN_POSITIVE)).clamp(0.0, 1.0);
    vec![(cell as i64 - 1, inside / tail), (cell as i64, (1.0 - inside) / tail)]
}

/// The last cell below those within so many units of VaR, and the last of those.
fn about(law: &Law, tail: f64, width: f64) -> (i64, i64) {
    let last = law.tails.len() as i64 - 1;
    let (cell, aside) =
        (law.quantile(tail).map_or(last, |cell| cell as i64), (width / law.grid.step).ceil() as i64);
    (cell - aside - 1, (cell + aside).min(last))
}

/// The weight of each loss in the mean at VaR, or within so many units of it.
fn near(law: &Law, tail: f64, width: f64) -> Steps {
    let (low, high) = about(law, tail, width);
    let mass = (tail_at(&law.tails, low) - tail_at(&law.tails, high)).max(f64::MIN_POSITIVE);
    vec![(low, mass.recip()), (high, -mass.recip())]
}

/// The part of a tail's weight that rounding to the grid could put on the wrong side of VaR.
fn unordered(law: &Law, tail: f64) -> Steps {
    let (low, high) = about(law, tail, ROUNDED_CELLS * law.grid.step);
    vec![(low, tail.recip()), (high, -tail.recip())]
}

/// Whether few sets of defaults make up a loss, given each obligor's mean number of defaults there.
fn is_lumpy(means: &[f64]) -> bool {
    let entropies = means.iter().filter(|&&mean| mean > 0.0).map(|mean| mean * (1.0 - mean.min(1.0).ln()));
    entropies.sum::<f64>() < LUMPY_ENTROPY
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
    /// Those of one confidence, in the order of [`AT_VAR`] and the others.
    fn weights(&self, law: &Law, index: usize, value_at_risk: f64) -> [Steps; PER_CONFIDENCE] {
        let (tails, is_exact) = (&self.solver.problem.tails, self.is_exact());
        let width = if is_exact { 0.0 } else { self.solver.tolerance * value_at_risk };
        let doubt = |tail: f64| if is_exact { Steps::new() } else { unordered(law, tail) };
        let over_band = |of: &dyn Fn(f64) -> Steps, scale: fn(f64) -> f64| {
            let scaled = |(place, weight): (usize, f64)| {
                of(tails[place]).into_iter().map(move |step| (step.0, scale(weight) * step.1))
            };
            Some(tails.band(index)?.into_iter().flat_map(scaled).collect::<Steps>())
        };
        let at_var = |width: f64| {
            over_band(&|tail| beyond(law, tail), |weight| weight)
                .unwrap_or_else(|| near(law, tails[index], width))
        };
        [
            at_var(width),
            beyond(law, tails[index]),
            over_band(&doubt, f64::abs).unwrap_or_default(),
            doubt(tails[index]),
            at_var(WIDER * width),
        ]
    }

    pub(super) fn add_contributions(&self, answer: &mut Answer) -> Result<(), Stop> {
        let (problem, rates, watch) = (self.solver.problem, &self.solver.rates, self.solver.watch.untimed());
        let found = parallel::try_map(self.laws.len(), 1, |at| {
            let vars = answer.measures.iter().map(|measures| rates.unit.units(measures.value_at_risk));
            let weights = vars.enumerate().flat_map(|(index, var)| self.weights(&self.laws[at], index, var));
            defaults(rates, &self.laws[at], &Vec::from_iter(weights), watch)
        })?;
        let (losses, smooths, mut is_erratic) =
            (&problem.book.losses, problem.query.smoothing.is_some(), false);
        for (index, measures) in answer.measures.iter_mut().enumerate() {
            let totals = [
                measures.smoothed_value_at_risk.filter(|_| smooths).unwrap_or(measures.value_at_risk),
                measures.expected_shortfall,
            ];
            let shares = |law: usize, weight: usize| {
                let (means, rows) =
                    (&found[law][PER_CONFIDENCE * index + weight], losses.iter().zip(&rates.obligors));
                Vec::from_iter(rows.with_checkpoints().map(|(loss, &obligor)| loss * means[obligor as usize]))
            };
            let (mut own, rows) = ([shares(0, AT_VAR), shares(0, IN_TAIL)], 0..rates.obligors.len());
            let mode = |(law, at_var): (usize, usize)| {
                let other = [shares(law, at_var), shares(law, IN_TAIL)];
                Vec::from_iter(
                    rows.clone()
                        .map(|row| [0, 1].map(|measure| (other[measure][row] - own[measure][row]) as f32)),
                )
            };
            let coarser = (1..found.len()).map(|law| (law, AT_VAR));
            let modes = coarser.chain((!self.is_exact()).then_some((0, WIDER_AT_VAR))).map(mode).collect();
            let mut doubts = [shares(0, DOUBT_AT_VAR), shares(0, DOUBT_IN_TAIL)];
            if !smooths && totals[0] > 0.0 && is_lumpy(&found[0][PER_CONFIDENCE * index + AT_VAR]) {
                is_erratic = true;
                let doubt = |row: usize| {
                    if self.is_exact() { 0.0 } else { in_or_out(own[0][row], losses[row].abs()) }
                };
                doubts[0] = rows.clone().map(doubt).collect();
            }
            let gaps = [0, 1].map(|measure| add_up_to(totals[measure], &mut own[measure]));
            let errors = measures.errors().unwrap_or_default();
            let bound = |row: usize, measure: usize, error: f64| {
                gaps[measure][row].abs()
                    + doubts[measure][row].abs()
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
        answer.warnings.extend(is_erratic.then(|| ERRATIC.to_owned()));
        Ok(())
    }
}
