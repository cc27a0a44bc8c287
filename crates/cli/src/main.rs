//! The `lossfold` binary.

use alloc_metrics::MetricAlloc;
use mimalloc::MiMalloc;

// A run lasts milliseconds, and much of that would go to the page faults of the system allocator.
// The service reads each thread's count of bytes, to hold requests to the limit on memory.
#[global_allocator]
static ALLOCATOR: MetricAlloc<MiMalloc> = MetricAlloc::new(MiMalloc);

fn main() -> std::process::ExitCode {
    lossfold::run()
}
