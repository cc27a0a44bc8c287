//! The columns of either kind of book, by name.

use lossfold_api::v1::{Book, DrcBook, LabelColumn, LoadingColumn, StateLossColumn};
use lossfold_run::checkpoint;
use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    /// A [`Book`].
    Credit,
    /// A [`DrcBook`].
    Trading,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Column {
    Plain(&'static str),
    Beta(String),
    Factor(String),
    StateLoss(String),
    Label(String),
}

pub(crate) const ID: Column = Column::Plain("id");
pub(crate) const OBLIGOR: Column = Column::Plain("obligor");
pub(crate) const MATURITY: Column = Column::Plain("maturity");

pub(crate) fn split_from() -> Column {
    Column::Label(lossfold_vocabulary::SPLIT_FROM.to_owned())
}

impl Column {
    /// Whether it belongs to the obligor or the tranche, and not to one of its positions.
    pub fn is_of_obligor(&self) -> bool {
        const NAMES: &str = "pd rating rho lgd_rho bucket cds_spread cds_recovery credit_risk_weight pd_rating \
            securitisation_risk_weight attachment detachment sts fund_mandate";
        match self {
            Self::Plain(name) => NAMES.split(' ').any(|own| own == *name),
            Self::Beta(_) | Self::Factor(_) => true,
            Self::StateLoss(_) | Self::Label(_) => false,
        }
    }

    pub fn is_correlation(&self) -> bool {
        matches!(self, Self::Plain("rho") | Self::Beta(_) | Self::Factor(_))
    }

    /// Whether it grows with the size of the position.
    pub fn is_amount(&self) -> bool {
        matches!(
            self,
            Self::Plain("notional" | "market_value" | "jump_to_default" | "loss" | "exposure")
                | Self::StateLoss(_)
        )
    }

    /// The field of the message that holds it.
    pub fn field(&self) -> &'static str {
        match self {
            Self::Plain(name) => name,
            Self::Beta(_) | Self::Factor(_) => "loadings",
            Self::StateLoss(_) => "state_losses",
            Self::Label(_) => "labels",
        }
    }

    /// Labels are the same in any letter case.
    fn is(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Label(own), Self::Label(other)) => {
                own == other || own.to_lowercase() == other.to_lowercase()
            }
            (Self::Beta(own), Self::Beta(other)) | (Self::Factor(own), Self::Factor(other)) => own == other,
            _ => self == other,
        }
    }
}

/// Its heading in a file.
impl fmt::Display for Column {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (prefix, name) = match self {
            Self::Plain(name) => ("", *name),
            Self::Beta(name) => ("beta_", name.as_str()),
            Self::Factor(name) => ("factor_", name.as_str()),
            Self::StateLoss(name) => ("loss_", name.as_str()),
            Self::Label(name) => ("", name.as_str()),
        };
        write!(f, "{prefix}{}", lossfold_run::Quoted(name).to_string().trim_matches('"'))
    }
}

/// NaN and the empty text stand for an empty cell.
#[derive(Clone, Debug)]
pub(crate) enum Cells {
    Numbers(Vec<f64>),
    Texts(Vec<String>),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Cell<'a> {
    Number(f64),
    Text(&'a str),
}

impl fmt::Display for Cell<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match *self {
            Self::Number(number) => lossfold_run::Shown(number).fmt(f),
            Self::Text(text) => lossfold_run::Quoted(text).fmt(f),
        }
    }
}

impl Cells {
    pub fn len(&self) -> usize {
        match self {
            Self::Numbers(cells) => cells.len(),
            Self::Texts(cells) => cells.len(),
        }
    }

    /// `None` if it is empty.
    pub fn get(&self, row: usize) -> Option<Cell<'_>> {
        match self {
            Self::Numbers(cells) => Some(cells[row]).filter(|cell| !cell.is_nan()).map(Cell::Number),
            Self::Texts(cells) => Some(cells[row].as_str()).filter(|cell| !cell.is_empty()).map(Cell::Text),
        }
    }

    /// Of the same type as these.
    pub fn with<'a>(&self, cells: impl Iterator<Item = Option<Cell<'a>>>) -> Self {
        match self {
            Self::Numbers(_) => Self::Numbers(
                cells
                    .map(|cell| if let Some(Cell::Number(number)) = cell { number } else { f64::NAN })
                    .collect(),
            ),
            Self::Texts(_) => Self::Texts(
                cells
                    .map(|cell| if let Some(Cell::Text(text)) = cell { text } else { "" }.to_owned())
                    .collect(),
            ),
        }
    }
}

