//! The stated error of a change, under every model, against the difference of two far finer runs.

use crate::{at, column, run};
use lossfold_credit::analysis::what_if;
use lossfold_credit::book::input::{self, Model, Positions, StateLossColumn, TransitionMatrix};
use lossfold_credit::book::{Book, Trades};
use lossfold_credit::measure::{Answer, Pair};
use lossfold_credit::query::Query;
use lossfold_run::Unwatched;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64;

const OBLIGORS: usize = 300;
const SECTORS: usize = 5;
const GRADES: [(&str, f64); 3] = [("A", 0.004), ("B", 0.02), ("C", 0.08)];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Outcomes {
    Default,
    RandomLgd,
    Terms,
    Migration,
}

#[derive(Clone)]
struct Row {
    id: usize,
    obligor: usize,
    exposure: f64,
    term: f64,
}

struct Design {
    model: Model,
    outcomes: Outcomes,
    sectors: usize,
}

impl Design {
    /// Twenty seeds in a row have each copula with each kind of outcome.
    fn new(seed: u64) -> Self {
        let copulas = [
            ("gaussian", None, None),
            ("t", Some(8.0), None),
            ("clayton", None, Some(0.15)),
            ("gaussian-t", Some(6.0), None),
            ("gumbel", None, Some(1.1)),
        ];
        let (copula, dof, theta) = copulas[seed as usize % 5];
        let outcomes =
            [Outcomes::Default, Outcomes::RandomLgd, Outcomes::Terms, Outcomes::Migration][seed as usize % 4];
        let transitions = (outcomes == Outcomes::Migration).then(|| TransitionMatrix {
            ratings: GRADES.map(|grade| grade.0.to_owned()).into(),
            states: ["A", "B", "C", "D"].map(str::to_owned).into(),
            values: vec![0.92, 0.07, 0.006, 0.004, 0.05, 0.86, 0.07, 0.02, 0.01, 0.09, 0.82, 0.08],
        });
        let model = Model { copula: copula.to_owned(), dof, theta, transitions, ..Model::default() };
        // Sectors beside one common factor have an integral that can be found far more closely than by sampling.
        Self {
            model,
            outcomes,
            sectors: if copula == "gaussian" && outcomes != Outcomes::RandomLgd { SECTORS } else { 0 },
        }
    }

    fn positions(&self, rows: &[Row]) -> Positions {
        let each = |of: &dyn Fn(&Row) -> f64| Vec::from_iter(rows.iter().map(of));
        let grade = |row: &Row| row.obligor % GRADES.len();
        let mut book = Positions {
            id: rows.iter().map(|row| row.id.to_string()).collect(),
            obligor: rows.iter().map(|row| format!("O{}", row.obligor)).collect(),
            exposure: each(&|row| row.exposure),
            lgd: each(&|row| [0.45, 0.75][row.id % 2]),
            pd: each(&|row| GRADES[grade(row)].1),
            ..Positions::default()
        };
        if self.model.theta.is_none() {
            book.loadings.push(column("common", each(&|row| 0.3 + 0.02 * (row.obligor % 11) as f64)));
        }
        book.loadings.extend((0..self.sectors).map(|sector| {
            column(
                &format!("s{sector}"),
                each(&|row| if row.obligor % SECTORS == sector { 0.35 } else { 0.0 }),
            )
        }));
        match self.outcomes {
            Outcomes::Default => {}
            Outcomes::RandomLgd => (book.lgd_sd, book.lgd_rho) = (each(&|_| 0.2), each(&|_| 0.3)),
            Outcomes::Terms => book.term = each(&|row| row.term),
            Outcomes::Migration => {
                (book.pd, book.rating) =
                    (Vec::new(), rows.iter().map(|row| GRADES[grade(row)].0.to_owned()).collect());
                let state = |(to, (state, _)): (usize, (&str, f64))| StateLossColumn {
                    state: state.to_owned(),
                    loss: each(&|row| 0.06 * row.exposure * (to as f64 - grade(row) as f64)),
                };
                book.state_losses = GRADES.into_iter().enumerate().map(state).collect();
            }
        }
        book
    }
}

