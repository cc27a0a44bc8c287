//! What each row of a trading book must hold.

use crate::book::SECURITISATION;
use crate::input::{Positions, Terms, number, text};
use crate::rows::Rows;
use crate::{Approach, Book, Bucket, Rules, Seniority, limits, rating, tranche};
use foldhash::HashMap;
use lossfold_credit::limits::{LOSS, POSITIONS};
use lossfold_run::{Quoted, Shown, Violations, checkpoint};
use lossfold_vocabulary::{DrcClass, Grade, Product, Rating};

pub fn shape(given: &Positions) -> Result<(), Violations> {
    let (texts, numbers) = given.columns();
    let plain = texts.into_iter().map(|(name, column)| (name, column.len()));
    let plain = plain.chain(numbers.into_iter().map(|(name, column)| (name, column.len())));
    let picks = given.loadings.iter().map(|column| ("loadings", column.factor.len()));
    let mut lengths: Vec<_> = plain.chain(picks).filter(|column| column.1 > 0).collect();
    lengths.extend(given.loadings.iter().map(|column| ("loadings", column.beta.len())));
    lengths.extend(given.labels.iter().map(|column| ("labels", column.values.len())));

    let (len, mut faults) = (lengths.iter().map(|column| column.1).max().unwrap_or(0), Violations::default());
    if len == 0 {
        faults.add("book", "the book is empty; give at least one position");
    } else if len > POSITIONS {
        faults.add(
            "book",
            format!("the book has {len} positions and the limit is {POSITIONS}; merge or split it"),
        );
    } else if given.seniority.is_empty() {
        faults.add("book.seniority", "the book has no seniority column; give one");
    }
    for (name, found) in lengths.into_iter().filter(|column| column.1 != len) {
        let problem = format!("a column of {name} has {found} entries and the book has {len} rows");
        faults.add(format!("book.{name}"), format!("{problem}; give one per row"));
    }
    faults.check()
}

pub fn rows(book: &Book, terms: &Terms) -> Result<(), Violations> {
    let (given, len, mut rows) = (&book.given, book.len(), book.rows());
    let is_weighted = terms.approach != Approach::Internal;
    for (row, fault) in given.fault.iter().enumerate().filter(|own| !own.1.is_empty()) {
        rows.fault_of_row(row, "fault", fault.chars().take(limits::REASON).collect::<String>());
    }
    ids(given, &mut rows);
    seniorities(book, &mut rows);
    ranges(given, terms.approach, &mut rows);
    for row in 0..len {
        if row % 4096 == 0 {
            checkpoint();
        }
        if book.classes.get(row) == Some(&None) {
            let names = DrcClass::ALL.map(DrcClass::name).join(", ");
            rows.fault(
                row,
                "drc_class",
                format_args!("{} is no class; choose from {names}", Quoted(&given.drc_class[row])),
            );
            continue;
        }
        position(book, row, &mut rows);
        match book.class(row) {
            DrcClass::NonSecuritisation => non_securitisation(book, row, terms, &mut rows),
            _ if is_weighted => securitisation(book, row, &terms.rules, &mut rows),
            DrcClass::Securitisation | DrcClass::CorrelationTrading => {}
        }
    }
    if is_weighted {
        let has_weight =
            |row| book.is_tranche(row) && number(&given.securitisation_risk_weight, row).is_some();
        let lacked = [
            ("bucket", given.bucket.is_empty() && (0..len).any(|row| book.mandate(row).is_none())),
            (
                "rating",
                given.rating.is_empty()
                    && (0..len).any(|row| book.mandate(row).is_none() && !has_weight(row)),
            ),
        ];
        for (column, _) in lacked.into_iter().filter(|own| own.1) {
            let problem = format!("the standardised approach needs a {column} column; give one");
            rows.faults.add(format!("book.{column}"), problem);
        }
        rows.agreed(
            book,
            book.parts(),
            "bucket",
            |row| book.bucket(row),
            |bucket| bucket.name().into_owned(),
        );
    }
    if len > 1 && given.excerpt.is_none() && (0..len).all(|row| book.has_void_amounts(row)) {
        let remedy = "leave the column out, or its cells empty or NaN, to have the jumps computed";
        rows.faults.add(
            "book.jump_to_default",
            format!(
                "every jump_to_default is 0, which replaces the notionals and values beside it; {remedy}"
            ),
        );
    }
    rows.faults.check()
}

fn seniorities(book: &Book, rows: &mut Rows) {
    let mut known = HashMap::default();
    for (row, name) in
        book.given.seniority.iter().enumerate().filter(|own| book.seniorities[own.0] == Seniority::Equity)
    {
        let needs_none =
            text(&book.given.fund_mandate, row).is_some() || book.classes.get(row) == Some(&None);
        if !needs_none && known.entry(name).or_insert_with(|| Seniority::read(name)).is_none() {
            rows.fault(row, "seniority", no_word(name, "seniority", "covered, senior, non-senior or equity"));
        }
    }
}

