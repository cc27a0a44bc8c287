//! Mixes the nodes' laws into the law of the book.

use super::Portfolio;
use super::walk::{Path, Walk};
use crate::model::grid::Resolution;
use crate::model::multi_state::Staged;
use crate::query::Algorithm;
use crate::solver::quadrature::method::{Given, Work};
use crate::solver::quadrature::planner::Stage;
use crate::solver::shared;
use lossfold_numerics::cells::Lump;
use lossfold_numerics::cubature::{Integrand, Line, Node, Parts, Rule, Scope};
use lossfold_numerics::kernel::bernoulli;
use lossfold_numerics::mixture::Mixture;
use lossfold_run::{Stop, Watch};

/// Adds the law at a node to an empty mixture.
pub type AddLaw<'a> = &'a (dyn Fn(Given, &mut Work, &mut Mixture) + Sync);

struct Law<'a> {
    walk: Walk<'a>,
    method: AddLaw<'a>,
}

pub fn mix(
    portfolio: &Portfolio,
    stage: &Stage,
    rule: &dyn Rule,
    scope: Scope,
    watch: Watch,
) -> Result<Parts<Mixture>, Stop> {
    let walk =
        Walk::new(portfolio, stage, rule.node_count(), watch).for_means().interpolated().by_representatives();
    with_method(portfolio, stage, watch, |method| {
        shared::integrate(rule, scope, &Law { walk, method }, watch, stage)
    })
}

/// Whether a reading needs the probability that no loss changes at all.
pub fn needs_at_zero(portfolio: &Portfolio, Stage { grid, law, .. }: &Stage) -> bool {
    // Beside a continuous loss, the outcome of no default is one large atom that readings treat apart.
    let has_lone_atom = portfolio.book.has_random_lgd()
        && law.algorithm == Algorithm::Windowed
        && grid.windows.gap_holding(0, 0).is_none();
    has_lone_atom || matches!(grid.resolution, Resolution::Rounded { .. })
}

/// Hands `integrate` the stage's method on the CPU.
pub fn with_method<T>(
    portfolio: &Portfolio,
    stage: &Stage,
    watch: Watch,
    integrate: impl FnOnce(AddLaw) -> T,
) -> T {
    let (names, grid, abandoned) = (portfolio.names, &stage.grid, || watch.check().is_err());
    let at_zero = needs_at_zero(portfolio, stage);
    let Some(multi_state) = &portfolio.multi_state else {
        let method = stage.law.method(names, grid, &abandoned);
        return integrate(&|given, work, law| {
            method.add_law(given, work, law);
            law.at_zero = if at_zero { bernoulli::none_occur(given.pds, &names.losses) } else { 0.0 };
        });
    };
    let tables = stage.detail_from.is_none().then(|| multi_state.tables(grid));
    let staged =
        tables.as_ref().map_or(multi_state.coarse(), |tables| Staged { layout: multi_state.layout, tables });
    let method = stage.law.multi_state_method(names, staged, stage.detail_from, grid, &abandoned);
    integrate(&|given, work, law| {
        method.add_law(given, work, law);
        law.at_zero = if at_zero { staged.none_move(given.pds) } else { 0.0 };
    })
}

impl Integrand for Law<'_> {
    type Sum = Mixture;
    type Scratch = (Path, Work, Mixture);
    type Error = Stop;

    fn node_cost(&self) -> f64 {
        self.walk.cost(self.walk.stage.law)
    }

    fn add_line(
        &self,
        line: &Line,
        nodes: &[Node],
        (path, work, law): &mut Self::Scratch,
        sums: &mut Parts<Mixture>,
    ) -> Result<(), Stop> {
        let grid = &self.walk.stage.grid;
        self.walk.along(line, nodes, path, |visit| {
            law.reset(&grid.windows);
            if let Some(gap) = visit.gap {
                law.gaps[gap] = Lump::at(visit.mean, 1.0);
                law.dropped = 2.0 * visit.given.precision;
            } else {
                (self.method)(visit.given, work, law);
            }
            visit.nodes.iter().for_each(|node| sums.add(node, law));
        })
    }

    fn progress(&self, done: f64) {
        self.walk.watch.monitor.progress("distribution", done);
    }
}
