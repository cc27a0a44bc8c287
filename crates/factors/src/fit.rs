//! The likeliest factor model, by expectation and maximisation.
//!
//! A score is βᵀZ plus the obligor's own draw. The factors Z are not observed: a mean of their obligors would hold each
//! one's own draw, and inflate its loading where they are few. Each round finds the law of Z in every period, given the
//! scores that are there, and then the loadings and correlations that are likeliest under that law. A round costs in
//! proportion to the cells of the history.
//!
//! The loadings of a factor's obligors scatter about a mean of their own, and both are estimated too. That draws the
//! loadings of a short history towards those of its peers, and gives an obligor with none just those.

use crate::scores::{Scores, dot};
use crate::structure::Structure;
use lossfold_run::{Error, Monitor, checkpoint};
use nalgebra::{DMatrix, DVector};

const FIRST_BETA: f64 = 0.35;
/// What the factors' correlations start from, and the periods that this counts as. What all obligors have in common
/// could be put into either kind of factor, and this settles it where the returns do not.
const USUAL_CORRELATION: (f64, f64) = (0.4, 20.0);
/// The scatter of loadings among peers: where it starts, with the weight of so many obligors, and its least.
const SCATTER: (f64, f64) = (0.1, 4.0);
const LEAST_SCATTER: f64 = 0.03;
/// A factor's mean loading counts that of its kind as so many obligors.
const KIND_WEIGHT: f64 = 2.0;
/// The least of an obligor's variance that is its own, as with two classes of one company's shares.
const LEAST_OWN: f64 = 0.02;
/// The fit ends when a round moves the loadings by less than this in the root mean square, or after so many.
const SETTLED: f64 = 5e-5;
const ROUNDS: usize = 5000;

pub struct Model {
    kinds: usize,
    betas: Vec<f64>,
    /// Each obligor's own variance.
    own: Vec<f64>,
    pub correlations: DMatrix<f64>,
    pub converged: bool,
}

/// What the law of the factors gives the next step.
struct Moments {
    /// The mean of each factor in each period, in its column.
    means: DMatrix<f64>,
    /// The sum over the periods of E[ZZᵀ], and for each obligor that sum of its own factors over its gaps.
    squares: DMatrix<f64>,
    in_gaps: Vec<f64>,
}

/// The mean loading of each factor, and the variance about it for each kind.
struct Peers {
    means: Vec<f64>,
    variances: Vec<f64>,
}

struct Fit<'a> {
    scores: &'a Scores,
    structure: &'a Structure,
    /// Those with a history, and how many of them each factor has.
    observed: Vec<usize>,
    members: Vec<usize>,
    /// For each period, the obligors that have a gap in it.
    missing: Vec<Vec<u32>>,
}

impl Model {
    pub fn betas(&self, obligor: usize) -> &[f64] {
        &self.betas[obligor * self.kinds..][..self.kinds]
    }

    fn betas_mut(&mut self, obligor: usize) -> &mut [f64] {
        &mut self.betas[obligor * self.kinds..][..self.kinds]
    }

    /// Of the two obligors' systematic parts.
    pub fn covariance(&self, structure: &Structure, a: usize, b: usize) -> f64 {
        let of = |obligor: usize| structure.picks(obligor).iter().zip(self.betas(obligor));
        of(a).flat_map(|a| of(b).map(move |b| a.1 * b.1 * self.correlations[(*a.0, *b.0)])).sum()
    }
}

fn inverse(matrix: DMatrix<f64>) -> Result<DMatrix<f64>, Error> {
    Ok(matrix.cholesky().ok_or(Error::NotANumber("the fit of the factors"))?.inverse())
}

