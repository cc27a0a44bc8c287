//! Vasicek's closed form (Nayak, section 3.1.3), which is also the Basel formula without its adjustments.
//!
//! With one Gaussian factor and the law of large numbers, the loss is Σ lᵢ·Φ((cᵢ − βᵢz)/sᵢ). If that falls with z,
//! VaR is its value at z = Φ⁻¹(1 − α), and a name's share of ES is lᵢ·Φ₂(cᵢ, z; βᵢ)/(1 − α).

use super::{cannot_tell, model_moments};
use crate::book::Book;
use crate::copula::Mixing;
use crate::measure::{Answer, Pair, Plan, Pmf, Quantile};
use crate::model::dependence::Latent;
use crate::query::Query;
use crate::query::alternative::Alternative;
use crate::solver::Problem;
use crate::solver::quadrature::pass::Portfolio;
use crate::solver::quadrature::planner::Nodes;
use lossfold_numerics::cubature::HALF_KRONROD_RULE;
use lossfold_numerics::{kernel, normal, parallel};
use lossfold_run::{Error, Stop, Violations, Watch};
use std::f64::consts::{FRAC_PI_2, TAU};

/// The pmf has a row for each such step of the factor, out to this many deviations.
const ROW_STEP: f64 = 1.0 / 256.0;
const ROW_REACH: f64 = 8.0;

/// P(X < h, Y < k) for the correlation r, by Sheppard's integral over asin r. Its panels shrink towards ±π/2.
fn both_below(h: f64, k: f64, r: f64) -> f64 {
    let (mut sum, mut start, end) = (0.0, 0.0, r.abs().asin());
    while h.is_finite() && start < end && FRAC_PI_2 - start > 1e-7 {
        let half = 0.5 * (end - start).min(0.4 * (FRAC_PI_2 - start));
        for (place, weight, _) in HALF_KRONROD_RULE {
            let density = |side: f64| {
                let (sine, cosine) = (start + half * (1.0 + side * place)).sin_cos();
                (-0.5 * (k * k + ((h - k * sine.copysign(r)) / cosine).powi(2))).exp()
            };
            sum += half * weight * (density(1.0) + if place == 0.0 { 0.0 } else { density(-1.0) });
        }
        start += 2.0 * half + f64::EPSILON;
    }
    (normal::cdf(h) * normal::cdf(k) + sum.copysign(r) / TAU).max(0.0)
}

/// 1 if the loss falls with the factor, and −1 if it rises.
fn direction(book: &Book, betas: &[f64]) -> Result<f64, Violations> {
    let mut net = vec![0.0; betas.len()];
    let uncertain = (0..betas.len()).filter(|&row| book.pds[row] > 0.0 && book.pds[row] < 1.0);
    uncertain.for_each(|row| net[book.lead(row)] += book.losses[row] * betas[row]);
    let [falls, rises] = [1.0, -1.0].map(|sign| net.iter().any(|pull| sign * pull > 0.0));
    let factors = &book.loadings.factors;
    let lacks = [
        (book.copula.mixing() != Mixing::None, "the Gaussian copula"),
        (factors.names.len() > 1, "one factor"),
        (factors.is_stressed(), "a factor that is not fixed"),
        (book.is_multi_state(), "defaults alone, with a fixed LGD"),
        (falls && rises, "names that all lose on the same side of the factor, and so no hedges"),
    ];
    match lacks.into_iter().find(|lack| lack.0) {
        Some((_, need)) => Err(Violations::one(
            "method",
            format!("the method vasicek needs {need}; choose lln, which takes any book"),
        )),
        None => Ok(if rises { -1.0 } else { 1.0 }),
    }
}

