//! The files of the default risk charge: a trading book's positions, its limits and its exchange rates.

use crate::book::{self, Context};
use crate::extract::{Classes, Extract, Purpose, Sides, Values};
use crate::heading::{Claim, Heading, Names, Renaming};
use crate::maturity::{self, Maturities};
use crate::notation::Quantity;
use crate::places::Places;
use crate::remarks::quoted;
use crate::sheet::Sheet;
use crate::totals::Totals;
use crate::unit::{Unit, words};
use crate::unused::{Charge, Known, Unused};
use lossfold_api::v1::{DrcBook, DrcLimit, DrcTrades, ExchangeRate, LabelColumn, LoadingColumn};
use lossfold_vocabulary::{DrcClass, Product};

/// The columns that a book for `risk` does not have, or knows by fewer names.
pub const COLUMNS: [Names; 14] = [
    ("obligor", &["obligorid", "obligorname", "issuer", "issuerid", "issuername", "referenceentity"]),
    ("seniority", &[]),
    ("notional", &["notionalamount", "nominal", "facevalue", "parvalue"]),
    ("market_value", &["mv", "fairvalue"]),
    ("jump_to_default", &["jtd", "grossjtd", "loss"]),
    (
        "maturity",
        &[
            "maturitydate",
            "residualmaturity",
            "remainingmaturity",
            "timetomaturity",
            "tomaturity",
            "expiry",
            "expirydate",
        ],
    ),
    ("bucket", &["drcbucket"]),
    ("credit_quality_step", &["cqs"]),
    ("credit_risk_weight", &[]),
    ("cds_spread", &[]),
    ("cds_recovery", &[]),
    ("instrument", &["instrumenttype", "product", "producttype", "assetclass", "type"]),
    ("charge", &["drc", "defaultriskcharge"]),
    ("date", &["asof", "asofdate", "weekending"]),
];
pub const LIMIT_COLUMNS: [Names; 2] = [("group", &["groupid", "node"]), ("limit", &["drclimit"])];
pub const RATE_COLUMNS: [Names; 2] = [("currency", &["ccy"]), ("rate", &["fxrate", "exchangerate"])];
pub const MONEY: [&str; 4] = ["notional", "market_value", "jump_to_default", "charge"];
pub const FRACTIONS: [&str; 7] =
    ["credit_risk_weight", "pd", "cds_spread", "cds_recovery", "lgd", "lgd_sd", "lgd_rho"];

pub fn heading(text: &str, renamings: &[Renaming]) -> Heading {
    let (own, timeless) =
        (Heading::among(text, renamings, &COLUMNS), Heading::among(&maturity::stem(text), &[], &COLUMNS));
    match own.claim {
        Claim::Renamed if own.name == "loss" => Heading { name: "jump_to_default".to_owned(), ..own },
        Claim::Renamed => own,
        _ if timeless.name == "maturity" => Heading { text: own.text, ..timeless },
        Claim::None => Heading::new(text, renamings),
        _ => own,
    }
}

/// A column of numbers whose cells may be empty.
#[derive(Default)]
struct Numbers {
    column: Option<usize>,
    /// Whether the approach uses it. If not, it has no faults.
    is_needed: bool,
    values: Vec<f64>,
}

impl Numbers {
    fn find(sheet: &mut Sheet, name: &str, quantity: Quantity, is_needed: bool) -> Self {
        let column = sheet.column(name);
        column.into_iter().for_each(|column| sheet.expect_numbers(column, quantity));
        Self { column, is_needed, values: Vec::new() }
    }

    fn push(&mut self, sheet: &mut Sheet) {
        let value = |column| {
            if sheet.cell(column).is_empty() { f64::NAN } else { number(sheet, column, self.is_needed) }
        };
        self.values.extend(self.column.map(value));
    }
}

fn number(sheet: &mut Sheet, column: usize, is_needed: bool) -> f64 {
    if is_needed { sheet.number(column) } else { sheet.any_number(column) }
}

/// What the columns of instruments say about the current row.
#[derive(Default)]
struct Instruments {
    columns: Vec<usize>,
    /// By their text: the product, and whether it is an option.
    known: foldhash::HashMap<String, (Option<Product>, bool)>,
}

