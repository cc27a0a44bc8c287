//! From a history to the normal scores of its returns.
//!
//! The model needs the correlations of normal variables, and returns have heavy tails. So each is replaced by the normal
//! quantile of its rank, and one crash or one bad quote counts for no more than the worst ordinary week.

use crate::limits;
use foldhash::HashMap;
use lossfold_numerics::normal;
use lossfold_run::{Quoted, Shown, Violations, checkpoint};

#[derive(Clone, Copy, PartialEq)]
pub enum Series {
    Returns,
    Prices,
    Spreads,
}

impl Series {
    pub fn named(name: &str) -> Result<Self, Violations> {
        match name {
            "" | "returns" => Ok(Self::Returns),
            "prices" => Ok(Self::Prices),
            "spreads" => Ok(Self::Spreads),
            _ => Err(Violations::one(
                "series",
                format!("there is no series {}; choose from returns, prices, spreads", Quoted(name)),
            )),
        }
    }
}

pub struct History {
    /// Each date as a count of days, with its text.
    pub days: Vec<(i64, String)>,
    /// Each obligor with a value for each date. NaN is a gap.
    pub columns: Vec<(String, Vec<f64>)>,
    pub series: Series,
    /// How many periods are joined into one.
    pub every: usize,
}

impl History {
    /// The first return covers a period before its date.
    pub(crate) fn years(&self) -> f64 {
        let (Some(first), Some(last), count @ 2..) = (self.days.first(), self.days.last(), self.days.len())
        else {
            return 0.0;
        };
        let periods = if self.series == Series::Returns { count as f64 / (count - 1) as f64 } else { 1.0 };
        (last.0 - first.0) as f64 / 365.25 * periods
    }

    fn check(&self) -> Result<(), Violations> {
        let (dates, mut faults) = (self.days.len(), Violations::default());
        if dates > limits::DATES || dates * self.columns.len() > limits::CELLS {
            let (most, cells) = (limits::DATES, limits::CELLS);
            return Err(Violations::one(
                "history",
                format!("it passes the limit of {most} dates or of {cells} cells; give weekly returns"),
            ));
        }
        for pair in self.days.windows(2).filter(|pair| pair[1].0 <= pair[0].0) {
            faults.add(
                "history.dates",
                format_args!(
                    "{} does not come after {}; give each date once, the oldest first",
                    pair[1].1, pair[0].1
                ),
            );
        }
        for (place, (name, values)) in self.columns.iter().enumerate() {
            let (field, name) = (format!("history.columns[{place}]"), Quoted(name));
            let is_bad =
                |value: &f64| value.is_infinite() || (self.series != Series::Returns && *value <= 0.0);
            if values.len() != dates {
                faults.add(
                    field,
                    format_args!(
                        "{name} has {} values and there are {dates} dates; give one per date",
                        values.len()
                    ),
                );
            } else if let Some(row) = values.iter().position(is_bad) {
                let (value, date) = (Shown(values[row]), &self.days[row].1);
                faults.add(field, format_args!("{name} has {value} on {date}; give a price or a spread above 0, a finite return, or a gap"));
            }
        }
        // Returns fall as often as they rise, so these are levels, whose correlations mean nothing.
        let values = || self.columns.iter().flat_map(|own| &own.1).filter(|value| !value.is_nan());
        if self.series == Series::Returns && values().next().is_some() && values().all(|&value| value >= 0.0)
        {
            faults.add("history", "no return is negative, so these seem to be prices or spreads; say which");
        }
        faults.check()
    }

    /// A change across a gap covers several periods, and is left out.
    fn returns(&self, values: &[f64]) -> Vec<f64> {
        let levels = || Vec::from_iter(values.iter().step_by(self.every).map(|level| level.ln()));
        match self.series {
            Series::Returns => values.chunks_exact(self.every).map(|periods| periods.iter().sum()).collect(),
            Series::Prices => levels().windows(2).map(|pair| pair[1] - pair[0]).collect(),
            Series::Spreads => levels().windows(2).map(|pair| pair[0] - pair[1]).collect(),
        }
    }
}

pub struct Scores {
    pub periods: usize,
    /// For each obligor: nothing, or a score for each period, with a mean square of 1 and 0 for a gap.
    pub values: Vec<Vec<f64>>,
    /// For each obligor, the periods of its gaps.
    pub gaps: Vec<Vec<u32>>,
}