impl Fit<'_> {
    /// Adds what an obligor's score tells about the factors to their precision.
    fn add_precision(&self, model: &Model, obligor: usize, sign: f64, precision: &mut DMatrix<f64>) {
        let own = || self.structure.picks(obligor).iter().zip(model.betas(obligor));
        let weight = sign / model.own[obligor];
        own().for_each(|a| own().for_each(|b| precision[(*a.0, *b.0)] += weight * a.1 * b.1));
    }

    fn expect(&self, model: &Model) -> Result<Moments, Error> {
        let (Self { scores, structure, .. }, count) = (self, self.members.len());
        let (mut means, mut whole) =
            (DMatrix::zeros(scores.periods, count), inverse(model.correlations.clone())?);
        for &obligor in &self.observed {
            checkpoint();
            self.add_precision(model, obligor, 1.0, &mut whole);
            for (&factor, beta) in structure.picks(obligor).iter().zip(model.betas(obligor)) {
                let (weight, sums) =
                    (beta / model.own[obligor], &mut means.as_mut_slice()[factor * scores.periods..]);
                sums.iter_mut().zip(&scores.values[obligor]).for_each(|(sum, score)| *sum += weight * score);
            }
        }
        let (cells, without_gaps) = (structure.kinds.pow(2), inverse(whole.clone())?);
        let (mut squares, mut in_gaps) = (DMatrix::zeros(count, count), vec![0.0; structure.len() * cells]);
        for (period, missing) in self.missing.iter().enumerate() {
            checkpoint();
            let mut precision = whole.clone();
            missing
                .iter()
                .for_each(|&obligor| self.add_precision(model, obligor as usize, -1.0, &mut precision));
            let mut square = if missing.is_empty() { without_gaps.clone() } else { inverse(precision)? };
            let mean = &square * means.row(period).transpose();
            square.ger(1.0, &mean, &mean, 1.0);
            means.set_row(period, &mean.transpose());
            for &obligor in missing {
                let picks = structure.picks(obligor as usize);
                let sums = in_gaps[obligor as usize * cells..].chunks_mut(picks.len());
                sums.zip(picks).for_each(|(sums, &a)| {
                    sums.iter_mut().zip(picks).for_each(|(sum, &b)| *sum += square[(a, b)])
                });
            }
            squares += square;
        }
        Ok(Moments { means, squares, in_gaps })
    }

    /// Returns the sum for each kind of the loadings' variances, given the scores.
    fn maximise(&self, model: &mut Model, moments: &Moments, peers: &Peers) -> Result<Vec<f64>, Error> {
        let (Self { scores, structure, .. }, kinds) = (self, self.structure.kinds);
        let (mut doubts, mut squares) = (vec![0.0; kinds], DMatrix::zeros(kinds, kinds));
        for &obligor in &self.observed {
            checkpoint();
            let (picks, own, count) =
                (structure.picks(obligor), model.own[obligor], scores.count(obligor) as f64);
            for (cell, square) in squares.iter_mut().enumerate() {
                *square = moments.squares[(picks[cell / kinds], picks[cell % kinds])]
                    - moments.in_gaps[obligor * kinds * kinds + cell];
            }
            let mean =
                |kind: usize| &moments.means.as_slice()[picks[kind] * scores.periods..][..scores.periods];
            let products = DVector::from_fn(kinds, |kind, _| dot(mean(kind), &scores.values[obligor]));
            let (mut precision, mut pull) = (&squares / own, &products / own);
            for (kind, &factor) in picks.iter().enumerate() {
                // A factor's only obligor could have any loading, since the factor could be all its own.
                let variance = if self.members[factor] == 1 { 1e-8 } else { peers.variances[kind] };
                precision[(kind, kind)] += variance.recip();
                pull[kind] += peers.means[factor] / variance;
            }
            let covariance = inverse(precision)?;
            let betas = &covariance * pull;
            doubts.iter_mut().enumerate().for_each(|(kind, doubt)| *doubt += covariance[(kind, kind)]);
            let left = count - 2.0 * betas.dot(&products)
                + (&squares * &betas).dot(&betas)
                + squares.dot(&covariance);
            model.own[obligor] = (left / count).max(LEAST_OWN);
            model.betas_mut(obligor).copy_from_slice(betas.as_slice());
        }
        // The factors get the variance 1 again, and the loadings make up for it. That also saves many rounds.
        let sizes = moments.squares.map_diagonal(|square| (square / scores.periods as f64).sqrt());
        let (usual, weight) = USUAL_CORRELATION;
        model.correlations = DMatrix::from_fn(sizes.len(), sizes.len(), |a, b| {
            let square = moments.squares[(a.max(b), a.min(b))] / (sizes[a] * sizes[b]);
            if a == b { 1.0 } else { (square + weight * usual) / (scores.periods as f64 + weight) }
        });
        for &obligor in &self.observed {
            let own = model.betas_mut(obligor).iter_mut().zip(structure.picks(obligor));
            own.filter(|own| self.members[*own.1] > 1).for_each(|(beta, &factor)| *beta *= sizes[factor]);
        }
        Ok(doubts)
    }

    fn peers(&self, model: &Model, doubts: &[f64]) -> Peers {
        let (Self { structure, members, .. }, mut sums) = (self, vec![0.0; self.members.len()]);
        let loadings =
            || self.observed.iter().flat_map(|&own| structure.picks(own).iter().zip(model.betas(own)));
        loadings().for_each(|(&factor, beta)| sums[factor] += beta);
        let of_kind = |kind: usize| {
            let factors =
                (0..sums.len()).filter(|&factor| structure.kind_of[factor] == kind && members[factor] > 1);
            let (sum, count) =
                factors.fold((0.0, 0), |all, factor| (all.0 + sums[factor], all.1 + members[factor]));
            if count == 0 { FIRST_BETA } else { sum / count as f64 }
        };
        let of_kinds = Vec::from_iter((0..structure.kinds).map(of_kind));
        let mean = |factor: usize| match (of_kinds[structure.kind_of[factor]], members[factor]) {
            (of_kind, 0 | 1) => of_kind,
            (of_kind, count) => (sums[factor] + KIND_WEIGHT * of_kind) / (count as f64 + KIND_WEIGHT),
        };
        let (means, mut squares) = (Vec::from_iter((0..sums.len()).map(mean)), doubts.to_vec());
        loadings()
            .for_each(|(&factor, beta)| squares[structure.kind_of[factor]] += (beta - means[factor]).powi(2));
        let variance =
            |square: f64| (square + SCATTER.1 * SCATTER.0.powi(2)) / (self.observed.len() as f64 + SCATTER.1);
        Peers {
            means,
            variances: squares.into_iter().map(|own| variance(own).max(LEAST_SCATTER.powi(2))).collect(),
        }
    }

    /// A factor that no history has is the mean of the others of its kind, and a draw of its own for the rest. It then
    /// has their mean correlation with every factor, and the matrix stays a correlation matrix.
    fn place_unseen_factors(&self, model: &mut Model) {
        let (count, kind_of) = (self.members.len(), &self.structure.kind_of);
        let weight = |factor: usize, other: usize| {
            let is_peer = |own: usize| self.members[own] > 0 && kind_of[own] == kind_of[factor];
            match self.members[factor] {
                0 if is_peer(other) => ((0..count).filter(|&own| is_peer(own)).count() as f64).recip(),
                0 => 0.0,
                _ => f64::from(u8::from(factor == other)),
            }
        };
        let weights = DMatrix::from_fn(count, count, weight);
        let mixed = &weights * &model.correlations * weights.transpose();
        model.correlations =
            DMatrix::from_fn(count, count, |a, b| if a == b { 1.0 } else { mixed[(a.min(b), a.max(b))] });
    }
}

