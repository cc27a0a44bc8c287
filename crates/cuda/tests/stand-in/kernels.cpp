// Compiles the unchanged kernels for the CPU, and runs a block's threads as fibres that switch at barriers.

#include "stand_in.h"

#include <csetjmp>
#include <cstring>
#include <math.h>
#include <ucontext.h>

static Dim3 threadIdx, blockIdx, gridDim;
static void barrier(int line);

static void sincospi(double x, double *sine, double *cosine) {
  double halves = rint(2.0 * x), s, c;
  sincos(M_PI * (x - 0.5 * halves), &s, &c);
  const double turned[] = {s, c, -s, -c, s};
  *sine = turned[(long long)halves & 3];
  *cosine = turned[((long long)halves & 3) + 1];
}

static int __float_as_int(float x) { return __builtin_bit_cast(int, x); }
static float __int_as_float(int x) { return __builtin_bit_cast(float, x); }

#define __global__
#define __device__ inline
#define __launch_bounds__(...)
#define __shared__ static __attribute__((section("shared_memory")))
#define __syncthreads() barrier(__LINE__)

// In the order in which they are given to NVRTC.
#include "../../kernels/common.cu"
#include "../../kernels/pds.cu"
#include "../../kernels/transform.cu"
#include "../../kernels/recursion.cu"
#include "../../kernels/merge.cu"
#include "../../kernels/attribution.cu"
#include "../../kernels/atoms.cu"
#include "../../kernels/multi_state.cu"
#include "../../kernels/simulate.cu"
#include "../../kernels/spectral.cu"

extern "C" char __start_shared_memory[], __stop_shared_memory[];

template <auto function, class Argument> static Kernel entry(const char *name, void (*)(Argument)) {
  return {name, sizeof(Argument), THREADS, [](const void *argument) { function(*(const Argument *)argument); }};
}
#define ENTRY(name) entry<name>(#name, name)

const Kernel *find_kernel(const std::string &name) {
  static const Kernel all[] = {
      ENTRY(trace),     ENTRY(conditional_pds), ENTRY(cumulants), ENTRY(products), ENTRY(transform_slopes),
      ENTRY(recursion), ENTRY(pull_back),       ENTRY(pad),       ENTRY(settle),   ENTRY(multiply_spectra),
      ENTRY(multi_state_cumulants), ENTRY(multi_state_products), ENTRY(multi_state_slopes),
      ENTRY(gather),    ENTRY(attribute),       ENTRY(simulate),
      ENTRY(spectral_chances), ENTRY(spectral_series), ENTRY(spectral_histogram), ENTRY(spectral_summaries),
      ENTRY(spectral_products),
  };
  for (const Kernel &kernel : all) {
    if (name == kernel.name) return &kernel;
  }
  return nullptr;
}

// A fibre starts by makecontext and then switches by _longjmp, which makes no system call.
namespace {
constexpr int FINISHED = -1;
constexpr unsigned MOST_THREADS = 1024;

struct Fibre {
  jmp_buf resume;
  bool started;
  // The line of the barrier that it waits at.
  int waits_at;
  char stack[16 << 10];
};

Fibre fibres[MOST_THREADS], *running;
jmp_buf scheduler;
const Kernel *launched;
const void *launched_with;

void serve() {
  for (;;) {
    launched->run(launched_with);
    barrier(FINISHED);
  }
}

__attribute__((noinline)) void resume(Fibre &fibre) {
  running = &fibre;
  if (_setjmp(scheduler)) return;
  if (fibre.started) _longjmp(fibre.resume, 1);
  fibre.started = true;
  ucontext_t context;
  getcontext(&context);
  context.uc_stack = {.ss_sp = fibre.stack, .ss_flags = 0, .ss_size = sizeof fibre.stack};
  context.uc_link = nullptr;
  makecontext(&context, serve, 0);
  setcontext(&context);
}

// Each thread runs alone up to its next barrier. So a missing barrier shows, if not with the threads
// in rising order, then in falling order.
bool run_block(Dim3 block, bool rising) {
  memset(__start_shared_memory, 0xff, __stop_shared_memory - __start_shared_memory);
  unsigned count = block.x * block.y * block.z;
  do {
    for (unsigned turn = 0; turn < count; turn++) {
      unsigned index = rising ? turn : count - 1 - turn;
      threadIdx = {index % block.x, index / block.x % block.y, index / block.x / block.y};
      resume(fibres[index]);
    }
    for (unsigned index = 1; index < count; index++) {
      if (fibres[index].waits_at == fibres[0].waits_at) continue;
      for (Fibre &fibre : fibres) fibre.started = false;
      return false;
    }
  } while (fibres[0].waits_at != FINISHED);
  return true;
}
} // namespace

__attribute__((noinline)) static void barrier(int line) {
  running->waits_at = line;
  if (!_setjmp(running->resume)) _longjmp(scheduler, 1);
}

bool run_grid(const Kernel &kernel, Dim3 grid, Dim3 block, const void *argument) {
  static bool rising;
  launched = &kernel, launched_with = argument, gridDim = grid;
  // Blocks have no order either, so they run from the last to the first.
  for (blockIdx.z = grid.z; blockIdx.z-- > 0;) {
    for (blockIdx.y = grid.y; blockIdx.y-- > 0;) {
      for (blockIdx.x = grid.x; blockIdx.x-- > 0;) {
        if (!run_block(block, rising = !rising)) return false;
      }
    }
  }
  return true;
}
