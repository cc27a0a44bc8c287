//! Each position's share of VaR and ES, with its error, from the joint sums of a pass back.
//!
//! A replicate's step has a mean near the tail probability but not at it. What it lacks lies at VaR, so it is filled
//! up with the mean given VaR. That also takes the share of an atom at VaR, and most of the replicate's noise.

use super::Spectral;
use super::attribution::{NEAR, NEAR_CHECK, Neighbourhood, PER_TAIL, STEP, STEP_CHECK, Sums};
use super::levels::Replicates;
use super::obligors::{Members, Obligors, Outcomes};
use super::reading::Reading;
use super::recovery::laws_of;
use crate::book::Outcome;
use crate::measure::uncertainty::{Uncertainty, in_or_out};
use crate::measure::{Measures, Pair};
use lossfold_numerics::kernel::batch::{NODES, Row};

/// Contributions to VaR are erratic where a kernel of twice the width moves them by more than this share in all.
const ERRATIC: f64 = 0.1;

/// With this share of the kernel in atoms, VaR is one set of defaults.
const LUMPY: f64 = 0.5;
/// A few nodes can make up much of one position's share, so its replicates are skewed, and need a wider interval.
const SKEW: f64 = 1.25;
/// Near an atom a step errs by more than its upper octave shows at one loss.
const STEP_CHECK_FACTOR: f64 = 2.5;

/// A figure of one position, with what each replicate and then a coarser look would change in it.
#[derive(Clone, Copy, Default)]
pub struct Share {
    pub value: f64,
    pub replicates: Row,
    pub check: f64,
    /// What the order of atoms at VaR could change, and the probability that is misplaced.
    pub bound: f64,
}

impl Share {
    fn plus(self, factor: f64, other: Self) -> Self {
        Self {
            value: self.value + factor * other.value,
            replicates: self.replicates + other.replicates * factor as f32,
            check: self.check + factor * other.check,
            bound: self.bound + factor.abs() * other.bound,
        }
    }

    pub fn error(&self) -> f64 {
        self.replicates.iter().map(|&part| f64::from(part).powi(2)).sum::<f64>().sqrt().hypot(self.check)
            + self.bound
    }
}

pub fn mean(row: Row) -> f64 {
    row.iter().map(|&value| f64::from(value)).sum::<f64>() / NODES as f64
}

/// Each replicate's part in the error of their mean.
pub fn scatter(row: Row) -> Row {
    (row - mean(row) as f32) * (SKEW * Replicates::error_factor()) as f32
}

/// What is measured of a position in each outcome.
#[derive(Clone, Copy, PartialEq)]
pub enum Quantity {
    Loss,
    Default,
}

pub struct Joint<'a> {
    pub solver: &'a Spectral<'a>,
    pub members: &'a Members,
    pub variables: &'a [u32],
    pub obligors: &'a Obligors,
    /// A confidence's own, and then the ends of its smoothing band.
    pub tails: &'a [&'a Reading],
    pub neighbourhoods: &'a [Neighbourhood],
    pub sums: &'a Sums,
}

