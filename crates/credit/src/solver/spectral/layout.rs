//! How some obligors enter the transform on one grid: which are small, and the stencils and tables of the others.

use super::grid::{DAMPED_RUN, Grid};
use super::obligors::Obligors;
pub use crate::backend::Table;
use crate::backend::Transformer;
use lossfold_numerics::fft::Complex64;
use lossfold_numerics::kernel::batch::convolution::{BLOCK, CellLaws, Spread};
use lossfold_numerics::kernel::batch::cumulants::{ORDER, Small};
use lossfold_numerics::kernel::batch::histogram::{self, GROUP, Stencil, WIDTH};
use lossfold_numerics::kernel::batch::series::{Expansion, Large, MOST_ATOMS, Monomials};
use lossfold_numerics::kernel::batch::spectra::{Block, Spiral};
use lossfold_numerics::kernel::batch::{NODES, Row, entries};
use lossfold_numerics::parallel;
use lossfold_run::checkpoint;
use std::f64::consts::PI;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

/// A variable up to this many cells in size enters by its cumulants.
const SMALL_CELLS: f64 = 1.5;
/// The terms of a series may reach so many periods below zero, and so many above.
const REACH_BELOW: f64 = 0.6;
const REACH_ABOVE: f64 = 1.5;
/// A random loss is resolved up to this share of the highest frequency. The filter leaves 4e-4 there.
const RESOLVED: f64 = 0.8;
/// The knots of a random loss that nodes come near, for estimates of memory.
const KNOTS_IN_USE: usize = 12;
/// A random loss is convolved if the square of its cells is at most this many times the cells of the grid. Beyond that, its
/// tables and their product are quicker.
const MOST_PAIRS: f64 = 3.0;
/// A stand-in's series are so short that any width pays. Up to this many times the cells they may have a second order.
const MOST_SQUARED_PAIRS: f64 = 10.0;
/// A series that cannot reach this order would fit too few nodes to be worth its convolutions.
const FEWEST_ORDERS: usize = 4;
const MOST_ORDERS: usize = 20;
/// Nanoseconds at a batch to convolve a random loss: for each cell of an atom, and for each pair of its cells.
const CELL_COST: f64 = 8.0;
const PAIR_COST: f64 = 4.0;
/// The same for each block of each table, where it is a factor.
const TABLE_COST: f64 = 16.0;

/// What it takes to multiply a variable in as a factor. Few ever are, so each is made when it is first needed.
enum Transforms {
    Atoms(Vec<Spiral>),
    /// By measure, then by knot.
    Tables(Vec<OnceLock<Table>>),
}

/// A random loss that enters the histogram at the nodes where it is unlikely enough.
struct Convolved {
    expansion: Expansion,
    atoms: CellLaws,
    /// Its other measures, which only the way back needs.
    further: OnceLock<CellLaws>,
}

pub struct Layout<'a> {
    pub obligors: &'a Obligors,
    pub grid: Arc<Grid>,
    pub small: Range<usize>,
    pub large: Range<usize>,
    sizes: Vec<[f32; ORDER]>,
    expansions: Vec<Expansion>,
    stencils: Vec<Stencil>,
    /// By large variable, or empty if none is.
    convolved: Vec<Option<Convolved>>,
    /// If any is, the estimated nanoseconds of all random losses at a batch.
    pub random_cost: Option<f64>,
    /// The cell that the histogram starts with, and e^(−θ·loss) at each of its cells.
    pub first_cell: i64,
    pub dampings: Vec<f64>,
    factors: Vec<OnceLock<Transforms>>,
    /// Once a pass has gone to a device.
    pub on_device: OnceLock<Box<dyn Transformer>>,
}

fn small_ones(obligors: &Obligors, variables: &Range<usize>, step: f64) -> Range<usize> {
    variables.start
        ..variables.start
            + obligors.sizes[variables.clone()].partition_point(|&size| size <= SMALL_CELLS * step)
}

