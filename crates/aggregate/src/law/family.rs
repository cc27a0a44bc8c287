//! The named distributions in standard form, with their partial moments in closed form.
//!
//! E[Xᵏ; X ≤ x] is the k-th moment times the distribution function of a law of the same family.

use super::special::{beta, beta_term, gamma, poisson_term};
use super::{Ends, Part};
use lossfold_numerics::normal;

/// The normal tail underflows beyond this.
const NORMAL_REACH: f64 = 38.0;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Family {
    Normal,
    /// On 0 to 1.
    Uniform,
    Gamma(f64),
    /// exp(σZ).
    Lognormal(f64),
    /// From 1 up.
    Pareto(f64),
    Weibull(f64),
    Beta(f64, f64),
    Poisson(f64),
    Binomial {
        trials: f64,
        probability: f64,
    },
    /// Its mean is `shape` times `odds`.
    NegativeBinomial {
        shape: f64,
        odds: f64,
    },
}

fn normal_tails(z: f64) -> (f64, f64) {
    let near = normal::cdf(-z.abs());
    if z < 0.0 { (near, 1.0 - near) } else { (1.0 - near, near) }
}

/// a(a + 1)…, with k factors that are `step` apart.
fn rising(a: f64, step: f64, k: usize) -> f64 {
    (0..k).map(|i| a + step * i as f64).product()
}

impl Family {
    pub fn is_count(self) -> bool {
        matches!(self, Self::Poisson(_) | Self::Binomial { .. } | Self::NegativeBinomial { .. })
    }

    pub fn support(self) -> (f64, f64) {
        match self {
            Self::Normal => (-NORMAL_REACH, NORMAL_REACH),
            Self::Uniform | Self::Beta(..) => (0.0, 1.0),
            Self::Pareto(_) => (1.0, f64::INFINITY),
            Self::Binomial { trials, .. } => (0.0, trials),
            _ => (0.0, f64::INFINITY),
        }
    }

    /// The k-th moment below and above x. For a count it is the factorial moment.
    // Inlined into a loop over k, the powers and exponentials of every family are computed before it.
    #[inline(never)]
    fn split(self, k: usize, x: f64) -> (f64, f64) {
        let power = k as f64;
        // A count exceeds x if the count that is biased by k factors reaches this.
        let next = || x.floor() + 1.0 - power;
        let (moment, (below, above)) = match self {
            Self::Normal => unreachable!("its moments share their terms"),
            Self::Uniform => {
                let below = x.clamp(0.0, 1.0).powi(k as i32 + 1);
                (1.0 / (power + 1.0), (below, 1.0 - below))
            }
            Self::Gamma(1.0) if k == 0 => (1.0, (-(-x.max(0.0)).exp_m1(), (-x.max(0.0)).exp())),
            Self::Gamma(1.0) if (1.0..700.0).contains(&x) => {
                let above = (-x).exp() * (1.0 + x + 0.5 * (power - 1.0) * x * x);
                (power, (1.0 - above, above))
            }
            Self::Gamma(shape) => (rising(shape, 1.0, k), gamma(shape + power, x)),
            Self::Lognormal(sigma) => {
                let moment = if k == 0 { 1.0 } else { (0.5 * (power * sigma).powi(2)).exp() };
                (moment, normal_tails(x.max(0.0).ln() / sigma - power * sigma))
            }
            Self::Pareto(shape) => {
                let (ln, rate) = (x.max(1.0).ln(), power - shape);
                let below = shape * if rate == 0.0 { ln } else { (rate * ln).exp_m1() / rate };
                let above = match rate < 0.0 {
                    true => -shape / rate * (rate * ln).exp(),
                    false if x == f64::INFINITY => 0.0,
                    false => f64::INFINITY,
                };
                return (below, above);
            }
            Self::Weibull(shape) => {
                let a = 1.0 + power / shape;
                (libm::tgamma(a), gamma(a, x.max(0.0).powf(shape)))
            }
            Self::Beta(a, b) => (rising(a, 1.0, k) / rising(a + b, 1.0, k), beta(a + power, b, x, 1.0 - x)),
            Self::Poisson(mean) => (mean.powi(k as i32), count_tails(next(), |n| gamma(n, mean))),
            Self::Binomial { trials, probability } => {
                let left = trials - power + 1.0;
                let reach = |n| {
                    if n >= left { (0.0, 1.0) } else { beta(n, left - n, probability, 1.0 - probability) }
                };
                (rising(trials, -1.0, k) * probability.powi(k as i32), count_tails(next(), reach))
            }
            Self::NegativeBinomial { shape, odds } => {
                let reach = |n| beta(n, shape + power, odds / (1.0 + odds), 1.0 / (1.0 + odds));
                (rising(shape, 1.0, k) * odds.powi(k as i32), count_tails(next(), reach))
            }
        };
        (moment * below, moment * above)
    }

    /// The moments up to `order` on either side of x.
    pub fn ends(self, x: f64, order: usize) -> Ends {
        if self == Self::Normal {
            let (below, above) = normal_tails(x);
            let first = if order > 0 { normal::density(x) } else { 0.0 };
            let second = if first > 0.0 { x * first } else { 0.0 };
            return Ends { below: [below, -first, below - second], above: [above, first, above + second] };
        }
        let (mut below, mut above) = (Part::default(), Part::default());
        for k in 0..=order {
            (below[k], above[k]) = self.split(k, x);
        }
        if order == 2 && self.is_count() {
            below[2] += below[1];
            above[2] += above[1];
        }
        Ends { below, above }
    }

    /// Zero for a count.
    pub fn density(self, x: f64) -> f64 {
        let (low, high) = self.support();
        if x < low || x > high {
            return 0.0;
        }
        // At zero a density may be infinite. Just beside it, the right laws still outweigh the others.
        let inside = x.max(1e-100);
        match self {
            Self::Normal => normal::density(x),
            Self::Uniform => 1.0,
            Self::Gamma(shape) if x == 0.0 && shape > 1.0 => 0.0,
            Self::Gamma(shape) => poisson_term(shape, inside) * shape / inside,
            Self::Lognormal(sigma) => normal::density(inside.ln() / sigma) / (sigma * inside),
            Self::Pareto(shape) => shape * x.powf(-shape - 1.0),
            Self::Weibull(shape) => shape * ((shape - 1.0) * inside.ln() - x.powf(shape)).exp(),
            Self::Beta(a, b) => {
                let rest = (1.0 - x).max(1e-100);
                beta_term(a, b, inside, rest) / (inside * rest)
            }
            _ => 0.0,
        }
    }
}

/// The probabilities that a count stays below n and that it reaches n, from the same in the other order.
fn count_tails(n: f64, reach: impl Fn(f64) -> (f64, f64)) -> (f64, f64) {
    if n <= 0.0 {
        (0.0, 1.0)
    } else if n > 1e18 {
        (1.0, 0.0)
    } else {
        let (reached, missed) = reach(n);
        (missed, reached)
    }
}
