// The spectral solver's transform of the loss, with neighbouring threads on neighbouring nodes.
//
// This follows crates/numerics/src/kernel/batch and crates/credit/src/solver/spectral/transform.rs, which explain the
// method. Probabilities are in single precision as they are there. The kernels run in the order in which they stand,
// with cuFFT before the last. An array "by node" has one row of all nodes for each of its entries.

constexpr int BATCH = 16, MOMENTS = 6;
// How many small and large variables a thread takes.
constexpr int SMALL_RUN = 128, LARGE_RUN = 16;
// A run's rows: its cumulants or else the growth of its factors, and the probability that all of it is zero.
constexpr int RUN_ROWS = MOMENTS + 1;

struct SpectralVariable {
  i64 first_loading, loadings, first_atom, atoms, better, copies, moments;
  // A fixed loss has no knots. A random one has a row of places, and tables by atom and then by knot.
  i64 knots, place, first_table;
  double first_knot, slope;
  // Of a large variable's series, without the 1.
  i64 first_term, terms, orders;
  double growth, share;
};

struct Weighted {
  unsigned index;
  float weight;
};

struct SeriesTerm {
  unsigned char parent, atom, order, unused;
  float factor;
};

// At the k-th frequency its transform is size·e^(−2πi·turns·k).
struct FixedAtom {
  double loss, size, turns;
};

struct SpectralGrid {
  i64 link, small, large, small_runs, runs, cells;
  // The histogram has `length` cells from `first_cell` on, and wraps around the grid.
  i64 first_cell, length;
  double step, damping;
  const SpectralVariable *variables;
  const Weighted *loadings;
  const float *thresholds, *moments, *sizes;
  const FixedAtom *atoms;
  const SeriesTerm *terms;
  // The terms that each cell of the histogram has a share of, in the order of the variables.
  const unsigned *starts;
  const Weighted *shares;
  const double *dampings;
};

struct SpectralNode {
  double polynomial[MOMENTS], log, floor, mean, zero;
  // The terms of its batch's series, and the variables that are factors here.
  double terms, factors;
};

struct Spectral {
  SpectralGrid grid;
  i64 nodes;
  // How many threads share a node's histogram.
  i64 parts;
  i64 is_whole;
  double origin, floor_share;
  // By node: α, γ, δ and then the factors.
  const float *common;
  const double *allowances;
  // By node: for each atom, each variable with knots, each row of a run, and each term.
  float *chances, *places, *runs, *terms;
  // By node, for each large variable: the order that it needs or 0 for a factor, and its batch's count of terms.
  unsigned char *orders, *expanded;
  // By node, for each part: its sums for the logarithm and for the mean.
  double *masses;
  // For each node, one after the other. A table is its mean and then its transform.
  double *histograms;
  unsigned *factors;
  SpectralNode *summaries;
  const Complex *logarithms, *const *tables;
  Complex *values;
  int *lives;
};

__device__ float single_exp2(float x) {
  const float rounder = 12582912.0f;
  float shifted = x + rounder, r = x - (shifted - rounder);
  float sum = fmaf(fmaf(fmaf(0.001327651f, r, 0.009675557f), r, 0.055507135f), r, 0.24022119f);
  sum = fmaf(fmaf(sum, r, 0.69314694f), r, 1.0000001f);
  return __int_as_float((int)((unsigned)__float_as_int(sum) + ((unsigned)__float_as_int(shifted) << 23)));
}

