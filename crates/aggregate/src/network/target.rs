//! The law of what is asked for, from the beliefs about the variables.

use super::formula::Formula;
use super::grid::{Aim, Grid, PASSES};
use super::tables::Rows;
use super::{Network, SAMPLED, Setting};
use crate::error::Fault;
use crate::law::{Ask, Cell, EVERYWHERE, Law, Part, Table, plus, scaled};
use crate::line::Line;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

/// Up to so many laws are mixed as they are. More are added up cell by cell.
const KEPT_LAWS: usize = 256;

#[derive(Clone)]
pub struct Found {
    pub law: Law,
    pub mean: f64,
    pub variance: f64,
    /// What idle cells give to the mean distance from the centre and to the variance. Refining does not check that.
    pub remote: [f64; 2],
    /// Whether it went through intervals, which have all their moments even if the true law has not.
    pub in_cells: bool,
}

struct Sums {
    cells: Vec<Part>,
    all: Part,
    remote: [f64; 2],
}

impl Found {
    fn new(law: Law, in_cells: bool) -> Self {
        let (mean, variance) = law.moments();
        Self { law, mean, variance, remote: [0.0; 2], in_cells }
    }

    /// A variable, put through some lines.
    pub fn of_cells(grid: &Grid, masses: &[f64], lines: &[Line]) -> Self {
        let spans = || grid.cells.iter().zip(masses);
        let origin = spans().max_by(|a, b| a.1.total_cmp(b.1)).map_or(0.0, |cell| cell.0.middle());
        let table = Table::of_masses(
            origin,
            spans().map(|(span, &mass)| Cell::new(span.low, span.high, mass)).collect(),
        );
        let mut found =
            Self::new(lines.iter().fold(Law::Table(Arc::new(table)), Law::mapped), grid.can_move());
        for (span, mass) in spans().filter(|cell| cell.0.idle) {
            let distance = (lines.iter().fold(span.middle(), |x, line| line.at(x)) - found.mean).abs();
            found.remote = [found.remote[0] + mass * distance, found.remote[1] + mass * distance * distance];
        }
        found
    }

    /// A formula whose rows have these weights, and whether a finer level would give another law. `moves` says
    /// whether a parent has intervals. The target's own grid is made at the first call.
    pub fn of_formula(
        formula: &Formula,
        grids: &[Grid],
        moves: bool,
        weights: &[f64],
        grid: &mut Option<Grid>,
        setting: &Setting,
    ) -> Result<(Self, bool), Fault> {
        let held = weights.iter().filter(|&&weight| weight > 0.0).count();
        if grid.is_none() && !moves && held <= KEPT_LAWS {
            let rows = Rows::new(formula, grids, setting, held)?;
            let (laws, invalid) = rows.laws(weights)?;
            rows.check(&invalid, weights)?;
            let in_cells =
                formula.integrals() > 0 || formula.parents.iter().any(|&parent| grids[parent].can_move());
            return Ok((Self::new(Law::mixture(laws), in_cells), rows.evaluator.approximate.load(Relaxed)));
        }
        let rows = Rows::new(formula, grids, setting, if grid.is_none() { SAMPLED } else { 1 })?;
        let coarse = match grid.take() {
            Some(grid) => grid,
            None => {
                let aim = Aim { cells: 48, idle: 1e-4 * setting.aim.tail, exact_tails: true, ..setting.aim };
                let mut grid = Network::first_grid(formula, &rows, weights, aim)?.0;
                for _ in 0..if grid.can_move() { PASSES } else { 0 } {
                    let cells = add_up(&rows, &grid, weights, 0.0, 0)?.cells;
                    let Some(moved) = grid.adapted(&Vec::from_iter(cells.iter().map(|part| part[0]))) else {
                        break;
                    };
                    grid = moved;
                }
                grid
            }
        };
        let (fine, origin) = (coarse.halved(setting.level), coarse.centre());
        *grid = Some(coarse);
        let Sums { cells, all, remote } = add_up(&rows, &fine, weights, origin, 1)?;
        let law = Law::Table(Arc::new(Table::of_parts(
            origin,
            fine.cells.iter().map(|span| (span.low, span.high)),
            &cells,
        )));
        let variance = if all[2].is_finite() { (all[2] - all[1] * all[1]).max(0.0) } else { f64::INFINITY };
        let approximate = !fine.is_fixed() || rows.evaluator.approximate.load(Relaxed);
        Ok((Self { law, mean: origin + all[1], variance, remote, in_cells: true }, approximate))
    }
}

fn add_up(rows: &Rows, grid: &Grid, weights: &[f64], origin: f64, order: usize) -> Result<Sums, Fault> {
    let start = || Sums { cells: vec![[0.0; 3]; grid.cells.len()], all: [0.0; 3], remote: [0.0; 2] };
    let add = |sums: &mut Sums, row: usize, law: Option<&Law>, idle: bool| {
        let Some(law) = law else { return };
        // Without a heavy tail, so rare a row cannot show.
        if weights[row] > 0.1 * rows.idle() || grid.has_heavy_tail() {
            law.add_within(&grid.edges, Ask::moments(order, origin), weights[row], &mut sums.cells);
        }
        if order > 0 {
            let part = scaled(law.part(EVERYWHERE, Ask::moments(2, origin)), weights[row]);
            sums.all = plus(sums.all, part);
            if idle {
                sums.remote = [sums.remote[0] + part[1].abs(), sums.remote[1] + part[2]];
            }
        }
    };
    let (chunks, invalid) = rows.fold(|row| weights[row] > 0.0, start, add)?;
    if rows.is_coarsest() {
        rows.check(&invalid, weights)?;
    }
    Ok(chunks.into_iter().fold(start(), |mut sums, chunk| {
        sums.cells.iter_mut().zip(chunk.cells).for_each(|(sum, part)| *sum = plus(*sum, part));
        Sums {
            all: plus(sums.all, chunk.all),
            remote: [0, 1].map(|k| sums.remote[k] + chunk.remote[k]),
            ..sums
        }
    }))
}
