//! A factor that only one obligor loads on hides a part of that obligor's own variance.
//!
//! A matrix of the issuers themselves is the usual case. Each name's PD is then a step in the factors, which no rule
//! integrates well. Taking a diagonal off the matrix and giving it to the obligors leaves the law as it is, and makes
//! their PDs smooth.

use super::{Book, Loadings};
use lossfold_numerics::matrix::{self, Matrix, Vector};

/// The share of what could be taken that is. The rest keeps the matrix of full rank.
const TAKEN: f64 = 0.999;
/// Less of a factor's variance than this is not worth a second book.
const LEAST: f64 = 0.01;

impl Book {
    /// A book with the same law of the loss and no more in its factors than is needed. Its factors are not the user's,
    /// and it has no ids or labels.
    pub(crate) fn with_own_factors_folded(&self) -> &Self {
        super::kept(&self.folded, || self.fold().map(Box::new)).as_deref().unwrap_or(self)
    }

    fn fold(&self) -> Option<Self> {
        let Loadings { factors, columns, .. } = &self.loadings;
        // These depend on the systematic part itself, and not only on the latent variable.
        let lgds_follow =
            self.recoveries.iter().any(|recovery| recovery.is_random() && recovery.correlation > 0.0);
        if factors.names.len() < 2
            || factors.is_stressed()
            || self.copula.thresholds_follow_loadings()
            || lgds_follow
        {
            return None;
        }
        let (mut users, mut shared) = (vec![None; factors.names.len()], vec![false; factors.names.len()]);
        for column in columns {
            for row in (0..self.position_count()).filter(|&row| column.beta[row] != 0.0) {
                let factor = column.pick.factor(row);
                shared[factor] |= *users[factor].get_or_insert(self.lead(row)) != self.lead(row);
            }
        }
        let is_own = |factor: usize| users[factor].is_some() && !shared[factor];
        if !(0..users.len()).any(is_own) {
            return None;
        }
        // No factor can give up more than its variance given all the others. They give up one share of that.
        let precision = factors.correlation.clone().cholesky()?.inverse();
        let roots = Vector::from_fn(users.len(), |factor, _| {
            if is_own(factor) { precision[(factor, factor)].sqrt().recip() } else { 0.0 }
        });
        let share = TAKEN
            / matrix::principal_axes(&Matrix::from_fn(users.len(), users.len(), |i, j| {
                roots[i] * precision[(i, j)] * roots[j]
            }))
            .0[0];
        let taken = roots.map(|root| share * root * root);
        if taken.max() < LEAST {
            return None;
        }

        let left = taken.map(|taken| (1.0 - taken).sqrt());
        let mut factors = factors.clone();
        factors.correlation = Matrix::from_fn(left.len(), left.len(), |i, j| {
            if i == j { 1.0 } else { factors.correlation[(i, j)] / (left[i] * left[j]) }
        });
        factors.covariance = factors.correlation.clone();
        let scaled = |column: &super::Column| {
            column.with(
                column
                    .beta
                    .iter()
                    .enumerate()
                    .map(|(row, beta)| beta * left[column.pick.factor(row)])
                    .collect(),
                column.pick.clone(),
            )
        };
        let mut loadings = Loadings {
            correlation: self.loadings.correlation,
            factors,
            columns: columns.iter().map(scaled).collect(),
            systematic: Vec::new(),
        };
        loadings.systematic = loadings.explained_variance(self.position_count());
        Some(Self {
            losses: self.losses.clone(),
            pds: self.pds.clone(),
            pd_scale: self.pd_scale,
            leads: self.leads.clone(),
            loadings,
            copula: self.copula.clone(),
            migration: self.migration.clone(),
            recoveries: self.recoveries.clone(),
            terms: self.terms.clone(),
            ..Self::default()
        })
    }
}
