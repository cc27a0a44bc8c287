//! Every route.

use super::reply::{self, Refusal, Reply};
use super::request::Received;
use super::route::{Format, Parameter, Route, Values};
use super::{books, computations, jobs, openapi};
use crate::ask::Asks;
use crate::{aggregate, calibrate, capital, counts, drc, explain, factors, optimise, risk, tranche};
use clap::Args;
use futures_util::future::BoxFuture;
use http::{Method, StatusCode, header};
use lossfold_run::Quoted;
use percent_encoding::percent_decode_str;
use std::sync::LazyLock;
use tonic::Status;

type Handler = fn(Received) -> BoxFuture<'static, Reply>;

const PLAIN: &[Format] = &[Format::Json, Format::Csv, Format::Table];
const REPORTED: &[Format] = &[Format::Json, Format::Csv, Format::Table, Format::Html];
const ALL: &[Format] = &[Format::Json, Format::Csv, Format::Table, Format::Html, Format::Pmf];

const REQUEST_ID: Parameter = Parameter {
    name: "request-id",
    help: "Makes a retry safe: the same id has its effect once",
    values: Values::Text,
};
const PAGE_TOKEN: Parameter =
    Parameter { name: "page-token", help: "The nextPageToken of the page before", values: Values::Text };
const OF_RISK: [Parameter; 4] = [
    Parameter {
        name: "priority",
        help: "Its place among other work. The default is interactive, or batch for a job",
        values: Values::OneOf(&["interactive", "batch"]),
    },
    Parameter {
        name: "detach",
        help: "Leave it as a job, and answer with the job's id",
        values: Values::Switch,
    },
    REQUEST_ID,
    Parameter {
        name: "sensitivities",
        help: "Add the derivatives of VaR and ES to each PD, loss and loading",
        values: Values::Switch,
    },
];
const OF_COMPUTATIONS: &[Parameter] = OF_RISK.split_at(3).0;
const STATE: Parameter = Parameter {
    name: "state",
    help: "List only the jobs in this state",
    values: Values::OneOf(&["queued", "running", "succeeded", "failed", "cancelled"]),
};

fn route(method: Method, path: &'static str, id: &'static str, rpc: &'static str) -> Route {
    Route {
        method,
        path,
        id,
        rpc,
        flags: None,
        message: None,
        parameters: &[],
        formats: &[Format::Json],
        results: &[],
    }
}

fn computation<A: Asks + clap::FromArgMatches + 'static>(
    path: &'static str,
    id: &'static str,
    rpc: &'static str,
    message: &'static str,
    results: &'static [&'static str],
    formats: &'static [Format],
) -> (Route, Handler) {
    let parameters = if path == "/v1/risk" { &OF_RISK } else { OF_COMPUTATIONS };
    let (flags, message) = (Some(A::augment_args as _), Some(message));
    (
        Route { flags, message, parameters, formats, results, ..route(Method::POST, path, id, rpc) },
        |received| {
            Box::pin(computations::answer(received, |matches, files| {
                A::from_arg_matches(matches)?.question(files)
            }))
        },
    )
}

