//! Each position's loadings on the factors, whichever way they were given.

use super::factors::Factors;
use super::input::{LoadingColumn, Model, Positions};
use super::rows::{Heading, Rows};
use crate::copula::{Chosen, Mixing};
use crate::limits;
use foldhash::HashMap;
use lossfold_numerics::kernel::vector;
use lossfold_run::{Quoted, Shown, Violations};
use rayon::prelude::*;
use std::ops::Range;

/// The name of the one factor behind a `rho`.
const COMMON_FACTOR: &str = "common";

/// The warning for a book that has no dependence at all.
pub const INDEPENDENT: &str = "No correlation was given, so the names default independently.";

/// Rows are worked on in blocks that keep all their columns in cache.
const BLOCK: usize = 1024;

/// How the correlation was given.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Correlation {
    #[default]
    None,
    CommonRho,
    OwnRho,
    Loadings,
    /// The copula has one factor of its own, on which every name counts as loading 1.
    Frailty,
}

/// Which factor a column loads on.
#[derive(Clone, Debug)]
pub enum Pick {
    Fixed(usize),
    PerRow(Vec<u8>),
}

impl Pick {
    pub fn factor(&self, row: usize) -> usize {
        match self {
            Self::Fixed(factor) => *factor,
            Self::PerRow(factors) => factors[row].into(),
        }
    }
}

#[derive(Clone, Debug)]
pub struct Column {
    pub beta: Vec<f64>,
    pub pick: Pick,
    path: String,
    name: String,
}

