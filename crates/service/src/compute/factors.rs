//! The factor model that explains a history of returns.

use super::response;
use super::run::{Run, invalid};
use super::task::{Outcome, Task};
use lossfold_api::v1::risk_event::Kind;
use lossfold_api::v1::{self, FactorsQuery, FactorsResult};
use lossfold_credit::limits::DEFAULT_TIME_LIMIT_SECONDS;
use lossfold_factors::{Estimate, History, Issuers, Loadings, Pair, Series};
use lossfold_files::Date;
use lossfold_run::{Quoted, Violations};
use prost::Message;
use tonic::Status;

pub(super) struct Factors(pub FactorsQuery);

fn history(given: v1::MarketHistory, series: &str, every: u32) -> Result<History, Violations> {
    let first: Date = "2000-01-01".parse().expect("it is a date");
    let day = |(row, text): (usize, String)| match text.parse::<Date>() {
        Ok(date) => Ok((date.days_since(first), date.to_string())),
        Err(remedy) => Err(Violations::one(
            &format!("history.dates[{row}]"),
            format!("{} is no date; {remedy}", Quoted(&text)),
        )),
    };
    Ok(History {
        days: given.dates.into_iter().enumerate().map(day).collect::<Result<_, _>>()?,
        columns: given.columns.into_iter().map(|own| (own.obligor, own.values)).collect(),
        series: Series::named(series)?,
        every: every.max(1) as usize,
    })
}

fn issuers(columns: Vec<v1::LabelColumn>) -> Issuers {
    let mut issuers = Issuers { obligors: Vec::new(), kinds: Vec::new() };
    for v1::LabelColumn { name, values } in columns {
        match name.strip_prefix("factor_") {
            Some(kind) => issuers.kinds.push((kind.to_owned(), values)),
            None if name == "obligor" => issuers.obligors = values,
            None => {}
        }
    }
    issuers
}

/// The result without its lists, and then those.
fn events(found: Estimate, compute_seconds: f64) -> Vec<Kind> {
    let Estimate {
        kinds,
        factors,
        correlations,
        obligors,
        factor_pairs,
        pairs,
        difference,
        mean_explained,
        periods,
        years,
        converged,
        warnings,
    } = found;
    let loadings =
        |Loadings { id, factors: picks, betas, explained, returns }: Loadings| v1::ObligorLoadings {
            id,
            factors: picks.into_iter().map(|pick| factors[pick].clone()).collect(),
            betas,
            explained,
            return_count: returns as u32,
        };
    let pair = |Pair { names: [first, second], observed, model }: Pair| v1::PairCorrelation {
        first,
        second,
        observed,
        model,
    };
    let first = FactorsResult {
        kinds,
        matrix: Some(v1::CorrelationMatrix { names: factors.clone(), values: correlations }),
        pair_difference: difference.map(|own| own.0),
        pair_noise: difference.map(|own| own.1),
        mean_explained,
        period_count: periods as u32,
        years,
        converged,
        warnings,
        compute_seconds,
        ..FactorsResult::default()
    };
    let (mut parts, empty) = (vec![first], FactorsResult::default);
    parts.extend(
        response::in_chunks(obligors.into_iter().map(loadings))
            .map(|obligors| FactorsResult { obligors, ..empty() }),
    );
    parts.extend(
        response::in_chunks(factor_pairs.into_iter().map(pair))
            .map(|factor_pairs| FactorsResult { factor_pairs, ..empty() }),
    );
    parts.extend(
        response::in_chunks(pairs.into_iter().map(pair)).map(|pairs| FactorsResult { pairs, ..empty() }),
    );
    parts.into_iter().map(Kind::Factors).collect()
}

impl Task for Factors {
    fn is_small(&self) -> bool {
        let cells = self.0.history.iter().map(|own| own.dates.len() * own.columns.len());
        cells.chain(self.0.issuers.iter().map(|own| own.values.len())).sum::<usize>() <= 20_000
    }

    fn identify(&mut self) -> blake3::Hash {
        blake3::Hasher::new_derive_key("factors").update(&self.0.encode_to_vec()).finalize()
    }

    fn memory(&self, _: u64) -> u64 {
        (1 << 20) + 2 * self.0.encoded_len() as u64
    }

    fn run(self: Box<Self>, run: &Run) -> Result<Outcome, Status> {
        let FactorsQuery { history: given, series, issuers: columns, every, time_limit_seconds } = self.0;
        let (seconds, mut faults) =
            (time_limit_seconds.unwrap_or(DEFAULT_TIME_LIMIT_SECONDS), Violations::default());
        lossfold_credit::query::check_time_limit(seconds, &mut faults);
        let history = faults
            .check()
            .and_then(|()| history(given.unwrap_or_default(), &series, every))
            .map_err(invalid)?;
        let is_late = || run.took().as_secs_f64() > seconds;
        let found = lossfold_factors::estimate(history, &issuers(columns), run, &is_late)
            .map_err(|error| run.status(error))?;
        let converged = found.converged;
        Ok(Outcome {
            events: events(found, run.took().as_secs_f64()),
            converged,
            cut_short: !converged && is_late(),
        })
    }
}
