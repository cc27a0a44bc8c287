//! Raw extracts: what is joined to a position, and how its amounts come about.

use crate::{assert_names, reader};
use lossfold_api::v1::{DrcBook, DrcTerms};
use lossfold_files::{Error, Input, Labels, Reader};

const ISSUERS: &str = "\
obligor,parent,bucket,rating,pd,rho,sector
Alder,,corporates,BB,0.01,0.2,Steel
Alder Finance,Alder,corporates,B,0.05,0.3,Banks
Birch,,sovereigns,A,0.001,0.4,Public
";

/// A reader that has read these tables, each with its flag.
fn reader_of(flags: &str, tables: &[(&str, &str)]) -> Result<Reader, Error> {
    let mut reader = reader(flags);
    for &(flag, text) in tables {
        let input = Input::new(flag, text.into());
        match flag {
            "mapping" => reader.mapping(&input)?,
            "issuers" => reader.issuers(&input)?,
            "constituents" => reader.constituents(&input)?,
            "fx" => _ = reader.exchange_rates(&input)?,
            other => panic!("{other:?} is no table"),
        }
    }
    Ok(reader)
}

fn positions(text: &str, tables: &[(&str, &str)]) -> Result<DrcBook, Error> {
    let terms = DrcTerms { approach: "both".to_owned(), ..DrcTerms::default() };
    reader_of("", tables)?.drc_book(&Input::new("book", text.into()), &[], &terms)
}

fn with_issuers(text: &str) -> Result<DrcBook, Error> {
    positions(text, &[("issuers", ISSUERS)])
}

#[test]
fn a_subsidiary_defaults_with_its_parent_and_keeps_its_own_rating() {
    let book =
        with_issuers("obligor,seniority,jtd,rating\nAlder Finance,senior,1,\nBirch,senior,2,AA").unwrap();
    assert_eq!(
        (book.obligor, book.pd, book.rho),
        (vec!["Alder".into(), "Birch".into()], vec![0.01, 0.001], vec![0.2, 0.4])
    );
    assert_eq!(
        (book.rating, book.obligor_entity),
        (vec!["B".into(), "AA".into()], vec!["Alder Finance".into(), String::new()])
    );
}

#[test]
fn a_fault_among_the_issuers_is_one_only_of_the_positions_that_need_the_row() {
    let book = |name: &str, issuers: &str| {
        positions(&format!("obligor,seniority,jtd\n{name},senior,1"), &[("issuers", issuers)])
    };
    let faulty = ISSUERS.replace("0.001", "soon");
    assert_eq!(book("Alder", &faulty).unwrap().pd, [0.01]);
    assert_names(book("Birch", &faulty), &["issuers", "\"soon\""]);
    assert_names(book("BIRCH", ISSUERS), &["is not in issuers", "spell it as \"Birch\""]);
    assert_names(book("Alder", &ISSUERS.replace("Alder,,", "Alder,Alder Finance,")), &["Alder", "parent"]);
}

#[test]
fn sides_prices_and_the_values_of_swaps_give_signed_amounts() {
    let book = with_issuers(
        "obligor,seniority,instrument,side,notional,price,mtm,quantity\n\
         Alder,senior,Bond,Long,200,95,,\nAlder,senior,Bond,Short,200,95,,\n\
         Alder,senior,CDS,Sell protection,100,,2,\nAlder,senior,CDS,Buy protection,100,,3,\n\
         Alder,equity,Share,Short,,12.5,,8",
    )
    .unwrap();
    assert_eq!(book.notional[..4], [200.0, -200.0, 100.0, -100.0]);
    assert_eq!(book.market_value, [190.0, -190.0, 102.0, -97.0, -100.0]);
}

#[test]
fn a_side_that_could_mean_two_things_is_refused() {
    let book = |rows: &str| with_issuers(&format!("obligor,seniority,side,jtd\n{rows}"));
    assert_names(book("Alder,senior,Short,1\nBirch,senior,Buy,1"), &["\"Buy\" is no side"]);
    assert_names(book("Alder,senior,S,1\nBirch,senior,B,1"), &["buy and sell"]);
    assert_names(book("Alder,senior,Short,1\nBirch,senior,Short,-1"), &["row 1", "called short"]);
    assert_eq!(book("Alder,senior,Long,1\nBirch,senior,Short,-1").unwrap().jump_to_default, [1.0, -1.0]);
    assert_names(
        with_issuers("obligor,seniority,instrument,notional,mtm\nAlder,senior,Bond,100,98"),
        &["a swap's own value"],
    );
}

#[test]
fn an_index_is_split_by_its_weights_and_those_of_any_index_within_it() {
    let book = |constituents: &str| {
        let text = "id,obligor,seniority,jtd\nI,Main,senior,1000\nB,Birch,senior,7";
        positions(
            text,
            &[("issuers", ISSUERS), ("constituents", &format!("index,obligor,weight\n{constituents}"))],
        )
    };
    let found = book("Main,Alder,0.5\nMain,Inner,0.5\nInner,Alder,0.25\nInner,Birch,0.75").unwrap();
    assert_eq!(found.id, ["I/Alder", "B", "I/Birch"]);
    assert_eq!((found.jump_to_default, found.pd), (vec![625.0, 7.0, 375.0], vec![0.01, 0.001, 0.001]));
    assert_eq!(book("Main,Alder,75\nMain,Birch,25").unwrap().jump_to_default, [750.0, 7.0, 250.0]);
    assert_names(book("Main,Alder,0.7\nMain,Birch,0.7"), &["row 1", "add up to 1.4"]);
    assert_names(book("Main,Main,1"), &["holds itself"]);
}

#[test]
fn a_mapping_gives_a_bank_its_own_headings_and_codes() {
    let mapping = "column,from,to\nheading,REF,obligor\nheading,RNK,seniority\nheading,AMT,jump_to_default\nseniority,01,covered";
    let book =
        |mapping: &str| positions("REF,RNK,AMT\nBirch,01,5", &[("mapping", mapping), ("issuers", ISSUERS)]);
    let found = book(mapping).unwrap();
    assert_eq!((found.seniority, found.jump_to_default), (vec!["covered".into()], vec![5.0]));
    assert_names(book(&format!("{mapping}\nseniority,01,senior")), &["row 5", "keep one"]);
}

#[test]
fn a_credit_book_is_joined_and_converted_as_it_is_read() {
    let book = |rows: &str| {
        let text = format!("obligor,currency,side,loss\n{rows}");
        reader_of("--currency EUR", &[("fx", "currency,rate\nUSD,0.5"), ("issuers", ISSUERS)])?
            .book(&Input::new("book", text.into()), Labels::Only(&["sector"]))
    };
    let found = book("Alder Finance,usd,Long,10\nBirch,EUR,Short,4").unwrap();
    assert_eq!((found.loss, found.pd), (vec![5.0, -4.0], vec![0.01, 0.001]));
    assert_eq!(found.labels[0].values, ["Banks", "Public"]);
    assert_names(book("Birch,JPY,Long,4"), &["\"JPY\" has no exchange rate"]);
}
