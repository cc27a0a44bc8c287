// The Fourier methods for obligors with several outcomes: their cumulants, the product of their transforms, and
// the way back from a payoff to each atom. Each kernel extends the argument of its sibling for plain names, and
// counts obligors where that counts the names of a segment, a group or the body.

// C(n, k), for constants.
__device__ double choose(int n, int k) {
  int ways = 1;
  for (int taken = 0; taken < ORDER; taken++) ways = taken < k ? ways * (n - taken) / (taken + 1) : ways;
  return ways;
}

struct MultiStateCumulants {
  Cumulants plain;
  MultiState multi_state;
  Lines lines;
  const Place *places;
};

// Adds a bound on the mean anywhere on a stretch, and one on the variance. The loss is a sum of steps, and the
// deviation of a sum is at most the sum of the deviations.
__device__ void add_bounds(const MultiStateCumulants &args, const Place &place, i64 index, double (&sums)[ORDER]) {
  const Book &book = args.plain.book;
  const MultiState &multi_state = args.multi_state;
  auto least = [&](i64 name) { return extreme(book, args.lines, place, name, false); };
  auto greatest = [&](i64 name) { return extreme(book, args.lines, place, name, true); };
  Obligor lower = obligor_at(book, multi_state, index, least), upper = obligor_at(book, multi_state, index, greatest);
  double sign = place.low <= place.high ? 1.0 : -1.0, deviation = 0.0;
  double at_lower = mean_level(multi_state, lower, 0), at_upper = at_lower, mean = sign * at_lower;
  ROLLED for (int outcome = 0; outcome < lower.block->thresholds; outcome++) {
    i64 threshold = threshold_after(lower, outcome);
    double next_lower = mean_level(multi_state, lower, outcome + 1);
    double next_upper = mean_level(multi_state, upper, outcome + 1);
    double step = fmax(sign * (next_lower - at_lower), sign * (next_upper - at_upper)) + multi_state.slack[threshold];
    double low = least(threshold), high = greatest(threshold), size = multi_state.sizes[threshold];
    mean += fmax(step * low, step * high);
    // A step of a fixed size has the variance of a coin, and any other at most its second moment.
    double share = fabs(next_lower - at_lower) == size ? fmin(high * (1.0 - low), 0.25) : high;
    deviation = fma(sqrt(share), size, deviation);
    at_lower = next_lower, at_upper = next_upper;
  }
  sums[0] += sign * mean;
  sums[1] += deviation * deviation;
}

KERNEL multi_state_cumulants(MultiStateCumulants args) {
  __shared__ double shared[ORDER][THREADS];
  sum_segments(args.plain, shared, [&](i64 place, i64 index, double(&sums)[ORDER]) {
    if (args.places[place].bounding) return add_bounds(args, args.places[place], index, sums);
    const double *pds = args.plain.pds + place * args.plain.book.names;
    double moments[ORDER], own[ORDER];
    central_moments(args.multi_state, obligor_given(args.plain.book, args.multi_state, index, pds), pds, moments);
    for (int order = 0; order < ORDER; order++) {
      own[order] = moments[order];
      for (int lower = 1; lower < ORDER; lower++) {
        if (lower < order - 1) own[order] -= choose(order, lower) * (own[lower] * moments[order - lower - 1]);
      }
      sums[order] += own[order];
    }
  });
}

// Values that a thread needs again after a transform wait in its column of shared memory, since the registers
// would not hold both. Without `volatile` the compiler would try to.
__device__ void park(volatile Complex &slot, Complex value) { slot.re = value.re, slot.im = value.im; }

__device__ Complex parked(const volatile Complex &slot) { return {slot.re, slot.im}; }

struct MultiStateProducts {
  Products plain;
  MultiState multi_state;
};

KERNEL multi_state_products(MultiStateProducts args) {
  __shared__ Complex shared[GROUP][THREADS];
  const Factors &all = args.plain.factors;
  multiply_groups(args.plain, shared, [&](const Group &group, i64 index, Complex(&product)[GROUP]) {
    for (int k = 0; k < GROUP; k++) park(shared[k][threadIdx.x], product[k]);
    Obligor own = obligor_given(all.book, args.multi_state, index, all.pds + group.place * all.book.names);
    Complex values[GROUP];
    transform_atoms(all, args.multi_state, own, group, values);
    for (int k = 0; k < GROUP; k++) product[k] = times(parked(shared[k][threadIdx.x]), values[k]);
  });
}

struct MultiStateSlopes {
  // Its `slopes` are added to, and have a row as long as the atoms for each node and payoff. A weighing payoff g
  // gets E[g·1{atom}] for each atom. Another gets the derivative of E[g] to each name of the book.
  TransformSlopes plain;
  MultiState multi_state;
  // As for `attribute`. A node's row is its spectrum.
  const Node *nodes;
  const double *terms;
  i64 weighing;
};

