//! The errors of figures that each position has, in a form from which the error of any sum of them follows.

mod sources;

pub(crate) use sources::{Flank, Means, Sources, add_up_to, most_classes};

use crate::measure::Pair;

/// Errors partly cancel in a sum, so a group's error is not the sum of its positions' errors.
///
/// The error of a sum is the root of the summed squares of its sums in each mode, plus the sum of its bounds. A
/// sampled integral has a mode for each independent replicate: its distance from their mean, scaled to 99.7%. A
/// comparison with a coarser rule or grid is one mode: the signed difference.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Uncertainty {
    /// By mode, then by position: for VaR and for ES. An error needs few digits, and there are many of these.
    pub modes: Vec<Vec<[f32; 2]>>,
    /// By position, or empty: what is known only by its size.
    pub bounds: Vec<Pair>,
}

/// How far a position's mean loss near VaR can be from its loss at VaR, where VaR is one of a few sets of defaults that
/// cannot be told apart. Its loss moves by `size` or not at all.
pub(crate) fn in_or_out(mean: f64, size: f64) -> f64 {
    /// An outcome with less than this share near VaR is not counted on to be the one at VaR.
    const UNLIKELY: f64 = 0.003;
    let minority = mean.abs().min((size - mean.abs()).abs());
    if minority > UNLIKELY * size { (size - minority).max(minority) } else { minority }
}

impl Uncertainty {
    /// The error of one position's figure.
    pub fn of_position(&self, position: usize) -> Pair {
        self.of_sum(&[position])
    }

    /// The error of the sum over some positions.
    pub fn of_sum(&self, positions: &[usize]) -> Pair {
        let root = |measure: usize| {
            let sum =
                |mode: &Vec<[f32; 2]>| positions.iter().map(|&at| f64::from(mode[at][measure])).sum::<f64>();
            self.modes.iter().map(|mode| sum(mode).powi(2)).sum::<f64>().sqrt()
        };
        let mut error = Pair { value_at_risk: root(0), expected_shortfall: root(1) };
        positions.iter().filter_map(|&at| self.bounds.get(at)).for_each(|&bound| error += bound);
        error.times(1.0)
    }

    /// The same for sums over positions, of which `sum_of` gives each position's. Its errors are by sum.
    pub fn summed(&self, sums: usize, sum_of: impl Fn(usize) -> usize) -> Self {
        let of_mode = |mode: &Vec<[f32; 2]>| {
            let mut totals = vec![[0.0; 2]; sums];
            for (position, own) in mode.iter().enumerate() {
                let total = &mut totals[sum_of(position)];
                *total = [total[0] + f64::from(own[0]), total[1] + f64::from(own[1])];
            }
            totals.into_iter().map(|total| total.map(|sum| sum as f32)).collect()
        };
        let mut bounds = vec![Pair::default(); sums];
        self.bounds.iter().enumerate().for_each(|(position, &bound)| bounds[sum_of(position)] += bound);
        Self { modes: self.modes.iter().map(of_mode).collect(), bounds }
    }
}
