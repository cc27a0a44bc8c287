//! Trades checked against a book: the changes that they make to it, one per candidate.

use super::input::{self, LabelColumn, Model, Positions};
use super::rows::Rows;
use super::{Book, Correlation, Pick, columns, doubts};
use crate::limits;
use foldhash::{HashMap, HashSet};
use lossfold_run::{Quoted, Violations};
use lossfold_vocabulary::{Spellings, doubt_id, other_cases};
use std::mem::take;

/// Finds a book's rows by id and by obligor.
#[derive(Debug)]
pub(super) struct Index {
    ids: HashMap<String, usize>,
    obligors: HashMap<String, Vec<usize>>,
    spellings: Spellings,
}

impl Index {
    fn new(book: &Book) -> Self {
        let mut obligors = HashMap::<String, Vec<usize>>::default();
        for row in (0..book.position_count()).filter(|&row| !book.obligor(row).is_empty()) {
            obligors.entry(book.obligor(row).to_owned()).or_default().push(row);
        }
        let mut spellings = Spellings::with_capacity(obligors.len());
        for row in (0..book.position_count()).filter(|&row| book.lead(row) == row) {
            spellings.add(book.obligor(row), row);
        }
        Self { ids: book.ids.iter().cloned().zip(0..).collect(), obligors, spellings }
    }
}

#[derive(Debug)]
pub struct Trades {
    /// One row per trade. Those of removals mean nothing.
    pub(super) rows: Book,
    pub(crate) changes: Vec<Change>,
    pub(crate) are_candidates: bool,
}

/// What one candidate does to the book.
#[derive(Debug, Default)]
pub struct Change {
    pub candidate: String,
    /// Those of its trades, removals included.
    pub(super) rows: Vec<usize>,
    /// The book's rows that are removed or replaced.
    pub(super) gone: HashSet<usize>,
    pub(super) trades: Vec<Trade>,
}

#[derive(Clone, Debug)]
pub(super) struct Trade {
    pub row: usize,
    pub replaces: Option<usize>,
    pub obligor: String,
}

impl Trades {
    /// `model` is the one that the book was checked with.
    pub fn new(book: &Book, trades: input::Trades, model: &Model) -> Result<Self, Violations> {
        Self::checked(book, trades, model).map_err(|mut faults| {
            for fault in &mut faults.listed {
                let field = fault.field.strip_prefix("book").unwrap_or("");
                fault.field = match field.starts_with(".remove") || field.starts_with(".candidate") {
                    true => format!("what_if{field}"),
                    false => format!("what_if.positions{field}"),
                };
            }
            faults
        })
    }

    fn checked(book: &Book, trades: input::Trades, model: &Model) -> Result<Self, Violations> {
        let input::Trades { mut positions, remove, candidate } = trades;
        let len = count_rows(&positions, &remove, &candidate)?;
        let (ids, obligors) = (take(&mut positions.id), take(&mut positions.obligor));
        let mut rows = Rows { ignored: &remove, ..Rows::new(&ids, len) };
        let mut traded = Book::default();
        if remove.is_empty() || remove.contains(&false) {
            match_loadings(book, &mut positions)?;
            match_sectors(book, &mut positions)?;
            if book.has_random_lgd() && positions.lgd_sd.is_empty() {
                let problem = "the book has random LGDs and the trades have no lgd_sd; give them exposure, lgd and lgd_sd, with 0 for a fixed LGD";
                return Err(Violations::one("book.lgd_sd", problem));
            }
            let ratings = if positions.pd.is_empty() { model.ratings.clone() } else { Vec::new() };
            let model = Model { ratings, ..model.clone() };
            traded = Book::of_rows(&mut positions, &model, book.copula.clone(), &mut rows)?;
            traded.scale_pds(&model, &mut rows.faults);
            traded.warnings.retain(|warning| !book.warnings.contains(warning));
            if let Some(place) = traded.warnings.iter().position(|own| own == super::recovery::NO_CORRELATION)
                && book.has_random_lgd()
            {
                traded.warnings.remove(place);
                let doubt = "The book has lgd_rho and the trades do not, so their LGDs do not rise in bad years. Give them the column.";
                doubts::raise(
                    doubt.to_owned(),
                    "book.lgd_rho",
                    &model,
                    &mut rows.faults,
                    &mut traded.warnings,
                );
            }
            traded.labels = super::labels(positions);
        }
        rows.faults.check()?;
        rows.ignored = &[];

        let mut by_candidate: Vec<(&str, Vec<usize>)> = Vec::new();
        let mut places = HashMap::default();
        for row in 0..len {
            let name = candidate.get(row).map_or("", String::as_str);
            if name.is_empty() && !candidate.is_empty() {
                rows.fault(
                    row,
                    "candidate",
                    "the cell is empty; name the candidate that this trade is part of",
                );
            }
            let place = *places.entry(name).or_insert_with(|| {
                by_candidate.push((name, Vec::new()));
                by_candidate.len() - 1
            });
            by_candidate[place].1.push(row);
        }
        if by_candidate.len() > limits::CANDIDATES {
            let (count, most) = (by_candidate.len(), limits::CANDIDATES);
            let problem =
                format!("there are {count} candidates and the limit is {most}; price them in several calls");
            return Err(Violations::one("book.candidate", problem));
        }
        let change = |(name, members): (&str, Vec<usize>)| {
            let mut change = Change::new(book, &members, &obligors, &remove, &mut rows);
            change.check_obligors(book, &traded, &mut rows);
            (change.candidate, change.rows) = (name.to_owned(), members);
            change
        };
        let changes = by_candidate.into_iter().map(change).collect();
        if let Some(doubt) = spelling_doubt(book, &obligors) {
            doubts::raise(doubt, "book.obligor", model, &mut rows.faults, &mut traded.warnings);
        }
        if let Some(doubt) = id_doubt(book, &ids) {
            doubts::raise(doubt, "book.id", model, &mut rows.faults, &mut traded.warnings);
        }
        rows.faults.check()?;
        traded.ids = ids;
        Ok(Self { rows: traded, changes, are_candidates: !candidate.is_empty() })
    }

