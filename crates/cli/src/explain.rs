//! `lossfold explain`.

use crate::ask::{Asks, Question};
use crate::drc::Terms;
use crate::failure::Failure;
use crate::files::Files;
use crate::live::BookName;
use crate::model::{Accuracy, ModelArguments};
use crate::notes::{self, Notes};
use crate::output::{self};
use crate::page::{self, Extras};
use crate::{ask, connection, extracts, reading};
use lossfold_api::v1::explain_side::Source;
use lossfold_api::v1::job_spec::Work;
use lossfold_api::v1::{DrcTerms, ExplainChangeRequest, ExplainQuery, ExplainSide};
use lossfold_files::{Calendar, Date, Labels, Options, Reader};
use std::path::{Path, PathBuf};

#[derive(clap::Args)]
#[command(allow_negative_numbers = true, mut_arg("pmf", |flag| flag.hide(true)))]
pub struct Arguments {
    /// The earlier book, as for `lossfold risk`, or with --approach as for `lossfold drc`
    #[arg(required_unless_present = "book")]
    before: Option<PathBuf>,
    /// The later book
    #[arg(required_unless_present = "book")]
    after: Option<PathBuf>,
    /// In place of the files: the later version of a live book on the server
    #[arg(long, value_name = "[OWNER/]NAME[@VERSION]", conflicts_with = "before", requires_all = ["book_before", "server"])]
    book: Option<BookName>,
    /// Also split the change among the values of this column. Each further one splits the groups of the one before
    #[arg(long, value_name = "COLUMN")]
    group_by: Vec<String>,
    /// Give the passing of time from --as-of-before to --as-of a line of its own, as live books always have
    #[arg(long, requires = "as_of_before")]
    time: bool,
    /// value-at-risk, expected-shortfall or tail-conditional-expectation [default: value-at-risk]
    #[arg(long, value_name = "NAME", conflicts_with = "approach")]
    measure: Option<String>,
    /// The confidence of that measure [default: 0.999]
    #[arg(long, value_name = "A", conflicts_with = "approach")]
    confidence: Option<f64>,
    /// Rank the N largest changes step by step, in about N² runs [default: all if that is quick, or else 0]
    #[arg(long, value_name = "N")]
    stepwise: Option<u32>,
    /// Set the bad rows of each trading book aside, up to this share of its positions and of their gross amount
    #[arg(long, value_name = "SHARE", requires = "approach", conflicts_with = "book")]
    max_rejected: Option<f64>,
    #[command(flatten)]
    terms: Terms,
    #[command(flatten)]
    model: ModelArguments,
    #[command(flatten)]
    extracts: extracts::Arguments,
    #[command(flatten)]
    earlier: Earlier,
    #[command(flatten)]
    reading: reading::Arguments,
    #[command(flatten)]
    accuracy: Accuracy,
    #[command(flatten)]
    output: output::Arguments,
    #[command(flatten)]
    connection: connection::Arguments,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Where the earlier book differs")]
struct Earlier {
    /// Its --book, such as trading@1
    #[arg(long, value_name = "[OWNER/]NAME[@VERSION]", requires = "book")]
    book_before: Option<BookName>,
    /// Its --fx. What the rates did then gets a line of its own
    #[arg(long, value_name = "FILE", requires = "fx")]
    fx_before: Option<PathBuf>,
    /// Its --issuers
    #[arg(long, value_name = "FILE", requires = "issuers")]
    issuers_before: Option<PathBuf>,
    /// Its --constituents
    #[arg(long, value_name = "FILE", requires = "constituents")]
    constituents_before: Option<PathBuf>,
    /// Its --rho
    #[arg(long, value_name = "R")]
    rho_before: Option<f64>,
    /// Its --factors
    #[arg(long, value_name = "FILE")]
    factors_before: Option<PathBuf>,
    /// Its --ratings
    #[arg(long, value_name = "FILE")]
    ratings_before: Option<PathBuf>,
    /// Its --as-of
    #[arg(long, value_name = "YYYY-MM-DD", requires = "as_of")]
    as_of_before: Option<Date>,
}

/// The flags that differ between the two books.
struct Side<'a> {
    path: Option<&'a Path>,
    name: Option<&'a BookName>,
    model: &'a ModelArguments,
    extracts: &'a extracts::Arguments,
    calendar: Calendar,
}

