//! Explanations against Rotchell's table, and against changing the books by hand.

use lossfold_credit::book::Book;
use lossfold_credit::book::input::{CorrelationMatrix, LoadingColumn, Model, Positions};
use lossfold_credit::compute;
use lossfold_credit::query::Query;
use lossfold_drc::input::{self, Terms};
use lossfold_drc::{Approach, Engine, Rules};
use lossfold_explain::{Change, Detail, Explanation, Measure, Parts, Side, of_charge, of_measure};
use lossfold_run::Unwatched;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64;

const SHORTFALL: (Measure, f64) = (Measure::ExpectedShortfall, 0.99);

/// An id, which starts with its obligor and a point, and a loss, a PD and a loading.
type Row = (String, f64, f64, f64);

fn side(rows: &[Row]) -> Side<Positions> {
    let loading = LoadingColumn {
        name: "a".to_owned(),
        beta: rows.iter().map(|row| row.3).collect(),
        factor: Vec::new(),
    };
    let book = Positions {
        id: rows.iter().map(|row| row.0.clone()).collect(),
        obligor: rows.iter().map(|row| row.0.split('.').next().unwrap().to_owned()).collect(),
        loss: rows.iter().map(|row| row.1).collect(),
        pd: rows.iter().map(|row| row.2).collect(),
        loadings: vec![loading],
        ..Positions::default()
    };
    Side { book, model: Model::default() }
}

fn explain(sides: [Side<Positions>; 2], figure: (Measure, f64), stepwise: Option<usize>) -> Explanation {
    let found = of_measure(
        &sides,
        figure,
        Detail { stepwise, labels: &[] },
        &Engine::new(Query::default(), &Unwatched, &compute),
    )
    .unwrap();
    let (change, size) =
        (found.after.value - found.before.value, found.before.value.abs() + found.after.value.abs());
    assert!((found.totals().total() + found.model + found.remainder - change).abs() <= 1e-11 * size);
    for ranking in found.forward.iter().chain(&found.backward) {
        let steps: f64 = ranking.steps.iter().map(|step| step.parts.total()).sum();
        assert!((steps + ranking.others + found.model - change).abs() <= 1e-11 * size);
    }
    found
}

fn shortfall(Side { book, model }: Side<Positions>, tolerance: f64) -> f64 {
    let query = Query { confidences: vec![SHORTFALL.1], tolerance: Some(tolerance), ..Query::default() };
    compute(&Book::new(book, &model).unwrap(), &query, &Unwatched).unwrap().measures[0].expected_shortfall
}

fn parts(changes: &[Change], id: &str) -> Parts {
    changes.iter().find(|change| change.id == id).unwrap().parts
}

fn causes(parts: Parts) -> [f64; 6] {
    [parts.pd, parts.loss, parts.cross, parts.opened, parts.closed, parts.correlation]
}

#[track_caller]
fn assert_near(found: &[f64], wanted: &[f64], allowed: f64) {
    assert!(found.iter().zip(wanted).all(|(a, b)| (a - b).abs() <= allowed), "{found:?} is not {wanted:?}");
}