/// For each figure: its miss over its stated error, whether the reference is far finer than that error, and the error
/// over the change.
fn trial(seed: u64, trades: usize) -> Vec<(f64, bool, f64)> {
    let (rng, design) = (&mut Pcg64::seed_from_u64(seed), Design::new(seed));
    let row = |rng: &mut Pcg64, id: usize, obligor: usize, scale: f64| {
        let (size, sign) =
            (scale * (2.5 * rng.random::<f64>()).exp(), if rng.random_bool(0.2) { -1.0 } else { 1.0 });
        Row {
            id,
            obligor,
            exposure: sign * (size * 100.0).round() / 100.0,
            term: [1.0, 1.0, 0.5][rng.random_range(0..3)],
        }
    };
    let rows = Vec::from_iter((0..3 * OBLIGORS).map(|id| row(rng, id, id / 3, 7e4)));
    let book = Book::new(design.positions(&rows), &design.model).unwrap();
    let fine = |rows: &[Row]| {
        run(
            &design.positions(rows),
            &design.model,
            &Query { pass_limit: Some(24), ..at(&[0.999], if design.sectors > 0 { 5e-5 } else { 1e-5 }) },
        )
    };
    let (before, mut basis, mut figures) = (fine(&rows), None, Vec::new());
    for trade in 0..trades {
        // A new position on a known obligor, one on a new obligor, a replacement and a removal.
        let (id, is_new) = (rng.random_range(0..rows.len()), trade % 4 < 2);
        let obligor = rows[id].obligor + if trade % 4 == 1 { OBLIGORS } else { 0 };
        let traded = row(rng, if is_new { rows.len() } else { id }, obligor, 3e5);
        let mut changed = Vec::from_iter(rows.iter().filter(|row| row.id != traded.id).cloned());
        changed.extend((trade % 4 != 3).then(|| traded.clone()));
        let given = input::Trades {
            positions: design.positions(&[traded]),
            remove: vec![trade % 4 == 3],
            candidate: Vec::new(),
        };
        let given = Trades::new(&book, given, &design.model).unwrap();
        let priced = what_if::price(&book, &given, &at(&[0.999], 1e-3), basis.as_ref(), &Unwatched).unwrap();
        basis = priced.basis.or(basis);
        let (got, after) = (&priced.answer, fine(&changed));
        let allowed = got.standard_deviation_error + after.standard_deviation_error;
        assert!(
            (got.standard_deviation - after.standard_deviation).abs() <= allowed,
            "seed {seed}, trade {trade}"
        );
        assert!((got.expected_loss / after.expected_loss - 1.0).abs() < 1e-4, "seed {seed}, trade {trade}");
        let change = got.measures[0].change.unwrap();
        let values = |answer: &Answer| Pair {
            value_at_risk: answer.measures[0].value_at_risk,
            expected_shortfall: answer.measures[0].expected_shortfall,
        };
        for of in [|pair: Pair| pair.value_at_risk, |pair: Pair| pair.expected_shortfall] {
            let (want, stated) = (of(values(&after)) - of(values(&before)), of(change.error.unwrap()));
            let slack = of(after.measures[0].errors().unwrap()) + of(before.measures[0].errors().unwrap());
            let miss = ((of(change.value) - want).abs() - slack).max(0.0) / stated;
            println!(
                "{seed} {trade} {:?} {} quick {} want {want:.0} got {:.0} stated {stated:.0} slack {slack:.0}",
                design.outcomes,
                design.model.copula,
                got.plan.from_transforms,
                of(change.value)
            );
            figures.push((miss, slack < stated, stated / want.abs()));
        }
    }
    figures
}

#[test]
fn a_change_lies_within_its_stated_error_under_every_model() {
    let trades = if std::env::var_os("CHANGE_SEEDS").is_some() { 16 } else { 4 };
    let figures = crate::for_seeds("CHANGE_SEEDS", 5, |seed| trial(seed, trades)).concat();
    let count = |holds: fn(&(f64, bool, f64)) -> bool| figures.iter().filter(|figure| holds(figure)).count();
    let (outside, finer, close) = (count(|own| own.0 > 1.0), count(|own| own.1), count(|own| own.2 < 0.1));
    println!(
        "{} figures: {outside} outside, {finer} with a finer reference, {close} known to 10%",
        figures.len()
    );
    assert!(100 * outside <= figures.len() && count(|own| own.0 > 2.0) == 0);
    assert!(4 * finer >= figures.len() && 4 * close >= 3 * figures.len());
}