impl Arguments {
    fn side(
        &self,
        Side { path, name, model, extracts, calendar }: Side,
        terms: Option<&DrcTerms>,
        files: &Files,
        reader: &mut Reader,
    ) -> Result<ExplainSide, Failure> {
        let (model, labels) =
            (Some(model.read(files, reader)?), Vec::from_iter(self.group_by.iter().map(String::as_str)));
        let mut exchange_rates = extracts.read(files, reader)?;
        let Some(input) = path.map(|path| files.open(path)).transpose()? else {
            extracts.refuse_without_file(true)?;
            return Ok(ExplainSide {
                source: name.map(|name| Source::LiveBook(name.on(calendar.as_of))),
                model,
                exchange_rates,
            });
        };
        reader.set_calendar(calendar);
        let source = match terms {
            Some(terms) => Source::DrcBook(reader.drc_book(&input, &labels, terms)?),
            None => Source::Book(reader.book(&input, Labels::Only(&labels)).map_err(|mut error| {
                if reader.has_trading_columns(&input) {
                    let description =
                        "if these are the positions of `lossfold drc`, give --approach".to_owned();
                    error.faults.push(lossfold_api::v1::Fault { field: String::new(), description });
                }
                error
            })?),
        };
        // Any other book has been converted as it was read.
        exchange_rates.retain(|_| terms.is_some());
        Ok(ExplainSide { source: Some(source), model, exchange_rates })
    }

    fn query(&self, files: &Files, reader: &mut Reader) -> Result<ExplainQuery, Failure> {
        let (
            Earlier {
                book_before,
                fx_before,
                issuers_before,
                constituents_before,
                rho_before,
                factors_before,
                ratings_before,
                as_of_before,
            },
            calendar,
        ) = (&self.earlier, self.terms.day.calendar());
        if calendar.as_of.is_some()
            && self.terms.approach.is_none()
            && self.book.is_none()
            && !self.model.has_bonds()
        {
            return Err(Failure::bad_input(
                "--as-of: only a charge and bonds have maturities; give --approach, or leave it out",
            ));
        }
        // One day for both would hide what the passing of time did.
        if calendar.as_of.is_some() && as_of_before.is_none() && self.book.is_none() {
            return Err(Failure::bad_input("--as-of is the day of the later book; give --as-of-before too"));
        }
        let days = as_of_before
            .zip(calendar.as_of)
            .filter(|_| self.time)
            .map(|(first, last)| last.days_since(first).try_into());
        let days = days
            .transpose()
            .map_err(|_| Failure::bad_input("--as-of is before --as-of-before; give the later book last"))?;
        let mut model = self.model.clone();
        model.rho = rho_before.or(model.rho);
        model.factors = factors_before.clone().or(model.factors);
        model.ratings = ratings_before.clone().or(model.ratings);
        let (mut extracts, terms) = (self.extracts.clone(), self.terms.message(files, self.book.is_some())?);
        extracts.fx = fx_before.clone().or(extracts.fx);
        extracts.issuers = issuers_before.clone().or(extracts.issuers);
        extracts.constituents = constituents_before.clone().or(extracts.constituents);
        let before = Side {
            path: self.before.as_deref(),
            name: book_before.as_ref(),
            model: &model,
            extracts: &extracts,
            calendar: Calendar { as_of: *as_of_before, ..calendar },
        };
        let after = Side {
            path: self.after.as_deref(),
            name: self.book.as_ref(),
            model: &self.model,
            extracts: &self.extracts,
            calendar,
        };
        Ok(ExplainQuery {
            before: Some(self.side(before, terms.as_ref(), files, reader)?),
            after: Some(self.side(after, terms.as_ref(), files, reader)?),
            max_rejected: self.max_rejected,
            measure: self.measure.clone().unwrap_or_default(),
            confidence: self.confidence,
            terms,
            currency: self.extracts.currency.clone().unwrap_or_default(),
            tolerance: self.accuracy.tolerance,
            time_limit_seconds: self.accuracy.time_limit,
            method: self.accuracy.method.clone(),
            cubature: self.accuracy.cubature.clone(),
            seed: self.accuracy.seed,
            pass_limit: self.accuracy.pass_limit,
            stepwise: self.stepwise,
            group_by: self.group_by.clone(),
            days,
        })
    }

