//! Bad rows are set aside, and the rest is the book without them.

use crate::{positions, rules};
use lossfold_credit::book::input::Model;
use lossfold_drc::input::Terms;
use lossfold_drc::{Approach, ExchangeRates, Screened, screen};
use lossfold_run::Violations;

const BOOK: &str = "
    id obligor bucket rating seniority jump beta_a
    1  A       corp   BB     senior    100  0.3
    2  B       corp   Z      senior    -20  0.3
    3  C       corp   B      senior    30   0.3
    4  D       corp   BB     senior    4    0.3
    5  D       corp   BB     senior    6    0.4
    6  E       corp   BB     senior    10   1.5
    1  F       corp   BB     senior    1    0.3
    8  G       corp   BB     senior    829  0.3
";

fn screened(table: &str, approach: Approach, most: f64) -> Result<Screened, Violations> {
    let model = Model { ratings: vec![("BB".to_owned(), 0.01)], ..Model::default() };
    screen(positions(table), &Terms::new(approach, rules("basel")), &model, &ExchangeRates::default(), most)
}

#[test]
fn every_stage_of_the_checks_sets_its_rows_aside_under_their_own_numbers() {
    let Screened { book, rejects, gross, warning } = screened(BOOK, Approach::Both, 1.0).unwrap();
    let wanted = [
        (2, "column rating: \"Z\" is not a rating"),
        (3, "column rating: \"B\" has no pd"),
        (4, "column beta_a: 0.3 differs from 0.4 in row 5"),
        (5, "column beta_a: 0.4 differs from 0.3 in row 4"),
        (6, "column beta_a: with 1.5 here"),
        (7, "column id: it is a duplicate of the id in row 1"),
    ];
    assert_eq!(rejects.len(), wanted.len(), "{rejects:?}");
    for (reject, (row, reason)) in rejects.iter().zip(wanted) {
        assert!(reject.row == row && reject.reason.starts_with(reason), "{reject:?}");
    }
    assert_eq!((&book.given().id[..], gross), (&["1", "8"].map(str::to_owned)[..], 71.0));
    assert!(warning.unwrap().contains(
        "leaves out 6 of the 8 positions, which were rejected. They have a gross amount of 71.00, or 7.10%"
    ));
    assert_eq!(screened(BOOK, Approach::Standardised, 0.25).unwrap().rejects.len(), 2);
}

#[test]
fn too_many_or_too_large_rejects_fail_the_run() {
    let refusal = |table: &str, most| screened(table, Approach::Standardised, most).err().unwrap();
    let by_rows = refusal(BOOK, 0.2);
    assert!(
        by_rows.to_string().contains("25.00% of the positions")
            && by_rows.listed[1].description.starts_with("row 2 (id \"2\"), column rating")
    );
    assert!(refusal(&BOOK.replace("-20", "-2000"), 0.3).to_string().contains("67.15% of the gross amount"));
    assert!(
        refusal(&BOOK.replace("corp", "x"), 1.0).to_string().contains("8 or more of the 8 positions are bad")
    );
    assert!(refusal(&BOOK.replace("bucket", "sort"), 1.0).to_string().contains("needs a bucket column"));
    assert!(refusal(BOOK, f64::NAN).to_string().contains("is no share"));
}

#[test]
fn thousands_of_bad_rows_keep_the_ids_that_their_places_gave_the_others() {
    let rows =
        Vec::from_iter((0..9000).map(|row| if row % 3 == 0 { "corp Z senior 1" } else { "corp A senior 1" }));
    let found =
        screened(&format!("bucket rating seniority jump\n{}", rows.join("\n")), Approach::Standardised, 0.5)
            .unwrap();
    assert_eq!((found.rejects.len(), &*found.book.id(5999)), (3000, "9000"));
}
