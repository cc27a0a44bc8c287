//! A computing command as a request.

use super::reply::{self, Reply};
use super::request::Received;
use super::route::Format;
use crate::ask::Question;
use crate::connection::Connection;
use crate::failure::Failure;
use crate::files::Files;
use crate::notes::{self, Notes};
use crate::page::Extras;
use clap::ArgMatches;
use lossfold_api::v1::job_spec::Work;
use lossfold_api::v1::*;
use lossfold_files::Remarks;
use lossfold_service::status;
use tonic::Status;

type Ask = fn(&ArgMatches, &Files) -> Result<Question, Failure>;

pub async fn answer(mut received: Received, ask: Ask) -> Reply {
    let (format, is_job) = (received.format, received.is_on("detach"));
    let request_id = received.parameter("request-id").map(str::to_owned);
    if request_id.is_some() && !is_job {
        return Err(
            status::bad_field("request-id", "only a job has a request-id; give detach=true too").into()
        );
    }
    let (question, remarks) = match received.is_json() {
        true => (of_json(&mut received).await?, Remarks::default()),
        false => received.read(implied_flags(&received), None, ask).await?,
    };
    let Received { service, call, .. } = received;
    if is_job {
        let submitted =
            service.jobs.submit(&call, vec![question.into_job(request_id.unwrap_or_default())]).await?;
        let job = crate::jobs::accepted(submitted)?;
        return Ok(reply::with_remarks(reply::json(&serde_json::json!({ "job": job.id })), &remarks));
    }
    let (open, notes) = (Connection::Serving(service.compute.clone(), call.clone()), question.notes.clone());
    let answered = question.answer(&open, format == Format::Html).await;
    reply::answer((&service, &call), format, answered.map_err(|own| notes::placed(&notes, own))?, remarks)
        .await
}

/// The flags that the route's own parameters stand for. No file is opened by the names that they give.
fn implied_flags(received: &Received) -> Vec<String> {
    let flags = [
        // Some flags need a server, and this is it.
        Some("--server=-".to_owned()),
        (received.format == Format::Html).then(|| "--report=-".to_owned()),
        (received.format == Format::Pmf).then(|| "--pmf=-".to_owned()),
        received.parameter("priority").map(|priority| format!("--priority={priority}")),
        received.is_on("detach").then(|| "--detach".to_owned()),
        received.is_on("sensitivities").then(|| "--sensitivities".to_owned()),
    ];
    flags.into_iter().flatten().collect()
}

async fn of_json(received: &mut Received) -> Result<Question, Status> {
    let priority = match received.parameter("priority") {
        None => Priority::Unspecified,
        Some("batch") => Priority::Batch,
        Some(_) => Priority::Interactive,
    } as i32;
    let (message, with_sensitivities) =
        (received.route.message.unwrap_or_default(), received.is_on("sensitivities"));
    let parse = move |json: &[u8]| {
        macro_rules! work {
            ($kind:ident, $request:ident) => {
                Work::$kind($request { query: Some(serde_json::from_slice(json)?), priority })
            };
        }
        Ok(match message {
            "RiskQuery" if with_sensitivities => work!(Sensitivities, ComputeSensitivitiesRequest),
            "RiskQuery" => work!(LossDistribution, ComputeLossDistributionRequest),
            "DrcQuery" => work!(Drc, ComputeDefaultRiskChargeRequest),
            "ExplainQuery" => work!(Explanation, ExplainChangeRequest),
            "CapitalQuery" => work!(Capital, ComputeCapitalRequest),
            "OptimiseQuery" => work!(Optimum, OptimiseSizesRequest),
            "TrancheQuery" => work!(Tranches, PriceTranchesRequest),
            "CalibrationQuery" => work!(Calibration, CalibrateRequest),
            "FactorsQuery" => work!(Factors, EstimateFactorsRequest),
            "AggregateQuery" => work!(Aggregate, ComputeAggregateRequest),
            "CountsProbabilityQuery" => work!(CountsProbability, ComputeCountsProbabilityRequest),
            "CountsSampleQuery" => work!(CountsSample, SampleCountsRequest),
            "CountsFitQuery" => work!(CountsFit, FitCountsRequest),
            _ => unreachable!("a computation's route names one of these"),
        })
    };
    let mut work = received.message_by(parse).await?;
    let (pmf, is_page) = (received.format == Format::Pmf, received.format == Format::Html);
    let mut extras = Extras { subject: "a query in JSON".to_owned(), ..Extras::default() };
    match &mut work {
        Work::LossDistribution(ComputeLossDistributionRequest { query: Some(query), .. })
        | Work::Sensitivities(ComputeSensitivitiesRequest { query: Some(query), .. }) => {
            query.pmf |= pmf;
            extras.inputs = Extras::of_query(query, &Notes::new(), Vec::new()).inputs;
        }
        Work::Drc(ComputeDefaultRiskChargeRequest { query: Some(query), .. }) => query.pmf |= pmf,
        Work::Aggregate(ComputeAggregateRequest { query: Some(query), .. }) => {
            query.pmf |= pmf || is_page;
            extras.model = is_page.then(|| query.model.clone());
        }
        Work::Capital(ComputeCapitalRequest { query: Some(query), .. }) if is_page => {
            query.report.get_or_insert_default();
        }
        _ => {}
    }
    Ok(Question { work, notes: Notes::new(), extras })
}