impl Instruments {
    fn read(&mut self, sheet: &Sheet) -> (String, Option<Product>, bool) {
        let text = match self.columns[..] {
            [only] => sheet.cell(only).to_owned(),
            _ => self.columns.iter().map(|&column| sheet.cell(column)).collect::<Vec<_>>().join(";"),
        };
        let (product, is_option) = self.known.get(&text).copied().unwrap_or_else(|| {
            let product = text.split(';').filter_map(Product::named).min_by_key(|&product| product as usize);
            let is_option = words(&text)
                .iter()
                .any(|word| ["option", "options", "swaption", "put", "call"].contains(&&**word));
            *self.known.entry(text.clone()).or_insert((product, is_option))
        });
        (text, product, is_option)
    }
}

/// The positions, and the unit of their amounts. Trades have the columns `remove` and `candidate`, and may leave cells
/// to their obligors.
pub fn read_book(sheet: &mut Sheet, purpose: Purpose, context: &Context) -> (DrcTrades, Unit) {
    let Purpose { labels, with_all_labels, has_model, are_trades, .. } = purpose;
    let mut extract = Extract::new(sheet, &context.tables, purpose);
    let (mut classes, mut values, mut sides) =
        (Classes::find(sheet), Values::find(sheet), Sides::find(sheet));
    let can_value = values.can_value(sheet.find("notional").is_some());
    if can_value && sheet.find("market_value").is_none() {
        let unit =
            sheet.find("notional").map(|column| sheet.headings[column].unit.clone()).unwrap_or_default();
        sheet.add_column(Heading { unit, ..Heading::added("market_value") });
    }
    let (mut places, calendar) = (Places::of_names(sheet, labels, are_trades), context.calendar);
    let mut money =
        [MONEY[0], MONEY[1], MONEY[2]].map(|name| Numbers::find(sheet, name, Quantity::Money, true));
    let mut fractions = FRACTIONS.map(|name| {
        Numbers::find(sheet, name, Quantity::Fraction, has_model || name == "credit_risk_weight")
    });
    let [seniority, bucket, rating, maturity] =
        ["seniority", "bucket", "rating", "maturity"].map(|name| sheet.column(name));
    let step = rating.is_none().then(|| sheet.column("credit_quality_step")).flatten();
    let rating = rating.or(step);
    let betas: Vec<usize> = places.loadings.iter().map(|loading| loading.beta).chain(places.rho).collect();
    betas.iter().for_each(|&column| sheet.expect_numbers(column, Quantity::Fraction));
    let amount =
        money[0].column.filter(|_| money[1].column.is_some()).or(money[1].column).or(money[2].column);
    if amount.or(places.remove).is_none() {
        sheet.lacks(
            "notional and market_value columns",
            "name another heading with --column market_value=HEADING",
        );
    }
    amount.into_iter().for_each(|column| extract.check_amounts(sheet, column));
    if seniority.or(places.id.filter(|_| are_trades)).is_none() && !classes.may_lack_seniority() {
        sheet.lacks("a seniority column", "name another heading with --column seniority=HEADING");
    }
    if !sheet.faults.is_empty() {
        return Default::default();
    }

    sheet.id_column = places.id;
    if !are_trades {
        sheet.is_subheading = book::is_subheading;
    }
    let mut more = extract.advance(sheet);
    let is_blank = |sheet: &Sheet| sheet.number_columns().all(|column| sheet.cell(column).is_empty());
    if more && maturity.is_some_and(|column| Maturities::is_unit(sheet.cell(column))) && is_blank(sheet) {
        sheet.keep_units();
        sheet.count = 0;
        more = extract.advance(sheet);
    }
    let mut maturities = maturity.map(|column| Maturities::new(sheet, column, calendar));
    if more {
        places.check_lookalikes(sheet, |meant| has_model || meant == "obligor");
        check_lookalikes(sheet, &places.asked_for, has_model);
    }
    let columns =
        (0..sheet.headings.len()).filter(|&column| sheet.headings[column].name == "instrument").collect();
    let mut kinds = Instruments { columns, ..Instruments::default() };
    let numbers = money.iter().chain(&fractions).map(|numbers| numbers.column);
    let used =
        numbers.chain([seniority, bucket, rating, maturity]).flatten().chain(kinds.columns.iter().copied());
    let used =
        Vec::from_iter(used.chain(places.of_model()).chain(extract.columns()).chain(classes.columns()));
    let has_currency = places.labels.iter().any(|label| label.0.eq_ignore_ascii_case("currency"));
    places
        .labels
        .extend(extract.currency.filter(|_| !has_currency).map(|column| ("currency".to_owned(), column)));
    if with_all_labels {
        places.add_other_columns(sheet, &used);
        // Nobody asked for a date or a list as a label.
        places
            .labels
            .retain(|label| !more || places.asked_for.contains(&label.1) || !sheet.is_opaque(label.1));
    }
    let named = [places.id, places.obligor, seniority, bucket, rating, places.candidate].into_iter();
    let picks = places.loadings.iter().map(|loading| loading.factor);
    let texts = named.chain(picks).chain(places.labels.iter().map(|label| Some(label.1)));
    let mut texts: Vec<(Option<usize>, Vec<String>)> = texts.map(|column| (column, Vec::new())).collect();
    let (mut beta_values, mut instrument) = (vec![Vec::new(); betas.len()], Vec::new());
    let (mut totals, mut amounts) = (amount.map(|column| Totals::new(sheet, column)), Vec::new());
    let mut remove = Vec::new();
    totals.iter_mut().for_each(|totals| totals.telling_column = seniority);
    let of_obligor =
        [bucket, rating, fractions[1].column].into_iter().flatten().chain(places.of_obligor()).collect();
    let known = Known {
        obligor: places.obligor.is_some(),
        lgd: !has_model || fractions[4].column.is_some(),
        charge: Some(Charge { has_maturity: maturity.is_some(), as_of: calendar.as_of }),
        ..Known::default()
    };
    let mut unused = Unused::new(sheet, &used, of_obligor, known);
    while more {
        let removal = places.remove.map(|column| book::is_true(sheet, column));
        if removal == Some(true)
            || extract.is_repeat()
            || totals.as_mut().is_none_or(|totals| totals.admits(sheet, &amounts))
        {
            classes.start_row(sheet);
            let ((kind, product, is_option), is_plain) =
                (kinds.read(sheet), classes.class == DrcClass::NonSecuritisation);
            let linear = match !classes.is_tranche(sheet) {
                true if is_option => {
                    Err("an option on it cannot be split by weight; give each name its jump_to_default")
                }
                is_linear => Ok(is_linear),
            };
            extract.complete(sheet, linear, is_plain && !classes.is_fund(sheet));
            remove.extend(removal);
            money.iter_mut().chain(&mut fractions).for_each(|numbers| numbers.push(sheet));
            let last = |numbers: &Numbers| numbers.values.last().copied().unwrap_or(f64::NAN);
            let is_lacked =
                |numbers: &Numbers| numbers.column.is_none_or(|column| sheet.cell(column).is_empty());
            if can_value && is_lacked(&money[1]) && is_lacked(&money[2]) {
                money[1].values[amounts.len()] = values.of(sheet, amounts.len(), last(&money[0]), product);
            }
            for (&column, values) in betas.iter().zip(&mut beta_values) {
                let may_be_empty = (are_trades || !is_plain) && sheet.cell(column).is_empty();
                values.push(if may_be_empty { f64::NAN } else { number(sheet, column, has_model) });
            }
            classes.push(sheet);
            sides.iter_mut().for_each(|sides| sides.push(sheet));
            texts
                .iter_mut()
                .for_each(|(column, values)| values.extend(column.map(|column| sheet.text(column))));
            maturities.iter_mut().for_each(|maturities| maturities.push(sheet));
            if !kinds.columns.is_empty() {
                // One name of an index is no index.
                instrument.push(if extract.is_split && product == Some(Product::Index) {
                    String::new()
                } else {
                    kind
                });
            }
            places.obligor.into_iter().for_each(|column| book::check_obligor(sheet, column));
            let own = money.iter().find(|numbers| amount.is_some() && numbers.column == amount).map(last);
            amounts.push(own.filter(|own| !own.is_nan()).unwrap_or(0.0));
            if is_plain && !extract.is_split {
                unused.note(sheet, amounts[amounts.len() - 1]);
            }
        }
        more = extract.advance(sheet);
    }
    totals.into_iter().for_each(|totals| totals.finish(sheet, &amounts[..extract.own_rows]));
    let count = amounts.len();
    if are_trades {
        Sides::doubt_lack(sides.as_ref(), sheet, context, &amounts);
    }
    if let Some(sides) = sides {
        let first = |row: usize| {
            money.iter().filter_map(|own| own.values.get(row)).copied().find(|own| own.abs() > 0.0)
        };
        let amounts = Vec::from_iter((0..count).map(|row| first(row).unwrap_or(0.0)));
        for row in sides
            .finish(sheet, &amounts, &texts[0].1)
            .inspect(|_| unused.forget(sides.column))
            .unwrap_or_default()
        {
            money
                .iter_mut()
                .filter_map(|own| own.values.get_mut(row))
                .for_each(|own| *own = -own.abs() + 0.0);
        }
    }
    values.finish(&mut money[1].values);
    values.used.iter().for_each(|&column| unused.forget(column));
    money.iter_mut().for_each(|numbers| extract.scale(&mut numbers.values));
    unused.finish(sheet, amount, &places.asked_for);
    let is_lone = |&row: &usize| texts[1].1[row].is_empty() && remove.get(row) != Some(&true);
    if let Some(row) = (0..texts[1].1.len()).find(is_lone) {
        sheet
            .notes
            .add(format_args!("row {} and others with no obligor stand alone, and are not netted", row + 1));
    }
    let unit = amount.map(|column| book::check_money(sheet, column, context)).unwrap_or_default();
    let own_money = Vec::from_iter(
        money.iter().filter_map(|numbers| numbers.column).filter(|&column| column < sheet.own_columns),
    );
    own_money.into_iter().for_each(|column| check_unit(sheet, column, &unit));

    let (mut texts, mut betas) = (texts.into_iter().map(|column| column.1), beta_values.into_iter());
    let mut text = || texts.next().unwrap_or_default();
    let [id, obligor, mut seniority, bucket, mut rating, candidate] = [(); 6].map(|()| text());
    if classes.may_lack_seniority() && !are_trades {
        seniority.resize(count, String::new());
    }
    let mut classes = classes.finish(sheet, |column| with_all_labels && !places.asked_for.contains(&column));
    // Only the heading tells such a number from a grade of the bank's own.
    rating
        .iter_mut()
        .filter(|cell| step.is_some() && cell.parse::<u8>().is_ok())
        .for_each(|cell| cell.insert_str(0, "CQS"));
    let loadings = places.loadings.iter().zip(&mut betas);
    let loadings = loadings
        .map(|(loading, beta)| LoadingColumn { name: context.spelling(&loading.name), beta, factor: text() })
        .collect();
    let labels = places.labels.into_iter().map(|(name, _)| LabelColumn { name, values: text() });
    let mut labels = labels.chain(std::mem::take(&mut classes.labels)).collect();
    extract.label_parts(&mut labels);
    let [notional, market_value, jump_to_default] = money.map(|numbers| numbers.values);
    let [credit_risk_weight, pd, cds_spread, cds_recovery, lgd, lgd_sd, lgd_rho] =
        fractions.map(|numbers| numbers.values);
    let (maturity, rho) =
        (maturities.map(|found| found.finish(sheet)).unwrap_or_default(), betas.next().unwrap_or_default());
    let book = DrcBook {
        id,
        obligor,
        seniority,
        notional,
        market_value,
        jump_to_default,
        maturity,
        bucket,
        rating,
        credit_risk_weight,
        pd,
        cds_spread,
        cds_recovery,
        lgd,
        lgd_sd,
        lgd_rho,
        rho,
        loadings,
        instrument,
        labels,
        fault: sheet.bad_rows.as_mut().map(|bad| bad.take_column(count)).unwrap_or_default(),
        ..classes
    };
    (
        DrcTrades { positions: Some(book), remove, candidate, issuer_columns: extract.issuer_columns(sheet) },
        unit,
    )
}

