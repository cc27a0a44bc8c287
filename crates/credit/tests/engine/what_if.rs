//! What-ifs against the changed book, built by hand and computed afresh or by the plain reference.

use crate::reference::{self, Law, Name};
use crate::{at, close, column, plain, run, synthetic, with_rho};
use lossfold_credit::analysis::what_if::{self, Priced};
use lossfold_credit::book::input::{self, LabelColumn, Model, Positions};
use lossfold_credit::book::{Book, Trades};
use lossfold_credit::measure::Answer;
use lossfold_credit::query::Query;
use lossfold_run::Unwatched;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64;

fn texts(texts: &[&str]) -> Vec<String> {
    texts.iter().map(|&text| text.to_owned()).collect()
}

fn adding(positions: Positions) -> input::Trades {
    input::Trades { positions, ..Default::default() }
}

fn price(book: &Positions, model: &Model, trades: input::Trades, query: &Query) -> Priced {
    let book = Book::new(book.clone(), model).unwrap();
    what_if::price(&book, &Trades::new(&book, trades, model).unwrap(), query, None, &Unwatched).unwrap()
}

#[track_caller]
fn agree(got: &Answer, want: &Answer) {
    assert!(got.converged);
    close(got.expected_loss, want.expected_loss, 1e-9 * want.standard_deviation);
    let allowed =
        got.standard_deviation_error + want.standard_deviation_error + 1e-6 * want.standard_deviation;
    close(got.standard_deviation, want.standard_deviation, allowed);
    for (got, want) in got.measures.iter().zip(&want.measures) {
        close(
            got.value_at_risk,
            want.value_at_risk,
            got.value_at_risk_error.unwrap() + want.value_at_risk_error.unwrap(),
        );
        let allowed = got.expected_shortfall_error.unwrap() + want.expected_shortfall_error.unwrap();
        close(got.expected_shortfall, want.expected_shortfall, allowed);
    }
}

/// Returns whether the transforms gave the answer.
fn trial(seed: u64) -> bool {
    let rng = &mut Pcg64::seed_from_u64(seed);
    let (shorts, sectors) = (*[0.0, 0.3].choose(rng).unwrap(), rng.random_range(1..=2));
    let (largest, rho): (_, f64) = (*[3, 40].choose(rng).unwrap(), *[0.02, 0.1, 0.3].choose(rng).unwrap());
    let mut draw = |index: usize, pds: [f64; 4]| Name {
        loss: f64::from(rng.random_range(1..=largest)) * if rng.random_bool(shorts) { -1.0 } else { 1.0 },
        pd: *pds.choose(rng).unwrap(),
        common: 0.0,
        sector: index % sectors,
        beta: rng.random_range(0.3 * rho..rho).sqrt(),
    };
    let names: Vec<Name> = (0..600).map(|index| draw(index, [0.01, 0.05, 0.2, 0.45])).collect();
    // The first trade replaces a position, the second removes one, and the third is new.
    let traded: Vec<Name> = (0..3).map(|index| draw(index, [1e-4, 0.1, 0.5, 1.0])).collect();
    let changed = [&traded[..1], &traded[2..], &names[2..]].concat();

    let ids = (0..names.len()).map(|row| format!("N{row}")).collect();
    let book = Positions { id: ids, ..reference::positions(&names) };
    let positions = Positions { id: texts(&["N0", "N1", "new"]), ..reference::positions(&traded) };
    let trades = input::Trades { positions, remove: vec![false, true, false], candidate: Vec::new() };
    let query = at(&[0.95, 0.999], *[1e-2, 1e-3].choose(rng).unwrap());
    let answer = price(&book, &Model::default(), trades, &query).answer;
    let (before, after) = (Law::on_lattice(&names, 1.0), Law::on_lattice(&changed, 1.0));
    assert!(answer.converged, "seed {seed}");
    for got in &answer.measures {
        let ([var, es, _], [var_before, es_before, _]) =
            (after.measures(got.confidence), before.measures(got.confidence));
        let change = got.change.unwrap();
        close(got.value_at_risk, var, got.value_at_risk_error.unwrap() + 1e-7);
        close(got.expected_shortfall, es, got.expected_shortfall_error.unwrap() + 1e-7);
        close(change.value.value_at_risk, var - var_before, change.error.unwrap().value_at_risk + 1e-7);
        close(
            change.value.expected_shortfall,
            es - es_before,
            change.error.unwrap().expected_shortfall + 1e-7,
        );
    }
    close(answer.expected_loss, changed.iter().map(|name| name.loss * name.pd).sum(), 1e-8);
    answer.plan.from_transforms
}

#[test]
fn changed_books_lie_within_their_stated_errors_of_the_plain_reference() {
    let trials = crate::for_seeds("WHAT_IF_SEEDS", 24, trial);
    assert!(trials.contains(&true) && trials.contains(&false), "both ways are tried");
}

