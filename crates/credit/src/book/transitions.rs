//! A checked transition matrix.

use super::doubts;
use super::input::{Model, TransitionMatrix};
use super::states::States;
use crate::limits;
use lossfold_run::{Quoted, Shown, Violations};
use lossfold_vocabulary::Scale;

const FIELD: &str = "model.transitions";

#[derive(Debug)]
pub struct Transitions {
    /// From best to default.
    pub states: Vec<String>,
    /// For each state, the chance of each state a year later. It is empty if the matrix has no such row.
    pub rows: Vec<Vec<f64>>,
    /// The columns that were left out.
    pub(super) withdrawn: Vec<String>,
}

impl Transitions {
    pub(super) fn new(
        input: &TransitionMatrix,
        model: &Model,
        warnings: &mut Vec<String>,
    ) -> Result<Self, Violations> {
        let TransitionMatrix { ratings, states, values } = input;
        let (starts, rescale) = (check_shape(input)?, model.rescale_transitions);
        let (count, mut faults) = (states.len(), Violations::default());
        for (index, &value) in values.iter().enumerate().filter(|entry| !(0.0..=101.0).contains(entry.1)) {
            let (from, to) = (Quoted(&ratings[index / count]), Quoted(&states[index % count]));
            let problem = format!(
                "row {from}, column {to}: {} is not a probability; give a fraction or a percentage",
                Shown(value)
            );
            faults.add(format!("{FIELD}.values[{index}]"), problem);
        }
        faults.check()?;

        let whole = if values.iter().sum::<f64>() > 10.0 * ratings.len() as f64 { 100.0 } else { 1.0 };
        let (allowed, mut rescaled) = (rounding(values, whole, count), Vec::new());
        let order = States::new(input, &starts).order(rescale)?;
        warnings.extend(order.warnings);
        order.doubt.into_iter().for_each(|doubt| doubts::raise(doubt, FIELD, model, &mut faults, warnings));
        let (last, columns) = (order.columns.len() - 1, order.columns);
        let mut rows = vec![Vec::new(); columns.len()];
        rows[last] = (0..=last).map(|state| f64::from(u8::from(state == last))).collect();
        for (index, (rating, row)) in ratings.iter().zip(values.chunks(count)).enumerate() {
            let Some(state) = columns.iter().position(|&column| column == starts[index]) else { continue };
            let row = Vec::from_iter(columns.iter().map(|&column| row[column]));
            let (field, sum) = (format!("{FIELD}.values[{}]", index * count), row.iter().sum::<f64>());
            let shown = format!("{}{}", (sum / whole * 1e8).round() / 1e6, '%');
            if sum == 0.0 || ((sum / whole - 1.0).abs() > allowed && !rescale) {
                let remedy = if sum == 0.0 || rescale {
                    ""
                } else {
                    ", or scale it to 100% with --rescale-transitions (model.rescale_transitions)"
                };
                faults.add(field, format!("row {} adds up to {shown}; correct it{remedy}", Quoted(rating)));
            } else if state == last && row[state] < sum * (1.0 - allowed) {
                let problem = format!(
                    "names leave the last state, {}, so it is not default; list the states in order from best to default",
                    Quoted(rating)
                );
                faults.add(field, problem);
            } else if state < last {
                rescaled.extend(
                    ((sum / whole - 1.0).abs() > allowed).then(|| format!("{} ({shown})", Quoted(rating))),
                );
                rows[state] = row.iter().map(|value| value / sum).collect();
            }
        }
        faults.check()?;
        if !rescaled.is_empty() {
            warnings.push(format!(
                "These rows of the transition matrix were scaled to 100%: {}.",
                rescaled.join(", ")
            ));
        }
        let withdrawn = (0..count)
            .filter(|column| !columns.contains(column))
            .map(|column| states[column].clone())
            .collect();
        Ok(Self { states: columns.iter().map(|&column| states[column].clone()).collect(), rows, withdrawn })
    }

    pub fn default_state(&self) -> usize {
        self.states.len() - 1
    }

    pub(super) fn index(&self, name: &str) -> Option<usize> {
        Scale::new(self.states.iter().map(String::as_str)).place(name)
    }
}

/// How far a row may miss 1 if each entry was rounded to the digits that the matrix shows.
fn rounding(values: &[f64], whole: f64, states: usize) -> f64 {
    const LEAST: f64 = 5e-4;
    const MOST: f64 = 5e-3;
    let fits = |unit: &f64| {
        values.iter().map(|value| value / whole / unit).all(|units| (units - units.round()).abs() < 1e-6)
    };
    let unit = [1e-3, 1e-4, 1e-5].into_iter().find(fits).unwrap_or(0.0);
    (0.5 * unit * states as f64).clamp(LEAST, MOST) + 1e-12
}

/// Returns the column of each row.
fn check_shape(
    TransitionMatrix { ratings, states, values }: &TransitionMatrix,
) -> Result<Vec<usize>, Violations> {
    if !(2..=limits::STATES).contains(&states.len()) || !(1..=states.len()).contains(&ratings.len()) {
        let problem = format!(
            "the matrix has {} rows and {} states; give from 2 to {} states, and one row for each that a name starts in",
            ratings.len(),
            states.len(),
            limits::STATES
        );
        return Err(Violations::one(FIELD, problem));
    }
    let (mut faults, entries) = (Violations::default(), ratings.len() * states.len());
    if values.len() != entries {
        faults.add(
            FIELD,
            format!("the matrix needs {entries} entries, not {}; give them row by row", values.len()),
        );
    }
    let scale = Scale::new(states.iter().map(String::as_str));
    let starts = Vec::from_iter(ratings.iter().map(|rating| scale.place(rating)));
    for (index, state) in states.iter().enumerate().filter(|&(index, state)| states[..index].contains(state))
    {
        faults
            .add(format!("{FIELD}.states[{index}]"), format!("{} is listed twice; keep one", Quoted(state)));
    }
    faults.check()?;
    for (index, (rating, start)) in ratings.iter().zip(&starts).enumerate() {
        let problem = match start {
            None => "has a row but no column; give each rating a column",
            Some(_) if starts[..index].contains(start) => "is listed twice; keep one",
            Some(_) => continue,
        };
        faults.add(format!("{FIELD}.ratings[{index}]"), format!("{} {problem}", Quoted(rating)));
    }
    faults.check().map(|()| starts.into_iter().flatten().collect())
}
