//! Reads the files of one command, under the flags that say how.

mod origin;

pub use origin::Origin;

use crate::bad_rows::BadRows;
use crate::book::{self, Context};
use crate::date::Calendar;
use crate::extract::{Constituents, Issuers, Mapping, Purpose};
use crate::heading::{Heading, Renaming};
use crate::notation::Notation;
use crate::number::DecimalMark;
use crate::remarks::{Listing, about, quoted};
use crate::sheet::Sheet;
use crate::source::{self, Encoding, Layout, Row, Source};
use crate::top::{self, Likeness};
use crate::{Error, Input, Labels, Meter, Use, counts, drc, history, market, migration, tables};
use lossfold_api::v1::{
    Book, CorrelationMatrix, CountColumn, DrcBook, DrcLimit, DrcTerms, DrcTrades, ExchangeRate, Fault,
    ForwardCurves, LabelColumn, MarketHistory, RatingPd, Trades, TransitionMatrix,
};
use std::cell::Cell;
use std::collections::HashSet;
use std::convert::Infallible;
use std::str::FromStr;
use std::sync::Arc;

/// The flags whose files can have a sheet chosen for them.
const FILE_FLAGS: [&str; 12] = [
    "constituents",
    "curves",
    "factors",
    "fx",
    "history",
    "issuers",
    "limits",
    "losses",
    "mapping",
    "ratings",
    "transitions",
    "what-if",
];

/// `NAME` for the sheet of the command's main file, or `FLAG=NAME` for that of the file behind a flag.
#[derive(Clone, Debug)]
pub struct SheetChoice {
    flag: Option<&'static str>,
    name: String,
}

impl FromStr for SheetChoice {
    type Err = Infallible;

    fn from_str(text: &str) -> Result<Self, Infallible> {
        let flagged = FILE_FLAGS
            .into_iter()
            .find_map(|flag| Some((Some(flag), text.strip_prefix(flag)?.strip_prefix('=')?)));
        let (flag, name) = flagged.unwrap_or((None, text));
        Ok(Self { flag, name: name.to_owned() })
    }
}

/// What the user has said about the files.
#[derive(Clone, Debug, Default)]
pub struct Options {
    pub sheets: Vec<SheetChoice>,
    pub columns: Vec<Renaming>,
    pub decimal: Option<DecimalMark>,
    pub encoding: Option<Encoding>,
    /// Makes each warning a fault.
    pub strict: bool,
    /// The reporting currency.
    pub currency: Option<String>,
    /// A trading book's bad rows are then given with their faults, and refuse nothing.
    pub keeps_bad_rows: bool,
    /// One LGD for all rows of a book, or one less it.
    pub lgd: Option<f64>,
    pub recovery: Option<f64>,
}

/// The service's checks of a book's values. Each gives faults whose fields are paths within the book.
#[derive(Clone, Copy)]
pub struct Checks {
    pub book: fn(&Book) -> Vec<Fault>,
    pub drc_book: fn(&DrcBook, &DrcTerms) -> Vec<Fault>,
}

/// What the user should know about the files, each line once.
#[derive(Debug, Default)]
pub struct Remarks {
    /// How they were read.
    pub notes: Vec<String>,
    /// What they hold that would change a figure, and was not used.
    pub warnings: Vec<String>,
}

pub enum AnyBook {
    Credit(Box<Book>),
    Trading(Box<DrcBook>),
}

/// Without its folder, since a bad row's reason is part of the query, and so of its hash.
fn name_or<'a>(input: &'a Input, unnamed: &'a str) -> &'a str {
    input.name.rsplit(std::path::is_separator).next().filter(|name| !name.is_empty()).unwrap_or(unnamed)
}

fn has_model(terms: &DrcTerms) -> bool {
    !terms.approach.starts_with("standardi")
}

pub struct Reader {
    options: Options,
    /// Those of the options that no file has had a use for yet.
    unused: Options,
    context: Context,
    checks: Checks,
    meter: Meter,
    /// Those of the rows of the last book whose bad rows were kept.
    lines: Vec<u32>,
    remarks: Remarks,
}

impl Reader {
    pub fn new(options: Options) -> Self {
        let checks = Checks { book: |_| Vec::new(), drc_book: |_, _| Vec::new() };
        let (mut context, meter, remarks): (Context, _, _) = Default::default();
        context.tables.currency.clone_from(&options.currency);
        context.lgd = options.lgd.or(options.recovery.map(book::one_less));
        Self { unused: options.clone(), options, context, checks, meter, lines: Vec::new(), remarks }
    }

