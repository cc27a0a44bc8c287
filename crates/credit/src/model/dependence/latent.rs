//! The names' latent variables on the factors (Han, section 3.2).
//!
//! Name i defaults when βᵢᵀZ + sᵢεᵢ < cᵢ, so given the factors its PD is Φ((cᵢ − βᵢᵀZ)/sᵢ). The
//! factors are written as Z = mean + axes·z, with z standard normal in as few dimensions as the
//! book can tell apart. Along a line with the coordinate t, a PD is Φ(base + slope·t). Other copulas
//! transform that by their mixing variable; see [`Curve`].
//!
//! The centre of an LGD's draw, −√c·βᵀZ/|β|, is straight along a line too. So it is an entry like a name's,
//! with no threshold and with |β|/√c for s, to which no link is applied.

use super::curve::{Curve, Mixer};
use crate::book::names::Names;
use crate::book::{Book, Column, Pick};
use crate::copula::{Mixing, Threshold};
use foldhash::HashMap;
use lossfold_numerics::cubature::{Line, Trapezoid};
use lossfold_numerics::kernel::{self, link, vector};
use lossfold_numerics::matrix::{self, Matrix, Vector};
use lossfold_numerics::parallel;
use lossfold_run::{Checkpoints, checkpoint};
use std::borrow::Cow;
use std::ops::Range;

/// The own deviation of a name that the factors explain in full. Its PD is a step.
const SHARP: f64 = 1e-13;

/// Stands for the infinite threshold of a PD of 0 or 1, where it is not scaled and where it is.
const CERTAIN: f64 = 1e6;
const CERTAIN_IF_MIXED: f64 = 1e120;

/// An eigenvalue below this share of the largest is rounding error.
const RANK_CUT: f64 = 1e-13;

#[derive(Debug)]
pub struct Latent {
    /// The PDs, if they are the same at every node because no name has a loading.
    constant: Option<Vec<f64>>,
    /// c, held finite. It is zero where a curve holds it.
    pub thresholds: Vec<f64>,
    /// The entries before this are probabilities, and the rest are centres.
    pub linked: usize,
    pub(super) curve: Option<Curve>,
    /// s.
    pub own_deviations: Vec<f64>,
    pub columns: Vec<Column>,
    /// Along the first axis.
    pub slopes: Vec<f64>,
    /// These have one more row than there are factors if a copula's w is apart from them.
    pub(super) mean: Vector,
    pub(super) axes: Matrix,
    /// Σ wᵢbᵢbᵢᵀ over the loadings b on z, where w grows with a name's weight in the loss.
    importance: Matrix,
}

/// The names' PDs along a line: Φ(`base` + slope·t).
#[derive(Debug, Default)]
pub struct Ray {
    pub base: Vec<f64>,
    /// `None` along the first axis.
    slopes: Option<Vec<f64>>,
    /// What the mixing transform is a function of, as a polynomial in t with its constant term first.
    pub(super) mixing: [f64; 3],
}

impl Ray {
    pub fn slopes<'a>(&'a self, model: &'a Latent) -> &'a [f64] {
        self.slopes.as_deref().unwrap_or(&model.slopes)
    }
}

/// Something of each threshold, of which a multi-state obligor has several.
pub fn thresholds<T: Copy + Send>(
    book: &Book,
    names: &Names,
    take: impl Fn(Threshold) -> T + Sync,
) -> Vec<T> {
    let (chances, follows) = (names.chances(book), book.copula.thresholds_follow_loadings());
    let shares = &book.loadings.systematic;
    // Real books have few distinct PDs.
    let (mut known, mut distinct) = (HashMap::default(), Vec::new());
    let place = |(&chance, &row): (&f64, &u32)| {
        let systematic = shares.get(row as usize).filter(|_| follows).copied().unwrap_or(0.0);
        *known.entry((chance.to_bits(), systematic.to_bits())).or_insert_with(|| {
            distinct.push((chance, systematic));
            distinct.len() as u32 - 1
        })
    };
    let places: Vec<u32> = chances.iter().zip(&names.rows).with_checkpoints().map(place).collect();
    let solve = |(chance, systematic): (f64, f64)| match chance > 0.0 && chance < 1.0 {
        true => take(book.copula.threshold(chance, systematic)),
        false => take(Threshold {
            value: f64::INFINITY.copysign(chance - 0.5),
            per_chance: 0.0,
            per_systematic: 0.0,
        }),
    };
    let solved: Vec<T> = parallel::map(distinct.len(), 256, |at| solve(distinct[at]));
    places.into_iter().map(|place| solved[place as usize]).collect()
}

/// Whether the copula's w can be folded into the length of so many factors.
fn folds_mixing(book: &Book, rank: usize) -> bool {
    (1..=Trapezoid::MAX_DIMENSIONS).contains(&rank)
        && !book.loadings.factors.is_stressed()
        && book.copula.radial_mixing_transform(rank, 1.0).is_some()
}

