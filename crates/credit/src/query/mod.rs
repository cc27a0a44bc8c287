//! What is asked about a book.

pub mod alternative;
mod tranche;

pub use tranche::{Layer, Tranche};

use crate::book::Book;
use crate::limits;
use alternative::Alternative;
use lossfold_run::{Quoted, Shown, Violations};

/// Fields that are empty or `None` take their defaults.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Query {
    pub confidences: Vec<f64>,
    pub tolerance: Option<f64>,
    pub time_limit_seconds: Option<f64>,
    pub method: MethodChoice,
    pub cubature: Option<Cubature>,
    pub smoothing: Option<f64>,
    /// Losses at which the distribution function is wanted.
    pub cdf_at: Vec<f64>,
    pub tranches: Vec<Tranche>,
    /// In a what-if: the return on capital that the trades are to earn.
    pub hurdle_rate: Option<f64>,
    pub pmf: bool,
    pub contributions: bool,
    pub sensitivities: bool,
    pub reverse_stress: bool,
    /// Picks the scramblings of a sampled rule.
    pub seed: u32,
    /// Ends the refinement after this many passes, as a time limit would.
    pub pass_limit: Option<u32>,
    /// Of a simulation or a validation, and for each draw of the factors in a two-level simulation.
    pub paths: Option<u64>,
    pub inner_paths: Option<u32>,
    pub validate: bool,
    /// How many losses to draw from the computed law.
    pub draws: u32,
    /// Nobody will read the deviation, so no work is spent on making its error small.
    pub rough_moments: bool,
    /// Computes every name at every node, as a device does, and interpolates none. Tests compare the two.
    pub every_name: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum MethodChoice {
    #[default]
    Auto,
    /// The cheapest method with no grid or series error.
    Exact,
    Forced(Algorithm),
    /// A solver that the query needs to know nothing of but its name.
    Named(&'static str),
    /// A simulation or an approximation, which the planner never sees.
    Alternative(Alternative),
}

/// A way to the law of the sum, given the factors.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Algorithm {
    Recursion,
    Sparse,
    Fft,
    Combined,
    Inversion,
    Cos,
    Windowed,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cubature {
    Trapezoid,
    GaussKronrod,
    ClenshawCurtis,
    Sobol,
}

const METHODS: [(&str, MethodChoice); 9] = [
    ("auto", MethodChoice::Auto),
    ("exact", MethodChoice::Exact),
    ("recursion", MethodChoice::Forced(Algorithm::Recursion)),
    ("sparse", MethodChoice::Forced(Algorithm::Sparse)),
    ("fft", MethodChoice::Forced(Algorithm::Fft)),
    ("combined", MethodChoice::Forced(Algorithm::Combined)),
    ("inversion", MethodChoice::Forced(Algorithm::Inversion)),
    ("cos", MethodChoice::Forced(Algorithm::Cos)),
    ("windowed", MethodChoice::Forced(Algorithm::Windowed)),
];

const CUBATURES: [(&str, Option<Cubature>); 5] = [
    ("auto", None),
    ("trapezoid", Some(Cubature::Trapezoid)),
    ("gauss-kronrod", Some(Cubature::GaussKronrod)),
    ("clenshaw-curtis", Some(Cubature::ClenshawCurtis)),
    ("sobol", Some(Cubature::Sobol)),
];

/// The first choice is the default.
fn choose<T: Copy>(field: &str, name: &str, choices: &[(&str, T)]) -> Result<T, Violations> {
    choices.iter().find(|choice| name.is_empty() || choice.0 == name).map(|choice| choice.1).ok_or_else(
        || {
            let names: Vec<&str> = choices.iter().map(|choice| choice.0).collect();
            Violations::one(
                field,
                format!("there is no {field} {}; choose from {}", Quoted(name), names.join(", ")),
            )
        },
    )
}

impl MethodChoice {
    pub(crate) fn among(name: &str, solvers: impl Iterator<Item = &'static str>) -> Result<Self, Violations> {
        let solvers = Vec::from_iter(solvers.map(|name| (name, Self::Named(name))));
        let alternatives = Alternative::ALL.map(|(name, method)| (name, Self::Alternative(method)));
        choose("method", name, &[&METHODS[..], &solvers, &alternatives].concat())
    }
}

impl Algorithm {
    pub fn all() -> impl Iterator<Item = Self> {
        METHODS.into_iter().filter_map(|(_, choice)| {
            if let MethodChoice::Forced(algorithm) = choice { Some(algorithm) } else { None }
        })
    }

    pub fn name(self) -> &'static str {
        METHODS
            .iter()
            .find(|method| method.1 == MethodChoice::Forced(self))
            .expect("every algorithm is listed")
            .0
    }
}

impl Cubature {
    pub fn named(name: &str) -> Result<Option<Self>, Violations> {
        choose("cubature", name, &CUBATURES)
    }
}

pub fn check_time_limit(seconds: f64, faults: &mut Violations) {
    if !(seconds > 0.0 && seconds <= limits::TIME_LIMIT_SECONDS) {
        let (given, most) = (Shown(seconds), limits::TIME_LIMIT_SECONDS);
        faults.add(
            "time_limit_seconds",
            format!("{given} is not a time limit; give seconds above 0 and up to {most}"),
        );
    }
}

impl Query {
    pub(crate) fn confidences(&self) -> &[f64] {
        if self.confidences.is_empty() { &[0.99, 0.999] } else { &self.confidences }
    }

    /// Sampling needs a hundred times the work for one more digit, so it gets a looser default.
    pub(crate) fn tolerance(&self, independent_factors: usize) -> f64 {
        self.tolerance.unwrap_or(if independent_factors > 3 { 1e-3 } else { 1e-4 })
    }