#[test]
fn the_sovereigns_have_the_drivers_of_rotchell_s_table_9_5() {
    let sovereigns = |text: &str| {
        let rows = Vec::from_iter(text.lines().skip(1).map(|line| Vec::from_iter(line.split(','))));
        let numbers = |column: usize| rows.iter().map(|row| row[column].parse().unwrap()).collect();
        let id = rows.iter().map(|row| row[0].to_owned()).collect();
        Side {
            book: Positions { id, loss: numbers(2), pd: numbers(3), ..Positions::default() },
            model: Model::default(),
        }
    };
    let files = [
        include_str!("../../../examples/sovereigns-previous.csv"),
        include_str!("../../../examples/sovereigns.csv"),
    ];
    let found = explain(files.map(sovereigns), (Measure::TailConditionalExpectation, 0.9), None);
    assert_near(&[found.before.value, found.after.value], &[80_836.62, 82_307.63], 3.1);
    // His PD, LGD, cross term and total. Later steps turn on jumps of the measure, which his rounding moves.
    let forward = [
        ("China", [415.0, 1849.0, 38.0, 2303.0]),
        ("Japan", [1834.0, 249.0, 51.0, 2133.0]),
        ("UK", [-1780.0, -11.0, 117.0, -1674.0]),
        ("Turkey", [1778.0, -7.0, -17.0, 1755.0]),
        ("Brazil", [-1182.0, -1369.0, 1039.0, -1512.0]),
    ];
    let backward = [
        ("China", [1509.0, 1943.0, -78.0, 3374.0]),
        ("Brazil", [-755.0, -2091.0, 891.0, -1955.0]),
        ("Mexico", [-550.0, 499.0, -702.0, -752.0]),
        ("Japan", [1063.0, 300.0, -47.0, 1317.0]),
        ("Russia", [144.0, 517.0, -1581.0, -920.0]),
        ("Turkey", [1367.0, 12.0, 1.0, 1380.0]),
        ("South Korea", [-1299.0, 3.0, 3.0, -1293.0]),
        ("France", [1221.0, -35.0, 27.0, 1213.0]),
        ("UK", [-1207.0, 69.0, -56.0, -1194.0]),
        ("USA", [-266.0, 8.0, 0.0, -258.0]),
    ];
    for (ranking, printed) in [(&found.forward, &forward[..]), (&found.backward, &backward)] {
        let steps = &ranking.as_ref().unwrap().steps;
        assert_eq!(steps.len(), 28);
        for (Change { id, parts, .. }, (name, figures)) in steps.iter().zip(printed) {
            assert_eq!(id, name);
            assert_near(&[parts.pd, parts.loss, parts.cross, parts.total()], figures, 6.0);
        }
    }
    assert_eq!(
        (found.changes[0].id.as_str(), found.changes[1].id.as_str(), found.remainder),
        ("China", "Brazil", 0.0)
    );
}

fn rows<const N: usize>(rows: [(&str, f64, f64, f64); N]) -> Vec<Row> {
    rows.map(|(id, loss, pd, beta)| (id.to_owned(), loss, pd, beta)).to_vec()
}

#[test]
fn a_small_book_gets_the_mean_over_all_orders() {
    let before = rows([
        ("A.1", 50.0, 0.02, 0.4),
        ("B.1", 30.0, 0.05, 0.4),
        ("B.2", -10.0, 0.05, 0.4),
        ("C.1", 25.0, 0.1, 0.3),
        ("S.1", 40.0, 0.03, 0.5),
    ]);
    let after = rows([
        ("S.1", 40.0, 0.03, 0.5),
        ("D.1", 35.0, 0.04, 0.2),
        ("B.3", 5.0, 0.05, 0.6),
        ("B.1", 30.0, 0.05, 0.6),
        ("A.1", 60.0, 0.03, 0.4),
    ]);
    let found = explain([side(&before), side(&after)], SHORTFALL, None);
    assert_eq!((found.split, found.changes.len(), found.remainder), ("shapley", 4, 0.0));
    let mixed = |moved: &[char]| {
        let is_moved = |row: &&Row| row.0.starts_with(moved);
        shortfall(
            side(&Vec::from_iter(
                before.iter().filter(|row| !is_moved(row)).chain(after.iter().filter(is_moved)).cloned(),
            )),
            1e-6,
        )
    };
    let orders =
        (0..256).map(|code: usize| [0, 2, 4, 6].map(|shift| ['A', 'B', 'C', 'D'][code >> shift & 3]));
    let orders = Vec::from_iter(orders.filter(|order| "ABCD".chars().all(|name| order.contains(&name))));
    for name in "ABCD".chars() {
        let step = |order: &[char; 4]| {
            let place = order.iter().position(|&other| other == name).unwrap();
            (mixed(&order[..=place]) - mixed(&order[..place])) / 24.0
        };
        assert_near(
            &[parts(&found.changes, &name.to_string()).total()],
            &[orders.iter().map(step).sum()],
            0.02,
        );
    }
    let kinds = |id| causes(parts(&found.changes, id)).map(|part| u8::from(part != 0.0));
    assert_eq!(
        ["A", "B", "C", "D"].map(kinds),
        [[1, 1, 1, 0, 0, 0], [0, 0, 0, 1, 1, 1], [0, 0, 0, 0, 1, 0], [0, 0, 0, 1, 0, 0]]
    );
}