/// Its instrument, bucket and rating. Any of them can show a securitisation that has not been classed as one.
fn non_securitisation(book: &Book, row: usize, terms: &Terms, rows: &mut Rows) {
    let (given, is_weighted) = (&book.given, terms.approach != Approach::Internal);
    if let Some(mandate) = text(&given.fund_mandate, row) {
        if book.mandate(row).is_none() {
            let remedy = "give the most of each low grade, as in \"defaulted 5%; CCC 20%; B 100%\", or \"investment grade\"";
            rows.fault(row, "fund_mandate", format_args!("{} is no mandate; {remedy}", Quoted(mandate)));
        }
        return;
    }
    if book.products.get(row) == Some(&Some(Product::Securitisation)) {
        let kind = given.instrument[row].split(';').find(|kind| is_securitisation(kind)).unwrap_or_default();
        rows.fault(row, "instrument", format_args!("{} {SECURITISATION}", Quoted(kind)));
    } else if let Some(weight) =
        number(&given.securitisation_risk_weight, row).filter(|&weight| weight != 0.0)
    {
        let problem = format_args!("with a weight of {} the position {SECURITISATION}", Shown(weight));
        rows.fault(row, "securitisation_risk_weight", problem);
    }
    let needs_bucket = is_weighted || !terms.rules.models_sovereigns;
    match given.bucket.get(row).filter(|_| book.buckets[row].is_none()) {
        Some(bucket) if needs_bucket || is_securitisation(bucket) => {
            rows.fault(row, "bucket", no_word(bucket, "bucket", Bucket::choices(DrcClass::NonSecuritisation)))
        }
        _ => {}
    }
    issuer_rating(book, row, is_weighted.then_some(&terms.rules), rows);
}

/// `rules` are given if the rating is to give a weight.
fn issuer_rating(book: &Book, row: usize, rules: Option<&Rules>, rows: &mut Rows) {
    let are_apart = |rules: &Rules| rules.risk_weight(Grade::Aaa) != rules.risk_weight(Grade::Aa);
    match (book.given.rating.get(row), book.ratings[row]) {
        (Some(name), None) if rules.is_some() || rating::is_structured(name) => {
            rows.fault(row, "rating", rating::objection(name))
        }
        (Some(name), Some(Rating { grade: Grade::Aa, .. }))
            if rules.is_some_and(are_apart) && rating::is_first_step(name) =>
        {
            let problem = "has both AAA and AA, which these rules weigh differently; give the rating";
            rows.fault(row, "rating", format_args!("{} {problem}", Quoted(name)))
        }
        _ => {}
    }
}

/// A position of either of the other classes.
fn securitisation(book: &Book, row: usize, rules: &Rules, rows: &mut Rows) {
    let (given, class) = (&book.given, book.class(row));
    match (given.bucket.get(row), book.bucket(row)) {
        (Some(name), None) => {
            let problem = format_args!(
                "{} is no bucket of {}; give {}",
                Quoted(name),
                class.name(),
                Bucket::choices(class)
            );
            rows.fault(row, "bucket", problem)
        }
        (_, Some(Bucket::OtherPools)) if !rules.has_other_bucket => {
            let remedy = "give other-retail or other-wholesale, with a region (CRR 325aa(5))";
            rows.fault(row, "bucket", format_args!("these rules have no bucket \"other\"; {remedy}"))
        }
        _ => {}
    }
    let is_tranched = book.is_tranche(row) || book.products.get(row) == Some(&Some(Product::Securitisation));
    if is_tranched
        && text(&given.tranche, row).is_none()
        && (text(&given.obligor, row).is_some() || !book.is_tranche(row))
    {
        let remedy = "name it, since only positions in one tranche of a pool net (MAR22.29)";
        return rows.fault(row, "tranche", format_args!("it is missing; {remedy}"));
    } else if !is_tranched {
        return issuer_rating(book, row, Some(rules), rows);
    } else if number(&given.securitisation_risk_weight, row).is_some() {
        return;
    }
    match (text(&given.rating, row), book.tranche_ratings.get(row).copied().flatten()) {
        (None, _) if given.rating.is_empty() => {}
        (None, _) => {
            rows.fault(row, "securitisation_risk_weight", "it is missing; give it, or the tranche's rating")
        }
        (Some(name), None) => {
            let remedy = "give an agency's, unrated, or the securitisation_risk_weight";
            rows.fault(row, "rating", format_args!("{} is not a tranche's rating; {remedy}", Quoted(name)))
        }
        (Some(_), Some(_)) => {}
    }
    if let Some(name) = text(&given.seniority, row).filter(|name| tranche::is_senior(name).is_none()) {
        let problem =
            format_args!("{} is not a tranche's seniority; give senior or non-senior", Quoted(name));
        rows.fault(row, "seniority", problem);
    }
    if let Some(word) = text(&given.sts, row).filter(|word| tranche::is_sts(word).is_none()) {
        rows.fault(row, "sts", format_args!("{} is neither yes nor no; write one of them", Quoted(word)));
    }
    match (number(&given.attachment, row), number(&given.detachment, row)) {
        (None, None) => {}
        (Some(low), Some(high)) if low < high => {}
        _ => rows.fault(
            row,
            "detachment",
            "a tranche needs both points or neither; give an attachment below its detachment",
        ),
    }
}