impl Latent {
    /// Unless `keeps_factors`, the coordinates may stand for other normal variables than the factors.
    pub fn new(book: &Book, names: &Names, keeps_factors: bool) -> Self {
        let (loadings, chances, mixing) = (&book.loadings, names.chances(book), book.copula.mixing());
        let factors = loadings.factors.names.len();
        let mut model = Self {
            constant: None,
            thresholds: Vec::new(),
            linked: chances.len(),
            curve: None,
            own_deviations: Vec::new(),
            columns: Vec::new(),
            slopes: Vec::new(),
            mean: loadings.factors.mean.clone(),
            axes: Matrix::zeros(factors, 0),
            importance: Matrix::zeros(0, 0),
        };
        if !loadings.factors.is_stressed()
            && loadings.columns.iter().all(|column| column.beta.iter().all(|&beta| beta == 0.0))
            && book.copula.mixing_transform(-1.0).offset == 1.0
        {
            model.constant = Some(chances.into_owned());
            return model;
        }
        let certain = if mixing == Mixing::None { CERTAIN } else { CERTAIN_IF_MIXED };
        model.thresholds = thresholds(book, names, |threshold| threshold.value.clamp(-certain, certain));
        let systematic =
            |entry: usize| loadings.systematic.get(names.rows[entry] as usize).copied().unwrap_or(0.0);
        let own = |entry: usize| match 1.0 - systematic(entry) {
            _ if mixing == Mixing::Frailty => 1.0,
            own if own > 1e-14 => own.sqrt(),
            _ => SHARP,
        };
        checkpoint();
        model.own_deviations = (0..model.linked).map(own).collect();
        let correlations = names.layout.iter().flat_map(|layout| &layout.correlations);
        let of_centre = |(entry, correlation): (usize, &f64)| (systematic(entry) / correlation).sqrt();
        model.own_deviations.extend((model.linked..names.len()).zip(correlations).map(of_centre));
        model.thresholds.resize(names.len(), 0.0);
        model.columns = loadings.columns.iter().map(|column| column.select(&names.rows)).collect();

        // Nothing moves a name whose fate is certain, or an LGD that does not follow the factors.
        checkpoint();
        for name in 0..names.len() {
            if model.thresholds[name].abs() == certain || !model.own_deviations[name].is_finite() {
                model.columns.iter_mut().for_each(|column| column.beta[name] = 0.0);
                model.own_deviations[name] = 1.0;
            }
        }

        let root = matrix::root(&loadings.factors.covariance, RANK_CUT * factors as f64);
        let (values, directions) = matrix::principal_axes(&(root.transpose() * model.gram(names) * &root));
        let rank = values.iter().take_while(|&&value| value > (RANK_CUT * values[0]).max(1e-26)).count();
        model.axes = root * directions.columns(0, rank);
        model.importance = Matrix::from_diagonal(&Vector::from_column_slice(&values[..rank]));
        if mixing != Mixing::None {
            model.mixing_transform(book, keeps_factors || names.len() > model.linked);
        }
        checkpoint();
        model.slopes = model.slopes_along(&[1.0]);
        model
    }

    /// Moves the thresholds to a curve, and gives it its w.
    fn mixing_transform(&mut self, book: &Book, keeps_factors: bool) {
        let (rank, factors) = (self.rank(), self.mean.len());
        // A product rule follows a stretched radius far better than a ratio of two coordinates.
        let radial = !keeps_factors && folds_mixing(book, rank);
        let mixer = match book.copula.mixing() {
            Mixing::Frailty => Mixer::Factor(0),
            _ if radial => Mixer::Radius(rank),
            _ => {
                let weight = self.importance.trace().max(1e-20);
                self.mean = self.mean.push(0.0);
                self.axes.resize_mut(factors + 1, rank + 1, 0.0);
                self.importance.resize_mut(rank + 1, rank + 1, 0.0);
                (self.axes[(factors, rank)], self.importance[(rank, rank)]) = (1.0, weight);
                Mixer::Factor(factors)
            }
        };
        let mut offsets = std::mem::replace(&mut self.thresholds, vec![0.0; self.own_deviations.len()]);
        vector::divide(&mut offsets, &self.own_deviations);
        self.curve = Some(Curve { copula: book.copula.clone(), offsets, mixer });
    }

