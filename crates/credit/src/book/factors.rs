//! The factors' correlation matrix, and their law once some are held at a value.

use super::input::CorrelationMatrix;
use crate::limits;
use lossfold_numerics::matrix::{self, Matrix, Vector};
use lossfold_run::{Quoted, Shown, Violations};

/// Entries and eigenvalues may be off by this much through rounding alone.
const ROUNDING: f64 = 1e-9;

#[derive(Clone, Debug, Default)]
pub struct Factors {
    pub names: Vec<String>,
    pub correlation: Matrix,
    /// The mean and covariance given the fixed factors.
    pub mean: Vector,
    pub covariance: Matrix,
}

impl Factors {
    pub(super) fn independent(names: Vec<String>) -> Self {
        Self::new(Matrix::identity(names.len(), names.len()), names)
    }

    fn new(correlation: Matrix, names: Vec<String>) -> Self {
        Self { mean: Vector::zeros(names.len()), covariance: correlation.clone(), correlation, names }
    }

    pub(super) fn correlated(
        input: &CorrelationMatrix,
        repair: bool,
        warnings: &mut Vec<String>,
    ) -> Result<Self, Violations> {
        const FIELD: &str = "model.factors";
        let (names, count) = (&input.names, input.names.len());
        if !(1..=limits::FACTORS).contains(&count) {
            return Err(Violations::one(
                FIELD,
                format!("the matrix has {count} factors; give from 1 to {}", limits::FACTORS),
            ));
        }
        if input.values.len() != count * count {
            let problem = format!(
                "{count} factors need {} correlations, not {}; give them row by row",
                count * count,
                input.values.len()
            );
            return Err(Violations::one(FIELD, problem));
        }
        let given = Matrix::from_row_slice(count, count, &input.values);
        let mut faults = Violations::default();
        for (row, name) in names.iter().enumerate() {
            if names[..row].contains(name) {
                faults.add(
                    format!("{FIELD}.names[{row}]"),
                    format!("factor {} is listed twice; keep one", Quoted(name)),
                );
            }
            for column in 0..count {
                let (value, mirror) = (given[(row, column)], given[(column, row)]);
                let problem = if !(-1.0 - ROUNDING..=1.0 + ROUNDING).contains(&value) {
                    "is not a correlation; give a number from -1 to 1".to_owned()
                } else if row == column && (value - 1.0).abs() > ROUNDING {
                    "is on the diagonal, which must be 1".to_owned()
                } else if row > column && (value - mirror).abs() > ROUNDING {
                    format!("differs from {} across the diagonal; make the matrix symmetric", Shown(mirror))
                } else {
                    continue;
                };
                let place = format!("row {}, column {}", Quoted(name), Quoted(&names[column]));
                faults.add(
                    format!("{FIELD}.values[{}]", row * count + column),
                    format!("{place}: {} {problem}", Shown(value)),
                );
            }
        }
        faults.check()?;

        let mut correlation = (&given + given.transpose()) / 2.0;
        correlation.fill_diagonal(1.0);
        let least = matrix::principal_axes(&correlation).0[count - 1];
        if least < -ROUNDING {
            if !repair {
                let remedy = "correct them, or ask for the nearest valid matrix with --repair-factors (model.repair_factors)";
                return Err(Violations::one(
                    FIELD,
                    format!(
                        "no factors can have these correlations: the matrix has the negative eigenvalue {least:.4e}; {remedy}"
                    ),
                ));
            }
            correlation = matrix::nearest_correlation(&correlation);
            let moved = (&correlation - given).amax();
            warnings.push(format!("The factor matrix had the eigenvalue {least:.4e}. The nearest valid one was used; no entry moved by more than {moved:.2e}."));
        }
        Ok(Self::new(correlation, names.clone()))
    }

    /// Whether any factor is held at a value.
    pub fn is_stressed(&self) -> bool {
        self.covariance != self.correlation
    }

    pub(super) fn index(&self, name: &str) -> Option<usize> {
        self.names.iter().position(|known| known == name)
    }

    /// Conditions on each factor's value in turn.
    pub(super) fn fix(&mut self, fixed: &[(String, f64)], faults: &mut Violations) {
        /// Standard deviations. Conditional PDs are 0 or 1 long before this.
        const FURTHEST: f64 = 100.0;
        for (index, (name, value)) in fixed.iter().enumerate() {
            let (field, shown) = (format!("model.fixed_factors[{index}]"), Quoted(name));
            let Some(factor) = self.index(name) else {
                let known: Vec<String> =
                    self.names.iter().take(8).map(|name| Quoted(name).to_string()).collect();
                faults.add(
                    field,
                    format!("the model has no factor {shown}; its factors include [{}]", known.join(", ")),
                );
                continue;
            };
            let (variance, surprise) = (self.covariance[(factor, factor)], value - self.mean[factor]);
            if !(-FURTHEST..=FURTHEST).contains(value) {
                faults.add(field, format!("factor {shown} cannot be {}; give standard deviations from -{FURTHEST} to {FURTHEST}", Shown(*value)));
            } else if variance > ROUNDING {
                let column = self.covariance.column(factor).clone_owned();
                self.mean += &column * (surprise / variance);
                self.covariance -= &column * column.transpose() / variance;
            } else if surprise.abs() > ROUNDING.sqrt() {
                faults.add(field, format!("factor {shown} cannot be {value}, since the factors fixed before it make it {}; leave it out", self.mean[factor]));
            }
        }
    }
}
