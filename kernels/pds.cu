// Each name's PD given the factors, and the cumulants of the loss that follow from them.
//
// Along a line in the factors with the coordinate t, a PD is Φ(base + slope·t) (Han, section 3.2).
// Other copulas transform that argument by their mixing variable, and may put another link in place of Φ.

// Beyond this, a tail of the normal law counts as zero, as it does on the CPU.
constexpr double NORMAL_REACH = 26.0;

__device__ double normal_cdf(double x) {
  double tail = fabs(x) < NORMAL_REACH ? 0.5 * erfc(fabs(x) * 0.7071067811865476) : 0.0;
  return x < 0.0 ? tail : 1.0 - tail;
}

__device__ double normal_density(double x) {
  return fabs(x) < NORMAL_REACH ? 0.3989422804014327 * exp(-0.5 * x * x) : 0.0;
}

// In the order of the Rust enum of that name.
enum Link { NORMAL, LOG_LOG, COMPLEMENTARY_LOG_LOG };

// The r in the other links, exp(−r) and 1 − exp(−r). It stays finite, and counts as zero where the CPU's does.
__device__ double link_rate(i64 link, double u) {
  double x = link == LOG_LOG ? -u : u;
  return x > -300.0 ? exp(fmin(x, 700.0)) : 0.0;
}

__device__ double link_survival(double rate) { return rate < 300.0 ? exp(-rate) : 0.0; }

__device__ double link_probability(i64 link, double u) {
  if (link == NORMAL) return normal_cdf(u);
  double rate = link_rate(link, u);
  return link == LOG_LOG ? link_survival(rate) : -expm1(-rate);
}

__device__ double link_density(i64 link, double u) {
  if (link == NORMAL) return normal_density(u);
  double rate = link_rate(link, u);
  return rate * link_survival(rate);
}

// At p = ½ a name's factor in the transform can vanish, and could not be divided out again.
__device__ double off_half(double p) { return fabs(p - 0.5) < 1e-9 ? 0.5 - 1e-9 : p; }

struct Lines {
  // For each line, the factors at t = 0 and then their change per unit of t.
  const double *courses;
  // For each line, every name's base and then every name's slope.
  double *rays;
};

struct Trace {
  Book book;
  Lines lines;
};

// One thread per name, and one row of blocks per line.
KERNEL trace(Trace args) {
  Book book = args.book;
  i64 name = thread_index(), line = blockIdx.y;
  if (name >= book.names) return;
  const double *start = args.lines.courses + 2 * line * book.factors, *drift = start + book.factors;
  double base = book.thresholds[name], slope = 0.0;
  for (i64 at = name; at < book.columns * book.names; at += book.names) {
    base = fma(-start[book.picks[at]], book.betas[at], base);
    slope = fma(-drift[book.picks[at]], book.betas[at], slope);
  }
  args.lines.rays[2 * line * book.names + name] = base / book.own_deviations[name];
  args.lines.rays[(2 * line + 1) * book.names + name] = slope / book.own_deviations[name];
}

// An argument is `offset` times the name's own, plus `linear` times its straight part, plus `shift`.
struct MixingTransform {
  double offset, linear, shift;
};

struct Place {
  i64 line;
  // Each name is taken at the end at which it loses more. At a node the two are the same.
  double low, high;
  // The mixing transform lies between these on that stretch.
  MixingTransform mixing_transforms[2];
  // Whether multi-state obligors give bounds on the stretch in place of cumulants.
  i64 bounding;
  // The law is weighted by e^(tilt·loss).
  double tilt;
  i64 off_half;
};

// The straight part of an argument at the end at which it is greater, or else less.
__device__ double straight_part(const Book &book, const Lines &lines, const Place &place, i64 name, bool greater) {
  const double *base = lines.rays + 2 * place.line * book.names + name;
  double at_low = fma(base[book.names], place.low, *base), at_high = fma(base[book.names], place.high, *base);
  return greater ? fmax(at_low, at_high) : fmin(at_low, at_high);
}