/// A table with the columns `group` and `limit`.
pub fn read_limits(sheet: &mut Sheet, context: &Context) -> Vec<DrcLimit> {
    let mut limits = Vec::new();
    let Some((group, limit)) = sheet.column("group").zip(sheet.column("limit")) else {
        sheet.lacks(
            "a group and a limit column",
            "name other headings with --column group=HEADING or --column limit=HEADING",
        );
        return limits;
    };
    sheet.expect_numbers(limit, Quantity::Money);
    while sheet.advance() {
        limits.push(DrcLimit { group: sheet.text(group), limit: sheet.number(limit) });
    }
    book::check_money(sheet, limit, context);
    if limits.is_empty() {
        sheet.faults.add("the table has no rows; give one per limit");
    }
    limits
}

/// A table with the columns `currency` and `rate`.
pub fn read_rates(sheet: &mut Sheet, reporting: Option<&str>) -> Vec<ExchangeRate> {
    let (mut rates, mut seen) = (Vec::new(), foldhash::HashSet::default());
    let Some((currency, rate)) = sheet.column("currency").zip(sheet.column("rate")) else {
        sheet.lacks(
            "a currency and a rate column",
            "name other headings with --column currency=HEADING or --column rate=HEADING",
        );
        return rates;
    };
    sheet.id_column = Some(currency);
    sheet.expect_numbers(rate, Quantity::Count);
    while sheet.advance() {
        let own = ExchangeRate { currency: sheet.text(currency), rate: sheet.number(rate) };
        // The service has the same checks for a trading book, but any other is converted here.
        if !(own.rate.is_nan() || (1e-12..=1e12).contains(&own.rate)) {
            sheet.cell_fault(rate, format!("{} is not a rate; give a number above 0", own.rate));
        } else if own.rate != 1.0 && reporting.is_some_and(|name| name.eq_ignore_ascii_case(&own.currency)) {
            sheet.cell_fault(
                rate,
                format!(
                    "the reporting currency has the rate {}; give rates in units of it, or name another",
                    own.rate
                ),
            );
        } else if lossfold_vocabulary::is_minor_unit(&own.currency) {
            sheet.cell_fault(
                currency,
                format!("{} {}", quoted(&own.currency), lossfold_vocabulary::MINOR_UNIT),
            );
        } else if !seen.insert(own.currency.to_uppercase()) {
            sheet.cell_fault(currency, "it is listed twice; keep one");
        }
        rates.push(own);
    }
    if rates.is_empty() {
        sheet.faults.add("the table has no rows; give one per currency");
    }
    rates
}

