//! The transforms of large random losses on a device. Nodes come near few of the knots, so each table goes there when it is
//! first needed.

use crate::device::Device;
use crate::driver::memory::Buffer;
use crate::layout::Address;
use lossfold_credit::backend::{GridArrays, TransformRequest};
use lossfold_numerics::kernel::batch::{Knots, Row, entries};
use lossfold_numerics::parallel;
use lossfold_run::Stop;
use std::ops::Range;
use std::sync::{Mutex, PoisonError};

/// Tables are sent in groups of about this many values.
const VALUES_AT_ONCE: usize = 1 << 20;

struct Random {
    /// Its place among the large variables.
    index: usize,
    loadings: Vec<(u32, f32)>,
    atoms: usize,
    knots: Knots,
    first_table: usize,
}

pub struct Tables {
    randoms: Vec<Random>,
    frequencies: usize,
    resident: Mutex<Resident>,
}

struct Resident {
    /// Of each table, or else 0.
    addresses: Vec<Address>,
    buffers: Vec<Buffer<[f64; 2]>>,
}

impl Random {
    /// The knots that the cubic takes at any of the nodes.
    fn knots_for(&self, request: &TransformRequest) -> Range<usize> {
        /// The device rounds a place in its own way.
        const MARGIN: f32 = 0.01;
        let (mut least, mut most, count) = (f32::MAX, f32::MIN, self.knots.count as usize);
        for (factors, _) in request.batches {
            let x = self
                .loadings
                .iter()
                .fold(Row::ZERO, |x, &(factor, slope)| x + factors.values[factor as usize] * slope);
            for place in (x * self.knots.slope + self.knots.first).0 {
                (least, most) = (least.min(place), most.max(place));
            }
        }
        let knot = |place: f32| (place as usize).clamp(1, count.saturating_sub(3).max(1));
        knot(least - MARGIN) - 1..(knot(most + MARGIN) + 3).min(count)
    }
}

impl Tables {
    pub fn new(grid: &GridArrays) -> Self {
        let (mut randoms, mut tables) = (Vec::new(), 0);
        for (index, variable) in grid.large.variables.iter().enumerate() {
            let Some(knots) = variable.knots else { continue };
            let (loadings, atoms) =
                (grid.model.loadings[entries(&variable.loadings)].to_vec(), variable.atoms.len());
            randoms.push(Random { index, loadings, atoms, knots, first_table: tables });
            tables += atoms * knots.count as usize;
        }
        Self {
            randoms,
            frequencies: grid.cells / 2 + 1,
            resident: Mutex::new(Resident { addresses: vec![0; tables], buffers: Vec::new() }),
        }
    }

    /// The address of every table that these nodes need.
    pub fn addresses(&self, device: &Device, request: &TransformRequest) -> Result<Vec<Address>, Stop> {
        // The tables are made before a lock or a stream is taken, since that work may be held.
        let needed = parallel::each(&self.randoms, |random| {
            let knots = random.knots_for(request);
            let table = |atom: usize, knot: usize| {
                (
                    random.first_table + atom * random.knots.count as usize + knot,
                    (request.table)(random.index, atom, knot),
                )
            };
            Vec::from_iter(
                (0..random.atoms).flat_map(|atom| knots.clone().map(move |knot| table(atom, knot))),
            )
        });
        let Resident { addresses, buffers } =
            &mut *self.resident.lock().unwrap_or_else(PoisonError::into_inner);
        let missing = Vec::from_iter(needed.iter().flatten().filter(|table| addresses[table.0] == 0));
        for group in missing.chunks(VALUES_AT_ONCE.div_ceil(self.frequencies)) {
            let mut values = Vec::with_capacity(group.len() * (1 + self.frequencies));
            for (_, table) in group {
                values.push([table.mean, 0.0]);
                let transform = table.blocks.iter().flat_map(|block| block.values());
                values.extend(transform.take(self.frequencies).map(|value| [value.re, value.im]));
            }
            let buffer = buffers.push_mut(device.run(|lane| {
                let buffer = lane.stream.upload_under(device.book_budget(), &values)?;
                lane.stream.wait().map(|()| buffer)
            })?);
            (0..)
                .zip(group)
                .for_each(|(at, table)| addresses[table.0] = buffer.at(at * (1 + self.frequencies)));
        }
        Ok(addresses.clone())
    }
}
