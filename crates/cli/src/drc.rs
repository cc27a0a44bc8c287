//! `lossfold drc`.

use crate::ask::{Asks, Question};
use crate::failure::{Failure, tell};
use crate::files::Files;
use crate::filing::{self, Filing, History, Output, Rejects};
use crate::live::BookName;
use crate::model::{Accuracy, ModelArguments};
use crate::notes::{self, Notes};
use crate::output::{self, Format};
use crate::page::{self, Extras, has_model};
use crate::{ask, connection, extracts, reading, stress};
use clap::Args;
use lossfold_api::v1::job_spec::Work;
use lossfold_api::v1::{ComputeDefaultRiskChargeRequest, DrcBook, DrcQuery, DrcStress, DrcTerms};
use lossfold_files::{Options, Remarks};
use std::path::{Path, PathBuf};

/// More than this is a fault of the whole extract, such as a join that has failed.
const MAX_REJECTED: f64 = 0.25;
/// The lists of a larger book would take more memory than all the rest, for the few rows that a terminal shows.
const MOST_WITH_STEPS: usize = 100_000;

#[derive(Args)]
#[command(allow_negative_numbers = true, mut_args(ModelArguments::hide_migration))]
// A batch is worth running again under the same id even if somebody waits for it.
#[command(mut_arg("request_id", |flag| flag.requires(clap::builder::Resettable::Reset).requires("server")))]
pub struct Arguments {
    /// In place of the positions and their flags: a TOML file of books and scenarios, run as one batch. --as-of
    /// wins over its days
    #[arg(long, value_name = "FILE", conflicts_with_all = Run::flags().into_iter().filter(|flag| flag != "as_of"), conflicts_with = "pmf")]
    pub manifest: Option<PathBuf>,
    #[command(flatten)]
    run: Run,
    #[command(flatten)]
    pub output: output::Arguments,
    /// Also write every row of the result to this file, which ends with .csv, .parquet or .xlsx
    #[arg(long = "output", value_name = "FILE", help_heading = "Output")]
    pub outputs: Vec<Output>,
    #[command(flatten)]
    pub connection: connection::Arguments,
}

impl Arguments {
    pub fn as_of(&self) -> Option<String> {
        self.run.terms.day.as_of.map(|day| day.to_string())
    }
}

// All that says what one charge is. A manifest has the same, as keys.
#[derive(Args)]
pub struct Run {
    /// A CSV, xlsx or Parquet file with the columns obligor, seniority, notional, market_value and maturity, or - for
    /// standard input
    positions: Option<PathBuf>,
    /// In place of the file: a live book on the server, with the model and the approach that were stored with it
    #[arg(long, value_name = "[OWNER/]NAME[@VERSION]", conflicts_with = "positions")]
    book: Option<BookName>,
    /// Answer for the book after the trades in this file, and add each change. With a candidate column, price each alone
    #[arg(long, value_name = "TRADES")]
    what_if: Option<PathBuf>,
    /// Hold the charge to a table with the columns group and limit. Exit with 4 on a breach
    #[arg(long, value_name = "FILE")]
    limits: Option<PathBuf>,
    /// Add the greatest multiple of the trades that breaches no limit
    #[arg(long, requires_all = ["what_if", "limits"])]
    largest_size: bool,
    /// Split the charge among the positions and obligors
    #[arg(long)]
    contributions: bool,
    /// Also split it among the values of this column, such as desk. Each further one splits the groups of the one before
    #[arg(long, value_name = "COLUMN")]
    group_by: Vec<String>,
    /// Add the charge that each of those would have alone
    #[arg(long, requires = "group_by")]
    stand_alone: bool,
    /// Split the internal charge as the mean of VaR over the confidences 0.999 ± 0.001 S is split
    #[arg(long, value_name = "S")]
    smoothing: Option<f64>,
    /// Add the capital, from a table of the weeks before this one with the columns charge and date
    #[arg(long, value_name = "FILE")]
    history: Option<PathBuf>,
    /// Leave out the lists of positions and obligors
    #[arg(long, conflicts_with = "contributions")]
    summary: bool,
    /// Add the day's internal charge to that table, which is made if it is not there
    #[arg(long, requires_all = ["history", "as_of"])]
    append_history: bool,
    /// Set bad rows aside, write them here with their reasons, and compute the rest
    #[arg(long, value_name = "OUT.csv", conflicts_with_all = ["book", "what_if"])]
    rejects: Option<PathBuf>,
    /// Set bad rows aside, up to this share of the positions and of their gross amount [default with --rejects: 0.25]
    #[arg(long, value_name = "SHARE", conflicts_with_all = ["book", "what_if"])]
    max_rejected: Option<f64>,
    /// Add the internal charge under a stress, such as pd-scale=2,sector=Energy. Its keys are pd-scale, pd-shift,
    /// correlation-shift, recovery-shift, copula, dof, theta, constant-positions and name, and last a group to aim at
    #[arg(long, value_name = "KEY=VALUE,...", value_parser = stress::parse)]
    stress: Vec<DrcStress>,
    /// Add the stresses and the sums of jumps that a supervisor asks for. Their sizes are written as a stress is
    #[arg(long, value_name = "SIZES", num_args = 0..=1, require_equals = true, default_missing_value = "", value_parser = stress::parse)]
    supervisor_pack: Option<DrcStress>,
    #[command(flatten)]
    extracts: extracts::Arguments,
    #[command(flatten)]
    terms: Terms,
    #[command(flatten)]
    model: ModelArguments,
    #[command(flatten)]
    reading: reading::Arguments,
    #[command(flatten)]
    accuracy: Accuracy,
}