static ROUTES: LazyLock<Vec<(Route, Handler)>> = LazyLock::new(|| {
    macro_rules! computation {
        ($flags:ty, $path:literal, $id:literal, $rpc:literal, $query:literal => $result:literal, $formats:expr) => {
            computation::<$flags>(
                $path,
                $id,
                concat!("lossfold.v1.RiskService/", $rpc),
                $query,
                &[$result, "DetachedJob"],
                $formats,
            )
        };
    }
    macro_rules! other {
        ($method:ident $path:literal, $id:literal, $rpc:literal, $handler:path $(, $field:ident: $value:expr)*) => {
            (
                Route { $($field: $value,)* ..route(Method::$method, $path, $id, concat!("lossfold.v1.", $rpc)) },
                (|received| Box::pin($handler(received))) as Handler,
            )
        };
    }
    let (upload, fill) =
        (Some(crate::books::Upload::augment_args as _), Some(crate::books::Apply::augment_args as _));
    vec![
        computation!(risk::Arguments, "/v1/risk", "risk", "ComputeLossDistribution", "RiskQuery" => "RiskResult", ALL),
        computation!(drc::Arguments, "/v1/drc", "drc", "ComputeDefaultRiskCharge", "DrcQuery" => "DrcResult", ALL),
        computation!(explain::Arguments, "/v1/explain", "explain", "ExplainChange", "ExplainQuery" => "ExplainResult", REPORTED),
        computation!(capital::Arguments, "/v1/capital", "capital", "ComputeCapital", "CapitalQuery" => "CapitalResult", REPORTED),
        computation!(optimise::Arguments, "/v1/optimise", "optimise", "OptimiseSizes", "OptimiseQuery" => "OptimiseResult", PLAIN),
        computation!(tranche::Arguments, "/v1/tranche", "tranche", "PriceTranches", "TrancheQuery" => "TrancheResult", PLAIN),
        computation!(calibrate::Arguments, "/v1/calibrate", "calibrate", "Calibrate", "CalibrationQuery" => "CalibrationResult", REPORTED),
        computation!(factors::Arguments, "/v1/factors", "factors", "EstimateFactors", "FactorsQuery" => "FactorsResult", PLAIN),
        computation!(aggregate::Arguments, "/v1/aggregate", "aggregate", "ComputeAggregate", "AggregateQuery" => "AggregateResult", ALL),
        computation!(counts::Probability, "/v1/counts/probability", "countsProbability", "ComputeCountsProbability", "CountsProbabilityQuery" => "CountsProbability", PLAIN),
        computation!(counts::Sample, "/v1/counts/sample", "countsSample", "SampleCounts", "CountsSampleQuery" => "CountsSample", PLAIN),
        computation!(counts::Fit, "/v1/counts/fit", "countsFit", "FitCounts", "CountsFitQuery" => "CountsFit", PLAIN),
        other!(GET "/v1/books", "listBooks", "BookService/ListBooks", books::list, parameters: &[PAGE_TOKEN], results: &["BookList"]),
        other!(POST "/v1/books", "storeBook", "BookService/StoreBook", books::store, flags: upload, message: Some("Book"), results: &["BookId"]),
        other!(PUT "/v1/books/{name}", "storeLiveBook", "LiveBookService/StoreLiveBook", books::store, flags: upload, message: Some("StoreLiveBookRequest"), results: &["LiveBookVersion"]),
        other!(GET "/v1/books/{name}", "getBook", "LiveBookService/GetLiveBook", books::describe, results: &["LiveBook", "StoredBook"]),
        other!(DELETE "/v1/books/{name}", "deleteBook", "LiveBookService/DeleteLiveBook", books::delete, results: &["DeleteLiveBookResponse"]),
        other!(GET "/v1/books/{name}/rows", "downloadBook", "LiveBookService/DownloadLiveBook", books::download, formats: &[Format::Csv]),
        other!(POST "/v1/books/{name}/fills", "applyFill", "LiveBookService/ApplyFill", books::apply, flags: fill, message: Some("ApplyFillRequest"), parameters: &[REQUEST_ID], results: &["ApplyFillResponse"]),
        other!(POST "/v1/books/{name}/grants", "shareBook", "LiveBookService/ShareLiveBook", books::share, message: Some("Grant"), results: &["ShareLiveBookResponse"]),
        other!(GET "/v1/jobs", "listJobs", "JobService/ListJobs", jobs::list, parameters: &[STATE, PAGE_TOKEN], results: &["ListJobsResponse"]),
        other!(GET "/v1/jobs/{id}", "getJob", "JobService/GetJob", jobs::describe, results: &["Job"]),
        other!(GET "/v1/jobs/{id}/result", "waitForJob", "JobService/WatchJob", jobs::wait, formats: ALL, results: &["JobResult"]),
        other!(POST "/v1/jobs/{id}/cancel", "cancelJob", "JobService/CancelJob", jobs::cancel, results: &["Job"]),
        (route(Method::GET, "/openapi.json", "describe", "openapi"), |_| Box::pin(describe())),
    ]
});

async fn describe() -> Reply {
    static DESCRIPTION: LazyLock<serde_json::Value> = LazyLock::new(|| {
        openapi::describe(ROUTES.iter().map(|own| &own.0).filter(|own| own.path.starts_with("/v1/")))
    });
    Ok(reply::json(&*DESCRIPTION))
}

/// The segment that stands for the name in braces, or nothing. `None` if the path is another.
fn subject_in<'a>(path: &'a str, route: &Route) -> Option<&'a str> {
    let Some((before, rest)) = route.path.split_once('{') else { return (path == route.path).then_some("") };
    let subject = path.strip_prefix(before)?.strip_suffix(rest.split_once('}')?.1)?;
    (!subject.is_empty() && !subject.contains('/')).then_some(subject)
}

/// The route of a request, its handler, and the book or the job that its path names.
pub fn find(method: &Method, path: &str) -> Result<(&'static Route, Handler, String), Refusal> {
    let on_path =
        || ROUTES.iter().filter_map(|(route, handler)| Some((route, *handler, subject_in(path, route)?)));
    if let Some((route, handler, subject)) = on_path().find(|found| found.0.method == method) {
        return Ok((route, handler, percent_decode_str(subject).decode_utf8_lossy().into_owned()));
    }
    let allowed = Vec::from_iter(on_path().map(|found| found.0.method.as_str())).join(", ");
    if allowed.is_empty() {
        return Err(Status::not_found(format!(
            "there is nothing at {}; /openapi.json lists the paths",
            Quoted(path)
        ))
        .into());
    }
    let problem = format!("this path does not take {}; use {allowed}", Quoted(method.as_str()));
    Err(Refusal::with_code(StatusCode::METHOD_NOT_ALLOWED, "", problem).with_header(header::ALLOW, &allowed))
}
