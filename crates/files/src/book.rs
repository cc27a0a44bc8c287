//! A book, or trades: one row per position.

use crate::date::Calendar;
use crate::extract::{Extract, Purpose, Sides, Tables};
use crate::further::{Further, Use};
use crate::heading::same;
use crate::maturity::Maturities;
use crate::notation::Quantity;
use crate::places::{Labels, Loading, Places};
use crate::pools::Pools;
use crate::remarks::quoted;
use crate::sheet::Sheet;
use crate::totals::Totals;
use crate::unit::Unit;
use crate::unused::{Known, Unused};
use lossfold_api::v1::{Book, LabelColumn, LoadingColumn, StateLossColumn, Trades};

/// What exports write for nothing. As an obligor, it would make unrelated positions default together.
const PLACEHOLDERS: [&str; 10] = ["-", "?", "n/a", "n.a.", "#n/a", "#ref!", "#value!", "nan", "none", "null"];

/// What the files that were read before mean for this one.
#[derive(Clone, Default)]
pub struct Context {
    /// The spelling of factors and their kinds, for headings that have another letter case.
    pub factors: Vec<String>,
    /// The unit of the book's amounts.
    pub money: Option<Unit>,
    /// Those of the transition matrix, and whether there are curves to value bonds with.
    pub states: Vec<String>,
    pub bonds: bool,
    pub calendar: Calendar,
    pub tables: Tables,
    pub uses: Vec<Use>,
    /// One for all rows.
    pub lgd: Option<f64>,
    /// The quoted heading of the column that gave the book's amounts their signs.
    pub signed_by: Option<String>,
}

impl Context {
    /// A factor's name as the files before have it.
    pub fn spelling(&self, name: &String) -> String {
        self.factors
            .iter()
            .find(|known| !self.factors.contains(name) && same(known, name))
            .unwrap_or(name)
            .clone()
    }
}

/// The values of the columns that are read, each under its place in the sheet.
struct Values<T>(Vec<(usize, Vec<T>)>);

impl<T> Values<T> {
    fn new(places: impl Iterator<Item = usize>, rows: usize) -> Self {
        Self(places.map(|place| (place, Vec::with_capacity(rows))).collect())
    }

    #[inline]
    fn push(&mut self, mut cell: impl FnMut(usize) -> T) {
        self.0.iter_mut().for_each(|(place, values)| values.push(cell(*place)));
    }

    fn take(&mut self, place: Option<usize>) -> Vec<T> {
        self.0
            .iter()
            .position(|column| Some(column.0) == place)
            .map(|at| self.0.remove(at).1)
            .unwrap_or_default()
    }
}

