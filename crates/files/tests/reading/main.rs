//! The reader on files of every kind.

mod asides;
mod counts;
mod drc;
mod extracts;
mod refusals;
mod samples;
mod seeded;
mod unused;

use lossfold_api::v1::Book;
use lossfold_files::{Error, Input, Labels, Options, Reader, Remarks};

/// A reader under flags such as `--decimal comma --column pd=Risk`.
fn reader(flags: &str) -> Reader {
    let mut options = Options::default();
    for flag in flags.split("--").skip(1) {
        match flag.trim().split_once(' ').unwrap_or((flag.trim(), "")) {
            ("strict", _) => options.strict = true,
            ("sheet", value) => options.sheets.push(value.parse().unwrap()),
            ("column", value) => options.columns.push(value.parse().unwrap()),
            ("currency", value) => options.currency = Some(value.to_owned()),
            ("decimal", value) => options.decimal = Some(value.parse().unwrap()),
            ("encoding", value) => options.encoding = Some(value.parse().unwrap()),
            other => panic!("{other:?} is no flag"),
        }
    }
    Reader::new(options)
}

/// The book, and the notes on it.
fn read(content: impl Into<Vec<u8>>, flags: &str) -> Result<(Book, String), Error> {
    let mut reader = reader(flags);
    let book = reader.book(&Input::new("book", content.into()), Labels::Only(&[]))?;
    let Remarks { notes, warnings } = reader.finish()?;
    Ok((
        book,
        Vec::from_iter(notes.into_iter().chain(warnings.iter().map(|warning| format!("warning: {warning}"))))
            .join("\n"),
    ))
}

#[track_caller]
fn assert_names<T: std::fmt::Debug>(outcome: Result<T, Error>, words: &[&str]) {
    let message = outcome.expect_err(words[0]).to_string();
    words.iter().for_each(|word| assert!(message.contains(word), "{word:?} is not in {message:?}"));
}
