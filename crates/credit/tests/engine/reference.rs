//! The law of a book by the plainest means: a full recursion at every node of a fine, even grid.
//!
//! Each name loads on a common factor and on its own sector's. Given the common factor the sectors
//! are independent, so any number of them costs only two nested integrals.

use crate::column;
use lossfold_credit::book::input::Positions;

#[derive(Clone, Debug)]
pub struct Name {
    pub loss: f64,
    pub pd: f64,
    pub common: f64,
    pub sector: usize,
    pub beta: f64,
}

pub fn positions(names: &[Name]) -> Positions {
    let sectors = 0..=names.iter().map(|name| name.sector).max().unwrap();
    let own = sectors.map(|sector| {
        column(
            &format!("s{sector}"),
            names.iter().map(|name| if name.sector == sector { name.beta } else { 0.0 }),
        )
    });
    Positions {
        loss: names.iter().map(|name| name.loss).collect(),
        pd: names.iter().map(|name| name.pd).collect(),
        loadings: own.chain([column("common", names.iter().map(|name| name.common))]).collect(),
        ..Positions::default()
    }
}

pub fn phi(x: f64) -> f64 {
    0.5 * libm::erfc(-x / 2f64.sqrt())
}

pub fn phi_inverse(p: f64) -> f64 {
    let halve = |(low, high): (f64, f64), _| {
        if phi(low.midpoint(high)) < p { (low.midpoint(high), high) } else { (low, low.midpoint(high)) }
    };
    (0..80).fold((-40.0, 40.0), halve).0
}

fn own_deviation(name: &Name) -> f64 {
    (1.0 - name.common.powi(2) - name.beta.powi(2)).sqrt()
}

/// Nodes closer than the narrowest feature that the names' Fisher information allows.
fn nodes(slopes: impl Iterator<Item = f64>) -> Vec<(f64, f64)> {
    let information: f64 = slopes.map(|slope| 0.64 * slope * slope).sum();
    if information == 0.0 {
        return vec![(0.0, 1.0)];
    }
    let step = 0.8 / (2.0 + information).sqrt();
    let places = (-(8.6 / step) as i32..=(8.6 / step) as i32).map(|j| f64::from(j) * step);
    places.map(|z| (z, step * (-z * z / 2.0).exp() / std::f64::consts::TAU.sqrt())).collect()
}

/// The law of the sum of `sizes[i]` over the names that default, less the sum of the negative sizes.
fn law_of(names: &[Name], sizes: &[i64]) -> Vec<f64> {
    let thresholds: Vec<f64> = names.iter().map(|name| phi_inverse(name.pd)).collect();
    let mut total = vec![0.0; 1 + sizes.iter().map(|size| size.unsigned_abs() as usize).sum::<usize>()];
    for (z, weight) in nodes(names.iter().map(|name| name.common / own_deviation(name))) {
        let mut given_common = vec![1.0];
        for sector in 0..=names.iter().map(|name| name.sector).max().unwrap() {
            let members: Vec<usize> = (0..names.len()).filter(|&i| names[i].sector == sector).collect();
            let mut mixed = Vec::new();
            for (y, weight) in nodes(members.iter().map(|&i| names[i].beta / own_deviation(&names[i]))) {
                let mut law = vec![1.0];
                for &i in &members {
                    let u =
                        (thresholds[i] - names[i].common * z - names[i].beta * y) / own_deviation(&names[i]);
                    let (stay, go) = if sizes[i] >= 0 { (phi(-u), phi(u)) } else { (phi(u), phi(-u)) };
                    // Flushing what is far too small to matter keeps subnormal numbers, which are slow, away.
                    let times = |p: f64, by: f64| if p * by > 1e-140 { p * by } else { 0.0 };
                    let mut next: Vec<f64> = law.iter().map(|&p| times(p, stay)).collect();
                    next.resize(law.len() + sizes[i].unsigned_abs() as usize, 0.0);
                    next[sizes[i].unsigned_abs() as usize..]
                        .iter_mut()
                        .zip(&law)
                        .for_each(|(next, &p)| *next += times(p, go));
                    law = next;
                }
                mixed.resize(law.len(), 0.0);
                mixed.iter_mut().zip(law).for_each(|(mixed, p)| *mixed += weight * p);
            }
            let mut both = vec![0.0; given_common.len() + mixed.len() - 1];
            for (at, &p) in given_common.iter().enumerate().filter(|entry| *entry.1 > 1e-140) {
                both[at..].iter_mut().zip(&mixed).for_each(|(both, q)| *both += p * q);
            }
            given_common = both;
        }
        total.iter_mut().zip(given_common).for_each(|(total, p)| *total += weight * p);
    }
    total
}

/// Each loss with its probability, in increasing order.
pub struct Law(pub Vec<(f64, f64)>);

/// The probability of each set of defaults, by its bit mask.
pub fn outcomes(names: &[Name]) -> Vec<f64> {
    law_of(names, &(0..names.len()).map(|i| 1 << i).collect::<Vec<_>>())
}

/// The loss of a set of defaults. The amounts are in cents, and so is their sum.
pub fn loss_of(names: &[Name], mask: usize) -> f64 {
    names
        .iter()
        .enumerate()
        .filter(|(i, _)| mask >> i & 1 == 1)
        .map(|(_, name)| (name.loss * 100.0).round())
        .sum::<f64>()
        / 100.0
        + 0.0
}

impl Law {
    /// By listing every set of defaults.
    pub fn enumerated(names: &[Name]) -> Self {
        let mut atoms: Vec<(f64, f64)> =
            outcomes(names).into_iter().enumerate().map(|(mask, p)| (loss_of(names, mask), p)).collect();
        atoms.sort_by(|a, b| a.0.total_cmp(&b.0));
        atoms.dedup_by(|next, kept| {
            kept.1 += if next.0 == kept.0 { next.1 } else { 0.0 };
            next.0 == kept.0
        });
        Self(atoms)
    }

    /// With each loss rounded to a multiple of `unit`.
    pub fn on_lattice(names: &[Name], unit: f64) -> Self {
        let sizes: Vec<i64> = names.iter().map(|name| (name.loss / unit).round() as i64).collect();
        let least: i64 = sizes.iter().filter(|&&size| size < 0).sum();
        Self((least..).zip(law_of(names, &sizes)).map(|(size, p)| (size as f64 * unit, p)).collect())
    }

    pub fn exceedance(&self, loss: f64) -> f64 {
        self.0.iter().rev().take_while(|atom| atom.0 > loss).map(|atom| atom.1).sum()
    }

    /// VaR, ES and the tail conditional expectation.
    pub fn measures(&self, confidence: f64) -> [f64; 3] {
        let (tail, mut above, mut index) = (1.0 - confidence, 0.0, self.0.len() - 1);
        while index > 0 && above + self.0[index].1 <= tail * (1.0 + 1e-12) {
            above += self.0[index].1;
            index -= 1;
        }
        let var = self.0[index].0;
        let excess: f64 = self.0[index..].iter().map(|(loss, p)| (loss - var) * p).sum();
        [var, var + excess / tail, var + excess / (above + self.0[index].1)]
    }

    /// The mean, deviation, skewness and kurtosis.
    pub fn moments(&self) -> [f64; 4] {
        let mean: f64 = self.0.iter().map(|(loss, p)| loss * p).sum();
        let central = |power: i32| self.0.iter().map(|(loss, p)| (loss - mean).powi(power) * p).sum::<f64>();
        [mean, central(2).sqrt(), central(3) / central(2).powf(1.5), central(4) / central(2).powi(2)]
    }
}
