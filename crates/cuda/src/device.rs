//! One device: its pool of streams, its memory, and whether it still works.

use crate::book::Shelf;
use crate::driver::Fault;
use crate::driver::context::Context;
use crate::driver::memory::Budget;
use crate::driver::stream::Stream;
use lossfold_run::{Cause, Failure, Stop, Watch};
use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

/// Enough for an upload, a download and two kernels to be under way together.
const STREAMS: usize = 4;
/// The device's budget is cut into this many shares. Each stream may take one, and the books two. The
/// rest is for the streams of jobs that wait while a more urgent one passes.
const SHARES: usize = 8;

#[derive(Clone)]
pub struct Device(Arc<Shared>);

struct Shared {
    /// Streams that nobody holds, and how many more may be at work.
    pool: Mutex<(VecDeque<Stream>, usize)>,
    freed: Condvar,
    shelf: Shelf,
    context: Arc<Context>,
    memory: Arc<Budget>,
    lost: AtomicBool,
    jobs: AtomicUsize,
}

/// A stream at work for one call.
pub(crate) struct Lane<'a> {
    pub stream: Stream,
    turn: Option<Turn<'a>>,
    device: &'a Shared,
}

/// The right to have a stream at work.
struct Turn<'a>(&'a Shared, Instant);

impl Shared {
    fn pool(&self) -> MutexGuard<'_, (VecDeque<Stream>, usize)> {
        self.pool.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn turn(&self) -> Turn<'_> {
        self.freed.wait_while(self.pool(), |pool| pool.1 == 0).unwrap_or_else(PoisonError::into_inner).1 -= 1;
        Turn(self, Instant::now())
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.0.pool().1 += 1;
        self.0.freed.notify_one();
        metrics::histogram!("lossfold_gpu_batch_duration_seconds", "device" => self.0.context.label.clone())
            .record(self.1.elapsed());
    }
}

impl Lane<'_> {
    /// Looks at the watch. That may block for as long as more urgent jobs run, so the turn is given up meanwhile.
    pub fn check(&mut self, watch: Watch) -> Result<(), Fault> {
        self.stream.wait()?;
        self.turn = None;
        watch.check().map_err(Fault::Stopped)?;
        self.turn = Some(self.device.turn());
        Ok(())
    }
}

/// Counts a job on a device while it lives.
pub(crate) struct Tenancy(pub Device);

impl Drop for Tenancy {
    fn drop(&mut self) {
        self.0.0.jobs.fetch_sub(1, Ordering::Relaxed);
    }
}

impl Device {
    pub(crate) fn new(context: Context, budget: usize) -> Result<Self, Fault> {
        context.retain(budget)?;
        let memory = Budget::of_device(context.label.clone(), budget);
        Ok(Self(Arc::new(Shared {
            pool: Mutex::new((VecDeque::new(), STREAMS)),
            freed: Condvar::new(),
            shelf: Shelf::new(memory.share(2 * budget / SHARES)),
            context: Arc::new(context),
            memory,
            lost: AtomicBool::new(false),
            jobs: AtomicUsize::new(0),
        })))
    }

    /// Such as `cuda:0`.
    pub fn label(&self) -> &str {
        &self.0.context.label
    }

    /// The most bytes that it may hold.
    pub fn memory_limit(&self) -> usize {
        self.0.memory.limit
    }

    /// Each kernel with how often it was launched.
    pub(crate) fn launches(&self) -> impl Iterator<Item = (&'static str, u64)> {
        self.0.context.launches()
    }

    pub(crate) fn is_lost(&self) -> bool {
        self.0.lost.load(Ordering::Relaxed)
    }

    pub(crate) fn jobs(&self) -> usize {
        self.0.jobs.load(Ordering::Relaxed)
    }

    pub(crate) fn tenancy(&self) -> Tenancy {
        self.0.jobs.fetch_add(1, Ordering::Relaxed);
        Tenancy(self.clone())
    }

    /// The share of its memory that holds books.
    pub(crate) fn book_budget(&self) -> &Arc<Budget> {
        &self.0.shelf.budget
    }

    /// Runs `work` on a stream of the pool. It must end with a download or a wait, unless it fails.
    pub(crate) fn run<T>(&self, work: impl FnOnce(&mut Lane) -> Result<T, Fault>) -> Result<T, Stop> {
        let device = &*self.0;
        let turn = Some(device.turn());
        if device.context.has_hung() {
            return Err(
                self.stop(Fault::failed(Cause::Lost, "a kernel of another job has not ended".to_owned()))
            );
        }
        let idle = device.pool().0.pop_front();
        let fresh = || Stream::new(&device.context, device.memory.share(device.memory.limit / SHARES));
        let stream = idle.map_or_else(fresh, Ok).map_err(|fault| self.stop(fault))?;
        let mut lane = Lane { stream, turn, device };
        let outcome = work(&mut lane);
        let works = outcome.is_ok() || lane.stream.survives();
        if works || device.context.has_hung() {
            device.pool().0.push_back(lane.stream);
        }
        if device.context.has_hung() {
            // To free its streams would be to wait for the kernel.
            std::mem::forget(self.clone());
        }
        if !works && !device.lost.swap(true, Ordering::Relaxed) {
            tracing::error!(
                device = self.label(),
                "the device is lost, and takes no work until lossfold starts again"
            );
            metrics::gauge!("lossfold_gpu_up", "device" => device.context.label.clone()).set(0);
        }
        outcome.map_err(|fault| self.stop(fault))
    }

    pub(crate) fn upload<T>(
        &self,
        work: impl FnOnce(&Shelf, &mut Stream) -> Result<T, Fault>,
    ) -> Result<T, Failure> {
        self.run(|lane| work(&self.0.shelf, &mut lane.stream)).map_err(|stop| match stop {
            Stop::Failed(failure) => failure,
            stop => unreachable!("nothing watches an upload, and it ended with {stop:?}"),
        })
    }

    fn stop(&self, fault: Fault) -> Stop {
        let description = format!("{}: {fault}", self.label());
        let cause = match fault {
            Fault::NoRoom => Cause::Allocation,
            Fault::Stopped(Stop::Failed(_)) if self.is_lost() => Cause::Lost,
            Fault::Stopped(Stop::Failed(failure)) => failure.cause,
            Fault::Stopped(stop) => return stop,
        };
        Failure { cause, description }.into()
    }
}