#[derive(Clone, Debug)]
pub struct Table {
    pub kind: Kind,
    pub(crate) len: usize,
    /// None is empty, but their lengths may differ until they have been checked.
    pub(crate) columns: Vec<(Column, Cells)>,
}

/// Both ways between a message and a table. The fields are listed once, and a new one cannot be forgotten.
macro_rules! conversions {
    ($message:ident, $kind:ident, [$($text:ident),*], [$($number:ident),*], [$($states:ident, $further:ident)?]) => {
        impl From<$message> for Table {
            fn from(#[allow(unused_mut, reason = "a trading book has no further numbers")] mut book: $message) -> Self {
                $(if !book.$further.is_empty() {
                    book.numbers_to_labels();
                })?
                let $message { $($text,)* $($number,)* $($states, $further: _,)? loadings, labels } = book;
                let mut columns = vec![
                    $((Column::Plain(stringify!($text)), Cells::Texts($text)),)*
                    $((Column::Plain(stringify!($number)), Cells::Numbers($number)),)*
                ];
                for LoadingColumn { name, beta, factor } in loadings {
                    columns.push((Column::Beta(name.clone()), Cells::Numbers(beta)));
                    columns.push((Column::Factor(name), Cells::Texts(factor)));
                }
                $(columns.extend($states.into_iter().map(|own| (Column::StateLoss(own.state), Cells::Numbers(own.loss))));)?
                columns.extend(labels.into_iter().map(|own| (Column::Label(own.name), Cells::Texts(own.values))));
                columns.retain(|column| column.1.len() > 0);
                Self { kind: Kind::$kind, len: columns.iter().map(|column| column.1.len()).max().unwrap_or(0), columns }
            }
        }

        impl From<Table> for $message {
            fn from(table: Table) -> Self {
                let (mut book, mut picks) = (Self::default(), Vec::new());
                for column in table.columns {
                    match column {
                        $((Column::Plain(stringify!($text)), Cells::Texts(cells)) => book.$text = cells,)*
                        $((Column::Plain(stringify!($number)), Cells::Numbers(cells)) => book.$number = cells,)*
                        $((Column::StateLoss(state), Cells::Numbers(loss)) => book.$states.push(StateLossColumn { state, loss }),)?
                        (Column::Beta(name), Cells::Numbers(beta)) => book.loadings.push(LoadingColumn { name, beta, factor: Vec::new() }),
                        (Column::Factor(name), Cells::Texts(factor)) => picks.push((name, factor)),
                        (Column::Label(name), Cells::Texts(values)) => book.labels.push(LabelColumn { name, values }),
                        (column, _) => unreachable!("{column} is of the other kind of book"),
                    }
                }
                for (name, factor) in picks {
                    match book.loadings.iter_mut().find(|column| column.name == name && column.factor.is_empty()) {
                        Some(column) => column.factor = factor,
                        None => book.loadings.push(LoadingColumn { name, beta: Vec::new(), factor }),
                    }
                }
                book
            }
        }
    };
}

conversions!(
    Book,
    Credit,
    [id, obligor, rating],
    [loss, exposure, lgd, pd, rho, lgd_sd, lgd_rho, coupon, maturity],
    [state_losses, numbers]
);
conversions!(
    DrcBook,
    Trading,
    [
        id,
        obligor,
        seniority,
        bucket,
        rating,
        instrument,
        drc_class,
        tranche,
        sts,
        fund_mandate,
        obligor_entity,
        pd_rating,
        fault
    ],
    [
        notional,
        market_value,
        jump_to_default,
        maturity,
        credit_risk_weight,
        pd,
        cds_spread,
        cds_recovery,
        lgd,
        lgd_sd,
        lgd_rho,
        rho,
        securitisation_risk_weight,
        attachment,
        detachment
    ],
    []
);

impl Table {
    pub fn row_count(&self) -> usize {
        self.len
    }

    pub(crate) fn cells(&self, column: &Column) -> Option<&Cells> {
        self.columns.iter().find(|own| own.0.is(column)).map(|own| &own.1)
    }

