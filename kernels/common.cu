// What all kernels share. The files of this folder are compiled as one, with this one first.
//
// Each kernel takes one struct whose fields all have eight bytes. crates/cuda/src/layout.rs mirrors
// them. No sum uses an atomic: its order depends on the plan alone, so every run gives the same bits.
// Nothing is fused unless it says fma, so two kernels that call one function get the same value.

// The size of every block. Two must fit on a multiprocessor, so that one works while the other waits.
#define THREADS 256
#define KERNEL extern "C" __global__ void __launch_bounds__(THREADS, 2)

// The first stands before a loop whose body is so large that copies of it would only slow down start-up, and the second
// before one over an array that must stay in registers.
#ifdef __CUDACC__
#define ROLLED _Pragma("unroll 1")
#define UNROLLED _Pragma("unroll")
#else
#define ROLLED
#define UNROLLED
#endif

typedef long long i64;

// How many cumulants the series of a transform keeps.
constexpr int ORDER = 8;

struct Book {
  i64 names, buckets, columns, factors;
  // If set, `thresholds` holds the PDs themselves.
  i64 independent;
  // The names before `linked` have probabilities, by this `Link`. The rest are the centres of LGDs' draws.
  i64 link, linked;
  const double *losses, *thresholds, *own_deviations;
  // What the mixing transform scales in place of the thresholds. Null without a mixing variable.
  const double *offsets;
  // By column, then by name: a loading, and the factor that it is on.
  const double *betas;
  const unsigned char *picks;
  const unsigned char *bucket_of;
};

struct Complex {
  double re, im;
};

__device__ Complex times(Complex a, Complex b) {
  return {fma(a.re, b.re, -(a.im * b.im)), fma(a.re, b.im, a.im * b.re)};
}

__device__ i64 thread_index() { return (i64)blockIdx.x * THREADS + threadIdx.x; }

__device__ i64 clamped(i64 value, i64 least, i64 most) {
  return value < least ? least : value > most ? most : value;
}

struct Add {
  __device__ double operator()(double a, double b) const { return a + b; }
};

struct Larger {
  __device__ double operator()(double a, double b) const { return fmax(a, b); }
};

// A block folds its values as a square: first down the columns, then along the row that is left.
constexpr int SIDE = 16;
static_assert(SIDE * SIDE == THREADS, "a block is folded as a square");

struct Square {
  double cells[THREADS], row[SIDE];
};

// Every thread of the block must call this, and every one gets the result.
template <class Operation> __device__ double fold(Square &square, double value, Operation operation) {
  square.cells[threadIdx.x] = value;
  __syncthreads();
  if (threadIdx.x < SIDE) {
    for (int at = threadIdx.x + SIDE; at < THREADS; at += SIDE) value = operation(value, square.cells[at]);
    square.row[threadIdx.x] = value;
  }
  __syncthreads();
  value = square.row[0];
  for (int at = 1; at < SIDE; at++) value = operation(value, square.row[at]);
  return value;
}

// Joins the values of each `team` neighbouring threads pair by pair, into those of the team's first.
// `team` is a power of two. Every thread of the block must call this, once.
template <class Value, int N, class Operation>
__device__ void join_team(Value (&shared)[N][THREADS], Value (&own)[N], int team, Operation operation) {
  int member = threadIdx.x & (team - 1);
  for (int half = team / 2; half > 0; half /= 2) {
    if (member >= half && member < 2 * half) {
      for (int k = 0; k < N; k++) shared[k][threadIdx.x] = own[k];
    }
    __syncthreads();
    if (member < half) {
      for (int k = 0; k < N; k++) own[k] = operation(own[k], shared[k][threadIdx.x + half]);
    }
  }
}
