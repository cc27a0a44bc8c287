//! An obligor's outcomes, from best to worst.
//!
//! Its one latent variable falls below none, some or all of its thresholds. With default alone
//! there is one. A migration has one below each state, and positions that end within the year have
//! one for each of their terms.

use super::Book;
use lossfold_run::checkpoint;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Outcome {
    State(usize),
    Survival,
    /// A default by this share of the year, and after any shorter term of the obligor's.
    DefaultBy(f64),
}

#[derive(Clone, Debug)]
pub struct OutcomeLaw {
    pub outcomes: Vec<Outcome>,
    /// For each outcome but the first, the chance of it or a worse one.
    pub chances: Vec<f64>,
    /// The outcome that counts as no change.
    pub home: Outcome,
}

impl Book {
    /// Whether any name can do more than lose one fixed amount.
    pub(crate) fn is_multi_state(&self) -> bool {
        self.migration.is_some() || self.has_random_lgd() || self.terms.iter().any(|&term| term < 1.0)
    }

    pub(crate) fn has_random_lgd(&self) -> bool {
        self.recoveries.iter().any(super::Recovery::is_random)
    }

    /// The rows of each obligor, in the order of their first rows.
    pub(crate) fn obligors(&self) -> Vec<Vec<u32>> {
        let mut members = vec![Vec::new(); self.position_count()];
        (0..self.position_count()).for_each(|row| members[self.lead(row)].push(row as u32));
        members.retain(|rows| !rows.is_empty());
        members
    }

    /// Of the obligor with these rows. It has at least one threshold.
    pub(crate) fn outcome_law(&self, rows: &[u32]) -> OutcomeLaw {
        checkpoint();
        let (lead, pd) = (rows[0] as usize, self.pds[rows[0] as usize]);
        let Some(migration) = &self.migration else {
            let mut terms: Vec<f64> =
                rows.iter().map(|&row| self.term(row as usize)).filter(|&term| term > 0.0).collect();
            terms.sort_by(|a, b| b.total_cmp(a));
            terms.dedup();
            terms.resize(terms.len().max(1), 1.0);
            let by = |&term: &f64| if term == 1.0 { pd } else { -(term * (-pd).ln_1p()).exp_m1() };
            return OutcomeLaw {
                chances: terms.iter().map(by).collect(),
                outcomes: [Outcome::Survival]
                    .into_iter()
                    .chain(terms.into_iter().map(Outcome::DefaultBy))
                    .collect(),
                home: Outcome::Survival,
            };
        };
        // Under a stress the other states give way to default in proportion.
        let (given, last) = (migration.chances_of(lead), migration.transitions.default_state());
        let share = if given[last] < 1.0 { (1.0 - pd) / (1.0 - given[last]) } else { 0.0 };
        let chance = |state: usize| match state {
            _ if state == last => pd,
            _ if given[last] == 1.0 => (1.0 - pd) * f64::from(u8::from(state == last - 1)),
            _ => share * given[state],
        };
        let mut states: Vec<usize> = (0..=last).filter(|&state| chance(state) > 0.0).collect();
        if let [only] = states[..] {
            // The first outcome is never default, whose loss may be random.
            states.insert(0, if only == last { 0 } else { only });
        }
        let from = |&state: &usize| match (0..state).all(|better| chance(better) == 0.0) {
            true => 1.0,
            false => (state..=last).rev().map(chance).sum::<f64>().min(1.0),
        };
        OutcomeLaw {
            chances: states[1..].iter().map(from).collect(),
            home: Outcome::State(match usize::from(migration.homes[lead]) {
                home if states.contains(&home) => home,
                _ => states[0],
            }),
            outcomes: states.into_iter().map(Outcome::State).collect(),
        }
    }

    fn term(&self, position: usize) -> f64 {
        self.terms.get(position).copied().unwrap_or(1.0)
    }

    /// Whether a position takes its loss on default in an outcome.
    pub(crate) fn defaults_in(&self, position: usize, outcome: Outcome) -> bool {
        match (outcome, &self.migration) {
            (Outcome::State(state), Some(migration)) => state == migration.transitions.default_state(),
            (Outcome::DefaultBy(term), _) => term <= self.term(position),
            _ => false,
        }
    }

    /// Whether a position's loss in an outcome is random.
    pub(crate) fn draws_lgd_in(&self, position: usize, outcome: Outcome) -> bool {
        self.recoveries.get(position).is_some_and(super::Recovery::is_random)
            && self.defaults_in(position, outcome)
    }

    /// Whether every loss is a whole number of the book's unit.
    pub(crate) fn has_whole_units(&self) -> bool {
        self.names().unit.rounding == 0.0 && !self.has_random_lgd()
    }

    /// At the mean LGD.
    pub(crate) fn loss_in(&self, position: usize, outcome: Outcome) -> f64 {
        match (outcome, &self.migration) {
            (Outcome::State(state), Some(migration)) => migration.losses_of(position)[state],
            _ if self.defaults_in(position, outcome) => self.losses[position],
            _ => 0.0,
        }
    }
}

impl Outcome {
    /// How the chance of this outcome or a worse one grows with the PD.
    pub fn growth(self, chance: f64, pd: f64) -> f64 {
        (1.0 - chance) / (1.0 - pd) * if let Self::DefaultBy(term) = self { term } else { 1.0 }
    }
}