    pub(crate) fn cell(&self, column: &Column, row: usize) -> Option<Cell<'_>> {
        self.cells(column)?.get(row)
    }

    pub(crate) fn text(&self, column: &Column, row: usize) -> Option<&str> {
        if let Cell::Text(text) = self.cell(column, row)? { Some(text) } else { None }
    }

    pub(crate) fn set(&mut self, column: &Column, cells: Cells) {
        match self.columns.iter_mut().find(|own| own.0.is(column)) {
            Some(own) => *own = (column.clone(), cells),
            None => self.columns.push((column.clone(), cells)),
        }
    }

    /// Whether the first amount of a row that is not zero is negative.
    pub(crate) fn is_short(&self, row: usize) -> Option<bool> {
        let names = ["notional", "market_value", "jump_to_default", "loss", "exposure"];
        names.into_iter().find_map(|name| match self.cell(&Column::Plain(name), row)? {
            Cell::Number(amount) if amount != 0.0 => Some(amount < 0.0),
            Cell::Number(_) | Cell::Text(_) => None,
        })
    }

    pub fn labels(&self) -> impl Iterator<Item = &str> {
        self.columns
            .iter()
            .filter_map(|own| if let Column::Label(name) = &own.0 { Some(name.as_str()) } else { None })
    }

    /// A column that has not one entry for each row, with how many it has.
    pub fn uneven_column(&self) -> Option<(String, usize)> {
        self.columns.iter().find(|own| own.1.len() != self.len).map(|own| (own.0.to_string(), own.1.len()))
    }

    pub fn bytes(&self) -> usize {
        let of = |cells: &Cells| match cells {
            Cells::Numbers(cells) => size_of_val(&cells[..]),
            Cells::Texts(cells) => {
                cells.iter().map(|cell| size_of::<String>() + cell.len().next_multiple_of(8)).sum()
            }
        };
        self.columns.iter().map(|own| size_of::<(Column, Cells)>() + of(&own.1)).sum()
    }

    /// These rows alone, in this order.
    pub fn select(&self, rows: &[usize]) -> Self {
        let column = |(column, cells): &(Column, Cells)| {
            checkpoint();
            (column.clone(), cells.with(rows.iter().map(|&row| cells.get(row))))
        };
        Self { kind: self.kind, len: rows.len(), columns: self.columns.iter().map(column).collect() }
    }

    /// Returns false and changes nothing unless the chunk has the same columns, each with one entry per row.
    #[must_use]
    pub fn append(&mut self, chunk: Self) -> bool {
        let names = |table: &Self| Vec::from_iter(table.columns.iter().map(|own| own.0.clone()));
        if chunk.kind != self.kind || chunk.uneven_column().is_some() {
            return false;
        } else if self.len == 0 {
            *self = chunk;
            return true;
        } else if names(self) != names(&chunk) {
            return chunk.len == 0;
        }
        self.len += chunk.len;
        for ((_, own), (_, more)) in self.columns.iter_mut().zip(chunk.columns) {
            match (own, more) {
                (Cells::Numbers(own), Cells::Numbers(more)) => own.extend(more),
                (Cells::Texts(own), Cells::Texts(more)) => own.extend(more),
                _ => unreachable!("a column has one type"),
            }
        }
        true
    }

    /// The rows in chunks of about so many bytes on the wire.
    pub fn chunks(&self, bytes: usize) -> impl Iterator<Item = Self> {
        let width = |row: usize| {
            let of = |cells: &Cells| if let Cells::Texts(cells) = cells { cells[row].len() + 3 } else { 8 };
            self.columns.iter().map(|own| of(&own.1)).sum::<usize>()
        };
        let mut end = 0;
        std::iter::from_fn(move || {
            let (start, mut filled) = (end, 0);
            while end < self.len && filled < bytes {
                (filled, end) = (filled + width(end), end + 1);
            }
            (end > start).then(|| self.select(&Vec::from_iter(start..end)))
        })
    }

    /// Multiplies every amount.
    pub(crate) fn scale(&mut self, factor: f64) {
        for (_, cells) in self.columns.iter_mut().filter(|own| own.0.is_amount()) {
            if let Cells::Numbers(cells) = cells {
                cells.iter_mut().for_each(|cell| *cell *= factor);
            }
        }
    }

    /// Counts the maturities from so many days later. One of whole days gets the bits that its date would give.
    pub(crate) fn age(&mut self, days: i64) {
        const DAYS: f64 = 365.0;
        /// What stands for never.
        const LONGEST: f64 = 1000.0;
        let maturities = self.columns.iter_mut().find(|own| own.0 == MATURITY && days != 0);
        let Some((_, Cells::Numbers(years))) = maturities else { return };
        for years in years.iter_mut().filter(|years| years.abs() < LONGEST) {
            let (left, whole) = (*years * DAYS, (*years * DAYS).round());
            *years = (if (left - whole).abs() < 1e-6 { whole } else { left } - days as f64) / DAYS;
        }
    }
}
