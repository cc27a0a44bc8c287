use super::plain::{self, Law};
use super::*;
use lossfold_credit::book::input::SectorColumn;
use lossfold_credit::query::Tranche;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64;

const CELLS: usize = 3000;

fn model(variances: &[(&str, f64)]) -> Model {
    let sector_variances = variances.iter().map(|own| (own.0.to_owned(), own.1)).collect();
    Model { copula: "credit-risk-plus".to_owned(), sector_variances, ..Model::default() }
}

/// Panjer's recursion for one sector, with so much more in its shape, added to a law.
fn with_sector(law: &Law, losses: &[f64], rates: &[f64], variance: f64, more: f64) -> Law {
    let (total, mut own) = (rates.iter().sum::<f64>(), vec![0.0; CELLS]);
    own[0] =
        if variance > 0.0 { (1.0 + variance * total).powf(-1.0 / variance - more) } else { (-total).exp() };
    for cell in 1..CELLS {
        let term = |(&loss, rate): (&f64, &f64)| {
            let before = cell.checked_sub(loss as usize)?;
            Some(rate * own[before] * (variance * before as f64 + (1.0 + more * variance) * loss))
        };
        own[cell] =
            losses.iter().zip(rates).filter_map(term).sum::<f64>() / (cell as f64 * (1.0 + variance * total));
    }
    Law((0..CELLS).map(|cell| (0..=cell).map(|part| law.0[part] * own[cell - part]).sum()).collect())
}

/// Amounts that are a whole multiple of π have no exact grid, so both ways are tried against one law.
#[test]
fn measures_tranches_and_contributions_are_those_of_panjer_s_recursion() {
    for seed in 0..8 {
        let mut rng = Pcg64::seed_from_u64(seed);
        let (count, scale) =
            (rng.random_range(3..80), if seed % 2 == 0 { 1.0 } else { std::f64::consts::PI });
        let (names, variances) = (plain::names(&mut rng, count, 12), [0.0, rng.random_range(0.1..1.0), 1.5]);
        let mut weights = [(); 3].map(|()| Vec::from_iter((0..count).map(|_| rng.random_range(0.0..0.5))));
        weights[0] = (0..count).map(|name| 1.0 - weights[1][name] - weights[2][name]).collect();
        let rates = weights
            .each_ref()
            .map(|own| Vec::from_iter(own.iter().zip(&names.pd).map(|(weight, pd)| weight * pd)));
        let raised = |sector: usize| {
            let certain = Law((0..CELLS).map(|cell| f64::from(u8::from(cell == 0))).collect());
            (0..3).fold(certain, |law, own| {
                with_sector(
                    &law,
                    &names.loss,
                    &rates[own],
                    variances[own],
                    f64::from(u8::from(own == sector)),
                )
            })
        };
        let laws = [0, 1, 2].map(raised);
        let columns = ["A", "B"]
            .into_iter()
            .zip(&weights[1..])
            .map(|(name, own)| SectorColumn { sector: name.to_owned(), weights: own.clone() });
        let positions = Positions {
            loss: names.loss.iter().map(|loss| scale * loss).collect(),
            sector_weights: Some(columns.collect()),
            ..names.clone()
        };
        let query = Query {
            contributions: true,
            pmf: seed >= 6,
            tranches: Vec::from_iter((seed >= 4).then_some(Tranche::Money(4.5 * scale, 20.5 * scale))),
            ..Query::default()
        };
        let (answer, law) = (run(&positions, &model(&[("a", variances[1]), ("", 1.5)]), &query), &laws[0]);
        assert!(answer.converged && answer.plan.exact_grid == (scale == 1.0), "seed {seed}");
        let (mean, deviation) = (answer.expected_loss / scale, answer.standard_deviation / scale);
        for (power, known) in
            [(1, 0.0), (2, 1.0), (3, answer.skewness.unwrap()), (4, answer.kurtosis.unwrap())]
        {
            close(law.mean(|loss| ((loss - mean) / deviation).powi(power)), known, 1e-7);
        }
        for own in &answer.tranches {
            close(
                own.expected_loss.value,
                scale * law.mean(|loss| loss.clamp(4.5, 20.5) - 4.5),
                own.expected_loss.error,
            );
            close(own.hit_probability.value, law.beyond(4.5), own.hit_probability.error);
        }
        answer.pmf.inspect(|pmf| {
            close(
                pmf.losses.iter().zip(&pmf.probabilities).map(|(loss, chance)| loss * chance).sum(),
                scale * mean,
                1e-4 * mean,
            )
        });
        for measures in answer.measures {
            let ((var, es), tail) = (law.measures(measures.confidence), 1.0 - measures.confidence);
            close(measures.value_at_risk, scale * var, measures.value_at_risk_error.unwrap());
            close(measures.expected_shortfall, scale * es, measures.expected_shortfall_error.unwrap());
            let (inside, loss) = ((tail - law.beyond(var)) / law.0[var as usize], names.loss[0]);
            let at_var =
                |law: &Law| (var as usize).checked_sub(loss as usize).map_or(0.0, |cell| law.0[cell]);
            let defaults: f64 = laws
                .iter()
                .zip(&rates)
                .map(|(law, rates)| rates[0] * (law.beyond(var - loss) + inside * at_var(law)))
                .sum();
            let error = measures.contribution_errors.unwrap().of_position(0).expected_shortfall;
            close(measures.contributions[0].expected_shortfall, scale * loss * defaults / tail, error);
        }
    }
}

