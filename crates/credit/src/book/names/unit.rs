//! The unit in which the engine counts losses.
//!
//! Every loss is a whole number of units, and all of them add up to at most 2⁵³, so their sums are
//! exact. The unit is the largest common decimal one if there is any (Rotchell, appendix A.2.3).
//! Otherwise it is so fine that rounding to it is rounding in double precision.

use lossfold_numerics::parallel;
use lossfold_run::Checkpoints;
use rayon::prelude::*;

const MOST_UNITS: f64 = (1u64 << 52) as f64;

/// A loss of x units is (x·`size` + `certain`)/`per` in money. Dividing last gives the nearest
/// number to a decimal amount.
#[derive(Clone, Copy, Debug)]
pub struct Unit {
    size: f64,
    per: f64,
    certain: f64,
    /// In units, the most that rounding can have moved any sum of losses.
    pub rounding: f64,
}

/// For sizes up to [`MOST_UNITS`]. Adding that leaves no digit after the point, and needs no call or conversion.
fn nearest(x: f64) -> f64 {
    ((x.abs() + MOST_UNITS) - MOST_UNITS).copysign(x)
}

/// The losses, with zero for each whose PD is.
fn possible((losses, pds): (&[f64], &[f64])) -> impl Iterator<Item = f64> {
    losses.iter().zip(pds).map(|(&loss, &pd)| if pd > 0.0 { loss } else { 0.0 })
}

/// The most units per amount of money that a total allows.
fn finest(total: f64) -> f64 {
    (MOST_UNITS / total).log2().floor().min(1000.0).exp2()
}

impl Unit {
    /// For `count` losses that may take any value, and are left as fractions of the unit.
    pub fn for_continuous(total: f64, certain: f64, count: usize) -> Self {
        let per = finest(total);
        Self { size: 1.0, per, certain: certain * per, rounding: 0.5 * count as f64 }
    }

    /// An amount of money in units.
    pub fn units(self, amount: f64) -> f64 {
        amount * self.per / self.size
    }

    /// The sum of some amounts in units. Only what an obligor loses in all is a whole number of them, and not each
    /// position's part. So it is the amounts that are cleared of rounding errors, at their last decimal place.
    pub fn units_of_sum(self, amounts: impl Iterator<Item = f64>) -> f64 {
        let is_decimal = self.rounding == 0.0;
        amounts
            .map(|amount| if is_decimal { nearest(amount * self.per) } else { amount * self.per })
            .sum::<f64>()
            / self.size
    }

    /// Finds the unit, and each owner's loss in it. `owner` gives the one to which a row's loss is
    /// added. Losses that are certain or impossible count as zero.
    pub fn find(
        losses: &[f64],
        pds: &[f64],
        owners: usize,
        owner: impl Fn(usize) -> usize,
    ) -> (Self, Vec<f64>) {
        /// Rows that one thread takes at a time. It is fixed, so that sums have the same bits on any number.
        const RUN: usize = 1 << 15;
        let runs = Vec::from_iter(losses.chunks(RUN).zip(pds.chunks(RUN)));
        let totals: Vec<f64> = parallel::each(&runs, |&run| possible(run).map(f64::abs).sum());
        let total: f64 = totals.into_iter().sum();
        // A product such as exposure × lgd may miss its decimal value by a few rounding errors.
        let whole = |x: f64| (x - nearest(x)).abs() <= 4.0 * f64::EPSILON * x.abs();
        let mut decimals =
            (0..=22).map(|digits| 10f64.powi(digits)).take_while(|per| total * per <= MOST_UNITS);
        let decimal = decimals.find(|per| {
            runs.par_iter().all(|&run| possible(run).fold(true, |all, loss| all & whole(loss * per)))
        });
        let per = decimal.unwrap_or_else(|| finest(total));

        let (mut counts, mut certain) = (vec![0.0; owners], 0.0);
        for (row, (&loss, &pd)) in losses.iter().zip(pds).enumerate().with_checkpoints() {
            if pd == 1.0 {
                certain += nearest(loss * per);
            } else if pd > 0.0 {
                counts[owner(row)] += nearest(loss * per);
            }
        }
        let mut size = 0;
        for count in &counts {
            let mut other = count.abs() as u64;
            while other != 0 {
                (size, other) = (other, size % other);
            }
            if size == 1 {
                break;
            }
        }
        let size = size.max(1) as f64;
        if size > 1.0 {
            counts.iter_mut().for_each(|count| *count /= size);
        }
        let rounding = if decimal.is_some() { 0.0 } else { 0.5 * losses.len() as f64 / size };
        (Self { size, per, certain, rounding }, counts)
    }

    /// The book's loss, in money, when the uncertain names lose `units`.
    pub fn loss(self, units: f64) -> f64 {
        (units * self.size + self.certain) / self.per + 0.0
    }

    /// A difference of losses, in money.
    pub fn amount(self, units: f64) -> f64 {
        units * self.size / self.per
    }

    /// The largest whole number of units whose loss is at most `loss`.
    pub fn units_up_to(self, loss: f64) -> f64 {
        let units = ((loss * self.per - self.certain) / self.size).round();
        let slack = 4.0 * f64::EPSILON * loss.abs() + self.amount(self.rounding);
        if self.loss(units) <= loss + slack { units } else { units - 1.0 }
    }

    /// The size of the book's loss, in units.
    pub fn magnitude(self, units: f64) -> f64 {
        (units + self.certain / self.size).abs()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn decimal_amounts_share_their_largest_unit() {
        let (unit, counts) =
            Unit::find(&[0.6, 2.0 * 0.6, 2.5 * 0.45, 7.0, 0.123456], &[0.1, 0.1, 0.1, 1.0, 0.0], 5, |row| {
                row
            });
        assert_eq!(counts, [8.0, 16.0, 15.0, 0.0, 0.0]);
        assert_eq!((unit.loss(24.0), unit.rounding), (8.8, 0.0));
        assert_eq!([8.8, 8.79, 7.0].map(|loss| unit.units_up_to(loss)), [24.0, 23.0, 0.0]);
    }

    #[test]
    fn an_obligor_s_positions_net_without_rounding() {
        let (unit, counts) = Unit::find(&[1000.1, -1000.0, 0.3], &[0.1; 3], 3, |row| row / 2 * 2);
        assert_eq!((counts, unit.amount(1.0)), (vec![1.0, 0.0, 3.0], 0.1));
    }

    #[test]
    fn other_amounts_keep_double_precision() {
        let losses = [1e9 / 3.0, 1e9 / 7.0];
        let (unit, counts) = Unit::find(&losses, &[0.5; 2], 2, |row| row);
        assert!((0..2).all(|i| (unit.amount(counts[i]) / losses[i] - 1.0).abs() < 1e-14));
    }
}
