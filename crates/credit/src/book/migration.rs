//! Rating migration (Han, section 3.1): each position's rating, and its loss in each state.

use super::bonds::Curves;
use super::columns::{self, AMOUNTS, check_product};
use super::input::{Model, Positions};
use super::rows::{Heading, Rows};
use super::transitions::Transitions;
use crate::limits;
use foldhash::HashMap;
use lossfold_run::{Quoted, Violations, checkpoint};
use std::sync::Arc;

#[derive(Clone, Debug)]
pub struct Migration {
    pub transitions: Arc<Transitions>,
    /// Each position's state today.
    pub homes: Vec<u8>,
    /// By position, then by state.
    pub(super) losses: Vec<f64>,
}

impl Migration {
    /// `None` without a transition matrix.
    pub(super) fn new(
        positions: &mut Positions,
        model: &Model,
        rows: &mut Rows,
        warnings: &mut Vec<String>,
    ) -> Result<Option<Self>, Violations> {
        check_columns(positions, model, rows.len)?;
        let Some(matrix) = &model.transitions else { return Ok(None) };
        let transitions = Transitions::new(matrix, model, warnings)?;
        if !positions.pd.is_empty() {
            warnings.push("The PDs come from the transition matrix. The pd column was not used.".to_owned());
        }
        let home = |(row, state): (usize, Option<usize>)| {
            let (state, rating) =
                (state.filter(|&state| !transitions.rows[state].is_empty()), &positions.rating[row]);
            if state.is_none() {
                let problem = format_args!(
                    "{} has no row in the transition matrix; add one, or write a rating that has one",
                    Quoted(rating)
                );
                rows.fault(row, "rating", problem);
            }
            state.unwrap_or(transitions.default_state()) as u8
        };
        let states = super::ratings::places(
            &positions.rating,
            &Vec::from_iter(transitions.states.iter().map(String::as_str)),
            warnings,
        );
        let homes: Vec<u8> = states.into_iter().enumerate().map(home).collect();
        let losses = match &model.curves {
            Some(curves) => {
                of_bonds(positions, &Curves::new(curves, &transitions)?, &transitions, &homes, rows)
            }
            None => given(positions, &transitions, rows, warnings),
        };
        rows.faults.check()?;
        Ok(Some(Self { transitions: Arc::new(transitions), homes, losses }))
    }

    pub fn rating(&self, position: usize) -> &str {
        &self.transitions.states[usize::from(self.homes[position])]
    }

    /// In each state.
    pub fn losses_of(&self, position: usize) -> &[f64] {
        let count = self.transitions.states.len();
        &self.losses[position * count..][..count]
    }

    /// The chance of each state, before any stress.
    pub fn chances_of(&self, position: usize) -> &[f64] {
        &self.transitions.rows[usize::from(self.homes[position])]
    }

    /// Each position's loss on default, and its PD.
    pub(super) fn on_default(&self) -> (Vec<f64>, Vec<f64>) {
        let last = self.transitions.default_state();
        (0..self.homes.len()).map(|row| (self.losses_of(row)[last], self.chances_of(row)[last])).unzip()
    }
}

fn check_columns(positions: &Positions, model: &Model, len: usize) -> Result<(), Violations> {
    let (migrates, bonds) = (model.transitions.is_some(), model.curves.is_some());
    let by_state = !positions.state_losses.is_empty();
    let entries = len * model.transitions.as_ref().map_or(0, |matrix| matrix.states.len());
    let too_many =
        format!("the book has {entries} losses by state and the limit is {}; split it", limits::STATE_LOSSES);
    let lacks_terms = [&positions.exposure, &positions.lgd, &positions.coupon, &positions.maturity]
        .iter()
        .any(|column| column.is_empty());
    let has_label = |name: &str| positions.labels.iter().any(|label| label.name == name);
    let checks = [
        (
            !migrates && bonds,
            "model.curves",
            "forward curves value bonds after a migration; give a transition matrix too",
        ),
        (
            !migrates && by_state,
            "book.state_losses",
            "the book has losses by state; give a transition matrix with --transitions",
        ),
        (
            !migrates && model.rescale_transitions,
            "model.rescale_transitions",
            "there is no transition matrix to rescale; give one",
        ),
        (
            migrates && !model.ratings.is_empty(),
            "model.ratings",
            "the PDs come from the transition matrix; leave the ratings table out",
        ),
        (
            migrates && positions.rating.is_empty(),
            "book.rating",
            "a migration starts from each position's rating; add that column",
        ),
        (
            migrates && !positions.term.is_empty(),
            "book.term",
            "a migration has no default times; leave the terms out",
        ),
        (
            migrates && !bonds && !by_state,
            "book.state_losses",
            "the book has no loss_<state> columns; add one for each state, or value bonds with --curves",
        ),
        (
            migrates && bonds && by_state,
            "model.curves",
            "the book has loss_<state> columns as well as curves to value it with; leave one out",
        ),
        (
            migrates && bonds && lacks_terms && has_label("coupon"),
            "book.coupon",
            "the book was stored with its PDs, so its coupons and maturities are only labels; store it again without the pd column",
        ),
        (
            migrates && bonds && lacks_terms && !has_label("coupon"),
            "book.coupon",
            "a bond is valued from the columns exposure, lgd, coupon and maturity; give all four",
        ),
        (entries > limits::STATE_LOSSES, "book", &too_many),
    ];
    let mut faults = Violations::default();
    checks.iter().filter(|check| check.0).for_each(|(_, field, problem)| faults.add(field, problem));
    faults.check()
}

