//! How the names' latent variables hang together.
//!
//! Given the factors Z and one more normal variable w, a name's latent variable lies below the threshold c
//! with probability link(α·c/s − γ·βᵀZ/s + δ). A copula gives the link, the threshold for a probability,
//! and the mixing transform (α, γ, δ) as a function of w. A low w is a bad year.

mod clayton;
mod gaussian;
mod gaussian_t;
mod gumbel;
mod student;

use lossfold_numerics::kernel::link::{Link, MixingTransform};
use lossfold_run::{Quoted, Shown, Violations};
use std::ops::{Deref, RangeInclusive};
use std::sync::Arc;

/// Beyond this many deviations of w, the mixing transform stays as it is. Less than 1e-32 lies there.
pub const MIXING_REACH: f64 = 12.0;

/// Users choose this model where they choose a copula, though it has no latent variables.
pub const CREDIT_RISK_PLUS: &str = "credit-risk-plus";

/// Where a copula's w comes from.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mixing {
    /// The copula has no mixing variable.
    None,
    /// It is independent of the factors, and scales the latent variables.
    Scale,
    /// It is the one factor, and the names have no loadings.
    Frailty,
}

#[derive(Clone, Copy, Debug)]
pub struct Threshold {
    pub value: f64,
    /// Its derivatives to the probability, and to the share of variance that the factors explain.
    pub per_chance: f64,
    pub per_systematic: f64,
}

pub trait Copula: std::fmt::Debug + Send + Sync + std::panic::RefUnwindSafe {
    fn link(&self) -> Link {
        Link::Normal
    }

    /// For a chance strictly between 0 and 1. `systematic` is βᵀΣβ.
    fn threshold(&self, chance: f64, systematic: f64) -> Threshold;

    /// Whether thresholds depend on the loadings.
    fn thresholds_follow_loadings(&self) -> bool {
        false
    }

    /// Each of its parts must be monotone in w.
    fn mixing_transform(&self, w: f64) -> MixingTransform;

    /// If w only stretches the factors, it can be folded into their distance from the origin. This is then
    /// the mixing transform at that squared distance, in so many dimensions.
    fn radial_mixing_transform(&self, _dimensions: usize, _square: f64) -> Option<MixingTransform> {
        None
    }

    /// A spacing in w at which the trapezoid rule integrates a probability to about 1e-10.
    fn mixing_step(&self) -> f64 {
        1.0
    }
}

/// A copula's one parameter.
struct Parameter {
    field: &'static str,
    range: RangeInclusive<f64>,
    usual: f64,
}

/// The simulation matches on this with no wildcard, so a new copula does not compile until it can be drawn too.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Family {
    Gaussian,
    Student,
    GaussianT,
    DoubleT,
    Clayton,
    Gumbel,
}

impl Family {
    pub fn named(name: &str) -> Option<Self> {
        Kind::named(name).map(|kind| kind.family)
    }

    pub fn mixing(self) -> Mixing {
        match self {
            Self::Gaussian => Mixing::None,
            Self::Student | Self::GaussianT | Self::DoubleT => Mixing::Scale,
            Self::Clayton | Self::Gumbel => Mixing::Frailty,
        }
    }
}

/// Whether the copula of this name has asset correlations.
pub fn takes_rho(name: &str) -> bool {
    Family::named(name).is_some_and(|family| family.mixing() != Mixing::Frailty)
}

struct Kind {
    family: Family,
    name: &'static str,
    parameter: Option<Parameter>,
    new: fn(f64) -> Result<Arc<dyn Copula>, &'static str>,
}

impl Kind {
    /// An empty name is the first copula's.
    fn named(name: &str) -> Option<Self> {
        KINDS.into_iter().find(|kind| name.is_empty() || kind.name == name)
    }
}

/// The first is the default.
const KINDS: [Kind; 6] =
    [gaussian::KIND, student::KIND, gaussian_t::KIND, gaussian_t::DOUBLE_T, clayton::KIND, gumbel::KIND];

const DOF: Option<Parameter> = Some(Parameter { field: "dof", range: 1.0..=1e6, usual: 5.0 });

/// A checked copula.
#[derive(Clone, Debug)]
pub struct Chosen {
    pub family: Family,
    pub name: &'static str,
    /// Its dof or theta, or 0.
    pub parameter: f64,
    copula: Arc<dyn Copula>,
}

impl Default for Chosen {
    fn default() -> Self {
        Self {
            family: Family::Gaussian,
            name: KINDS[0].name,
            parameter: 0.0,
            copula: Arc::new(gaussian::Gaussian),
        }
    }
}

impl Deref for Chosen {
    type Target = dyn Copula;

    fn deref(&self) -> &Self::Target {
        &*self.copula
    }
}

impl Chosen {
    pub fn mixing(&self) -> Mixing {
        self.family.mixing()
    }

    pub fn new(name: &str, dof: Option<f64>, theta: Option<f64>) -> Result<Self, Violations> {
        let Some(kind) = Kind::named(name) else {
            let names = KINDS.map(|kind| kind.name).join(", ");
            let problem =
                format!("there is no copula {}; choose from {names}, {CREDIT_RISK_PLUS}", Quoted(name));
            return Err(Violations::one("model.copula", problem));
        };
        let (name, mut faults, mut value) = (kind.name, Violations::default(), 0.0);
        for (field, given) in [("dof", dof), ("theta", theta)] {
            let problem = match (kind.parameter.as_ref().filter(|wanted| wanted.field == field), given) {
                (None, None) => continue,
                (None, Some(_)) => {
                    format!("the copula {name} has no {field}; leave it out, or choose another copula")
                }
                (Some(wanted), None) => {
                    format!("the copula {name} needs {field}; give one, such as {}", wanted.usual)
                }
                (Some(wanted), Some(given)) if wanted.range.contains(&given) => {
                    value = given;
                    continue;
                }
                (Some(Parameter { range, .. }), Some(given)) => format!(
                    "the copula {name} cannot have {field} {}; give a number from {} to {}",
                    Shown(given),
                    range.start(),
                    range.end()
                ),
            };
            faults.add(format!("model.{field}"), problem);
        }
        faults.check()?;
        let copula = (kind.new)(value).map_err(|remedy| {
            let field = kind.parameter.as_ref().map_or("copula", |parameter| parameter.field);
            Violations::one(
                &format!("model.{field}"),
                format!("the copula {name} cannot have {field} {value}; {remedy}"),
            )
        })?;
        Ok(Self { family: kind.family, name, parameter: value, copula })
    }
}
