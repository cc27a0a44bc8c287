//! The files of the default risk charge: one small file per kind, and what is refused.

use crate::samples::samples;
use crate::{assert_names, reader};
use lossfold_api::v1::{DrcBook, LoadingColumn};
use lossfold_files::{Calendar, DateOrder, Error, Input};

fn calendar(order: Option<DateOrder>) -> Calendar {
    Calendar { as_of: "2026-12-23".parse().ok(), order }
}

fn read(content: impl Into<Vec<u8>>, flags: &str, calendar: Calendar) -> Result<DrcBook, Error> {
    let mut reader = reader(flags);
    reader.factors(&Input::new("factors", ",europe\neurope,1".into()))?;
    reader.set_calendar(calendar);
    let book = reader.drc_book(&Input::new("book", content.into()), &[], &Default::default())?;
    reader.finish().map(|_| book)
}

/// A book with these maturities, and a further column.
fn bonds(maturities: &[&str], (heading, cell): (&str, &str)) -> String {
    let rows = maturities.iter().map(|maturity| format!("senior,100,98,{maturity},{cell}\n"));
    format!("seniority,notional,market_value,maturity,{heading}\n{}", String::from_iter(rows))
}

#[test]
fn every_kind_of_trading_book_is_the_clean_one() {
    let texts = |texts: [&str; 3]| texts.map(str::to_owned).to_vec();
    let clean = DrcBook {
        id: texts(["B1", "C1", "E1"]),
        obligor: texts(["Curaçao", "Curaçao", "Ash plc"]),
        seniority: texts(["senior", "senior", "equity"]),
        notional: vec![1.5e6, -1000.0, f64::NAN],
        market_value: vec![1234567.5, -990.0, 2500.0],
        maturity: vec![2.0, 0.2, f64::NAN],
        rating: texts(["BBB-", "BBB-", "A2"]),
        lgd: vec![0.6, f64::NAN, f64::NAN],
        loadings: vec![LoadingColumn {
            name: "europe".to_owned(),
            beta: vec![0.3, 0.3, -0.15],
            factor: Vec::new(),
        }],
        ..DrcBook::default()
    };
    for (name, content) in samples("drc") {
        let (flags, order, hint) = match &*name {
            "code-page.csv" => ("--encoding cp1252", None, "--encoding"),
            "own-names.csv" => ("--column market_value=Worth --column maturity=Left", None, "--column"),
            "short-years.csv" => ("", Some(DateOrder::DayFirst), "--date-order"),
            _ => ("", None, ""),
        };
        if !hint.is_empty() {
            assert_names(read(content.clone(), "", calendar(None)), &[hint]);
        }
        // As text, an empty cell equals itself.
        assert_eq!(
            format!("{:?}", read(content, flags, calendar(order)).unwrap()),
            format!("{clean:?}"),
            "{name}"
        );
    }
}

#[test]
fn a_date_that_can_be_read_in_two_ways_needs_the_flag_or_a_neighbour() {
    let days = |maturities: &[&str], order| {
        read(bonds(maturities, ("desk", "x")), "", calendar(order))
            .map(|book| (book.maturity[0] * 365.0).round())
    };
    assert_names(
        days(&["03/04/2027", "2028-01-31"], None),
        &["row 1", "can be 2027-04-03 or 2027-03-04", "--date-order day-first"],
    );
    let settled = [
        days(&["03/04/2027"], Some(DateOrder::DayFirst)),
        days(&["03/04/2027", "13/04/2027"], None),
        days(&["03/04/2027"], Some(DateOrder::MonthFirst)),
        days(&["03/04/2027", "04/13/2027"], None),
        days(&["04/04/2027"], None),
        days(&["9999-12-31"], None),
        days(&["Perpetual"], None),
    ];
    assert_eq!(settled.map(Result::unwrap), [101.0, 101.0, 71.0, 71.0, 102.0, 365e3, 365e3]);
    assert_names(
        days(&["13/04/2027", "04/13/2027"], None),
        &["row 2", "is month-first", "\"13/04/2027\" says"],
    );
    assert_names(days(&["04/13/2027"], Some(DateOrder::DayFirst)), &["--date-order day-first says"]);
    assert_names(days(&["2027-02-29"], None), &["no day of the calendar"]);
    assert_eq!(days(&["2026-12-22"], None).unwrap(), -1.0);
    assert_names(days(&["soon"], None), &["\"soon\" is no maturity"]);
    assert_names(days(&["50%"], None), &["is no time"]);
    assert_names(read(bonds(&["2027-04-03"], ("desk", "x")), "", Calendar::default()), &["row 1", "--as-of"]);
}

#[test]
fn what_would_be_lost_in_silence_is_refused() {
    let book = |column| read(bonds(&["2"], column), "", calendar(None));
    assert_names(book(("Recovery rate", "0.4")), &["may be meant for lgd"]);
    assert_names(book(("JTD (EUR m)", "1")), &["not in the unit of the other amounts"]);
    assert_names(book(("roh", "0.2")), &["looks like rho"]);
    assert_names(book(("obligor", "n/a")), &["names nobody"]);
    for heading in ["maturty", "Tenor", "Maturity (EUR)"] {
        assert_names(
            read(bonds(&["2"], ("desk", "x")).replace("maturity", heading), "", calendar(None)),
            &[heading],
        );
    }
    let swapped = include_bytes!("../samples/odd/half-dates.xlsx");
    assert_names(read(*swapped, "", calendar(None)), &["swapped days and months"]);
    assert_eq!(book(("Product,Asset class", "note,CLO")).unwrap().instrument, ["note;CLO"]);
    assert!(read(bonds(&["2"], ("Side", "Short")), "--column label=Side", calendar(None)).is_ok());
}

#[test]
fn a_history_gives_one_charge_for_each_earlier_week() {
    let history = |text: &str| {
        let mut reader = reader("");
        reader.set_calendar(calendar(None));
        reader.history(&Input::new("history", text.into()))
    };
    assert_eq!(
        history("Date,DRC\n18/12/2026,3\n04/12/2026,1\n11/12/2026,2\nTotal,6").unwrap(),
        [1.0, 2.0, 3.0]
    );
    assert_eq!(history("charge\n5\n4").unwrap(), [5.0, 4.0]);
    assert_names(
        history("date,charge\n2026-11-27,1\n2026-12-18,2"),
        &["2026-12-18 is not in the week after 2026-11-27"],
    );
    assert_eq!(history("date,charge\n2026-12-18,1\n2026-12-23,2").unwrap(), [1.0]);
    // The book is that of Wednesday the 23rd. The 9th is a holiday.
    let daily = "date,charge\n2026-12-07,1\n2026-12-08,2\n2026-12-10,3\n2026-12-16,4\n2026-12-17,5";
    assert_eq!(history(daily).unwrap(), [2.0, 4.0]);
    assert_names(history(&daily.replace("12-10", "12-08")), &["2026-12-08 has two charges"]);
    assert_names(history(&daily.replace("12-0", "11-0")), &["more than a week after 2026-11-08"]);
    assert_names(history("date,charge\n2026-12-18,"), &["the cell is empty"]);
}
