//! Bad input is refused with its place and value.

use crate::{at, column, plain, synthetic, with_rho};
use lossfold_credit::book::Book;
use lossfold_credit::book::input::{CorrelationMatrix, LoadingColumn, Model, Positions};
use lossfold_credit::compute;
use lossfold_credit::query::{Algorithm, Cubature, MethodChoice, Query};
use lossfold_run::{Error, Unwatched, Violations};

fn faults(positions: Positions, model: &Model, query: &Query) -> Violations {
    match Book::new(positions, model).map_err(Error::from).and_then(|book| compute(&book, query, &Unwatched))
    {
        Err(Error::Invalid(faults)) => faults,
        other => panic!("not refused: {other:?}"),
    }
}

#[track_caller]
fn refused(positions: Positions, model: Model, query: Query, field: &str, words: &[&str]) {
    let fault = faults(positions, &model, &query).listed.remove(0);
    assert_eq!(fault.field, field, "{fault:?}");
    words.iter().for_each(|word| assert!(fault.description.contains(word), "{word:?} is not in {fault:?}"));
}

fn texts<const N: usize>(texts: [&str; N]) -> Vec<String> {
    texts.map(str::to_owned).to_vec()
}

fn two() -> Positions {
    Positions { id: texts(["A", "B"]), ..plain(&[1.0, 2.0], &[0.1, 0.2]) }
}

fn matrix(values: [f64; 9]) -> Model {
    Model {
        factors: Some(CorrelationMatrix { names: texts(["x", "y", "z"]), values: values.to_vec() }),
        ..Model::default()
    }
}

#[test]
fn bad_rows() {
    let book = |positions, field, words: &[&str]| {
        refused(positions, Model::default(), Query::default(), field, words)
    };
    book(Positions::default(), "book", &["empty"]);
    book(Positions { pd: vec![0.1, 1.5], ..two() }, "book.pd[1]", &["row 2", "\"B\"", "column pd", "1.5"]);
    book(Positions { loss: vec![f64::NAN, 1.0], ..two() }, "book.loss[0]", &["row 1", "\"A\"", "NaN"]);
    book(Positions { loss: vec![1.0, 1e300], ..two() }, "book.loss[1]", &["1e300"]);
    book(Positions { pd: vec![0.1], ..two() }, "book.pd", &["1 entries", "2 rows"]);
    book(Positions { id: texts(["A", "A"]), ..two() }, "book.id[1]", &["duplicate", "row 1"]);
    book(
        Positions { loss: vec![], exposure: vec![1.0; 2], lgd: vec![0.4, 45.0], ..two() },
        "book.lgd[1]",
        &["45"],
    );
    book(Positions { obligor: texts(["o", "o"]), ..two() }, "book.pd[1]", &["0.2", "0.1", "obligor \"o\""]);
    book(
        Positions { obligor: texts(["o", "o"]), pd: vec![0.1; 2], rho: vec![0.2, 0.3], ..two() },
        "book.rho[1]",
        &["0.3", "0.2"],
    );
    book(
        Positions { loadings: vec![column("a", [0.1, 0.8]), column("b", [0.1, 0.7])], ..two() },
        "book.loadings[0].beta[1]",
        &["\"B\"", "beta_a", "1.13"],
    );
    book(
        Positions { loadings: vec![column("a", [0.1, f64::INFINITY])], ..two() },
        "book.loadings[0].beta[1]",
        &["inf"],
    );
}

#[test]
fn many_faults_are_counted_and_few_listed() {
    let faults = faults(plain(&[1.0; 500], &[-1.0; 500]), &Model::default(), &Query::default());
    assert_eq!((faults.listed.len(), faults.unlisted), (10, 490));
}

