//! Why a step of the work gives no answer.

pub use lossfold_run::{Quoted, Shown, Violations};

#[derive(Clone, Debug, PartialEq)]
pub enum Fault {
    /// The model cannot be evaluated at some values of its nodes. It has the value and the remedy.
    Invalid(String),
    /// The same, with the node's name, once it is known that those values have a probability.
    Model(String),
    /// These observations have no probability.
    Impossible(Vec<usize>),
    /// What this level of refinement would take.
    TooLarge(String),
    OutOfTime,
    Cancelled,
    Memory(u64),
}

/// A hint at the known name that is nearest to a misspelt one.
pub fn did_you_mean<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> Option<String> {
    let likeness = |other: &'a str| (strsim::normalized_damerau_levenshtein(name, other), other);
    let near = known.into_iter().filter(|other| other.len().max(name.len()) < 200).map(likeness);
    let best = near.filter(|near| near.0 > 0.6).max_by(|a, b| a.0.total_cmp(&b.0))?;
    Some(format!("did you mean {}?", best.1))
}
