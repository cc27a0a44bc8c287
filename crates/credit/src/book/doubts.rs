//! Input that may not mean what it is taken to.

use super::input::Model;
use lossfold_run::{Quoted, Violations};
use lossfold_vocabulary::Spellings;

/// A warning, or under a strict model a fault of `field`.
pub fn raise(doubt: String, field: &str, model: &Model, faults: &mut Violations, warnings: &mut Vec<String>) {
    if model.strict { faults.add(field, doubt) } else { warnings.push(doubt) }
}

/// Names the first pair of distinct obligors that may be one, and counts the others.
pub fn about_spellings<'a>(obligors: impl Iterator<Item = &'a str>) -> Option<String> {
    let names: Vec<&str> = obligors.collect();
    let mut spellings = Spellings::with_capacity(names.len());
    about_pairs(
        names.iter().enumerate().filter_map(|(at, &name)| Some((names[spellings.add(name, at)?], name))),
    )
}

pub fn about_pairs<'a>(mut pairs: impl Iterator<Item = (&'a str, &'a str)>) -> Option<String> {
    let (a, b) = pairs.next()?;
    let more = match pairs.count() {
        0 => String::new(),
        1 => " One more pair is spelt nearly alike.".to_owned(),
        count => format!(" {count} more pairs are spelt nearly alike."),
    };
    Some(format!(
        "{} and {} count as two obligors. Spell them alike if they are one.{more}",
        Quoted(a),
        Quoted(b)
    ))
}
