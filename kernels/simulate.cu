// Monte Carlo: each thread draws every name's latent variable on one path, and adds up its loss.
//
// This follows crates/numerics/src/kernel/{random,paths}.rs operation for operation, so both give the same
// bits. The threads of a warp read the same entry of the book together, and neighbouring common values.

struct Generator {
  unsigned a, b, c, d;
};

__device__ unsigned rotated(unsigned x, int by) { return x << by | x >> (32 - by); }

__device__ void threefry_round(Generator &x, int first, int second) {
  unsigned a = x.a + x.b, c = x.c + x.d;
  x = {a, rotated(x.d, second) ^ c, c, rotated(x.b, first) ^ a};
}

// Threefry-4x32 with 13 rounds.
__device__ Generator generator_of(unsigned seed, unsigned stream, i64 path) {
  unsigned parity = 0x1bd11bdau ^ seed ^ stream;
  Generator x = {(unsigned)path + seed, (unsigned)(path >> 32) + stream, 0, 0};
  threefry_round(x, 10, 26), threefry_round(x, 11, 21), threefry_round(x, 13, 27), threefry_round(x, 23, 5);
  x.a += stream, x.d += parity + 1;
  threefry_round(x, 6, 20), threefry_round(x, 17, 11), threefry_round(x, 25, 10), threefry_round(x, 18, 20);
  x.c += parity, x.d += seed + 2;
  threefry_round(x, 10, 26), threefry_round(x, 11, 21), threefry_round(x, 13, 27), threefry_round(x, 23, 5);
  x.b += parity, x.c += seed, x.d += stream + 3;
  threefry_round(x, 6, 20);
  return {x.a, x.d, x.c, x.b};
}

// xoshiro128++.
__device__ unsigned random_bits(Generator &x) {
  unsigned bits = rotated(x.a + x.d, 7) + x.a, c = x.c ^ x.a, d = x.d ^ x.b;
  x = {x.a ^ d, x.b ^ c, c ^ x.b << 9, rotated(d, 11)};
  return bits;
}

constexpr float RANDOM_STEP = 1.0f / 4294967296.0f;

__device__ float random_uniform(Generator &x) {
  return fmaf((float)(int)(random_bits(x) >> 1), 2.0f * RANDOM_STEP, RANDOM_STEP);
}

// ln(1 + x)/x.
__device__ float log_ratio(float x) {
  float sum = fmaf(fmaf(fmaf(-0.09895351f, x, 0.16126248f), x, -0.17278206f), x, 0.19913349f);
  return fmaf(fmaf(fmaf(fmaf(sum, x, -0.24968907f), x, 0.33334607f), x, -0.50000376f), x, 0.99999994f);
}

__device__ float single_log(float x) {
  int bits = __float_as_int(x), exponent = (bits - 0x3f3504f3) >> 23;
  float rest = __int_as_float(bits - exponent * (1 << 23)) - 1.0f;
  return fmaf((float)exponent, 0.6931472f, rest * log_ratio(rest));
}

// Normal variables come in pairs, and the second waits for its turn.
struct Normals {
  float spare;
  bool has_spare;

  __device__ float next(Generator &x) {
    has_spare = !has_spare;
    if (!has_spare) return spare;
    float radius = sqrtf(single_log(random_uniform(x)) * -2.0f);
    unsigned bits = random_bits(x);
    if (bits & 1) radius = -radius;
    float turn = (float)(int)bits * RANDOM_STEP, t = turn * turn;
    spare = radius * turn *
            fmaf(fmaf(fmaf(fmaf(0.07765591f, t, -0.5982904f), t, 2.5500774f), t, -5.1677103f), t, 3.1415927f);
    return radius *
           fmaf(fmaf(fmaf(fmaf(0.21968243f, t, -1.3318729f), t, 4.0584106f), t, -4.934793f), t, 0.99999994f);
  }
};

enum Noise { NORMAL_NOISE, LOG_LOG_NOISE, COMPLEMENTARY_NOISE };

__device__ float skewed_noise(Generator &x, i64 noise) {
  float u = random_uniform(x);
  if (noise == LOG_LOG_NOISE) return -single_log(fmaxf(-single_log(u), RANDOM_STEP));
  return single_log(u < 0.25f ? u * log_ratio(-u) : -single_log(fmaxf(1.0f - u, RANDOM_STEP)));
}

// As `tabulated::read`.
__device__ float read_table(const float *table, i64 len, float reach, float score) {
  float place = (fminf(fmaxf(score, -reach), reach) + reach) / (2.0f * reach) * (float)(len - 3);
  i64 cell = clamped((i64)place, 0, len - 4);
  float x = place - (float)cell, a = table[cell], b = table[cell + 1], c = table[cell + 2], d = table[cell + 3];
  float curve_b = (a - b) + (c - b), curve_c = (b - c) + (d - c);
  return b + x * ((c - b) + (x - 1.0f) * (curve_b * (2.0f - x) + curve_c * (1.0f + x)) / 6.0f);
}

// `kernel::paths::Variables` tells what these hold.
struct Variables {
  i64 count, noise;
  double reach;
  const unsigned *counts;
  const float *scales;
  const unsigned *rows;
  const float *loadings, *thresholds;
  const double *steps;
  const unsigned *marks;
  const double *sizes;
  const float *tables;
};

struct Simulate {
  Variables variables;
  i64 seed, stream, first, paths;
  // By row, then by path.
  const float *common;
  double *sums;
};

KERNEL simulate(Simulate job) {
  i64 path = thread_index();
  if (path >= job.paths) return;
  Variables v = job.variables;
  const float *common = job.common + path;
  float offset = common[0], linear = common[job.paths], shift = common[2 * job.paths];
  Generator generator = generator_of(job.seed, job.stream, job.first + path);
  Normals normals = {0.0f, false};
  double sum = 0.0, marked = 0.0;
  for (i64 left = v.count; left > 0; left--, v.counts += 4, v.scales += 3) {
    float systematic = 0.0f;
    for (unsigned term = 0; term < v.counts[0]; term++) {
      systematic = fmaf(common[*v.rows++ * job.paths], *v.loadings++, systematic);
    }
    if (v.counts[3] > 0) {
      float score = (fmaf(offset, *v.thresholds, shift) - systematic * linear) / v.scales[0];
      float chance = read_table(v.tables, v.counts[3], (float)v.reach, score);
      unsigned passing = clamped((i64)(chance * 4294967296.0f + 0.5f), 0, 0xffffffffll);
      for (unsigned member = 0; member < v.counts[1]; member++, v.thresholds++, v.steps++) {
        if (random_bits(generator) < passing) sum += *v.steps;
      }
      continue;
    }
    float noise = v.noise == NORMAL_NOISE ? normals.next(generator) : skewed_noise(generator, v.noise);
    float latent = fmaf(systematic, linear, noise * v.scales[0]);
    for (unsigned threshold = 0; threshold < v.counts[1]; threshold++) {
      if (latent < fmaf(offset, v.thresholds[threshold], shift)) sum += v.steps[threshold];
    }
    float score = v.counts[2] > 0 ? fmaf(systematic, v.scales[1], normals.next(generator) * v.scales[2]) : 0.0f;
    for (unsigned mark = 0; mark < v.counts[2]; mark++, v.marks += 3, v.sizes++) {
      if (latent < fmaf(offset, v.thresholds[v.marks[0]], shift)) {
        marked += *v.sizes * (double)read_table(v.tables + v.marks[1], v.marks[2], (float)v.reach, score);
      }
    }
    v.thresholds += v.counts[1], v.steps += v.counts[1];
  }
  job.sums[path] = sum + marked;
}