/// A book that is too large to walk, in which every loss moves a little and the first few names a lot.
fn large() -> [Vec<Row>; 2] {
    let mut rng = Pcg64::seed_from_u64(3);
    let row =
        |name| (format!("N{name}.1"), rng.random_range(10.0..100.0), rng.random_range(0.005..0.03), 0.45);
    let mut before: Vec<Row> = (0..3000).map(row).collect();
    before[..5].iter_mut().for_each(|row| row.1 = 600.0);
    let mut after = before.clone();
    after[5..].iter_mut().for_each(|row| row.1 *= rng.random_range(0.999..1.001));
    (after[0].1, after[0].2) = (900.0, 2.0 * before[0].2);
    // A PD that hardly moves must not take over any of what the loss did.
    (after[1].1, after[1].2) = (1200.0, before[1].2 + 1e-7);
    (after[2].3, after[3].0, after[4].2) = (0.7, "new.1".to_owned(), 1.0);
    [before, after]
}

#[test]
fn on_a_large_book_the_path_finds_what_changing_one_input_does() {
    let [before, after] = large();
    let found = explain([side(&before), side(&after)], SHORTFALL, Some(0));
    assert_eq!((found.split, found.changes.len()), ("aumann-shapley", 3001));
    // The other names stand halfway, as they do on average.
    let halfway = |(old, new): (&Row, &Row)| (old.0.clone(), (old.1 + new.1) / 2.0, old.2, old.3);
    let with = |place: usize, loss: f64, pd: f64, beta: f64| {
        let mut rows: Vec<Row> = before.iter().zip(&after).map(halfway).collect();
        rows[place] = (rows[place].0.clone(), loss, pd, beta);
        shortfall(side(&rows), 1e-6)
    };
    for place in 0..5 {
        let (old, new) = (&before[place], &after[place]);
        let start = with(place, old.1, old.2, old.3);
        let [pd, loss, both, correlation, none] = [
            (old.1, new.2, old.3),
            (new.1, old.2, old.3),
            (new.1, new.2, old.3),
            (old.1, old.2, new.3),
            (0.0, old.2, old.3),
        ]
        .map(|(loss, pd, beta)| with(place, loss, pd, beta) - start);
        let wanted = [pd, loss, both - pd - loss, 0.0, if place == 3 { none } else { 0.0 }, correlation];
        let size = wanted.iter().map(|part| part.abs()).sum::<f64>();
        assert_near(&causes(parts(&found.changes, &format!("N{place}"))), &wanted, 0.03 * size);
    }
    assert!(found.remainder.abs() < 0.01 * (found.after.value - found.before.value), "{}", found.remainder);
}

#[test]
fn neither_the_order_of_the_rows_nor_the_direction_matters() {
    let [before, mut after] = large();
    let found = explain([side(&before), side(&after)], (Measure::ValueAtRisk, 0.999), Some(3));
    assert!(
        found.warnings.is_empty() && found.forward.as_ref().unwrap().steps.len() == 3,
        "{:?}",
        found.warnings
    );
    after.reverse();
    let reversed = explain([side(&before), side(&after)], (Measure::ValueAtRisk, 0.999), Some(0));
    assert_eq!(reversed.changes, found.changes);
    let back = explain([side(&after), side(&before)], (Measure::ValueAtRisk, 0.999), Some(0));
    for change in &found.changes[..6] {
        assert_near(
            &[-parts(&back.changes, &change.id).total()],
            &[change.parts.total()],
            0.01 * change.parts.total().abs(),
        );
    }
}

