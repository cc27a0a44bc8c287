//! The chain rule, from the derivatives to each threshold's argument to those to the inputs.
//!
//! An argument is u = (α·c − γ·βᵀZ)/s + δ, where the threshold c follows from a chance, and s² = 1 − βᵀΣβ. The mean of
//! an LGD's draw is −βᵀZ·√(ρ/βᵀΣβ). ES is the least over x of x + E[(L − x)⁺]/(1 − α), so its derivative is that of
//! the expected excess at a fixed x, and the smoothed VaR is a difference of two such.

use super::adjoint::Effects;
use super::attribution::{Neighbourhood, Sums};
use super::contributions::{Joint, Quantity, mean, scatter};
use super::grid::{Band, Grid, Payoff, Shape};
use super::obligors::{Members, Obligors, Outcomes, Thresholds, own_deviation, systematic};
use super::reading::Reading;
use super::search::Search;
use super::slopes::Slopes;
use crate::book::{Book, Correlation};
use crate::measure::{Pair, Sensitivities};
use lossfold_numerics::kernel::batch::chances::Factors;
use lossfold_numerics::kernel::batch::{NODES, Row, entries};

/// An obligor's rows of sums for one payoff: to its PD, to βᵀΣβ, and then to each loading with βᵀΣβ held.
const TO_PD: usize = 0;
const TO_SYSTEMATIC: usize = 1;
const TO_LOADINGS: usize = 2;
/// For the smoothed VaR and for ES.
const PAYOFFS: usize = 2;

/// The payoffs to differentiate: those of the smoothed VaR and of ES, and then what each would change by if the VaRs at
/// which they bend were off by their errors. A grid rounds a bend off, which on an atom is the like of moving it.
pub fn payoffs(
    grid: &Grid,
    tails: &[&Reading],
    around: &[Neighbourhood],
    is_exact: bool,
) -> [Payoff; 2 * PAYOFFS] {
    let ramp = |loss: f64| grid.payoff(Shape::Ramp, Band::Full, loss).times(grid.window.period.recip());
    let at = |tail: usize| ramp(tails[tail].var);
    let moved = |tail: usize| {
        // On the exact grid a little noise moves one VaR by a whole unit, and leaves the others where they are.
        let figure = &tails[tail].var_figure;
        let by =
            if is_exact { figure.error } else { figure.by_grid } + around[tail].atoms * around[tail].width;
        ramp(tails[tail].var - by).plus(-1.0, &at(tail))
    };
    let (per_band, per_tail) = ((tails[1].tail - tails[2].tail).recip(), tails[0].tail.recip());
    [
        at(1).plus(-1.0, &at(2)).times(per_band),
        at(0).times(per_tail),
        moved(1).plus(1.0, &moved(2)).times(per_band),
        moved(0).times(per_tail),
    ]
}

/// Sums over the nodes, for each obligor, then each payoff, then each input.
#[derive(Default)]
pub struct Derivatives {
    pub rows: Vec<Row>,
    /// Those of the payoffs' changes, over all replicates together.
    pub checks: Vec<f32>,
}

/// A derivative in each replicate, and what it would change by.
#[derive(Clone, Copy, Default)]
struct Derivative {
    replicates: Row,
    check: f64,
}

impl Derivative {
    fn plus(self, factor: f64, other: Self) -> Self {
        Self {
            replicates: self.replicates + other.replicates * factor as f32,
            check: self.check + factor * other.check,
        }
    }
}

/// The constants of the chain rule. Each variable is one obligor here.
pub struct Chain<'a> {
    book: &'a Book,
    obligors: &'a Obligors,
    /// Each variable's first row.
    leads: Vec<u32>,
    /// For each threshold, the derivatives of c/s to the PD and to βᵀΣβ with s held.
    thresholds: Vec<[f32; 2]>,
}