    /// With doubts that came up while they were completed from the book.
    pub fn doubted(mut self, doubts: &[String], model: &Model) -> Result<Self, Violations> {
        let mut faults = Violations::default();
        for doubt in doubts {
            doubts::raise(doubt.clone(), "what_if.positions", model, &mut faults, &mut self.rows.warnings);
        }
        faults.check().map(|()| self)
    }

    pub(crate) fn have_exposures(&self) -> bool {
        self.rows.has_exposures() || self.rows.position_count() == 0
    }

    pub fn warnings(&self) -> impl Iterator<Item = String> {
        self.rows.warnings.iter().map(|warning| format!("In the trades: {warning}"))
    }
}

fn id_doubt(book: &Book, ids: &[String]) -> Option<String> {
    let is_known = |id: &String| book.index().ids.contains_key(id);
    let doubt = |id: &String| Some(doubt_id(Quoted(id), Quoted(&other_cases(id).find(is_known)?)));
    ids.iter().filter(|id| !is_known(id)).find_map(doubt)
}

/// A trade on an obligor that the book spells otherwise would not net with it.
fn spelling_doubt(book: &Book, obligors: &[String]) -> Option<String> {
    let mut seen = HashSet::default();
    let new = obligors
        .iter()
        .map(String::as_str)
        .filter(|&name| book.rows_of(name).is_empty() && seen.insert(name));
    let new: Vec<&str> = new.collect();
    let in_book =
        new.iter().filter_map(|&name| Some((book.obligor(book.index().spellings.find(name)?), name)));
    doubts::about_pairs(in_book).or_else(|| doubts::about_spellings(new.iter().copied()))
}

fn count_rows(positions: &Positions, remove: &[bool], candidate: &[String]) -> Result<usize, Violations> {
    if positions.id.is_empty()
        && positions.loss.is_empty()
        && positions.exposure.is_empty()
        && positions.rating.is_empty()
    {
        return Err(Violations::one("book", "there are no trades; give at least one row"));
    }
    let (len, mut faults) = (columns::count_rows(positions)?, Violations::default());
    for (name, found) in [("remove", remove.len()), ("candidate", candidate.len())] {
        if found != 0 && found != len {
            faults.add(
                format!("book.{name}"),
                format!("column {name} has {found} entries and there are {len} trades; give one per row"),
            );
        }
    }
    faults.check().map(|()| len)
}

/// Checks that the trades give their correlation as the book does, and puts their columns in its order.
fn match_loadings(book: &Book, trades: &mut Positions) -> Result<(), Violations> {
    let heading = |name: &str, picks: bool| match picks {
        true => format!("{} with its factor_ column", Quoted(name)),
        false => Quoted(name).to_string(),
    };
    let wanted: Vec<String> = match book.loadings.correlation {
        Correlation::Frailty => return Ok(()),
        _ if book.sectors.is_some() => return Ok(()),
        Correlation::None | Correlation::CommonRho => Vec::new(),
        _ => (book.loadings.columns.iter())
            .map(|column| heading(column.heading().name, matches!(column.pick, Pick::PerRow(_))))
            .collect(),
    };
    let of =
        |column: &input::LoadingColumn| heading(&format!("beta_{}", column.name), !column.factor.is_empty());
    let given: Vec<String> = trades
        .loadings
        .iter()
        .map(of)
        .chain((!trades.rho.is_empty()).then(|| heading("rho", false)))
        .collect();
    let mut faults = Violations::default();
    for missing in wanted.iter().filter(|column| !given.contains(column)) {
        faults
            .add("book.loadings", format!("the book has the column {missing} and the trades do not; add it"));
    }
    for extra in given.iter().filter(|column| !wanted.contains(column)) {
        faults.add(
            "book.loadings",
            format!("the trades have the column {extra} and the book does not; give both the same columns"),
        );
    }
    let place = |column: &input::LoadingColumn| {
        book.loadings
            .columns
            .iter()
            .position(|known| known.heading().name.strip_prefix("beta_") == Some(&column.name))
    };
    trades.loadings.sort_by_cached_key(place);
    faults.check()
}

