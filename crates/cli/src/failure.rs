//! Why a command ends badly, in words and as an exit status.

use anstyle::{AnsiColor, Style};
use lossfold_report::printable;
use std::io::{self, Write};
use std::process::ExitCode;
use tonic::{Code, Status};
use tonic_types::StatusExt;

#[derive(Debug)]
pub enum Failure {
    /// One line per fault.
    BadInput(Vec<String>),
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

    pub fn lines(&self) -> &[String] {
        match self {
            Self::BadInput(lines) => lines,
            Self::Other(line) => std::slice::from_ref(line),
            Self::NotConverged | Self::Breached | Self::ClosedPipe => &[],
        }
    }

    pub fn report(self) -> ExitCode {
        self.lines().iter().for_each(|line| tell("error", line));
        ExitCode::from(match self {
            Self::BadInput(_) => 2,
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
        Self::BadInput(error.lines().collect())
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
