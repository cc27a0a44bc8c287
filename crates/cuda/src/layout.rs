//! The structs of `kernels/`, field for field. Their meaning is told there. No struct has
//! room between its fields, so the two compilers cannot pad them differently.

use bytemuck::{Pod, Zeroable};
use lossfold_numerics::kernel::LANES;
use lossfold_numerics::kernel::batch::cumulants::ORDER;
use lossfold_numerics::kernel::link::Link;

/// The size of every block.
pub const THREADS: usize = 256;
/// How many payoffs a thread of `transform_slopes` serves.
pub const PAYOFFS: usize = 4;

/// An address on the device, or 0 for none.
pub type Address = u64;

/// The argument of one kernel.
pub trait Launch: Pod {
    const KERNEL: &'static str;
}

macro_rules! structs {
    ($($name:ident { $($field:ident: $kind:ty),* })*) => {$(
        #[derive(Clone, Copy, Default, Pod, Zeroable)]
        #[repr(C)]
        pub struct $name { $(pub $field: $kind),* }
    )*};
}

macro_rules! kernels {
    ($($kernel:ident($name:ident $fields:tt))*) => {
        pub const KERNELS: &[&str] = &[$(stringify!($kernel)),*];
        $(
            structs! { $name $fields }
            impl Launch for $name {
                const KERNEL: &'static str = stringify!($kernel);
            }
        )*
    };
}

// The kernels read `usize` as a signed number of 64 bits.
const _: () = assert!(size_of::<usize>() == 8);

structs! {
    Book {
        names: usize, buckets: usize, columns: usize, factors: usize, independent: usize, link: usize,
        linked: usize, losses: Address, thresholds: Address, own_deviations: Address, offsets: Address,
        betas: Address, picks: Address, bucket_of: Address
    }
    Lines { courses: Address, rays: Address }
    MixingTransform { offset: f64, linear: f64, shift: f64 }
    Place {
        line: usize, low: f64, high: f64, mixing_transforms: [MixingTransform; 2], bounding: usize, tilt: f64,
        off_half: usize
    }
    Group { place: usize, period: f64, first_frequency: usize, first_name: usize }
    Factors { book: Book, pds: Address, groups: Address, body: usize, split: f64 }
    Spectrum { place: usize, first_group: usize, groups: usize }
    Law { values: Address, start: i64, len: usize, low: usize, over_mass: f64, over_moment: f64, dropped: f64 }
    Steps { book: Book, pds: Address, order: Address, step: f64, bounded_from: usize, floor: i64, ceiling: i64 }
    Run {
        from: Law, place: usize, first: usize, end: usize, allowance: f64, room: Address, capacity: usize,
        tape: Address
    }
    Payoff { values: Address, level: f64, slope: f64, later: f64 }
    Pair { laws: [Law; 2], allowance: f64, room: Address }
    Variables {
        count: usize, noise: usize, reach: f64, counts: Address, scales: Address, rows: Address, loadings: Address,
        thresholds: Address, steps: Address, marks: Address, sizes: Address, tables: Address
    }
    Node { weight: f64, row: i64 }
    Block {
        first_threshold: usize, first_atom: usize, thresholds: usize, drawn: usize, first_point: i64, points: usize,
        spacing: f64, random: usize, reach: f64, inverse_deviations: [f64; LANES]
    }
    MultiState { blocks: Address, atoms: usize, values: Address, slack: Address, sizes: Address }
    SpectralVariable {
        first_loading: usize, loadings: usize, first_atom: usize, atoms: usize, better: usize, copies: usize,
        moments: usize, knots: usize, place: usize, first_table: usize, first_knot: f64, slope: f64,
        first_term: usize, terms: usize, orders: usize, growth: f64, share: f64
    }
    Weighted { index: u32, weight: f32 }
    SeriesTerm { parent: u8, atom: u8, order: u8, unused: u8, factor: f32 }
    FixedAtom { loss: f64, size: f64, turns: f64 }
    SpectralGrid {
        link: usize, small: usize, large: usize, small_runs: usize, runs: usize, cells: usize, first_cell: i64,
        length: usize, step: f64, damping: f64, variables: Address, loadings: Address, thresholds: Address,
        moments: Address, sizes: Address, atoms: Address, terms: Address, starts: Address, shares: Address,
        dampings: Address
    }
    SpectralNode { polynomial: [f64; ORDER], log: f64, floor: f64, mean: f64, zero: f64, terms: f64, factors: f64 }
    Spectral {
        grid: SpectralGrid, nodes: usize, parts: usize, is_whole: usize, origin: f64, floor_share: f64,
        common: Address, allowances: Address, chances: Address, places: Address, runs: Address, terms: Address,
        orders: Address, expanded: Address, masses: Address, histograms: Address, factors: Address,
        summaries: Address, logarithms: Address, tables: Address, values: Address, lives: Address
    }
}

kernels! {
    trace(Trace { book: Book, lines: Lines })
    conditional_pds(ConditionalPds {
        book: Book, lines: Lines, places: Address, first: usize, count: usize, pds: Address
    })
    cumulants(Cumulants {
        book: Book, pds: Address, edges: Address, places: usize, segments: usize, team: usize, sums: Address
    })
    products(Products { factors: Factors, groups: usize, team: usize, products: Address })
    transform_slopes(TransformSlopes {
        factors: Factors, spectra: Address, payoffs: usize, shares: Address, by_cumulant: Address,
        slopes: Address
    })
    recursion(Recursion { steps: Steps, runs: Address, laws: Address })
    pull_back(PullBack { steps: Steps, runs: Address, payoffs: Address, body: usize, slopes: Address })
    simulate(Simulate {
        variables: Variables, seed: u64, stream: u64, first: u64, paths: usize, common: Address, sums: Address
    })
    pad(Pad { pairs: Address, count: usize, rows: usize, len: usize, cells: Address })
    multiply_spectra(MultiplySpectra { spectra: Address, terms: usize, len: usize })
    settle(Settle { pairs: Address, cells: Address, len: usize, laws: Address })
    gather(Gather { laws: Address, offsets: Address, cells: Address })
    attribute(Attribute {
        book: Book, lines: Lines, places: Address, nodes: Address, pds: Address, count: usize, body: usize,
        payoffs: usize, weighing: usize, atoms: usize, terms: Address, slopes: Address, sums: Address
    })
    multi_state_cumulants(MultiStateCumulants { plain: Cumulants, multi_state: MultiState, lines: Lines, places: Address })
    multi_state_products(MultiStateProducts { plain: Products, multi_state: MultiState })
    multi_state_slopes(MultiStateSlopes {
        plain: TransformSlopes, multi_state: MultiState, nodes: Address, terms: Address, weighing: usize
    })
    spectral_chances(SpectralChances { job: Spectral })
    spectral_series(SpectralSeries { job: Spectral })
    spectral_histogram(SpectralHistogram { job: Spectral })
    spectral_summaries(SpectralSummaries { job: Spectral })
    spectral_products(SpectralProducts { job: Spectral })
}

/// The number by which the kernels know a link.
pub fn link_code(link: Link) -> usize {
    match link {
        Link::Normal => 0,
        Link::LogLog => 1,
        Link::ComplementaryLogLog => 2,
        Link::Student(_) => unreachable!("a book with this link stays on the CPU"),
    }
}
