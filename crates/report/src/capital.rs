//! The capital of a book as tables, which the terminal and the page share, and as CSV.

use crate::figures::{error, fixed, percent, printable, rounded_percent};
use crate::tables::{LISTED, Table, cut_note, group_name, stated};
use crate::terminal::Terminal;
use crate::wide::{Cell, Wide};
use lossfold_api::v1::{BridgeStep, CapitalResult, CapitalShare, Concentration, Measures};
use std::io::{self, Write};

/// Up to the first digit that the error touches, and with five digits at most.
pub fn rounded(value: f64, error: Option<f64>) -> String {
    crate::figures::rounded(value, Some(error.unwrap_or(0.0).max(1e-4 * value.abs())))
}

/// The figure that [`rounded`] shows.
pub fn shown(value: f64, error: Option<f64>) -> f64 {
    rounded(value, error).replace(',', "").parse().unwrap_or(value)
}

/// The error of that figure, which includes its rounding.
pub fn shown_error(value: f64, error: Option<f64>) -> Option<f64> {
    error.map(|own| own + (shown(value, error) - value).abs())
}

pub fn headline(result: &CapitalResult) -> Table {
    let (total, irb, measures) =
        (result.total.clone().unwrap_or_default(), result.irb.unwrap_or_default(), result.measures.as_ref());
    let at =
        |name: &str| measures.map(|own| format!("{name} at {}", percent(own.confidence))).unwrap_or_default();
    let figures = [
        ("Exposure".to_owned(), Some(total.exposure), None),
        ("Expected loss".to_owned(), Some(total.expected_loss), None),
        ("Risk-weighted assets".to_owned(), Some(irb.risk_weighted_assets), None),
        ("IRB capital".to_owned(), Some(irb.capital), None),
        ("Granularity adjustment".to_owned(), Some(result.granularity_adjustment), None),
        (at("Economic capital"), total.economic_capital, total.economic_capital_error),
        (at("VaR"), measures.map(|own| own.value_at_risk), measures.and_then(|own| own.value_at_risk_error)),
        (
            at("Expected shortfall"),
            measures.map(|own| own.expected_shortfall),
            measures.and_then(|own| own.expected_shortfall_error),
        ),
        ("Standard deviation".to_owned(), total.standard_deviation, total.standard_deviation_error),
        ("Income".to_owned(), total.income, None),
    ];
    let rows = figures.into_iter().filter_map(|(name, value, own)| {
        Some(vec![name, rounded(value?, own), stated(shown_error(value?, own))])
    });
    let rate = total.return_on_capital.map(|own| {
        vec![
            "Return on capital".to_owned(),
            rounded_percent(own, total.return_on_capital_error),
            String::new(),
        ]
    });
    Table::new("", &["", "Amount", "±"], rows.chain(rate)).without_empty_columns()
}

pub fn step_name(id: &str) -> String {
    let names = [
        ("maturity", "One year only"),
        ("confidence", "Confidence"),
        ("correlations", "Own correlations"),
        ("shorts", "Shorts"),
        ("sectors", "Sectors and copula"),
        ("single-names", "Single names"),
        ("model", "The model"),
    ];
    names.iter().find(|own| own.0 == id).map_or_else(|| printable(id), |own| own.1.to_owned())
}

pub fn bridge(result: &CapitalResult) -> Table {
    let total = result.total.clone().unwrap_or_default();
    let row = |name: String, value: f64, own: Option<f64>| {
        vec![name, rounded(value, own), error(shown_error(value, own))]
    };
    let step = |own: &BridgeStep| {
        let mut cells = row(step_name(&own.id), own.amount, own.amount_error);
        cells[1].insert_str(0, if own.amount > 0.0 { "+" } else { "" });
        cells
    };
    let steps = result.bridge.iter().map(step);
    let rows = total.economic_capital.map(|capital| {
        let last = row("Economic capital".to_owned(), capital, total.economic_capital_error);
        [row("IRB capital".to_owned(), total.irb_capital, Some(0.0))].into_iter().chain(steps).chain([last])
    });
    Table::new("From IRB capital to economic capital", &["", "Amount", "±"], rows.into_iter().flatten())
}