#[test]
fn a_small_trade_comes_from_the_transforms_and_a_large_one_is_computed_afresh() {
    for (factors, tolerance) in [(1, 1e-4), (2, 1e-4), (6, 3e-3)] {
        let (book, query) = (synthetic(3000, factors, 0.1), at(&[0.99, 0.999], tolerance));
        let typical = (book.loss.iter().map(|loss| loss.abs()).sum::<f64>() / 3000.0).round();
        for (loss, quick) in [(2.0 * typical, true), (-typical, true), (500.0 * typical, false)] {
            let loadings = book.loadings.iter().map(|known| column(&known.name, [0.3])).rev().collect();
            let trade = Positions { loadings, ..plain(&[loss], &[0.2]) };
            let mut changed = book.clone();
            changed.loss.push(loss);
            changed.pd.push(0.2);
            changed.loadings.iter_mut().for_each(|column| column.beta.push(0.3));
            let got = price(&book, &Model::default(), adding(trade), &query).answer;
            assert_eq!(got.plan.from_transforms, quick, "{factors} factors, a loss of {loss}");
            agree(&got, &run(&changed, &Model::default(), &query));
        }
    }
}

#[test]
fn a_change_on_the_exact_grid_keeps_every_digit() {
    let losses: Vec<f64> = (0..2000).map(|row| f64::from(1 + row % 5)).collect();
    let book =
        Positions { id: (0..2000).map(|row| row.to_string()).collect(), ..plain(&losses, &[0.3; 2000]) };
    let changed = |loss: f64| plain(&[&[loss], &losses[1..]].concat(), &[0.3; 2000]);
    for (model, loss) in [(Model::default(), -7.0), (Model::default(), 2.5), (with_rho(0.01), -7.0)] {
        let (trade, query) = (Positions { id: texts(&["0"]), ..plain(&[loss], &[0.3]) }, at(&[0.99], 1e-5));
        let got = price(&book, &model, adding(trade), &query).answer;
        assert_eq!(got.measures[0].change.unwrap().error.unwrap().value_at_risk, 0.0);
        agree(&got, &run(&changed(loss), &model, &query));
    }
}

/// The change is far below the stated errors, and still has its own digits.
#[test]
fn most_of_the_error_cancels_in_the_change() {
    let (book, model) = (synthetic(3000, 0, 0.0), with_rho(0.2));
    let loss = book.loss[0];
    let changed = plain(&[&book.loss[..], &[loss]].concat(), &[&book.pd[..], &[0.02]].concat());
    let fine = |book| run(book, &model, &at(&[0.999], 1e-7)).measures[0].expected_shortfall;
    let got = price(&book, &model, adding(plain(&[loss], &[0.02])), &at(&[0.999], 1e-3)).answer;
    let want = fine(&changed) - fine(&book);
    assert!(got.plan.from_transforms);
    close(got.measures[0].change.unwrap().value.expected_shortfall, want, 0.01 * want);
}

#[test]
fn a_factor_that_the_book_does_not_load_on_is_not_taken_for_noise() {
    let mut book = synthetic(2000, 1, 0.0);
    book.loadings.push(column("new", vec![0.0; 2000]));
    let loadings = vec![column("f0", [0.1, 0.1]), column("new", [0.8, 0.8])];
    let trades = Positions { loadings, ..plain(&[book.loss[0]; 2], &[0.1; 2]) };
    assert!(!price(&book, &Model::default(), adding(trades), &at(&[0.99], 1e-3)).answer.plan.from_transforms);
}

#[test]
fn trades_net_with_their_obligor_under_a_stress() {
    let mut book = synthetic(3000, 2, 0.0);
    (book.id, book.obligor) = (0..3000).map(|row| (format!("N{row}"), format!("O{row}"))).unzip();
    let model =
        Model { pd_scale: Some(1.5), fixed_factors: vec![("f1".to_owned(), -1.0)], ..Model::default() };
    let row = (0..3000)
        .max_by(|&a, &b| (book.pd[a] * book.loss[a]).total_cmp(&(book.pd[b] * book.loss[b])))
        .unwrap();
    let hedge = Positions {
        obligor: vec![format!("O{row}")],
        loadings: book.loadings.iter().map(|known| column(&known.name, [known.beta[row]])).collect(),
        ..plain(&[-book.loss[row]], &[book.pd[row]])
    };
    let query = at(&[0.999], 1e-4);
    let got = price(&book, &model, adding(hedge), &query).answer;
    book.loss[row] = 0.0;
    agree(&got, &run(&book, &model, &query));
}

