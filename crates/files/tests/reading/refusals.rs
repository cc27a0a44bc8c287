//! What can be read in two ways, or in none.

use crate::{assert_names, read, reader};
use lossfold_files::{Input, Labels};

#[track_caller]
fn losses(text: &str, flags: &str) -> Vec<f64> {
    read(text, flags).unwrap().0.loss
}

#[test]
fn a_number_with_two_readings_follows_the_file_or_the_flag() {
    for (text, number) in [
        ("loss,pd\n\"1,234\",1\n", "1,234"),
        ("loss;pd\n1.234;1\n", "1.234"),
        ("loss\tpd\n1,234\t1e-3\n", "1,234"),
    ] {
        assert_names(
            read(text, ""),
            &[&format!("row 1, column loss: \"{number}\" can be"), "--decimal comma"],
        );
        let mut both = [losses(text, "--decimal point"), losses(text, "--decimal comma")].concat();
        both.rotate_left(usize::from(number == "1.234"));
        assert_eq!(both, [1234.0, 1.234]);
    }
    assert_eq!(losses("loss,pd\n1.234,1\n", ""), [1.234]);
    assert_eq!(losses("loss;pd\n1.234;1\n1,234;1\n7;0,5\n", ""), [1234.0, 1.234, 7.0]);
    assert_eq!(losses("loss;pd\n1.234;1\n1,234;1\n7;0.5\n", ""), [1.234, 1234.0, 7.0]);
    assert_eq!(losses("loss,pd\n1.234,\"0,5\"\n", ""), [1234.0]);
    assert_names(read("loss;pd\n1,5;0.5\n", ""), &["\"0.5\" needs a decimal point, but \"1,5\""]);
    assert_names(read("loss;pd\n1.5;0,5\n", ""), &["\"0,5\" needs a decimal comma, but \"1.5\""]);
    assert_names(read("loss;pd\n1.5;1\n", "--decimal comma"), &["but --decimal comma"]);
}

#[test]
fn what_only_resembles_a_number_is_refused() {
    let texts = [
        "-", "$ -", "NaN", "inf", "1,23,4", "1.2.3", "12 34", "(5", "--5", "(-5)", "5k", "5m", "10²", "1e",
        "$5€", ".", "0x10",
    ];
    for text in texts {
        assert_names(
            read(format!("loss;pd\n{text};0.1\n"), ""),
            &[&format!("column loss: {text:?} is not a number")],
        );
    }
    assert_names(read("loss,pd\n1e999,0.1\n", ""), &["too large"]);
}

#[test]
fn units_must_suit_their_columns() {
    for (text, words) in [
        ("loss,pd\n5%,0.1\n", "\"5%\" is a rate"),
        ("loss,pd\n5,$0.1\n", "\"$0.1\" is an amount"),
        ("Loss (%),pd\n5,0.1\n", "column \"Loss (%)\" is a rate"),
        ("loss,pd\n$5,0.1\n€5,0.1\n", "\"€5\" is not in USD"),
        ("loss,PD (bp)\n5,2%\n", "not in the unit"),
        ("loss,PD (bp)\n,%\n5,2\n", "is not that of the heading"),
        ("loss,PD (x100)\n5,0.5\n", "--column pd="),
        ("All PDs in %\nloss,pd\n5,0.5\n", "line 1 says \"All PDs in %\""),
        (",bp\nloss,pd\n5,0.5\n", "line 1 says \"bp\""),
    ] {
        assert_names(read(text, ""), &[words]);
    }
    for text in
        ["VaR at 99.9% for BP\nloss,pd\n5,0.005\n", "PDs in %\nloss,pd_pct\n5,0.5\n", "loss,PD %\n5,0.5%\n"]
    {
        assert_eq!(read(text, "").unwrap().0.pd, [0.005], "{text}");
    }
    for (heading, pd) in
        [("Basis PD", 0.5), ("Top 5% PD", 0.5), ("Risk (bp)", 5e-5), ("Risk per cent", 0.005)]
    {
        let text = format!("loss,{heading}\n5,0.5\n");
        assert_eq!(read(text, &format!("--column pd={heading}")).unwrap().0.pd, [pd], "{heading}");
    }
    assert_eq!(losses("loss_usd,loss,pd\n1,2,0.1\n", ""), [2.0]);
    let (book, notes) = read("Loss (EUR m),pd\n1.5,0.1\n", "").unwrap();
    assert!(book.loss == [1.5] && notes.contains("not multiplied out"));
}