pub fn concentrations(result: &CapitalResult) -> Table {
    let row = |own: &Concentration| {
        let name = if own.id.is_empty() { "Borrowers".to_owned() } else { printable(&own.id) };
        let shares =
            [own.largest_share, own.largest_ten_share].map(|share| rounded_percent(share, Some(1e-3)));
        let equals = if own.herfindahl > 0.0 { fixed(own.herfindahl.recip(), 1) } else { String::new() };
        [name, fixed(own.count.into(), 0), fixed(own.herfindahl, 4), equals, fixed(own.gini, 2)]
            .into_iter()
            .chain(shares)
            .collect()
    };
    let head = ["", "Number", "Herfindahl", "Effective number", "Gini", "Largest", "Largest ten"];
    Table::new(
        "Concentration of the exposure",
        &head,
        result.concentration.iter().chain(&result.group_concentrations).map(row),
    )
}

/// One column for each scenario, beside the book's own.
pub fn scenarios(result: &CapitalResult) -> Table {
    let total = result.total.clone().unwrap_or_default();
    let stressed = result
        .scenarios
        .iter()
        .map(|own| (printable(&own.id), own.expected_loss, own.irb_capital, own.measures.as_ref()));
    let all = Vec::from_iter(
        [("Base".to_owned(), total.expected_loss, total.irb_capital, result.measures.as_ref())]
            .into_iter()
            .chain(stressed),
    );
    let of_model = |name: &str, figure: fn(&Measures) -> (Option<f64>, Option<f64>)| {
        let cell = |own: Option<&Measures>| {
            own.map(figure).and_then(|(value, own)| Some(rounded(value?, own))).unwrap_or_default()
        };
        Vec::from_iter([name.to_owned()].into_iter().chain(all.iter().map(|own| cell(own.3))))
    };
    let rows = [
        ["Expected loss".to_owned()].into_iter().chain(all.iter().map(|own| rounded(own.1, None))).collect(),
        ["IRB capital".to_owned()].into_iter().chain(all.iter().map(|own| rounded(own.2, None))).collect(),
        of_model("Economic capital", |own| (own.economic_capital, own.economic_capital_error)),
        of_model("VaR", |own| (Some(own.value_at_risk), own.value_at_risk_error)),
        of_model("Expected shortfall", |own| (Some(own.expected_shortfall), own.expected_shortfall_error)),
    ];
    let rows = rows.into_iter().filter(|row| all.len() > 1 && row[1..].iter().any(|cell| !cell.is_empty()));
    Table::new(
        "Scenarios",
        &Vec::from_iter([""].into_iter().chain(all.iter().map(|own| own.0.as_str()))),
        rows,
    )
}

/// That of the model, if there is one.
pub fn capital_of(share: &CapitalShare) -> f64 {
    share.economic_capital.unwrap_or(share.irb_capital)
}

/// The borrowers and then the groups of each label: the title, and those with the most capital.
pub fn rankings(result: &CapitalResult) -> Vec<(String, Vec<&CapitalShare>)> {
    let borrowers =
        Vec::from_iter(if result.obligors.is_empty() { &result.positions } else { &result.obligors });
    let by_label = result
        .groups
        .chunk_by(|a, b| a.label == b.label)
        .map(|own| (format!("By {}", printable(&own[0].label)), Vec::from_iter(own)));
    let mut all = Vec::from_iter([("Borrowers".to_owned(), borrowers)].into_iter().chain(by_label));
    for (title, shares) in &mut all {
        title.push_str(&cut_note(shares.len()));
        shares.sort_by(|a, b| capital_of(b).abs().total_cmp(&capital_of(a).abs()));
        shares.truncate(LISTED);
    }
    all
}

