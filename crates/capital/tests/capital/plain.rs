//! Laws on whole losses, by adding one name at a time at each of many values of one factor.

use lossfold_credit::book::input::Positions;
use lossfold_numerics::normal;
use rand::Rng;

pub struct Law(pub Vec<f64>);

pub fn names(rng: &mut impl Rng, count: usize, largest: u32) -> Positions {
    Positions {
        loss: (0..count).map(|_| f64::from(rng.random_range(1..=largest))).collect(),
        pd: (0..count).map(|_| 10f64.powf(rng.random_range(-2.7..-1.0))).collect(),
        ..Positions::default()
    }
}

/// Each node's weight, and each name's PD there.
pub type Nodes = Vec<(f64, Vec<f64>)>;

pub fn gaussian(pds: &[f64], rho: f64) -> Nodes {
    let given = |z: f64| {
        pds.iter()
            .map(|&pd| normal::cdf((normal::quantile(pd) - rho.sqrt() * z) / (1.0 - rho).sqrt()))
            .collect()
    };
    (-160..=160).map(|node| f64::from(node) / 20.0).map(|z| (normal::density(z) / 20.0, given(z))).collect()
}

/// Both parts have five degrees of freedom.
pub fn double_t(pds: &[f64], rho: f64) -> Nodes {
    let cdf = |x: f64| {
        let angle = (x / 5f64.sqrt()).atan();
        (0.5 + (angle + angle.sin() * (angle.cos() + 2.0 / 3.0 * angle.cos().powi(3))) / std::f64::consts::PI)
            .clamp(0.0, 1.0)
    };
    let density = |x: f64| 8.0 / (3.0 * std::f64::consts::PI * 5f64.sqrt()) * (1.0 + x * x / 5.0).powi(-3);
    let factor = Vec::from_iter(
        (-700..=700)
            .map(|node| f64::from(node) / 100.0)
            .map(|u| (density(u.sinh()) * u.cosh() / 100.0, u.sinh())),
    );
    let given = |threshold: f64, m: f64| cdf((threshold - rho.sqrt() * m) / (1.0 - rho).sqrt());
    let threshold = |&pd: &f64| {
        let is_low = |c: f64| factor.iter().map(|node| node.0 * given(c, node.1)).sum::<f64>() < pd;
        (0..50)
            .fold((-30.0, 30.0), |(low, high): (f64, f64), _| {
                if is_low(low.midpoint(high)) {
                    (low.midpoint(high), high)
                } else {
                    (low, low.midpoint(high))
                }
            })
            .0
    };
    let thresholds = Vec::from_iter(pds.iter().map(threshold));
    factor.iter().map(|node| (node.0, thresholds.iter().map(|&c| given(c, node.1)).collect())).collect()
}

impl Law {
    /// With `defaulted`, only the outcomes in which that name defaults.
    pub fn new(losses: &[f64], nodes: &Nodes, defaulted: Option<usize>) -> Self {
        let mut law = vec![0.0; losses.iter().sum::<f64>() as usize + 1];
        for (weight, pds) in nodes {
            let mut given = vec![0.0; law.len()];
            given[0] = *weight;
            for (name, (&loss, &pd)) in losses.iter().zip(pds).enumerate() {
                let stays = if defaulted == Some(name) { 0.0 } else { 1.0 - pd };
                for cell in (0..given.len()).rev() {
                    given[cell] = stays * given[cell]
                        + cell.checked_sub(loss as usize).map_or(0.0, |before| pd * given[before]);
                }
            }
            law.iter_mut().zip(given).for_each(|(sum, own)| *sum += own);
        }
        Self(law)
    }

    pub fn mean(&self, of: impl Fn(f64) -> f64) -> f64 {
        self.0.iter().enumerate().map(|(loss, chance)| chance * of(loss as f64)).sum()
    }

    pub fn beyond(&self, loss: f64) -> f64 {
        self.mean(|own| f64::from(u8::from(own > loss)))
    }

    /// VaR and ES.
    pub fn measures(&self, confidence: f64) -> (f64, f64) {
        let mut below = 0.0;
        let var = self.0.iter().position(|chance| {
            below += chance;
            below >= confidence
        });
        let var = var.unwrap() as f64;
        (var, var + self.mean(|loss| (loss - var).max(0.0)) / (1.0 - confidence))
    }
}