/// From a column for each state. That of default may come as any book's loss instead.
fn given(
    positions: &mut Positions,
    transitions: &Transitions,
    rows: &mut Rows,
    warnings: &mut Vec<String>,
) -> Vec<f64> {
    let count = transitions.states.len();
    let (mut losses, mut seen) = (vec![0.0; rows.len * count], vec![false; count]);
    let mut fill = |state: usize, column: &[f64]| {
        losses[state..].iter_mut().step_by(count).zip(column).for_each(|(loss, given)| *loss = *given);
    };
    for (index, column) in positions.state_losses.iter().enumerate() {
        let (path, name) = (format!("state_losses[{index}].loss"), format!("loss_{}", column.state));
        let problem = match transitions.index(&column.state) {
            None if transitions.withdrawn.contains(&column.state) => continue,
            None => "names no state of the transition matrix; spell it as the matrix does",
            Some(state) if std::mem::replace(&mut seen[state], true) => "is there twice; keep one",
            Some(state) => {
                rows.within(
                    &column.loss,
                    Heading { path: &path, name: &name },
                    AMOUNTS,
                    "give the amount lost in that state",
                );
                fill(state, &column.loss);
                continue;
            }
        };
        rows.faults.add(format!("book.{path}"), format!("column {} {problem}", Quoted(&name)));
    }
    let plain = !positions.loss.is_empty() || (!positions.exposure.is_empty() && !positions.lgd.is_empty());
    if plain && !std::mem::replace(&mut seen[count - 1], true) {
        fill(count - 1, &columns::losses(positions, rows, warnings));
    } else if !positions.loss.is_empty() {
        warnings
            .push("The losses come from the loss_<state> columns. The loss column was not used.".to_owned());
    }
    for (state, _) in transitions.states.iter().zip(seen).filter(|entry| !entry.1) {
        let name = format!("loss_{state}");
        rows.faults.add(
            "book.state_losses",
            format!("the book has no column {}; give one for each state", Quoted(&name)),
        );
    }
    losses
}

/// A bond loses what it would be worth in its own rating, less what it is worth in the new one.
fn of_bonds(
    positions: &Positions,
    curves: &Curves,
    transitions: &Transitions,
    homes: &[u8],
    rows: &mut Rows,
) -> Vec<f64> {
    check_product(positions, rows);
    rows.within(
        &positions.coupon,
        "coupon",
        (0.0, 1.0),
        "give the yearly coupon as a fraction of the face, such as 0.06",
    );
    rows.within(
        &positions.maturity,
        "maturity",
        (0.0, limits::MATURITY),
        "give the years from the day of the book, and take out what has matured",
    );
    /// A large book has far fewer maturities than bonds. The values of at most so many are kept.
    const MOST_KNOWN: usize = 1 << 16;
    let (mut known, mut losses) =
        (HashMap::default(), Vec::with_capacity(rows.len * transitions.states.len()));
    for (row, &home) in homes.iter().enumerate() {
        checkpoint();
        let maturity = positions.maturity[row].clamp(0.0, limits::MATURITY);
        if known.len() == MOST_KNOWN {
            known.clear();
        }
        let values = known.entry(maturity.to_bits()).or_insert_with(|| {
            Vec::from_iter((0..transitions.default_state()).map(|state| curves.values(state, maturity)))
        });
        let value = |state: usize| match values.get(state) {
            Some((face, coupons)) => face + positions.coupon[row] * coupons,
            None => 1.0 - positions.lgd[row],
        };
        let home = value(home.into());
        losses.extend(
            (0..transitions.states.len()).map(|state| positions.exposure[row] * (home - value(state)) + 0.0),
        );
    }
    losses
}
