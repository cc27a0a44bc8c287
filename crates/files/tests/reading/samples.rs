//! One small file per kind. The workbooks were written by XlsxWriter, and the Parquet files by pandas,
//! Polars and PyArrow.

use crate::{assert_names, read, reader};
use lossfold_api::v1::{Book, CorrelationMatrix, LoadingColumn, RatingPd};
use lossfold_files::{Input, Labels};
use std::path::Path;

/// The name and content of each file in a folder of samples.
pub fn samples(folder: &str) -> Vec<(String, Vec<u8>)> {
    let entries =
        Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/samples").join(folder).read_dir().unwrap();
    let named = |entry: std::fs::DirEntry| {
        (entry.file_name().into_string().unwrap(), std::fs::read(entry.path()).unwrap())
    };
    let mut samples: Vec<_> = entries.map(|entry| named(entry.unwrap())).collect();
    samples.sort();
    assert!(samples.len() > 1, "{folder}");
    samples
}

fn sample(path: &str) -> Vec<u8> {
    let (folder, name) = path.split_once('/').unwrap();
    samples(folder).into_iter().find(|sample| sample.0 == name).unwrap().1
}

fn factors(content: Vec<u8>) -> CorrelationMatrix {
    reader("").factors(&Input::new("factors", content)).unwrap()
}

#[test]
fn every_kind_of_book_is_the_clean_book() {
    let loading =
        LoadingColumn { name: "europe".to_owned(), beta: vec![0.3, 0.4, -0.15], factor: Vec::new() };
    let clean = Book {
        id: ["Curaçao", "B", "C"].map(str::to_owned).to_vec(),
        exposure: vec![1234567.5, -1000.0, 2500.0],
        lgd: vec![0.45, 0.6, 1.0],
        pd: vec![0.025, 0.0025, 0.07],
        loadings: vec![loading],
        ..Book::default()
    };
    for (name, content) in samples("book") {
        let (flags, hint) = match &*name {
            "code-page.csv" => ("--encoding cp1252", "--encoding"),
            "sheets.xlsx" => ("--sheet positions", "--sheet"),
            "own-names.csv" => (
                "--column id=name --column exposure=Drawn --column pd=Risk in % --column beta_europe=Market",
                "--column",
            ),
            _ => ("", ""),
        };
        if !flags.is_empty() {
            assert_names(read(content.clone(), ""), &[hint]);
        }
        let mut reader = reader(flags);
        reader.factors(&Input::new("factors", sample("factors/clean.csv"))).unwrap();
        assert_eq!(reader.book(&Input::new(&name, content), Labels::Only(&[])).unwrap(), clean, "{name}");
        reader.finish().unwrap();
    }
}

#[test]
fn every_kind_of_matrix_is_the_clean_matrix() {
    let clean = CorrelationMatrix {
        names: ["europe", "asia", "oil"].map(str::to_owned).to_vec(),
        values: vec![1.0, 0.6, -0.25, 0.6, 1.0, 0.125, -0.25, 0.125, 1.0],
    };
    for (name, content) in samples("factors") {
        assert_eq!(factors(content), clean, "{name}");
    }
    assert_eq!(factors("Numbered\n,1,2\n1,1,0.5\n2,0.5,1\n".into()).values, [1.0, 0.5, 0.5, 1.0]);
    assert_eq!(factors(";x\nx;1\n".into()).names, ["x"]);
}

#[test]
fn every_kind_of_rating_table_is_the_clean_table() {
    let clean = [("AA", 0.0002), ("B", 0.033)].map(|(rating, pd)| RatingPd { rating: rating.to_owned(), pd });
    for (name, content) in samples("ratings") {
        assert_eq!(reader("").ratings(&Input::new(&name, content)).unwrap(), clean, "{name}");
    }
}

#[test]
fn what_was_chosen_or_left_out_is_noted() {
    let notes = read(sample("book/dressed.xlsx"), "").unwrap().1;
    for words in
        ["the sheet \"Book\" is read", "\"EAD\" is read as exposure", "line 9 (\"Total\") is the sum"]
    {
        assert!(notes.contains(words), "{notes}");
    }
    assert_eq!(read(sample("book/clean.csv"), "").unwrap().1, "");
}

#[test]
fn stored_values_that_are_no_numbers_are_refused() {
    assert_names(
        read(sample("odd/date.xlsx"), ""),
        &[
            "\"2027-04-03\" is not",
            "\"#DIV/0!\" is not",
            "(id \"C\"), column loss: the cell is empty",
            "shown as a percentage",
        ],
    );
    assert_names(
        read(sample("odd/null.parquet"), ""),
        &["column pd: the cell holds a date", "loss: the cell is empty"],
    );
    assert_names(read(sample("odd/brotli.parquet"), ""), &["Brotli", "Snappy"]);
    assert_names(
        reader("").book(&Input::new("", sample("book/polars.parquet")), Labels::Only(&["tags"])),
        &["a list", "give text"],
    );
}

#[test]
fn a_sheet_is_chosen_for_its_own_file() {
    let input = Input::new("", sample("book/sheets.xlsx"));
    assert_names(reader("--sheet Positions").ratings(&input), &["--sheet ratings=NAME"]);
    assert_eq!(reader("--sheet ratings=Scale").ratings(&input).unwrap()[1].pd, 0.033);
    assert_names(
        reader("--sheet Other").book(&input, Labels::Only(&[])),
        &["no sheet \"Other\"", "\"Positions\""],
    );
    assert_names(read(sample("book/clean.csv"), "--sheet Book"), &["no workbook"]);
    assert_names(read(sample("book/plain.xlsx"), "--sheet factors=Book"), &["--sheet: no file"]);
}

#[test]
fn a_file_that_is_cut_short_is_refused() {
    for name in ["book/plain.xlsx", "book/pandas.parquet"] {
        let whole = sample(name);
        assert_names(read(&whole[..whole.len() / 2], ""), &["cannot read the", "save it again"]);
    }
}

#[test]
fn all_labels_are_the_other_columns_that_hold_text() {
    let labels = |content: Vec<u8>| {
        let book = reader("").book(&Input::new("", content), Labels::Stored(None))?;
        Ok(book
            .labels
            .into_iter()
            .map(|label| format!("{}={}", label.name, label.values[0]))
            .collect::<Vec<_>>())
    };
    let rated = "loss,pd,RATING,COUPON,Desk,\n1,0.1,AA,5,x,\n";
    assert_eq!(labels(rated.into()).unwrap(), ["coupon=5", "Desk=x"]);
    let stored = reader("").book(&Input::new("", rated.as_bytes().to_vec()), Labels::Stored(None)).unwrap();
    assert_eq!(stored.rating, ["AA"]);
    assert_eq!(labels(sample("book/polars.parquet")).unwrap(), [""; 0]);
    assert_names(labels("loss,pd,desk,Desk\n1,0.1,x,y\n".into()), &["there twice"]);
}

#[test]
fn a_merged_obligor_does_not_pass_in_silence() {
    let (book, notes) = read(sample("odd/merged.xlsx"), "").unwrap();
    assert!(book.obligor == ["X", ""] && notes.contains("row 2 and others with no obligor"), "{notes}");
}

#[test]
fn a_uuid_is_read_as_its_text() {
    assert_eq!(read(sample("odd/uuid.parquet"), "").unwrap().0.id[0], "01234567-89ab-cdef-0123-456789abcdef");
}