    /// They are run on a book with cells that cannot be read, which the service would never see.
    pub fn with_checks(self, checks: Checks) -> Self {
        Self { checks, ..self }
    }

    pub fn with_meter(self, meter: Meter) -> Self {
        Self { meter, ..self }
    }

    pub fn is_strict(&self) -> bool {
        self.options.strict
    }

    /// For the books and trades that follow.
    pub fn set_uses(&mut self, uses: &[Use]) {
        self.context.uses = uses.to_vec();
    }

    /// For the dates of the files that follow.
    pub fn set_calendar(&mut self, calendar: Calendar) {
        self.context.calendar = calendar;
    }

    /// Read this before the book, whose headings may then name the factors in any letter case.
    pub fn factors(&mut self, input: &Input) -> Result<CorrelationMatrix, Error> {
        let matrix =
            self.read(input, Some("factors"), &[], &tables::matrix_likeness, tables::read_factors)?;
        self.context.factors.clone_from(&matrix.names);
        Ok(matrix)
    }

    /// Read this before the curves and the book, which may then name the states in any letter case.
    pub fn transitions(&mut self, input: &Input) -> Result<TransitionMatrix, Error> {
        let matrix = self.read(
            input,
            Some("transitions"),
            &[],
            &tables::matrix_likeness,
            migration::read_transitions,
        )?;
        self.context.states.clone_from(&matrix.states);
        Ok(matrix)
    }

    /// Read this before the book, whose coupons and maturities are otherwise labels.
    pub fn curves(&mut self, input: &Input) -> Result<ForwardCurves, Error> {
        let states = self.context.states.clone();
        self.context.bonds = true;
        self.read(input, Some("curves"), &[], &migration::curves_likeness, |sheet| {
            migration::read_curves(sheet, &states)
        })
    }

    pub fn ratings(&mut self, input: &Input) -> Result<Vec<RatingPd>, Error> {
        self.read_columns(input, Some("ratings"), tables::read_ratings)
    }

    /// The positions of a trading book, with the columns `labels`. A second book must have the first one's unit.
    pub fn drc_book(&mut self, input: &Input, labels: &[&str], terms: &DrcTerms) -> Result<DrcBook, Error> {
        self.trading_book(input, labels, false, terms)
    }

    /// Read this before the positions, which then need a currency column.
    pub fn exchange_rates(&mut self, input: &Input) -> Result<Vec<ExchangeRate>, Error> {
        let reporting = self.options.currency.clone();
        let rates = self.read_headed(input, Some("fx"), drc::rates_heading, |sheet| {
            drc::read_rates(sheet, reporting.as_deref())
        })?;
        self.context.tables.rates =
            Arc::new(rates.iter().map(|own| (own.currency.to_uppercase(), own.rate)).collect());
        Ok(rates)
    }

    /// Read this first. A heading that the options name keeps that name.
    pub fn mapping(&mut self, input: &Input) -> Result<(), Error> {
        let mapping = self.read_headed(input, Some("mapping"), Mapping::heading, Mapping::read)?;
        self.options.columns.extend(mapping.headings.iter().cloned());
        self.context.tables.mapping = mapping.into();
        Ok(())
    }

    /// Read this before the positions.
    pub fn issuers(&mut self, input: &Input) -> Result<(), Error> {
        let (origin, keeps_bad_rows) = (name_or(input, "the issuers"), self.options.keeps_bad_rows);
        let issuers = self.read_headed(input, Some("issuers"), drc::heading, |sheet| {
            sheet.bad_rows = keeps_bad_rows.then(BadRows::default);
            Issuers::read(sheet, origin)
        })?;
        self.context.tables.issuers = Some(issuers.into());
        Ok(())
    }

    /// Read this before the positions.
    pub fn constituents(&mut self, input: &Input) -> Result<(), Error> {
        let read = |sheet: &mut Sheet| Constituents::read(sheet, name_or(input, "the constituents"));
        self.context.tables.constituents =
            Some(self.read_headed(input, Some("constituents"), Constituents::heading, read)?.into());
        Ok(())
    }

