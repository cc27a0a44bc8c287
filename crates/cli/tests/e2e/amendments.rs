//! Trades that replace positions of a raw extract, against the extract with the same rows changed.

use crate::harness::{Folder, Server};
use crate::night::{JOINS, RATES, assert_near, folder, lines};
use crate::pre_trade::number;
use serde_json::Value;

const STANDARDISED: &str = "--approach standardised --as-of 2026-12-18";

fn charge(folder: &Folder, arguments: &str) -> f64 {
    number(&folder.json(&format!("drc {arguments} {JOINS} {RATES} {STANDARDISED}"))["charge"])
}

/// The headings of the extract, and its position in an index with another name in the place of the index's.
fn booked_on(folder: &Folder, name: &str) -> String {
    let rows =
        lines(&folder.read("clean.csv"), |line| line.starts_with("TRADE_REF,") || line.starts_with("I1,"));
    rows.replace("CDS Index,Forest Main 46", &format!("CDS,{name}"))
}

#[test]
fn a_trade_on_a_position_in_an_index_ends_all_its_names() {
    let folder = folder();
    let next = "Next,Alder Steel,0.5\nNext,Cedar Air,0.5\n";
    folder.write("constituents.csv", folder.read("constituents.csv") + next);
    let server = Server::start(&folder, "--data-dir data");
    let remote = format!("--server {}", server.address);
    folder.out(&format!("books upload clean.csv --name bank {JOINS} {RATES} {STANDARDISED} {remote}"));
    let others = lines(&folder.read("clean.csv"), |line| !line.starts_with("I1,"));
    let steps = ["Next", "Dogwood Power", "Forest Main 46"].map(|name| booked_on(&folder, name));
    for trade in steps.into_iter().chain(["id,remove\nI1,true\n".to_owned()]) {
        folder.write("trade.csv", &trade);
        folder.write("whole.csv", others.clone() + &lines(&trade, |line| line.starts_with("I1,Credit")));
        let whole = charge(&folder, "whole.csv");
        assert_near(&charge(&folder, "clean.csv --what-if trade.csv").into(), whole);
        folder.out(&format!("books apply bank trade.csv {JOINS} --as-of 2026-12-18 {remote}"));
        assert_near(&folder.json(&format!("drc --book bank {remote}"))["charge"], whole);
    }
}

#[test]
fn a_trade_on_one_name_of_an_index_leaves_the_others() {
    let folder = folder();
    folder.write("indices.csv", "index,obligor,weight\nX,A,0.5\nX,B,0.5\nY,B,0.25\nY,C,0.75\n");
    folder.write("book.csv", "id,obligor,loss,pd\nI,X,100,0.1\nJ,D,10,0.1\n");
    for (trade, losses) in [
        ("id,obligor,loss,pd,split_from\nI/A,A,20,0.1,I", 80.0),
        ("id,obligor,loss,pd\nI,Y,200,0.1", 210.0),
        ("id,obligor,loss,pd\nI,A,30,0.1", 40.0),
        ("id,obligor,loss,pd\nJ,Y,40,0.1", 140.0),
        ("id,remove\nI,true", 10.0),
    ] {
        folder.write("trade.csv", trade);
        let found = folder.json("risk book.csv --constituents indices.csv --what-if trade.csv");
        assert_near(&found["expectedLoss"], 0.1 * losses);
    }
    folder.write("trade.csv", "id,loss,pd\nI,200,0.1");
    folder.refuses("risk book.csv --constituents indices.csv --what-if trade.csv", &["name its index"]);
}

#[test]
fn a_position_that_is_restated_keeps_its_own_rating_and_bucket() {
    let folder = folder();
    for row in ["B3,Birch Bank,L,6000000,5970000", "K3,Dogwood Power,Long,0,0"] {
        let (id, headings) = (&row[..3], "id,obligor,side,notional,market_value");
        folder.write("named.csv", format!("{headings}\n{row}"));
        let amounts = row.splitn(3, ',').last().unwrap();
        folder.write("bare.csv", format!("id,side,notional,market_value\n{id}{amounts}"));
        let [named, bare] =
            ["named", "bare"].map(|file| charge(&folder, &format!("clean.csv --what-if {file}.csv")));
        assert_eq!(named, bare, "{row}");
    }
}