    /// Σ wᵢβᵢβᵢᵀ. The weights have a floor, so that the rank is that of all uncertain names.
    fn gram(&self, names: &Names) -> Matrix {
        let pull = self.thresholds.iter().zip(&names.losses).map(|(c, loss)| loss.abs() / (1.0 + c * c));
        let mut weights: Vec<f64> = pull.collect();
        let most = weights.iter().copied().fold(f64::MIN_POSITIVE, f64::max);
        weights.iter_mut().for_each(|weight| *weight = (*weight / most).powi(2).max(1e-4));
        let factors = self.mean.len();
        let with_all = |a: &Column| {
            let weighted: Vec<f64> =
                a.beta.iter().zip(&weights).map(|(beta, weight)| beta * weight).collect();
            let mut entries =
                Matrix::zeros(if matches!(a.pick, Pick::Fixed(_)) { 1 } else { factors }, factors);
            let single = entries.nrows() == 1;
            for b in &self.columns {
                checkpoint();
                match b.pick {
                    Pick::Fixed(factor) if single => entries[(0, factor)] += vector::dot(&weighted, &b.beta),
                    _ => (0..weighted.len()).for_each(|i| {
                        entries[(if single { 0 } else { a.pick.factor(i) }, b.pick.factor(i))] +=
                            weighted[i] * b.beta[i]
                    }),
                }
            }
            (if single { a.pick.factor(0) } else { 0 }, entries)
        };
        let mut gram = Matrix::zeros(factors, factors);
        for (first, entries) in parallel::each(&self.columns, with_all) {
            let mut rows = gram.rows_mut(first, entries.nrows());
            rows += entries;
        }
        gram
    }

    /// The number of independent factors that matter.
    pub fn rank(&self) -> usize {
        self.axes.ncols()
    }

    /// For a model that keeps its factors, the rank that it would have as [`Self::new`] makes it with `keeps_factors`.
    pub fn rank_when_folded(&self, book: &Book, keeps_factors: bool) -> usize {
        let may_fold = !keeps_factors && self.thresholds.len() == self.linked;
        self.rank() - usize::from(may_fold && folds_mixing(book, self.rank().saturating_sub(1)))
    }

    pub fn constant_pds(&self) -> Option<&[f64]> {
        self.constant.as_deref()
    }

    /// Turns the first axis to `direction`, and sorts the others by importance. See [`Self::turn`].
    pub fn turn_to(&mut self, direction: &Vector) -> Matrix {
        let rank = self.rank();
        let along = direction * direction.transpose();
        let across = Matrix::identity(rank, rank) - &along;
        let lead = 2.0 * self.importance.trace();
        let (_, mut basis) = matrix::principal_axes(&(&across * &self.importance * &across + along * lead));
        if basis.column(0).dot(direction) < 0.0 {
            basis.column_mut(0).neg_mut();
        }
        self.turn(&basis)
    }

    /// Makes the columns of an orthogonal matrix the axes. Returns the matrix that takes old coordinates to new ones.
    pub fn turn(&mut self, basis: &Matrix) -> Matrix {
        checkpoint();
        self.axes = &self.axes * basis;
        self.importance = basis.transpose() * &self.importance * basis;
        self.slopes = self.slopes_along(&[1.0]);
        basis.transpose()
    }

    /// The mean of the factors given z.
    pub fn factors_at(&self, z: &[f64]) -> Vector {
        &self.mean + self.movement(z)
    }

    /// How the factors move when z does. Coordinates that are left out are zero.
    pub fn movement(&self, by: &[f64]) -> Vector {
        &self.axes * Vector::from_fn(self.rank(), |axis, _| by.get(axis).copied().unwrap_or(0.0))
    }

    /// The factors along a line.
    pub fn course(&self, line: &Line) -> Course {
        let direction: Vec<f64> = (0..self.rank()).map(|axis| line.along(axis)).collect();
        Course {
            start: self.factors_at(&line.origin).data.into(),
            drift: self.movement(&direction).data.into(),
        }
    }

    /// Each factor as a direction in z.
    pub fn factor_directions(&self) -> impl Iterator<Item = Vector> {
        self.axes.row_iter().filter_map(|row| row.transpose().try_normalize(1e-6))
    }

    /// `out` −= βᵢᵀ`factors`, for the last names if it is short.
    fn subtract_loadings(&self, factors: &Vector, out: &mut [f64]) {
        let (mut table, first) = ([0.0; 256], self.thresholds.len() - out.len());
        table[..factors.len()].copy_from_slice(factors.as_slice());
        for column in &self.columns {
            match &column.pick {
                &Pick::Fixed(factor) => vector::add_scaled(out, -factors[factor], &column.beta[first..]),
                Pick::PerRow(picks) => out
                    .iter_mut()
                    .zip(&column.beta[first..])
                    .zip(&picks[first..])
                    .for_each(|((out, beta), &pick)| *out -= beta * table[usize::from(pick)]),
            }
        }
    }

    /// Sets `out` to cᵢ − βᵢᵀZ at z.
    pub fn distances(&self, z: &[f64], out: &mut Vec<f64>) {
        out.clone_from(&self.thresholds);
        self.subtract_loadings(&self.factors_at(z), out);
    }