#[test]
fn a_total_is_never_a_position() {
    let rows = "id,loss,pd\nA,10,0.1\nB,20,0.2\nC,5,0.1\n";
    for total in
        ["Total,35,", "TOTAL:,35,0.4", "Sum,35.001,n/a", "Gesamt,35,", "合计,35,", "Total of the book,35,"]
    {
        let (book, notes) = read(format!("{rows}{total}\n"), "").unwrap();
        assert!(book.loss == [10.0, 20.0, 5.0] && notes.contains("left out"), "{total}");
    }
    for (more, words) in [
        ("Total,99,0.1\n", "is not the sum"),
        ("Average,11.7,0.13\n", "is not the sum"),
        ("Total Europe,35,0.1\n", "may be a total"),
        ("Total,35,0.1\nD,1,0.1\n", "row 4 (id \"Total\"): the row is named like a total"),
        (",35,0.1\n", "has no name"),
        ("Yhteensä,35,\n", "the cell is empty"),
    ] {
        assert_names(read(format!("{rows}{more}"), ""), &[words]);
    }
    assert_names(
        read("id,loss,pd\nTotal Europe,30,0.1\nA,10,0.1\nB,20,0.2\n", ""),
        &["the sum of the rows below"],
    );
    assert_eq!(losses("desk,name,loss,pd\nx,A,1,0.1\nx,B,2,0.1\n,Total,3,0.1\n", ""), [1.0, 2.0]);
    assert!(read(format!("{rows}Yhteensä,35,0.1\n"), "").unwrap().1.contains("remove it if it is a total"));
}

#[test]
fn a_company_is_not_taken_for_a_total() {
    let text = "id,obligor,kind,loss,pd\nA,x,total return,5,0.1\nB,Total,total return,5,0.1\nSumitomo,y,,10,0.1\nTotal SA,z,,7,0.1\n";
    let (book, notes) = read(text, "").unwrap();
    assert!(book.loss == [5.0, 5.0, 10.0, 7.0] && notes.contains("(\"Total SA\") is not the sum"), "{notes}");
}

#[test]
fn a_misspelt_correlation_is_not_taken_for_a_label() {
    let headings = [
        "bta_x",
        "beat_x",
        "betax",
        "beta",
        "beta_",
        "x_beta",
        "Factor loading",
        "roh",
        "rh0",
        "rho2",
        "asset_rho",
        "Rho (Basel)",
        "corr",
        "corelation",
        "obliger",
    ];
    for heading in headings {
        let text = format!("loss,pd,{heading}\n1,0.1,0.3\n");
        assert_names(read(text.clone(), ""), &[&format!("column {heading:?} looks like"), "--column label="]);
        assert_eq!(read(text.clone(), &format!("--column rho={heading}")).unwrap().0.rho, [0.3]);
        assert_eq!(read(text, &format!("--column label={heading}")).unwrap().0.rho, [0.0; 0]);
    }
    assert_names(read("loss,pd,beta_k,factr_k\n1,0.1,0.3,EU\n", ""), &["looks like factor_<kind>"]);
    assert_names(read("loss,pd,factor_k\n1,0.1,EU\n", ""), &["no beta_ column"]);
    assert_eq!(losses("loss,pd,delta,theta,vega,row,meta_data,who\n1,0.1,1,2,3,4,text,me\n", ""), [1.0]);
}