/// The rows, and the unit of their amounts. Only `trades` have the columns `remove` and `candidate`, and of
/// a removal no number is read.
pub fn read(sheet: &mut Sheet, labels: Labels, trades: bool, context: &Context) -> (Trades, Unit) {
    let (named, with_all_labels) = match labels {
        Labels::Only(named) | Labels::Stored(Some(named)) => (named, false),
        Labels::Stored(None) => (&[][..], true),
    };
    let purpose =
        Purpose { is_charge: false, has_model: true, are_trades: trades, labels: named, with_all_labels };
    let (mut extract, mut sides) = (Extract::new(sheet, &context.tables, purpose), Sides::find(sheet));
    let mut places = Places::find(sheet, labels, trades, context);
    let by_state = places.states.iter().map(|state| state.1);
    let amount_column = places.loss.or(places.exposure).or(by_state.clone().next_back());
    let money_columns = Vec::from_iter([places.loss, places.exposure].into_iter().flatten().chain(by_state));
    money_columns.iter().for_each(|&column| sheet.expect_numbers(column, Quantity::Money));
    amount_column.into_iter().for_each(|column| extract.check_amounts(sheet, column));
    let betas = places.loadings.iter().map(|loading| loading.beta);
    let fractions = [places.lgd, places.pd, places.rho, places.lgd_sd, places.lgd_rho, places.coupon];
    for column in fractions.into_iter().flatten().chain(betas) {
        sheet.expect_numbers(column, Quantity::Fraction);
    }
    let (mut further, mut pools) =
        (Further::find(sheet, &context.uses, trades, places.maturity.is_some()), Pools::find(sheet, trades));
    let apart = Vec::from_iter(further.columns().chain(pools.as_ref().map(|own| own.column)));
    // A live book has its sides as a label, and asks for those of a trade that changes sides.
    let side =
        sides.as_ref().map(|own| own.column).filter(|&side| trades && !places.asked_for.contains(&side));
    places.labels.extend(side.map(|column| (sheet.headings[column].label().clone(), column)));
    places.labels.retain(|label| !apart.contains(&label.1) || places.asked_for.contains(&label.1));
    if !sheet.faults.is_empty() {
        return Default::default();
    }

    sheet.id_column = places.id;
    if !trades {
        sheet.is_subheading = is_subheading;
    }
    let (rows, mut totals, mut remove) =
        (sheet.rows_left(), amount_column.map(|column| Totals::new(sheet, column)), Vec::new());
    let others =
        sheet.number_columns().filter(|column| Some(*column) != amount_column && !apart.contains(column));
    let mut numbers = Values::new(amount_column.into_iter().chain(others), rows);
    let mut more = extract.advance(sheet);
    if more {
        places.check_lookalikes(sheet, |_| true);
        // Nobody asked for a date or a list as a label.
        places.labels.retain(|label| !matches!(labels, Labels::Stored(None)) || !sheet.is_opaque(label.1));
    }
    let mut maturities = places.maturity.map(|column| Maturities::new(sheet, column, context.calendar));
    let factors = places.loadings.iter().map(|loading| loading.factor);
    let texts =
        [places.id, places.obligor, places.rating, places.candidate].into_iter().chain(factors).flatten();
    let mut texts = Values::new(texts.chain(places.labels.iter().map(|label| label.1)), rows);
    let known = Known {
        obligor: places.obligor.is_some(),
        lgd: places.lgd.is_some() || context.lgd.is_some() || !places.states.is_empty(),
        ..Known::default()
    };
    let mut unused = Unused::new(
        sheet,
        &Vec::from_iter(places.of_model().into_iter().chain(extract.columns()).chain(apart.iter().copied())),
        places.of_obligor(),
        known,
    );
    let inherited = if trades && places.obligor.is_some() { places.of_obligor() } else { Vec::new() };
    while more {
        let removal = places.remove.map(|column| is_true(sheet, column));
        let removed = removal == Some(true);
        if removed
            || extract.is_repeat()
            || totals.as_mut().is_none_or(|totals| totals.admits(sheet, &numbers.0[0].1))
        {
            extract.complete(sheet, Ok(true), true);
            sides.iter_mut().for_each(|sides| sides.push(sheet));
            remove.extend(removal);
            let mut number =
                |column: usize| match inherited.contains(&column) && sheet.cell(column).is_empty() {
                    true => f64::NAN,
                    false => sheet.number(column),
                };
            numbers.push(|column| if removed { 0.0 } else { number(column) });
            texts.push(|column| sheet.text(column));
            further.push(sheet, context.calendar);
            pools.iter_mut().for_each(|pools| pools.push(sheet));
            if !removed && !extract.is_split {
                unused.note(sheet, amount_column.and_then(|_| numbers.0[0].1.last().copied()).unwrap_or(0.0));
            }
            if let Some((maturities, column)) = maturities.as_mut().zip(places.maturity) {
                if !removed && sheet.cell(column).is_empty() {
                    sheet.cell_fault(column, "the cell is empty; give years or a date");
                }
                maturities.push(sheet);
            }
            places.obligor.into_iter().for_each(|column| check_obligor(sheet, column));
        }
        more = extract.advance(sheet);
    }
    totals.into_iter().for_each(|totals| totals.finish(sheet, &numbers.0[0].1[..extract.own_rows]));
    let ids = texts.0.iter().find(|column| Some(column.0) == places.id).map_or(&[][..], |column| &column.1);
    if trades && amount_column.is_some() {
        Sides::doubt_lack(sides.as_ref(), sheet, context, &numbers.0[0].1);
    }
    let shorts = sides
        .filter(|_| amount_column.is_some())
        .and_then(|sides| sides.finish(sheet, &numbers.0[0].1, ids).inspect(|_| unused.forget(sides.column)));
    for (_, amounts) in numbers.0.iter_mut().filter(|column| money_columns.contains(&column.0)) {
        shorts.iter().flatten().for_each(|&row| amounts[row] = -amounts[row] + 0.0);
        extract.scale(amounts);
    }
    unused.finish(sheet, amount_column, &places.asked_for);
    let lone =
        texts.0.iter().find(|column| Some(column.0) == places.obligor && !trades && sheet.is_saved_grid());
    if let Some(row) = lone.and_then(|column| column.1.iter().position(String::is_empty)) {
        sheet.notes.add(format_args!(
            "row {} and others with no obligor stand alone; a merged cell fills only its first row",
            row + 1
        ));
    }
    let money = amount_column.map(|column| check_money(sheet, column, context)).unwrap_or_default();

    for (column, amounts) in further.money() {
        extract.scale(amounts);
        if sheet.unit(column).multiple != money.multiple {
            let heading = quoted(&sheet.headings[column].text);
            sheet.faults.add(format_args!(
                "column {heading} is in another multiple of money than the amounts; use one unit"
            ));
        }
    }
    let (further, other_maturities) = further.finish(sheet);
    let (exposure, mut lgd) = (numbers.take(places.exposure), numbers.take(places.lgd));
    if places.has_recoveries {
        sheet.notes.add("each LGD is one less the recovery rate");
        lgd.iter_mut().for_each(|rate| *rate = one_less(*rate));
    } else if let Some(own) = context.lgd.filter(|_| lgd.is_empty() && places.loss.is_none()) {
        lgd = vec![own; exposure.len()];
    }

    let loading = |Loading { name, beta, factor }: &Loading| LoadingColumn {
        name: context.spelling(name),
        beta: numbers.take(Some(*beta)),
        factor: texts.take(*factor),
    };
    let mut book = Book {
        loadings: places.loadings.iter().map(loading).collect(),
        id: texts.take(places.id),
        obligor: texts.take(places.obligor),
        loss: numbers.take(places.loss),
        exposure,
        lgd,
        numbers: further,
        pd: numbers.take(places.pd),
        rating: texts.take(places.rating),
        rho: numbers.take(places.rho),
        labels: places
            .labels
            .into_iter()
            .map(|(name, column)| LabelColumn { name, values: texts.take(Some(column)) })
            .collect(),
        lgd_sd: numbers.take(places.lgd_sd),
        lgd_rho: numbers.take(places.lgd_rho),
        coupon: numbers.take(places.coupon),
        maturity: maturities
            .map(|maturities| maturities.finish(sheet))
            .or(other_maturities)
            .unwrap_or_default(),
        state_losses: places
            .states
            .into_iter()
            .map(|(state, column)| StateLossColumn { state, loss: numbers.take(Some(column)) })
            .collect(),
    };
    extract.label_parts(&mut book.labels);
    let book = match pools {
        Some(pools) => pools.split(sheet, book),
        None => book,
    };
    (Trades { positions: Some(book), remove, candidate: texts.take(places.candidate) }, money)
}