impl Joint<'_> {
    /// For each position, the mean of a quantity at VaR or over its smoothing band, and in the tail.
    pub fn visit(&self, quantity: Quantity, smoothed: bool, mut take: impl FnMut(usize, [Share; 2])) {
        let (book, payoffs) = (self.solver.book, self.tails.len() * PER_TAIL);
        let mut joint = vec![Row::ZERO; payoffs];
        for (rows, &index) in self.members.rows.iter().zip(self.variables) {
            let (outcomes, variable) = (Outcomes::new(book, rows), &self.obligors.variables[index as usize]);
            let random = self
                .obligors
                .random_loss(index as usize)
                .filter(|_| quantity == Quantity::Loss)
                .map(|loss| (loss, laws_of(book, rows)));
            for row in rows.iter().map(|&row| row as usize) {
                let of = |outcome: Outcome| match quantity {
                    Quantity::Loss => book.loss_in(row, outcome),
                    Quantity::Default => f64::from(u8::from(book.defaults_in(row, outcome))),
                };
                let at_zero = of(outcomes.at_zero());
                let mut add = |measure: usize, amount: f64| {
                    let sums = &self.sums.joint[(variable.measures.start as usize + measure) * payoffs..];
                    joint.iter_mut().zip(sums).for_each(|(joint, &sum)| *joint += sum * amount as f32);
                };
                for (atom, outcome) in outcomes.atoms().enumerate() {
                    add(atom, of(outcome) - at_zero);
                    if let Some((loss, laws)) = random.as_ref().filter(|_| book.draws_lgd_in(row, outcome)) {
                        let recovery = &book.recoveries[row];
                        add(
                            loss.excess_measure(atom, laws.partition_point(|&law| law < recovery.law())),
                            recovery.exposure,
                        );
                    }
                }
                let size = outcomes.atoms().map(|outcome| (of(outcome) - at_zero).abs()).fold(0.0, f64::max);
                let at = |tail: usize| {
                    self.bounded(
                        tail,
                        size,
                        self.shares(&joint[tail * PER_TAIL..], &self.sums.values[tail * PER_TAIL..]),
                    )
                };
                let [mut near, in_tail] = at(0);
                if let ([_, wide, narrow], true) = (self.tails, smoothed) {
                    let mass = wide.tail - narrow.tail;
                    near =
                        Share::default().plus(wide.tail / mass, at(1)[1]).plus(-narrow.tail / mass, at(2)[1]);
                }
                take(row, [near, in_tail].map(|share| Share { value: share.value + at_zero, ..share }));
                joint.fill(Row::ZERO);
            }
        }
    }

    /// Adds what the replicates cannot show, for a quantity that can move by `size`.
    fn bounded(&self, tail: usize, size: f64, [near, beyond]: [Share; 2]) -> [Share; 2] {
        let (around, misplaced) =
            (self.neighbourhoods[tail], size * self.solver.scale.misplaced / self.tails[tail].tail);
        // The kernel mixes atoms in which the obligor moves with others in which it does not. VaR is one of them.
        let minority = near.value.abs().min((size - near.value.abs()).abs());
        let at_var = if around.atoms > LUMPY { in_or_out(near.value, size) } else { around.atoms * minority };
        [
            Share { bound: at_var + misplaced, ..near },
            Share { bound: 2.0 * around.unresolved * minority + misplaced, ..beyond },
        ]
    }

    /// At VaR and in the tail, from the joint sums and the means of one tail's payoffs.
    fn shares(&self, joint: &[Row], values: &[Row]) -> [Share; 2] {
        let density = mean(values[NEAR]).max(1e-3);
        let at_var = mean(joint[NEAR]) / density;
        let beside = |payoff: usize| joint[payoff] - values[payoff] * at_var as f32;
        let wider = (density + mean(values[NEAR_CHECK])).max(1e-3);
        let near = Share {
            value: at_var,
            replicates: scatter(beside(NEAR)) * density.recip() as f32,
            check: mean(beside(NEAR_CHECK)) / wider,
            bound: 0.0,
        };
        let beyond = Share {
            value: mean(beside(STEP)) + at_var,
            replicates: scatter(beside(STEP)),
            check: STEP_CHECK_FACTOR * mean(beside(STEP_CHECK)),
            bound: 0.0,
        };
        [near, beyond.plus(1.0 - mean(values[STEP]), Share { value: 0.0, ..near })]
    }

    /// Returns whether the contributions to VaR are erratic.
    pub fn add_contributions(&self, measures: &mut Measures, smoothed: bool) -> bool {
        let count = self.solver.book.position_count();
        let (mut values, mut modes) = (vec![[0.0; 2]; count], vec![vec![[0.0; 2]; count]; NODES + 2]);
        let mut bounds = vec![Pair::default(); count];
        self.visit(Quantity::Loss, smoothed, |row, shares| {
            bounds[row] = Pair { value_at_risk: shares[0].bound, expected_shortfall: shares[1].bound };
            values[row] = shares.map(|share| share.value);
            (0..NODES).for_each(|replicate| {
                modes[replicate][row] = shares.map(|share| share.replicates[replicate])
            });
            modes[NODES][row] = shares.map(|share| share.check as f32);
        });
        // These nodes are not those of the measures, so the shares miss them by a little. That is spread by size.
        let totals = [
            measures.smoothed_value_at_risk.filter(|_| smoothed).unwrap_or(measures.value_at_risk),
            measures.expected_shortfall,
        ];
        let sizes = [0, 1].map(|measure| {
            values.iter().map(|value: &[f64; 2]| value[measure].abs()).sum::<f64>() + f64::MIN_POSITIVE
        });
        let gaps = [0, 1].map(|measure| {
            (totals[measure] - values.iter().map(|value| value[measure]).sum::<f64>()) / sizes[measure]
        });
        let errors = measures.errors().unwrap_or_default();
        for ((value, moved), bound) in values.iter_mut().zip(&mut modes[NODES + 1]).zip(&mut bounds) {
            // A share is no closer than the figure that it is a share of.
            let part = |measure: usize| value[measure].abs() / sizes[measure];
            *bound += Pair {
                value_at_risk: errors.value_at_risk * part(0),
                expected_shortfall: errors.expected_shortfall * part(1),
            };
            for measure in 0..2 {
                moved[measure] = (gaps[measure] * value[measure].abs()) as f32;
                value[measure] += gaps[measure] * value[measure].abs();
            }
        }
        let moved: f64 = modes[NODES].iter().map(|check| f64::from(check[0].abs())).sum();
        measures.contributions = values
            .into_iter()
            .map(|[value_at_risk, expected_shortfall]| Pair { value_at_risk, expected_shortfall }.times(1.0))
            .collect();
        measures.contribution_errors = Some(Uncertainty { modes, bounds });
        !smoothed && (moved > ERRATIC * sizes[0] || self.neighbourhoods[0].atoms > LUMPY)
    }
}
