//! The errors of the positions' means near VaR and in the tail.
//!
//! A mean is a ratio N/D of two integrals, and errs for three reasons:
//! - The rule. Each of its contrasts (δN, δD) moves the mean by (δN − δD·N/D)/D.
//! - The losses that it is a mean over, which VaR's error and the grid move. On a smooth law a position's mean grows
//!   from VaR to ES at about an even rate, and that rate gives the error. On a lumpy law the means over the losses
//!   to either side give it.
//! - Truncation and interpolation, which are known by their size.

use super::FEW_NAMES;
use super::payoffs::{Doubt, Lumpy, Slots, band_ends};
use super::sums::{Attributed, Of};
use crate::book::Book;
use crate::measure::uncertainty::{Flank, Means, Sources, Uncertainty};
use crate::solver::quadrature::reading::{Level, Surroundings};

/// A mean's slope at VaR is taken to be within this many times its mean slope from there to ES.
pub const STEEPER: f64 = 2.0;
/// A position's relative error is taken to be within this many times that of the law.
const OF_LAW: f64 = 2.0;
/// The widest step that the planner allows integrates a single name's PD to half of this share.
const WIDEST_STEP_ERROR: f64 = 2e-5;
/// Rounding leaves this share of a position's amount in doubt.
const ROUNDING: f64 = 1e-13;
/// A density that falls by this share of itself to a flank is an atom's.
const PEAK: f64 = 0.5;

/// The errors at one confidence.
pub struct Errors<'a> {
    pub attributed: &'a Attributed<'a>,
    pub slots: &'a Slots,
    pub level: &'a Level,
    pub around: &'a Surroundings,
    /// The amount by which a position's mean of [`Of::Defaults`] is multiplied.
    ones: Vec<f64>,
}

pub fn joined([var, es]: [Sources; 2], book: &Book) -> Uncertainty {
    Sources::join(var, es, book)
}

impl<'a> Errors<'a> {
    pub fn new(attributed: &'a Attributed<'a>, slots: &'a Slots) -> Self {
        let (findings, book) = (attributed.findings, attributed.context.portfolio.book);
        let ones = vec![1.0; slots.derivatives.map_or(0, |_| book.position_count())];
        Self {
            attributed,
            slots,
            level: &findings.levels[slots.level],
            around: &findings.surroundings[slots.level],
            ones,
        }
    }

    fn amounts(&self, of: Of) -> &[f64] {
        if of == Of::Loss { &self.attributed.context.portfolio.book.losses } else { &self.ones }
    }

    /// The levels at the two ends of the band, if there is one.
    pub fn band(&self) -> Option<[&Level; 2]> {
        let Attributed { context, findings, .. } = self.attributed;
        self.slots.band.map(|_| band_ends(context, self.slots.level).map(|end| &findings.levels[end]))
    }

    /// How far a level's VaR may lie from the true one, in units.
    pub fn shift(&self, level: &Level) -> f64 {
        let Attributed { context, .. } = self.attributed;
        (level.var - level.span.0).max(level.span.1 - level.var)
            + context.model_error() * context.planner.scale(level.var)
    }

    /// ES less VaR, in units: the scale on which a smooth tail changes.
    pub fn mean_excess(&self) -> f64 {
        (self.level.es - self.level.var).max(1.0)
    }

    /// The most that VaR, or an end of the band, may lie from the true one, over the mean excess.
    pub fn relative_shift(&self) -> f64 {
        let levels = self.band().into_iter().flatten().chain([self.level]);
        levels.map(|level| self.shift(level)).fold(0.0, f64::max) / self.mean_excess()
    }

    /// The relative errors near VaR and in the tail that no contrast shows: those of even nodes along the lines, of
    /// interpolation, and of the tables of random LGDs.
    pub fn relative(&self) -> [f64; 2] {
        let Attributed { context, findings, .. } = self.attributed;
        let of_model = context.model_error() * context.planner.scale(self.level.var) / self.mean_excess();
        let common = findings.stage.interpolation.map_or(0.0, |plan| plan.precision) + of_model.min(1.0);
        let by_rule = [self.around.near_error.max(self.around.tail_error), self.around.tail_error];
        let of_name = if self.attributed.is_inferred { WIDEST_STEP_ERROR } else { 0.0 };
        by_rule
            .map(|error| of_name + OF_LAW * (common + if findings.rule.is_sampled() { 0.0 } else { error }))
    }

    /// The error of any name's chance of default in the tail, however small that chance is.
    pub fn absolute(&self) -> f64 {
        let Attributed { context, findings, .. } = self.attributed;
        let gross: f64 = context.portfolio.names.buckets.iter().map(|bucket| bucket.total.abs()).sum();
        let drift =
            findings.stage.interpolation.map_or(0.0, |plan| plan.drift + plan.representatives.unwrap_or(0.0));
        findings.dropped / self.level.tail + drift / gross.max(1.0) + ROUNDING
    }