impl<'a> Chain<'a> {
    pub fn new(book: &'a Book, obligors: &'a Obligors, members: &Members, variables: &[u32]) -> Self {
        let (mut leads, mut thresholds) = (vec![0; variables.len()], vec![[0.0; 2]; obligors.losses.len()]);
        let mut known = Thresholds::new(book);
        for (rows, &index) in members.rows.iter().zip(variables) {
            let (lead, outcome_law) = (rows[0] as usize, Outcomes::new(book, rows).outcome_law);
            leads[index as usize] = rows[0];
            let own = &mut thresholds[entries(&obligors.variables[index as usize].atoms)];
            for ((slopes, &chance), outcome) in
                own.iter_mut().zip(&outcome_law.chances).zip(&outcome_law.outcomes[1..])
            {
                let threshold = known.get(chance, lead);
                *slopes =
                    [threshold.per_chance * outcome.growth(chance, book.pds[lead]), threshold.per_systematic]
                        .map(|slope| (slope / own_deviation(book, lead)) as f32);
            }
        }
        Self { book, obligors, leads, thresholds }
    }

    fn width(&self) -> usize {
        TO_LOADINGS + self.book.loadings.columns.len()
    }

    pub fn rows(&self) -> usize {
        self.leads.len() * PAYOFFS * self.width()
    }

    /// The differentiated payoffs start at `first`.
    pub fn add(
        &self,
        slopes: &Slopes,
        effects: &Effects,
        factors: &Factors,
        first: usize,
        derivatives: &mut Derivatives,
    ) {
        let (Self { book, obligors, .. }, [alpha, gamma, _]) = (self, factors.mixing);
        derivatives.rows.resize(self.rows(), Row::ZERO);
        derivatives.checks.resize(self.rows(), 0.0);
        let mut checks = vec![Row::ZERO; PAYOFFS * self.width()];
        for (index, &part) in effects.variables.clone().zip(&slopes.parts) {
            let (lead, entry, atoms) = (
                self.leads[index] as usize,
                obligors.entry(index),
                entries(&obligors.variables[index].atoms),
            );
            let inverse = own_deviation(book, lead).recip() as f32;
            let own = index * checks.len()..(index + 1) * checks.len();
            let rows = derivatives.rows[own.clone()].chunks_mut(self.width());
            for (payoff, sums) in (first..).zip(rows.chain(checks.chunks_mut(self.width()))) {
                let mut to_part = Row::ZERO;
                let constants = entry.thresholds.iter().zip(&self.thresholds[atoms.clone()]);
                for (slope, (&threshold, &[per_pd, per_systematic])) in
                    slopes.of(obligors, effects, index, payoff).zip(constants)
                {
                    sums[TO_PD] += slope * alpha * per_pd;
                    sums[TO_SYSTEMATIC] += (slope * alpha * threshold + slope * gamma * part)
                        * (0.5 * inverse * inverse)
                        + slope * alpha * per_systematic;
                    to_part += slope * gamma;
                }
                if let Some((random, loss)) =
                    entry.random.zip(obligors.random_loss(index)).filter(|random| random.0.slope != 0.0)
                {
                    let chances = effects.work.chances.atoms[atoms.clone()].iter().enumerate();
                    let to_draw = chances.fold(Row::ZERO, |sum, (atom, &chance)| {
                        sum + chance * effects.of(obligors, index, loss.score_measure(atom))[payoff]
                    });
                    sums[TO_SYSTEMATIC] +=
                        to_draw * part * (-0.5 * random.slope / systematic(book, lead) as f32);
                    to_part += to_draw * random.slope;
                }
                for (sum, column) in sums[TO_LOADINGS..].iter_mut().zip(&book.loadings.columns) {
                    *sum += to_part * factors.values[column.pick.factor(lead)] * -inverse;
                }
            }
            for (sum, check) in derivatives.checks[own].iter_mut().zip(&mut checks) {
                *sum += std::mem::take(check).iter().sum::<f32>() / NODES as f32;
            }
        }
    }
}

