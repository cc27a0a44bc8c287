//! Holds a charge and its groups to their limits, and finds the largest trade that they allow.

use lossfold_api::v1::{DrcGroup, DrcLimit, DrcLimitUse, DrcResult};
use lossfold_run::{Error, Quoted, Shown, Violations};
use std::cell::RefCell;
use std::collections::HashMap;

/// The search for the largest size goes up by at most this factor in a step, and ends at the second.
const GROWTH: (f64, f64) = (16.0, 1e6);
/// It ends when the size is known to the first share of itself, or the second of what the charges' errors allow.
const CLOSE: (f64, f64) = (1e-9, 0.25);

/// `groups` are the ids of those that the caller can see.
pub fn check(limits: &[DrcLimit], groups: impl Iterator<Item = String>) -> Result<(), Violations> {
    let (mut counts, mut faults, mut seen) =
        (HashMap::from([(String::new(), 1)]), Violations::default(), HashMap::new());
    let mut example = None;
    for id in groups.filter(|id| !limits.is_empty() && !id.is_empty()) {
        example = Some(id.clone());
        *counts.entry(id).or_default() += 1;
    }
    for (row, DrcLimit { group, limit }) in limits.iter().enumerate() {
        let (name, first) = (Quoted(group), *seen.entry(group).or_insert(row));
        let problem = match (counts.get(group), &example) {
            _ if !(*limit >= 0.0 && limit.is_finite()) => {
                format!("{} is not a limit; give an amount of 0 or more", Shown(*limit))
            }
            _ if first != row => format!("row {} has a limit on {name} too; keep one", first + 1),
            (Some(1), _) => continue,
            (Some(_), _) => format!("several groups have the id {name}; rename the labels that hold \" > \""),
            (None, Some(example)) => format!(
                "there is no group {name}; give an id such as {}, or none for the whole book",
                Quoted(example)
            ),
            (None, None) => format!(
                "there is no group {name}; name the columns to group by, or leave it empty for the whole book"
            ),
        };
        faults.add(format!("limits[{row}]"), format!("row {}: {problem}", row + 1));
    }
    faults.check()
}

/// A figure with its error, and its change in a what-if.
type Used = (f64, Option<f64>, Option<f64>);

/// `None` if the time limit left out a stand-alone charge that has a limit.
pub fn uses(limits: &[DrcLimit], result: &DrcResult, stand_alone: bool) -> Option<Vec<DrcLimitUse>> {
    let groups = result.groups.iter().filter(|_| !limits.is_empty());
    let groups: HashMap<&str, &DrcGroup> = groups.map(|group| (group.id.as_str(), group)).collect();
    let of = |DrcLimit { group, limit }: &DrcLimit| {
        let (used, used_error, change): Used = match groups.get(group.as_str()) {
            _ if group.is_empty() => (result.charge, result.charge_error, result.change),
            Some(own) if stand_alone => (own.stand_alone?, own.stand_alone_error, own.stand_alone_change),
            Some(own) => (own.charge, own.charge_error, own.change),
            // Only another candidate opens it.
            None => (0.0, Some(0.0), result.change.map(|_| 0.0)),
        };
        let used_before = change.map(|change| used - change);
        Some(DrcLimitUse {
            id: group.clone(),
            limit: *limit,
            used,
            used_error,
            headroom: limit - used,
            breached: used > *limit,
            undecided: used_error.is_none_or(|error| error > 0.0 && (used - limit).abs() <= error),
            used_before,
            breached_before: used_before.map(|used| used > *limit),
        })
    };
    limits.iter().map(of).collect()
}

pub fn warning<'a>(uses: impl Iterator<Item = &'a DrcLimitUse>) -> Option<String> {
    let mut undecided = uses.filter(|own| own.undecided);
    let id = &undecided.next()?.id;
    let name = if id.is_empty() { "the whole book".to_owned() } else { Quoted(id).to_string() };
    let more =
        Some(undecided.count()).filter(|&count| count > 0).map(|count| format!(", as do {count} more"));
    let of_shares = match id.is_empty() {
        true => "",
        false => {
            " Where few names make up VaR, a share stays uncertain at any tolerance, and a stand-alone charge does not."
        }
    };
    Some(format!(
        "The limit on {name} lies within the stated error of its use{}. Whether it is breached takes a finer tolerance.{of_shares}",
        more.unwrap_or_default()
    ))
}

/// How far the limit that is most exceeded is, or below 0 how near the nearest comes.
fn excess(uses: &[DrcLimitUse]) -> f64 {
    uses.iter().map(|own| -own.headroom).fold(f64::NEG_INFINITY, f64::max)
}

/// The greatest multiple of some trades that breaches no limit, and its error. `None` if none was found to breach one.
/// `once` are the uses after the trades as they are, and `at` gives those after a multiple.
pub fn largest_size(
    once: &[DrcLimitUse],
    at: impl Fn(f64) -> Result<Vec<DrcLimitUse>, Error>,
) -> Result<Option<(f64, Option<f64>)>, Error> {
    let undone = |own: &DrcLimitUse| DrcLimitUse {
        headroom: own.limit - own.used_before.unwrap_or(own.used),
        ..own.clone()
    };
    let (mut earlier, mut last) = ((0.0, Vec::from_iter(once.iter().map(undone))), (1.0, once.to_vec()));
    // A hedge may have to be larger, to cure a limit that is breached already.
    while excess(&last.1) > 0.0 && excess(&earlier.1) > 0.0 {
        if excess(&last.1) >= excess(&earlier.1) || last.0 >= GROWTH.1 {
            return Ok(Some((0.0, Some(0.0))));
        }
        let next = (2.0 * last.0, at(2.0 * last.0)?);
        earlier = std::mem::replace(&mut last, next);
    }
    while excess(&last.1) <= 0.0 {
        if last.0 >= GROWTH.1 {
            return Ok(None);
        }
        let slopes = earlier
            .1
            .iter()
            .zip(&last.1)
            .map(|(old, new)| (new, (old.headroom - new.headroom) / (last.0 - earlier.0)));
        let reach = slopes
            .filter(|own| own.1 > 0.0)
            .map(|(own, slope)| own.headroom / slope)
            .fold(f64::INFINITY, f64::min);
        let size = (1.02 * (last.0 + reach)).min(GROWTH.0 * last.0);
        let next = (size, at(size)?);
        earlier = std::mem::replace(&mut last, next);
    }
    let (binding, before) = last
        .1
        .iter()
        .zip(&earlier.1)
        .min_by(|a, b| a.0.headroom.total_cmp(&b.0.headroom))
        .expect("there is a limit");
    let slope = (before.headroom - binding.headroom) / (last.0 - earlier.0);
    let by_charge = binding.used_error.map(|error| error / slope);
    let failure = RefCell::new(None);
    let over = |size: f64| {
        let known = [&earlier, &last].into_iter().find(|own| own.0 == size).map(|own| Ok(excess(&own.1)));
        let found = known.unwrap_or_else(|| at(size).map(|uses| excess(&uses)));
        // A use that equals its limit is within it. After a failure any number ends the search.
        found.map_or_else(
            |error| failure.replace(Some(error)).map_or(1.0, |_| 1.0),
            |own| if own == 0.0 { -f64::MIN_POSITIVE } else { own },
        )
    };
    let width = (CLOSE.0 * last.0).max(CLOSE.1 * by_charge.unwrap_or(1e-3 * last.0));
    let (low, high) = lossfold_numerics::bracket::narrow(over, (earlier.0, last.0), width);
    failure.into_inner().map_or(Ok(Some((low, by_charge.map(|own| own + high - low)))), Err)
}