/// Puts the trades' weights in the order of the book's sectors.
fn match_sectors(book: &Book, trades: &mut Positions) -> Result<(), Violations> {
    let (Some(sectors), Some(given)) = (&book.sectors, &mut trades.sector_weights) else { return Ok(()) };
    let place = |column: &input::SectorColumn| {
        sectors.iter().position(|sector| sector.name.to_lowercase() == column.sector.to_lowercase())
    };
    given.sort_by_cached_key(place);
    let is_alike = given.iter().map(place).eq((0..sectors.len()).map(Some));
    if is_alike
        || (given.is_empty() && matches!(&sectors[..], [only] if only.weights.iter().all(|&own| own == 1.0)))
    {
        return Ok(());
    }
    Err(Violations::one("book", "the trades have other weight_ columns than the book; give both the same"))
}

impl Change {
    fn new(book: &Book, members: &[usize], obligors: &[String], remove: &[bool], rows: &mut Rows) -> Self {
        let (mut change, mut seen, ids) = (Self::default(), HashMap::default(), rows.ids);
        for &row in members {
            let id = ids.get(row).filter(|id| !id.is_empty());
            let first = id.map_or(row, |id| *seen.entry(id).or_insert(row));
            if first != row {
                rows.fault(row, "id", format_args!("row {} has the same id; keep one", first + 1));
            }
            let replaces = id.and_then(|id| book.index().ids.get(id)).copied();
            change.gone.extend(replaces);
            if !remove.get(row).is_some_and(|&remove| remove) {
                let kept = || replaces.map_or("", |row| book.obligor(row)).to_owned();
                change.trades.push(Trade {
                    row,
                    replaces,
                    obligor: obligors.get(row).cloned().unwrap_or_else(kept),
                });
            } else if replaces.is_none() {
                rows.fault(row, "remove", "the book has no position with this id; give the id of one, since row numbers never match");
            }
        }
        let count = book.position_count() - change.gone.len() + change.trades.len();
        if !(1..=limits::POSITIONS).contains(&count) {
            rows.fault(
                members[0],
                "id",
                format_args!(
                    "the trades leave the book with {count} positions; keep from 1 to {}",
                    limits::POSITIONS
                ),
            );
        }
        change
    }

    /// A trade must agree with the positions of its obligor that stay, and with the other trades.
    pub(super) fn check_obligors(&self, book: &Book, traded: &Book, rows: &mut Rows) {
        let mut leads = HashMap::default();
        for trade in self.trades.iter().filter(|trade| !trade.obligor.is_empty()) {
            let (other, lead, whose) = *leads.entry(&trade.obligor).or_insert_with(|| {
                let staying = book.rows_of(&trade.obligor).iter().find(|row| !self.gone.contains(row));
                staying.map_or((traded, trade.row, " of the trades"), |&row| (book, row, " of the book"))
            });
            columns::check_agreement(traded, trade.row, other, lead, &trade.obligor, whose, rows);
        }
    }
}

impl Book {
    fn index(&self) -> &Index {
        super::kept(&self.index, || Index::new(self))
    }

    pub fn label(&self, name: &str) -> Option<&LabelColumn> {
        let named = |same: &dyn Fn(&str) -> bool| self.labels.iter().find(|column| same(&column.name));
        named(&|own| own == name).or_else(|| named(&|own| own.to_lowercase() == name.to_lowercase()))
    }

    pub(super) fn obligor(&self, row: usize) -> &str {
        // The model's own columns come last, and a label of the same name never changes the model.
        let column = self.labels.iter().rfind(|column| column.name == "obligor");
        column.filter(|_| !self.leads.is_empty()).map_or("", |column| &column.values[row])
    }

    pub(super) fn rows_of(&self, obligor: &str) -> &[usize] {
        self.index().obligors.get(obligor).map_or(&[], Vec::as_slice)
    }
}
