//! What all obligors of a path have in common: the factors, the copula's shock, and the path's weight.

use super::shocks::Shocks;
use crate::book::Book;
use crate::model::dependence::Latent;
use crate::solver::quadrature::pass::Portfolio;
use lossfold_numerics::kernel::paths::{FIRST_FACTOR, LINEAR, OFFSET, SHIFT};
use lossfold_numerics::kernel::random::{self, Key};
use lossfold_numerics::matrix::{self, Matrix, Vector};
use lossfold_numerics::normal;
use lossfold_run::{Error, Watch};

/// The share of the paths that importance sampling leaves where they are. No weight exceeds one over it, and
/// a way to large losses that the search has missed still shows.
const UNMOVED: f64 = 0.2;
/// Each further design point costs time on every path.
const MOST_DESIGN_POINTS: usize = 12;

/// The factors are `mean` + `root`·z for standard normal z. A copula's scale has one more coordinate of z.
pub struct Factors {
    mean: Vector,
    root: Matrix,
    pub shocks: Shocks,
    /// z is drawn from a mixture of normal laws: each one's share, and its mean. Empty for the plain law.
    mixture: Vec<(f64, Vector)>,
    /// So many neighbouring paths have the same z.
    pub group: u64,
}

/// The common values of some paths.
pub struct Common {
    /// Rows as the kernel takes them.
    pub values: Vec<f32>,
    pub weights: Vec<f64>,
}

impl Factors {
    pub fn new(book: &Book, group: u64) -> Self {
        let factors = &book.loadings.factors;
        let root = matrix::root(&factors.covariance, 1e-13 * factors.names.len() as f64);
        Self {
            mean: factors.mean.clone(),
            root,
            shocks: Shocks::new(&book.copula),
            mixture: Vec::new(),
            group,
        }
    }

    pub fn dimensions(&self) -> usize {
        self.root.ncols() + usize::from(self.shocks.has_scale())
    }

    pub fn rows(&self) -> usize {
        FIRST_FACTOR + self.mean.len()
    }

    /// About the nanoseconds that a path takes.
    pub fn cost(&self) -> f64 {
        let entries = self.root.iter().filter(|&&entry| entry != 0.0).count();
        0.2 * entries as f64 + (self.mixture.len() * (8 + self.dimensions())) as f64
    }

    /// The most that the paths of one group can weigh.
    pub fn heaviest(&self) -> f64 {
        self.group as f64 / if self.mixture.is_empty() { 1.0 } else { UNMOVED }
    }

    /// Moves most draws to the likeliest states of the factors in these tails. False if there are none.
    pub fn lean(&mut self, book: &Book, tails: &[f64], watch: Watch) -> Result<bool, Error> {
        let (rarest, commonest) =
            tails.iter().fold((1.0, 0.0), |ends, &tail| (tail.min(ends.0), tail.max(ends.1)));
        let (portfolio, design_points) =
            Portfolio::new(book, Latent::new(book, book.names(), true), 1e-2, rarest, watch)?;
        if portfolio.model.rank() == 0 {
            return Ok(false);
        }
        let nearer = (-normal::quantile(commonest)).max(0.0) / design_points.radius;
        let lengths = if nearer < 0.9 { vec![1.0, nearer] } else { vec![1.0] };
        let mut likely: Vec<_> = design_points
            .all
            .iter()
            .chain(&design_points.outlying)
            .filter(|design_point| design_point.weight > 0.01)
            .collect();
        likely.sort_by(|a, b| b.weight.total_cmp(&a.weight));
        likely.truncate(MOST_DESIGN_POINTS);
        let total = lengths.len() as f64 * likely.iter().map(|design_point| design_point.weight).sum::<f64>();
        self.mixture.push((UNMOVED, Vector::zeros(self.dimensions())));
        for design_point in likely {
            let (there, count) = (portfolio.model.movement(design_point.z.as_slice()), self.mean.len());
            // The root's columns are orthogonal. A scale's score comes after the factors.
            let coordinate = |axis: usize, _| match axis < self.root.ncols() {
                true => {
                    self.root.column(axis).dot(&there.rows(0, count)) / self.root.column(axis).norm_squared()
                }
                false => there.get(count).copied().unwrap_or(0.0),
            };
            let z = Vector::from_fn(self.dimensions(), coordinate);
            self.mixture.extend(
                lengths.iter().map(|&length| ((1.0 - UNMOVED) * design_point.weight / total, &z * length)),
            );
        }
        Ok(true)
    }

    pub fn draw(&self, key: Key, paths: &[u64]) -> Common {
        let (count, dimensions) = (paths.len(), self.dimensions());
        let mut z = vec![0.0; count * (dimensions + usize::from(!self.mixture.is_empty()))];
        match self.group {
            1 => random::normals(key, paths, &mut z),
            group => random::normals(key, &Vec::from_iter(paths.iter().map(|path| path / group)), &mut z),
        }
        let weights =
            if self.mixture.is_empty() { vec![1.0; count] } else { self.move_and_weigh(&mut z, count) };
        let mut values = vec![0.0; count * self.rows()];
        let (bends, factors) = values.split_at_mut(FIRST_FACTOR * count);
        for (factor, row) in factors.chunks_mut(count).enumerate() {
            row.fill(self.mean[factor] as f32);
            for (&entry, z) in self.root.row(factor).iter().zip(z.chunks(count)).filter(|term| *term.0 != 0.0)
            {
                row.iter_mut().zip(z).for_each(|(value, z)| *value += entry as f32 * z);
            }
        }
        let scores = match (self.shocks.has_scale(), self.shocks.has_frailty()) {
            (true, _) => &z[(dimensions - 1) * count..][..count],
            (_, true) => &factors[..count],
            _ => &[],
        };
        for (row, value) in [OFFSET, LINEAR, SHIFT].into_iter().zip(self.shocks.at(0.0)) {
            bends[row * count..][..count].fill(value);
        }
        for (path, &w) in scores.iter().enumerate() {
            let at = |row: usize| row * count + path;
            [bends[at(OFFSET)], bends[at(LINEAR)], bends[at(SHIFT)]] = self.shocks.at(w);
        }
        Common { values, weights }
    }

    /// The last row of `z` picks each path's part of the mixture. A weight is the ratio of the two densities.
    fn move_and_weigh(&self, z: &mut [f32], count: usize) -> Vec<f64> {
        let (z, pickers) = z.split_at_mut(self.dimensions() * count);
        let (mut picks, mut before) = (vec![0; count], 0.0);
        for (share, _) in &self.mixture[..self.mixture.len() - 1] {
            before += share;
            let edge = normal::quantile(before) as f32;
            picks.iter_mut().zip(&*pickers).for_each(|(pick, &picker)| *pick += usize::from(picker > edge));
        }
        for (axis, row) in z.chunks_mut(count).enumerate() {
            row.iter_mut().zip(&picks).for_each(|(z, &pick)| *z += self.mixture[pick].1[axis] as f32);
        }
        let mut densities = vec![UNMOVED; count];
        for (share, mean) in &self.mixture[1..] {
            let mut exponents = vec![-0.5 * mean.norm_squared(); count];
            for (along, row) in mean.iter().zip(z.chunks(count)) {
                exponents.iter_mut().zip(row).for_each(|(exponent, &z)| *exponent += along * f64::from(z));
            }
            densities
                .iter_mut()
                .zip(exponents)
                .for_each(|(density, exponent)| *density += share * exponent.exp());
        }
        densities.into_iter().map(f64::recip).collect()
    }
}