/// A rounded grid cannot tell which few defaults make up VaR. The exact grid can.
#[test]
fn the_errors_of_contributions_hold_on_lumpy_books() {
    let (mut outside, mut count) = ([0; 2], 0);
    for seed in 0..6 {
        let mut rng = Pcg64::seed_from_u64(seed);
        let loss = (0..60).map(|_| rng.random_range(6.0..10.5f64).exp().round()).collect();
        let pd = (0..60).map(|_| rng.random_range(-8.0..-4.0f64).exp()).collect();
        let positions = Positions { loss, pd, sector_weights: Some(Vec::new()), ..Positions::default() };
        let [rounded, exact] = [1e-2, 1e-6].map(|tolerance| {
            let query = Query { contributions: true, tolerance: Some(tolerance), ..Query::default() };
            run(&positions, &model(&[("", 1.0)]), &query)
        });
        assert!(exact.plan.exact_grid && !rounded.plan.exact_grid, "seed {seed}");
        assert!(rounded.warnings.iter().any(|warning| warning.contains("erratic")));
        for (rounded, exact) in rounded.measures.iter().zip(&exact.measures) {
            for (row, (got, want)) in rounded.contributions.iter().zip(&exact.contributions).enumerate() {
                let error = rounded.contribution_errors.as_ref().unwrap().of_position(row);
                // The mean near VaR is not that at VaR itself, so only a share that matters is held to it.
                let gap = (got.value_at_risk - want.value_at_risk).abs() - 0.01 * exact.value_at_risk;
                outside[0] += usize::from(gap > error.value_at_risk);
                outside[1] += usize::from(
                    (got.expected_shortfall - want.expected_shortfall).abs()
                        > error.expected_shortfall + 1e-6,
                );
                count += 1;
            }
        }
    }
    assert!(100 * outside[0] <= count && outside[1] == 0, "{outside:?} of {count}");
}

/// The chance of no loss is e⁻²⁰⁰⁰, at which a recursion would stay at zero.
#[test]
fn a_hundred_thousand_names_do_not_underflow() {
    let positions = Positions {
        loss: vec![1.0; 100_000],
        pd: vec![0.02; 100_000],
        sector_weights: Some(Vec::new()),
        ..Positions::default()
    };
    let answer = run(&positions, &model(&[("", 0.0)]), &Query::default());
    let mut log = -2000.0;
    let poisson = |count: u32| {
        log += if count > 0 { (2000.0 / f64::from(count)).ln() } else { 0.0 };
        log.exp()
    };
    let law = Law((0..3000).map(poisson).collect());
    for measures in answer.measures {
        let (var, es) = law.measures(measures.confidence);
        close(measures.value_at_risk, var, 0.0);
        close(measures.expected_shortfall, es, 1e-4 * es);
    }
}

#[test]
fn what_it_has_no_meaning_for_is_refused() {
    let weights = |weights: Vec<f64>| {
        Some(["A", "B"].map(|name| SectorColumn { sector: name.to_owned(), weights: weights.clone() }).into())
    };
    let book = Positions {
        loss: vec![1.0, 2.0],
        pd: vec![0.01; 2],
        sector_weights: weights(vec![0.4, 0.5]),
        ..Positions::default()
    };
    for (positions, model, words) in [
        (
            Positions { sector_weights: weights(vec![0.4, 0.6]), ..book.clone() },
            model(&[("", 1.0)]),
            "add up to 1.2",
        ),
        (Positions { loss: vec![1.0, -2.0], ..book.clone() }, model(&[("", 1.0)]), "no shorts"),
        (
            Positions { sector_weights: None, ..book.clone() },
            model(&[("", 1.0)]),
            "only the risk and the capital",
        ),
        (book.clone(), model(&[("A", 1.0)]), "has no variance"),
        (book.clone(), model(&[("", 1.0), ("C", 1.0)]), "no weights on the sector"),
        (book.clone(), Model { rho: Some(0.2), ..model(&[("", 1.0)]) }, "has no correlation"),
        (book.clone(), Model { copula: String::new(), ..model(&[("", 1.0)]) }, "only CreditRisk+"),
    ] {
        let outcome = Book::new(positions, &model)
            .map_err(Into::into)
            .and_then(|book| lossfold_credit::compute(&book, &Query::default(), &Unwatched));
        let refusal = outcome.err().unwrap().to_string();
        assert!(refusal.contains(words), "{refusal}");
    }
}
