//! A stress gives the charge of the book that was changed by hand.

use crate::{Ask, assert_close, positions, rules};
use lossfold_credit::book::input::CorrelationMatrix;
use lossfold_drc::{Approach, Stress};

/// Twenty obligors on two desks. `own` gives a desk its PD, LGD, maturity and scale of loadings.
fn book(own: impl Fn(usize) -> (f64, f64, f64, f64)) -> String {
    let row = |row: usize| {
        let ((pd, lgd, maturity, scale), amount) = (own(row % 2), 100 * (row + 1));
        format!(
            "{} BB senior {amount} {amount} {pd} {lgd} {maturity} {} {}",
            ["a", "b"][row % 2],
            0.3 * scale,
            0.4 * scale
        )
    };
    format!(
        "desk rating seniority notional value pd lgd maturity beta_x beta_y\n{}",
        Vec::from_iter((0..20).map(row)).join("\n")
    )
}

const PLAIN: (f64, f64, f64, f64) = (0.02, 0.5, 0.5, 1.0);

fn ask() -> Ask {
    let mut ask = Ask::new(Approach::Internal, rules("basel"));
    ask.model.factors = Some(CorrelationMatrix {
        names: ["x", "y"].map(str::to_owned).into(),
        values: vec![1.0, 0.5, 0.5, 1.0],
    });
    ask
}

#[test]
fn each_stress_is_the_changed_book() {
    let none = Stress::default;
    // The factors explain 0.09 + 0.16 + 0.12 of each obligor.
    let cases = [
        (Stress { pd_scale: Some(2.0), pd_shift: Some(0.01), ..none() }, (0.05, 0.5, 0.5, 1.0)),
        (Stress { pd_shift: Some(-0.5), ..none() }, (0.0003, 0.5, 0.5, 1.0)),
        (Stress { recovery_shift: Some(-0.1), ..none() }, (0.02, 0.6, 0.5, 1.0)),
        (Stress { constant_positions: true, ..none() }, (0.02, 0.5, 1.0, 1.0)),
        (Stress { correlation_shift: Some(0.2), ..none() }, (0.02, 0.5, 0.5, (0.57_f64 / 0.37).sqrt())),
    ];
    for ((stress, changed), is_aimed) in cases.iter().flat_map(|case| [(case, false), (case, true)]) {
        let aim = is_aimed.then(|| ("desk".to_owned(), "b".to_owned()));
        let found = Ask { stresses: vec![Stress { aim, ..stress.clone() }], ..ask() }.of(&book(|_| PLAIN));
        let by_hand = ask().of(&book(|desk| if is_aimed && desk == 0 { PLAIN } else { *changed })).amount;
        let moved = found.stresses[0].charge;
        assert_close([moved.after.value, moved.change.value], &[by_hand, by_hand - found.amount]);
        assert_ne!(by_hand, found.amount, "{}", found.stresses[0].id);
    }
}

#[test]
fn the_pack_has_each_size_up_and_down_and_the_jumps() {
    let found =
        Ask { pack: Some(Stress { pd_scale: Some(1.5), ..Stress::default() }), ..ask() }.of(&book(|_| PLAIN));
    let ids = Vec::from_iter(found.stresses.iter().map(|own| &*own.id)).join(" ");
    let wanted = "pd-scale=1.5 pd-scale=0.5 pd-shift=0.0001 pd-shift=-0.0001 correlation-shift=0.1 correlation-shift=-0.1 \
        recovery-shift=0.1 recovery-shift=-0.1 copula=t,dof=8 constant-positions";
    assert_eq!(ids, wanted);
    let mut under_t = ask();
    (under_t.model.copula, under_t.model.dof) = ("t".to_owned(), Some(8.0));
    assert_eq!(found.stresses[8].charge.after.value, under_t.of(&book(|_| PLAIN)).amount);
    let jumps = Vec::from_iter(found.jumps.iter().map(|own| (own.by, &*own.id, own.long, own.count)));
    assert_eq!(
        jumps,
        [("rating", "BB", 10_500.0, 20), ("factor", "x", 10_500.0, 20), ("factor", "y", 10_500.0, 20)]
    );
}

#[test]
fn a_stress_that_cannot_be_meant_is_refused() {
    let (none, desk) = (Stress::default, |value: &str| Some(("desk".to_owned(), value.to_owned())));
    for (stress, words) in [
        (Stress { aim: desk("a"), ..none() }, "it changes nothing"),
        (Stress { aim: desk("c"), pd_scale: Some(2.0), ..none() }, "no position has \"c\" as its \"desk\""),
        (Stress { recovery_shift: Some(10.0), ..none() }, "10 is no shift of recoveries"),
        (Stress { pd_scale: Some(f64::NAN), ..none() }, "is no scale of PDs"),
        (Stress { copula: "t".to_owned(), ..none() }, "dof"),
        (
            Stress { copula: "t".to_owned(), dof: Some(5.0), aim: desk("a"), ..none() },
            "holds for all obligors",
        ),
    ] {
        let refusal = Ask { stresses: vec![stress], ..ask() }
            .try_of(positions(&book(|_| PLAIN)))
            .unwrap_err()
            .to_string();
        assert!(refusal.contains(words), "{refusal}");
    }
}
