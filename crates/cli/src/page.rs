//! `--report`: what a page shows beside the answer.

use crate::notes::{self, Notes};
use lossfold_api::Answer;
use lossfold_api::v1::risk_query::Source;
use lossfold_api::v1::{DrcTerms, Model, RiskQuery, RiskResult};
use lossfold_report::{Page, Sources, Split, fixed};
use std::io::{self, Write};

const CONTRIBUTORS: &str = "Largest contributors";

#[derive(Default)]
pub struct Extras {
    /// The notes of the request.
    pub files: Notes,
    pub subject: String,
    pub inputs: Vec<(String, String)>,
    pub notes: Vec<String>,
    /// Those of the notes that say what the page lacks, which the user is told too.
    pub told: Vec<String>,
    /// The text of the model of `aggregate`.
    pub model: Option<String>,
    pub positions: Option<Answer>,
    pub sketch: Option<Answer>,
}

impl Extras {
    /// A job's page shows what its answer holds, and the inputs that its command noted.
    pub fn of_job(id: &str, files: &Notes) -> Self {
        let mut inputs = notes::inputs(files);
        if inputs.is_empty() {
            inputs.push(("Model and stress".to_owned(), "not recorded with the job".to_owned()));
        }
        Self {
            files: files.clone(),
            subject: subject(files).unwrap_or(format!("job {id}")),
            inputs: [("Job".to_owned(), id.to_owned())].into_iter().chain(inputs).collect(),
            ..Self::default()
        }
    }

    pub fn of_query(query: &RiskQuery, files: &Notes, notes: Vec<String>) -> Self {
        let subject = files.get("book").map_or("a stored book", String::as_str).to_owned();
        Self { files: files.clone(), subject, inputs: inputs(query, files), notes, ..Self::default() }
    }

    pub fn sources(&self) -> Sources<'_> {
        Sources { subject: &self.subject, inputs: &self.inputs, notes: &self.notes }
    }
}

/// The book that a page is about, or the two.
pub fn subject(files: &Notes) -> Option<String> {
    files
        .get("book")
        .or(files.get(notes::MODEL))
        .cloned()
        .or_else(|| Some(format!("from {} to {}", files.get("before")?, files.get("after")?)))
}

/// A file, with how many of something it holds.
pub fn counted(files: &Notes, field: &str, count: usize, what: &str) -> Option<String> {
    Some(format!(
        "{}, {} {what}{}",
        files.get(field)?,
        fixed(count as f64, 0),
        if count == 1 { "" } else { "s" }
    ))
}

/// All that went into the figures, by name.
fn inputs(query: &RiskQuery, files: &Notes) -> Vec<(String, String)> {
    let file = |field: &str, count: usize, what: &str| counted(files, field, count, what);
    let (book, correlation) = match &query.source {
        Some(Source::Book(book)) => {
            let loadings = book.loadings.iter().map(|column| format!("beta_{}", column.name));
            let columns: Vec<String> = loadings.chain(book.rho.first().map(|_| "rho".to_owned())).collect();
            (file("book", book.row_count(), "position"), (!columns.is_empty()).then(|| columns.join(", ")))
        }
        Some(Source::BookId(id)) => (Some(id.clone()), None),
        Some(Source::LiveBook(_)) => (files.get("book").cloned(), None),
        None => (None, None),
    };
    let model = query.model.clone().unwrap_or_default();
    let trades = query.what_if.as_ref().and_then(|trades| trades.positions.as_ref());
    let random_lgd = matches!(&query.source, Some(Source::Book(book)) if book.lgd_sd.iter().any(|&deviation| deviation > 0.0));
    let outcomes = if model.transitions.is_some() { "Rating migration" } else { "Default or survival" };
    let first = [
        ("Book", book),
        ("Trades", trades.and_then(|trades| file("what_if", trades.row_count(), "row"))),
        (
            "Model",
            Some(format!("{outcomes} over one period{}", if random_lgd { ", with random LGD" } else { "" })),
        ),
        ("Correlation from", correlation),
    ];
    let last =
        [("Smoothing of the VaR that is split", query.smoothing.map(|smoothing| smoothing.to_string()))];
    given(first).chain(extract_inputs(files)).chain(model_inputs(model, files)).chain(given(last)).collect()
}

