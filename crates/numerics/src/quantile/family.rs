//! Quantiles of many beta laws at once.
//!
//! At a given normal score, a quantile is a smooth function of the logarithms of the two shapes. Their plane is cut into
//! square tiles. Where a tile holds many laws, only those at its Chebyshev points are solved, and the others are interpolated.

use super::Beta;
use crate::chebyshev::Points;
use crate::kernel::vector;
use lossfold_run::Checkpoints;
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, Mutex, OnceLock};

/// The side of a tile, and the points along it.
const SIDE: f64 = 0.5;
const POINTS: usize = 8;
/// With fewer laws than this, a tile's own tables would cost more than they save.
const FEWEST_LAWS: usize = 400;
/// A tile's tables reach this far in the score, at spacings from the second number up. Finer ones are wanted for few laws.
const REACH: f64 = 11.5;
const FINEST_SPACING: f64 = 0.1;

/// A value for each Chebyshev point of a tile.
type AtPoints = [f64; POINTS * POINTS];
/// By score. `None` if it misses [`BetaFamily::ERROR`].
type Table = Option<Vec<AtPoints>>;

#[derive(Debug)]
struct Tile {
    sides: [Points; 2],
    /// Those at the points, and one in the middle, where interpolation misses most.
    laws: Vec<Beta>,
    middle: Beta,
    slopes: OnceLock<[AtPoints; 2]>,
    /// By the bits of their spacing.
    tables: Mutex<BTreeMap<u64, Arc<OnceLock<Table>>>>,
}

/// The tiles that hold many of some laws.
#[derive(Debug)]
pub struct BetaFamily {
    tiles: BTreeMap<[i32; 2], Arc<Tile>>,
}

/// One law of a family.
pub struct Member {
    shapes: [f64; 2],
    tile: Option<Arc<Tile>>,
}

fn tile_of(shapes: [f64; 2]) -> [i32; 2] {
    shapes.map(|shape| (shape.ln() / SIDE).floor() as i32)
}

impl Tile {
    fn new(place: [i32; 2]) -> Self {
        let [low, high] = [0.0, 1.0].map(|end| place.map(|place| (f64::from(place) + end) * SIDE));
        let sides = [0, 1].map(|side| Points::new((low[side], high[side]), POINTS));
        let law = |a: f64, b: f64| Beta::new(a.exp(), b.exp());
        let laws = sides[0].places.iter().flat_map(|&a| sides[1].places.iter().map(move |&b| law(a, b)));
        let (laws, middle) = (laws.collect(), law(low[0].midpoint(high[0]), low[1].midpoint(high[1])));
        Self { sides, laws, middle, slopes: OnceLock::new(), tables: Mutex::default() }
    }

    fn weights(&self, shapes: [f64; 2]) -> AtPoints {
        let [first, second] = [0, 1].map(|side| {
            let mut shares = Vec::with_capacity(POINTS);
            self.sides[side].share(shapes[side].ln(), &mut shares);
            shares
        });
        std::array::from_fn(|point| first[point / POINTS] * second[point % POINTS])
    }

    /// It takes a few milliseconds, and has no checkpoint since other requests may wait for it.
    fn tabulate(&self, spacing: f64) -> Table {
        let last = (REACH / spacing) as i64;
        let scores = || (-last..=last).map(|point| point as f64 * spacing);
        let mut table = vec![[0.0; POINTS * POINTS]; scores().count()];
        for (point, law) in self.laws.iter().enumerate() {
            table.iter_mut().zip(law.at_scores(scores())).for_each(|(row, value)| row[point] = value);
        }
        let weights = self.weights(self.middle.shapes().into());
        let mut pairs = table.iter().zip(self.middle.at_scores(scores()));
        // Elsewhere in the tile it may miss by a few times as much.
        let fits =
            pairs.all(|(row, value)| (vector::dot(row, &weights) - value).abs() <= 0.1 * BetaFamily::ERROR);
        fits.then_some(table)
    }
}

impl BetaFamily {
    /// The most by which an interpolated quantile misses.
    pub const ERROR: f64 = 1e-8;

    /// From the means and deviations of distinct laws.
    pub fn new(laws: impl ExactSizeIterator<Item = (f64, f64)>) -> Self {
        let mut counts = BTreeMap::<_, usize>::new();
        if laws.len() >= FEWEST_LAWS {
            for (mean, deviation) in laws.with_checkpoints() {
                *counts.entry(tile_of(Beta::shapes_for(mean, deviation))).or_default() += 1;
            }
        }
        let crowded = counts.into_iter().filter(|tile| tile.1 >= FEWEST_LAWS);
        Self { tiles: crowded.map(|(place, _)| (place, Arc::new(Tile::new(place)))).collect() }
    }