    /// A table of issuers with all its columns as text, the obligors first.
    pub fn factor_issuers(&mut self, input: &Input) -> Result<Vec<LabelColumn>, Error> {
        let read = |sheet: &mut Sheet| {
            let issuers = Issuers::read(sheet, name_or(input, "the issuers"));
            if sheet.faults.is_empty() { issuers.into_columns(sheet) } else { Vec::new() }
        };
        self.read_headed(input, Some("issuers"), drc::heading, read)
    }

    pub fn market_history(&mut self, input: &Input) -> Result<MarketHistory, Error> {
        let (renamings, calendar) = (self.options.columns.clone(), self.context.calendar);
        self.read(input, None, &renamings, &market::likeness, |sheet| market::read(sheet, calendar))
    }

    /// Of the last book whose bad rows were kept.
    pub fn take_origin(&mut self) -> Origin {
        Origin { options: self.options.clone(), lines: std::mem::take(&mut self.lines) }
    }

    fn trading_book(
        &mut self,
        input: &Input,
        labels: &[&str],
        with_all_labels: bool,
        terms: &DrcTerms,
    ) -> Result<DrcBook, Error> {
        let (context, check) = (self.context.clone(), self.checks.drc_book);
        let purpose = Purpose {
            is_charge: true,
            has_model: has_model(terms),
            are_trades: false,
            labels,
            with_all_labels,
        };
        let keeps_bad_rows = self.options.keeps_bad_rows;
        let (book, money, lines, signed_by) = self.read_headed(input, None, drc::heading, |sheet| {
            sheet.bad_rows = keeps_bad_rows.then(BadRows::default);
            let (rows, money) = drc::read_book(sheet, purpose, &context);
            let book = rows.positions.unwrap_or_default();
            sheet.faults.complete(|| check(&book, terms));
            (book, money, sheet.bad_rows.take().unwrap_or_default().lines, sheet.signed_by.take())
        })?;
        self.lines = lines;
        self.context.factors.extend(book.loadings.iter().map(|column| column.name.clone()));
        (self.context.money, self.context.signed_by) = (Some(money), signed_by);
        Ok(book)
    }

    /// Rows like a trading book's, with the optional columns `remove` and `candidate`. Read this after the book, whose
    /// unit of money the trades must have. They keep all their labels, and need not have these.
    pub fn drc_trades(
        &mut self,
        input: &Input,
        labels: &[&str],
        terms: &DrcTerms,
    ) -> Result<DrcTrades, Error> {
        let context = self.context.clone();
        let purpose = Purpose {
            is_charge: true,
            has_model: has_model(terms),
            are_trades: true,
            labels,
            with_all_labels: true,
        };
        let flag = self.context.money.as_ref().map(|_| "what-if").or(self.has_sheet_for("what-if"));
        self.read_headed(input, flag, drc::heading, |sheet| drc::read_book(sheet, purpose, &context).0)
    }