pub fn shares(title: &str, shares: &[&CapitalShare], total: &CapitalShare) -> Table {
    let row = |own: &&CapitalShare| {
        let of_whole = (capital_of(total) > 0.0)
            .then(|| rounded_percent(capital_of(own) / capital_of(total), Some(1e-3)));
        vec![
            group_name(&own.id),
            rounded(own.exposure, None),
            rounded(own.expected_loss, Some(own.expected_loss_error)),
            rounded(own.irb_capital, None),
            own.economic_capital.map(|value| rounded(value, own.economic_capital_error)).unwrap_or_default(),
            stated(own.economic_capital.and_then(|value| shown_error(value, own.economic_capital_error))),
            of_whole.unwrap_or_default(),
            own.return_on_capital
                .map(|rate| rounded_percent(rate, Some(own.return_on_capital_error.unwrap_or(0.0).max(1e-3))))
                .unwrap_or_default(),
        ]
    };
    let head = ["", "Exposure", "Expected loss", "IRB capital", "Economic capital", "±", "Share", "Return"];
    Table::new(title, &head, shares.iter().map(row)).without_empty_columns()
}

impl<W: Write> Terminal<W> {
    pub fn capital(&mut self, result: &CapitalResult) -> io::Result<()> {
        let total = result.total.clone().unwrap_or_default();
        let lists = rankings(result).into_iter().map(|(title, own)| shares(&title, &own, &total));
        [headline(result), bridge(result), scenarios(result), concentrations(result)]
            .into_iter()
            .chain(lists)
            .try_for_each(|table| self.table(&table))?;
        self.paragraph(
            "",
            &["--format csv gives every position, with its share of the standard deviation.".to_owned()],
        )
    }
}

fn share_cells(own: &CapitalShare) -> [(&'static str, Cell<'_>); 13] {
    [
        ("label", own.label.as_str().into()),
        ("id", own.id.as_str().into()),
        ("exposure", own.exposure.into()),
        ("expected_loss", own.expected_loss.into()),
        ("expected_loss_error", own.expected_loss_error.into()),
        ("irb_capital", own.irb_capital.into()),
        ("standard_deviation", own.standard_deviation.into()),
        ("standard_deviation_error", own.standard_deviation_error.into()),
        ("economic_capital", own.economic_capital.into()),
        ("economic_capital_error", own.economic_capital_error.into()),
        ("income", own.income.into()),
        ("return_on_capital", own.return_on_capital.into()),
        ("return_on_capital_error", own.return_on_capital_error.into()),
    ]
}

pub fn write_capital_csv(out: impl Write, result: &CapitalResult) -> io::Result<()> {
    let names = share_cells(&CapitalShare::default()).map(|own| own.0);
    let mut rows = Wide::new(out, &[&["level"][..], &names, &["value", "value_error"]].concat())?;
    let lists = [
        ("total", result.total.as_slice()),
        ("group", &result.groups),
        ("obligor", &result.obligors),
        ("position", &result.positions),
    ];
    for (level, list) in lists {
        list.iter()
            .try_for_each(|own| rows.write([("level", level.into())].into_iter().chain(share_cells(own))))?;
    }
    for own in &result.scenarios {
        let capital = own
            .measures
            .as_ref()
            .map_or((None, None), |own| (own.economic_capital, own.economic_capital_error));
        let figures = [
            ("expected_loss", Some(own.expected_loss)),
            ("irb_capital", Some(own.irb_capital)),
            ("economic_capital", capital.0),
            ("economic_capital_error", capital.1),
        ];
        rows.write(
            [("level", "scenario".into()), ("id", own.id.as_str().into())]
                .into_iter()
                .chain(figures.map(|own| (own.0, own.1.into()))),
        )?;
    }
    let mut figure = |level: &str, label: &str, id: &str, value: f64, error: Option<f64>| {
        rows.write([
            ("level", level.into()),
            ("label", label.into()),
            ("id", id.into()),
            ("value", value.into()),
            ("value_error", error.into()),
        ])
    };
    figure("irb", "", "granularity_adjustment", result.granularity_adjustment, None)?;
    result.bridge.iter().try_for_each(|own| figure("bridge", "", &own.id, own.amount, own.amount_error))?;
    for own in result.concentration.iter().chain(&result.group_concentrations) {
        let figures = [
            ("herfindahl", own.herfindahl),
            ("gini", own.gini),
            ("largest_share", own.largest_share),
            ("largest_ten_share", own.largest_ten_share),
        ];
        figures.into_iter().try_for_each(|(id, value)| figure("concentration", &own.id, id, value, None))?;
    }
    rows.finish()
}
