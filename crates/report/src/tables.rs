//! A result as tables of text, which the terminal and the HTML page both show.

use crate::figures::{amount, decimals_for, error, fixed, percent, printable, rounded, signed};
use lossfold_api::v1::{MeasurePair, MeasureShare, Measures, RiskResult};

/// A longer list is cut to its largest entries.
pub const LISTED: usize = 20;

/// The first column holds names and the others figures. Users' text in it has been made printable.
#[derive(Default)]
pub struct Table {
    pub title: String,
    /// Empty, if the rows explain themselves.
    pub head: Vec<String>,
    pub rows: Vec<Vec<String>>,
}

impl Table {
    pub fn new(title: impl Into<String>, head: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> Self {
        let head = head.iter().map(|&cell| cell.to_owned()).collect();
        Self { title: title.into(), head, rows: rows.into_iter().collect() }
    }

    /// Drops each column of figures that is empty throughout.
    pub fn without_empty_columns(mut self) -> Self {
        for column in (1..self.head.len()).rev() {
            if self.rows.iter().all(|row| row[column].is_empty()) {
                self.rows.iter_mut().chain([&mut self.head]).for_each(|row| drop(row.remove(column)));
            }
        }
        self
    }
}

/// A hierarchy keeps its order, so a long one is cut at its end. With the groups comes a note for the title.
pub fn first_groups<T>(all: &[T]) -> (&[T], String) {
    const MOST: usize = 100;
    let note = (all.len() > MOST).then(|| format!(": the first {MOST} of {}", fixed(all.len() as f64, 0)));
    (&all[..all.len().min(MOST)], note.unwrap_or_default())
}

pub fn group_name(id: &str) -> String {
    if id.is_empty() { "(blank)".to_owned() } else { printable(id) }
}

pub fn cut_note(len: usize) -> String {
    if len > LISTED { format!(": the largest {LISTED} of {}", fixed(len as f64, 0)) } else { String::new() }
}

/// The decimals with which all of a result's measures are shown.
pub fn decimals(all: &[Measures]) -> usize {
    let sizes =
        all.iter().map(|measures| measures.expected_shortfall.abs().max(measures.value_at_risk.abs()));
    decimals_for(sizes.filter(|size| size.is_finite()).fold(0.0, f64::max), 6)
}

pub fn measures(all: &[Measures]) -> Table {
    let decimals = decimals(all);
    let mut head = vec!["Confidence", "VaR", "±", "Expected shortfall", "±", "Mean from VaR up", "±"];
    head.extend(all.iter().find_map(|measures| measures.smoothed_value_at_risk).map(|_| "Smoothed VaR"));
    let row = |measures: &Measures| {
        let figures = [
            (measures.value_at_risk, measures.value_at_risk_error),
            (measures.expected_shortfall, measures.expected_shortfall_error),
            (measures.tail_conditional_expectation, measures.tail_conditional_expectation_error),
        ];
        let figures = figures.into_iter().flat_map(|(value, stated)| [fixed(value, decimals), error(stated)]);
        let smoothed = measures.smoothed_value_at_risk.map(|value| fixed(value, decimals));
        [percent(measures.confidence)].into_iter().chain(figures).chain(smoothed).collect()
    };
    Table::new("", &head, all.iter().map(row))
}

/// The measures after some trades, each under the name of those trades. Those with no change are left out.
pub fn changes<'a>(books: impl Iterator<Item = (&'a str, &'a Measures)>) -> Table {
    let row = |(id, at): (&str, &Measures)| {
        let (change, decimals) = (at.change?, decimals_for(at.expected_shortfall, 6));
        let pairs =
            [(at.value_at_risk, change.value_at_risk), (at.expected_shortfall, change.expected_shortfall)];
        let figures =
            pairs.into_iter().flat_map(|(after, change)| [fixed(after, decimals), signed(change, decimals)]);
        let spread = [
            at.hurdle_spread
                .map(|own| rounded(1e4 * own, at.hurdle_spread_error.map(|own| 1e4 * own)))
                .unwrap_or_default(),
            stated(at.hurdle_spread_error.map(|own| 1e4 * own)),
        ];
        Some([printable(id), percent(at.confidence)].into_iter().chain(figures).chain(spread).collect())
    };
    Table::new(
        "After the trades",
        &["", "Confidence", "VaR", "Change", "ES", "Change", "Hurdle spread, bp", "±"],
        books.filter_map(row),
    )
    .without_empty_columns()
}