#[test]
fn a_short_does_not_turn_long_for_want_of_its_side() {
    let folder = folder();
    folder.write("bare.csv", "TRADE_REF,FACE,NPV\nC2,2000000,61200");
    folder.write("sided.csv", "TRADE_REF,FACE,NPV,LS_IND\nC2,2000000,61200,BP");
    folder.write("whole.csv", folder.read("clean.csv").replace("BP,USD,SU,1000000", "BP,USD,SU,2000000"));
    let whole = charge(&folder, "whole.csv");
    assert_near(&charge(&folder, "clean.csv --what-if sided.csv").into(), whole);
    let flags = format!("{JOINS} {RATES} {STANDARDISED}");
    folder.refuses(
        &format!("drc clean.csv --what-if bare.csv {flags} --strict"),
        &["LS_IND", "row 1 counts as long"],
    );

    let server = Server::start(&folder, "--data-dir data");
    let remote = format!("--server {}", server.address);
    folder.out(&format!("books upload clean.csv --name bank {flags} {remote}"));
    let apply = |file: &str| format!("books apply bank {file} --mapping mapping.csv {remote}");
    folder.refuses(&apply("bare.csv"), &["C2", "side", "Buy protection"]);
    folder.write("blank.csv", "TRADE_REF,FACE,NPV,LS_IND\nC2,2000000,61200,");
    folder.refuses(&apply("blank.csv"), &["C2", "side", "Buy protection"]);
    folder.refuses(&format!("drc clean.csv --what-if blank.csv {flags} --strict"), &["row 1 counts as long"]);
    folder.out(&apply("sided.csv"));
    assert_near(&folder.json(&format!("drc --book bank {remote}"))["charge"], whole);

    let terms = "corporates,BB,senior";
    let rows =
        format!("bucket,rating,seniority,jtd,side\n{terms},-5,Short\n{terms},-20,Long\n{terms},40,Long");
    folder.write("signed.csv", rows);
    folder.refuses("drc signed.csv --approach standardised --strict", &["row 2 is long", "-20"]);
}

#[test]
fn a_bad_name_of_an_index_has_the_row_of_its_position() {
    let folder = folder();
    folder.write(
        "loadings.csv",
        lines(&folder.read("loadings.csv"), |line| !line.starts_with("Larch Capital")),
    );
    let found = folder.json(&format!("drc clean.csv {JOINS} {RATES} {STANDARDISED} --max-rejected 0.1"));
    let reject = &found["rejects"][0];
    assert_eq!((&reject["row"], &reject["id"]), (&Value::from(10), &Value::from("I1/Larch Capital")));
}

#[test]
fn an_explanation_gives_a_change_of_rules_to_the_model() {
    let folder = folder();
    let server = Server::start(&folder, "--data-dir data");
    let remote = format!("--server {}", server.address);
    let charges = ["basel", "eu"].map(|rules| {
        folder.out(&format!("books upload today.csv --name bank {STANDARDISED} --rules {rules} {remote}"));
        number(&folder.json(&format!("drc --book bank {remote}"))["charge"])
    });
    let explained = folder.json(&format!("explain --book bank --book-before bank@1 {remote}"));
    assert!(charges[0] != charges[1]);
    for (field, want) in [("before", charges[0]), ("after", charges[1]), ("model", charges[1] - charges[0])] {
        assert_near(&explained[field], want);
    }
}

#[test]
fn rows_without_ids_keep_their_places_when_one_is_set_aside() {
    let folder = folder();
    let book = |second: &str| {
        let rows = [(100, "BB"), (10, second), (1000, "A")]
            .map(|own| format!("corporates,senior,{},{}\n", own.0, own.1));
        "bucket,seniority,jtd,rating\n".to_owned() + &rows.concat()
    };
    folder.write("before.csv", book("B"));
    folder.write("after.csv", book("good"));
    let explained = folder.json("explain before.csv after.csv --approach standardised --max-rejected 0.5");
    assert_near(&explained["totals"]["closed"], -0.3 * 10.0);
    assert!(explained["warnings"].to_string().contains("row 2"));
}

