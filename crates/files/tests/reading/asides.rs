//! What stands in a table and is no data, and tables that lie on their sides.

use crate::{assert_names, read, reader};
use lossfold_files::Input;

#[test]
fn footnotes_subheadings_and_dashes_are_left_out() {
    for (text, told) in [
        (
            "id,loss,pd\na,1,0.1\nb,2,0.1\n ,,\n\"Holdings may change.\",,\n",
            "line 5 (\"Holdings may change.\") has no numbers",
        ),
        ("id,loss,pd\na,1,0.1\nb,2,0.1\nSource: the ledger\n", "line 4"),
        ("id,loss,pd\na,1,0.1\nb,2,0.1\nFigures are unaudited, and may be revised\n", "line 4"),
        ("loss;pd\n1;0.1\n2;0.1\n* before hedges;\n", "line 4"),
        (
            "id,loss,pd\nCorporates,,\na,1,0.1\nb,2,0.1\n",
            "warning: book: line 2 holds nothing but \"Corporates\"",
        ),
        ("id,loss,pd\n,-,[-]\na,1,0.1\nb,2,0.1\n", ""),
        ("id,loss,pd\n---,---,---\na,1,0.1\nb,2,0.1\n", ""),
    ] {
        let (book, remarks) = read(text, "").unwrap();
        assert!(book.loss == [1.0, 2.0] && remarks.contains(told), "{text}: {remarks}");
    }
    assert_names(read("id,loss,pd\na,-,-\nb,2,0.1\n", ""), &["\"-\" is not a number"]);
    assert_names(read("id,loss,pd\nb,2,0.1\nLoan 17,,\n", ""), &["the cell is empty"]);
}

#[test]
fn a_matrix_may_have_a_subheading_but_no_empty_row() {
    let matrix = |row: &str| {
        reader("").transitions(&Input::new("", format!("from,A,B,D\n{row},,,\nA,92,6,2\n").into()))
    };
    assert_eq!(matrix("One-year").unwrap().ratings, ["A"]);
    assert_names(matrix("B"), &["the cell is empty"]);
}

#[test]
fn curves_may_have_their_terms_down_the_rows() {
    let curves = |text: &str| reader("").curves(&Input::new("", text.into())).unwrap();
    let across = curves("rating,0.5,1,2\nA,0.01,0.02,0.03\nB,0.04,0.05,0.06\n");
    assert_eq!(curves("Term,A,B\n6M,1%,4%\n1Y,2%,5%\n2Y,3%,6%\n"), across);
    assert_eq!(curves("Zero rates\n,A,B\n0.5,0.01,0.04\n1,0.02,0.05\n2,0.03,0.06\n"), across);
}
