use super::*;
use lossfold_capital::concentration::Concentration;
use lossfold_capital::irb::{Irb, Terms};

fn weight(class: &str, pd: f64, sales: f64) -> f64 {
    let positions =
        Positions { exposure: vec![100.0], lgd: vec![0.45], pd: vec![pd], ..Positions::default() };
    let terms = Terms {
        class: vec![class.to_owned()],
        maturity: vec![2.5],
        annual_sales: vec![sales],
        ..Terms::default()
    };
    12.5 * Irb::new(&Book::new(positions, &Model::default()).unwrap(), &terms).unwrap().capitals[0]
}

/// Annex 5 of *International Convergence of Capital Measurement and Capital Standards*, 2006.
#[test]
fn basel_s_illustrative_risk_weights() {
    let none = f64::NAN;
    for (class, pd, sales, published) in [
        ("corporate", 0.0003, none, 14.44),
        ("corporate", 0.01, none, 92.32),
        ("corporate", 0.2, none, 238.23),
        ("Corporate", 0.01, 5.0, 72.40),
        ("mortgage", 0.01, none, 56.40),
        ("Other retail", 0.01, none, 45.77),
        ("revolving", 0.01, none, 17.22),
    ] {
        close(weight(class, pd, sales), published, 0.006);
    }
    assert!((1.25..1.3).contains(&(weight("financial", 0.01, none) / 92.32)));
    assert_eq!([0.0, 1.0].map(|pd| weight("corporate", pd, none)), [0.0; 2]);
}

#[test]
fn bad_terms_are_refused_by_their_rows() {
    let book = Book::new(
        Positions { loss: vec![1.0; 2], pd: vec![0.01; 2], ..Positions::default() },
        &Model::default(),
    )
    .unwrap();
    let terms = Terms {
        class: vec!["bank".to_owned(), String::new()],
        maturity: vec![1.0, -1.0],
        annual_sales: vec![2e7, 1.0],
        ..Terms::default()
    };
    let fields =
        Vec::from_iter(Irb::new(&book, &terms).err().unwrap().listed.into_iter().map(|fault| fault.field));
    assert_eq!(fields, ["book.irb_class[0]", "book.annual_sales[0]", "book.maturity[1]"]);
}

#[test]
fn an_obligor_s_loans_count_as_one_in_concentration_and_granularity() {
    let book = |exposure: &[f64], obligor: &[&str]| {
        let (count, obligor) = (exposure.len(), obligor.iter().map(|&name| name.to_owned()).collect());
        let positions = Positions {
            exposure: exposure.to_vec(),
            lgd: vec![0.45; count],
            pd: vec![0.01; count],
            obligor,
            ..Positions::default()
        };
        Book::new(positions, &Model::default()).unwrap()
    };
    for book in [book(&[1.0, 3.0], &[]), book(&[2.0, 1.0, 1.0, -5.0], &["b", "a", "b", "c"])] {
        let (obligors, irb) = (book.obligor_groups(), Irb::new(&book, &Terms::default()).unwrap());
        let found = Concentration::new(book.exposures().unwrap(), &obligors);
        assert_eq!((found.herfindahl, found.gini, found.curve), (0.625, 0.25, vec![(1, 0.75), (2, 1.0)]));
        // Gordy and Lütkebohmert give δ = 4.83 for this ξ.
        let (capital, second_moment) = (0.9232 / 12.5, 0.45 + 0.25 * 0.55);
        let known = 4.0 * 0.625 * second_moment * (4.83 * (capital + 0.0045) - capital) / (2.0 * capital);
        close(irb.granularity_adjustment(&book, &obligors, 0.25).unwrap(), known, 2e-3 * known);
    }
}
