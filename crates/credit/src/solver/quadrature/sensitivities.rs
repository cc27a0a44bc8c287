//! The chain rule, from the derivatives to each entry's argument to those to the inputs.
//!
//! An argument is u = (α·c − γ·βᵀZ)/s + δ, where the threshold c follows from a chance, and s² = 1 − βᵀΣβ. The
//! centre of an LGD's draw is −βᵀZ/s with s² in proportion to βᵀΣβ. All entries of an obligor add up.

use crate::book::{Column, Correlation};
use crate::measure::{Pair, Sensitivities};
use crate::model::dependence::thresholds;
use crate::solver::quadrature::pass::Portfolio;
use crate::solver::quadrature::pass::attribution::Differentiated;
use lossfold_numerics::kernel::LANES;

/// `sums` are those for VaR and for ES, and `loss` is the derivative to each position's loss on default.
pub(super) fn of(portfolio: &Portfolio, sums: [&Differentiated; 2], loss: Vec<Pair>) -> Sensitivities {
    let Portfolio { book, names, model, .. } = portfolio;
    let (loadings, independent, count) =
        (&book.loadings, model.constant_pds().is_some(), book.position_count());
    let (chances, slopes) =
        (names.chances(book), thresholds(book, names, |found| (found.per_chance, found.per_systematic)));
    let moves = |entry: usize| match chances.get(entry) {
        Some(&chance) => chance > 0.0 && chance < 1.0,
        None => names.layout.as_ref().is_some_and(|layout| layout.correlations[entry - chances.len()] > 0.0),
    };
    // For each position, the sum over the first `entries` of its obligor.
    let by_position = |entries: usize, of: &dyn Fn(usize, &Differentiated) -> f64| {
        let mut by_row = vec![Pair::default(); count];
        for entry in (0..entries).filter(|&entry| moves(entry)) {
            by_row[names.rows[entry] as usize] +=
                Pair { value_at_risk: of(entry, sums[0]), expected_shortfall: of(entry, sums[1]) };
        }
        (0..count).map(move |position| by_row[book.lead(position)])
    };
    let finite =
        |pair: Pair| (pair.value_at_risk.is_finite() && pair.expected_shortfall.is_finite()).then_some(pair);

    let growths = growths(portfolio);
    let to_pd = by_position(chances.len(), &|entry, sums| {
        let per_chance = if independent { 1.0 } else { slopes[entry].0 / model.own_deviations[entry] };
        sums.plain[entry] * per_chance * growths.get(entry).unwrap_or(&1.0)
    });
    let pd = to_pd
        .zip(&book.pds)
        .map(|(pair, &pd)| finite(pair.times(book.pd_scale)).filter(|_| pd > 0.0 && pd < 1.0));

    let to_loadings = |(index, column): (usize, &Column)| {
        let covariances = loadings.covariance_with(column, 0..count);
        let to_beta = by_position(if independent { 0 } else { names.len() }, &|entry, sums| {
            let (own, row) = (model.own_deviations[entry], names.rows[entry] as usize);
            let per_systematic = match slopes.get(entry) {
                Some(slopes) => 0.5 * sums.argument[entry] / (own * own) + sums.plain[entry] * slopes.1 / own,
                None => -0.5 * sums.argument[entry] / loadings.systematic[row],
            };
            2.0 * per_systematic * covariances[row] - sums.factors[index][entry] / own
        });
        let per_input =
            |beta: &f64| if loadings.correlation == Correlation::Loadings { 1.0 } else { 0.5 / beta };
        to_beta.zip(&column.beta).map(|(pair, beta)| finite(pair.times(per_input(beta)))).collect::<Vec<_>>()
    };
    let given = loadings.columns.iter().filter(|_| loadings.correlation != Correlation::Frailty);
    let by_column: Vec<Vec<Option<Pair>>> = given.enumerate().map(to_loadings).collect();
    let correlation =
        (loadings.correlation == Correlation::CommonRho && loadings.systematic[0] > 0.0).then(|| {
            let mut total = Pair::default();
            let leads = by_column[0].iter().enumerate().filter(|entry| book.lead(entry.0) == entry.0);
            leads.filter_map(|entry| *entry.1).for_each(|own| total += own);
            total
        });
    Sensitivities { pd: pd.collect(), loss, loadings: by_column, correlation, errors: None }
}

/// How each threshold's chance grows with its obligor's PD. It is empty for names that only default.
fn growths(Portfolio { book, names, .. }: &Portfolio) -> Vec<f64> {
    let Some(layout) = &names.layout else { return Vec::new() };
    let outcomes = layout.blocks.iter().flat_map(|block| &layout.outcomes[block.outcomes()][LANES..]);
    let thresholds = outcomes.zip(&layout.chances).zip(&names.rows);
    thresholds.map(|((outcome, &chance), &row)| outcome.growth(chance, book.pds[row as usize])).collect()
}
