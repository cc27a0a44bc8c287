//! The flags that say how to read the files.

use lossfold_files::{Calendar, Date, DateOrder, DecimalMark, Encoding, Options, Renaming, SheetChoice};

#[derive(clap::Args)]
#[group(id = "reading")]
#[command(next_help_heading = "Reading files")]
pub struct Arguments {
    /// The sheet of a workbook that holds the book. For another file, put its flag first: factors=NAME
    #[arg(long, value_name = "NAME")]
    sheet: Vec<SheetChoice>,
    /// Read the column with this heading as NAME, such as pd=Risk. The name label keeps it out of the model
    #[arg(long, value_name = "NAME=HEADING")]
    column: Vec<Renaming>,
    /// point or comma, for files whose numbers can be read both ways
    #[arg(long, value_name = "MARK")]
    decimal: Option<DecimalMark>,
    /// The code page of files that are not Unicode, such as windows-1252
    #[arg(long, value_name = "NAME")]
    encoding: Option<Encoding>,
    /// Refuse input that may not mean what it is taken to, in place of warning of it
    #[arg(long)]
    strict: bool,
}

impl Arguments {
    pub fn options(&self) -> Options {
        let Self { sheet, column, decimal, encoding, strict } = self;
        Options {
            sheets: sheet.clone(),
            columns: column.clone(),
            decimal: *decimal,
            encoding: *encoding,
            strict: *strict,
            ..Options::default()
        }
    }
}

#[derive(clap::Args)]
pub struct Day {
    /// The day of the book, from which maturities that are dates are counted
    #[arg(long, value_name = "YYYY-MM-DD")]
    pub as_of: Option<Date>,
    /// day-first or month-first, for dates such as 03/04/2027
    #[arg(long, value_name = "ORDER")]
    pub date_order: Option<DateOrder>,
}

impl Day {
    pub fn calendar(&self) -> Calendar {
        Calendar { as_of: self.as_of, order: self.date_order }
    }
}
