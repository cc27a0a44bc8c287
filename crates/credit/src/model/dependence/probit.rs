//! The PD of a name that is not in the book, on the book's own axes.

use crate::book::ObligorChange;
use lossfold_numerics::cubature::Line;
use lossfold_numerics::matrix::{Matrix, Vector};
use lossfold_numerics::normal;

/// The factors as `mean` + `axes`·z, plus a rest that moves none of the book's names.
pub struct Axes {
    pub(super) mean: Vector,
    pub(super) axes: Matrix,
    pub(super) covariance: Matrix,
}

/// Φ(`base` + `slopes`·z).
pub struct Probit {
    base: f64,
    slopes: Vector,
}

impl Axes {
    pub fn rank(&self) -> usize {
        self.axes.ncols()
    }

    /// `None` if the name loads on that rest, or has no variance of its own.
    pub fn probit(&self, name: &ObligorChange) -> Option<Probit> {
        /// A variance below this is rounding error.
        const NONE: f64 = 1e-11;
        /// Φ of this is 1.
        const CERTAIN: f64 = 1e6;
        if name.pd == 1.0 {
            return Some(Probit { base: CERTAIN, slopes: Vector::zeros(self.rank()) });
        }
        let (on_axes, own) = (self.axes.tr_mul(&name.loadings), 1.0 - name.systematic);
        let rest = name.loadings.dot(&(&self.covariance * &name.loadings)) - on_axes.norm_squared();
        (rest < NONE && own > NONE).then(|| Probit {
            base: (normal::quantile(name.pd) - name.loadings.dot(&self.mean)) / own.sqrt(),
            slopes: on_axes / -own.sqrt(),
        })
    }
}

impl Probit {
    /// The largest slope in any direction.
    pub fn steepness(&self) -> f64 {
        self.slopes.norm()
    }

    /// The PD before z is known.
    pub fn mean(&self) -> f64 {
        normal::cdf(self.base / self.steepness().hypot(1.0))
    }

    /// The argument of Φ at t = 0 on a line, and its slope.
    pub fn along(&self, line: &Line) -> (f64, f64) {
        let base = self.slopes.iter().zip(&line.origin).map(|(slope, z)| slope * z).sum::<f64>();
        (self.base + base, self.slopes.iter().enumerate().map(|(axis, slope)| slope * line.along(axis)).sum())
    }
}