#[test]
fn bad_models() {
    let on_x = || Positions { loadings: vec![column("x", [0.3, 0.4])], ..two() };
    let identity = || matrix([1.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 1.0]);
    let model =
        |positions, model, field, words: &[&str]| refused(positions, model, Query::default(), field, words);
    model(two(), with_rho(-0.1), "model.rho", &["-0.1"]);
    model(on_x(), with_rho(0.1), "model.rho", &["twice"]);
    model(two(), identity(), "model.factors", &["no beta_"]);
    model(
        on_x(),
        matrix([1.0, -0.7, -0.7, -0.7, 1.0, -0.7, -0.7, -0.7, 1.0]),
        "model.factors",
        &["eigenvalue -4.0000e-1", "--repair-factors"],
    );
    model(
        on_x(),
        matrix([1.0, 0.2, 0.0, 0.3, 1.0, 0.0, 0.0, 0.0, 1.0]),
        "model.factors.values[3]",
        &["0.3", "symmetric"],
    );
    model(
        Positions { loadings: vec![column("w", [0.3, 0.4])], ..two() },
        identity(),
        "book.loadings[0]",
        &["beta_w"],
    );
    let picked = |kind: &str, picks| LoadingColumn { factor: texts(picks), ..column(kind, [0.3, 0.4]) };
    model(
        Positions { loadings: vec![picked("region", ["x", "y"])], ..two() },
        Model::default(),
        "book.loadings[0]",
        &["needs a factor matrix"],
    );
    model(
        Positions { loadings: vec![picked("region", ["x", "q"])], ..two() },
        identity(),
        "book.loadings[0].factor[1]",
        &["\"q\"", "factor_region"],
    );
    model(
        Positions { loadings: vec![picked("region", ["x", "y"]), picked("sector", ["z", "x"])], ..two() },
        identity(),
        "book.loadings[1].factor[1]",
        &["\"region\""],
    );
    model(
        on_x(),
        Model { fixed_factors: vec![("w".to_owned(), 1.0)], ..identity() },
        "model.fixed_factors[0]",
        &["\"w\"", "\"x\""],
    );
    model(
        on_x(),
        Model { fixed_factors: vec![("x".to_owned(), 1.0), ("y".to_owned(), 2.0)], ..matrix([1.0; 9]) },
        "model.fixed_factors[1]",
        &["make it 1"],
    );
    let rated = Positions { pd: vec![], rating: texts(["AA", "ZZ"]), ..two() };
    model(
        rated,
        Model { ratings: vec![("AA".to_owned(), 0.01)], ..Model::default() },
        "book.rating[1]",
        &["\"ZZ\""],
    );
}

#[test]
fn a_repaired_matrix_is_used_with_a_warning() {
    let model = Model { repair_factors: true, ..matrix([1.0, -0.7, -0.7, -0.7, 1.0, -0.7, -0.7, -0.7, 1.0]) };
    let answer = crate::run(
        &Positions { loadings: vec![column("x", [0.3, 0.0]), column("y", [0.0, 0.4])], ..two() },
        &model,
        &Query::default(),
    );
    assert!(answer.warnings[0].contains("nearest valid"));
}

#[test]
fn bad_queries() {
    let query = |query, field, words: &[&str]| refused(two(), with_rho(1.0), query, field, words);
    query(at(&[0.9, 99.9], 1e-4), "confidences[1]", &["99.9", "0.999"]);
    query(at(&[0.9], 0.0), "tolerance", &["1e-12"]);
    query(Query { smoothing: Some(f64::NAN), ..Query::default() }, "smoothing", &["NaN"]);
    query(Query { time_limit_seconds: Some(-1.0), ..Query::default() }, "time_limit_seconds", &["-1"]);
    query(Query { sensitivities: true, ..Query::default() }, "model", &["below 1"]);
    query(Query { cubature: Some(Cubature::Trapezoid), ..Query::default() }, "cubature", &["auto"]);
    assert!(MethodChoice::named("fast").unwrap_err().listed[0].description.contains("windowed"));
}

#[test]
fn a_grid_that_would_not_fit_is_refused_with_a_tolerance_that_does() {
    let mut book = synthetic(60, 0, 0.0);
    book.loss.iter_mut().zip(0..).for_each(|(loss, j)| *loss = *loss * 1e6 + f64::from(j) * 0.37);
    refused(
        book.clone(),
        Model::default(),
        Query { method: MethodChoice::Exact, ..Query::default() },
        "method",
        &["would not fit", "1e-4 would fit"],
    );
    let query =
        |tolerance| Query { method: MethodChoice::Forced(Algorithm::Recursion), ..at(&[0.99], tolerance) };
    let advice = faults(book.clone(), &Model::default(), &query(1e-11)).listed.remove(0).description;
    let fitting: f64 =
        advice.rsplit("a tolerance of ").next().unwrap().trim_end_matches(" would fit").parse().unwrap();
    assert!(fitting < 1e-4 && crate::run(&book, &Model::default(), &query(fitting)).converged, "{advice}");
}