    /// How each distance changes with one coordinate of z.
    pub fn drifts(&self, axis: usize) -> Vec<f64> {
        self.drifts_with(&self.axes.column(axis).into())
    }

    fn drifts_with(&self, factors: &Vector) -> Vec<f64> {
        checkpoint();
        let mut drifts = vec![0.0; self.thresholds.len()];
        self.subtract_loadings(factors, &mut drifts);
        drifts
    }

    /// How the straight part of each argument changes with one coordinate of z.
    pub fn slopes_on(&self, axis: usize) -> Vec<f64> {
        let mut slopes = self.drifts(axis);
        vector::divide(&mut slopes, &self.own_deviations);
        slopes
    }

    fn slopes_along(&self, direction: &[f64]) -> Vec<f64> {
        let mut slopes = self.drifts_with(&self.movement(direction));
        vector::divide(&mut slopes, &self.own_deviations);
        slopes
    }

    /// The gradient in z of Σ `weights`ᵢ·distanceᵢ.
    pub fn gradient(&self, weights: &[f64]) -> Vector {
        checkpoint();
        let mut by_factor = Vector::zeros(self.mean.len());
        for column in &self.columns {
            match &column.pick {
                &Pick::Fixed(factor) => by_factor[factor] -= vector::dot(weights, &column.beta),
                Pick::PerRow(picks) => picks
                    .iter()
                    .zip(&column.beta)
                    .zip(weights)
                    .for_each(|((&pick, beta), weight)| by_factor[usize::from(pick)] -= beta * weight),
            }
        }
        self.axes.tr_mul(&by_factor)
    }

    /// Sets `ray` to a line.
    pub fn trace(&self, line: &Line, ray: &mut Ray) {
        self.trace_from(0, line, ray);
    }

    /// The same for the names from `first` on.
    pub fn trace_from(&self, first: usize, line: &Line, ray: &mut Ray) {
        checkpoint();
        if ray.base.len() != self.thresholds.len() {
            ray.base = vec![0.0; self.thresholds.len()];
        }
        let base = &mut ray.base[first..];
        base.copy_from_slice(&self.thresholds[first..]);
        self.subtract_loadings(&self.factors_at(&line.origin), base);
        vector::divide(base, &self.own_deviations[first..]);
        ray.slopes = (!line.direction.is_empty()).then(|| self.slopes_along(&line.direction));
        ray.mixing = self.mixing_along(line);
    }

    /// The ray along the first axis that has z at t = 0.
    pub fn ray_through(&self, z: &[f64]) -> Ray {
        let mut ray = Ray::default();
        self.trace(&Line { origin: z.to_vec(), ..Line::default() }, &mut ray);
        ray
    }

    pub fn pds<'a>(&'a self, ray: &Ray, t: f64, buffer: &'a mut Vec<f64>) -> &'a [f64] {
        self.constant.as_deref().unwrap_or_else(|| {
            self.set_pds(ray, t, [0..self.linked, self.linked..ray.base.len()], buffer);
            buffer
        })
    }

    /// Sets these probabilities and these centres in `buffer`, and leaves its other entries as they are.
    pub fn set_pds(&self, ray: &Ray, t: f64, [linked, centres]: [Range<usize>; 2], buffer: &mut Vec<f64>) {
        checkpoint();
        buffer.resize(ray.base.len(), 0.0);
        let (first, slopes, out) = (linked.start, ray.slopes(self), &mut buffer[linked]);
        match &self.curve {
            None => kernel::normal::cdf(&ray.base[first..], &slopes[first..], t, out),
            Some(curve) => {
                let terms = curve.terms(ray, self, first);
                link::probabilities_at(curve.copula.link(), terms, self.mixing_transform_at(ray, t), t, out)
            }
        }
        let out = &mut buffer[centres.clone()];
        out.copy_from_slice(&ray.base[centres.clone()]);
        vector::add_scaled(out, t, &slopes[centres]);
    }

    pub fn pds_at(&self, z: &[f64]) -> Cow<'_, [f64]> {
        self.constant
            .as_deref()
            .map_or_else(|| self.pds(&self.ray_through(z), 0.0, &mut Vec::new()).to_vec().into(), Cow::from)
    }

    /// Whether the mixing variable is folded into the factors' radius. If not, `keeps_factors` made no difference.
    pub fn is_radial(&self) -> bool {
        self.curve.as_ref().is_some_and(|curve| matches!(curve.mixer, Mixer::Radius(_)))
    }

    /// Whether a name's PD is a step function of the factors.
    pub fn is_sharp(&self, name: usize) -> bool {
        self.own_deviations[name] == SHARP
    }
}

/// The factors along a line: `start` + t·`drift`.
pub struct Course {
    pub start: Vec<f64>,
    pub drift: Vec<f64>,
}