/// `tails` are the confidence's own and the ends of its band.
pub fn of(chain: &Chain, joint: &Joint, tails: &[&Reading], sums: &Sums, search: &Search) -> Sensitivities {
    let (book, scale) = (chain.book, &search.solver.scale);
    let (loadings, count, money) =
        (&book.loadings, book.position_count(), scale.unit.amount(search.levels.finest().grid.window.period));
    let doubts = [tails[1].tail_error + tails[2].tail_error, tails[0].tail_error];
    let pair =
        |[value_at_risk, expected_shortfall]: [f64; 2]| Pair { value_at_risk, expected_shortfall }.times(1.0);
    let estimate = |derivatives: [Derivative; PAYOFFS], factor: f64| {
        let rows = derivatives.map(|derivative| derivative.replicates);
        let error = |payoff: usize| {
            scatter(rows[payoff]).iter().map(|&part| f64::from(part).powi(2)).sum::<f64>().sqrt()
                + doubts[payoff] * mean(rows[payoff]).abs()
                + derivatives[payoff].check.abs()
        };
        let (value, error) = (
            rows.map(|row| mean(row) * money * factor),
            [0, 1].map(|payoff| error(payoff) * money * factor.abs()),
        );
        value.iter().chain(&error).all(|number| number.is_finite()).then(|| (pair(value), pair(error)))
    };
    let mut variable_of = vec![0; count];
    chain.leads.iter().enumerate().for_each(|(index, &lead)| variable_of[lead as usize] = index);
    let rows = |position: usize, row: usize| {
        [0, 1].map(|payoff| {
            let at = (variable_of[book.lead(position)] * PAYOFFS + payoff) * chain.width() + row;
            Derivative {
                replicates: sums.derivatives.rows[at],
                check: f64::from(sums.derivatives.checks[at]),
            }
        })
    };

    let (mut values, mut errors) = (Sensitivities::default(), Sensitivities::default());
    let to_pd = |position: usize| {
        estimate(rows(position, TO_PD), book.pd_scale)
            .filter(|_| book.pds[position] > 0.0 && book.pds[position] < 1.0)
            .unzip()
    };
    (values.pd, errors.pd) = (0..count).map(to_pd).unzip();
    (values.loss, errors.loss) = (vec![Pair::default(); count], vec![Pair::default(); count]);
    joint.visit(Quantity::Default, true, |row, shares| {
        values.loss[row] = pair(shares.map(|share| share.value));
        errors.loss[row] = pair(
            [0, 1].map(|measure| shares[measure].error() + scale.tolerance * shares[measure].value.abs()),
        );
    });
    for (index, column) in
        loadings.columns.iter().enumerate().filter(|_| loadings.correlation != Correlation::Frailty)
    {
        let covariances = loadings.covariance_with(column, 0..count);
        let to_beta = |position: usize| {
            let (held, to_share) = (rows(position, TO_LOADINGS + index), rows(position, TO_SYSTEMATIC));
            [0, 1].map(|payoff| held[payoff].plus(2.0 * covariances[position], to_share[payoff]))
        };
        let per_input = |position: usize| {
            if loadings.correlation == Correlation::Loadings { 1.0 } else { 0.5 / column.beta[position] }
        };
        let (own, own_errors) =
            (0..count).map(|position| estimate(to_beta(position), per_input(position)).unzip()).unzip();
        values.loadings.push(own);
        errors.loadings.push(own_errors);
        if loadings.correlation == Correlation::CommonRho {
            let total = chain
                .leads
                .iter()
                .map(|&lead| to_beta(lead as usize))
                .fold([Derivative::default(); PAYOFFS], |sum, own| {
                    [0, 1].map(|payoff| sum[payoff].plus(1.0, own[payoff]))
                });
            (values.correlation, errors.correlation) = estimate(total, per_input(0)).unzip();
        }
    }
    Sensitivities { errors: Some(errors.into()), ..values }
}