/// Without the rounding error that would hide the unit of the losses.
pub fn one_less(rate: f64) -> f64 {
    ((1.0 - rate) * 1e15).round() / 1e15
}

/// The id of a position nearly always has a digit, and is often one short word.
pub fn is_subheading(_: &Sheet, text: &str) -> bool {
    !text.contains(|c: char| c.is_ascii_digit()) && text.chars().count() > 4
}

pub fn is_true(sheet: &mut Sheet, column: usize) -> bool {
    let word = sheet.cell(column).to_lowercase();
    let truth = ["true", "yes", "1"].contains(&&*word);
    if !truth && !["false", "no", "0", ""].contains(&&*word) {
        sheet.cell_fault(
            column,
            format!("{} is neither true nor false; write one of them", quoted(sheet.cell(column))),
        );
    }
    truth
}

pub fn check_obligor(sheet: &mut Sheet, column: usize) {
    if PLACEHOLDERS.iter().any(|word| word.eq_ignore_ascii_case(sheet.cell(column))) {
        let problem = "names nobody; give the obligor, or leave the cell empty if the position stands alone";
        sheet.cell_fault(column, format!("{} {problem}", quoted(sheet.cell(column))));
    }
}

pub fn check_money(sheet: &mut Sheet, column: usize, context: &Context) -> Unit {
    let unit = sheet.unit(column);
    if let Some(book) =
        context.money.as_ref().filter(|book| book.multiple != unit.multiple || book.with(&unit).is_none())
    {
        let name = |unit: &Unit| {
            format!("{} of {}", unit.multiple.unwrap_or("units"), unit.currency.unwrap_or("money"))
        };
        sheet.faults.add(format_args!(
            "the amounts are in {} and the book's in {}; use one unit",
            name(&unit),
            name(book)
        ));
    } else if let Some(multiple) = unit.multiple {
        sheet.notes.add(format_args!(
            "amounts are in {multiple:?} and are not multiplied out, so the results are in that unit too"
        ));
    }
    unit
}