pub fn moments(result: &RiskResult) -> Table {
    let simulated = |value: f64, stated: f64| match result.expected_loss_error {
        0.0 => amount(value),
        _ => format!("{} ± {}", amount(value), error(Some(stated))),
    };
    let moments = [
        ("Expected loss", Some(simulated(result.expected_loss, result.expected_loss_error))),
        ("Standard deviation", Some(simulated(result.standard_deviation, result.standard_deviation_error))),
        ("Skewness", result.skewness.map(|value| fixed(value, 2))),
        ("Kurtosis", result.kurtosis.map(|value| fixed(value, 2))),
    ];
    Table::new("", &[], moments.into_iter().filter_map(|(name, value)| Some(vec![name.to_owned(), value?])))
}

pub fn economic_capital(all: &[Measures]) -> Table {
    let row = |at: &Measures| {
        Some(vec![
            percent(at.confidence),
            fixed(at.economic_capital?, decimals(all)),
            error(at.economic_capital_error),
        ])
    };
    Table::new("", &["Confidence", "Economic capital", "±"], all.iter().filter_map(row))
}

pub fn cdf(result: &RiskResult) -> Table {
    let rows = result.cdf.iter().map(|point| {
        let (cumulative, exceedance) =
            (format!("{:.8}", point.cumulative), format!("{:.4e}", point.exceedance));
        vec![amount(point.loss), cumulative, exceedance, error(Some(point.error))]
    });
    Table::new("Distribution function", &["Loss", "P(at most)", "P(more)", "±"], rows)
}

/// The contributions that are largest in size, and the sum of the rest if there is any.
pub fn largest_shares(measures: &Measures) -> (Vec<&MeasureShare>, Option<MeasureShare>) {
    let mut shares: Vec<_> = measures.contributions.iter().collect();
    shares.sort_by(|a, b| b.expected_shortfall.abs().total_cmp(&a.expected_shortfall.abs()));
    let rest = shares.split_off(shares.len().min(LISTED));
    let others = (!rest.is_empty()).then(|| MeasureShare {
        id: "(all others)".to_owned(),
        value_at_risk: rest.iter().map(|share| share.value_at_risk).sum(),
        expected_shortfall: rest.iter().map(|share| share.expected_shortfall).sum(),
        ..MeasureShare::default()
    });
    (shares, others)
}

/// A share's figures without its id.
pub fn pair_of(share: &MeasureShare) -> MeasurePair {
    let MeasureShare {
        id: _,
        value_at_risk,
        expected_shortfall,
        value_at_risk_error,
        expected_shortfall_error,
    } = *share;
    MeasurePair { value_at_risk, expected_shortfall, value_at_risk_error, expected_shortfall_error }
}

/// The cell for the error of an entry in a list. It is empty if there is none.
pub fn stated(value: Option<f64>) -> String {
    value.map(|value| error(Some(value))).unwrap_or_default()
}

/// A group's label, which may be empty, or a position's id.
pub fn share_name(share: &MeasureShare) -> String {
    if share.id.is_empty() { "(blank)".to_owned() } else { printable(&share.id) }
}