    /// Trades that come without a book may be a command's main file.
    fn has_sheet_for(&self, flag: &'static str) -> Option<&'static str> {
        self.unused.sheets.iter().find_map(|sheet| sheet.flag.filter(|&own| own == flag))
    }

    /// Read this after the book, whose unit of money the limits must have.
    pub fn limits(&mut self, input: &Input) -> Result<Vec<DrcLimit>, Error> {
        let context = self.context.clone();
        self.read_headed(input, Some("limits"), drc::limits_heading, |sheet| {
            drc::read_limits(sheet, &context)
        })
    }

    /// A book of either kind with all its labels. It is a trading book if it has `terms`, or else the columns of one.
    pub fn live_book(&mut self, input: &Input, terms: &DrcTerms) -> Result<AnyBook, Error> {
        match !terms.approach.is_empty() || self.has_trading_columns(input) {
            true => self.trading_book(input, &[], true, terms).map(|book| AnyBook::Trading(book.into())),
            false => self.book(input, Labels::Stored(None)).map(|book| AnyBook::Credit(book.into())),
        }
    }

    /// Whether its headings are those of a trading book.
    pub fn has_trading_columns(&self, input: &Input) -> bool {
        let mut trial = Self { meter: self.meter.clone(), ..Self::new(self.options.clone()) };
        let is_trading = Cell::new(false);
        let look = |sheet: &mut Sheet| {
            let has = |name: &str| {
                sheet
                    .headings
                    .iter()
                    .any(|heading| heading.name == name && !heading.text.eq_ignore_ascii_case("loss"))
            };
            let has_amounts = has("market_value")
                || has("jump_to_default")
                || crate::extract::Values::find(sheet).can_value(has("notional"));
            let has_classes = crate::extract::Classes::find(sheet).has_classes();
            is_trading.update(|is| is || ((has("seniority") || has_classes) && has_amounts));
        };
        // Whatever is wrong with it shows again when it is read.
        let _ = trial.read_headed(input, None, drc::heading, look);
        is_trading.get()
    }

    /// The charges of earlier weeks. Read this after the book, whose unit of money they must have.
    pub fn history(&mut self, input: &Input) -> Result<Vec<f64>, Error> {
        let context = self.context.clone();
        self.read_headed(input, Some("history"), drc::heading, |sheet| history::read(sheet, &context))
    }

    /// A second book must have the first one's unit of money.
    pub fn book(&mut self, input: &Input, labels: Labels) -> Result<Book, Error> {
        self.use_lgd()?;
        let (context, check) = (self.context.clone(), self.checks.book);
        let (book, money, signed_by) = self.read_columns(input, None, |sheet| {
            let (rows, money) = book::read(sheet, labels, false, &context);
            let book = rows.positions.unwrap_or_default();
            sheet.faults.complete(|| check(&book));
            (book, money, sheet.signed_by.take())
        })?;
        self.context = Context {
            factors: book.loadings.iter().map(|column| column.name.clone()).collect(),
            money: Some(money),
            signed_by,
            ..context
        };
        Ok(book)
    }

    /// Rows like a book's, with the optional columns `remove` and `candidate`. Read this after the book,
    /// whose unit of money the trades must have.
    pub fn trades(&mut self, input: &Input, labels: &[&str]) -> Result<Trades, Error> {
        self.use_lgd()?;
        let context = self.context.clone();
        let flag = self.context.money.as_ref().map(|_| "what-if").or(self.has_sheet_for("what-if"));
        self.read_columns(input, flag, |sheet| book::read(sheet, Labels::Only(labels), true, &context).0)
    }

    /// Read this after the book, whose unit of money the losses must have.
    pub fn losses(&mut self, input: &Input) -> Result<Vec<f64>, Error> {
        let context = self.context.clone();
        self.read_columns(input, Some("losses"), |sheet| crate::losses::read(sheet, &context))
    }

    /// The column with this heading. The default is the only column, or that of the losses.
    pub fn amounts(&mut self, input: &Input, column: Option<&str>) -> Result<Vec<f64>, Error> {
        let (renamings, likeness) =
            (self.options.columns.clone(), |rows: &[Row]| crate::amounts::likeness(rows, column));
        self.read(input, None, &renamings, &likeness, |sheet| crate::amounts::read(sheet, column))
    }

    /// The columns with the headings in `only`, or if there are none, all that hold counts.
    pub fn counts(&mut self, input: &Input, only: &[String]) -> Result<Vec<CountColumn>, Error> {
        let renamings = self.options.columns.clone();
        self.read(input, None, &renamings, &counts::likeness, |sheet| counts::read(sheet, only))
    }

    fn use_lgd(&mut self) -> Result<(), Error> {
        match (self.unused.lgd.take(), self.unused.recovery.take()) {
            (Some(_), Some(_)) => {
                Err(Error::one("--recovery", "an LGD is given too; keep one of the two".to_owned()))
            }
            (Some(share), None) | (None, Some(share)) if !(0.0..=1.0).contains(&share) => {
                let flag = if self.options.lgd.is_some() { "--lgd" } else { "--recovery" };
                Err(Error::one(
                    flag,
                    format!("{share} is not a number from 0 to 1; give a fraction, such as 0.45"),
                ))
            }
            _ => Ok(()),
        }
    }

    /// An option that fitted no file is a fault,
    /// since the column that it was meant to replace may have been used.
    pub fn finish(self) -> Result<Remarks, Error> {
        let (origin, fault) = match (self.unused.columns.first(), self.unused.sheets.first()) {
            (Some(column), _) => (
                "--column",
                format!("no file has the heading {}; check its spelling", quoted(&column.heading)),
            ),
            (_, Some(sheet)) => (
                "--sheet",
                format!("no file is left to have the sheet {}; name one sheet per file", quoted(&sheet.name)),
            ),
            (None, None) if self.unused.lgd.or(self.unused.recovery).is_some() => (
                "--lgd",
                "no file of positions is read that it could hold for; leave out --lgd and --recovery"
                    .to_owned(),
            ),
            (None, None) => return Ok(self.remarks),
        };
        Err(Error::one(origin, fault))
    }

    /// Reads a table whose columns are known by name.
    fn read_columns<T>(
        &mut self,
        input: &Input,
        flag: Option<&str>,
        read: impl Fn(&mut Sheet) -> T,
    ) -> Result<T, Error> {
        self.read_headed(input, flag, Heading::new, read)
    }

    /// `heading` says which column a text names.
    fn read_headed<T>(
        &mut self,
        input: &Input,
        flag: Option<&str>,
        heading: fn(&str, &[Renaming]) -> Heading,
        read: impl Fn(&mut Sheet) -> T,
    ) -> Result<T, Error> {
        let (renamings, mapping) = (self.options.columns.clone(), self.context.tables.mapping.clone());
        let known_names = |rows: &[Row]| {
            let names = rows[0].texts().map(|text| heading(text, &renamings).name);
            let states = rows[0].texts().filter_map(migration::state_in).map(str::to_owned);
            names.chain(states).filter(|name| !name.is_empty()).collect::<HashSet<_>>().len()
        };
        self.read(input, flag, &renamings, &known_names, |sheet| {
            sheet.headings.iter_mut().for_each(|known| *known = heading(&known.text, &renamings));
            mapping.apply(sheet);
            read(sheet)
        })
    }

    fn read<T>(
        &mut self,
        input: &Input,
        flag: Option<&str>,
        renamings: &[Renaming],
        likeness: Likeness,
        read: impl Fn(&mut Sheet) -> T,
    ) -> Result<T, Error> {
        let refuse_all = |faults| Error { origin: input.name.clone(), faults };
        let refuse = |fault| Error::one(&input.name, fault);
        let bytes = source::unpacked(&input.bytes, &self.meter).map_err(refuse)?;
        let choice = self.unused.sheets.iter().position(|sheet| sheet.flag == flag);
        let choice = choice.map(|at| self.unused.sheets.remove(at).name);
        // Of two workbooks in one role, the second has the first one's sheet unless another is named.
        let repeated =
            self.options.sheets.iter().rfind(|sheet| sheet.flag == flag && bytes.starts_with(b"PK"));
        let choice = choice.or_else(|| Some(repeated?.name.clone()));
        let sheet_flag = format!("--sheet {}NAME", flag.map(|flag| format!("{flag}=")).unwrap_or_default());
        let mut source = match &input.columns {
            Some(columns) => Source::Columns(columns),
            None => Source::open(&bytes, self.options.encoding, choice.as_deref(), &sheet_flag, &self.meter)
                .map_err(refuse)?,
        };
        let top = top::find(&mut source, likeness, &sheet_flag).map_err(refuse)?;
        if let (Layout::Grid(index), sheets @ [_, _, ..]) = (top.layout, source.sheets()) {
            let note = format!("the sheet {} is read, for no other has such a table", quoted(&sheets[index]));
            self.remarks.notes.push(about(&input.name, &note));
        }
        let mut notation =
            Notation::new(self.options.decimal, top.layout == Layout::COMMAS || top.is_in_memory);
        loop {
            let mut sheet =
                Sheet::new(source.rows(top.layout).map_err(refuse)?, &top, renamings, notation, &self.meter)
                    .map_err(refuse)?;
            let value = read(&mut sheet);
            if sheet.notation.guessed && sheet.notation.mark == Some(DecimalMark::Comma) {
                notation = sheet.notation.settled();
                continue;
            }
            sheet.finish();
            if self.options.strict {
                std::mem::take(&mut sheet.warnings)
                    .finish("warnings")
                    .into_iter()
                    .for_each(|warning| sheet.faults.add(warning.description));
            }
            if !sheet.faults.is_empty() {
                return Err(refuse_all(sheet.faults.finish("faults")));
            }
            let used = |column: &Renaming| {
                !renamings.is_empty() && sheet.headings.iter().any(|heading| column.fits(&heading.text))
            };
            self.unused.columns.retain(|column| !used(column));
            let add = |told: &mut Vec<String>, listing: Listing, kind: &str| {
                for line in listing.finish(kind).iter().map(|remark| about(&input.name, &remark.description))
                {
                    told.extend((!told.contains(&line)).then_some(line));
                }
            };
            add(&mut self.remarks.notes, sheet.notes, "notes");
            add(&mut self.remarks.warnings, sheet.warnings, "warnings");
            return Ok(value);
        }
    }
}
