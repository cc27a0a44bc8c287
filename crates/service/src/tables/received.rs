//! Puts the messages of `ReadTables` together.

use crate::status;
use lossfold_api::v1::read_tables_request::Part;
use lossfold_api::v1::{self, ReadTablesRequest, ReadingOptions, TableColumn, TableKind};
use lossfold_files::{Calendar, DateOrder, Input, Options, Use, limits};
use lossfold_run::Quoted;
use std::str::FromStr;
use tokio_stream::{Stream, StreamExt};
use tonic::Status;

/// The most tables of one call, and the most entries in each list of options or labels.
const TABLES: usize = 64;
const ENTRIES: usize = 1024;

pub struct Table {
    pub about: v1::Table,
    pub calendar: Calendar,
    pub uses: Vec<Use>,
    pub input: Input,
}

pub struct Received {
    pub options: Options,
    pub tables: Vec<Table>,
}

#[derive(Default)]
struct Content {
    bytes: Vec<u8>,
    columns: Option<Vec<TableColumn>>,
}

impl Received {
    pub async fn of(
        mut requests: impl Stream<Item = Result<ReadTablesRequest, Status>> + Unpin,
    ) -> Result<Self, Status> {
        let (mut options, mut tables) = (None, Vec::<(v1::Table, Content)>::new());
        while let Some(request) = requests.try_next().await? {
            let (count, field) = (tables.len(), format!("tables[{}]", tables.len().saturating_sub(1)));
            let refuse = |problem: String| status::bad_field(&field, problem);
            match (request.part, tables.last_mut()) {
                (Some(Part::Options(given)), None) if options.is_none() => options = Some(given),
                (Some(Part::Table(_)), _) if count == TABLES => {
                    return Err(refuse(format!(
                        "there are more than the limit of {TABLES} tables; read them in several calls"
                    )));
                }
                (Some(Part::Table(table)), _) => tables.push((table, Content::default())),
                (Some(Part::Content(bytes)), Some((_, content))) if content.columns.is_none() => {
                    content.add_bytes(&bytes).map_err(refuse)?
                }
                (Some(Part::Rows(rows)), Some((_, content))) if content.bytes.is_empty() => {
                    content.add_rows(rows.columns).map_err(refuse)?
                }
                _ => {
                    let remedy = "send the options first, and then each table followed by either its content or its rows";
                    return Err(status::bad_field(
                        "part",
                        format!("a message is empty or out of its place; {remedy}"),
                    ));
                }
            }
        }
        let ReadingOptions {
            sheet,
            column,
            decimal,
            encoding,
            date_order,
            strict,
            currency,
            keep_bad_rows,
            lgd,
            recovery,
        } = options.unwrap_or_default();
        let options = Options {
            sheets: each("options.sheet", &sheet)?,
            columns: each("options.column", &column)?,
            decimal: parsed("options.decimal", &decimal)?,
            encoding: parsed("options.encoding", &encoding)?,
            strict,
            currency: Some(currency).filter(|own| !own.is_empty()),
            keeps_bad_rows: keep_bad_rows,
            lgd,
            recovery,
        };
        let order = parsed("options.date_order", &date_order)?;
        let tables = tables
            .into_iter()
            .enumerate()
            .map(|(place, (about, content))| table(place, about, content, order));
        Ok(Self { options, tables: tables.collect::<Result<_, _>>()? })
    }
}

impl Content {
    fn add_bytes(&mut self, bytes: &[u8]) -> Result<(), String> {
        if (self.bytes.len() + bytes.len()) as u64 > limits::FILE_BYTES {
            let most = limits::FILE_BYTES >> 30;
            return Err(format!(
                "the file is larger than the limit of {most} GiB; leave out the columns that are not needed"
            ));
        }
        self.bytes.extend(bytes);
        Ok(())
    }

    fn add_rows(&mut self, rows: Vec<TableColumn>) -> Result<(), String> {
        if rows.len() > limits::COLUMNS {
            return Err(format!(
                "the table has more than the limit of {} columns; leave out those that are not needed",
                limits::COLUMNS
            ));
        }
        let shape = |column: &TableColumn| (column.numbers.is_empty(), column.texts.is_empty());
        let len = |column: &TableColumn| column.numbers.len() + column.texts.len();
        let are_whole =
            rows.iter().all(|column| shape(column) != (false, false) && len(column) == len(&rows[0]));
        let are_alike =
            |(old, new): (&TableColumn, &TableColumn)| old.heading == new.heading && shape(old) == shape(new);
        match &mut self.columns {
            None if are_whole => self.columns = Some(rows),
            Some(columns)
                if are_whole && columns.len() == rows.len() && columns.iter().zip(&rows).all(are_alike) =>
            {
                for (column, rows) in columns.iter_mut().zip(rows) {
                    column.numbers.extend(rows.numbers);
                    column.texts.extend(rows.texts);
                }
            }
            _ => {
                let remedy = "give every message the same columns, each with numbers or with texts, and one entry per row";
                return Err(format!("the rows do not fit together; {remedy}"));
            }
        }
        Ok(())
    }
}

fn table(
    place: usize,
    about: v1::Table,
    content: Content,
    order: Option<DateOrder>,
) -> Result<Table, Status> {
    /// A name stands before every remark.
    const NAME_BYTES: usize = 250;
    let field = |name: &str| format!("tables[{place}].{name}");
    if about.kind() == TableKind::Unspecified {
        return Err(status::bad_field(
            &field("kind"),
            format!("{} is no kind of table; say what it is read as", about.kind),
        ));
    }
    each::<String>(&field("labels"), &about.labels)?;
    let name = &about.name[about.name.ceil_char_boundary(about.name.len().saturating_sub(NAME_BYTES))..];
    let input = match content.columns {
        Some(columns) => Input::of_columns(name, columns),
        None => Input::new(name, content.bytes),
    };
    let named = |name: &String| {
        let unknown = || {
            status::bad_field(
                &field("uses"),
                format!(
                    "there is no use {}; choose from {}",
                    lossfold_run::Quoted(name),
                    Use::ALL.map(|own| own.0).join(", ")
                ),
            )
        };
        Use::ALL.iter().find(|own| own.0 == name).map(|own| own.1).ok_or_else(unknown)
    };
    let uses = about.uses.iter().map(named).collect::<Result<_, _>>()?;
    Ok(Table {
        uses,
        calendar: Calendar { as_of: parsed(&field("as_of"), &about.as_of)?, order },
        about,
        input,
    })
}

/// An empty text was not given.
fn parsed<T: FromStr<Err: std::fmt::Display>>(field: &str, text: &str) -> Result<Option<T>, Status> {
    let name = field.rsplit('.').next().unwrap_or(field);
    let refuse = |remedy| status::bad_field(field, format!("{name} cannot be {}; {remedy}", Quoted(text)));
    (!text.is_empty()).then(|| text.parse().map_err(refuse)).transpose()
}

fn each<T: FromStr<Err: std::fmt::Display>>(field: &str, texts: &[String]) -> Result<Vec<T>, Status> {
    if texts.len() > ENTRIES {
        return Err(status::bad_field(
            field,
            format!("there are {} entries and the limit is {ENTRIES}; give fewer", texts.len()),
        ));
    }
    texts.iter().filter_map(|text| parsed(field, text).transpose()).collect()
}