#[derive(Args)]
#[command(next_help_heading = "The charge")]
pub struct Terms {
    /// internal, standardised or both
    #[arg(long, value_name = "NAME")]
    pub approach: Option<String>,
    /// basel, basel-zero-weight, eu or uk [default: basel]
    #[arg(long, value_name = "NAME")]
    rules: Option<String>,
    /// In place of those: a changed copy of what `lossfold rules` prints
    #[arg(long, value_name = "FILE", conflicts_with = "rules")]
    pub rule_set: Option<PathBuf>,
    /// In the internal model, hold every position for the whole horizon, whenever it matures
    #[arg(long)]
    constant_positions: bool,
    /// In the internal model, hold equity for 60 business days in place of a year
    #[arg(long)]
    sixty_day_equities: bool,
    /// In the standardised approach, give equity with no maturity three months in place of a year
    #[arg(long)]
    three_month_equities: bool,
    #[command(flatten)]
    pub day: reading::Day,
}

impl Terms {
    /// `None` if no flag is given. With `has_stored_approach` the others need no --approach.
    pub fn message(&self, files: &Files, has_stored_approach: bool) -> Result<Option<DrcTerms>, Failure> {
        let Self { sixty_day_equities, three_month_equities, constant_positions, .. } = *self;
        let others = [
            ("--rules", self.rules.is_some()),
            ("--rule-set", self.rule_set.is_some()),
            ("--constant-positions", constant_positions),
            ("--sixty-day-equities", sixty_day_equities),
            ("--three-month-equities", three_month_equities),
        ];
        let approach = match (self.approach.clone(), others.into_iter().find(|flag| flag.1)) {
            (Some(approach), _) => approach,
            (None, None) => return Ok(None),
            (None, Some(_)) if has_stored_approach => String::new(),
            (None, Some((flag, _))) => {
                return Err(Failure::bad_input(format!(
                    "{flag}: only a charge takes it; give --approach internal, standardised or both"
                )));
            }
        };
        // An empty text would stand for no rule set at all.
        let rule_set = self
            .rule_set
            .as_deref()
            .map(|path| Ok::<_, Failure>(files.open(path)?.text()? + "\n"))
            .transpose()?;
        let (rules, rule_set) = (self.rules.clone().unwrap_or_default(), rule_set.unwrap_or_default());
        Ok(Some(DrcTerms {
            approach,
            rules,
            rule_set,
            sixty_day_equities,
            three_month_equities,
            constant_positions,
        }))
    }

    /// What a report says of them.
    pub fn inputs(&self) -> impl Iterator<Item = (String, String)> {
        let equity = [
            (self.sixty_day_equities, "60 days in the internal model"),
            (self.three_month_equities, "three months in the standardised approach"),
        ];
        let equity = equity
            .into_iter()
            .filter(|choice| choice.0)
            .map(|choice| ("Equity counts for".to_owned(), choice.1.to_owned()));
        let named = [
            ("As of", self.day.as_of.map(|date| date.to_string())),
            ("Positions are", self.constant_positions.then(|| "held constant".to_owned())),
        ];
        page::given(named).chain(equity)
    }
}

impl Run {
    pub fn command() -> clap::Command {
        Self::augment_args(clap::Command::new("").no_binary_name(true).allow_negative_numbers(true))
    }

    fn flags() -> Vec<clap::Id> {
        Self::command().get_arguments().map(|flag| flag.get_id().clone()).collect()
    }