    fn notes(&self) -> Notes {
        let files = [
            ("before", &self.before),
            ("after", &self.after),
            ("rule_set", &self.terms.rule_set),
            ("exchange_rates_before", &self.earlier.fx_before),
            ("factors_before", &self.earlier.factors_before),
            ("ratings_before", &self.earlier.ratings_before),
        ];
        let mut notes = notes::of(
            &[&files[..], &self.model.files(), &self.extracts.files()].concat(),
            self.output.format,
        );
        let books = [("before", &self.earlier.book_before), ("after", &self.book)];
        notes.extend(
            books
                .into_iter()
                .filter_map(|(field, name)| Some((field.to_owned(), name.as_ref()?.to_string()))),
        );
        notes
    }

    /// All that went into the figures, by name.
    fn inputs(&self, query: &ExplainQuery, notes: &Notes) -> Vec<(String, String)> {
        let book = |field: &str, side: &Option<ExplainSide>| {
            let count = match side.as_ref()?.source.as_ref()? {
                Source::Book(book) => book.row_count(),
                Source::DrcBook(book) => book.row_count(),
                Source::LiveBook(_) => return notes.get(field).cloned(),
            };
            page::counted(notes, field, count, "position")
        };
        let named = [
            ("Before", book("before", &query.before)),
            ("After", book("after", &query.after)),
            (
                "Rules",
                query.terms.as_ref().map(|terms| match (notes.get("rule_set"), &*terms.rules) {
                    (Some(file), _) => file.clone(),
                    (None, "" | "basel") => "Basel".to_owned(),
                    (None, "eu") => "EU".to_owned(),
                    (None, name) => name.to_owned(),
                }),
            ),
            ("Earlier asset correlation", self.earlier.rho_before.map(|rho| rho.to_string())),
            ("Earlier factors", notes.get("factors_before").cloned()),
            ("Earlier ratings", notes.get("ratings_before").cloned()),
            ("Earlier day", self.earlier.as_of_before.map(|date| date.to_string())),
        ];
        let model = query.after.as_ref().and_then(|side| side.model.clone());
        let model = model.filter(|_| query.terms.as_ref().is_none_or(page::has_model));
        page::given(named)
            .chain(page::extract_inputs(notes))
            .chain(self.terms.inputs())
            .chain(model.into_iter().flat_map(|model| page::model_inputs(model, notes)))
            .collect()
    }
}

impl Asks for Arguments {
    fn question(&self, files: &Files) -> Result<Question, Failure> {
        if self.output.pmf.is_some() {
            return Err(Failure::bad_input("--pmf: an explanation has no distribution; leave it out"));
        }
        let options = Options { keeps_bad_rows: self.max_rejected.is_some(), ..self.reading.options() };
        let (mut reader, notes) = (self.extracts.reader(files, options)?, self.notes());
        let query = self.query(files, &mut reader)?;
        let extras = Extras {
            subject: page::subject(&notes).unwrap_or_default(),
            inputs: self.inputs(&query, &notes),
            notes: files.finish(reader)?,
            ..Extras::default()
        };
        let request = ExplainChangeRequest { query: Some(query), priority: self.connection.priority() };
        Ok(Question { work: Work::Explanation(request), notes, extras })
    }
}

pub fn run(arguments: &Arguments) -> Result<(), Failure> {
    ask::run(&arguments.connection, &arguments.output, arguments.question(&Files::Own)?, |_| Ok(()))
}