#[test]
fn candidates_are_priced_alone_and_a_kept_basis_changes_no_bit() {
    let (model, query) = (with_rho(0.15), at(&[0.99], 1e-4));
    let positions = synthetic(2000, 0, 0.0);
    let (small, large) = (positions.loss[0], 1000.0 * positions.loss[0]);
    let book = Book::new(positions.clone(), &model).unwrap();
    let candidate = texts(&["a", "b", "a", "none"]);
    let trades = input::Trades { candidate, ..adding(plain(&[small, large, small, 0.0], &[0.1; 4])) };
    let trades = Trades::new(&book, trades, &model).unwrap();
    let first = what_if::price(&book, &trades, &query, None, &Unwatched).unwrap();
    let again = what_if::price(&book, &trades, &query, first.basis.as_ref(), &Unwatched).unwrap();
    assert!(again.answer == first.answer && again.basis.is_none());
    agree(&first.answer, &run(&positions, &model, &query));
    let [a, b, none] = &first.answer.candidates[..] else { panic!("there are three candidates") };
    for (candidate, losses) in [(a, &[small, small][..]), (b, &[large])] {
        let alone = price(&positions, &model, adding(plain(losses, &vec![0.1; losses.len()])), &query).answer;
        assert_eq!(candidate.measures, alone.measures);
    }
    assert_eq!((a.from_transforms, b.from_transforms, none.id.as_str()), (true, false, "none"));
    assert_eq!(none.measures[0].change.unwrap().value, Default::default());
}

#[test]
fn the_changed_book_keeps_ids_labels_and_obligors() {
    let book = Positions {
        id: texts(&["a", "b", "c"]),
        obligor: texts(&["X", "X", ""]),
        labels: vec![LabelColumn { name: "desk".to_owned(), values: texts(&["one", "two", "two"]) }],
        ..plain(&[10.0, 20.0, 5.0], &[0.1, 0.1, 0.3])
    };
    let positions =
        Positions { id: texts(&["c", "b", ""]), ..plain(&[f64::NAN, 7.0, 2.0], &[9.0, 0.1, 0.2]) };
    let trades = input::Trades { positions, remove: vec![true, false, false], candidate: Vec::new() };
    let query = Query { contributions: true, ..at(&[0.95], 1e-6) };
    let Priced { answer, book: changed, .. } = price(&book, &with_rho(0.3), trades, &query);
    let want = Positions { obligor: texts(&["X", "X", ""]), ..plain(&[10.0, 7.0, 2.0], &[0.1, 0.1, 0.2]) };
    assert_eq!(
        answer.measures[0].contributions,
        run(&want, &with_rho(0.3), &query).measures[0].contributions
    );
    let changed = changed.unwrap();
    assert_eq!([0, 1, 2].map(|row| changed.id(row).into_owned()), ["a", "b", "trade 3"]);
    assert_eq!(changed.groups("desk").unwrap().labels, ["one", "two", ""]);
}

#[test]
fn bad_trades_are_refused_by_row_and_field() {
    let book = Positions {
        id: texts(&["a", "b"]),
        obligor: texts(&["X", "X"]),
        rho: vec![0.2, 0.2],
        ..plain(&[1.0, 2.0], &[0.1, 0.1])
    };
    let book = Book::new(book, &Model::default()).unwrap();
    let good = || Positions { rho: vec![0.2; 2], ..plain(&[1.0; 2], &[0.1; 2]) };
    let removing = |ids| input::Trades {
        remove: vec![true; 2],
        ..adding(Positions { id: texts(ids), ..Positions::default() })
    };
    let cases = [
        (adding(Positions::default()), "what_if.positions", "no trades"),
        (adding(Positions { pd: vec![0.1, 2.0], ..good() }), "what_if.positions.pd[1]", "row 2"),
        (adding(Positions { rho: Vec::new(), ..good() }), "what_if.positions.loadings", "\"rho\""),
        (adding(Positions { id: texts(&["n", "n"]), ..good() }), "what_if.positions.id[1]", "same id"),
        (
            adding(Positions { id: texts(&["n", "a"]), pd: vec![0.1, 0.3], ..good() }),
            "what_if.positions.pd[1]",
            "row 2 of the book",
        ),
        (removing(&["a", "1"]), "what_if.remove[1]", "row numbers never match"),
        (removing(&["a", "b"]), "what_if.positions.id[0]", "0 positions"),
        (input::Trades { candidate: texts(&["a", ""]), ..adding(good()) }, "what_if.candidate[1]", "empty"),
        (input::Trades { remove: vec![false], ..adding(good()) }, "what_if.remove", "one per row"),
    ];
    for (trades, field, words) in cases {
        let fault = &Trades::new(&book, trades, &Model::default()).unwrap_err().listed[0];
        assert!(fault.field == field && fault.description.contains(words), "{fault:?}");
    }
}

#[test]
fn a_pass_limit_gives_the_bits_of_a_run_that_ran_out_of_time() {
    let (book, query) = (synthetic(1500, 6, 0.2), at(&[0.999], 1e-7));
    let timed = run(&book, &Model::default(), &Query { time_limit_seconds: Some(0.15), ..query.clone() });
    let replay = Query { pass_limit: Some(timed.passes), ..query };
    assert!(timed.cut_short && timed == run(&book, &Model::default(), &replay));
    let other = run(&book, &Model::default(), &Query { seed: 1, ..replay });
    assert_ne!(timed.measures[0].expected_shortfall, other.measures[0].expected_shortfall);
}