    /// The files that it reads.
    pub fn sources(&self) -> Vec<&Path> {
        let others = self.extracts.files().into_iter().chain(self.model.files()).map(|own| own.1);
        let own = [&self.positions, &self.what_if, &self.limits, &self.history, &self.terms.rule_set];
        own.into_iter().chain(others).filter_map(Option::as_deref).collect()
    }

    /// The history that it adds to, and whether there are earlier charges to read.
    fn history(&self, terms: &DrcTerms, is_stressed: bool) -> Result<(Option<History>, bool), Failure> {
        let (Some(path), Some(day), true) = (&self.history, self.terms.day.as_of, self.append_history) else {
            return Ok((None, true));
        };
        if !terms.approach.is_empty() && !has_model(terms) {
            return Err(Failure::bad_input(
                "--append-history: only the internal model has a history; leave this out",
            ));
        }
        let (history, has_charges) = History::new(path, day)?;
        if is_stressed {
            tell("note", &format!("a charge under a stress is not added to {}", path.display()));
        }
        Ok((Some(history).filter(|_| !is_stressed), has_charges))
    }

    /// The query, the remarks on how its files were read, and what is to be filed of its answer.
    pub fn query(&self, files: &Files, pmf: bool) -> Result<(DrcQuery, Remarks, Filing), Failure> {
        if self.positions.is_none() && self.book.is_none() {
            return Err(Failure::bad_input("give a file of positions, or --book"));
        }
        if self.positions.is_none() && self.what_if.is_none() {
            self.extracts.refuse_without_file(true)?;
        }
        filing::check_apart(self.rejects.as_deref().into_iter(), &self.sources())?;
        let terms = self
            .terms
            .message(files, self.book.is_some())?
            .or(self.book.as_ref().map(|_| DrcTerms::default()));
        let terms =
            terms.ok_or_else(|| Failure::bad_input("give --approach internal, standardised or both"))?;
        let max_rejected = self.max_rejected.or(self.rejects.as_ref().map(|_| MAX_REJECTED));
        let mut reader = self
            .extracts
            .reader(files, Options { keeps_bad_rows: max_rejected.is_some(), ..self.reading.options() })?;
        reader.set_calendar(self.terms.day.calendar());
        let (model, rates) = (self.model.read(files, &mut reader)?, self.extracts.read(files, &mut reader)?);
        let aims = self.stress.iter().chain(&self.supervisor_pack).map(|stress| &stress.label);
        let mut labels = Vec::from_iter(self.group_by.iter().map(String::as_str));
        for aim in aims.filter(|label| !label.is_empty()) {
            labels.extend((!labels.contains(&&**aim)).then_some(&**aim));
        }
        let input = self.positions.as_deref().map(|path| files.open(path)).transpose()?;
        let book = input.as_ref().map(|input| reader.drc_book(input, &labels, &terms)).transpose()?;
        let rejects = self.rejects.clone().zip(input).map(|(path, input)| Rejects {
            path,
            input,
            origin: reader.take_origin(),
        });
        let what_if =
            files.read(self.what_if.as_deref(), |input| reader.drc_trades(input, &labels, &terms))?;
        let limits = files.read(self.limits.as_deref(), |input| reader.limits(input))?;
        let is_stressed = model.pd_scale.is_some() || !model.fixed_factors.is_empty() || what_if.is_some();
        let (appended, has_charges) = self.history(&terms, is_stressed)?;
        let history =
            files.read(self.history.as_deref().filter(|_| has_charges), |input| reader.history(input))?;
        let query = DrcQuery {
            book,
            live_book: self.book.as_ref().map(|name| name.on(self.terms.day.as_of)),
            what_if,
            limits: limits.unwrap_or_default(),
            largest_size: self.largest_size,
            summary: self.summary,
            exchange_rates: rates,
            currency: self.extracts.currency.clone().unwrap_or_default(),
            as_of: self.terms.day.as_of.map(|day| day.to_string()).unwrap_or_default(),
            max_rejected,
            stresses: self.stress.clone(),
            supervisor_pack: self.supervisor_pack.clone(),
            terms: Some(terms),
            model: Some(model),
            tolerance: self.accuracy.tolerance,
            time_limit_seconds: self.accuracy.time_limit,
            method: self.accuracy.method.clone(),
            cubature: self.accuracy.cubature.clone(),
            seed: self.accuracy.seed,
            pass_limit: self.accuracy.pass_limit,
            contributions: self.contributions,
            group_by: self.group_by.first().cloned().unwrap_or_default(),
            subgroup_by: self.group_by.iter().skip(1).cloned().collect(),
            stand_alone: self.stand_alone,
            smoothing: self.smoothing,
            history: history.unwrap_or_default(),
            pmf,
        };
        Ok((query, reader.finish()?, Filing { rejects, history: appended }))
    }