__device__ float single_link(i64 link, float u) {
  const float log2_e = 1.44269504f;
  if (link == NORMAL) {
    float a = fminf(fabsf(u), 8.0f), bell = a < 8.0f ? single_exp2(a * a * (-0.5f * log2_e)) : 0.0f;
    float above = fmaf(fmaf(fmaf(0.014851748f, a, 0.11001222f), a, 0.34495386f), a, 0.49999994f);
    float below = fmaf(fmaf(fmaf(fmaf(0.03724059f, a, 0.27536735f), a, 0.9071687f), a, 1.4877851f), a, 1.0f);
    float tail = bell * above / below;
    return u < 0.0f ? tail : 1.0f - tail;
  }
  float x = fminf(fmaxf(link == LOG_LOG ? -u : u, -35.0f), 35.0f), rate = x > -35.0f ? single_exp2(x * log2_e) : 0.0f;
  float survival = rate < 35.0f ? single_exp2(rate * -log2_e) : 0.0f;
  if (link == LOG_LOG) return survival;
  if (rate >= 0.25f) return 1.0f - survival;
  float sum = fmaf(fmaf(fmaf(-1.0f / 720.0f, rate, 1.0f / 120.0f), rate, -1.0f / 24.0f), rate, 1.0f / 6.0f);
  return rate * fmaf(fmaf(sum, rate, -0.5f), rate, 1.0f);
}

__device__ float unless_negligible(float x) { return x > 1e-18f ? x : 0.0f; }

__device__ float single_power(float base, i64 exponent) {
  float product = 1.0f;
  for (; exponent > 0; exponent /= 2, base *= base) {
    base = unless_negligible(base);
    if (exponent % 2) product = unless_negligible(product * base);
  }
  return product;
}

// Sets a variable's chances and its place among its knots. Returns the probability that it is zero.
__device__ float set_chances(const Spectral &job, const SpectralVariable &v, i64 node) {
  const float *common = job.common + node;
  float x = 0.0f, before = 1.0f, stays = 1.0f;
  for (i64 at = v.first_loading; at < v.first_loading + v.loadings; at++) {
    x = fmaf(common[(3 + job.grid.loadings[at].index) * job.nodes], job.grid.loadings[at].weight, x);
  }
  float shift = fmaf(x, common[job.nodes], common[2 * job.nodes]);
  ROLLED for (i64 outcome = 0; outcome <= v.atoms; outcome++) {
    float worse = 0.0f;
    if (outcome < v.atoms) {
      worse = fminf(single_link(job.grid.link, fmaf(common[0], job.grid.thresholds[v.first_atom + outcome], shift)), before);
    }
    if (outcome == v.better) stays = before - worse;
    else job.chances[(v.first_atom + outcome - (outcome > v.better)) * job.nodes + node] = before - worse;
    before = worse;
  }
  if (v.knots > 0) {
    float place = fmaxf(fmaf(x, (float)v.slope, (float)v.first_knot), 1.0f);
    job.places[v.place * job.nodes + node] = fminf(place, fmaxf((float)v.knots - 2.001f, 1.0f));
  }
  return stays;
}

// Adds a small variable's cumulants, each times its order.
__device__ void add_cumulants(const Spectral &job, i64 index, i64 node, float (&sums)[MOMENTS]) {
  const SpectralVariable &v = job.grid.variables[index];
  float all[MOMENTS] = {}, terms[MOMENTS];
  bool blends = v.knots > 1;
  float place = blends ? job.places[v.place * job.nodes + node] : 1.0f;
  ROLLED for (i64 atom = 0; atom < v.atoms; atom++) {
    float own[MOMENTS] = {};
    ROLLED for (int knot = (int)place - 1; knot < (blends ? (int)place + 3 : 1); knot++) {
      float d = fabsf(place - (float)knot), outer = fminf(d - 2.0f, 0.0f), inner = fminf(d - 1.0f, 0.0f);
      float weight = fmaf(inner * inner * inner, 4.0f, -(outer * outer * outer)) * (1.0f / 6.0f);
      const float *row = job.grid.moments + (v.moments + atom * (blends ? v.knots : 1) + knot) * (MOMENTS + 1);
      UNROLLED for (int n = 0; n < MOMENTS; n++) own[n] = fmaf(blends ? weight : 1.0f, row[n + 1], own[n]);
    }
    float chance = job.chances[(v.first_atom + atom) * job.nodes + node];
    UNROLLED for (int n = 0; n < MOMENTS; n++) all[n] = fmaf(chance, own[n], all[n]);
  }
  UNROLLED for (int n = 0; n < MOMENTS; n++) {
    terms[n] = all[n] * (float)(n + 1);
    UNROLLED for (int k = 0; k < MOMENTS; k++) {
      if (k < n) terms[n] = fmaf(-terms[k], all[k < n ? n - 1 - k : 0], terms[n]);
    }
    sums[n] = fmaf(terms[n], job.grid.sizes[index * MOMENTS + n] * (float)v.copies, sums[n]);
  }
}

