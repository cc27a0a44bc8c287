//! The fit of Poisson margins and copulas to rows of counts.

use super::{QUICK_BYTES, default_id, hash, refusal, whole};
use crate::compute::run::Run;
use crate::compute::task::{Outcome, Task};
use crate::status::bad_field;
use lossfold_api::v1::risk_event::Kind;
use lossfold_api::v1::{self};
use lossfold_counts::{Candidate, Comparison, Copula, Error, Estimate, Family, Observations, pairs};
use lossfold_run::{Monitor, Quoted};
use prost::Message;
use tonic::Status;

/// A Poisson count's dispersion has a larger normal score about once in 16,000 fits.
const UNLIKE_POISSON: f64 = 4.0;

pub(in crate::compute) struct Fit(pub v1::CountsFitQuery);

impl Fit {
    fn values(&self) -> usize {
        self.0.columns.iter().map(|column| column.values.len() + column.id.len() + 16).sum()
    }

    fn is_held(&self) -> bool {
        self.0.theta.is_some() || !self.0.rho.is_empty()
    }

    fn candidates(&self) -> Result<Vec<Candidate>, Status> {
        let v1::CountsFitQuery { columns: _, copulas, pairwise, theta, rho, time_limit_seconds: _ } = &self.0;
        let mut families = Vec::new();
        for name in copulas {
            let family = Family::named(name).map_err(|error| bad_field("query.copulas", error))?;
            families.extend((!families.contains(&family)).then_some(family));
        }
        if families.is_empty() {
            families = if rho.is_empty() { Family::ALL.into() } else { vec![Family::Gaussian] };
        }
        if *pairwise && (self.is_held() || !families.contains(&Family::Gaussian)) {
            return Err(bad_field(
                "query.pairwise",
                "it is for fitting the Gaussian copula's correlations; leave it out",
            ));
        }
        if self.is_held() {
            let [family] = families[..] else {
                return Err(bad_field(
                    "query.copulas",
                    "a given theta or rho belongs to one copula; name just that one",
                ));
            };
            return Ok(vec![Candidate::Held(
                Copula::new(family, *theta, rho).map_err(|error| refusal("", error))?,
            )]);
        }
        let candidate = |family| match family {
            Family::Gaussian if *pairwise => Candidate::Pairwise,
            _ => Candidate::Free(family),
        };
        Ok(families.into_iter().map(candidate).collect())
    }
}

impl Task for Fit {
    fn is_small(&self) -> bool {
        self.0.columns.len() + self.0.copulas.len() < 100
            && self.values() < QUICK_BYTES
            && self.0.encoded_len() <= QUICK_BYTES
    }

    fn identify(&mut self) -> blake3::Hash {
        hash("counts fit", &self.0)
    }

    fn memory(&self, _workers: u64) -> u64 {
        /// The tables that many rows share, and the list of the best law.
        const FIXED_BYTES: u64 = 24 << 20;
        const VALUE_BYTES: usize = 24;
        /// A value that differs from all others has its own interval and side. The limit on corners lets
        /// three full columns be such.
        const DISTINCT_BYTES: usize = 200;
        let (values, distinct) = (self.values(), 3 * lossfold_counts::limits::ROWS);
        FIXED_BYTES + (VALUE_BYTES * values + DISTINCT_BYTES * values.min(distinct)) as u64
    }

    fn run(self: Box<Self>, run: &Run) -> Result<Outcome, Status> {
        run.limit_time(self.0.time_limit_seconds)?;
        let (candidates, columns) = (self.candidates()?, &self.0.columns);
        let named: Vec<(&str, &[u32])> =
            columns.iter().map(|column| (&*column.id, &*column.values)).collect();
        let fitted: Result<Comparison, Error> = Observations::new(&named)
            .and_then(|data| lossfold_counts::fit(&data, &candidates, &|| run.cancelled()));
        let comparison = fitted.map_err(|error| refusal("", error))?;
        let id = |(index, column): (usize, &v1::CountColumn)| match &*column.id {
            "" => default_id(index),
            id => id.to_owned(),
        };
        let ids: Vec<String> = columns.iter().enumerate().map(id).collect();
        let fits: Vec<v1::CopulaFit> = comparison.fits.iter().map(|fit| message(fit, &ids)).collect();
        let margins = || comparison.margins.iter();
        Ok(whole(vec![Kind::CountsFit(v1::CountsFit {
            row_count: columns[0].values.len() as u32,
            means: margins().map(|margin| margin.mean).collect(),
            mean_standard_errors: margins().map(|margin| margin.standard_error).collect(),
            dispersions: margins().map(|margin| margin.dispersion).collect(),
            copula: fits[0].id.clone(),
            theta: fits[0].theta,
            theta_standard_error: fits[0].theta_standard_error,
            log_likelihood: fits[0].log_likelihood,
            warnings: warnings(&comparison, &ids, self.is_held()),
            ids,
            fits,
            compute_seconds: run.took().as_secs_f64(),
            cached: false,
        })]))
    }
}

fn message(fit: &lossfold_counts::Fit, ids: &[String]) -> v1::CopulaFit {
    let single = if let [single] = fit.parameters[..] { Some(single) } else { None };
    let correlation = |((i, j), rho): ((usize, usize), &Estimate)| v1::CountCorrelation {
        first: ids[i].clone(),
        second: ids[j].clone(),
        rho: rho.value,
        standard_error: rho.standard_error,
    };
    v1::CopulaFit {
        id: fit.copula.family().name().to_owned(),
        theta: single.map(|theta| theta.value),
        theta_standard_error: single.and_then(|theta| theta.standard_error),
        correlations: match fit.copula {
            Copula::Gaussian(_) => {
                pairs(ids.len()).zip(fit.parameters.iter().cycle()).map(correlation).collect()
            }
            _ => Vec::new(),
        },
        log_likelihood: fit.log_likelihood,
        log_likelihood_error: fit.log_likelihood_error,
        aic: fit.aic,
        divergence: fit.divergence,
        divergence_from_best: fit.divergence_from_best,
    }
}

fn warnings(Comparison { margins, fits }: &Comparison, ids: &[String], held: bool) -> Vec<String> {
    let mut warnings = Vec::new();
    for (margin, id) in
        margins.iter().zip(ids).filter(|(margin, _)| margin.dispersion_score.abs() > UNLIKE_POISSON)
    {
        warnings.push(format!(
            "The variance of {} is {:.2} times its mean, so it is no Poisson count, and the copula's parameter is biased.",
            Quoted(id),
            margin.dispersion
        ));
    }
    for fit in fits {
        let family = fit.copula.family();
        if held {
            warnings
                .push(format!("The {family} copula is held as it was given, and only the means are fitted."));
        } else if fit.repaired {
            warnings.push("The pairs' correlations contradicted each other, and were moved to a valid matrix, so they have no standard errors.".to_owned());
        } else if let Some(open) = fit.parameters.iter().find(|parameter| parameter.standard_error.is_none())
        {
            warnings.push(format!(
                "The {family} copula's parameter {:.6} has no standard error: it is at an end of its range, or the likelihood is flat there.",
                open.value
            ));
        }
    }
    if fits.len() > 1 && fits[0].divergence_from_best.is_none() {
        warnings.push(
            "The best law has too many likely combinations to list, so the divergences from it are left out."
                .to_owned(),
        );
    }
    warnings
}
