//! The errors of the derivatives to PDs and loadings.
//!
//! These are derivatives of expected excesses E[(L − x)⁺], so each contrast of the rule gives their error directly.
//! If x is off by δ, a derivative is also off by δ times that of P(L > x). On a smooth law that is the density times
//! the derivative of VaR, and on a lumpy one it has a payoff of its own.

use super::errors::{Errors, STEEPER, joined};
use super::sums::Of;
use crate::measure::uncertainty::Means;
use crate::measure::{Pair, Sensitivities};
use crate::solver::quadrature::pass::attribution::Sums;
use crate::solver::quadrature::sensitivities;

/// The derivatives to the PDs, then to each column of loadings, then to the common correlation.
fn listed(found: &Sensitivities) -> impl Iterator<Item = Pair> {
    let all = found.pd.iter().chain(found.loadings.iter().flatten()).chain([&found.correlation]);
    all.map(|pair| pair.unwrap_or_default())
}

fn sizes(pair: Pair) -> [f64; 2] {
    [pair.value_at_risk.abs(), pair.expected_shortfall.abs()]
}

impl Errors<'_> {
    /// `means` are each position's chances of default in the band and in the tail.
    pub fn of_derivatives(&self, found: &Sensitivities, means: &[Means; 2]) -> Sensitivities {
        let book = self.attributed.context.portfolio.book;
        let (band, first) = self.slots.band.zip(self.slots.derivatives).expect("derivatives were asked for");
        let mut errors = self.by_rule(found, first);
        self.add_location(&mut errors, found, band);
        self.add_bounds(&mut errors, found, &means[1]);

        let mut errors = errors
            .into_iter()
            .map(|[value_at_risk, expected_shortfall]| Pair { value_at_risk, expected_shortfall });
        let mut next = |figure: &Option<Pair>| figure.and(errors.next());
        let to_loss = joined(self.of_means(band, means, Of::Defaults), book);
        Sensitivities {
            pd: found.pd.iter().map(&mut next).collect(),
            loadings: found.loadings.iter().map(|column| column.iter().map(&mut next).collect()).collect(),
            correlation: next(&found.correlation),
            loss: (0..book.position_count()).map(|position| to_loss.of_position(position)).collect(),
            errors: None,
        }
    }

    /// The derivatives of two payoffs in a row.
    fn derivatives(&self, sums: &Sums, first: usize) -> Sensitivities {
        let pair = [&sums.differentiated[first], &sums.differentiated[first + 1]];
        sensitivities::of(self.attributed.context.portfolio, pair, Vec::new())
    }

    fn by_rule(&self, found: &Sensitivities, first: usize) -> Vec<[f64; 2]> {
        let mut squares: Vec<[f64; 2]> = listed(found).map(|_| [0.0; 2]).collect();
        for (contrast, sums) in &self.attributed.contrasts {
            let of_class = self.derivatives(sums, first);
            for ((sum, own), total) in squares.iter_mut().zip(listed(&of_class)).zip(listed(found)) {
                let mut mode = own.times(contrast.own);
                mode += total.times(contrast.total);
                *sum = [sum[0] + mode.value_at_risk.powi(2), sum[1] + mode.expected_shortfall.powi(2)];
            }
        }
        squares.into_iter().map(|sum| sum.map(f64::sqrt)).collect()
    }

    /// Adds what follows from the errors of VaR and of the band's ends.
    fn add_location(&self, errors: &mut [[f64; 2]], found: &Sensitivities, band: usize) {
        let [wide, narrow] = self.band().expect("derivatives come with a band");
        let Some(lumpy) = &self.slots.lumpy else {
            // The ends move nearly together. How far they move apart shows in the probability between them.
            let mass = |sums: &Sums| sums.weighted[band].totals[0];
            let contrasts = self.attributed.contrasts.iter();
            let modes = contrasts.map(|(contrast, sums)| {
                contrast.own * mass(sums) + contrast.total * mass(&self.attributed.total)
            });
            let misplaced = 2.0 * self.around.misplaced * self.level.tail / (wide.tail - narrow.tail);
            let apart =
                modes.map(|mode| mode * mode).sum::<f64>().sqrt() + misplaced.min(self.around.unevenness);
            let shift = STEEPER * self.relative_shift().max(self.around.density_change);
            for (error, [var, es]) in errors.iter_mut().zip(listed(found).map(sizes)) {
                *error = [error[0] + apart * var + shift * var.max(es), error[1] + shift * var];
            }
            return;
        };
        let Some(first) = lumpy.exceedances else { return };
        let unit = self.attributed.context.portfolio.names.unit;
        let [of_wide, of_narrow, own] =
            [wide, narrow, self.level].map(|level| STEEPER * unit.amount(self.shift(level)));
        let exceedances = self.derivatives(&self.attributed.total, first);
        for (error, [at_wide, at_narrow]) in errors.iter_mut().zip(listed(&exceedances).map(sizes)) {
            let larger = at_wide.max(at_narrow);
            error[0] += (of_wide + of_narrow) * larger / (wide.tail - narrow.tail);
            error[1] += own * larger / self.level.tail;
        }
    }

    /// Adds what is known only by its size. `in_tail` has each position's chance of default in the tail.
    fn add_bounds(&self, errors: &mut [[f64; 2]], found: &Sensitivities, in_tail: &Means) {
        /// A PD changes by up to about this many times itself per unit of a loading, some deviations into the tail.
        const PER_LOADING: f64 = 10.0;
        let book = self.attributed.context.portfolio.book;
        let [wide, narrow] = self.band().expect("derivatives come with a band");
        let ([near, beyond], absolute) = (self.relative(), self.absolute());
        let of_band = 2.0 * self.level.tail / (wide.tail - narrow.tail);
        // A PD or a loading moves the whole obligor.
        let (mut amounts, count) = (vec![0.0; book.position_count()], book.position_count());
        book.losses
            .iter()
            .enumerate()
            .for_each(|(position, loss)| amounts[book.lead(position)] += loss.abs());
        let amount = |position: usize| amounts[book.lead(position)];

        // Each has the size of the terms that may cancel in it, and the most that a unit of probability adds to it.
        let to_pd =
            |position: usize| (0.0, amount(position) / book.pds[position].min(1.0 - book.pds[position]));
        let to_loading =
            |position: usize| (amount(position) * in_tail.gross(position), PER_LOADING * amount(position));
        let to_correlation = (0.0, PER_LOADING * amounts.iter().sum::<f64>());
        let columns = found.loadings.iter().flat_map(|_| (0..count).map(to_loading));
        let scales = (0..count).map(to_pd).chain(columns).chain([to_correlation]);
        for ((error, [var, es]), (terms, lever)) in
            errors.iter_mut().zip(listed(found).map(sizes)).zip(scales)
        {
            let size = var.max(es) + terms;
            *error = [
                error[0] + near * size + of_band * absolute * lever,
                error[1] + beyond * size + absolute * lever,
            ];
        }
    }
}
