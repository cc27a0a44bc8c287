//! How unevenly a book's long exposure is spread.

use lossfold_credit::book::Groups;

const CURVE_POINTS: usize = 100;

#[derive(Debug, Default)]
pub struct Concentration {
    pub herfindahl: f64,
    pub gini: f64,
    pub count: usize,
    pub largest: f64,
    pub largest_ten: f64,
    /// So many of the largest, and their share.
    pub curve: Vec<(usize, f64)>,
}

impl Concentration {
    pub fn new(exposures: &[f64], groups: &Groups) -> Self {
        let mut sums = vec![0.0; groups.labels.len()];
        exposures
            .iter()
            .zip(&groups.of_position)
            .for_each(|(exposure, &group)| sums[group] += exposure.max(0.0));
        sums.retain(|&sum| sum > 0.0);
        sums.sort_unstable_by(|a, b| b.total_cmp(a));
        let (count, total) = (sums.len(), sums.iter().sum::<f64>());
        if count == 0 {
            return Self::default();
        }
        let held = Vec::from_iter(sums.iter().scan(0.0, |held, sum| {
            *held += sum;
            Some(*held / total)
        }));
        let place =
            |point: usize| point.max((count as f64 * (point as f64 / CURVE_POINTS as f64).powi(3)) as usize);
        Self {
            herfindahl: sums.iter().map(|sum| (sum / total).powi(2)).sum(),
            gini: ((2.0 * held.iter().sum::<f64>() - 1.0) / count as f64 - 1.0).max(0.0),
            count,
            largest: held[0],
            largest_ten: held[count.min(10) - 1],
            curve: (1..=CURVE_POINTS.min(count))
                .map(|point| (place(point), held[place(point) - 1]))
                .collect(),
        }
    }
}
