//! Basel's capital under the internal ratings-based approach (CRE31), and the granularity adjustment of Gordy and
//! Lütkebohmert, *Granularity adjustment for regulatory capital assessment*.
//!
//! K = LGD·[Φ((Φ⁻¹(PD) + √R·Φ⁻¹(0.999))/√(1 − R)) − PD], times an adjustment for maturity if the borrower is a firm.

use crate::limits;
use lossfold_credit::book::rows::Rows;
use lossfold_credit::book::{Book, Groups};
use lossfold_numerics::normal;
use lossfold_numerics::quantile::{Gamma, Rank};
use lossfold_run::{Checkpoints, Quoted, Shown, Violations};

pub const CONFIDENCE: f64 = 0.999;
/// That of the foundation approach (CRE32.44), and the range of any other (CRE32.46).
const MATURITY: (f64, (f64, f64)) = (2.5, (1.0, 5.0));
/// CRE32.4. It is warned of and not applied, since a sovereign has none.
const PD_FLOOR: f64 = 0.0005;
/// At a far smaller PD the adjustment for maturity would divide by zero.
const LEAST_ADJUSTED_PD: f64 = 1e-5;
/// The variance of an LGD, over LGD·(1 − LGD).
const LGD_VARIANCE: f64 = 0.25;
/// In millions. No firm sells so much, so such a figure is not in millions.
const MOST_SALES: f64 = 1e6;

#[derive(Clone, Copy, PartialEq)]
enum Class {
    Corporate,
    Financial,
    Mortgage,
    Revolving,
    OtherRetail,
}

const CLASSES: [(&str, Class); 5] = [
    ("corporate", Class::Corporate),
    ("financial", Class::Financial),
    ("mortgage", Class::Mortgage),
    ("revolving", Class::Revolving),
    ("other-retail", Class::OtherRetail),
];

/// One entry per position, or none. An empty text or NaN takes the default.
#[derive(Clone, Default)]
pub struct Terms {
    pub class: Vec<String>,
    pub maturity: Vec<f64>,
    /// In millions of euros.
    pub annual_sales: Vec<f64>,
    /// Exposure times LGD, where the model's loss on default is another, as that of a bond that is valued on curves.
    pub losses: Vec<f64>,
}

/// By position.
pub struct Irb {
    /// On default.
    pub losses: Vec<f64>,
    pub capitals: Vec<f64>,
    /// Those with no adjustment for maturity.
    pub one_year: Vec<f64>,
    pub correlations: Vec<f64>,
    pub warnings: Vec<String>,
}

/// How far the PD rises in a year that is worse than all but 1 − `confidence` of them.
pub fn unexpected_pd(pd: f64, correlation: f64, confidence: f64) -> f64 {
    if pd <= 0.0 || pd >= 1.0 {
        return 0.0;
    }
    let argument = normal::quantile(pd) + correlation.max(0.0).sqrt() * normal::quantile(confidence);
    normal::cdf(argument / (1.0 - correlation).max(f64::MIN_POSITIVE).sqrt()) - pd
}

impl Class {
    fn correlation(self, pd: f64, sales: Option<f64>) -> f64 {
        let between = |speed: f64, low: f64, high: f64| {
            high + (low - high) * (-speed * pd).exp_m1() / (-speed).exp_m1()
        };
        match self {
            // CRE31.4, and for small firms CRE31.8.
            Self::Corporate => {
                between(50.0, 0.12, 0.24)
                    - sales.map_or(0.0, |sales| 0.04 * (50.0 - sales.clamp(5.0, 50.0)) / 45.0)
            }
            // CRE31.7.
            Self::Financial => 1.25 * between(50.0, 0.12, 0.24),
            // CRE31.14 to CRE31.16.
            Self::Mortgage => 0.15,
            Self::Revolving => 0.04,
            Self::OtherRetail => between(35.0, 0.03, 0.16),
        }
    }

    fn is_firm(self) -> bool {
        matches!(self, Self::Corporate | Self::Financial)
    }
}

