//! Why a computation gives no answer.

use std::cell::Cell;
use std::fmt;

/// Faults listed in one refusal. The rest are counted, since error details travel in a header.
pub const LISTED_VIOLATIONS: usize = 10;

thread_local! {
    static MOST_LISTED: Cell<usize> = const { Cell::new(LISTED_VIOLATIONS) };
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Invalid(#[from] Violations),
    #[error("the computation was cancelled")]
    Cancelled,
    #[error("the computation was not granted the {0} bytes that it needs")]
    Memory(u64),
    #[error(transparent)]
    Backend(#[from] Failure),
    #[error("the arithmetic broke down in {0}, which is a fault in lossfold; try another method")]
    NotANumber(&'static str),
}

/// Why a back end could not finish. The job is sound, and can run again elsewhere.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{description}")]
pub struct Failure {
    pub cause: Cause,
    pub description: String,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cause {
    /// Work was refused, or gave values that are not numbers.
    Launch,
    Allocation,
    /// The device will take no more work.
    Lost,
}

/// One fault in the input.
#[derive(Clone, Debug, PartialEq)]
pub struct Violation {
    /// The path of the input at fault, such as `book.pd[3]`.
    pub field: String,
    /// The place, the value and the remedy, in words.
    pub description: String,
    /// Where in the description the place ends.
    problem_start: usize,
}

impl Violation {
    /// The description without its place.
    pub fn problem(&self) -> &str {
        self.description.get(self.problem_start..).unwrap_or(&self.description)
    }

    /// The row in its field, and the field without that.
    pub fn row(&self) -> Option<(usize, &str)> {
        let (column, row) = self.field.strip_suffix(']')?.rsplit_once('[')?;
        Some((row.parse().ok()?, column))
    }

    /// If it lies in one cell of the table at the path `table`: the row, and the description from the column on.
    pub fn in_cell_of(&self, table: &str) -> Option<(usize, &str)> {
        let (row, column) = self.row().filter(|_| self.problem_start > 0)?;
        let start =
            self.description[..self.problem_start].rfind(", column ").map_or(self.problem_start, |at| at + 2);
        column.strip_prefix(table)?.starts_with('.').then(|| (row, &self.description[start..]))
    }

    /// For a fault in a cell of a table that the user never saw. `row` says where that cell came from.
    pub fn move_to(&mut self, field: String, row: &str) {
        let column = self.description[..self.problem_start].rfind(", column ").unwrap_or(self.problem_start);
        let place = format!(
            "{row}{}",
            if column < self.problem_start { &self.description[column..self.problem_start] } else { ": " }
        );
        (self.description, self.problem_start, self.field) =
            (format!("{place}{}", self.problem()), place.len(), field);
    }
}

/// The first few faults in the input, and a count of the rest.
#[derive(Clone, Debug, Default, PartialEq, thiserror::Error)]
pub struct Violations {
    pub listed: Vec<Violation>,
    pub unlisted: usize,
}

impl Violations {
    pub fn one(field: &str, description: impl fmt::Display) -> Self {
        let mut violations = Self::default();
        violations.add(field, description);
        violations
    }

    pub fn add(&mut self, field: impl fmt::Display, description: impl fmt::Display) {
        self.add_at(field, "", description);
    }

    /// The description is `place` followed by `problem`.
    pub fn add_at(&mut self, field: impl fmt::Display, place: impl fmt::Display, problem: impl fmt::Display) {
        if self.listed.len() < MOST_LISTED.get() {
            let place = place.to_string();
            let (description, problem_start) = (format!("{place}{problem}"), place.len());
            self.listed.push(Violation { field: field.to_string(), description, problem_start });
        } else {
            self.unlisted += 1;
        }
    }

    /// Runs checks whose faults are acted on and not shown, so that up to `most` of them are listed.
    pub fn listing<T>(most: usize, checks: impl FnOnce() -> T) -> T {
        struct Restore(usize);
        impl Drop for Restore {
            fn drop(&mut self) {
                MOST_LISTED.set(self.0);
            }
        }
        let _restore = Restore(MOST_LISTED.replace(most));
        checks()
    }

    /// With no more listed than a refusal shows.
    pub fn shortened(mut self) -> Self {
        self.unlisted += self.listed.len().saturating_sub(LISTED_VIOLATIONS);
        self.listed.truncate(LISTED_VIOLATIONS);
        self
    }

    /// Stops here if anything is wrong.
    pub fn check(&mut self) -> Result<(), Self> {
        if self.listed.is_empty() { Ok(()) } else { Err(std::mem::take(self)) }
    }
}

impl fmt::Display for Violations {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let first = self.listed.first().map_or("", |violation| &violation.description);
        match (self.listed.len() + self.unlisted).saturating_sub(1) {
            0 => write!(f, "{first}"),
            more => write!(f, "{first} (and {more} more)"),
        }
    }
}

/// A user's text inside a message: quoted, escaped and cut short.
pub struct Quoted<'a>(pub &'a str);

impl fmt::Display for Quoted<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self.0.char_indices().nth(48) {
            Some((cut, _)) => write!(f, "{:?}...", &self.0[..cut]),
            None => write!(f, "{:?}", self.0),
        }
    }
}

/// A number inside a message, with an exponent where it would otherwise be long.
pub struct Shown(pub f64);

impl fmt::Display for Shown {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        if self.0 == 0.0 || (1e-6..1e16).contains(&self.0.abs()) {
            write!(f, "{}", self.0)
        } else {
            write!(f, "{:e}", self.0)
        }
    }
}
