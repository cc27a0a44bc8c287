//! Why a command ends badly, in words and as an exit status.

use anstyle::{AnsiColor, Style};
use lossfold_api::v1::{self, Fault};
use lossfold_report::printable;
use lossfold_service::status;
use std::io::{self, Write};
use std::process::ExitCode;
use tonic::{Code, Status};
use tonic_types::StatusExt;

#[derive(Debug)]
pub enum Failure {
    /// One line per fault.
    BadInput(Vec<String>),
    /// The same, with the column and the row of each fault.
    BadTable(lossfold_files::Error),
    Other(String),
    /// The result has been printed, and its warnings say why.
    NotConverged,
    /// The result has been printed, and shows which limit.
    Breached,
    /// Whoever read the output has seen enough.
    ClosedPipe,
}

impl Failure {
    pub fn bad_input(problem: impl Into<String>) -> Self {
        Self::BadInput(vec![problem.into()])
    }

    /// `origin` names the file or flag behind a field of the request.
    pub fn of_status(status: &Status, origin: impl Fn(&str) -> Option<String>) -> Self {
        let (message, code) = (status.message(), status.code());
        match (code, std::error::Error::source(status)) {
            (_, Some(source)) => {
                let cause = root_cause(source);
                return Self::Other(format!(
                    "the connection to the server failed: {cause}; check that it is up, and that both sides have the same TLS settings"
                ));
            }
            (Code::OutOfRange, _) => {
                return Self::BadInput(vec![format!(
                    "the request is above the server's message-limit ({message}); store the book with `lossfold books upload`"
                )]);
            }
            (Code::InvalidArgument | Code::NotFound | Code::AlreadyExists, _) => {}
            (Code::Unauthenticated, _) => {
                return Self::Other(format!(
                    "{message}, with --token-file or the variable LOSSFOLD_TOKEN ({code:?})"
                ));
            }
            (Code::Unimplemented, _) => {
                return Self::Other(format!(
                    "the server does not know this call; check that --server is its main port, and that it is not older than this command ({code:?})"
                ));
            }
            _ => return Self::Other(format!("{message} ({code:?})")),
        }
        let Some(details) = status.get_details_bad_request() else {
            return Self::BadInput(vec![status.message().to_owned()]);
        };
        let line = |fault: tonic_types::FieldViolation| {
            origin(&fault.field).map_or_else(String::new, |origin| origin + ": ") + &fault.description
        };
        Self::BadInput(details.field_violations.into_iter().map(line).collect())
    }

    pub fn lines(&self) -> Vec<String> {
        match self {
            Self::BadInput(lines) => lines.clone(),
            Self::BadTable(error) => error.lines().collect(),
            Self::Other(line) => vec![line.clone()],
            Self::NotConverged | Self::Breached | Self::ClosedPipe => Vec::new(),
        }
    }

    pub fn is_bad_input(&self) -> bool {
        matches!(self, Self::BadInput(_) | Self::BadTable(_))
    }

    /// For an HTTP request. `parts` has the name of each file, with that of its part.
    pub fn into_status(self, parts: &[(String, String)]) -> Status {
        let (lines, mut fields) = (self.lines(), Vec::new());
        if let Self::BadTable(error) = &self {
            let part = parts.iter().find(|part| part.0 == error.origin).map_or("", |part| &part.1);
            let path = |fault: &Fault| [part, &fault.field].join(".").trim_matches('.').to_owned();
            fields.extend(error.faults.iter().map(path));
        } else if !self.is_bad_input() {
            return Status::internal(lines.join("; "));
        }
        let (message, mut fields) = (lines.first().cloned().unwrap_or_default(), fields.into_iter());
        let fault = |description| Fault { field: fields.next().unwrap_or_default(), description };
        let faults = lines.into_iter().map(fault).collect();
        status::of_failure(v1::Failure { code: Code::InvalidArgument as i32, message, faults })
    }

    pub fn report(self) -> ExitCode {
        self.lines().iter().for_each(|line| tell("error", line));
        ExitCode::from(match self {
            Self::BadInput(_) | Self::BadTable(_) => 2,
            Self::Other(_) => 1,
            Self::NotConverged => 3,
            Self::Breached => 4,
            Self::ClosedPipe => 0,
        })
    }
}

pub fn root_cause(error: &dyn std::error::Error) -> String {
    let mut cause = error;
    while let Some(deeper) = cause.source() {
        cause = deeper;
    }
    cause.to_string()
}

/// Writes a line to standard error, if that is still open. Only a terminal gets colour, and not under NO_COLOR.
pub fn tell(kind: &str, line: &str) {
    let style = match kind {
        "error" => AnsiColor::Red.on_default().bold(),
        "warning" => AnsiColor::Yellow.on_default().bold(),
        _ => Style::new().bold(),
    };
    let _ = writeln!(anstream::stderr(), "{style}{kind}:{style:#} {}", printable(line));
}

impl From<lossfold_files::Error> for Failure {
    fn from(error: lossfold_files::Error) -> Self {
        Self::BadTable(error)
    }
}

/// What is wrong with some flags, without the usage.
pub fn in_one_line(error: &clap::Error) -> String {
    let message = error.to_string();
    let lines = message.trim_start_matches("error: ").lines().take_while(|line| !line.is_empty());
    lines.map(str::trim).collect::<Vec<_>>().join(" ")
}

impl From<clap::Error> for Failure {
    fn from(error: clap::Error) -> Self {
        Self::bad_input(in_one_line(&error))
    }
}

impl From<Status> for Failure {
    fn from(status: Status) -> Self {
        Self::of_status(&status, |_| None)
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::BrokenPipe {
            Self::ClosedPipe
        } else {
            Self::Other(error.to_string())
        }
    }
}
