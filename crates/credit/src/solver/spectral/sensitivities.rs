//! The chain rule, from the derivatives to each threshold's argument to those to the inputs.
//!
//! An argument is u = (α·c − γ·βᵀZ)/s + δ, where the threshold c follows from a chance, and s² = 1 − βᵀΣβ. The mean of
//! an LGD's draw is −βᵀZ·√(ρ/βᵀΣβ). ES is the least over x of x + E[(L − x)⁺]/(1 − α), so its derivative is that of
//! the expected excess at a fixed x, and the smoothed VaR is a difference of two such.

use super::adjoint::Effects;
use super::attribution::Sums;
use super::contributions::{Joint, Quantity, mean, scatter};
use super::obligors::{Members, Obligors, Outcomes, Thresholds, own_deviation, systematic};
use super::reading::Reading;
use super::search::Search;
use super::slopes::Slopes;
use crate::book::{Book, Correlation};
use crate::measure::{Pair, Sensitivities};
use lossfold_numerics::kernel::batch::chances::Factors;
use lossfold_numerics::kernel::batch::{Row, entries};

/// An obligor's rows of sums for one payoff: to its PD, to βᵀΣβ, and then to each loading with βᵀΣβ held.
const TO_PD: usize = 0;
const TO_SYSTEMATIC: usize = 1;
const TO_LOADINGS: usize = 2;
/// For the smoothed VaR and for ES.
const PAYOFFS: usize = 2;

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
        sums: &mut Vec<Row>,
    ) {
        let (Self { book, obligors, .. }, [alpha, gamma, _]) = (self, factors.mixing);
        sums.resize(self.rows(), Row::ZERO);
        for (index, &part) in effects.variables.clone().zip(&slopes.parts) {
            let (lead, entry, atoms) = (
                self.leads[index] as usize,
                obligors.entry(index),
                entries(&obligors.variables[index].atoms),
            );
            let inverse = own_deviation(book, lead).recip() as f32;
            for (payoff, sums) in
                (first..).zip(sums[index * PAYOFFS * self.width()..].chunks_mut(self.width()).take(PAYOFFS))
            {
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
        }
    }
}

/// `tails` are the confidence's own and the ends of its band.
pub fn of(chain: &Chain, joint: &Joint, tails: &[&Reading], sums: &Sums, search: &Search) -> Sensitivities {
    let (book, scale) = (chain.book, &search.solver.scale);
    let (loadings, count, money) =
        (&book.loadings, book.position_count(), scale.unit.amount(search.levels.finest().grid.window.period));
    // The payoffs stand at VaRs that have errors of their own, and the band is a difference of two.
    let is_exact = search.levels.finest().grid.is_exact();
    let blur = |tail: usize| {
        // On the exact grid a little noise moves one VaR by a whole unit, and leaves the others where they are.
        let figure = &tails[tail].var_figure;
        let own = if is_exact { figure.error } else { figure.by_grid };
        own + joint.neighbourhoods[tail].atoms * joint.neighbourhoods[tail].width
    };
    let (band, excess) = (blur(1) + blur(2), tails[0].es - tails[0].var);
    let doubts = [
        tails[1].tail_error
            + tails[2].tail_error
            + band / (tails[2].var - tails[1].var).max(band + f64::MIN_POSITIVE),
        tails[0].tail_error
            + (blur(0) / excess.max(blur(0) + f64::MIN_POSITIVE))
                * joint.neighbourhoods[0].unresolved.min(1.0),
    ];
    let pair =
        |[value_at_risk, expected_shortfall]: [f64; 2]| Pair { value_at_risk, expected_shortfall }.times(1.0);
    let estimate = |rows: [Row; PAYOFFS], factor: f64| {
        let error = |payoff: usize| {
            scatter(rows[payoff]).iter().map(|&part| f64::from(part).powi(2)).sum::<f64>().sqrt()
                + doubts[payoff] * mean(rows[payoff]).abs()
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
            sums.derivatives[(variable_of[book.lead(position)] * PAYOFFS + payoff) * chain.width() + row]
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
            [0, 1].map(|payoff| held[payoff] + to_share[payoff] * (2.0 * covariances[position]) as f32)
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
                .fold([Row::ZERO; PAYOFFS], |sum, own| [sum[0] + own[0], sum[1] + own[1]]);
            (values.correlation, errors.correlation) = estimate(total, per_input(0)).unzip();
        }
    }
    Sensitivities { errors: Some(errors.into()), ..values }
}