/// The least and the most that a variable can lose.
fn ends_of(obligors: &Obligors, index: usize) -> (f64, f64) {
    let ends = (0..obligors.variables[index].atoms.len()).map(|atom| obligors.ends(index, atom));
    ends.fold((0.0, 0.0), |ends, own| (own.0.min(ends.0), own.1.max(ends.1)))
}

/// The cells that a random loss takes on a grid of so many, and the orders that it may be convolved to.
fn convolvable(obligors: &Obligors, index: usize, period: f64, count: usize) -> Option<(Range<i64>, usize)> {
    obligors.variables[index].knots?;
    let ((least, most), count) = (ends_of(obligors, index), count as f64);
    let cells = CellLaws::cells_for((least * count / period, most * count / period));
    let within = f64::min(REACH_BELOW / -cells.start as f64, REACH_ABOVE / cells.end as f64) * count;
    let orders = match ((cells.end - cells.start) as f64).powi(2) / count {
        pairs if pairs <= MOST_PAIRS && within as usize >= FEWEST_ORDERS => MOST_ORDERS,
        _ if !obligors.is_stand_in => 0,
        pairs if pairs <= MOST_SQUARED_PAIRS => 2,
        _ => 1,
    };
    Some((cells, orders.min(within as usize))).filter(|own| own.1 > 0)
}

fn on_cells(obligors: &Obligors, index: usize, grid: &Grid, measures: Range<usize>) -> CellLaws {
    let (cells, _) = convolvable(obligors, index, grid.window.period, grid.cells).expect("it is convolved");
    let (loss, size) =
        (obligors.random_loss(index).expect("it has knots"), obligors.sizes[index] / grid.step);
    loss.on_cells(measures, cells, size, RESOLVED * PI * size)
}

impl<'a> Layout<'a> {
    pub fn new(obligors: &'a Obligors, variables: Range<usize>, grid: Arc<Grid>) -> Self {
        let small = small_ones(obligors, &variables, if grid.is_exact() { 0.0 } else { grid.step });
        let (large, window) = (small.end..variables.end, grid.window);
        let (mut stencils, mut places, mut cells) = (Vec::new(), Vec::new(), (0, 0));
        let lowest = -((REACH_BELOW * grid.cells as f64) as i64) - WIDTH as i64;
        let expand = |index: usize| {
            checkpoint();
            let (variable, first_stencil) = (&obligors.variables[index], stencils.len() as u32);
            let losses = &obligors.losses[entries(&variable.atoms)];
            let (least, most) = ends_of(obligors, index);
            let mut orders = 0;
            if variable.knots.is_none() && losses.len() <= MOST_ATOMS {
                let monomials = Monomials::of(losses.len());
                let within = f64::min(REACH_BELOW / least.abs(), REACH_ABOVE / most.abs()) * window.period;
                orders = (monomials.ends.len() - 1).min(within as usize);
                places.clear();
                places.push(0.0);
                for monomial in &monomials.terms[1..monomials.ends[orders]] {
                    let place =
                        places[usize::from(monomial.parent)] + losses[usize::from(monomial.atom)] / grid.step;
                    places.push(place);
                    let (first, weights) = histogram::lagrange(place);
                    cells = (first.min(cells.0), (first + WIDTH as i64).max(cells.1));
                    stencils.push(Stencil {
                        first_cell: (first - lowest) as u32,
                        weights: weights.map(|weight| weight as f32),
                    });
                }
            }
            // A misplaced probability counts for more in ES the larger the loss is.
            let lever = (8.0 * obligors.sizes[index] / window.period).max(1.0);
            let share = (large.len() as f64 * f64::from(variable.copies) * lever).recip();
            Expansion {
                first_stencil,
                orders: orders as u32,
                growth: (-window.damping * least).min(30.0).exp() as f32,
                share: share as f32,
            }
        };
        let expansions = Vec::from_iter(large.clone().map(expand));
        let (mut random_cost, mut convolved) = (0.0, Vec::new());
        for index in large.clone().filter(|&index| obligors.variables[index].knots.is_some()) {
            let atoms = obligors.variables[index].atoms.len() as f64;
            let Some((own, orders)) = convolvable(obligors, index, window.period, grid.cells) else {
                random_cost += TABLE_COST * (4.0 * atoms + 2.0) * (grid.blocks() + 3) as f64;
                continue;
            };
            let (width, times) = ((own.end - own.start) as f64, orders as i64);
            cells = (cells.0.min(times * own.start), cells.1.max(times * own.end + BLOCK as i64));
            random_cost +=
                width * (CELL_COST * atoms + if orders < FEWEST_ORDERS { 0.0 } else { PAIR_COST * width });
            convolved.resize(large.len(), 0);
            convolved[index - large.start] = orders as u32;
        }
        let convolved = parallel::map(convolved.len(), 16, |at| {
            let (index, orders) = (large.start + at, convolved[at]);
            (orders > 0).then(|| Convolved {
                expansion: Expansion { orders, ..expansions[at] },
                atoms: on_cells(obligors, index, &grid, 0..obligors.variables[index].atoms.len()),
                further: OnceLock::new(),
            })
        });
        stencils.iter_mut().for_each(|stencil| stencil.first_cell -= (cells.0 - lowest) as u32);
        let (ratio, first) =
            ((-window.damping * grid.step).exp(), (-window.damping * grid.step * cells.0 as f64).exp());
        let dampings = std::iter::successors(Some(first), |damping| Some(damping * ratio));
        Self {
            obligors,
            sizes: obligors.size_powers(small.clone(), grid.step),
            dampings: dampings.take(((cells.1 - cells.0) as usize).next_multiple_of(GROUP)).collect(),
            factors: large.clone().map(|_| OnceLock::new()).collect(),
            on_device: OnceLock::new(),
            first_cell: cells.0,
            random_cost: (!convolved.is_empty()).then_some(random_cost),
            convolved,
            grid,
            small,
            large,
            expansions,
            stencils,
        }
    }

