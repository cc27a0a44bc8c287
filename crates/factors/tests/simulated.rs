//! The fit of simulated returns, against the model that they were drawn from.

use lossfold_factors::{Estimate, History, Issuers, Series, estimate};
use lossfold_numerics::normal;
use lossfold_run::{Error, Unwatched};
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64;

const REGIONS: usize = 4;
const WEEKS: usize = 520;

/// Each obligor has a region and a sector, and each factor follows one common one.
struct Market {
    commons: Vec<f64>,
    loadings: Vec<[(usize, f64); 2]>,
    returns: Vec<Vec<f64>>,
}

impl Market {
    /// `sector` gives each obligor's. With `has_crashes` the returns have heavy tails, each in its own way.
    fn new(seed: u64, count: usize, sector: impl Fn(usize) -> usize, has_crashes: bool) -> Self {
        let mut rng = Pcg64::seed_from_u64(seed);
        let factors = REGIONS + 1 + (0..count).map(&sector).max().unwrap();
        let commons = Vec::from_iter((0..factors).map(|_| rng.random_range(0.4..0.85)));
        let loading = |own: usize| {
            [
                (own % REGIONS, rng.random_range(0.2..0.5)),
                (REGIONS + sector(own), rng.random_range(0.15..0.45)),
            ]
        };
        let mut market =
            Self { commons, loadings: (0..count).map(loading).collect(), returns: vec![Vec::new(); count] };
        for _ in 0..WEEKS {
            let mut draw = || normal::quantile(rng.random_range(1e-12..1.0));
            let common = draw();
            let values = Vec::from_iter(
                market.commons.iter().map(|own| own * common + (1.0 - own * own).sqrt() * draw()),
            );
            for own in 0..count {
                let systematic: f64 =
                    market.loadings[own].iter().map(|(factor, beta)| beta * values[*factor]).sum();
                let latent = systematic + (1.0 - market.covariance(own, own)).sqrt() * draw();
                let shown = if has_crashes { (latent * (1 + own % 3) as f64).sinh() } else { latent };
                market.returns[own].push(if draw() > 1.88 { f64::NAN } else { 0.001 * shown });
            }
        }
        market
    }

    fn covariance(&self, a: usize, b: usize) -> f64 {
        let correlation = |f: usize, g: usize| if f == g { 1.0 } else { self.commons[f] * self.commons[g] };
        self.loadings[a]
            .iter()
            .flat_map(|a| self.loadings[b].map(|b| a.1 * b.1 * correlation(a.0, b.0)))
            .sum()
    }

    fn try_fit(&self, series: Series, every: usize) -> Result<Estimate, Error> {
        let names = Vec::from_iter((0..self.loadings.len()).map(|own| format!("N{own}")));
        let picks = |kind: usize| self.loadings.iter().map(|own| format!("F{}", own[kind].0)).collect();
        let issuers = Issuers {
            obligors: names.clone(),
            kinds: vec![("region".to_owned(), picks(0)), ("sector".to_owned(), picks(1))],
        };
        let days = (0..self.returns[0].len() as i64).map(|week| (7 * week, format!("week {week}"))).collect();
        let history =
            History { days, columns: names.into_iter().zip(self.returns.clone()).collect(), series, every };
        estimate(history, &issuers, &Unwatched, &|| false)
    }

    fn fit(&self) -> Estimate {
        self.try_fit(Series::Returns, 1).unwrap()
    }

    /// The root mean square of the errors of these obligors' correlations with all others.
    fn miss(&self, found: &Estimate, obligors: impl Iterator<Item = usize>) -> f64 {
        let fitted = |a: usize, b: usize| {
            let of = |own: usize| found.obligors[own].factors.iter().zip(&found.obligors[own].betas);
            of(a)
                .flat_map(|a| {
                    of(b).map(move |b| a.1 * b.1 * found.correlations[a.0 * found.factors.len() + b.0])
                })
                .sum::<f64>()
        };
        let pairs =
            obligors.flat_map(|a| (0..self.loadings.len()).filter(move |&b| b != a).map(move |b| (a, b)));
        let squares = Vec::from_iter(pairs.map(|(a, b)| (fitted(a, b) - self.covariance(a, b)).powi(2)));
        (squares.iter().sum::<f64>() / squares.len() as f64).sqrt()
    }
}

