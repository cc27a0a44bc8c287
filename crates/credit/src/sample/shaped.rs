//! Seeded books that are shaped like those that banks and funds hold: mostly investment grade, with lognormal amounts
//! in cents, and on correlated factors.

use lossfold_numerics::normal;
use rand::distr::weighted::WeightedIndex;
use rand::distr::{Distribution, Open01};
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64;
use std::ops::RangeInclusive;

/// Each rating with a one-year PD of the usual size, floored at the three basis points of the capital rules.
const RATINGS: [(&str, f64); 17] = [
    ("AAA", 0.0003),
    ("AA+", 0.0003),
    ("AA", 0.0003),
    ("AA-", 0.0003),
    ("A+", 0.0005),
    ("A", 0.0006),
    ("A-", 0.0007),
    ("BBB+", 0.001),
    ("BBB", 0.0016),
    ("BBB-", 0.0025),
    ("BB+", 0.0033),
    ("BB", 0.0052),
    ("BB-", 0.0095),
    ("B+", 0.02),
    ("B", 0.031),
    ("B-", 0.065),
    ("CCC", 0.26),
];

/// The weight of each of [`RATINGS`] in a book.
type RatingMix = [u32; RATINGS.len()];
const TRADED: RatingMix = [2, 1, 3, 6, 7, 10, 11, 12, 12, 9, 6, 5, 5, 4, 4, 2, 1];
const INVESTMENT_GRADE: RatingMix = [2, 1, 3, 6, 7, 10, 11, 12, 12, 9, 0, 0, 0, 0, 0, 0, 0];
const CORPORATE_LOANS: RatingMix = [0, 0, 1, 1, 2, 3, 5, 8, 11, 13, 14, 13, 11, 8, 5, 3, 2];

const DESKS: u32 = 12;

/// In deviations of the logarithm. Real books have limits on large exposures, without which one name can be all of VaR.
const LARGEST_AMOUNT: f64 = 3.0;

/// A kind of factor, such as regions. Each obligor loads on one factor of each kind.
pub struct FactorKind {
    pub name: &'static str,
    /// How many there are. With 1, the factor has the kind's name.
    pub count: usize,
    /// In thousandths.
    loadings: RangeInclusive<i32>,
}

impl FactorKind {
    pub fn factor_name(&self, index: usize) -> String {
        if self.count == 1 { self.name.to_owned() } else { format!("{}{}", self.name, index + 1) }
    }
}

const fn regions_and_sectors(regions: usize, sectors: usize) -> [FactorKind; 2] {
    [
        FactorKind { name: "region", count: regions, loadings: 200..=450 },
        FactorKind { name: "sector", count: sectors, loadings: 100..=350 },
    ]
}

/// What a position is described by.
#[derive(Clone, Copy, PartialEq)]
pub enum Terms {
    Loss,
    /// An exposure, whose LGD is random.
    Exposure,
    /// A bond or an equity, of an obligor that has several.
    Instrument,
}

pub struct Shape {
    /// The usual number of positions, and the usual share of them that is short.
    pub positions: u64,
    pub shorts: f64,
    pub terms: Terms,
    pub kinds: &'static [FactorKind],
    ratings: RatingMix,
    /// The median amount, and the deviation of its logarithm.
    median: f64,
    log_deviation: f64,
}

pub const BANK: Shape = Shape {
    positions: 3000,
    shorts: 0.35,
    terms: Terms::Loss,
    kinds: &regions_and_sectors(14, 16),
    ratings: TRADED,
    median: 2e6,
    log_deviation: 1.6,
};
pub const BANK_LGD: Shape = Shape { terms: Terms::Exposure, median: 3.6e6, ..BANK };
pub const DESK: Shape =
    Shape { positions: 150, shorts: 0.45, kinds: &regions_and_sectors(4, 6), log_deviation: 1.3, ..BANK };
pub const FUND: Shape = Shape {
    positions: 800,
    shorts: 0.0,
    terms: Terms::Loss,
    kinds: &[
        FactorKind { name: "economy", count: 1, loadings: 300..=600 },
        FactorKind { name: "rates", count: 1, loadings: -100..=350 },
    ],
    ratings: INVESTMENT_GRADE,
    median: 2.5e6,
    log_deviation: 1.05,
};
pub const LOANS: Shape = Shape {
    positions: 20_000,
    shorts: 0.0,
    terms: Terms::Loss,
    kinds: &[FactorKind { name: "sector", count: 15, loadings: 350..=600 }],
    ratings: CORPORATE_LOANS,
    median: 1.6e6,
    log_deviation: 1.5,
};
pub const TRADING: Shape = Shape {
    positions: 6000,
    shorts: 0.4,
    terms: Terms::Instrument,
    kinds: &regions_and_sectors(5, 8),
    median: 5e5,
    ..BANK
};