// The probability that a variable is not zero.
__device__ float chance_of_moving(const Spectral &job, const SpectralVariable &v, i64 node) {
  float moves = 0.0f;
  for (i64 atom = 0; atom < v.atoms; atom++) moves += job.chances[(v.first_atom + atom) * job.nodes + node];
  return moves;
}

// The orders of its series that a node needs, or 0 if they do not do.
__device__ int needed_orders(const SpectralVariable &v, float moves, float allowance) {
  float total = moves * (1.0f / fmaxf(1.0f - moves, 0.1f)) * (float)v.growth, allowed = allowance * (0.5f * (float)v.share);
  if (v.orders == 0 || !(total < 0.5f) || single_power(total, v.orders + 1) > allowed * (float)(v.orders + 1)) return 0;
  total = fmaxf(total, 1e-15f);
  int order = 1;
  for (float rest = total * total; order < v.orders && rest > allowed * (float)(order + 1); order++) {
    rest = fmaxf(rest * total, 1e-20f);
  }
  return order;
}

// A thread for each run of variables and each node.
KERNEL spectral_chances(Spectral job) {
  i64 run = thread_index() / job.nodes, node = thread_index() % job.nodes, small = job.grid.small;
  if (run >= job.grid.runs) return;
  bool is_small = run < job.grid.small_runs;
  i64 first = is_small ? run * SMALL_RUN : small + (run - job.grid.small_runs) * LARGE_RUN;
  i64 end = clamped(first + (is_small ? SMALL_RUN : LARGE_RUN), 0, is_small ? small : small + job.grid.large);
  float sums[MOMENTS] = {}, zero = 1.0f;
  ROLLED for (i64 index = first; index < end; index++) {
    const SpectralVariable &v = job.grid.variables[index];
    zero = unless_negligible(zero * single_power(set_chances(job, v, node), v.copies));
    if (is_small) {
      add_cumulants(job, index, node, sums);
      continue;
    }
    float moves = chance_of_moving(job, v, node);
    int order = needed_orders(v, moves, (float)job.allowances[node]);
    job.orders[(index - small) * job.nodes + node] = order;
    if (order == 0 && v.growth > 1.0) sums[0] += moves * (((float)v.growth - 1.0f) * (float)v.copies);
  }
  UNROLLED for (int n = 0; n < MOMENTS; n++) job.runs[(run * RUN_ROWS + n) * job.nodes + node] = sums[n];
  job.runs[(run * RUN_ROWS + MOMENTS) * job.nodes + node] = zero;
}

// A thread for each large variable and each node. A batch takes the orders that any of its nodes needs, as the CPU's
// lanes do.
KERNEL spectral_series(Spectral job) {
  i64 index = thread_index() / job.nodes, node = thread_index() % job.nodes;
  if (index >= job.grid.large) return;
  const SpectralVariable &v = job.grid.variables[job.grid.small + index];
  const unsigned char *orders = job.orders + index * job.nodes;
  int most = 0, count = 1;
  for (i64 other = node - node % BATCH, left = BATCH; left > 0; other++, left--) most = orders[other] > most ? orders[other] : most;
  float inverse = orders[node] ? 1.0f / fmaxf(1.0f - chance_of_moving(job, v, node), 0.1f) : 0.0f;
  float *terms = job.terms + v.first_term * job.nodes + node;
  ROLLED for (i64 at = 0; at < v.terms; at++) {
    SeriesTerm own = job.grid.terms[v.first_term + at];
    float term = 0.0f;
    if (own.order <= most) {
      float ratio = job.chances[(v.first_atom + own.atom) * job.nodes + node] * inverse;
      term = (own.parent ? terms[(own.parent - 1) * job.nodes] : (float)v.copies) * (ratio * own.factor);
      count++;
    }
    terms[at * job.nodes] = fabsf(term) > 1e-20f ? term : 0.0f;
  }
  job.expanded[index * job.nodes + node] = count;
}