impl Column {
    pub(super) fn heading(&self) -> Heading<'_> {
        Heading { path: &self.path, name: &self.name }
    }

    /// The column with these rows, in this order.
    pub fn select(&self, rows: &[u32]) -> Self {
        let pick = match &self.pick {
            Pick::Fixed(factor) => Pick::Fixed(*factor),
            Pick::PerRow(factors) => Pick::PerRow(rows.iter().map(|&row| factors[row as usize]).collect()),
        };
        self.with(rows.iter().map(|&row| self.beta[row as usize]).collect(), pick)
    }

    /// The column of this heading with other rows.
    pub(super) fn with(&self, beta: Vec<f64>, pick: Pick) -> Self {
        Self { beta, pick, path: self.path.clone(), name: self.name.clone() }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Loadings {
    pub correlation: Correlation,
    pub factors: Factors,
    pub columns: Vec<Column>,
    /// The share of each row's variance that the factors explain, βᵀΣβ. Empty without columns.
    pub systematic: Vec<f64>,
}

impl Loadings {
    /// Faults go to `rows`, and the result is then not to be used.
    pub(super) fn new(
        positions: &mut Positions,
        model: &Model,
        copula: &Chosen,
        rows: &mut Rows,
        warnings: &mut Vec<String>,
    ) -> Self {
        const RHO: &str = "give the asset correlation as a fraction, such as 0.2";
        let has_betas = !positions.loadings.is_empty();
        let frailty = copula.mixing() == Mixing::Frailty;
        if model.factors.is_some() && !has_betas && !frailty {
            rows.faults.add("model.factors", "a factor matrix was given, but the book has no beta_ columns; add them or leave the matrix out");
        }
        let mut loadings = match (model.rho, !positions.rho.is_empty(), has_betas) {
            (_, has_rho, _) if frailty => {
                let name = copula.name;
                let given = [("rho", model.rho.is_some()), ("factors", model.factors.is_some())];
                for (field, _) in given.into_iter().filter(|given| given.1) {
                    let problem =
                        format!("the copula {name} takes its dependence from theta alone; leave {field} out");
                    rows.faults.add(format!("model.{field}"), problem);
                }
                if has_rho || has_betas {
                    warnings.push(format!("The copula {name} takes its dependence from theta alone. The book's correlations were not used."));
                }
                Self::one_factor(Correlation::Frailty, vec![1.0; rows.len])
            }
            (None, false, false) => {
                let linked = copula.mixing_transform(-1.0).offset != 1.0;
                let by_scale = "No correlation was given, so only the copula's common scale links the names.";
                warnings.push(if linked { by_scale } else { INDEPENDENT }.to_owned());
                Self::default()
            }
            (Some(rho), false, false) => {
                if !(0.0..=1.0).contains(&rho) {
                    rows.faults
                        .add("model.rho", format!("{} is not a number from 0 to 1; {RHO}", Shown(rho)));
                }
                Self::one_factor(Correlation::CommonRho, vec![rho; rows.len])
            }
            (None, true, false) => {
                rows.within(&positions.rho, "rho", (0.0, 1.0), RHO);
                Self::one_factor(Correlation::OwnRho, std::mem::take(&mut positions.rho))
            }
            (None, false, true) => match Self::many_factors(&mut positions.loadings, model, rows, warnings) {
                Ok(loadings) => loadings,
                Err(faults) => {
                    faults.listed.iter().for_each(|fault| rows.faults.add(&fault.field, &fault.description));
                    rows.faults.unlisted += faults.unlisted;
                    return Self::default();
                }
            },
            (rho, ..) => {
                let field = if rho.is_some() { "model.rho" } else { "book.rho" };
                rows.faults.add(field, "the correlation is given twice; keep one of a common rho, a rho column and beta_ columns");
                return Self::default();
            }
        };
        loadings.factors.fix(&model.fixed_factors, &mut rows.faults);
        loadings
    }

    fn one_factor(correlation: Correlation, rho: Vec<f64>) -> Self {
        let beta = rho.iter().map(|rho| rho.sqrt()).collect();
        let column = Column { beta, pick: Pick::Fixed(0), path: "rho".to_owned(), name: "rho".to_owned() };
        Self {
            correlation,
            factors: Factors::independent(vec![COMMON_FACTOR.to_owned()]),
            columns: vec![column],
            systematic: rho,
        }
    }

    fn many_factors(
        input: &mut [LoadingColumn],
        model: &Model,
        rows: &mut Rows,
        warnings: &mut Vec<String>,
    ) -> Result<Self, Violations> {
        if input.len() > limits::FACTORS {
            let problem = format!(
                "the book has {} beta_ columns and the limit is {}; merge factors",
                input.len(),
                limits::FACTORS
            );
            return Err(Violations::one("book.loadings", problem));
        }
        let factors = match &model.factors {
            Some(matrix) => Factors::correlated(matrix, model.repair_factors, warnings)?,
            None => Factors::independent(input.iter().map(|column| column.name.clone()).collect()),
        };
        let (mut faults, mut columns) = (Violations::default(), Vec::new());
        let mut kinds = vec![None; factors.names.len()];
        for index in 0..input.len() {
            let (column, path) = (&input[index], format!("loadings[{index}]"));
            let name = format!("beta_{}", column.name);
            let mut refuse = |problem: &str| {
                faults.add(format!("book.{path}"), format!("column {} {problem}", Quoted(&name)))
            };
            if input[..index].iter().any(|earlier| earlier.name == column.name) {
                refuse("is there twice; keep one");
            }
            let pick = match (column.factor.is_empty(), factors.index(&column.name)) {
                (true, Some(factor)) => Pick::Fixed(factor),
                (false, _) if model.factors.is_some() => {
                    Pick::PerRow(pick_factors(input, index, &factors, &mut kinds, rows))
                }
                (fixed, _) => {
                    refuse(if fixed {
                        "names no factor of the matrix; add that factor to it"
                    } else {
                        "has a factor_ column beside it, which needs a factor matrix"
                    });
                    continue;
                }
            };
            columns.push(Column {
                beta: std::mem::take(&mut input[index].beta),
                pick,
                path: path + ".beta",
                name,
            });
        }
        faults.check()?;
        for column in &columns {
            // Correlated factors allow a loading above 1. What counts is the variance that all explain.
            rows.within(&column.beta, column.heading(), (-1e3, 1e3), "give a loading such as 0.4");
        }
        let mut loadings =
            Self { correlation: Correlation::Loadings, factors, columns, systematic: Vec::new() };
        loadings.systematic = loadings.explained_variance(rows.len);
        loadings.check_variance(rows);
        Ok(loadings)
    }

    pub(super) fn explained_variance(&self, len: usize) -> Vec<f64> {
        let mut variance = vec![0.0; len];
        variance.par_chunks_mut(BLOCK).enumerate().for_each(|(block, variance)| {
            let rows = block * BLOCK..block * BLOCK + variance.len();
            for column in &self.columns {
                vector::add_product(
                    variance,
                    1.0,
                    &column.beta[rows.clone()],
                    &self.covariance_with(column, rows.clone()),
                );
            }
        });
        variance
    }

    fn check_variance(&self, rows: &mut Rows) {
        /// Loadings such as 0.6 and 0.8 explain 1 only up to rounding.
        const MOST: f64 = 1.0 + 1e-12;
        for (row, variance) in self.systematic.iter().enumerate().filter(|entry| *entry.1 > MOST) {
            let largest = self.columns.iter().max_by(|a, b| a.beta[row].abs().total_cmp(&b.beta[row].abs()));
            let column = largest.expect("only columns explain variance");
            let problem = format_args!(
                "with {} here, the row's loadings explain {variance:.6} of its variance; lower them until that is at most 1",
                Shown(column.beta[row])
            );
            rows.fault(row, column.heading(), problem);
        }
    }

    /// For each row, the covariance of its systematic part with the factor that `column` picks.
    pub fn covariance_with(&self, column: &Column, rows: Range<usize>) -> Vec<f64> {
        let mut sum = vec![0.0; rows.len()];
        let correlation = &self.factors.correlation;
        for other in &self.columns {
            match (&column.pick, &other.pick) {
                (&Pick::Fixed(a), &Pick::Fixed(b)) if correlation[(a, b)] == 0.0 => {}
                (&Pick::Fixed(a), &Pick::Fixed(b)) => {
                    vector::add_scaled(&mut sum, correlation[(a, b)], &other.beta[rows.clone()])
                }
                (a, b) => sum.iter_mut().zip(rows.clone()).for_each(|(sum, row)| {
                    *sum += correlation[(a.factor(row), b.factor(row))] * other.beta[row]
                }),
            }
        }
        sum
    }

    /// A row's entry in a column, as the user gave it.
    pub(super) fn describe(&self, column: &Column, row: usize) -> String {
        match (&column.pick, self.correlation) {
            (Pick::PerRow(_), _) => format!(
                "{} on {}",
                Shown(column.beta[row]),
                Quoted(&self.factors.names[column.pick.factor(row)])
            ),
            (_, Correlation::Loadings) => Shown(column.beta[row]).to_string(),
            _ => Shown(self.systematic[row]).to_string(),
        }
    }
}

/// The factor of each row of one kind. `kinds` holds the column that first picked each factor.
fn pick_factors(
    input: &[LoadingColumn],
    index: usize,
    factors: &Factors,
    kinds: &mut [Option<usize>],
    rows: &mut Rows,
) -> Vec<u8> {
    let known: HashMap<&str, usize> = factors.names.iter().map(String::as_str).zip(0..).collect();
    let (path, name) = (format!("loadings[{index}].factor"), format!("factor_{}", input[index].name));
    let heading = Heading { path: &path, name: &name };
    let pick = |(row, name): (usize, &String)| {
        let Some(&factor) = known.get(name.as_str()) else {
            rows.fault(
                row,
                heading,
                format_args!("{} is no factor of the matrix; add it there", Quoted(name)),
            );
            return 0;
        };
        let kind = *kinds[factor].get_or_insert(index);
        if kind != index {
            let (name, kind) = (Quoted(name), Quoted(&input[kind].name));
            rows.fault(
                row,
                heading,
                format_args!("{name} is also a factor of the kind {kind}; give each kind its own names"),
            );
        }
        factor as u8
    };
    input[index].factor.iter().enumerate().map(pick).collect()
}
