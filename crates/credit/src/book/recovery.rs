//! Random LGD: a beta law that is read at Φ(−√c·S − √(1 − c)·η).

use super::columns::check_product;
use super::input::Positions;
use super::rows::Rows;
use lossfold_numerics::parallel;
use lossfold_numerics::quantile::{BetaFamily, Member};
use lossfold_run::Shown;

/// Closer to the deviation of a coin than this share, a beta law is two spikes that no grid can follow.
const WIDEST: f64 = 0.995;

/// On default a position loses its mean loss and `exposure`·(LGD − `mean`).
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Recovery {
    pub exposure: f64,
    pub mean: f64,
    pub deviation: f64,
    /// The share of the variance of the LGD's normal draw that the factors explain: c in the formula above.
    pub correlation: f64,
}

impl Recovery {
    /// What an LGD that follows the factors more closely counts as. Its own draw is held on a grid, and
    /// needs some width.
    pub const MOST_CORRELATION: f64 = 0.9999;

    pub fn is_random(&self) -> bool {
        self.deviation > 0.0 && self.exposure != 0.0
    }

    pub fn law(&self) -> LgdLaw {
        LgdLaw([self.mean, self.deviation].map(f64::to_bits))
    }
}

/// A beta law, as a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct LgdLaw([u64; 2]);

impl LgdLaw {
    /// Its mean and deviation.
    pub fn moments(self) -> (f64, f64) {
        self.0.map(f64::from_bits).into()
    }
}

/// The laws of a book's random LGDs.
#[derive(Debug)]
pub struct LgdLaws {
    /// In order, with the slopes of each.
    distinct: Vec<LgdLaw>,
    slopes: Vec<[f64; 2]>,
    family: BetaFamily,
}

impl LgdLaws {
    pub(super) fn new(recoveries: &[Recovery]) -> Self {
        let distinct = distinct_laws(recoveries.iter());
        let family = BetaFamily::new(distinct.iter().map(|law| law.moments()));
        let laws = Self { distinct, slopes: Vec::new(), family };
        Self { slopes: parallel::each(&laws.distinct, |&law| laws.get(law).slopes()), ..laws }
    }

    pub fn count(&self) -> usize {
        self.distinct.len()
    }

    /// The most by which a quantile misses, beyond rounding.
    pub fn error(&self) -> f64 {
        self.family.error()
    }

    pub fn get(&self, law: LgdLaw) -> Member {
        let (mean, deviation) = law.moments();
        self.family.member(mean, deviation)
    }

    /// About the greatest slope in its normal draw of an LGD's logit, and that of the LGD.
    pub fn slopes(&self, law: LgdLaw) -> [f64; 2] {
        self.slopes[self.distinct.partition_point(|&own| own < law)]
    }
}

/// Those of the random LGDs, in order.
pub fn distinct_laws<'a>(recoveries: impl Iterator<Item = &'a Recovery>) -> Vec<LgdLaw> {
    let mut laws = Vec::from_iter(recoveries.filter(|recovery| recovery.is_random()).map(Recovery::law));
    laws.sort_unstable();
    laws.dedup();
    laws
}

pub(super) const NO_CORRELATION: &str =
    "The book has no lgd_rho, so its random LGDs do not rise in bad years.";

/// One for each row, or none without `lgd_sd`.
pub(super) fn read(positions: &Positions, rows: &mut Rows, warnings: &mut Vec<String>) -> Vec<Recovery> {
    let Positions { exposure, lgd, lgd_sd, lgd_rho, .. } = positions;
    if lgd_sd.is_empty() {
        if !lgd_rho.is_empty() {
            rows.faults
                .add("book.lgd_sd", "the book has lgd_rho but no lgd_sd; add the deviation of each LGD");
        }
        return Vec::new();
    }
    // Where the losses come from these two columns, they have been checked.
    let checked = positions.loss.is_empty() && positions.state_losses.is_empty();
    if exposure.is_empty() || lgd.is_empty() || !(checked || check_product(positions, rows)) {
        rows.faults.add(
            "book.lgd_sd",
            "a random LGD needs the columns exposure and lgd; add them, or leave lgd_sd out",
        );
        return Vec::new();
    }
    rows.within(
        lgd_rho,
        "lgd_rho",
        (0.0, 1.0),
        "give the share of the LGD's variance that the factors explain",
    );
    let recovery = |row: usize| {
        let (mean, deviation) = (lgd[row], lgd_sd[row]);
        let most = WIDEST * (mean * (1.0 - mean)).sqrt();
        if (0.0..=1.0).contains(&mean) && !(0.0..=most).contains(&deviation) {
            let (mean, deviation, most) = (Shown(mean), Shown(deviation), (most * 1e4).floor() / 1e4);
            let problem = format_args!(
                "no beta law with the mean {mean} has the deviation {deviation}; give a number from 0 to {most}"
            );
            rows.fault(row, "lgd_sd", problem);
        }
        Recovery {
            exposure: exposure[row],
            mean,
            deviation,
            correlation: lgd_rho.get(row).copied().unwrap_or(0.0),
        }
    };
    let recoveries: Vec<Recovery> = (0..lgd_sd.len()).map(recovery).collect();
    let random = || recoveries.iter().filter(|recovery| recovery.is_random());
    if random().next().is_some() && lgd_rho.is_empty() {
        warnings.push(NO_CORRELATION.to_owned());
    }
    if random().any(|recovery| recovery.correlation > Recovery::MOST_CORRELATION) {
        warnings.push(format!("An lgd_rho above {0} counts as {0}.", Recovery::MOST_CORRELATION));
    }
    recoveries
}