#[test]
fn no_row_is_lost_or_shifted() {
    for (text, words) in [
        ("id,loss,pd,note\nA,1,0.1,\"open\nB,2,0.1,x\n", "line 2 has a quote that is never closed"),
        (
            "id,loss,pd,note\nA,1,0.1,\"open\nB,2,0.1,\"x\nC,2,0.1,x\n",
            "line 2 has a quote that closes in the middle",
        ),
        ("id,loss,pd,note\nA,1,000,0.1,\n", "has 5 cells and there are 4 headings"),
        ("id,loss,pd,\nA,1,000,0.1\n", "has 4 cells and there are 3 headings"),
        ("id,loss,pd\nA,1,0.1\nB,2\n", "remove any notes"),
        ("A,1,0.1\nid,loss,pd\nB,2,0.1\n", "line 1 looks like data"),
        ("id,loss,pd\nA,,\nB,2,0.1\n", "row 1 (id \"A\"), column loss: the cell is empty"),
        ("Title\n\nid,loss,pd\nA,1,0.1\nB,x,0.1\n", "row 2 (line 5, id \"B\"), column loss"),
        ("obligor,loss,pd\n#N/A,1,0.1\n", "\"#N/A\" names nobody"),
        ("loss,PD (bp),pd (%)\n1,0.1,5\n", "there twice"),
        ("loss,pd,beta_x,Beta X\n1,0.1,0.1,0.2\n", "there twice"),
    ] {
        assert_names(read(text, ""), &[words]);
    }
    assert_names(
        read("loss,pd\n1,0.1\n", "--column pd=Stressed"),
        &["--column: no file has the heading \"Stressed\""],
    );
    assert_names(read("loss,risk\n1,0.1\n", "--column pd=Rsk"), &["none is spelt \"Rsk\""]);
    assert_names(
        reader("").factors(&Input::new("", ",x,y\nx,1,\ny,,1\n".into())),
        &["row \"y\", column \"x\": the cell is empty"],
    );
}

#[test]
fn faults_come_together_up_to_a_cap() {
    let faults = read(format!("loss,pd\n{}", "x,0.1\n".repeat(1000)), "").unwrap_err().faults;
    assert_eq!(faults[19].field, "loss[19]");
    let faults = Vec::from_iter(faults.into_iter().map(|fault| fault.description));
    assert!(faults.len() == 21 && faults[19].starts_with("row 20,") && faults[20] == "and 980 more faults");
}

#[test]
fn other_formats_and_sizes_are_named() {
    assert_names(read(*b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", ""), &[".xlsx"]);
    assert_names(read(*b"\x1f\x8b\x08", ""), &["cannot read the gzip file"]);
    assert_names(read(*b"\x28\xb5\x2f\xfd", ""), &["Zstandard"]);
    assert_names(read("<?xml version=\"1.0\"?>\n<Workbook/>", ""), &["XML"]);
    assert_names(read(*b"\xff\xfe\0\0l\0\0\0", ""), &["UTF-32"]);
    assert_names(read(*b"id,loss,pd\n\x81,1,0.1\n", "--encoding shift_jis"), &["line 2 is not Shift_JIS"]);
    assert_names(read(format!("loss,pd\n1,0.1{}\n", ",".repeat(20_000)), ""), &["limit of 16384 cells"]);
    assert_names(read(format!("loss,pd\n{}", "1,1\n".repeat(10_000_001)), ""), &["limit of 10000000 rows"]);
}

#[test]
fn trades_follow_their_book() {
    let trades = |text: &str| {
        let mut reader = reader("");
        reader.book(&Input::new("", "EAD (EUR),lgd,pd,beta_EU\n1,1,0.1,0.3\n".into()), Labels::Only(&[]))?;
        reader.trades(&Input::new("", text.into()), &["desk"])
    };
    let read = trades("ID;Loss;PD;BETA_eu;Remove;Candidate\nTotal;;;;TRUE;a\nB;€5;2%;0,3;;b\n").unwrap();
    let positions = read.positions.unwrap();
    assert_eq!((read.remove, read.candidate.concat()), (vec![true, false], "ab".to_owned()));
    assert_eq!((positions.loss, &*positions.loadings[0].name), (vec![0.0, 5.0], "EU"));
    assert_eq!(trades("id,remove\nA,yes\n").unwrap().remove, [true]);
    for (text, words) in [
        ("id,remove\nA,x\n", "\"x\" is neither true nor false"),
        ("id,loss,pd,removed\nA,1,0.1,true\n", "looks like remove"),
        ("id,loss,pd,candidates\nA,1,0.1,a\n", "looks like candidate"),
        ("loss,pd\n$1,0.1\n", "in units of USD and the book's in units of EUR"),
        ("loss (m),pd\n1,0.1\n", "in m of money"),
    ] {
        assert_names(trades(text), &[words]);
    }
}
