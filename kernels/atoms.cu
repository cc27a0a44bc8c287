// The law of an obligor with several outcomes, as atoms. It is never held: each kernel lists it afresh.
//
// Its thresholds are names of the book, so a place has the chance of each. Between each two lies one
// outcome. The last outcomes may depend on the normal draw of an LGD, and then have one atom for each point of
// an even grid. The atoms' values are the same at every node.

// The obligors in a block. Each array is a run of rows with one entry for each of them.
constexpr int LANES = 8;

struct Block {
  // Its first threshold among the names, and its start in arrays by atom.
  i64 first_threshold, first_atom;
  // It has one more outcome than thresholds, and the last `drawn` depend on the draw.
  i64 thresholds, drawn;
  // The grid of the draw starts at `first_point` spacings.
  i64 first_point, points;
  double spacing;
  // A point has weight if it lies within `reach` of the span of the centres of the lanes with these bits.
  i64 random;
  double reach;
  double inverse_deviations[LANES];
};

struct MultiState {
  const Block *blocks;
  i64 atoms;
  // By atom. A block has its fixed outcomes, and then the others by point.
  const double *values;
  // By threshold: how far the mean of its step can leave what it is at both ends of a stretch, and the step's
  // greatest size.
  const double *slack, *sizes;
};

// One obligor at one place.
struct Obligor {
  const Block *block;
  int lane;
  // The points that have weight.
  int first, end;
  // The mean of its draw, that held within those points, and what makes their weights add up to 1.
  double centre, middle, scale;
};

__device__ double draw_at(const Block &block, int point) { return (double)(block.first_point + point) * block.spacing; }

__device__ double weight_at(const Obligor &own, int point) {
  double place = (draw_at(*own.block, point) - own.middle) * own.block->inverse_deviations[own.lane];
  return own.scale * exp(-0.5 * place * place);
}

// `entry` gives what a name of the book is at the place.
template <class Entry>
__device__ Obligor obligor_at(const Book &book, const MultiState &multi_state, i64 index, Entry entry) {
  const Block &block = multi_state.blocks[index / LANES];
  Obligor own = {&block, (int)(index % LANES), 0, 0, 0.0, 0.0, 1.0};
  if (block.drawn == 0) return own;
  double low = 1e300, high = -1e300;
  ROLLED for (int lane = 0; lane < LANES; lane++) {
    double centre = book.linked < book.names ? entry(book.linked + index - own.lane + lane) : 0.0;
    if (block.random >> lane & 1) low = fmin(low, centre), high = fmax(high, centre);
    if (lane == own.lane) own.centre = centre;
  }
  auto nearest = [&](double draw) {
    return (int)clamped((i64)(draw * (1.0 / block.spacing) - (double)block.first_point + 0.5), 0, block.points - 1);
  };
  own.first = nearest(low - block.reach), own.end = nearest(high + block.reach) + 1;
  own.middle = fmin(fmax(own.centre, draw_at(block, own.first)), draw_at(block, own.end - 1));
  double total = 0.0;
  ROLLED for (int point = own.first; point < own.end; point++) total += weight_at(own, point);
  own.scale = 1.0 / total;
  return own;
}

__device__ Obligor obligor_given(const Book &book, const MultiState &multi_state, i64 index, const double *pds) {
  return obligor_at(book, multi_state, index, [&](i64 name) { return pds[name]; });
}

// An atom's place in arrays by atom. A fixed outcome has the point 0.
__device__ i64 atom_index(const Obligor &own, int outcome, int point) {
  return own.block->first_atom + (point * own.block->drawn + outcome) * LANES + own.lane;
}

// The name of the threshold between an outcome and the next.
__device__ i64 threshold_after(const Obligor &own, int outcome) {
  return own.block->first_threshold + outcome * LANES + own.lane;
}

struct Atom {
  i64 index;
  int outcome;
  double value, probability;
  // Its probability given the outcome, and the derivative of the logarithm of that to the draw's centre.
  double weight, score;
};

template <class Visit>
__device__ void each_atom(const MultiState &multi_state, const Obligor &own, const double *pds, Visit visit) {
  const Block &block = *own.block;
  int fixed = block.thresholds + 1 - block.drawn;
  // The turn before the first point is for the fixed outcomes, so that `visit` is compiled once.
  ROLLED for (int point = own.first - 1; point < own.end; point++) {
    bool drawn = point >= own.first;
    double inverse = block.inverse_deviations[own.lane], weight = drawn ? weight_at(own, point) : 1.0;
    double score = drawn ? (draw_at(block, point) - own.centre) * inverse * inverse : 0.0;
    ROLLED for (int outcome = drawn ? fixed : 0; outcome < (drawn ? block.thresholds + 1 : fixed); outcome++) {
      double above = outcome == 0 ? 1.0 : pds[threshold_after(own, outcome - 1)];
      double chance = outcome == block.thresholds ? above : fmax(above - pds[threshold_after(own, outcome)], 0.0);
      i64 index = atom_index(own, outcome, drawn ? point : 0);
      visit(Atom{index, outcome, multi_state.values[index], chance * weight, weight, score});
    }
  }
}

// The mean loss given an outcome.
__device__ double mean_level(const MultiState &multi_state, const Obligor &own, int outcome) {
  if (outcome <= own.block->thresholds - own.block->drawn) return multi_state.values[atom_index(own, outcome, 0)];
  double mean = 0.0;
  ROLLED for (int point = own.first; point < own.end; point++) {
    mean = fma(weight_at(own, point), multi_state.values[atom_index(own, outcome, point)], mean);
  }
  return mean;
}

// The mean, and then the central moments from the second on.
__device__ void central_moments(const MultiState &multi_state, const Obligor &own, const double *pds,
                                double (&moments)[ORDER]) {
  for (int order = 0; order < ORDER; order++) moments[order] = 0.0;
  each_atom(multi_state, own, pds, [&](const Atom &atom) { moments[0] = fma(atom.probability, atom.value, moments[0]); });
  each_atom(multi_state, own, pds, [&](const Atom &atom) {
    double distance = atom.value - moments[0], term = atom.probability * distance;
    for (int order = 1; order < ORDER; order++) moments[order] += term *= distance;
  });
}

// The law's transform on a group of frequencies. A value that all but vanishes is moved off zero, so that it
// can be divided out again.
__device__ void transform_atoms(const Factors &all, const MultiState &multi_state, const Obligor &own, const Group &group,
                                Complex (&values)[GROUP]) {
  for (int k = 0; k < GROUP; k++) values[k] = {0.0, 0.0};
  each_atom(multi_state, own, all.pds + group.place * all.book.names, [&](const Atom &atom) {
    if (atom.probability == 0.0) return;
    Phase phase = first_phase(group, atom.value, all.split);
    for (int k = 0; k < GROUP; k++) {
      Complex value = advance(phase, all.split);
      values[k] = {fma(value.re, atom.probability, values[k].re), fma(value.im, atom.probability, values[k].im)};
    }
  });
  for (int k = 0; k < GROUP; k++) {
    if (fabs(values[k].re) + fabs(values[k].im) < 1e-20) values[k].re = 1e-20;
  }
}