#[test]
fn ten_years_of_600_obligors_on_13_factors_give_their_correlations() {
    for seed in 0..4 {
        let market = Market::new(seed, 600, |own| own / REGIONS % 9, seed % 2 == 1);
        let found = market.fit();
        let miss = market.miss(&found, 0..600);
        assert!(miss <= 0.04 && found.converged && found.factors.len() == 13, "seed {seed}: {miss}");
        assert_eq!(found.warnings, [""; 0]);
        // The model holds, so all that it leaves of the observed correlations is their noise.
        let (difference, noise) = found.difference.unwrap();
        assert!((0.6 * noise..1.05 * noise).contains(&difference), "{difference} against {noise}");
        assert!(
            found.factor_pairs.len() == 10 + 45
                && found.factor_pairs.iter().all(|own| (own.observed - own.model).abs() < 0.015)
        );
    }
}

/// A regression on the mean of a sector of three would give loadings near 0.65.
#[test]
fn a_name_s_own_return_does_not_inflate_its_loading_in_a_small_sector() {
    let sector = |own: usize| match own {
        0..6 => own,
        6..18 => 6 + (own - 6) / 2,
        18..36 => 12 + (own - 18) / 3,
        _ => 18 + own / REGIONS % 3,
    };
    let market = Market::new(7, 200, sector, false);
    let found = market.fit();
    for obligors in [0..6, 6..18, 18..36] {
        let excess = obligors.clone().map(|own| found.obligors[own].explained - market.covariance(own, own));
        let mean = excess.sum::<f64>() / obligors.len() as f64;
        assert!(mean.abs() < 0.06, "{obligors:?}: {mean}");
    }
    assert!(market.miss(&found, 0..36) < 0.045 && found.warnings[0].starts_with("One history cannot tell"));
}

#[test]
fn a_short_history_or_none_takes_after_its_peers() {
    let mut market = Market::new(3, 240, |own| if own == 0 { 5 } else { own / REGIONS % 5 }, false);
    (0..20).for_each(|own| market.returns[own].fill(f64::NAN));
    (20..40).for_each(|own| market.returns[own][..WEEKS - 20].fill(f64::NAN));
    let found = market.fit();
    assert!(market.miss(&found, 0..20) < 0.075 && market.miss(&found, 20..40) < 0.075);
    let warnings = found.warnings.join(" ");
    assert!(
        warnings.contains("20 of the obligors have no history") && warnings.contains("has the factor \"F9\""),
        "{warnings}"
    );
    let (count, unseen) = (found.factors.len(), found.obligors[0].factors[1]);
    let sectors = Vec::from_iter((REGIONS..count).filter(|&own| own != unseen));
    let with_first = |own: &usize| found.correlations[own * count];
    assert!((with_first(&unseen) - sectors.iter().map(with_first).sum::<f64>() / 5.0).abs() < 1e-12);
}

#[test]
fn prices_and_spreads_give_what_their_returns_do() {
    let mut market = Market::new(5, 40, |own| own / REGIONS % 2, false);
    market
        .returns
        .iter_mut()
        .flatten()
        .enumerate()
        .filter(|own| own.1.is_nan())
        .for_each(|(place, gap)| *gap = 1e-9 * place as f64);
    market.returns.iter_mut().for_each(|own| own.truncate(400));
    let of_returns = [1, 2].map(|every| market.try_fit(Series::Returns, every).unwrap());
    assert!(
        of_returns[0].warnings[0].starts_with("The history spans 7.7 years") && of_returns[1].periods == 200
    );
    let returns = market.returns.clone();
    for (series, sign, every) in [(Series::Prices, 1.0, 1), (Series::Spreads, -1.0, 2)] {
        let levels = |own: &Vec<f64>| {
            Vec::from_iter((0..=400).map(|end| 50.0 * (sign * own[..end].iter().sum::<f64>()).exp()))
        };
        market.returns = returns.iter().map(levels).collect();
        assert_eq!(market.try_fit(series, every).unwrap().correlations, of_returns[every - 1].correlations);
    }
    let refusal = |market: &Market, series| market.try_fit(series, 1).err().unwrap().to_string();
    assert!(refusal(&market, Series::Returns).contains("seem to be prices or spreads"));
    market.returns[3][9] = 0.0;
    assert!(refusal(&market, Series::Prices).contains("\"N3\" has 0 on week 9"));
}