fn position(book: &Book, row: usize, rows: &mut Rows) {
    let given = &book.given;
    let is_debt = book.seniorities[row] != Seniority::Equity;
    match number(&given.maturity, row) {
        None if is_debt && !given.maturity.is_empty() => {
            rows.fault(row, "maturity", "the cell is empty; only equity may have no maturity")
        }
        Some(years) if (-limits::MATURITY..0.0).contains(&years) && !book.is_defaulted(row) => {
            let (days, remedy) = (
                (-365.0 * years).round().max(1.0),
                "take it out, or rate it as defaulted if it was not paid",
            );
            let days = if days == 1.0 { "1 day".to_owned() } else { format!("{days} days") };
            rows.fault(
                row,
                "maturity",
                format_args!("it matured {days} before the day of the book; {remedy}"),
            )
        }
        _ => {}
    }
    match (
        number(&given.jump_to_default, row),
        number(&given.notional, row),
        number(&given.market_value, row),
    ) {
        (Some(_), ..) => {}
        (None, Some(notional), Some(value)) if notional * value < 0.0 => {
            let (value, notional) = (Shown(value), Shown(notional));
            let remedy = "make both negative for a short, and give a derivative its bond-equivalent value or its jump_to_default";
            rows.fault(
                row,
                "market_value",
                format_args!("{value} and the notional {notional} differ in sign; {remedy}"),
            );
        }
        (None, _, None) => rows.fault(row, "market_value", "it is missing; give it, or the jump_to_default"),
        (None, None, _) if is_debt && book.class(row) == DrcClass::NonSecuritisation => {
            rows.fault(row, "notional", "it is missing; give it, or the jump_to_default")
        }
        _ => {}
    }
}

fn is_securitisation(text: &str) -> bool {
    Product::named(text) == Some(Product::Securitisation)
}

/// Why a text is none of the `names` that its column may hold.
fn no_word(text: &str, column: &str, names: &str) -> String {
    match text {
        "" => format!("the cell is empty; give {names}"),
        _ if is_securitisation(text) => format!("{} {SECURITISATION}", Quoted(text)),
        _ => format!("{} is not a {column}; give {names}", Quoted(text)),
    }
}

fn ids(given: &Positions, rows: &mut Rows) {
    let mut seen = HashMap::with_capacity_and_hasher(given.id.len(), Default::default());
    for (row, id) in given.id.iter().enumerate() {
        match *seen.entry(id).or_insert(row) {
            _ if id.is_empty() => {
                rows.fault(row, "id", "the id is empty; give every row one, or leave the column out")
            }
            first if first != row => rows.fault(
                row,
                "id",
                format_args!(
                    "it is a duplicate of the id in row {}; make it unique",
                    given.row_number(first)
                ),
            ),
            _ => {}
        }
    }
}

fn ranges(given: &Positions, approach: Approach, rows: &mut Rows) {
    for (name, column) in given.columns().1 {
        let (range, remedy) = match name {
            "notional" | "market_value" | "jump_to_default" => {
                ((-LOSS / 2.0, LOSS / 2.0), "give an amount of money")
            }
            "maturity" => {
                ((-limits::MATURITY, limits::MATURITY), "give years from now, and show a date as a date")
            }
            "credit_risk_weight" => ((0.0, 12.5), "give a fraction, such as 0.2 for 20%"),
            "securitisation_risk_weight" => {
                ((0.0, 12.5), "give a fraction, such as 0.15 for 15% or 12.5 for 1250%")
            }
            "attachment" | "detachment" => ((0.0, 1.0), "give a fraction, such as 0.03 for 3%"),
            _ if approach == Approach::Standardised => continue,
            "cds_spread" => ((0.0, limits::CDS_SPREAD), "give a fraction, such as 0.015 for 150bp"),
            "cds_recovery" => ((0.0, 0.99), "give a fraction, such as 0.4"),
            "lgd_sd" => ((0.0, 0.5), "give a fraction, such as 0.2"),
            _ => ((0.0, 1.0), "give a fraction, such as 0.02 for 2%"),
        };
        rows.within(name, column, range, remedy);
    }
}
