//! Estimates the correlations of the factors, and each obligor's loadings on them, from returns (MAR33.20 and MAR33.27,
//! CRR 325bn(1)(c)).
//!
//! `scores` makes normal scores of a history, `structure` says which factors each obligor has, `fit` finds the likeliest
//! model, and `pairs` sets its correlations beside the observed ones.
//!
//! This crate is internal to lossfold: its interface may change in any release.

mod fit;
pub mod limits;
mod pairs;
mod scores;
mod structure;

pub use pairs::Pair;
pub use scores::{History, Series};
pub use structure::Issuers;

use lossfold_run::{Error, Monitor, Quoted, Violations};
use scores::Scores;
use structure::Structure;

/// MAR33.27(2), CRR 325bn(1)(c). Ten years of weekly returns end a week short of that.
const LEAST_YEARS: f64 = 10.0 - 1.0 / 26.0;

pub struct Loadings {
    pub id: String,
    /// By their places in [`Estimate::factors`].
    pub factors: Vec<usize>,
    pub betas: Vec<f64>,
    pub explained: f64,
    pub returns: usize,
}

pub struct Estimate {
    pub kinds: Vec<String>,
    pub factors: Vec<String>,
    /// Row by row.
    pub correlations: Vec<f64>,
    pub obligors: Vec<Loadings>,
    pub factor_pairs: Vec<Pair>,
    pub pairs: Vec<Pair>,
    /// The root mean square over the pairs of observed less model, and what noise alone would make it.
    pub difference: Option<(f64, f64)>,
    pub mean_explained: f64,
    pub periods: usize,
    pub years: f64,
    pub converged: bool,
    pub warnings: Vec<String>,
}

/// It returns the fit so far once `is_late` says so.
pub fn estimate(
    history: History,
    issuers: &Issuers,
    monitor: &dyn Monitor,
    is_late: &dyn Fn() -> bool,
) -> Result<Estimate, Error> {
    let (structure, mut warnings) = (Structure::new(issuers)?, Vec::new());
    let years = history.years();
    let scores = Scores::new(history, &issuers.obligors, &mut warnings)?;
    let with_history = Vec::from_iter((0..structure.len()).filter(|&own| scores.count(own) > 0));
    if with_history.len() < limits::LEAST_OBLIGORS {
        let (count, least, returns) = (with_history.len(), limits::LEAST_OBLIGORS, limits::LEAST_RETURNS);
        let problem = format!(
            "{count} of the issuers have a column with {returns} returns that vary, and {least} are needed; check that the headings are the obligors' names"
        );
        return Err(Violations::one("history", problem).into());
    }
    let model = fit::fit(&scores, &structure, monitor, is_late)?;
    let loadings = |(own, id): (usize, &String)| Loadings {
        id: id.clone(),
        factors: structure.picks(own).to_vec(),
        betas: model.betas(own).to_vec(),
        explained: model.covariance(&structure, own, own),
        returns: scores.count(own),
    };
    let obligors = Vec::from_iter(issuers.obligors.iter().enumerate().map(loadings));
    let (pairs, difference) =
        pairs::of_obligors(&scores, &structure, &model, &with_history, &issuers.obligors);
    warnings.extend(shortcomings(&structure, &scores, years, model.converged));
    Ok(Estimate {
        mean_explained: with_history.iter().map(|&own| obligors[own].explained).sum::<f64>()
            / with_history.len() as f64,
        factor_pairs: pairs::of_factors(&scores, &structure, &model),
        correlations: model.correlations.iter().copied().collect(),
        kinds: issuers.kinds.iter().map(|kind| kind.0.clone()).collect(),
        factors: structure.names,
        periods: scores.periods,
        converged: model.converged,
        obligors,
        pairs,
        difference,
        years,
        warnings,
    })
}

fn shortcomings(structure: &Structure, scores: &Scores, years: f64, converged: bool) -> Vec<String> {
    let (members, without) =
        (structure.members(scores), (0..structure.len()).filter(|&own| scores.count(own) == 0).count());
    let thin = |count: usize| {
        let names = structure.names.iter().zip(&members).filter(|own| *own.1 == count).take(12);
        Some(Vec::from_iter(names.map(|own| Quoted(own.0).to_string())).join(", "))
            .filter(|names| !names.is_empty())
    };
    let all = [
        (years < LEAST_YEARS).then(|| {
            format!("The history spans {years:.1} years. The rules ask for ten, with a period of stress among them (MAR33.27, CRR 325bn(1)(c)).")
        }),
        (structure.kinds < 2).then(|| "The rules ask for two types of systematic factor (MAR33.20(1)). Give a factor_ column for each.".to_owned()),
        (scores.periods as f64 > 100.0 * years).then(|| {
            "The returns are daily. Markets that close at different hours then seem less correlated than they are, so join every 5 into a week.".to_owned()
        }),
        (without > 0).then(|| format!("{without} of the obligors have no history, and get the loadings of their peers.")),
        thin(0).map(|names| format!("No obligor with a history has the factor {names}, so it is correlated as the others of its kind are on average.")),
        thin(1).map(|names| format!("One history cannot tell the factor {names} from its obligor's own moves, so that has the mean loading of the kind.")),
        (!converged).then(|| "The fit had not stopped changing when its limit was reached. Allow more time.".to_owned()),
    ];
    all.into_iter().flatten().collect()
}