/// Those of some named inputs that have a value.
pub fn given<const N: usize>(named: [(&str, Option<String>); N]) -> impl Iterator<Item = (String, String)> {
    named.into_iter().filter_map(|(name, value)| Some((name.to_owned(), value?)))
}

/// The tables that completed the positions.
pub fn extract_inputs(files: &Notes) -> impl Iterator<Item = (String, String)> {
    let named = [
        ("Issuers", "issuers"),
        ("Constituents", "constituents"),
        ("Exchange rates", "exchange_rates"),
        ("Mapping", "mapping"),
    ];
    given(named.map(|(name, field)| (name, files.get(field).cloned())))
}

pub fn model_inputs(model: Model, files: &Notes) -> Vec<(String, String)> {
    let file = |field: &str, count: usize, what: &str| counted(files, field, count, what);
    let Model {
        rho,
        factors,
        repair_factors,
        ratings,
        fixed_factors,
        pd_scale,
        copula,
        dof,
        theta,
        transitions,
        rescale_transitions,
        curves,
        strict: _,
        sector_variances,
    } = model;
    let variances = Vec::from_iter(
        sector_variances.iter().map(|own| format!("{} {}", own.id, own.variance).trim().to_owned()),
    );
    let repair = if repair_factors { ", repaired if impossible" } else { "" };
    let held: Vec<String> =
        fixed_factors.iter().map(|factor| format!("{} = {}", factor.id, factor.value)).collect();
    let parameter = dof.map(|dof| format!(", dof {dof}")).or(theta.map(|theta| format!(", theta {theta}")));
    let rescaled = if rescale_transitions { ", rows scaled to 100%" } else { "" };
    let named = [
        (
            "Copula",
            Some(if copula.is_empty() {
                "gaussian".to_owned()
            } else {
                copula + &parameter.unwrap_or_default()
            }),
        ),
        (
            "Transitions",
            transitions
                .and_then(|matrix| Some(file("transitions", matrix.states.len(), "state")? + rescaled)),
        ),
        ("Curves", curves.and_then(|curves| file("curves", curves.ratings.len(), "rating"))),
        ("Sector variances", (!variances.is_empty()).then(|| variances.join(", "))),
        ("Asset correlation", rho.map(|rho| rho.to_string())),
        ("Factors", factors.and_then(|matrix| Some(file("factors", matrix.names.len(), "factor")? + repair))),
        ("Ratings", file("ratings", ratings.len(), "rating")),
        ("Stress: factors held at", (!held.is_empty()).then(|| held.join(", "))),
        ("Stress: PDs multiplied by", pd_scale.map(|scale| scale.to_string())),
    ];
    given(named).collect()
}

pub fn has_model(terms: &DrcTerms) -> bool {
    ["internal", "both"].contains(&&*terms.approach)
}

pub fn write(out: impl Write, answer: &Answer, result: &RiskResult, extras: &Extras) -> io::Result<()> {
    let positions = extras.positions.as_ref().and_then(|answer| answer.result.as_ref());
    let own_split = extras
        .files
        .get(notes::GROUP_BY)
        .map_or(CONTRIBUTORS.to_owned(), |label| format!("Split by {label}"));
    let splits = positions.map(|result| (CONTRIBUTORS, result)).into_iter().chain([(&*own_split, result)]);
    let splits: Vec<Split> = splits.map(|(heading, result)| Split { heading, result }).collect();
    let law = extras.sketch.as_ref().unwrap_or(answer);
    let page = Page {
        sources: extras.sources(),
        result,
        law: law.result.as_ref().map(|result| (result, &law.pmf)),
        splits: &splits,
    };
    page.write(out)
}