// A thread for each part of the grid's cells and each node. A cell gathers its terms, so that no sum needs an atomic.
KERNEL spectral_histogram(Spectral job) {
  i64 part = thread_index() / job.nodes, node = thread_index() % job.nodes, cells = job.grid.cells;
  if (part >= job.parts) return;
  double log = 0.0, mean = 0.0;
  ROLLED for (i64 cell = part; cell < cells; cell += job.parts) {
    double damped = 0.0;
    ROLLED for (i64 at = ((cell - job.grid.first_cell) % cells + cells) % cells; at < job.grid.length; at += cells) {
      float mass = 0.0f;
      for (unsigned share = job.grid.starts[at]; share < job.grid.starts[at + 1]; share++) {
        mass = fmaf(job.terms[job.grid.shares[share].index * job.nodes + node], job.grid.shares[share].weight, mass);
      }
      damped += mass * job.grid.dampings[at];
      log += mass * (job.grid.dampings[at] - 1.0);
      mean += mass * ((double)(job.grid.first_cell + at) * job.grid.step);
    }
    job.histograms[node * cells + cell] = damped;
  }
  job.masses[2 * part * job.nodes + node] = log;
  job.masses[(2 * part + 1) * job.nodes + node] = mean;
}

// A thread for each node adds up the runs and the parts, and lists the factors.
KERNEL spectral_summaries(Spectral job) {
  i64 node = thread_index(), factors = 0, terms = 0;
  if (node >= job.nodes) return;
  double all[MOMENTS + 1] = {}, log = 0.0, mean = 0.0;
  float zero = 1.0f, growth = 0.0f;
  ROLLED for (i64 run = 0; run < job.grid.runs; run++) {
    const float *rows = job.runs + run * RUN_ROWS * job.nodes + node;
    zero = unless_negligible(zero * rows[MOMENTS * job.nodes]);
    if (run >= job.grid.small_runs) {
      growth += rows[0];
      continue;
    }
    UNROLLED for (int n = 1; n <= MOMENTS; n++) all[n] += (double)rows[(n - 1) * job.nodes] / n;
  }
  for (i64 part = 0; part < job.parts; part++) {
    log += job.masses[2 * part * job.nodes + node];
    mean += job.masses[(2 * part + 1) * job.nodes + node];
  }
  for (i64 index = 0; index < job.grid.large; index++) {
    terms += job.expanded[index * job.nodes + node];
    if (!job.orders[index * job.nodes + node]) job.factors[node * job.grid.large + factors++] = index;
  }
  SpectralNode &out = job.summaries[node];
  out.mean = all[1] * job.grid.step + mean;
  // The polynomial of the cumulants is moved to the origin, and taken at the damped frequencies.
  all[1] -= job.origin / job.grid.step;
  UNROLLED for (int first = 0; first < MOMENTS; first++) {
    UNROLLED for (int n = MOMENTS - 1; n >= 0; n--) {
      if (n >= first) all[n] += -job.grid.damping * job.grid.step * all[n + 1];
    }
  }
  double scale = 1.0;
  UNROLLED for (int n = 0; n < MOMENTS; n++) {
    scale *= 6.283185307179586 / (double)job.grid.cells;
    out.polynomial[n] = all[n + 1] * scale;
  }
  out.log = log + all[0], out.zero = zero, out.terms = (double)terms, out.factors = (double)factors;
  double most = job.is_whole ? fmin(out.log + growth, 0.0) : 0.0;
  out.floor = job.allowances[node] * job.floor_share * exp(fmin(-most, 100.0));
}

// A variable's transform at one frequency and at frequency 0, its mean, and how many terms those have.
struct SpectralFactor {
  Complex value;
  double size, mean;
  int terms;
};

