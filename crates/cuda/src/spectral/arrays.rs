//! Some variables on one grid, as the kernels read them.

use crate::device::Device;
use crate::driver::Fault;
use crate::driver::memory::Buffer;
use crate::layout::{Address, FixedAtom, SeriesTerm, SpectralGrid, SpectralVariable, Weighted};
use bytemuck::cast_slice;
use lossfold_credit::backend::GridArrays;
use lossfold_numerics::kernel::batch::cumulants::ORDER;
use lossfold_numerics::kernel::batch::entries;
use lossfold_numerics::kernel::batch::histogram::WIDTH;
use lossfold_numerics::kernel::batch::series::Monomials;
use lossfold_run::{Stop, checkpoint};

/// As in `kernels/spectral.cu`.
const SMALL_RUN: usize = 128;
const LARGE_RUN: usize = 16;
pub const RUN_ROWS: usize = ORDER + 1;

pub struct Arrays {
    pub grid: SpectralGrid,
    /// The rows that a node takes for each of these.
    pub atoms: usize,
    pub places: usize,
    pub terms: usize,
    _buffers: Vec<Buffer<u8>>,
}

/// For each cell of the histogram, where its shares of terms start, and those shares.
fn shares(grid: &GridArrays) -> (Vec<u32>, Vec<Weighted>) {
    let (stencils, mut starts) = (grid.large.stencils, vec![0; grid.dampings.len() + 1]);
    for stencil in stencils {
        starts[stencil.first_cell as usize + 1..][..WIDTH].iter_mut().for_each(|count| *count += 1);
    }
    (1..starts.len()).for_each(|cell| starts[cell] += starts[cell - 1]);
    let (mut next, mut shares) = (starts.clone(), vec![Weighted::default(); WIDTH * stencils.len()]);
    for (index, stencil) in (0..).zip(stencils) {
        checkpoint();
        for (next, weight) in next[stencil.first_cell as usize..].iter_mut().zip(stencil.weights) {
            shares[*next as usize] = Weighted { index, weight };
            *next += 1;
        }
    }
    (starts, shares)
}

impl Arrays {
    /// They count against the device's share for books.
    pub fn upload(device: &Device, grid: &GridArrays) -> Result<Self, Stop> {
        let GridArrays { model, small, large, .. } = grid;
        let (mut variables, mut loadings, mut thresholds, mut atoms, mut terms) =
            (vec![], vec![], vec![], vec![], vec![]);
        let (mut places, mut tables) = (0, 0);
        let expansions =
            std::iter::repeat_n(None, small.variables.len()).chain(large.expansions.iter().map(Some));
        for (variable, expansion) in small.variables.iter().chain(large.variables).zip(expansions) {
            checkpoint();
            let own = variables.push_mut(SpectralVariable {
                first_loading: loadings.len(),
                loadings: variable.loadings.len(),
                first_atom: atoms.len(),
                atoms: variable.atoms.len(),
                better: variable.better as usize,
                copies: variable.copies as usize,
                moments: variable.moments as usize,
                place: places,
                first_table: tables,
                first_term: terms.len(),
                ..Default::default()
            });
            let weighted = |&(index, weight): &(u32, f32)| Weighted { index, weight };
            loadings.extend(model.loadings[entries(&variable.loadings)].iter().map(weighted));
            thresholds.extend_from_slice(&model.thresholds[entries(&variable.atoms)]);
            atoms.extend(grid.losses[entries(&variable.atoms)].iter().map(|&loss| {
                let turns = loss / grid.period;
                FixedAtom {
                    loss,
                    size: (-grid.damping * loss).max(-100.0).exp(),
                    turns: turns - turns.round(),
                }
            }));
            if let Some(knots) = variable.knots {
                (own.knots, own.first_knot, own.slope) =
                    (knots.count as usize, knots.first.into(), knots.slope.into());
                places += 1;
            }
            let Some(expansion) = expansion else { continue };
            (own.orders, own.growth, own.share) =
                (expansion.orders as usize, expansion.growth.into(), expansion.share.into());
            tables += own.atoms * own.knots;
            for order in 1..=own.orders {
                let Monomials { terms: all, ends } = Monomials::of(own.atoms);
                terms.extend(all[ends[order - 1]..ends[order]].iter().map(|term| SeriesTerm {
                    parent: term.parent,
                    atom: term.atom,
                    order: order as u8,
                    unused: 0,
                    factor: term.factor,
                }));
            }
            own.terms = terms.len() - own.first_term;
        }
        let ((starts, shares), mut buffers) = (shares(grid), Vec::new());
        let small_runs = small.variables.len().div_ceil(SMALL_RUN);
        let grid = device.run(|lane| {
            let mut place = |bytes: &[u8]| -> Result<Address, Fault> {
                Ok(buffers.push_mut(lane.stream.upload_under(device.book_budget(), bytes)?).address())
            };
            let grid = SpectralGrid {
                link: crate::layout::link_code(model.link),
                small: small.variables.len(),
                large: large.variables.len(),
                small_runs,
                runs: small_runs + large.variables.len().div_ceil(LARGE_RUN),
                cells: grid.cells,
                first_cell: grid.first_cell,
                length: grid.dampings.len(),
                step: grid.period / grid.cells as f64,
                damping: grid.damping,
                variables: place(cast_slice(&variables))?,
                loadings: place(cast_slice(&loadings))?,
                thresholds: place(cast_slice(&thresholds))?,
                moments: place(cast_slice(if small_runs > 0 { small.moments } else { &[] }))?,
                sizes: place(cast_slice(small.sizes))?,
                atoms: place(cast_slice(&atoms))?,
                terms: place(cast_slice(&terms))?,
                starts: place(cast_slice(&starts))?,
                shares: place(cast_slice(&shares))?,
                dampings: place(cast_slice(grid.dampings))?,
            };
            // Other streams will read the arrays.
            lane.stream.wait().map(|()| grid)
        })?;
        Ok(Self { grid, atoms: atoms.len(), places, terms: terms.len(), _buffers: buffers })
    }
}
