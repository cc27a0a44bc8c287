//! Seeded draws: a point of the copula, read through each margin's quantiles (Pougala, algorithms 1
//! and 2). An Archimedean point is Marshall and Olkin's ψ(Eᵢ/V), for exponential Eᵢ and a frailty V.
//!
//! All is made from the generator's raw bits, so that no library's update changes what a seed gives.

use crate::copula::Dependence;
use crate::copula::archimedean::Generator;
use crate::{Cancelled, Error, Model, limits, logs, poisson};
use lossfold_numerics::normal;
use rand::{RngCore, SeedableRng};
use rand_pcg::Pcg64;
use std::f64::consts::PI;

/// Far below the least uniform draw.
const UNREACHED: f64 = 1e-20;
const ROWS_BETWEEN_CHECKS: usize = 4096;

struct Draws(Pcg64);

impl Draws {
    /// Never 0 or 1.
    fn uniform(&mut self) -> f64 {
        ((self.0.next_u64() >> 12) as f64 + 0.5) * f64::EPSILON
    }

    fn normal(&mut self) -> f64 {
        normal::quantile(self.uniform())
    }

    fn ln_exponential(&mut self) -> f64 {
        (-self.uniform().ln()).ln()
    }

    /// Marsaglia and Tsang's method for one more than the shape, times U^(1/shape).
    fn ln_gamma(&mut self, shape: f64) -> f64 {
        let d = shape + 2.0 / 3.0;
        loop {
            let x = self.normal();
            let step = x / (9.0 * d).sqrt();
            let ln_v = 3.0 * step.ln_1p();
            if step > -1.0 && self.uniform().ln() < 0.5 * x * x - d * logs::exp_remainder(ln_v) {
                return d.ln() + ln_v + self.uniform().ln() / shape;
            }
        }
    }

    fn ln_frailty(&mut self, generator: Generator) -> f64 {
        match generator {
            Generator::Clayton(theta) => self.ln_gamma(1.0 / theta),
            // Kanter's form of the positive stable law.
            Generator::Gumbel(theta) => {
                let angle = PI * self.uniform();
                let ln_sin = |share: f64| (share * angle).sin().ln();
                let rest = ln_sin((theta - 1.0) / theta) - self.ln_exponential();
                ln_sin(1.0 / theta) - theta * ln_sin(1.0) + (theta - 1.0) * rest
            }
            // Kemp's form of the logarithmic law, as a mixture of geometric laws.
            Generator::Frank { theta, .. } => {
                let ln_ratio = logs::complement(theta * self.uniform());
                (self.uniform().ln() / ln_ratio).floor().ln_1p()
            }
        }
    }

    fn archimedean(&mut self, generator: Generator, point: &mut [f64]) {
        let ln_frailty = self.ln_frailty(generator);
        point.fill_with(|| {
            let ln_t = self.ln_exponential() - ln_frailty;
            match generator {
                // With strong dependence t itself may overflow.
                Generator::Clayton(theta) => (-logs::add(0.0, ln_t) / theta).exp(),
                Generator::Gumbel(theta) => (-(ln_t / theta).exp()).exp(),
                Generator::Frank { .. } => generator.inverse(ln_t.exp()),
            }
        });
    }
}

/// A margin's distribution function, from its `first` count that can be drawn.
struct Quantiles {
    first: u32,
    cdf: Vec<f64>,
}

impl Quantiles {
    fn new(mean: f64) -> Self {
        let bulk = poisson::bulk(mean, UNREACHED);
        Self {
            first: *bulk.start(),
            cdf: bulk
                .inspect(|_| lossfold_run::checkpoint())
                .map(|k| poisson::exactly(mean, k).high.ln_below.exp())
                .collect(),
        }
    }

    fn at(&self, u: f64) -> u32 {
        self.first + self.cdf.partition_point(|&cdf| cdf < u).min(self.cdf.len() - 1) as u32
    }
}

impl Model {
    fn check_rows(rows: usize) -> Result<(), Error> {
        if (1..=limits::ROWS).contains(&rows) {
            return Ok(());
        }
        let description =
            format!("rows is {rows}, but it must be from 1 to {}. For more, use several seeds", limits::ROWS);
        Err(Error::invalid("rows", description))
    }

    /// One column of `rows` draws for each count. More rows from the same seed begin with the same ones.
    pub fn sample(&self, rows: usize, seed: u64, cancelled: Cancelled) -> Result<Vec<Vec<u32>>, Error> {
        Self::check_rows(rows)?;
        let axes: Vec<usize> = (0..self.dimension()).collect();
        let margins: Vec<Quantiles> = self.means.iter().map(|&mean| Quantiles::new(mean)).collect();
        let root = match &self.dependence {
            Dependence::Gaussian(correlation) => correlation.root(&axes),
            _ => Default::default(),
        };
        let (mut draws, mut point) = (Draws(Pcg64::seed_from_u64(seed)), vec![0.0; axes.len()]);
        let mut columns: Vec<Vec<u32>> = axes.iter().map(|_| Vec::with_capacity(rows)).collect();
        for row in 0..rows {
            if row.is_multiple_of(ROWS_BETWEEN_CHECKS) && cancelled() {
                return Err(Error::Cancelled);
            }
            match self.dependence {
                Dependence::None => point.fill_with(|| draws.uniform()),
                Dependence::Gaussian(_) => {
                    point.fill_with(|| draws.normal());
                    for &i in axes.iter().rev() {
                        point[i] = normal::cdf((0..=i).map(|j| root[(i, j)] * point[j]).sum());
                    }
                }
                Dependence::Archimedean(generator) => draws.archimedean(generator, &mut point),
                Dependence::Mirrored(generator) => {
                    draws.archimedean(generator, &mut point);
                    point[1] = 1.0 - point[1];
                }
            }
            for ((column, margin), &u) in columns.iter_mut().zip(&margins).zip(&point) {
                column.push(margin.at(u));
            }
        }
        Ok(columns)
    }
}