__device__ SpectralFactor factor_at(const Spectral &job, const SpectralVariable &v, i64 node, i64 k) {
  SpectralFactor sum = {{1.0, 0.0}, 1.0, 0.0, 0};
  float place = v.knots > 1 ? job.places[v.place * job.nodes + node] : 1.0f;
  double x = place - (float)(int)place;
  ROLLED for (i64 atom = 0; atom < v.atoms; atom++) {
    double chance = job.chances[(v.first_atom + atom) * job.nodes + node];
    sum.value.re -= chance, sum.size -= chance;
    if (v.knots == 0) {
      FixedAtom own = job.grid.atoms[v.first_atom + atom];
      double sine, cosine, weight = chance * own.size;
      sincospi(2.0 * own.turns * (double)k, &sine, &cosine);
      sum.value.re += weight * cosine, sum.value.im -= weight * sine;
      sum.size += weight, sum.mean += chance * own.loss, sum.terms++;
      continue;
    }
    ROLLED for (int knot = 0; knot < (v.knots > 1 ? 4 : 1); knot++) {
      double d = fabs(x + 1.0 - knot), outer = 2.0 - d, inner = d < 1.0 ? 1.0 - d : 0.0;
      double weight = v.knots > 1 ? chance * (outer * outer * outer - 4.0 * inner * inner * inner) / 6.0 : chance;
      const Complex *table = job.tables[v.first_table + atom * v.knots + (int)place - 1 + knot];
      sum.value.re += weight * table[1 + k].re, sum.value.im += weight * table[1 + k].im;
      sum.size += weight * table[1].re, sum.mean += weight * table[0].re, sum.terms++;
    }
  }
  return sum;
}

// A thread for each node and each frequency. Values are relative to that at frequency 0, whose thread ends the summary.
//
// The CPU drops a frequency once it falls below the floor, and plans by the work that is left. So `lives` tells that: −1
// for one that starts below, or else twice the terms of the factors that it met above, and 1 more if it ends above.
KERNEL spectral_products(Spectral job) {
  i64 count = job.grid.cells / 2 + 1, node = thread_index() / count, k = thread_index() % count;
  if (node >= job.nodes) return;
  SpectralNode &summary = job.summaries[node];
  const double *c = summary.polynomial, floor = summary.floor, square = (double)k * (double)k;
  Complex value = {fma(fma(square, -c[5], c[3]), square, -c[1]) * square, fma(fma(square, -c[4], c[2]), square, -c[0]) * (double)k};
  value.re += job.logarithms[node * count + k].re - job.logarithms[node * count].re;
  value.im += job.logarithms[node * count + k].im;
  double sine, cosine, modulus = exp(fmin(fmax(value.re, -200.0), 0.0)), logs = 0.0, mean = 0.0;
  sincospi(value.im * 0.3183098861837907, &sine, &cosine);
  value = {modulus * cosine, modulus * sine};
  bool starts_above = floor < 1.0 && modulus > floor, is_above = starts_above;
  int met = 0;
  // So far below the floor, a value is not worth its digits.
  double least = k == 0 ? 0.0 : floor < 1.0 ? 1e-12 * floor * floor : 2.0, norm = modulus * modulus;
  ROLLED for (i64 at = 0; at < (i64)summary.factors && norm >= least; at++) {
    const SpectralVariable &v = job.grid.variables[job.grid.small + job.factors[node * job.grid.large + at]];
    SpectralFactor factor = factor_at(job, v, node, k);
    double size = fmax(factor.size, 1e-50);
    Complex base = {factor.value.re / size, factor.value.im / size};
    for (i64 rest = v.copies; rest > 0; rest /= 2, base = times(base, base)) {
      if (rest % 2) value = times(value, base);
    }
    if (k == 0) logs += (double)v.copies * log(size), mean += (double)v.copies * factor.mean;
    if (is_above) met += factor.terms + 2;
    norm = value.re * value.re + value.im * value.im;
    is_above = is_above && norm > floor * floor;
  }
  job.values[node * count + k] = norm >= least ? value : Complex{0.0, 0.0};
  job.lives[node * count + k] = starts_above ? 2 * met + is_above : -1;
  if (k == 0) summary.log += logs, summary.mean += mean;
}
