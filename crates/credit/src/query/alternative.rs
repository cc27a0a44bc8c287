//! The methods that must be asked for by name: simulations and approximations. What each cannot do is refused here.

use crate::limits;
use crate::query::{MethodChoice, Query};
use lossfold_run::Violations;

/// One more digit takes a simulation a hundred times the paths, so it has a default of its own.
const SIMULATED_TOLERANCE: f64 = 1e-2;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Alternative {
    Simulation(Sampling),
    Vasicek,
    /// The large names one way, and the rest by a limit theorem.
    Limit(Large, Theorem),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sampling {
    Plain,
    /// Each draw of the factors serves several paths.
    TwoLevel,
    /// The factors are drawn towards the tail, and the paths weighted back.
    Importance,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Large {
    None,
    Exact,
    Simulated,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Theorem {
    LargeNumbers,
    CentralLimit,
}

impl Alternative {
    pub(crate) const ALL: [(&'static str, Self); 10] = [
        ("monte-carlo", Self::Simulation(Sampling::Plain)),
        ("two-level", Self::Simulation(Sampling::TwoLevel)),
        ("importance", Self::Simulation(Sampling::Importance)),
        ("vasicek", Self::Vasicek),
        ("lln", Self::Limit(Large::None, Theorem::LargeNumbers)),
        ("clt", Self::Limit(Large::None, Theorem::CentralLimit)),
        ("exact-lln", Self::Limit(Large::Exact, Theorem::LargeNumbers)),
        ("exact-clt", Self::Limit(Large::Exact, Theorem::CentralLimit)),
        ("simulated-lln", Self::Limit(Large::Simulated, Theorem::LargeNumbers)),
        ("simulated-clt", Self::Limit(Large::Simulated, Theorem::CentralLimit)),
    ];

    pub fn name(self) -> &'static str {
        Self::ALL.iter().find(|named| named.1 == self).expect("every alternative is listed").0
    }

    pub(crate) fn of(query: &Query) -> Option<Self> {
        if let MethodChoice::Alternative(method) = query.method { Some(method) } else { None }
    }

    /// Whether it knows how far it may lie from the model.
    pub(crate) fn states_errors(self) -> bool {
        matches!(self, Self::Simulation(_) | Self::Limit(Large::None | Large::Exact, Theorem::CentralLimit))
    }

    fn is_simulated(self) -> bool {
        matches!(self, Self::Simulation(_) | Self::Limit(Large::Simulated, _))
    }

    pub(crate) fn tolerance(self, query: &Query, independent_factors: usize) -> f64 {
        match self.is_simulated() {
            true => query.tolerance.unwrap_or(SIMULATED_TOLERANCE),
            false => query.tolerance(independent_factors),
        }
    }
}

/// The parts of a query that concern simulation, validation and draws.
pub(crate) fn check(query: &Query, faults: &mut Violations) {
    let method = Alternative::of(query);
    let simulates = query.validate || matches!(method, Some(Alternative::Simulation(_)));
    let counts = [
        ("paths", query.paths, limits::PATHS),
        ("inner_paths", query.inner_paths.map(u64::from), limits::INNER_PATHS),
        ("draws", Some(query.draws.into()), 0..=limits::DRAWS),
    ];
    for (field, given, range) in counts {
        if let Some(given) = given.filter(|given| !range.contains(given)) {
            let (least, most) = (range.start().max(&1), range.end());
            faults.add(field, format!("{given} is out of range; give a whole number from {least} to {most}"));
        }
    }
    if query.paths.is_some() && !simulates {
        let problem = "nothing here draws paths; choose the method monte-carlo, two-level or importance, or ask for validation";
        faults.add("paths", problem);
    }
    if query.inner_paths.is_some() && method != Some(Alternative::Simulation(Sampling::TwoLevel)) {
        faults.add("inner_paths", "only the method two-level has inner paths; choose it, or leave them out");
    }
    for (index, confidence) in query.confidences().iter().enumerate().filter(|_| simulates) {
        if (limits::SIMULATED_CONFIDENCE.next_up()..1.0).contains(confidence) {
            let most = limits::SIMULATED_CONFIDENCE;
            let problem = format!(
                "a simulation reaches the confidence {most}, and not {confidence}; lower it, or do without the simulation"
            );
            faults.add(format!("confidences[{index}]"), problem);
        }
    }
    let Some(method) = method else { return };
    let (name, by_paths) = (method.name(), matches!(method, Alternative::Simulation(_)));
    let attributes = by_paths || method == Alternative::Vasicek;
    let refusals = [
        (query.sensitivities, "sensitivities", "gives no sensitivities; choose auto"),
        (
            query.contributions && !attributes,
            "contributions",
            "gives no contributions; choose auto, vasicek or a simulation",
        ),
        (
            query.reverse_stress && !attributes,
            "reverse_stress",
            "gives no reverse stress; choose auto, vasicek or a simulation",
        ),
        (
            !query.cdf_at.is_empty() && !method.states_errors(),
            "cdf_at",
            "cannot state the error of a probability; ask for its pmf, or choose clt",
        ),
        (!query.tranches.is_empty(), "tranches", "gives no tranches; choose auto"),
        (
            query.cubature.is_some(),
            "cubature",
            "chooses its own values of the factors; leave the cubature out",
        ),
    ];
    for (_, field, problem) in refusals.into_iter().filter(|refusal| refusal.0) {
        faults.add(field, format!("the method {name} {problem}"));
    }
}

/// Validation, draws and tranches are of one book.
pub(crate) fn check_what_if(query: &Query) -> Result<(), Violations> {
    let asked =
        [("validate", query.validate), ("draws", query.draws > 0), ("tranches", !query.tranches.is_empty())];
    match asked.into_iter().find(|asked| asked.1) {
        Some((field, _)) => {
            Err(Violations::one(field, "this does not go with a what-if; ask about the changed book itself"))
        }
        None => Ok(()),
    }
}