__device__ double mixed(const Book &book, const MixingTransform &mixing_transform, i64 name, double straight) {
  if (!book.offsets) return straight;
  return fma(straight, mixing_transform.linear, fma(book.offsets[name], mixing_transform.offset, mixing_transform.shift));
}

// The greatest or else the least that a PD, or a centre, is on a place's stretch.
__device__ double extreme(const Book &book, const Lines &lines, const Place &place, i64 name, bool greatest) {
  if (book.independent) return book.thresholds[name];
  double straight = straight_part(book, lines, place, name, greatest);
  if (name >= book.linked) return straight;
  double first = mixed(book, place.mixing_transforms[0], name, straight);
  double second = mixed(book, place.mixing_transforms[1], name, straight);
  return link_probability(book.link, greatest ? fmax(first, second) : fmin(first, second));
}

struct ConditionalPds {
  Book book;
  Lines lines;
  const Place *places;
  i64 first, count;
  // By place, then by name from `first` on.
  double *pds;
};

// One thread per name, and one row of blocks per place.
KERNEL conditional_pds(ConditionalPds args) {
  i64 index = thread_index(), name = args.first + index;
  if (index >= args.count) return;
  Place place = args.places[blockIdx.y];
  double p = extreme(args.book, args.lines, place, name, (args.book.losses[name] > 0.0) == (place.low <= place.high));
  if (place.tilt != 0.0) {
    double weighted = p * exp(fmin(fmax(args.book.losses[name] * place.tilt, -700.0), 700.0));
    p = weighted / (weighted + (1.0 - p));
  }
  args.pds[blockIdx.y * args.count + index] = place.off_half ? off_half(p) : p;
}

// Cumulants 2 to 8 of one default of size 1, divided by its variance.
__device__ void cumulant_shapes(double p, double (&shapes)[ORDER - 1]) {
  double v = p * (1.0 - p), d = fma(p, -2.0, 1.0);
  shapes[0] = 1.0;
  shapes[1] = d;
  shapes[2] = fma(v, -6.0, 1.0);
  shapes[3] = d * fma(v, -12.0, 1.0);
  shapes[4] = fma(v, fma(v, 120.0, -30.0), 1.0);
  shapes[5] = d * fma(v, fma(v, 360.0, -60.0), 1.0);
  shapes[6] = fma(v, fma(v, fma(v, -5040.0, 1680.0), -126.0), 1.0);
}

struct Cumulants {
  Book book;
  const double *pds;
  // Segment s holds the names, or the multi-state obligors, from `edges[s]` up to `edges[s + 1]`.
  const i64 *edges;
  i64 places, segments, team;
  // By place, then by segment, then by order.
  double *sums;
};

// One team per place and segment. `add` takes a place, one of the segment's members, and the sums to add it to.
template <class AddOne>
__device__ void sum_segments(const Cumulants &args, double (&shared)[ORDER][THREADS], AddOne add) {
  i64 item = thread_index() / args.team, member = thread_index() % args.team;
  bool wanted = item < args.places * args.segments;
  double sums[ORDER] = {};
  if (wanted) {
    const i64 *edges = args.edges + item % args.segments;
    i64 place = item / args.segments;
    for (i64 index = edges[0] + member; index < edges[1]; index += args.team) add(place, index, sums);
  }
  join_team(shared, sums, args.team, Add());
  if (wanted && member == 0) {
    for (int order = 0; order < ORDER; order++) args.sums[item * ORDER + order] = sums[order];
  }
}

KERNEL cumulants(Cumulants args) {
  __shared__ double shared[ORDER][THREADS];
  sum_segments(args, shared, [&](i64 place, i64 name, double(&sums)[ORDER]) {
    double p = args.pds[place * args.book.names + name], size = args.book.losses[name], shapes[ORDER - 1];
    cumulant_shapes(p, shapes);
    sums[0] = fma(p, size, sums[0]);
    double power = p * (1.0 - p) * size;
    for (int order = 1; order < ORDER; order++) {
      power *= size;
      sums[order] = fma(power, shapes[order - 1], sums[order]);
    }
  });
}