    /// The most by which any of its quantiles misses, beyond rounding.
    pub fn error(&self) -> f64 {
        if self.tiles.is_empty() { 0.0 } else { Self::ERROR }
    }

    pub fn member(&self, mean: f64, deviation: f64) -> Member {
        let shapes = Beta::shapes_for(mean, deviation);
        Member { shapes, tile: self.tiles.get(&tile_of(shapes)).cloned() }
    }
}

impl Member {
    fn law(&self) -> Beta {
        Beta::new(self.shapes[0], self.shapes[1])
    }

    /// As [`Beta::slopes`].
    pub fn slopes(&self) -> [f64; 2] {
        let Some(tile) = &self.tile else { return self.law().slopes() };
        let slopes = tile.slopes.get_or_init(|| {
            let slopes = Vec::from_iter(tile.laws.iter().map(|law| law.slopes()));
            [0, 1].map(|which| std::array::from_fn(|point| slopes[point][which]))
        });
        let weights = tile.weights(self.shapes);
        slopes.each_ref().map(|slopes| vector::dot(slopes, &weights))
    }

    /// The quantiles at these multiples of a spacing in the normal score.
    pub fn quantiles(&self, spacing: f64, points: Range<i64>) -> Vec<f64> {
        let solve = || self.law().at_scores(points.clone().map(|point| point as f64 * spacing)).collect();
        self.interpolated(spacing, points.clone()).unwrap_or_else(solve)
    }

    fn interpolated(&self, spacing: f64, points: Range<i64>) -> Option<Vec<f64>> {
        let last = (REACH / spacing) as i64;
        let is_tabulated = spacing >= FINEST_SPACING && points.start >= -last && points.end <= last + 1;
        let tile = self.tile.as_ref().filter(|_| is_tabulated)?;
        let table = tile
            .tables
            .lock()
            .expect("nothing panics under this lock")
            .entry(spacing.to_bits())
            .or_default()
            .clone();
        let (table, weights) =
            (table.get_or_init(|| tile.tabulate(spacing)).as_ref()?, tile.weights(self.shapes));
        // Where the law is all but 0 or 1, the error must not take a quantile out of order or out of range.
        let mut least = 0.0;
        let quantile = |point: i64| {
            least = vector::dot(&table[(point + last) as usize], &weights).clamp(least, 1.0);
            least
        };
        Some(points.map(quantile).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use rand::{Rng, SeedableRng};

    #[test]
    fn interpolated_quantiles_are_those_of_each_law() {
        let (mut random, mut interpolated, mut solved) = (rand_pcg::Pcg64::seed_from_u64(1), 0, 0);
        // From a law of two spikes to one that is nearly normal.
        for (mean, deviation) in
            [(0.45, 0.2), (0.1, 0.2), (0.9, 0.1), (0.6, 0.01), (0.5, 0.35), (0.5, 0.45), (0.02, 0.05)]
        {
            let mut near = |value: f64| value * random.random_range(0.97..1.03);
            let laws = Vec::from_iter((0..8 * FEWEST_LAWS).map(|_| (near(mean), near(deviation))));
            let family = BetaFamily::new(laws.iter().copied());
            for &(mean, deviation) in laws.iter().step_by(40) {
                let (member, law) = (family.member(mean, deviation), Beta::with_moments(mean, deviation));
                let exact = law.at_scores((-40..41).map(|point| f64::from(point) * 0.25));
                for (got, exact) in member.quantiles(0.25, -40..41).into_iter().zip(exact) {
                    assert!(
                        (got - exact).abs() <= BetaFamily::ERROR,
                        "{mean} {deviation}: {got} for {exact}"
                    );
                }
                for (got, exact) in member.slopes().into_iter().zip(law.slopes()) {
                    assert!(
                        (got / exact - 1.0).abs() < 0.03,
                        "{mean} {deviation}: a slope of {got} for {exact}"
                    );
                }
                *(if member.interpolated(0.25, 0..1).is_some() { &mut interpolated } else { &mut solved }) +=
                    1;
            }
        }
        assert!(interpolated > 200 && solved > 40, "{interpolated} were interpolated and {solved} solved");
    }
}