pub fn contributions(measures: &Measures) -> Table {
    let (largest, others) = largest_shares(measures);
    let decimals = largest.first().map_or(0, |share| decimals_for(share.expected_shortfall, 6));
    let row = |share: &MeasureShare| {
        let of_total = match measures.expected_shortfall {
            0.0 => String::new(),
            total => fixed(100.0 * share.expected_shortfall / total, 1) + "%",
        };
        vec![
            share_name(share),
            fixed(share.value_at_risk, decimals),
            stated(share.value_at_risk_error),
            fixed(share.expected_shortfall, decimals),
            stated(share.expected_shortfall_error),
            of_total,
        ]
    };
    let title = format!(
        "Contributions at {}{}",
        percent(measures.confidence),
        cut_note(measures.contributions.len())
    );
    Table::new(title, &["", "VaR", "±", "ES", "±", "of ES"], largest.into_iter().chain(&others).map(row))
        .without_empty_columns()
}

pub fn sensitivities(measures: &Measures) -> Table {
    let mut all: Vec<_> = measures.sensitivities.iter().collect();
    let size = |pair: Option<MeasurePair>| pair.map_or(0.0, |pair| pair.expected_shortfall.abs());
    all.sort_by(|a, b| size(b.pd).total_cmp(&size(a.pd)));
    let row = |id: &str, input: &str, pair: MeasurePair| {
        vec![
            printable(id),
            printable(input),
            amount(pair.value_at_risk),
            stated(pair.value_at_risk_error),
            amount(pair.expected_shortfall),
            stated(pair.expected_shortfall_error),
        ]
    };
    let of_pair = |id: &str, input: &str, pair: Option<MeasurePair>| pair.map(|pair| row(id, input, pair));
    let mut rows = Vec::from_iter(of_pair("(all names)", "rho", measures.correlation_sensitivity));
    for position in all.iter().take(LISTED) {
        rows.extend(of_pair(&position.id, "pd", position.pd));
        rows.extend(of_pair(&position.id, "loss", position.loss));
        let loadings = position.loadings.iter().take(4);
        rows.extend(loadings.map(|to| row(&position.id, &to.id, pair_of(to))));
    }
    let title =
        format!("Change per unit of each input at {}{}", percent(measures.confidence), cut_note(all.len()));
    Table::new(title, &["", "Input", "Smoothed VaR", "±", "ES", "±"], rows).without_empty_columns()
}

pub fn tail_factors(measures: &Measures) -> Table {
    let mut factors: Vec<_> = measures.tail_factors.iter().collect();
    factors.sort_by(|a, b| b.value.abs().total_cmp(&a.value.abs()));
    let title = format!(
        "Mean of each factor beyond the {} VaR{}",
        percent(measures.confidence),
        cut_note(factors.len())
    );
    Table::new(
        title,
        &[],
        factors.iter().take(LISTED).map(|factor| vec![printable(&factor.id), fixed(factor.value, 3)]),
    )
}

/// How the result was computed, and whether it is as accurate as was asked.
pub fn method(result: &RiskResult) -> Vec<String> {
    let Some(plan) = &result.plan else { return Vec::new() };
    let grid = if plan.exact_grid {
        "the exact grid".to_owned()
    } else {
        format!("a grid of {}", fixed(plan.grid_step, decimals_for(plan.grid_step, 2)))
    };
    let factors = match plan.independent_factors {
        0 => "independent names".to_owned(),
        count if plan.nodes == 0 => format!("{count} factor{}", if count == 1 { "" } else { "s" }),
        count => format!(
            "{count} factor{} on {} {} nodes",
            if count == 1 { "" } else { "s" },
            fixed(plan.nodes.into(), 0),
            printable(&plan.cubature)
        ),
    };
    let (met, millis) = (if result.converged { "met" } else { "NOT met" }, 1e3 * result.compute_seconds);
    let source = match (result.cached, plan.from_transforms) {
        (true, _) => ", for an earlier request",
        (false, true) => ", from the original book's transforms",
        (false, false) => "",
    };
    vec![
        crate::simulation::method(result, plan, &factors)
            .unwrap_or_else(|| format!("Method {} on {grid}, {factors}.", printable(&result.method))),
        format!(
            "Tolerance {:e} {met} in {} ms{source}.",
            plan.tolerance,
            fixed(millis, decimals_for(millis, 2))
        ),
    ]
}