pub fn vasicek(Problem { book, query, tails, .. }: &Problem, watch: Watch) -> Result<Answer, Error> {
    let loading = |row: usize| book.loadings.columns.iter().fold(0.0, |sum, column| sum + column.beta[row]);
    let mut betas: Vec<f64> = (0..book.position_count()).map(loading).collect();
    let direction = direction(book, &betas)?;
    betas.iter_mut().for_each(|beta| *beta = (direction * *beta).clamp(-1.0, 1.0));
    let thresholds: Vec<f64> = parallel::each(&book.pds, |&pd| normal::quantile(pd));
    let line = |(threshold, beta): (&f64, &f64)| {
        let own = (1.0 - beta * beta).sqrt().max(1e-13);
        (threshold.clamp(-1e6, 1e6) / own, -beta / own)
    };
    let (bases, slopes): (Vec<f64>, Vec<f64>) = thresholds.iter().zip(&betas).map(line).unzip();
    let losses_at = |z: f64| {
        let mut losses = vec![0.0; betas.len()];
        kernel::normal::cdf(&bases, &slopes, z, &mut losses);
        losses.iter_mut().zip(&book.losses).for_each(|(pd, loss)| *pd *= loss);
        losses
    };
    let shortfalls = |&tail: &f64| -> Result<Vec<f64>, Stop> {
        watch.untimed().check()?;
        let z = normal::quantile(tail);
        let share = |row: usize| book.losses[row] * both_below(thresholds[row], z, betas[row]) / tail;
        Ok(parallel::map(betas.len(), 256, share))
    };

    let method = Alternative::Vasicek;
    let tolerance = method.tolerance(query, 1);
    let (portfolio, design_points) =
        &Portfolio::new(book, Latent::new(book, book.names(), false), tolerance, tails[0], watch)?;
    let nodes = Nodes::new(portfolio, design_points, &Query::default(), tails[0])?;
    let moments = model_moments(portfolio, &nodes, tolerance, watch)?;
    let (independent_factors, cubature) = (portfolio.model.rank(), "none");
    let plan = Plan { method: method.name(), cubature, tolerance, independent_factors, ..Plan::default() };
    // At each tail, every position's share of VaR and of ES. They are kept only where they were asked for.
    let (mut quantiles, mut shares) = (Vec::new(), Vec::new());
    for tail in tails.iter() {
        let (var, es) = (losses_at(normal::quantile(*tail)), shortfalls(tail)?);
        let values = [&var, &es, &es].map(|shares| shares.iter().sum::<f64>() + 0.0);
        quantiles.push(Quantile { values, errors: [None; 3] });
        shares.extend(query.contributions.then_some((var, es)));
    }
    let mut answer = Answer::new(tails, &quantiles, moments, portfolio.names.unit, plan);
    answer.warnings.push(cannot_tell(method));
    for (index, (measures, &tail)) in answer.measures.iter_mut().zip(tails.iter()).enumerate() {
        if let Some((var, es)) = shares.get(index) {
            let pair = |row: usize| {
                let smoothed = tails.smoothed(index, |place| shares[place].1[row]);
                Pair { value_at_risk: smoothed.unwrap_or(var[row]), expected_shortfall: es[row] }.times(1.0)
            };
            measures.contributions = (0..var.len()).map(pair).collect();
        }
        if query.reverse_stress {
            let density = normal::density(normal::quantile(tail));
            measures.tail_factors = vec![-direction * independent_factors as f64 * density / tail];
        }
    }
    if query.pmf {
        let (step, last) = (ROW_STEP, (ROW_REACH / ROW_STEP) as i32);
        let row = |index: i32| {
            watch.untimed().check()?;
            let z = -f64::from(index) * step;
            Ok((losses_at(z).iter().sum::<f64>() + 0.0, normal::mass_between(z - 0.5 * step, z + 0.5 * step)))
        };
        let mut rows: Vec<(f64, f64)> =
            parallel::try_map::<_, Stop>(2 * last as usize + 1, 1, |at| row(at as i32 - last))?;
        rows.dedup_by(|next, kept| {
            kept.1 += if next.0 <= kept.0 { next.1 } else { 0.0 };
            next.0 <= kept.0
        });
        let (losses, probabilities) = rows.into_iter().unzip();
        answer.pmf = Some(Pmf { losses, probabilities });
    }
    Ok(answer)
}

#[test]
fn two_normal_variables_have_their_known_chances() {
    for r in [-1.0, -0.6, 0.0, 0.3, 0.999, 1.0_f64] {
        assert!((both_below(0.0, 0.0, r) - 0.25 - r.asin() / TAU).abs() < 1e-7, "{r}");
    }
    assert!((both_below(-2.0, -3.0, 1.0) / normal::cdf(-3.0) - 1.0).abs() < 1e-10);
}