// Both kinds of row are linear in a payoff's mean given each atom. This adds one term of that mean.
__device__ void add_given(const MultiStateSlopes &args, const Obligor &own, i64 payoff, const Atom &atom, double term) {
  const Book &book = args.plain.factors.book;
  double *row = args.plain.slopes + (blockIdx.y * args.plain.payoffs + payoff) * args.multi_state.atoms;
  if (payoff < args.weighing) {
    row[atom.index] += atom.probability * term;
    return;
  }
  if (atom.outcome > 0) row[threshold_after(own, atom.outcome - 1)] += atom.weight * term;
  if (atom.outcome < own.block->thresholds) row[threshold_after(own, atom.outcome)] -= atom.weight * term;
  if (book.linked < book.names) row[book.linked + thread_index()] += atom.probability * term * atom.score;
}

// Knowing an atom at the distance d from the mean multiplies the transform by e^(xd)/M(x), where M is the central
// moment generating function. Its series in x has polynomials in d as its terms.
__device__ void add_by_series(const MultiStateSlopes &args, const Obligor &own, const double *pds, i64 first, i64 end) {
  const Book &book = args.plain.factors.book;
  double moments[ORDER], inverse[ORDER] = {1.0};
  central_moments(args.multi_state, own, pds, moments);
  for (int order = 2; order < ORDER; order++) {
    for (int lower = 2; lower < ORDER; lower++) {
      if (lower <= order) inverse[order] -= choose(order, lower) * (moments[lower - 1] * inverse[order - lower]);
    }
  }
  i64 row = args.nodes[blockIdx.y].row, bucket = book.bucket_of[own.block->first_threshold];
  ROLLED for (i64 payoff = first; payoff < end; payoff++) {
    const double *terms = args.terms + 2 * (blockIdx.y * args.plain.payoffs + payoff);
    i64 at = ((row * args.plain.payoffs + payoff) * book.buckets + bucket) * (ORDER - 1);
    // No derivative depends on the payoff's own mean.
    double coefficients[ORDER] = {payoff < args.weighing ? terms[0] : 0.0, terms[1]};
    for (int order = 1; order < ORDER; order++) {
      double weight = row < 0 ? 0.0 : args.plain.by_cumulant[at + order - 1];
      for (int power = 0; power < ORDER; power++) {
        if (power <= order) coefficients[power] += inverse[order - power] * (weight * choose(order, power));
      }
    }
    each_atom(args.multi_state, own, pds, [&](const Atom &atom) {
      double term = 0.0;
      for (int power = ORDER - 1; power >= 0; power--) term = fma(term, atom.value - moments[0], coefficients[power]);
      add_given(args, own, payoff, atom, term);
    });
  }
}

// One thread per obligor, one row of blocks per node, and one layer per few payoffs.
KERNEL multi_state_slopes(MultiStateSlopes args) {
  __shared__ Complex inverses[GROUP][THREADS];
  const Factors &all = args.plain.factors;
  i64 index = thread_index(), first = (i64)blockIdx.z * PAYOFFS, end = clamped(args.plain.payoffs, 0, first + PAYOFFS);
  if (index >= all.body) return;
  const double *pds = all.pds + blockIdx.y * all.book.names;
  Obligor own = obligor_given(all.book, args.multi_state, index, pds);
  add_by_series(args, own, pds, first, end);
  if (args.nodes[blockIdx.y].row < 0) return;

  // Where the obligor is an exact factor, knowing an atom puts that atom's phase in the factor's place.
  Spectrum spectrum = args.plain.spectra[args.nodes[blockIdx.y].row];
  const Complex *shares = args.plain.shares + spectrum.first_group * args.plain.payoffs * GROUP;
  ROLLED for (i64 at = 0; at < spectrum.groups; at++) {
    const Group &group = all.groups[spectrum.first_group + at];
    if (index < group.first_name) continue;
    Complex values[GROUP];
    transform_atoms(all, args.multi_state, own, group, values);
    for (int k = 0; k < GROUP; k++) {
      double scale = 1.0 / fma(values[k].re, values[k].re, values[k].im * values[k].im);
      park(inverses[k][threadIdx.x], {values[k].re * scale, -values[k].im * scale});
    }
    each_atom(args.multi_state, own, pds, [&](const Atom &atom) {
      Phase phase = first_phase(group, atom.value, all.split);
      double terms[PAYOFFS] = {};
      for (int k = 0; k < GROUP; k++) {
        Complex ratio = times(advance(phase, all.split), parked(inverses[k][threadIdx.x]));
        for (int payoff = 0; payoff < PAYOFFS; payoff++) {
          if (first + payoff >= end) continue;
          Complex share = shares[((first + payoff) * spectrum.groups + at) * GROUP + k];
          terms[payoff] += fma(share.re, ratio.re - 1.0, -(share.im * ratio.im));
        }
      }
      for (int payoff = 0; payoff < PAYOFFS; payoff++) {
        if (first + payoff < end) add_given(args, own, first + payoff, atom, terms[payoff]);
      }
    });
  }
}