#[test]
fn an_amendment_that_would_lose_a_tranche_s_terms_or_an_index_s_names_is_refused() {
    let folder = folder();
    for (trade, words) in [
        ("id,obligor,side,notional,mtm\nK1,Forest Main 46,Long,5e6,0", ["K1", "drc_class and tranche"]),
        ("id,obligor,drc_class,side,notional,mtm\nK1,Forest Main 46,3,Long,5e6,0", ["K1", "is a tranche"]),
        ("id,side,notional,price,Tranche\nS2,Long,7e5,97,4-40%", ["S2", "only a label"]),
        ("id,side,notional,mtm\nI1,Long,5e6,0", ["I1", "name its index"]),
        (
            "id,obligor,side,notional,mtm,seniority,maturity,currency\ni1,Forest Main 46,Long,5e6,0,senior,3,EUR",
            ["i1", "I1"],
        ),
    ] {
        folder.write("trade.csv", trade);
        folder.refuses(
            &format!("drc clean.csv --what-if trade.csv {JOINS} {RATES} {STANDARDISED} --strict"),
            &words,
        );
    }
}

#[test]
fn a_standardised_live_book_keeps_its_index_positions_together() {
    let folder = folder();
    let server = Server::start(&folder, "--data-dir data");
    let (remote, day) = (format!("--server {}", server.address), "--as-of 2026-12-18");
    folder.out(&format!("books upload clean.csv --name bank {JOINS} {RATES} {STANDARDISED} {remote}"));
    let terms = "Long,1e6,0,senior,3,EUR";
    let rows = format!("I1/Elm Retail,Elm Retail,{terms}\nZ,Forest Main 46,{terms}");
    folder.write("trade.csv", format!("id,obligor,side,notional,mtm,seniority,maturity,currency\n{rows}"));
    let checked = folder.json(&format!("drc --book bank --what-if trade.csv {JOINS} {day} {remote}"));
    folder.out(&format!("books apply bank trade.csv {JOINS} {day} {remote}"));
    folder.write("again.csv", folder.out(&format!("books download bank {remote}")));
    let again = folder.json(&format!("drc again.csv {RATES} {STANDARDISED}"));
    assert_near(&again["charge"], number(&checked["charge"]));
    folder.write("trade.csv", "id,remove\nI1,true");
    folder.out(&format!("books apply bank trade.csv {remote}"));
    let left = folder.out(&format!("books download bank {remote}"));
    assert!(left.contains("\nZ/") && !left.contains("\nI1/"), "{left}");
}

#[test]
fn a_trade_on_a_pool_ends_all_its_loans() {
    let folder = Folder::with(&[("book.csv", "id,loss,pd,pool_size\nP,100,0.1,4\nQ,10,0.1,1")]);
    for (trade, losses) in
        [("id,loss,pd\nP,200,0.1", 210.0), ("id,remove\nP,true", 10.0), ("id,remove\nP/2,true", 85.0)]
    {
        folder.write("trade.csv", trade);
        assert_near(
            &folder.json("risk book.csv --column pool_size=pool_size --what-if trade.csv")["expectedLoss"],
            0.1 * losses,
        );
    }
}

#[test]
fn the_id_of_another_group_s_position_in_an_index_is_taken() {
    let folder = folder();
    folder.write("tokens", "risk risk-token-0123456789\ndesk desk-token-0123456789\n");
    ["risk", "desk"].iter().for_each(|caller| folder.write(caller, format!("{caller}-token-0123456789")));
    let server = Server::start(&folder, "--data-dir data --tokens tokens");
    let by = |caller: &str| format!("--server {} --token-file {caller}", server.address);
    folder.out(&format!("books upload clean.csv --name bank {JOINS} {RATES} {STANDARDISED} {}", by("risk")));
    folder.out(&format!("books share bank desk --apply --group desk=Flow {}", by("risk")));
    let apply = format!("books apply risk/bank trade.csv {JOINS} {}", by("desk"));
    for (id, obligor) in [("I1", "Cedar Air"), ("C3", "Forest Main 46")] {
        let headings = "id,obligor,side,notional,mtm,seniority,maturity,currency";
        folder.write("trade.csv", format!("{headings}\n{id},{obligor},Long,1e6,0,senior,3,EUR"));
        folder.refuses(&apply, &[&format!("the id \"{id}\" is taken")]);
    }
    folder.write("trade.csv", "id,remove\nI1,true");
    folder.refuses(&apply, &["your groups have no position with this id"]);
}
