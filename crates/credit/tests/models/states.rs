//! The states of a transition matrix: which columns they are, and their order.

use crate::books::{STATES, plain};
use crate::{Case, at, close, texts};
use lossfold_credit::book::Book;
use rand::SeedableRng;
use rand::seq::SliceRandom;
use rand_pcg::Pcg64;

fn case() -> Case {
    plain(1, 8, 1, (50, 0.0)).migration()
}

fn shortfall(case: &Case) -> f64 {
    case.run(&at(&[0.99], 1e-6)).measures[0].expected_shortfall
}

fn refusal(case: Case) -> String {
    Book::new(case.book, &case.model).expect_err("it was taken").to_string()
}

fn with_columns(mut case: Case, order: &[usize]) -> Case {
    let matrix = case.model.transitions.as_mut().unwrap();
    matrix.states = order.iter().map(|&column| matrix.states[column].clone()).collect();
    matrix.values = matrix.values.chunks(5).flat_map(|row| order.iter().map(|&column| row[column])).collect();
    case
}

fn renamed(mut case: Case, names: [&str; 5]) -> Case {
    let matrix = case.model.transitions.as_mut().unwrap();
    let of_losses = case.book.state_losses.iter_mut().map(|column| &mut column.state);
    for name in of_losses.chain(&mut case.book.rating).chain(&mut matrix.states).chain(&mut matrix.ratings) {
        *name = names[STATES.iter().position(|state| state == name).unwrap()].to_owned();
    }
    case
}

#[test]
fn an_agencys_states_may_come_in_any_order() {
    let (rng, want) = (&mut Pcg64::seed_from_u64(1), shortfall(&case()));
    for names in [STATES, ["A2", "Baa2", "Ba2", "Caa", "Default"]] {
        for _ in 0..8 {
            let mut order = [0, 1, 2, 3, 4];
            order.shuffle(rng);
            assert_eq!(shortfall(&with_columns(renamed(case(), names), &order)), want, "{names:?} {order:?}");
        }
    }
}

#[test]
fn the_order_of_a_banks_own_states_is_checked_against_the_matrix() {
    let own = || renamed(case(), ["Strong", "Good", "Fair", "Weak", "Lost"]);
    assert_eq!(shortfall(&own()), shortfall(&case()));
    let fault = refusal(with_columns(own(), &[2, 1, 0, 3, 4]));
    assert!(fault.contains(r#""Strong", "Good", "Fair", "Weak""#), "{fault}");
}

#[test]
fn a_column_of_withdrawn_ratings_is_refused_or_left_out() {
    for heading in ["N.R.", "WR", "Withdrawn", "Repaid"] {
        let mut wider = case();
        let matrix = wider.model.transitions.as_mut().unwrap();
        matrix.states.extend(texts(&[heading]));
        matrix.values = matrix
            .values
            .chunks(5)
            .flat_map(|row| row.iter().map(|share| 0.9 * share).chain([10.0]))
            .collect();
        let fault = refusal(wider.clone());
        assert!(fault.contains(heading) && fault.contains("--rescale-transitions"), "{fault}");
        wider.model.rescale_transitions = true;
        close(shortfall(&wider), shortfall(&case()), 1e-9, heading);
    }
}
