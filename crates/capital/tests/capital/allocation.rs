use super::plain::{self, Law};
use super::*;
use lossfold_capital::allocation::Allocation;
use lossfold_capital::irb::{Irb, Terms, unexpected_pd};
use lossfold_credit::analysis::allocation::conditional;
use lossfold_run::Watch;
use rand::SeedableRng;
use rand_pcg::Pcg64;

#[test]
fn shares_of_the_deviation_and_of_capital_lie_within_their_errors() {
    for (seed, rho) in (0..).zip([0.0, 0.1, 0.3, 0.5, 0.2, 0.2]) {
        let positions = plain::names(&mut Pcg64::seed_from_u64(seed), 14, 30);
        let (mut model, mut nodes) = (with_rho(rho), plain::gaussian(&positions.pd, rho));
        if seed >= 4 {
            (model.copula, model.dof, nodes) =
                ("double-t".to_owned(), Some(5.0), plain::double_t(&positions.pd, rho));
        }
        let (book, law) =
            (Book::new(positions.clone(), &model).unwrap(), Law::new(&positions.loss, &nodes, None));
        let answer = run(
            &positions,
            &model,
            &Query { confidences: vec![0.999], contributions: true, ..Query::default() },
        );
        let found = conditional(&book, 0.999, 0, Watch::new(&Unwatched, None)).unwrap().unwrap();
        let irb = Irb::new(&book, &Terms::default()).unwrap();
        let allocation = Allocation {
            book: &book,
            exposures: &positions.loss,
            irb_capitals: &irb.capitals,
            incomes: &[],
            conditional: Some(&found),
            answer: Some(&answer),
        };
        let (mean, (var, es)) = (law.mean(|loss| loss), law.measures(0.999));
        let (deviation, inside) =
            (law.mean(|loss| (loss - mean).powi(2)).sqrt(), (1e-3 - law.beyond(var)) / law.0[var as usize]);
        for (name, share) in allocation.by_position().enumerate() {
            let (own, loss) = (Law::new(&positions.loss, &nodes, Some(name)), positions.loss[name]);
            let ((part, error), (capital, capital_error)) =
                (share.standard_deviation.unwrap(), share.economic_capital.unwrap());
            close(part, loss * own.mean(|all| all - mean) / deviation, error.unwrap());
            assert!(error.unwrap() < 2e-3 * deviation);
            let in_tail = loss * (own.beyond(var) + inside * own.0[var as usize]) / 1e-3;
            close(
                capital,
                (var - mean) * (in_tail - loss * positions.pd[name]) / (es - mean),
                capital_error.unwrap() + 1e-7,
            );
        }
        let steps = lossfold_capital::bridge::steps(&book, &irb, &answer, found.granular_value_at_risk);
        close(steps.iter().map(|step| step.1.0).sum(), var - mean - irb.capitals.iter().sum::<f64>(), 1e-3);
        if seed < 4 {
            // On one Gaussian factor the limit of fine names is Basel's formula.
            let limit: f64 = positions
                .loss
                .iter()
                .zip(&positions.pd)
                .map(|(loss, &pd)| loss * unexpected_pd(pd, rho, 0.999))
                .sum();
            let granular = found.granular_value_at_risk.unwrap();
            close(granular.value - mean, limit, granular.error);
        }
    }
}

#[test]
fn the_shares_add_up_under_random_lgds_stresses_and_every_copula() {
    let plain = plain::names(&mut Pcg64::seed_from_u64(9), 30, 30);
    let random = Positions {
        exposure: plain.loss.clone(),
        lgd: vec![0.5; 30],
        lgd_sd: vec![0.2; 30],
        lgd_rho: vec![0.4; 30],
        loss: Vec::new(),
        ..plain.clone()
    };
    let models = [
        with_rho(0.3),
        Model { fixed_factors: vec![("common".to_owned(), -2.0)], ..with_rho(0.3) },
        Model { copula: "t".to_owned(), dof: Some(6.0), ..with_rho(0.2) },
        Model { copula: "clayton".to_owned(), theta: Some(0.3), ..Model::default() },
    ];
    for (positions, model) in
        [&plain, &random].into_iter().flat_map(|positions| models.iter().map(move |model| (positions, model)))
    {
        let answer = run(positions, model, &Query { tolerance: Some(1e-2), ..Query::default() });
        let book = Book::new(positions.clone(), model).unwrap();
        let found = conditional(&book, 0.999, 0, Watch::new(&Unwatched, None)).unwrap().unwrap();
        let mean = found.expected_losses.iter().copied().reduce(|sum, own| sum.plus(1.0, &own)).unwrap();
        close(mean.value, answer.expected_loss, mean.error() + 1e-5 * mean.value);
        assert!(mean.error() < 2e-3 * mean.value && found.covariances.iter().all(|own| own.value > 0.0));
    }
}
