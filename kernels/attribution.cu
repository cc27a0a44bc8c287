// The contribution pass: sums over the nodes for every name at once (Nayak, section 3.4.5).
//
// With V = E[g(L)] at a node and Δ = ∂V/∂p, a name's default weighs p·(V + (1 − p)·Δ). For a payoff
// that is differentiated, the chain rule takes Δ on to the argument u of the link and to the loadings.
// For multi-state obligors, `multi_state_slopes` has given each atom's weight and each threshold's Δ in full.

struct Node {
  double weight;
  // The node's row in `slopes`, or −1 if it has none.
  i64 row;
};

struct Attribute {
  Book book;
  Lines lines;
  const Place *places;
  const Node *nodes;
  const double *pds;
  // The first `weighing` payoffs weigh losses, and the rest are differentiated.
  i64 count, body, payoffs, weighing;
  // How many atoms the multi-state obligors have, or zero if there are none.
  i64 atoms;
  // By node, then by payoff: V, a part of Δ per unit of loss, and Δ of each name after the body.
  const double *terms;
  // The rest of Δ: by row, then by payoff, then by name of the body. For multi-state obligors, as `MultiStateSlopes`
  // says.
  const double *slopes;
  // Rows of names that are added to. A weighing payoff has one, or a row of atoms. Another has rows of ∂V/∂u
  // times: what scales the threshold, u without its shift, and the factor of each column as it is scaled.
  double *sums;
};

__device__ double slope_of_name(const Attribute &args, const Node &node, const double *terms, i64 payoff, i64 name) {
  if (name >= args.body) return terms[2 + name - args.body];
  double rest = node.row < 0 ? 0.0 : args.slopes[(node.row * args.payoffs + payoff) * args.body + name];
  return terms[1] * args.book.losses[name] + rest;
}

// One thread per name or atom, and one row of blocks per payoff. A thread adds the nodes in their order.
KERNEL attribute(Attribute args) {
  Book book = args.book;
  i64 name = thread_index(), payoff = blockIdx.y, weighed = args.atoms ? args.atoms : book.names;
  bool weighs = payoff < args.weighing;
  if (name >= (weighs ? weighed : book.names)) return;
  i64 later_rows = (payoff - args.weighing) * (2 + book.columns);
  double *sums = args.sums + (weighs ? payoff * weighed : args.weighing * weighed + later_rows * book.names) + name;
  for (i64 index = 0; index < args.count; index++) {
    Node node = args.nodes[index];
    const double *terms = args.terms + (index * args.payoffs + payoff) * (2 + book.names - args.body);
    double slope = args.atoms ? args.slopes[(index * args.payoffs + payoff) * args.atoms + name]
                              : slope_of_name(args, node, terms, payoff, name);
    if (weighs && !args.atoms) {
      double p = args.pds[index * book.names + name];
      sums[0] = fma(p * node.weight, fma(1.0 - p, slope, terms[0]), sums[0]);
    } else if (weighs || book.independent) {
      sums[0] = fma(node.weight, slope, sums[0]);
    } else {
      Place place = args.places[index];
      double straight = straight_part(book, args.lines, place, name, true), pull = node.weight * slope;
      MixingTransform mixing_transform = {0.0, 1.0, 0.0};
      if (name < book.linked) {
        mixing_transform = place.mixing_transforms[0];
        pull *= link_density(book.link, mixed(book, mixing_transform, name, straight));
      }
      const double *start = args.lines.courses + 2 * place.line * book.factors, *drift = start + book.factors;
      sums[0] = fma(pull, mixing_transform.offset, sums[0]);
      double unshifted = mixed(book, {mixing_transform.offset, mixing_transform.linear, 0.0}, name, straight);
      sums[book.names] = fma(pull, unshifted, sums[book.names]);
      for (i64 at = 0; at < book.columns * book.names; at += book.names) {
        int pick = book.picks[at + name];
        double *sum = sums + 2 * book.names + at;
        *sum = fma(pull * mixing_transform.linear, fma(drift[pick], place.low, start[pick]), *sum);
      }
    }
  }
}