    /// For obligors that will only be multiplied into a transform or divided out of it, whatever their size.
    pub fn of_factors(obligors: &'a Obligors, grid: Arc<Grid>) -> Self {
        let (large, none) = (0..obligors.variables.len(), Self::new(obligors, 0..0, grid));
        Self { factors: large.clone().map(|_| OnceLock::new()).collect(), large, ..none }
    }

    /// About the memory that one would take on a grid of this many cells.
    pub fn bytes(obligors: &Obligors, period: f64, cells: usize) -> usize {
        let of = |index: usize| {
            let variable = &obligors.variables[index];
            match variable.knots {
                _ if obligors.sizes[index] * cells as f64 <= SMALL_CELLS * period => {
                    size_of::<[f32; ORDER]>()
                }
                Some(knots) => {
                    let knots = knots.count as usize;
                    let of_measure = match convolvable(obligors, index, period, cells) {
                        Some((own, _)) => own.count() * knots.div_ceil(NODES) * size_of::<Row>(),
                        None => KNOTS_IN_USE.min(knots) * 8 * cells + 64 * knots,
                    };
                    variable.measures.len() * of_measure
                }
                None => {
                    100 + size_of::<Stencil>()
                        * Monomials::of(variable.atoms.len().min(MOST_ATOMS)).terms.len()
                }
            }
        };
        (0..obligors.variables.len()).map(of).sum()
    }

