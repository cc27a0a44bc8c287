//! Device memory under byte budgets.

use super::Fault;
use super::watchdog::Watchdog;
use crate::layout::Address;
use cudarc::driver::{CudaSlice, CudaStream, DevicePtr};
use std::marker::PhantomData;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

pub struct Budget {
    pub limit: usize,
    used: AtomicUsize,
    above: Above,
}

enum Above {
    Budget(Arc<Budget>),
    /// The label of the device.
    Device(Arc<str>),
}

impl Budget {
    pub fn of_device(label: Arc<str>, limit: usize) -> Arc<Self> {
        Arc::new(Self { limit, used: AtomicUsize::new(0), above: Above::Device(label) })
    }

    /// A budget whose bytes count against this one too.
    pub fn share(self: &Arc<Self>, limit: usize) -> Arc<Self> {
        Arc::new(Self { limit, used: AtomicUsize::new(0), above: Above::Budget(self.clone()) })
    }

    pub fn used(&self) -> usize {
        self.used.load(Ordering::Relaxed)
    }

    fn take(&self, bytes: usize) -> Result<(), Fault> {
        let fits = |used: usize| used.checked_add(bytes).filter(|&used| used <= self.limit);
        self.used.fetch_update(Ordering::Relaxed, Ordering::Relaxed, fits).map_err(|_| Fault::NoRoom)?;
        match &self.above {
            Above::Budget(above) => {
                above.take(bytes).inspect_err(|_| _ = self.used.fetch_sub(bytes, Ordering::Relaxed))?
            }
            Above::Device(label) => in_use(label).increment(bytes as f64),
        }
        Ok(())
    }

    fn give_back(&self, bytes: usize) {
        self.used.fetch_sub(bytes, Ordering::Relaxed);
        match &self.above {
            Above::Budget(above) => above.give_back(bytes),
            Above::Device(label) => in_use(label).decrement(bytes as f64),
        }
    }
}

fn in_use(label: &Arc<str>) -> metrics::Gauge {
    metrics::gauge!("lossfold_gpu_memory_bytes", "device" => label.clone())
}

struct Reservation(Arc<Budget>, usize);

impl Drop for Reservation {
    fn drop(&mut self) {
        self.0.give_back(self.1);
    }
}

/// An array on the device. It is freed in its stream's order, so work that is queued may still use it.
pub struct Buffer<T> {
    /// `None` only as it is dropped.
    bytes: Option<CudaSlice<u8>>,
    watchdog: Arc<Watchdog>,
    address: Address,
    len: usize,
    _reservation: Reservation,
    kind: PhantomData<T>,
}

impl<T> Buffer<T> {
    pub(super) fn new(
        stream: &Arc<CudaStream>,
        watchdog: &Arc<Watchdog>,
        budget: &Arc<Budget>,
        len: usize,
    ) -> Result<Self, Fault> {
        // The driver refuses to allocate nothing.
        let size = len.max(1).checked_mul(size_of::<T>()).ok_or(Fault::NoRoom)?;
        budget.take(size)?;
        let _reservation = Reservation(budget.clone(), size);
        // SAFETY: the bytes are unset. The host reads them only as plain numbers, through a copy.
        let bytes = unsafe { stream.alloc::<u8>(size) }?;
        let address = bytes.device_ptr(stream).0;
        Ok(Self {
            bytes: Some(bytes),
            watchdog: watchdog.clone(),
            address,
            len,
            _reservation,
            kind: PhantomData,
        })
    }

    pub(super) fn bytes(&self) -> &CudaSlice<u8> {
        self.bytes.as_ref().expect("it has not been dropped")
    }

    pub(super) fn bytes_mut(&mut self) -> &mut CudaSlice<u8> {
        self.bytes.as_mut().expect("it has not been dropped")
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn address(&self) -> Address {
        self.address
    }

    pub fn at(&self, index: usize) -> Address {
        assert!(index <= self.len, "{index} is past the end of a device array of {}", self.len);
        self.address + (index * size_of::<T>()) as Address
    }
}

impl<T> Drop for Buffer<T> {
    /// cudarc frees in whatever context the thread has, and a book's arrays can be dropped on any thread.
    fn drop(&mut self) {
        let context = self.bytes().context();
        context.record_err(context.bind_to_thread());
        // Without pools, cudarc waits for the stream before it frees.
        if !context.has_async_alloc() {
            let _ = self.watchdog.wait(self.bytes().stream());
        }
        if self.watchdog.has_hung() {
            std::mem::forget(self.bytes.take());
        }
    }
}
