//! What the spectral solver asks of a device: the transform of the loss at many nodes.

use lossfold_numerics::kernel::batch::NODES;
use lossfold_numerics::kernel::batch::chances::{Factors, Model};
use lossfold_numerics::kernel::batch::cumulants::Small;
use lossfold_numerics::kernel::batch::series::Large;
use lossfold_numerics::kernel::batch::spectra::Block;
use lossfold_run::{Stop, Watch};

pub trait SpectralDevice: Sync {
    fn load(&self, grid: &GridArrays) -> Result<Box<dyn Transformer>, Stop>;
}

/// Some variables on one grid, on a device. Each call may come from any thread.
pub trait Transformer: Send + Sync {
    /// In the order of the batches. No result depends on which others are asked for with it.
    fn transforms(&self, request: &TransformRequest, watch: Watch)
    -> Result<Vec<(Transforms, Effort)>, Stop>;
}

/// Independent variables, whose entries lie one after the other in the arrays: the small ones, and then the large.
pub struct GridArrays<'a> {
    pub model: Model<'a>,
    pub small: Small<'a>,
    pub large: Large<'a>,
    /// By atom.
    pub losses: &'a [f64],
    pub cells: usize,
    pub period: f64,
    pub damping: f64,
    /// The cell that the histogram starts with, and the damping at each of its cells.
    pub first_cell: i64,
    pub dampings: &'a [f64],
}

pub struct TransformRequest<'a> {
    /// Each with the probability that each of its nodes may misplace.
    pub batches: &'a [(&'a Factors, [f64; NODES])],
    /// The loss that the transforms are measured from.
    pub origin: f64,
    /// Whether these are all the obligors. A part cannot tell how large the whole transform is.
    pub is_whole: bool,
    /// A frequency is left out below this share of a node's allowance.
    pub floor_share: f64,
    /// That of a large variable, counted among those, for an atom and a knot. It may take some time to make.
    pub table: &'a (dyn Fn(usize, usize, usize) -> &'a Table + Sync),
}

/// The transform of one measure of a random loss at one knot.
pub struct Table {
    pub blocks: Vec<Block>,
    pub mass: f64,
    pub mean: f64,
}

/// The transforms of some obligors' loss at the nodes of a batch.
#[derive(Clone, Default, serde::Serialize, serde::Deserialize)]
pub struct Transforms {
    /// Each ends where it has become negligible.
    pub spectra: [Vec<Block>; NODES],
    pub means: [f64; NODES],
    /// The probability that every variable is zero.
    pub zeros: [f64; NODES],
}

/// The part of a batch's work on the CPU that depends on its nodes. A device counts it too, so that both plan alike.
#[derive(Clone, Copy, Default)]
pub struct Effort {
    /// Of the series, for all nodes at once.
    pub terms: usize,
    /// Of the exponential.
    pub blocks: usize,
    /// Of factors, each for one block.
    pub factor_terms: usize,
}
