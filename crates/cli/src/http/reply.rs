//! Answers and refusals.

use super::route::Format;
use crate::failure::Failure;
use crate::page::Extras;
use crate::print::{self, Out, Printable};
use bytes::Bytes;
use http::header::{self, HeaderName, HeaderValue};
use http::{Response, StatusCode};
use lossfold_api::v1::DrcResult;
use lossfold_api::{Answer, Counts};
use lossfold_files::Remarks;
use lossfold_run::checkpoint;
use lossfold_service::{Call, Service, status};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use std::io::{self, Write};
use tonic::Status;

pub const WARNING: &str = "lossfold-warning";
pub const NOTE: &str = "lossfold-note";
pub const CONVERGED: &str = "lossfold-converged";
pub const LIMITS: &str = "lossfold-limits";
/// Proxies refuse more than a few kilobytes of headers. Each kind of remark has so many, of so many bytes.
const REMARKS: (usize, usize) = (4, 400);

pub type Reply = Result<Response<Bytes>, Refusal>;

pub struct Refusal(Box<Response<Bytes>>);

impl From<Status> for Refusal {
    fn from(status: Status) -> Self {
        Self(lossfold_server::refusal(&status).into())
    }
}

impl Refusal {
    /// For bad input that HTTP has a status of its own for.
    pub fn with_code(code: StatusCode, field: &str, problem: String) -> Self {
        let mut refusal = Self::from(status::bad_field(field, problem));
        *refusal.0.status_mut() = code;
        refusal
    }

    pub fn with_header(mut self, name: HeaderName, value: &str) -> Self {
        self.0.headers_mut().extend(HeaderValue::from_str(value).map(|value| (name, value)));
        self
    }

    pub fn into_response(self) -> Response<Bytes> {
        *self.0
    }
}

fn response(format: Format, bytes: Vec<u8>) -> Response<Bytes> {
    let charset = if format == Format::Json { "" } else { "; charset=utf-8" };
    let response =
        Response::builder().header(header::CONTENT_TYPE, format!("{}{charset}", format.media_type()));
    response.body(bytes.into()).expect("the header is plain")
}

/// For a small message.
pub fn json(message: &impl serde::Serialize) -> Response<Bytes> {
    let mut bytes = Vec::new();
    print::buffered(&mut bytes, |out| lossfold_report::write_json(out, message))
        .expect("memory takes any write");
    response(Format::Json, bytes)
}

/// Gives the remarks as headers, since CSV has no other place for them.
pub fn with_remarks(mut response: Response<Bytes>, Remarks { notes, warnings }: &Remarks) -> Response<Bytes> {
    const ESCAPED: &AsciiSet = &CONTROLS.add(b'%');
    let value = |line: &String| {
        let (mut value, mut characters) = (String::new(), line.chars());
        while value.len() < REMARKS.1
            && let Some(character) = characters.next()
        {
            value.extend(utf8_percent_encode(character.encode_utf8(&mut [0; 4]), ESCAPED));
        }
        value + if characters.next().is_some() { "..." } else { "" }
    };
    for (name, lines) in [(WARNING, warnings), (NOTE, notes)] {
        let more = (lines.len() > REMARKS.0).then(|| format!("and {} more", lines.len() - REMARKS.0));
        for value in lines.iter().take(REMARKS.0).map(value).chain(more) {
            response.headers_mut().append(name, value.try_into().expect("it is printable ASCII"));
        }
    }
    response
}

/// Lets the limit on memory end the writing of a long answer.
struct Counted(Vec<u8>);

impl Write for Counted {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        checkpoint();
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub fn written(
    format: Format,
    write: impl FnOnce(&mut Out) -> io::Result<()>,
) -> Result<Response<Bytes>, Failure> {
    let mut counted = Counted(Vec::new());
    print::buffered(&mut counted, write)?;
    Ok(response(format, counted.0))
}

fn warnings_of(answer: &mut Answer) -> Option<&mut Vec<String>> {
    let of_counts = answer.counts.as_mut().map(|counts| match counts {
        Counts::Probability(own) => &mut own.warnings,
        Counts::Sample(own) => &mut own.warnings,
        Counts::Fit(own) => &mut own.warnings,
    });
    macro_rules! of_any {
        ($($kind:ident),*) => { of_counts$(.or(answer.$kind.as_mut().map(|own| &mut own.warnings)))* };
    }
    of_any!(result, drc, explanation, calibration, aggregate, factors, capital, optimum, tranches)
}

/// What the command would have printed, or written as its report or its distribution.
pub async fn answer(
    (service, call): (&Service, &Call),
    format: Format,
    (mut answer, extras): (Answer, Extras),
    mut remarks: Remarks,
) -> Reply {
    let print = move |_| {
        // There is no standard error to tell the reader's warnings on. A report lists them already.
        if let Some(own) = warnings_of(&mut answer).filter(|_| format != Format::Html) {
            own.splice(..0, std::mem::take(&mut remarks.warnings));
        }
        let printable = Printable::new(&answer, &extras)?;
        let mut response = match format {
            Format::Json => written(format, |out| printable.json(out)),
            Format::Csv => written(format, |out| printable.csv(out)),
            Format::Table => written(format, |out| printable.table(out, false)),
            Format::Html => written(format, printable.page()?),
            Format::Pmf => written(format, printable.pmf()?),
        }?;
        let (warnings, is_sound) = printable.verdict();
        response
            .headers_mut()
            .insert(CONVERGED, HeaderValue::from_static(if is_sound { "true" } else { "false" }));
        let outcome = answer.drc.as_ref().and_then(DrcResult::limit_outcome);
        response
            .headers_mut()
            .extend(outcome.map(|own| (HeaderName::from_static(LIMITS), HeaderValue::from_static(own))));
        remarks.warnings.extend(warnings.into_iter().chain(extras.told.clone()));
        Ok::<_, Failure>(with_remarks(response, &remarks))
    };
    Ok(service.tables.aside(call, print).await?.map_err(|failure| failure.into_status(&[]))?)
}