    pub fn time_limit(&self) -> f64 {
        self.time_limit_seconds.unwrap_or(limits::DEFAULT_TIME_LIMIT_SECONDS)
    }

    /// Attribution comes after the last refinement, and takes about twice as long as all before it.
    pub(crate) fn refining_time(&self) -> f64 {
        self.time_limit() / if self.needs_attribution() { 3.0 } else { 1.0 }
    }

    /// The same question about VaR and ES alone.
    pub fn plain(&self) -> Self {
        Self {
            smoothing: None,
            cdf_at: Vec::new(),
            tranches: Vec::new(),
            hurdle_rate: None,
            pmf: false,
            contributions: false,
            sensitivities: false,
            reverse_stress: false,
            ..self.clone()
        }
    }

    pub fn is_plain(&self) -> bool {
        *self == Self { hurdle_rate: self.hurdle_rate, ..self.plain() }
    }

    /// VaR is a step function, so its sensitivities need some smoothing even if none was asked for.
    pub(crate) fn smoothing(&self) -> Option<f64> {
        self.smoothing.or(self.sensitivities.then_some(0.1))
    }

    pub(crate) fn needs_attribution(&self) -> bool {
        self.contributions || self.sensitivities || self.reverse_stress
    }

    pub(crate) fn check(&self, book: &Book) -> Result<(), Violations> {
        let mut faults = Violations::default();
        let (most, with) = match self.needs_attribution() {
            true => (limits::ATTRIBUTED_CONFIDENCES, " with contributions, sensitivities or reverse stress"),
            false => (limits::CONFIDENCES, ""),
        };
        if self.confidences.len() > most {
            faults.add(
                "confidences",
                format!(
                    "{} confidences were given and the limit{with} is {most}; ask for fewer",
                    self.confidences.len()
                ),
            );
        }
        let smoothing = self.smoothing().filter(|smoothing| (1e-3..=0.9).contains(smoothing));
        if let (Some(given), None) = (self.smoothing, smoothing) {
            faults.add(
                "smoothing",
                format!("{} is not a number from 0.001 to 0.9; 0.1 is usual", Shown(given)),
            );
        }
        for (index, &confidence) in self.confidences().iter().enumerate() {
            let (field, shown) = (format!("confidences[{index}]"), Shown(confidence));
            if !(1.0 - limits::CONFIDENCE..=limits::CONFIDENCE).contains(&confidence) {
                faults.add(
                    field,
                    format!(
                        "{shown} is not a confidence; give a fraction from 1e-12 to 1 - 1e-12, such as 0.999"
                    ),
                );
            } else if let Some(smoothing) =
                smoothing.filter(|smoothing| confidence <= smoothing * (1.0 - confidence))
            {
                faults.add(field, format!("a smoothing of {smoothing} around the confidence {shown} reaches below 0; lower the smoothing"));
            }
        }
        if let Some(tolerance) = self.tolerance.filter(|tolerance| !limits::TOLERANCE.contains(tolerance)) {
            let (least, most) = limits::TOLERANCE.into_inner();
            faults.add(
                "tolerance",
                format!("{} is not a number from {least:e} to {most}; 1e-4 is usual", Shown(tolerance)),
            );
        }
        check_time_limit(self.time_limit(), &mut faults);
        if self.cdf_at.len() > limits::CDF_POINTS {
            faults.add(
                "cdf_at",
                format!(
                    "{} losses were given and the limit is {}; ask for the pmf instead",
                    self.cdf_at.len(),
                    limits::CDF_POINTS
                ),
            );
        }
        for (index, loss) in self.cdf_at.iter().enumerate().filter(|entry| !entry.1.is_finite()) {
            faults.add(format!("cdf_at[{index}]"), format!("{loss} is not a loss; give a finite number"));
        }
        let derivatives =
            book.position_count() * self.confidences().len() * (book.loadings.columns.len() + 2);
        if self.sensitivities && derivatives > limits::SENSITIVITIES {
            let most = limits::SENSITIVITIES;
            faults.add("confidences", format!("this asks for {derivatives} sensitivities and the limit is {most}; ask for fewer confidences, or split the book"));
        }
        if book.has_random_lgd()
            && matches!(self.method, MethodChoice::Exact | MethodChoice::Forced(Algorithm::Sparse))
        {
            faults.add("method", "a random LGD makes the loss continuous, so it has no exact grid and no list of atoms; choose auto");
        }
        if self.reverse_stress && book.factor_names().is_empty() {
            faults.add(
                "reverse_stress",
                "the names are independent, so there is no factor to report; give a correlation",
            );
        }
        if let Some(rate) = self.hurdle_rate.filter(|rate| !(0.0..=1.0).contains(rate)) {
            faults.add(
                "hurdle_rate",
                format!("{} is not a number from 0 to 1; give a yearly fraction, such as 0.12", Shown(rate)),
            );
        }
        if book.sectors.is_some() {
            self.check_for_credit_risk_plus(&mut faults);
        }
        alternative::check(self, &mut faults);
        faults.check()
    }

    fn check_for_credit_risk_plus(&self, faults: &mut Violations) {
        let asked = [
            ("method", self.method != MethodChoice::Auto, "has one method; choose auto"),
            (
                "cubature",
                self.cubature.is_some(),
                "integrates its sectors in closed form; leave the cubature out",
            ),
            ("sensitivities", self.sensitivities, "gives no sensitivities; ask for contributions"),
            ("validate", self.validate, "has no latent variables to simulate; leave this out"),
        ];
        for (field, _, problem) in asked.into_iter().filter(|asked| asked.1) {
            faults.add(field, format!("CreditRisk+ {problem}"));
        }
    }
}
