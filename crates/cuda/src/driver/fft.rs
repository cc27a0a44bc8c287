//! Batched real transforms by cuFFT.

use super::Fault;
use super::memory::Buffer;
use super::stream::Stream;
use super::toolkit::Cufft;
use lossfold_run::Cause;
use std::collections::HashMap;
use std::collections::hash_map::Entry;

/// A plan takes as many rows as hold this many cells. cuFFT promises the same bits only for the same
/// plan, so the number of rows must not depend on the batch.
const PLAN_CELLS: usize = 1 << 15;

struct Plan {
    cufft: &'static Cufft,
    handle: i32,
    work_bytes: usize,
}

/// By length and direction.
#[derive(Default)]
pub(super) struct Plans(HashMap<(usize, bool), Plan>);

fn checked(code: i32) -> Result<(), Fault> {
    const ALLOCATION_FAILED: i32 = 2;
    let cause = if code == ALLOCATION_FAILED { Cause::Allocation } else { Cause::Launch };
    if code == 0 { Ok(()) } else { Err(Fault::failed(cause, format!("cuFFT reports error {code}"))) }
}

impl Plan {
    fn new(
        cufft: &'static Cufft,
        stream: cudarc::driver::sys::CUstream,
        len: usize,
        forward: bool,
    ) -> Result<Self, Fault> {
        /// From real values in double precision, and back.
        const KINDS: (i32, i32) = (0x6a, 0x6c);
        let (size, rows) = (i32::try_from(len).map_err(|_| Fault::NoRoom)?, Stream::fft_rows(len) as i32);
        let (kind, mut handle) = (if forward { KINDS.0 } else { KINDS.1 }, 0);
        // SAFETY: the pointers are to live integers, the handle is fresh, and the stream outlives its plans.
        unsafe {
            checked((cufft.create)(&raw mut handle))?;
            let mut plan = Self { cufft, handle, work_bytes: 0 };
            checked((cufft.set_auto_allocation)(handle, 0))?;
            checked((cufft.make_plan)(handle, size, kind, rows, &raw mut plan.work_bytes))?;
            checked((cufft.set_stream)(handle, stream.cast())).map(|()| plan)
        }
    }
}

impl Drop for Plan {
    fn drop(&mut self) {
        // SAFETY: the handle is live, and nothing else destroys it.
        unsafe { (self.cufft.destroy)(self.handle) };
    }
}

impl Stream {
    /// The number of rows in a transform of this length must be a multiple of this.
    pub fn fft_rows(len: usize) -> usize {
        (PLAN_CELLS / len).max(1)
    }

    /// Transforms the first `rows` of `len` cells into rows of `len`/2 + 1 terms, or back. The way back
    /// does not scale, and spoils the terms.
    pub fn transform(
        &mut self,
        forward: bool,
        rows: usize,
        len: usize,
        cells: &mut Buffer<f64>,
        terms: &mut Buffer<[f64; 2]>,
    ) -> Result<(), Fault> {
        let (each, half) = (Self::fft_rows(len), len / 2 + 1);
        assert!(rows.is_multiple_of(each) && rows * len <= cells.len() && rows * half <= terms.len());
        self.inner.context().bind_to_thread()?;
        let cufft = self.context.cufft.expect("the kernels have been loaded");
        let &mut Plan { handle, work_bytes, .. } = match self.plans.0.entry((len, forward)) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(slot) => slot.insert(Plan::new(cufft, self.inner.cu_stream(), len, forward)?),
        };
        let work = self.allocate::<u8>(work_bytes)?;
        // SAFETY: the plan is live, and the assertion shows that each call stays inside the buffers.
        // They and the work area are freed in this stream's order, and so after the transforms.
        unsafe {
            checked((cufft.set_work_area)(handle, work.address() as _))?;
            for row in (0..rows).step_by(each) {
                let (cells, terms) = (cells.at(row * len) as _, terms.at(row * half) as _);
                match forward {
                    true => checked((cufft.forward)(handle, cells, terms))?,
                    false => checked((cufft.backward)(handle, terms, cells))?,
                }
            }
        }
        Ok(())
    }
}
