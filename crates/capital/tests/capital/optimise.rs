use super::plain;
use super::*;
use lossfold_capital::optimise::{Found, Question, Terms, optimise};
use lossfold_credit::book::rows::Rows;
use lossfold_credit::book::{Sizable, Trades, input};
use lossfold_drc::Engine;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64;

const NAMES: usize = 7;

/// The ES at 99% of any losses, from the chance of each set of defaults.
fn shortfall(chances: &[f64], losses: &[f64]) -> f64 {
    let loss =
        |set: usize| (0..NAMES).filter(|name| set >> name & 1 == 1).map(|name| losses[name]).sum::<f64>();
    let (mut atoms, mut left, mut sum) =
        (Vec::from_iter(chances.iter().enumerate().map(|(set, &chance)| (loss(set), chance))), 0.01, 0.0);
    atoms.sort_by(|a, b| b.0.total_cmp(&a.0));
    for (loss, chance) in atoms {
        sum += loss * chance.min(left);
        left -= chance.min(left);
    }
    sum / 0.01
}

/// The first two names can be hedged, and the third sold.
fn search(positions: &Positions, costs: &[f64], budget: f64) -> Found {
    let (model, names) = (with_rho(0.25), Vec::from_iter((0..NAMES).map(|name| name.to_string())));
    let book =
        Book::new(Positions { id: names.clone(), obligor: names.clone(), ..positions.clone() }, &model)
            .unwrap();
    let traded = Positions {
        id: ["a", "b", "2"].map(str::to_owned).into(),
        obligor: names[..3].to_vec(),
        loss: positions.loss[..3].iter().map(|loss| -loss).collect(),
        pd: positions.pd[..3].to_vec(),
        ..Positions::default()
    };
    let trades =
        input::Trades { positions: traded, remove: vec![false, false, true], candidate: names[..3].to_vec() };
    let sizable = Sizable::new(&book, &Trades::new(&book, trades, &model).unwrap()).unwrap();
    let (terms, question) = (
        Terms { cost: costs.to_vec(), ..Terms::default() },
        Question { confidence: 0.99, budget: Some(budget), frontier: 3 },
    );
    let engine = Engine::new(Query::default(), &Unwatched, &lossfold_credit::compute);
    optimise(&book, &sizable, &terms, Rows::new(&[], 3), &question, &engine).unwrap()
}

#[test]
fn no_sizes_on_a_fine_grid_beat_the_bound_and_few_the_answer() {
    for seed in 0..8 {
        let mut rng = Pcg64::seed_from_u64(seed);
        let positions = plain::names(&mut rng, NAMES, 100);
        let (costs, nodes) =
            ([(); 3].map(|()| rng.random_range(0.5..2.0)), plain::gaussian(&positions.pd, 0.25));
        let chance = |set: usize| {
            let given = |pds: &[f64]| {
                pds.iter()
                    .enumerate()
                    .map(|(name, pd)| if set >> name & 1 == 1 { *pd } else { 1.0 - pd })
                    .product::<f64>()
            };
            nodes.iter().map(|node| node.0 * given(&node.1)).sum()
        };
        let chances = Vec::from_iter((0..1 << NAMES).map(chance));
        let at = |sizes: &[f64]| {
            let left = positions
                .loss
                .iter()
                .enumerate()
                .map(|(name, loss)| loss * (1.0 - sizes.get(name).unwrap_or(&0.0)));
            shortfall(&chances, &Vec::from_iter(left))
        };
        let found = search(&positions, &costs, 0.4 * costs.iter().sum::<f64>());
        assert!(found.converged, "seed {seed}");
        close(found.before.0, at(&[]), found.before.1.unwrap());
        close(found.best.shortfall.0, at(&found.best.sizes), found.best.shortfall.1.unwrap() + 1e-4);
        for point in found.frontier.iter().chain([&found.best]) {
            // More protection never hurts, so the third takes all that the others leave.
            let pairs = (0..=50).flat_map(|first| {
                (0..=50).map(move |second| [first, second].map(|own| f64::from(own) / 50.0))
            });
            let sizes = pairs
                .map(|[a, b]| [a, b, ((point.budget - a * costs[0] - b * costs[1]) / costs[2]).min(1.0)]);
            let least =
                sizes.filter(|sizes| sizes[2] >= 0.0).map(|sizes| at(&sizes)).fold(f64::INFINITY, f64::min);
            assert!(
                point.bound.unwrap() <= least + 1e-4 && point.shortfall.0 <= 1.001 * least,
                "seed {seed}: {:?} and {least}",
                point.shortfall
            );
            assert!(point.gap().unwrap() <= 0.005 * least, "seed {seed}: {:?}", point.gap());
        }
        assert!(
            found.best.sizes.iter().zip(costs).map(|(size, cost)| size * cost).sum::<f64>()
                <= found.best.budget * (1.0 + 1e-12)
        );
    }
}
