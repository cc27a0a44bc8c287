//! Each name's chance of default by any time, with a hazard that is flat between the times that were given.

use crate::limits;
use lossfold_credit::book::Book;
use lossfold_run::{Quoted, Shown, Violations};

/// By name: rising times, each with the cumulative hazard by then.
pub struct Curves(Vec<Vec<(f64, f64)>>);

/// The years in a name such as pd_5y.
pub fn years_in(name: &str) -> Option<f64> {
    name.strip_prefix("pd_")?.strip_suffix('y')?.parse().ok()
}

impl Curves {
    /// The book has the PDs of one year. `columns` have those of other times, with NaN where a name has none.
    pub fn new(book: &Book, scale: f64, columns: &[(String, Vec<f64>)]) -> Result<Self, Violations> {
        let (mut rows, hazard) = (book.rows(), |pd: f64| -(-pd.min(1.0 - f64::EPSILON)).ln_1p());
        let mut timed =
            Vec::from_iter(columns.iter().map(|own| (years_in(&own.0).unwrap_or(f64::NAN), &own.0, &own.1)));
        timed.sort_by(|a, b| a.0.total_cmp(&b.0));
        for (place, &(years, name, _)) in timed.iter().enumerate() {
            if !(years > 0.0 && years <= limits::YEARS)
                || years == 1.0
                || timed[..place].iter().any(|own| own.0 == years)
            {
                let problem = format!(
                    "column {} names no new time; give each of up to {} years once, and one year as pd",
                    Quoted(name),
                    limits::YEARS
                );
                rows.faults.add("book.numbers", problem);
            }
        }
        let curve = |(row, &pd): (usize, &f64)| {
            let given =
                timed.iter().map(|own| (own.0, own.1.as_str(), own.2[row])).filter(|own| !own.2.is_nan());
            let mut points = Vec::new();
            for (years, name, own) in given {
                if !(0.0..=1.0).contains(&own) {
                    rows.fault(
                        row,
                        name,
                        format_args!(
                            "{} is not a number from 0 to 1; give the chance of default by then",
                            Shown(own)
                        ),
                    );
                }
                points.push((years, hazard(scale * own), name));
            }
            points.insert(points.partition_point(|own| own.0 < 1.0), (1.0, hazard(pd), "pd"));
            if let Some(pair) = points.windows(2).find(|pair| pair[1].1 < pair[0].1) {
                rows.fault(
                    row,
                    pair[1].2,
                    format_args!("it is below {}; give cumulative PDs, which cannot fall", pair[0].2),
                );
            }
            [(0.0, 0.0)].into_iter().chain(points.into_iter().map(|own| (own.0, own.1))).collect()
        };
        let curves = book.pds().iter().enumerate().map(curve).collect();
        rows.faults.check().map(|()| Self(curves))
    }

    pub fn pds(&self, years: f64) -> Vec<f64> {
        let pd = |points: &Vec<(f64, f64)>| {
            let next = points.partition_point(|own| own.0 < years).clamp(1, points.len() - 1);
            let ((start, before), (end, after)) = (points[next - 1], points[next]);
            -(-(before + (after - before) * (years - start) / (end - start))).exp_m1()
        };
        self.0.iter().map(pd).collect()
    }
}
