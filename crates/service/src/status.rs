//! The one mapping from failures to gRPC statuses.

use crate::StoreError;
use lossfold_api::v1::{Failure, Fault};
use lossfold_run::{Quoted, Violations};
use std::time::Duration;
use tonic::{Code, Status};
use tonic_types::{ErrorDetails, FieldViolation, StatusExt};

/// `prefix` leads from the request to where the faults' own paths begin.
pub(crate) fn invalid(prefix: &str, violations: &Violations) -> Status {
    let path = |field: &str| if prefix.is_empty() { field.to_owned() } else { format!("{prefix}.{field}") };
    let listed =
        violations.listed.iter().map(|fault| FieldViolation::new(path(&fault.field), &fault.description));
    let more = (violations.unlisted > 0)
        .then(|| FieldViolation::new(prefix, format!("and {} more faults", violations.unlisted)));
    Status::with_error_details(
        Code::InvalidArgument,
        violations.to_string(),
        ErrorDetails::with_bad_request(listed.chain(more).collect::<Vec<_>>()),
    )
}

pub fn bad_field(field: &str, description: impl std::fmt::Display) -> Status {
    invalid("", &Violations::one(field, description))
}

/// `limit` is the label of the rejection in the metrics.
pub fn exhausted(limit: &'static str, message: String, retry_after: Option<Duration>) -> Status {
    metrics::counter!("lossfold_rejections_total", "reason" => limit).increment(1);
    match retry_after {
        None => Status::resource_exhausted(message),
        Some(delay) => Status::with_error_details(
            Code::ResourceExhausted,
            format!("{message}; try again later"),
            ErrorDetails::with_retry_info(Some(delay)),
        ),
    }
}

/// How long to wait, if trying again can help.
pub fn retry_delay(status: &Status) -> Option<Duration> {
    status.get_details_retry_info()?.retry_delay
}

/// Another caller's id gets the same answer as one that does not exist.
pub(crate) fn not_found(what: &str, id: &str, remedy: &str) -> Status {
    let (id, rest) = id.split_at_checked(64).unwrap_or((id, ""));
    let shown = if id.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-') && rest.is_empty() {
        format!("\"{id}\"")
    } else {
        Quoted(id).to_string()
    };
    Status::not_found(format!("you have no {what} {shown}; {remedy}"))
}

pub(crate) fn fault() -> Status {
    Status::internal("the request failed; this is a fault in lossfold, and the server's log says where")
}

pub(crate) fn draining() -> Status {
    unavailable("the server is shutting down; the job goes on, so watch it again".to_owned())
}

fn unavailable(message: String) -> Status {
    Status::with_error_details(
        Code::Unavailable,
        message,
        ErrorDetails::with_retry_info(Some(Duration::from_secs(1))),
    )
}

impl From<StoreError> for Status {
    fn from(error: StoreError) -> Self {
        match error {
            StoreError::Damaged(_) | StoreError::Version(_) => Self::data_loss(error.to_string()),
            StoreError::Full(_) => exhausted("disk", error.to_string(), Some(Duration::from_secs(10))),
            StoreError::Unusable(_) | StoreError::Setting(_) => unavailable(error.to_string()),
        }
    }
}

/// A status in the form that a job keeps.
pub fn to_failure(status: &Status) -> Failure {
    let faults = status.get_details_bad_request().map(|details| details.field_violations).unwrap_or_default();
    Failure {
        code: status.code() as i32,
        message: status.message().to_owned(),
        faults: faults
            .into_iter()
            .map(|fault| Fault { field: fault.field, description: fault.description })
            .collect(),
    }
}

pub fn of_failure(Failure { code, message, faults }: Failure) -> Status {
    if faults.is_empty() {
        return Status::new(code.into(), message);
    }
    let faults: Vec<_> =
        faults.into_iter().map(|fault| FieldViolation::new(fault.field, fault.description)).collect();
    Status::with_error_details(code.into(), message, ErrorDetails::with_bad_request(faults))
}
