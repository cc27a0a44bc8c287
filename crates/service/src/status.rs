//! The one mapping from failures to gRPC statuses.

use lossfold_credit::error::Error;
use std::time::Duration;
use tonic::{Code, Status};
use tonic_types::{ErrorDetails, FieldViolation, StatusExt};

pub fn of_error(error: Error) -> Status {
    match error {
        Error::Cancelled => Status::cancelled(error.to_string()),
        Error::Invalid(violations) => {
            let listed = violations
                .listed
                .iter()
                .map(|fault| FieldViolation::new(format!("query.{}", fault.field), &fault.description));
            let more = (violations.unlisted > 0)
                .then(|| FieldViolation::new("query", format!("and {} more faults", violations.unlisted)));
            Status::with_error_details(
                Code::InvalidArgument,
                violations.to_string(),
                ErrorDetails::with_bad_request(listed.chain(more).collect::<Vec<_>>()),
            )
        }
    }
}

pub fn busy(reason: String, retry_after: Duration) -> Status {
    Status::with_error_details(
        Code::ResourceExhausted,
        format!("{reason}; try again later"),
        ErrorDetails::with_retry_info(Some(retry_after)),
    )
}
