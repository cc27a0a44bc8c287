//! The passes whose sums have no kernel, and stay with the host in a job that a back end has taken.

use crate::book::names::Block;
use crate::model::grid::Resolution;
use crate::model::multi_state::MANY_ROWS;
use crate::query::Algorithm;
use crate::solver::quadrature::pass::Portfolio;
use crate::solver::quadrature::planner::Stage;

/// Whether a lattice may be so fine that an LGD's atoms are spread over several cells. That takes an FFT per obligor.
pub(super) fn spreads_atoms(portfolio: &Portfolio, Stage { grid, .. }: &Stage) -> bool {
    let multi_state = portfolio.multi_state.as_ref().filter(|_| grid.resolution != Resolution::Smooth);
    multi_state.is_some_and(|multi_state| {
        let most_rows =
            |&block: &Block| (block.thresholds + 1) as f64 + multi_state.rows(block, Some(grid)).1;
        multi_state.layout.blocks.iter().any(|block| most_rows(block) > MANY_ROWS as f64)
    })
}

/// Whether the book has multi-state obligors whose law at a node no kernel gives.
pub(super) fn convolves_multi_state(portfolio: &Portfolio, stage: &Stage) -> bool {
    match stage.law.algorithm {
        Algorithm::Inversion | Algorithm::Cos | Algorithm::Windowed => spreads_atoms(portfolio, stage),
        Algorithm::Recursion | Algorithm::Sparse | Algorithm::Fft | Algorithm::Combined => {
            portfolio.multi_state.is_some()
        }
    }
}

/// The stage without its error passes, unless the host would sum its law too.
pub fn part_for_kernels(portfolio: &Portfolio, stage: Stage) -> Option<Stage> {
    let on_host = stage.law.algorithm == Algorithm::Sparse || convolves_multi_state(portfolio, &stage);
    (!on_host).then_some(Stage { error_passes: None, ..stage })
}

/// A warning for a job whose last stage has left the device little to do, where a plain book's would not.
pub fn caveat(portfolio: &Portfolio, stage: &Stage) -> Option<String> {
    convolves_multi_state(portfolio, stage).then(|| {
        format!(
            "The GPU gave each node's probabilities, but the CPU convolved them: the method {} has no kernel for \
             this book's outcomes. The method windowed has one.",
            stage.law.algorithm.name()
        )
    })
}