pub fn fit(
    scores: &Scores,
    structure: &Structure,
    monitor: &dyn Monitor,
    is_late: &dyn Fn() -> bool,
) -> Result<Model, Error> {
    let (kinds, count, mut missing) =
        (structure.kinds, structure.names.len(), vec![Vec::new(); scores.periods]);
    for (obligor, gaps) in scores.gaps.iter().enumerate() {
        gaps.iter().for_each(|&period| missing[period as usize].push(obligor as u32));
    }
    let observed = (0..structure.len()).filter(|&own| scores.count(own) > 0).collect();
    let fit = Fit { scores, structure, observed, members: structure.members(scores), missing };
    let first_beta = FIRST_BETA * (2.0 / kinds.max(2) as f64).sqrt();
    let mut model = Model {
        kinds,
        betas: vec![first_beta; structure.len() * kinds],
        own: vec![0.6; structure.len()],
        correlations: DMatrix::from_fn(count, count, |a, b| if a == b { 1.0 } else { USUAL_CORRELATION.0 }),
        converged: false,
    };
    let mut peers = Peers { means: vec![first_beta; count], variances: vec![SCATTER.0.powi(2); kinds] };
    for _ in 0..ROUNDS {
        let (before, moments) = (model.betas.clone(), fit.expect(&model)?);
        let doubts = fit.maximise(&mut model, &moments, &peers)?;
        peers = fit.peers(&model, &doubts);
        let squares: f64 = before.iter().zip(&model.betas).map(|(old, new)| (new - old).powi(2)).sum();
        let moved = (squares / (fit.observed.len() * kinds) as f64).sqrt();
        model.converged = moved < SETTLED;
        monitor.progress("fit", (moved.ln() / SETTLED.ln()).clamp(0.0, 1.0));
        if model.converged || is_late() {
            break;
        }
    }
    fit.place_unseen_factors(&mut model);
    for obligor in 0..structure.len() {
        if scores.count(obligor) == 0 {
            model
                .betas_mut(obligor)
                .iter_mut()
                .zip(structure.picks(obligor))
                .for_each(|(beta, &factor)| *beta = peers.means[factor]);
        }
        let scale = ((1.0 - LEAST_OWN) / model.covariance(structure, obligor, obligor)).sqrt().min(1.0);
        model.betas_mut(obligor).iter_mut().for_each(|beta| *beta *= scale);
    }
    Ok(model)
}