pub fn rates_heading(text: &str, renamings: &[Renaming]) -> Heading {
    Heading::among(text, renamings, &RATE_COLUMNS)
}

/// Only a table of limits knows these names, so that a book's `group` or `limit` stays a label.
pub fn limits_heading(text: &str, renamings: &[Renaming]) -> Heading {
    Heading::among(text, renamings, &LIMIT_COLUMNS)
}

fn check_unit(sheet: &mut Sheet, column: usize, unit: &Unit) {
    let own = sheet.unit(column);
    if own.multiple != unit.multiple || own.with(unit).is_none() {
        let heading = quoted(&sheet.headings[column].text);
        sheet
            .faults
            .add(format_args!("column {heading} is not in the unit of the other amounts; use one unit"));
    }
}

/// Refuses an unknown heading that looks like a column which has a default, and so would not be missed.
fn check_lookalikes(sheet: &mut Sheet, asked_for: &[usize], has_model: bool) {
    const HINTS: [(&str, &[&str]); 4] = [
        ("maturity", &["matur", "tenor", "expir"]),
        ("lgd", &["recovery", "lossgiven"]),
        ("jump_to_default", &["jumpto"]),
        ("credit_risk_weight", &[]),
    ];
    let has = |name: &str| {
        sheet.headings.iter().any(|heading| heading.name == name) || (name == "lgd" && !has_model)
    };
    let mut faults = Vec::new();
    for (_, heading) in sheet
        .headings
        .iter()
        .enumerate()
        .filter(|(column, heading)| heading.claim == Claim::None && !asked_for.contains(column))
    {
        let key = words(&heading.text).concat();
        let resembles = |(name, hints): &(&str, &[&str])| {
            let letters = name.replace('_', "");
            let is_near = key.len() < 30 && strsim::osa_distance(&key, &letters) <= 1 + letters.len() / 8;
            !has(name)
                && ((is_near && key.len() + 1 >= letters.len().max(4))
                    || hints.iter().any(|hint| key.contains(hint)))
        };
        let meant = HINTS.into_iter().find(resembles).map(|hint| hint.0);
        faults.extend(meant.map(|meant| (quoted(&heading.text), meant)));
    }
    for (text, meant) in faults {
        sheet.faults.add(format_args!(
            "column {text} may be meant for {meant}, which the file lacks; give --column {meant}={text} if it holds just that, or --column label={text} to leave it out"
        ));
    }
}
