//! One stream, with pinned memory for its copies. Nothing here waits but a download and a full stage.

use super::Fault;
use super::context::Context;
use super::fft::Plans;
use super::memory::{Budget, Buffer};
use crate::layout::{Launch, THREADS};
use bytemuck::Pod;
use cudarc::driver::{CudaStream, DeviceRepr, LaunchConfig, PinnedHostSlice, PushKernelArg};
use std::sync::Arc;

/// Large enough that a copy runs at the speed of the bus.
const STAGE_BYTES: usize = 4 << 20;

pub struct Stream {
    pub(super) plans: Plans,
    /// Only a copy from or to pinned memory overlaps other work.
    stage: PinnedHostSlice<u8>,
    /// The bytes of the stage that queued copies have yet to read.
    staged: usize,
    pub(super) inner: Arc<CudaStream>,
    pub(super) context: Arc<Context>,
    budget: Arc<Budget>,
}

#[repr(transparent)]
struct Argument<T>(T);

// SAFETY: a `Pod` is plain bytes.
unsafe impl<T: Pod> DeviceRepr for Argument<T> {}

impl Stream {
    pub fn new(context: &Arc<Context>, budget: Arc<Budget>) -> Result<Self, Fault> {
        // SAFETY: the bytes are set before they are used. The flags ask for memory that the CPU caches,
        // since it is read too.
        let stage = unsafe {
            let mut stage = context.inner.alloc_pinned_with_flags::<u8>(STAGE_BYTES, 0)?;
            stage.as_mut_ptr()?.write_bytes(0, STAGE_BYTES);
            stage
        };
        let inner = context.inner.new_stream()?;
        Ok(Self { plans: Plans::default(), stage, staged: 0, inner, context: context.clone(), budget })
    }

    /// Its values are unset.
    pub fn allocate<T>(&self, len: usize) -> Result<Buffer<T>, Fault> {
        self.allocate_under(&self.budget, len)
    }

    pub fn allocate_under<T>(&self, budget: &Arc<Budget>, len: usize) -> Result<Buffer<T>, Fault> {
        Buffer::new(&self.inner, &self.context.watchdog, budget, len)
    }

    pub fn zeros(&self, len: usize) -> Result<Buffer<f64>, Fault> {
        let mut buffer = self.allocate(len)?;
        self.inner.memset_zeros(buffer.bytes_mut())?;
        Ok(buffer)
    }

    pub fn upload<T: Pod>(&mut self, values: &[T]) -> Result<Buffer<T>, Fault> {
        self.upload_under(&self.budget.clone(), values)
    }

    pub fn upload_under<T: Pod>(&mut self, budget: &Arc<Budget>, values: &[T]) -> Result<Buffer<T>, Fault> {
        let mut buffer = self.allocate_under(budget, values.len())?;
        self.write(&mut buffer, 0, values)?;
        Ok(buffer)
    }

    pub fn write<T: Pod>(&mut self, buffer: &mut Buffer<T>, at: usize, values: &[T]) -> Result<(), Fault> {
        let mut at = at * size_of::<T>();
        for piece in bytemuck::cast_slice::<T, u8>(values).chunks(STAGE_BYTES) {
            if self.staged + piece.len() > STAGE_BYTES {
                self.wait()?;
            }
            let stage = &mut self.stage.as_mut_slice()?[self.staged..][..piece.len()];
            stage.copy_from_slice(piece);
            self.staged += piece.len().next_multiple_of(64);
            self.inner.memcpy_htod(&*stage, &mut buffer.bytes_mut().slice_mut(at..at + piece.len()))?;
            at += piece.len();
        }
        Ok(())
    }

    pub fn download<T: Pod>(&mut self, buffer: &Buffer<T>) -> Result<Vec<T>, Fault> {
        let (mut values, mut at) = (vec![T::zeroed(); buffer.len()], 0);
        for piece in bytemuck::cast_slice_mut::<T, u8>(&mut values).chunks_mut(STAGE_BYTES) {
            if self.staged + piece.len() > STAGE_BYTES {
                self.wait()?;
            }
            let (len, first) = (piece.len(), self.staged);
            let stage = &mut self.stage.as_mut_slice()?[first..][..len];
            self.inner.memcpy_dtoh(&buffer.bytes().slice(at..at + len), stage)?;
            self.wait()?;
            piece.copy_from_slice(&self.stage.as_slice()?[first..][..len]);
            at += len;
        }
        Ok(values)
    }

    /// Queues a kernel on this many blocks in each direction. With none it does nothing.
    pub fn launch<L: Launch>(&self, blocks: [usize; 3], argument: L) -> Result<(), Fault> {
        if blocks.contains(&0) {
            return Ok(());
        }
        if blocks[0] > i32::MAX as usize || blocks[1].max(blocks[2]) > usize::from(u16::MAX) {
            return Err(Fault::NoRoom);
        }
        let grid_dim = (blocks[0] as u32, blocks[1] as u32, blocks[2] as u32);
        let config = LaunchConfig { grid_dim, block_dim: (THREADS as u32, 1, 1), shared_mem_bytes: 0 };
        let (function, argument) = (self.context.function(L::KERNEL), Argument(argument));
        // SAFETY: `L` is this kernel's one parameter, and the driver copies it during the call. Its
        // addresses are on the device, so a wrong one can spoil the context but not the host's memory.
        unsafe { self.inner.launch_builder(function).arg(&argument).launch(config) }?;
        Ok(())
    }

    /// Returns once all that was queued has run.
    pub fn wait(&mut self) -> Result<(), Fault> {
        self.context.inner.bind_to_thread()?;
        self.context.watchdog.wait(&self.inner)?;
        self.staged = 0;
        Ok(())
    }

    /// Whether the context still works. Unlike [`Self::wait`], it ignores errors that cudarc has kept
    /// from earlier calls.
    pub fn survives(&self) -> bool {
        self.context.watchdog.wait(&self.inner).is_ok()
    }
}

impl Drop for Stream {
    /// Queued work may still use the stage and the plans.
    fn drop(&mut self) {
        self.survives();
    }
}
