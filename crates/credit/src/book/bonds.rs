//! Values plain bonds at the horizon in each rating (Gupton, Finger and Bhatia, "CreditMetrics Technical
//! Document", section 2.3).
//!
//! A bond pays its coupon once a year, the last with its face. What falls due by the horizon counts in
//! full, and the rest is discounted at the forward zero rate of the rating.

use super::input::ForwardCurves;
use super::transitions::Transitions;
use crate::limits;
use lossfold_run::{Quoted, Shown, Violations};

const FIELD: &str = "model.curves";

pub(super) struct Curves<'a> {
    years: &'a [f64],
    /// For each state but default.
    rates: Vec<&'a [f64]>,
}

impl<'a> Curves<'a> {
    pub fn new(input: &'a ForwardCurves, transitions: &Transitions) -> Result<Self, Violations> {
        let (ForwardCurves { ratings, years, rates }, mut faults) = (input, Violations::default());
        if !(1..=limits::CURVE_POINTS).contains(&years.len()) || rates.len() != ratings.len() * years.len() {
            let problem = format!(
                "there are {} rates for {} ratings and {} terms; give from 1 to {} terms, and each rating a rate for each",
                rates.len(),
                ratings.len(),
                years.len(),
                limits::CURVE_POINTS
            );
            return Err(Violations::one(FIELD, problem));
        }
        for (index, &year) in years.iter().enumerate() {
            if !(0.0..=limits::MATURITY).contains(&year) || (index > 0 && year <= years[index - 1]) {
                let problem = format!(
                    "{} cannot be the next term; give years after the horizon, in increasing order, up to {}",
                    Shown(year),
                    limits::MATURITY
                );
                faults.add(format!("{FIELD}.years[{index}]"), problem);
            }
        }
        for (index, &rate) in rates.iter().enumerate().filter(|entry| !(-0.1..=1.0).contains(entry.1)) {
            let (rating, year) = (Quoted(&ratings[index / years.len()]), Shown(years[index % years.len()]));
            let problem = format!(
                "row {rating}, column {year}: {} is not a rate from -0.1 to 1; give a fraction such as 0.036, or write 3.6%",
                Shown(rate)
            );
            faults.add(format!("{FIELD}.rates[{index}]"), problem);
        }
        let mut by_state = Vec::new();
        for state in &transitions.states[..transitions.default_state()] {
            let mut rows = ratings.iter().zip(rates.chunks(years.len())).filter(|row| row.0 == state);
            match (rows.next(), rows.next()) {
                (Some((_, rates)), None) => by_state.push(rates),
                (found, _) => {
                    let count = if found.is_some() { "several curves" } else { "no curve" };
                    faults.add(FIELD, format!("the state {} has {count}; give it one", Quoted(state)));
                }
            }
        }
        faults.check().map(|()| Self { years, rates: by_state })
    }

    /// Straight between the terms, and flat beyond them.
    fn rate(&self, state: usize, year: f64) -> f64 {
        let (rates, after) = (self.rates[state], self.years.partition_point(|&term| term < year));
        if after == 0 || after == self.years.len() {
            return rates[after.saturating_sub(1)];
        }
        let share = (year - self.years[after - 1]) / (self.years[after] - self.years[after - 1]);
        rates[after - 1] + share * (rates[after] - rates[after - 1])
    }

    /// The value of a unit of face, and that of a coupon of 1. `maturity` counts from today.
    pub fn values(&self, state: usize, maturity: f64) -> (f64, f64) {
        let discount = |due: f64| {
            if due > 1.0 { (1.0 + self.rate(state, due - 1.0)).powf(1.0 - due) } else { 1.0 }
        };
        let dates = (0..).map(|before| maturity - f64::from(before)).take_while(|&due| due > 1e-9);
        (discount(maturity), dates.map(discount).sum())
    }
}