    /// All that went into the charge, by name.
    pub fn inputs(&self, query: &DrcQuery, notes: &Notes) -> Vec<(String, String)> {
        let counted = |book: &DrcBook| page::counted(notes, "book", book.row_count(), "position");
        let named = [
            ("Positions", query.book.as_ref().map_or_else(|| notes.get("book").cloned(), counted)),
            ("Trades", notes.get("what_if").cloned()),
            ("Limits", notes.get("limits").cloned()),
            ("Rule set from", notes.get("rule_set").cloned()),
            ("Earlier charges", page::counted(notes, "history", query.history.len(), "week")),
            ("Groups", Some(self.group_by.join(" > ")).filter(|label| !label.is_empty())),
            ("Smoothing of the VaR that is split", query.smoothing.map(|smoothing| smoothing.to_string())),
        ];
        let model = query.model.clone().filter(|_| query.terms.as_ref().is_some_and(has_model));
        page::given(named)
            .chain(page::extract_inputs(notes))
            .chain(model.into_iter().flat_map(|model| page::model_inputs(model, notes)))
            .chain(self.terms.inputs())
            .collect()
    }

    pub fn notes(&self, format: Option<Format>) -> Notes {
        let files = [
            ("book", &self.positions),
            ("factors", &self.model.factors),
            ("ratings", &self.model.ratings),
            ("history", &self.history),
            ("what_if", &self.what_if),
            ("limits", &self.limits),
            ("rule_set", &self.terms.rule_set),
        ];
        let mut notes = notes::of(&[&files[..], &self.extracts.files()].concat(), format);
        notes.extend(self.book.as_ref().map(|name| ("book".to_owned(), name.to_string())));
        notes.extend(self.contributions.then(|| (notes::CONTRIBUTIONS.to_owned(), "true".to_owned())));
        notes
    }
}

pub fn work(query: DrcQuery, connection: &connection::Arguments) -> Work {
    Work::Drc(ComputeDefaultRiskChargeRequest { query: Some(query), priority: connection.priority() })
}

impl Asks for Arguments {
    fn question(&self, files: &Files) -> Result<Question, Failure> {
        self.read(files).map(|read| read.0)
    }
}

impl Arguments {
    fn read(&self, files: &Files) -> Result<(Question, Filing), Failure> {
        let Self { run, output, .. } = self;
        let ((query, remarks, filing), notes) =
            (run.query(files, output.pmf.is_some())?, run.notes(output.format));
        let extras = Extras {
            files: notes.clone(),
            subject: notes["book"].clone(),
            inputs: run.inputs(&query, &notes),
            notes: files.tell_new(remarks, &[]),
            ..Extras::default()
        };
        Ok((Question { work: work(query, &self.connection), notes, extras }, filing))
    }

    /// Whether the lists of a large book would serve only the terminal's first two steps of the standardised approach.
    fn spares_steps(&self, query: &DrcQuery) -> bool {
        let is_kept = self.output.report.is_some() || !self.outputs.is_empty() || self.connection.detach;
        matches!(self.output.format, None | Some(Format::Table))
            && !(is_kept || query.summary || query.contributions || query.what_if.is_some())
            && !query.terms.as_ref().is_some_and(has_model)
            && query.book.as_ref().is_some_and(|book| book.row_count() > MOST_WITH_STEPS)
    }
}

pub fn run(arguments: &Arguments) -> Result<(), Failure> {
    let Arguments { run, output, outputs, connection, .. } = arguments;
    if connection.detach && (run.rejects.is_some() || run.append_history || !outputs.is_empty()) {
        let remedy =
            "give --max-rejected to have rejects in its answer, and run it without --detach for the files";
        return Err(Failure::bad_input(format!("--detach: a job has nothing to write yet; {remedy}")));
    }
    filing::check_apart(outputs.iter().map(|own| &*own.path), &run.sources())?;
    let (mut question, filing) = arguments.read(&Files::Own)?;
    if let Work::Drc(ComputeDefaultRiskChargeRequest { query: Some(query), .. }) = &mut question.work
        && arguments.spares_steps(query)
    {
        query.summary = true;
        let remedy = "--contributions shows them, and --format csv or --output gives every row";
        tell("note", &format!("the steps by position and obligor are left out of so large a book; {remedy}"));
    }
    ask::run(connection, output, question, |answer| {
        answer.drc.as_ref().map_or(Ok(()), |result| filing::write(outputs, &[("", result, &filing)]))
    })
}