pub struct Obligor {
    pub number: u64,
    pub rating: &'static str,
    pub pd: f64,
    /// For each kind of factor: the one that it loads on, and by how much.
    pub loadings: Vec<(usize, f64)>,
}

pub struct Instrument {
    pub seniority: &'static str,
    pub lgd: f64,
    pub market_value: f64,
    /// In years.
    pub maturity: f64,
}

pub struct Position {
    pub obligor: Obligor,
    pub desk: u32,
    /// The loss, the exposure or the notional.
    pub amount: f64,
    pub instrument: Option<Instrument>,
}

fn in_cents(amount: f64) -> f64 {
    (amount * 100.0).round() / 100.0
}

fn weighted(rng: &mut Pcg64, weights: &[u32]) -> usize {
    WeightedIndex::new(weights).expect("some weight is positive").sample(rng)
}

impl Shape {
    /// `count` positions, of which about the share `shorts` is short.
    pub fn rows(&self, seed: u64, count: u64, shorts: f64) -> impl Iterator<Item = Position> {
        const POSITIONS_PER_ISSUER: u64 = 10;
        let mut rng = Pcg64::seed_from_u64(seed);
        let first_obligor_seed: u64 = rng.random();
        (1..=count).map(move |row| {
            let is_instrument = self.terms == Terms::Instrument;
            let number =
                if is_instrument { rng.random_range(1..=count.div_ceil(POSITIONS_PER_ISSUER)) } else { row };
            let rank = rng.sample::<f64, _>(Open01) * normal::cdf(LARGEST_AMOUNT);
            let size = self.median * (self.log_deviation * normal::quantile(rank)).exp();
            let amount = in_cents(if rng.random::<f64>() < shorts { -size } else { size });
            Position {
                // Each obligor has a seed of its own, so that none has to be remembered.
                obligor: self
                    .obligor(number, &mut Pcg64::seed_from_u64(first_obligor_seed.wrapping_add(number))),
                desk: rng.random_range(1..=DESKS),
                amount,
                instrument: is_instrument.then(|| instrument(amount, &mut rng)),
            }
        })
    }

    fn obligor(&self, number: u64, rng: &mut Pcg64) -> Obligor {
        let (rating, pd) = RATINGS[weighted(rng, &self.ratings)];
        let loading = |kind: &FactorKind| {
            (rng.random_range(0..kind.count), f64::from(rng.random_range(kind.loadings.clone())) / 1000.0)
        };
        Obligor { number, rating, pd, loadings: self.kinds.iter().map(loading).collect() }
    }

    pub fn factor_names(&self) -> Vec<String> {
        self.kinds.iter().flat_map(|kind| (0..kind.count).map(|index| kind.factor_name(index))).collect()
    }

    /// Whether the book can be read only with its [`Self::correlations`].
    pub fn needs_correlations(&self) -> bool {
        self.kinds.iter().any(|kind| kind.count > 1)
    }

    /// Row by row, in the order of [`Self::factor_names`]. The factors share two hidden ones, which leave at least a
    /// fifth of each one's variance, so the matrix stays positive definite when it is rounded.
    pub fn correlations(&self, seed: u64) -> Vec<Vec<f64>> {
        let mut rng = Pcg64::seed_from_u64(!seed);
        let on_hidden = |_| match self.needs_correlations() {
            true => [rng.random_range(0.58..0.84), rng.random_range(-0.3..0.3)],
            false => [0.0; 2],
        };
        let hidden: Vec<[f64; 2]> = (0..self.factor_names().len()).map(on_hidden).collect();
        let entry = |row: usize, column: usize| {
            let ([a, b], [c, d]) = (hidden[row], hidden[column]);
            if row == column { 1.0 } else { ((a * c + b * d) * 1e4).round() / 1e4 }
        };
        (0..hidden.len()).map(|row| (0..hidden.len()).map(|column| entry(row, column)).collect()).collect()
    }
}

/// Three in four are senior bonds, and about one bond in six ends within the year.
fn instrument(notional: f64, rng: &mut Pcg64) -> Instrument {
    let (seniority, lgd) =
        [("senior", 0.6), ("non-senior", 0.8), ("equity", 1.0)][weighted(rng, &[75, 10, 15])];
    if seniority == "equity" {
        return Instrument { seniority, lgd, market_value: notional, maturity: 5.0 };
    }
    let market_value = in_cents(notional * rng.random_range(0.9..1.08));
    Instrument {
        seniority,
        lgd,
        market_value,
        maturity: [0.25, 0.5, 2.0, 5.0][weighted(rng, &[8, 10, 29, 53])],
    }
}
