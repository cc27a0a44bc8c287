//! Which columns of a transition matrix are states, and their order from best to default.
//!
//! The order decides which moves happen in bad years, so a wrong one gives the right expected loss and a wrong tail.

use super::input::TransitionMatrix;
use lossfold_run::{Quoted, Violations};
use lossfold_vocabulary::{Grade, Scale, key};

const FIELD: &str = "model.transitions.states";
/// A PD is clearly above another from this multiple of it plus this margin. Agencies' notches swap by less.
const ABOVE_TIMES: f64 = 2.0;
const ABOVE_MARGIN: f64 = 0.003;
/// An order fits the matrix clearly better than another if names move less than this share as far in it.
const CLEARLY_NEARER: f64 = 0.9;

/// A matrix whose shape has been checked.
pub(super) struct States<'a> {
    names: &'a [String],
    /// For each column, the row that starts from it, if there is one.
    rows: Vec<Option<&'a [f64]>>,
}

/// The columns that are states, from best to default, and what the user should know about them.
#[derive(Default)]
pub(super) struct Order {
    pub columns: Vec<usize>,
    pub warnings: Vec<String>,
    pub doubt: Option<String>,
}

impl<'a> States<'a> {
    /// `starts` has the column of each row.
    pub fn new(matrix: &'a TransitionMatrix, starts: &[usize]) -> Self {
        let mut rows = vec![None; matrix.states.len()];
        for (&start, row) in starts.iter().zip(matrix.values.chunks(rows.len())) {
            rows[start] = Some(row);
        }
        Self { names: &matrix.states, rows }
    }

    fn grade(&self, column: usize) -> Option<Grade> {
        Scale::rating_of(&self.names[column]).map(|rating| rating.grade)
    }

    /// Whether no name is shown to leave it.
    fn is_final(&self, column: usize) -> bool {
        self.rows[column].is_none_or(|row| row[column] >= 0.995 * row.iter().sum::<f64>())
    }

    /// The column that is named as default is. In a scale of plain letters, a D before an E is a grade.
    fn named_default(&self) -> Option<usize> {
        (0..self.names.len()).rfind(|&column| {
            let is_named = self.grade(column) == Some(Grade::Defaulted) || key(&self.names[column]) == "def";
            is_named
                && self.is_final(column)
                && self.names.get(column + 1).is_none_or(|next| key(next) != "e")
        })
    }

    /// With `rescale`, a column of withdrawn ratings is left out. Otherwise it is refused.
    pub fn order(&self, rescale: bool) -> Result<Order, Violations> {
        let (default, mut order, mut faults) =
            (self.named_default(), Order::default(), Violations::default());
        for (column, name) in self.names.iter().enumerate() {
            let is_withdrawn = self.grade(column) == Some(Grade::Unrated) || key(name).contains("withdraw");
            // A bank may keep its unrated names as a class of their own, which then has a row.
            let is_class = key(name) == "unrated" && !self.is_final(column);
            let follows_default = default.is_some_and(|default| default < column)
                && self.is_final(column)
                && self.grade(column).is_none();
            let what = match is_withdrawn && !is_class {
                true => "stands for withdrawn ratings, which are no state",
                false if follows_default => {
                    "follows default in the order of the states, and no name leaves it"
                }
                false => {
                    order.columns.push(column);
                    continue;
                }
            };
            if rescale {
                order.warnings.push(format!("The column {} {what}. It was left out.", Quoted(name)));
            } else {
                let remedy = "--rescale-transitions (model.rescale_transitions) leaves it out and scales the rows to 100%";
                faults.add(format!("{FIELD}[{column}]"), format!("{} {what}; {remedy}", Quoted(name)));
            }
        }
        faults.check()?;
        let default = default.or(order.columns.last().copied()).filter(|_| order.columns.len() > 1);
        let default = default
            .ok_or_else(|| Violations::one(FIELD, "the matrix has one state; give default and another"))?;
        let given = order.columns.clone();
        order.columns.retain(|&column| column != default);
        if let Some(sorted) = self.by_agencies(&order.columns, default) {
            order.columns = sorted;
        } else {
            order.doubt = self.check(&order.columns, default)?;
        }
        order.columns.push(default);
        if order.columns != given {
            let listed = self.listed(&order.columns);
            order
                .warnings
                .push(format!("The states of the transition matrix were put in the order {listed}."));
        }
        Ok(order)
    }

