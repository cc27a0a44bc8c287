//! The reference itself, against enumeration and against the simulation.

use super::books::{Case, MODEL_COUNT};
use super::truth::Truth;
use super::{SMOOTHING, input};
use crate::close;
use crate::reference::{self, Law, Name};
use lossfold_credit::compute;
use lossfold_credit::query::{MethodChoice, Query};
use lossfold_run::Unwatched;

#[test]
fn the_reference_gives_the_enumerated_contributions() {
    const CONFIDENCE: f64 = 0.99;
    let mut case = Case { unit: 1.0, stress: None, ..Case::draw(0) };
    case.sector_correlations.truncate(2);
    case.obligors.truncate(7);
    let mut names = Vec::new();
    for (index, obligor) in case.obligors.iter_mut().enumerate() {
        obligor.positions.truncate(1);
        obligor.positions[0].units = [9.0, -4.0, 5.0, 14.0, 3.0, -2.0, 6.0][index];
        (obligor.sector, obligor.pd) = (index % 2, 0.01 * (index + 1) as f64);
        (obligor.common_loading, obligor.sector_loading) = (0.5 - 0.1 * index as f64, 0.4);
        names.push(Name {
            loss: obligor.positions[0].units,
            pd: obligor.pd,
            common: obligor.common_loading,
            sector: obligor.sector,
            beta: obligor.sector_loading,
        });
    }
    let (truth, law, outcomes) = (Truth::new(&case), Law::enumerated(&names), reference::outcomes(&names));
    let [var, es, _] = law.measures(CONFIDENCE);
    assert_eq!(truth.value_at_risk(CONFIDENCE).value, var);
    close(truth.expected_shortfall(CONFIDENCE).value, es, 1e-6 * es);
    // A name's mean loss in a tail, times the tail's probability.
    let in_tail = |name: usize, tail: f64| -> f64 {
        let var = law.measures(1.0 - tail)[0];
        let share = (tail - law.exceedance(var)) / (law.exceedance(var - 0.5) - law.exceedance(var));
        let weight = |loss: f64| if loss == var { share } else { f64::from(u8::from(loss > var)) };
        let defaults = outcomes.iter().enumerate().filter(|(mask, _)| mask >> name & 1 == 1);
        defaults
            .map(|(mask, chance)| names[name].loss * chance * weight(reference::loss_of(&names, mask)))
            .sum()
    };
    let ([to_var, to_es], tail) = (truth.contributions(CONFIDENCE, 0.5), 1.0 - CONFIDENCE);
    for name in 0..names.len() {
        close(to_es.of_sum(&[name]).value, in_tail(name, tail) / tail, 1e-6 * es);
        close(
            to_var.of_sum(&[name]).value,
            (in_tail(name, 1.5 * tail) - in_tail(name, 0.5 * tail)) / tail,
            1e-6 * es,
        );
    }
}

#[test]
fn the_reference_agrees_with_the_simulation_under_every_model() {
    /// Low, so that few paths give a close answer.
    const CONFIDENCE: f64 = 0.98;
    /// The simulation's errors hold at 99.7%, and this many of them at far more than the number of figures needs.
    const ERRORS: f64 = 1.5;
    crate::for_seeds("REFERENCE_SEEDS", MODEL_COUNT, |seed| {
        let case = Case::draw(seed);
        let query = Query {
            confidences: vec![CONFIDENCE],
            method: MethodChoice::named("monte-carlo").unwrap(),
            paths: Some(300_000),
            smoothing: Some(SMOOTHING),
            ..Query::default()
        };
        let simulated = compute(&input::book(&case, seed, 0), &query, &Unwatched).unwrap().measures.remove(0);
        let (truth, errors) = (Truth::new(&case), simulated.errors().unwrap());
        for (got, want, error) in [
            (simulated.value_at_risk, truth.value_at_risk(CONFIDENCE), errors.value_at_risk),
            (simulated.expected_shortfall, truth.expected_shortfall(CONFIDENCE), errors.expected_shortfall),
        ] {
            assert!(
                (got - want.value).abs() <= ERRORS * error + want.error + 1e-9 * got.abs(),
                "seed {seed} ({case}): the simulation has {got} ± {error}, and the reference {want:?}"
            );
        }
    });
}