/// Nothing if the returns are too few or do not vary. Equal returns share their mean rank.
fn normal_scores(returns: &[f64], quantiles: &mut HashMap<usize, Vec<f64>>) -> Option<Vec<f64>> {
    let mut order =
        Vec::from_iter(returns.iter().enumerate().filter(|own| own.1.is_finite()).map(|own| (*own.1, own.0)));
    order.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
    let count = order.len();
    if order.chunk_by(|a, b| a.0 == b.0).count() < limits::LEAST_RETURNS {
        return None;
    }
    // Few lengths are common, and a table of each of the others would take more memory than the history.
    if quantiles.len() > 256 {
        quantiles.clear();
    }
    let table = || (1..=count).map(|rank| normal::quantile(rank as f64 / (count + 1) as f64)).collect();
    let (mut quantiles, mut scores) =
        (quantiles.entry(count).or_insert_with(table).iter(), vec![f64::NAN; returns.len()]);
    for equals in order.chunk_by(|a, b| a.0 == b.0) {
        let mean = quantiles.by_ref().take(equals.len()).sum::<f64>() / equals.len() as f64;
        equals.iter().for_each(|own| scores[own.1] = mean);
    }
    let size = (order.iter().map(|own| scores[own.1].powi(2)).sum::<f64>() / count as f64).sqrt();
    Some(scores.into_iter().map(|score| score / size).collect())
}

impl Scores {
    pub fn new(
        mut history: History,
        obligors: &[String],
        warnings: &mut Vec<String>,
    ) -> Result<Self, Violations> {
        history.check()?;
        let places: HashMap<&String, usize> = obligors.iter().zip(0..).collect();
        let (mut values, mut is_seen) = (vec![Vec::new(); obligors.len()], vec![false; obligors.len()]);
        let (mut strangers, mut quantiles) = (Vec::new(), HashMap::default());
        for (column, (name, own)) in std::mem::take(&mut history.columns).into_iter().enumerate() {
            checkpoint();
            match places.get(&name) {
                None => strangers.push(name),
                Some(&place) if std::mem::replace(&mut is_seen[place], true) => {
                    return Err(Violations::one(
                        &format!("history.columns[{column}]"),
                        format!("{} has two columns; keep one", Quoted(&name)),
                    ));
                }
                Some(&place) => {
                    values[place] = normal_scores(&history.returns(&own), &mut quantiles).unwrap_or_default()
                }
            }
        }
        warnings.extend(strangers.first().map(|first| {
            format!(
                "{} of the history's columns are not among the issuers, and are left out. The first is {}.",
                strangers.len(),
                Quoted(first)
            )
        }));
        // A period in which nothing traded says nothing.
        let mut is_traded = vec![false; values.iter().map(Vec::len).max().unwrap_or(0)];
        values
            .iter()
            .for_each(|own| is_traded.iter_mut().zip(own).for_each(|(is, score)| *is |= !score.is_nan()));
        let gaps = |own: &mut Vec<f64>| {
            let mut is_traded = is_traded.iter();
            own.retain(|_| is_traded.next() == Some(&true));
            let gaps = Vec::from_iter((0..own.len() as u32).filter(|&period| own[period as usize].is_nan()));
            gaps.iter().for_each(|&period| own[period as usize] = 0.0);
            gaps
        };
        let gaps = values.iter_mut().map(gaps).collect();
        Ok(Self { periods: is_traded.iter().filter(|&&is| is).count(), values, gaps })
    }

    pub fn count(&self, obligor: usize) -> usize {
        self.values[obligor].len() - self.gaps[obligor].len()
    }
}

/// In four sums, which the processor adds side by side.
pub fn dot(a: &[f64], b: &[f64]) -> f64 {
    let ((a, rest), (b, other), mut sums) = (a.as_chunks::<4>(), b.as_chunks::<4>(), [0.0; 4]);
    a.iter().zip(b).for_each(|(a, b)| (0..4).for_each(|lane| sums[lane] += a[lane] * b[lane]));
    sums.iter().sum::<f64>() + rest.iter().zip(other).map(|(a, b)| a * b).sum::<f64>()
}