    fn listed(&self, columns: &[usize]) -> String {
        Vec::from_iter(columns.iter().map(|&column| Quoted(&self.names[column]).to_string())).join(", ")
    }

    fn pd(&self, column: usize, default: usize) -> Option<f64> {
        self.rows[column].map(|row| row[default] / row.iter().sum::<f64>()).filter(|pd| !pd.is_nan())
    }

    /// The first state that stands before one with a clearly lower PD, and that one.
    fn inversion(&self, order: &[usize], default: usize) -> Option<(usize, usize)> {
        let mut pairs =
            (0..order.len()).flat_map(|at| order[at + 1..].iter().map(move |&later| (order[at], later)));
        pairs.find(|&(first, later)| {
            let pds = self.pd(first, default).zip(self.pd(later, default));
            pds.is_some_and(|(first, later)| first > ABOVE_TIMES * later + ABOVE_MARGIN)
        })
    }

    /// How many places names move in all, if the states stand in this order.
    fn distance(&self, order: &[usize]) -> f64 {
        let of_row = |(from, &start): (usize, &usize)| {
            let row = self.rows[start]?;
            let moves = order.iter().enumerate().map(|(to, &end)| row[end] * to.abs_diff(from) as f64);
            Some(moves.sum::<f64>() / row.iter().sum::<f64>().max(f64::MIN_POSITIVE))
        };
        order.iter().enumerate().filter_map(of_row).sum()
    }

    /// The agencies' order, if every state is one of theirs. A bank's own letters may only look so, and then the
    /// matrix contradicts it.
    fn by_agencies(&self, given: &[usize], default: usize) -> Option<Vec<usize>> {
        let rated = given.iter().map(|&column| Some((Scale::rating_of(&self.names[column])?, column)));
        let mut rated: Vec<_> = rated.collect::<Option<_>>()?;
        rated.sort_unstable();
        let sorted: Vec<usize> = rated.iter().map(|entry| entry.1).collect();
        let is_contradicted = self.inversion(given, default).is_none()
            && (self.inversion(&sorted, default).is_some()
                || self.distance(given) < CLEARLY_NEARER * self.distance(&sorted));
        (!is_contradicted).then_some(sorted)
    }

    /// Refuses an order that the matrix shows to be wrong, and doubts one that it does not bear out.
    fn check(&self, given: &[usize], default: usize) -> Result<Option<String>, Violations> {
        let Some((first, later)) = self.inversion(given, default) else { return Ok(None) };
        let mut by_pd: Vec<usize> =
            given.iter().copied().filter(|&column| self.pd(column, default).is_some()).collect();
        let with_rows = by_pd.clone();
        by_pd.sort_by(|&a, &b| self.pd(a, default).partial_cmp(&self.pd(b, default)).expect("no PD is NaN"));
        let problem = format!(
            "{} stands before {} and has a far higher PD",
            Quoted(&self.names[first]),
            Quoted(&self.names[later])
        );
        let is_reversed = self.inversion(&[with_rows[0], with_rows[with_rows.len() - 1]], default).is_some();
        if is_reversed || self.distance(&by_pd) < CLEARLY_NEARER * self.distance(&with_rows) {
            let remedy = format!(
                "put the columns in order from best to default, which by their PDs is {}",
                self.listed(&by_pd)
            );
            return Err(Violations::one(FIELD, format!("{problem}; {remedy}")));
        }
        Ok(Some(format!(
            "In the transition matrix {problem}. The states are taken to be in order from best to default."
        )))
    }
}