    /// `means` are those of the payoff `at_var` and of the tail.
    pub fn of_means(&self, at_var: usize, means: &[Means; 2], of: Of) -> [Sources<'_>; 2] {
        let mut sources = [0, 1].map(|_| Sources::new(self.amounts(of)));
        for ((sources, means), slot) in sources.iter_mut().zip(means).zip([at_var, self.slots.tail]) {
            self.add_rule(sources, slot, means, of);
        }
        let is_band = Some(at_var) == self.slots.band;
        let mass = self
            .band()
            .filter(|_| is_band)
            .map_or(self.around.near_mass, |[wide, narrow]| wide.tail - narrow.tail);
        let dropped = (self.attributed.findings.dropped / mass).min(1.0);
        match &self.slots.lumpy {
            Some(lumpy) => self.add_lumpy(&mut sources, lumpy, is_band, means, of),
            None => self.add_smooth(&mut sources, means),
        }
        let (amounts, absolute, [near, in_tail]) = (self.amounts(of), self.absolute(), self.relative());
        let ([var, es], [at_var, beyond]) = (&mut sources, means);
        // On a lumpy law, what was left out may be a set of defaults that nothing else stands for.
        let (of_amount, of_mean) = if self.slots.lumpy.is_some() { (dropped, 0.0) } else { (0.0, dropped) };
        var.add_bound(|at| (absolute + of_amount) * amounts[at].abs() + (near + of_mean) * at_var.gross(at));
        es.add_bound(|at| absolute * amounts[at].abs() + in_tail * beyond.gross(at).max(at_var.gross(at)));
        sources
    }

    fn add_rule(&self, sources: &mut Sources, slot: usize, means: &Means, of: Of) {
        let mass = self.attributed.total.weighted[slot].totals[0];
        for (contrast, sums) in &self.attributed.contrasts {
            // The integral itself does not move the ratio, so only the class's own part of a contrast counts.
            let sums = &sums.weighted[slot];
            let (own, share) = (self.attributed.by_position(sums, mass, of).net, sums.totals[0] / mass);
            sources.add_mode(|at| contrast.own * (own[at] - share * means.net[at]));
        }
    }

    fn add_smooth(&self, [var, es]: &mut [Sources; 2], [at_var, in_tail]: &[Means; 2]) {
        let (portfolio, around) = (self.attributed.context.portfolio, self.around);
        let (shift, tail_shift) = (STEEPER * self.relative_shift(), around.tail_error + around.misplaced);
        let rise = |at: usize| in_tail.net[at] - at_var.net[at];
        var.add_mode(|at| shift * rise(at));
        es.add_mode(|at| tail_shift * rise(at));
        // A name that is large beside the mean excess distorts the law itself, and its mean can change as fast as that.
        let per_loss = portfolio.names.unit.amount(self.mean_excess()).recip();
        let of_large = |at: usize| {
            let largeness = (portfolio.book.losses[at].abs() * per_loss).min(1.0);
            largeness * (at_var.gross(at) + var.variance(at, at_var.gross(at).max(in_tail.gross(at))).sqrt())
        };
        let of_large: Vec<f64> = (0..at_var.net.len()).map(of_large).collect();
        let change = shift.max(STEEPER * around.density_change) + around.unevenness;
        var.add_bound(|at| change * of_large[at] + around.unevenness * at_var.gross(at));
        es.add_bound(|at| around.misplaced * of_large[at]);
    }

    fn add_lumpy(
        &self,
        [var, es]: &mut [Sources; 2],
        lumpy: &Lumpy,
        is_band: bool,
        means: &[Means; 2],
        of: Of,
    ) {
        let [at_var, in_tail] = means;
        if self.attributed.is_inferred {
            // A rare default has a narrower integrand than the law has, so its relative error can be far larger.
            for ((sources, means), relative) in
                [&mut *var, &mut *es].into_iter().zip(means).zip(self.relative())
            {
                sources.add_deviations(means, relative);
            }
        }
        lumpy.tail_end.iter().for_each(|&end| self.add_end(es, end, in_tail, of));
        if is_band {
            return lumpy.band_ends.iter().for_each(|&end| self.add_end(var, end, at_var, of));
        }
        for &Doubt { weight, slot } in &lumpy.flanks {
            match slot {
                Some(slot) => var.add_flank(
                    at_var,
                    &Flank { means: self.possible(slot, of), weight },
                    self.around.thinning,
                ),
                None => self.add_worst(var, weight, at_var, of),
            }
        }
        // Atoms that the grid cannot tell apart look like one, and leave no trace in the flanks.
        if self.around.thinning > 1.0
            && (self.around.density_change > PEAK || self.slots.names_in_play < FEW_NAMES)
        {
            var.add_single_set(at_var);
        }
    }

    /// The losses around one end of a mean's range may count for more or less, and other sets of defaults among them.
    fn add_end(&self, sources: &mut Sources, Doubt { weight, slot }: Doubt, means: &Means, of: Of) {
        let Some(slot) = slot else { return self.add_worst(sources, weight, means, of) };
        let end = self.possible(slot, of);
        sources.add_mode(|at| weight.min(1.0) * (end.net[at] - means.net[at]));
        sources.add_exchange(&end, weight * self.around.dilution);
    }

    /// This share of each mean may be anything.
    fn add_worst(&self, sources: &mut Sources, weight: f64, means: &Means, of: Of) {
        let amounts = self.amounts(of);
        sources.add_bound(|at| weight * amounts[at].abs().max(means.gross(at)));
    }

    /// A payoff's means. Where it weighs little but ringing they can be anything, so they are cut to what can be lost.
    fn possible(&self, slot: usize, of: Of) -> Means {
        let mut means = self.attributed.means(slot, of);
        if means.gross.is_empty() {
            let each = means.net.iter_mut().zip(self.amounts(of));
            each.for_each(|(mean, &amount)| *mean = mean.clamp(amount.min(0.0), amount.max(0.0)));
        }
        means
    }
}
