//! Tables of counts.

use crate::{assert_names, reader};
use lossfold_files::{Error, Input};

/// The columns as text, and the notes.
fn read(content: impl Into<Vec<u8>>, flags: &str, only: &[&str]) -> Result<(String, String), Error> {
    let (mut reader, only) = (reader(flags), Vec::from_iter(only.iter().map(|&name| name.to_owned())));
    let columns = reader.counts(&Input::new("counts", content.into()), &only)?;
    let shown = Vec::from_iter(columns.iter().map(|column| format!("{} {:?}", column.id, column.values)));
    Ok((shown.join(" "), reader.finish()?.notes.join("\n")))
}

const CLEAN: &str = "fraud [2, 0, 1200] outage [1, 3, 4]";

#[test]
fn every_form_gives_the_clean_counts() {
    for (text, note) in [
        ("fraud,outage\n2,1\n0,3\n1200,4\n", ""),
        ("\u{feff}Loss events, by day\r\n\r\nfraud,outage\r\n2,1\r\n\r\n0,3\r\n1200,4", ""),
        ("fraud;outage\n2,0;1\n0;3\n1.200;4\n", ""),
        ("fraud\toutage\n2.0\t1\n0\t3\n1,200\t4\n", ""),
        (",fraud,outage\n0,2,1\n1,0,3\n2,1200,4\n", ""),
        ("fraud,outage\n(count),events per day\n2,1\n0,3\n1200,4\n", "line 2 states units"),
        ("Year,fraud,outage\n2021,2,1\n2022,0,3\n2023,1200,4\n", "\"Year\" names the rows"),
        ("when,fraud,outage\n01.02.2021,2,1\n02.02.2021,0,3\n2021-02-03,1200,4\n", "\"when\" has no numbers"),
        ("fraud,outage,Total\n2,1,3\n0,3,3\n1200,4,1204\n", "named like a total"),
        (
            "Month,fraud,outage\nJan,2,1\nFeb,0,3\nSubtotal,2,4\nMar,1200,4\nTotal,1202,8\n",
            "line 6 (\"Total\")",
        ),
    ] {
        let (columns, notes) = read(text, "", &[]).unwrap();
        assert_eq!(columns, CLEAN, "{text}");
        assert!(notes.contains(note) && notes.is_empty() == note.is_empty(), "{text}: {notes}");
    }
    let wide = "outage,cost,fraud\n1,2.5,2\n3,0.5,0\n4,1,1200\n";
    assert_eq!(read(wide, "", &["Fraud", "outage"]).unwrap().0, CLEAN);
    assert_eq!(read("fraud,n,outage\n2,7,1\n0,7,3\n1200,7,4\n", "--column label=n", &[]).unwrap().0, CLEAN);
    for file in [
        &include_bytes!("../samples/counts/dated.xlsx")[..],
        include_bytes!("../samples/counts/pandas.parquet"),
        include_bytes!("../samples/counts/dressed.csv"),
    ] {
        assert_eq!(read(file, "", &[]).unwrap().0, CLEAN);
    }
}

#[test]
fn nothing_is_misread_in_silence() {
    let numbered = String::from_iter((1..10).map(|row| format!("{row},1,2\n")));
    for (text, words) in [
        ("a,b\n1,2\n,3\n", &["row 2, column a", "empty"][..]),
        ("a,b,c\nn/a,2,1\n1,3,1\n", &["row 1, column a", "\"n/a\" is not a count"]),
        ("a,b\nn/a,n/a\n1,3\n2,2\n", &["row 1, column a"]),
        ("a,b\n1,2.5\n-1,3\n", &["\"2.5\" is not a count", "\"-1\" is not a count"]),
        ("a,b\n1,200%\n$1,3\n", &["\"200%\" has a unit", "\"$1\" has a unit"]),
        ("a (000s),b\n1,2\n2,3\n", &["a (000s)", "has a unit"]),
        ("a;b\n1.000;2\n2;3\n", &["--decimal"]),
        ("1,2\n3,4\n0,1\n", &["row of headings"]),
        ("a,b\n", &["no rows"]),
        ("a,A\n1,2\n2,1\n", &["twice"]),
        ("day,a\n1,2\n2,1\n", &["two or more columns"]),
        ("w,a,b\nx,1,2\ny,2,1\nAverage,2,2\n", &["row 3", "names a total"]),
        ("a,b\n1,2\n4,1\n0,3\n5,6\n", &["row 4 is the sum"]),
        (&format!("t,a,b\n{numbered}"), &["\"t\" rises in every row", "--only"]),
    ] {
        assert_names(read(text, "", &[]), words);
    }
    assert_names(read("a,b\n1,2\n", "", &["a", "c"]), &["the column \"c\"", "[\"a\", \"b\"]"]);
}