#[test]
fn a_change_of_the_factors_belongs_to_no_name() {
    let with = |correlation: f64, loss: f64| {
        let Side { mut book, mut model } = side(&rows([("A.1", loss, 0.03, 0.7), ("B.1", 30.0, 0.05, 0.0)]));
        book.loadings.push(LoadingColumn { name: "b".to_owned(), beta: vec![0.0, 0.7], factor: Vec::new() });
        let (names, values) =
            (vec!["a".to_owned(), "b".to_owned()], vec![1.0, correlation, correlation, 1.0]);
        model.factors = Some(CorrelationMatrix { names, values });
        Side { book, model }
    };
    let found = explain([with(0.1, 50.0), with(0.7, 55.0)], SHORTFALL, None);
    let figure = |correlation, loss| shortfall(with(correlation, loss), 1e-6);
    let own = figure(0.4, 55.0) - figure(0.4, 50.0);
    assert_near(
        &[found.changes[0].parts.loss, found.model],
        &[own, figure(0.7, 55.0) - figure(0.1, 50.0) - own],
        0.02,
    );
    let same = explain([with(0.1, 50.0), with(0.1, 50.0)], SHORTFALL, None);
    assert_eq!((same.changes.len(), same.model, same.remainder, same.forward), (0, 0.0, 0.0, None));
}

#[test]
fn a_downgrade_and_a_larger_position_split_both_charges_as_by_hand() {
    let side = |rating: &str, pd: f64, jump: f64| {
        let texts = |text: &str| vec![text.to_owned()];
        let (id, seniority, bucket, rating) =
            (texts("A"), texts("senior"), texts("corporates"), texts(rating));
        let book = input::Positions {
            id,
            seniority,
            bucket,
            rating,
            pd: vec![pd],
            jump_to_default: vec![jump],
            ..Default::default()
        };
        Side { book, model: Model::default() }
    };
    for (approach, wanted) in
        [(Approach::Standardised, [9.0, 3.0, 4.5]), (Approach::Internal, [100.0, 0.0, 50.0])]
    {
        let terms = Terms::new(approach, Rules::named("basel").unwrap());
        let sides = [side("BBB", 0.0005, 100.0), side("BB", 0.005, 150.0)];
        let found =
            of_charge(sides, &terms, Detail::default(), &Engine::new(Query::default(), &Unwatched, &compute))
                .unwrap();
        assert_near(&causes(found.totals()), &wanted, 1e-9);
    }
}

#[test]
fn after_the_time_limit_only_a_few_runs_follow() {
    let book = |count: usize, scale: f64| {
        let row = |name: usize| (format!("N{name}.1"), scale * (10 + 3 * name) as f64, 0.03, 0.4);
        side(&(0..count).map(row).collect::<Vec<_>>())
    };
    // With time, these take 16 runs, 256, and thousands.
    for (count, split) in [(4, "shapley"), (8, "sampled-shapley"), (40, "aumann-shapley")] {
        let engine =
            Engine::new(Query { time_limit_seconds: Some(1e-9), ..Query::default() }, &Unwatched, &compute);
        let found = of_measure(
            &[book(count, 1.0), book(count, 2.0)],
            SHORTFALL,
            Detail { stepwise: Some(count), labels: &[] },
            &engine,
        )
        .unwrap();
        assert!(found.split == split && engine.runs() <= 16, "{} in {} runs", found.split, engine.runs());
        assert!(found.warnings.iter().any(|warning| warning.contains("time limit")));
        let change = found.after.value - found.before.value;
        assert_near(&[found.totals().total() + found.remainder], &[change], 1e-9 * change);
        assert!(found.remainder.abs() < 0.05 * change, "{} of {change} is left", found.remainder);
    }
}