    /// Of these among all variables, which must be small.
    pub fn small_among(&self, variables: Range<usize>) -> Small<'_> {
        let sizes = &self.sizes[variables.start - self.small.start..variables.end - self.small.start];
        Small { variables: &self.obligors.variables[variables], sizes, moments: &self.obligors.moments }
    }

    pub fn large_among(&self, variables: Range<usize>) -> Large<'_> {
        let expansions =
            &self.expansions[variables.start - self.large.start..variables.end - self.large.start];
        Large { variables: &self.obligors.variables[variables], expansions, stencils: &self.stencils }
    }

    /// Those of some large variables that are convolved.
    pub fn spread_among(&self, variables: Range<usize>) -> impl Iterator<Item = (usize, Spread<'_>)> {
        let convolved = self.convolved.iter().skip(variables.start - self.large.start);
        variables.zip(convolved).filter_map(|(index, own)| {
            let (Convolved { expansion, atoms, .. }, variable) =
                (own.as_ref()?, &self.obligors.variables[index]);
            Some((index, Spread { variable, laws: atoms, expansion, zero: -self.first_cell as usize }))
        })
    }

    /// The measures of a convolved variable beyond its atoms, if it has any.
    pub fn further_measures(&self, index: usize) -> Option<&CellLaws> {
        let (variable, own) =
            (&self.obligors.variables[index], self.convolved[index - self.large.start].as_ref()?);
        let measures = Some(variable.atoms.len()..variable.measures.len()).filter(|own| !own.is_empty())?;
        Some(own.further.get_or_init(|| on_cells(self.obligors, index, &self.grid, measures)))
    }

    fn factor(&self, index: usize) -> &Transforms {
        self.factors[index - self.large.start].get_or_init(|| {
            let variable = &self.obligors.variables[index];
            match variable.knots {
                None => Transforms::Atoms(
                    self.obligors.losses[entries(&variable.atoms)]
                        .iter()
                        .map(|&loss| self.grid.atom(loss))
                        .collect(),
                ),
                Some(knots) => Transforms::Tables(
                    (0..variable.measures.len() * knots.count as usize).map(|_| OnceLock::new()).collect(),
                ),
            }
        })
    }

    /// The transforms of a large variable's atoms, if their losses are fixed.
    pub fn atoms(&self, index: usize) -> &[Spiral] {
        if let Transforms::Atoms(atoms) = self.factor(index) { atoms } else { &[] }
    }

    /// The tables of a measure of a random loss at some knots.
    pub fn tables(&self, index: usize, measure: usize, knots: Range<usize>) -> impl Iterator<Item = &Table> {
        let tables = if let Transforms::Tables(tables) = self.factor(index) { &tables[..] } else { &[] };
        let first = measure * tables.len() / self.obligors.variables[index].measures.len();
        knots.map(move |knot| tables[first + knot].get_or_init(|| self.table(index, measure, knot)))
    }

    /// The most that an atom's transform can be in size.
    pub fn growth(&self, index: usize) -> f32 {
        self.expansions[index - self.large.start].growth
    }

    fn table(&self, index: usize, measure: usize, knot: usize) -> Table {
        checkpoint();
        let (grid, loss) =
            (&self.grid, self.obligors.random_loss(index).expect("only a random loss has tables"));
        let (size, decay) = (self.obligors.sizes[index] / grid.step, grid.window.damping * grid.step);
        let (ratios, mut run) = (grid.dampings(), (i64::MIN, 0.0));
        let (mut cells, mut mass, mut mean) = (vec![0.0; grid.cells + WIDTH], 0.0, 0.0);
        for (loss, weight) in loss.points(measure, knot, RESOLVED * PI * size) {
            (mass, mean) = (mass + weight, mean + weight * loss);
            let (first, weights) = histogram::lagrange(loss * size);
            let (start, within) = (first.div_euclid(DAMPED_RUN as i64), first.rem_euclid(DAMPED_RUN as i64));
            if start != run.0 {
                run = (start, (-decay * (first - within) as f64).max(-100.0).exp());
            }
            let (damped, first) = (weight * run.1, first.rem_euclid(grid.cells as i64) as usize);
            for ((cell, weight), ratio) in
                cells[first..].iter_mut().zip(weights).zip(&ratios[within as usize..])
            {
                *cell += damped * weight * ratio;
            }
        }
        let (cells, wrapped) = cells.split_at_mut(grid.cells);
        cells.iter_mut().zip(wrapped).for_each(|(cell, wrapped)| *cell += *wrapped);
        let mut spectrum = Vec::<Complex64>::new();
        grid.fft.forward(cells, &mut spectrum, &mut Vec::new());
        Table { blocks: Block::of_spectrum(&spectrum), mass, mean: mean * self.obligors.sizes[index] }
    }
}