impl Irb {
    pub fn new(book: &Book, terms: &Terms) -> Result<Self, Violations> {
        let (mut rows, mut counts) = (book.rows(), [0; 5]);
        let losses = if terms.losses.is_empty() { book.losses() } else { &terms.losses };
        let mut irb = Self {
            losses: losses.to_vec(),
            capitals: Vec::new(),
            one_year: Vec::new(),
            correlations: Vec::new(),
            warnings: Vec::new(),
        };
        for (row, (&loss, &pd)) in losses.iter().zip(book.pds()).enumerate().with_checkpoints() {
            let class = class(terms, row, &mut rows);
            let maturity =
                given(&terms.maturity, row, "maturity", f64::MAX, "give the years that are left", &mut rows);
            let sales = given(
                &terms.annual_sales,
                row,
                "annual_sales",
                MOST_SALES,
                "give millions of euros",
                &mut rows,
            );
            let kind = class.unwrap_or(Class::Corporate);
            let correlation = kind.correlation(pd, sales);
            let one_year = loss.max(0.0) * unexpected_pd(pd, correlation, CONFIDENCE).max(0.0);
            let slope = (0.11852 - 0.05478 * pd.max(LEAST_ADJUSTED_PD).ln()).powi(2);
            let years = maturity.map_or(MATURITY.0, |years| years.clamp(MATURITY.1.0, MATURITY.1.1));
            irb.capitals.push(
                one_year
                    * if kind.is_firm() { (1.0 + (years - 2.5) * slope) / (1.0 - 1.5 * slope) } else { 1.0 },
            );
            irb.one_year.push(one_year);
            irb.correlations.push(correlation);
            let cases = [class.is_none(), kind.is_firm() && maturity.is_none(), pd < PD_FLOOR, pd == 1.0];
            counts
                .iter_mut()
                .zip(cases)
                .for_each(|(count, holds)| *count += usize::from(holds && loss > 0.0));
            counts[4] += usize::from(loss < 0.0);
        }
        let notes = [
            "have no irb_class, and count as corporate",
            "are to firms and have no maturity, so IRB capital takes 2.5 years",
            "have a PD below Basel's floor of 0.05%, which is not applied",
            "are in default, and get no IRB capital",
            "are short, and count in neither IRB capital nor concentration",
        ];
        let told = counts.into_iter().zip(notes).filter(|own| own.0 > 0);
        irb.warnings.extend(told.map(|(count, note)| format!("{count} of the positions {note}.")));
        rows.faults.check().map(|()| irb)
    }

    /// In money: Σ Cᵢ·[δ·(Kᵢ + Rᵢ) − Kᵢ]/(2·ΣK) over the obligors. R is the expected loss, and C the second moment of the
    /// loss on default over its mean.
    pub fn granularity_adjustment(&self, book: &Book, obligors: &Groups, xi: f64) -> Result<f64, Violations> {
        if !limits::XI.contains(&xi) {
            let (least, most) = limits::XI.into_inner();
            return Err(Violations::one(
                "xi",
                format!("{} is not a number from {least} to {most}; 0.25 is usual", Shown(xi)),
            ));
        }
        let quantile = Gamma::new(xi).log_quantile(Rank::with_above(1.0 - CONFIDENCE)).exp() / xi;
        let (delta, mut sums) =
            ((quantile - 1.0) * (xi + (1.0 - xi) / quantile), vec![[0.0; 2]; obligors.labels.len()]);
        let rows = self.losses.iter().zip(book.exposures()?).enumerate();
        for (row, (&loss, &exposure)) in rows.with_checkpoints().filter(|own| *own.1.0 > 0.0) {
            let sums = &mut sums[obligors.of_position[row]];
            sums[0] += loss + LGD_VARIANCE * (exposure - loss).max(0.0);
            // A default that has happened is no longer a risk.
            let expected = if book.pds()[row] < 1.0 { loss * book.pds()[row] } else { 0.0 };
            sums[1] += delta * (self.capitals[row] + expected) - self.capitals[row];
        }
        let capital: f64 = self.capitals.iter().sum();
        Ok(if capital > 0.0 {
            sums.iter().map(|own| own[0] * own[1]).sum::<f64>() / (2.0 * capital)
        } else {
            0.0
        })
    }
}

fn class(terms: &Terms, row: usize, rows: &mut Rows) -> Option<Class> {
    let text = terms.class.get(row).map(|text| text.trim()).filter(|text| !text.is_empty())?;
    let plain = |byte: u8| if matches!(byte, b' ' | b'_') { b'-' } else { byte.to_ascii_lowercase() };
    let found = CLASSES.iter().find(|class| class.0.bytes().eq(text.bytes().map(plain)));
    if found.is_none() {
        let names = CLASSES.map(|class| class.0).join(", ");
        rows.fault(row, "irb_class", format_args!("there is no class {}; choose from {names}", Quoted(text)));
    }
    found.map(|class| class.1)
}

fn given(column: &[f64], row: usize, name: &str, most: f64, remedy: &str, rows: &mut Rows) -> Option<f64> {
    let value = column.get(row).copied().filter(|value| !value.is_nan())?;
    if !(0.0..=most).contains(&value) {
        let side = if value < 0.0 { "below 0" } else { "too large" };
        rows.fault(row, name, format_args!("{} is {side}; {remedy}", Shown(value)));
    }
    Some(value)
}
