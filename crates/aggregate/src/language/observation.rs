//! What is known of a node: `total=70`, `regime=calm`, `total>100` or `total=60..80`.

use super::syntax::number;
use crate::error::Quoted;
use crate::rounding::slack;

/// The numbers between two ends, each of which is left out if it is open.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Range {
    pub low: f64,
    pub high: f64,
    pub open: [bool; 2],
}

impl Range {
    pub const ALL: Self = Self::closed(f64::NEG_INFINITY, f64::INFINITY);

    pub const fn closed(low: f64, high: f64) -> Self {
        Self { low, high, open: [false; 2] }
    }

    pub fn point(self) -> Option<f64> {
        (self.low == self.high && !self.is_empty()).then_some(self.low)
    }

    pub fn is_empty(self) -> bool {
        self.low > self.high || (self.low == self.high && self.open != [false; 2])
    }

    /// The values above the first and up to the second are those of the range, rounding allowed for.
    pub fn edges(self) -> (f64, f64) {
        let nudged = |x: f64, up: bool| if up { x + slack(x) } else { x - slack(x) };
        (nudged(self.low, self.open[0]), nudged(self.high, !self.open[1]))
    }

    pub fn holds(self, x: f64) -> bool {
        let (low, high) = self.edges();
        low < x && x <= high
    }

    pub fn within(self, other: Self) -> Self {
        let (low, high) = (self.low.max(other.low), self.high.min(other.high));
        let open_below = [self, other].iter().any(|range| range.open[0] && range.low == low);
        let open_above = [self, other].iter().any(|range| range.open[1] && range.high == high);
        Self { low, high, open: [open_below, open_above] }
    }
}

pub struct Observation<'a> {
    pub node: &'a str,
    /// What stands after "=", which may name a state.
    pub equals: Option<&'a str>,
    /// Or why that is no range.
    pub range: Result<Range, String>,
}

impl<'a> Observation<'a> {
    pub fn parse(text: &'a str) -> Result<Self, String> {
        let Some(at) = text.find(['=', '<', '>']) else {
            return Err(format!(
                "{} has no value; write NODE=VALUE, NODE=LOW..HIGH, NODE>VALUE or NODE<=VALUE",
                Quoted(text)
            ));
        };
        let (node, sign, rest) = (text[..at].trim(), &text[at..=at], &text[at + 1..]);
        let (open, value) = rest.strip_prefix('=').map_or((true, rest.trim()), |value| (false, value.trim()));
        let end = |text: &str, none: f64| if text.trim().is_empty() { Ok(none) } else { number(text.trim()) };
        let range = match (sign, value.split_once("..")) {
            (">", _) => number(value).map(|low| Range { low, open: [open, false], ..Range::ALL }),
            ("<", _) => number(value).map(|high| Range { high, open: [false, open], ..Range::ALL }),
            (_, None) => number(value).map(|value| Range::closed(value, value)),
            (_, Some((low, high))) => {
                end(low, Range::ALL.low).and_then(|low| Ok(Range::closed(low, end(high, Range::ALL.high)?)))
            }
        };
        Ok(Self { node, equals: (sign == "=").then_some(value), range })
    }
}
