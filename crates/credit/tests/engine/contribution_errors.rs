//! The stated errors of contributions and sensitivities against enumeration, for positions and for groups.
//!
//! `CONTRIBUTION_SEEDS=1000..5000` runs the seeded tests on other books.

use crate::reference::{self, Law, Name};
use crate::{at, close, for_seeds, run, synthetic};
use lossfold_credit::book::input::Model;
use lossfold_credit::measure::{Answer, Measures, Pair};
use lossfold_credit::query::{Cubature, MethodChoice, Query};
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64;

const SEEDS: &str = "CONTRIBUTION_SEEDS";
/// The share of an amount by which the reference's own quadrature and rounding may err.
const REFERENCE_ERROR: f64 = 1e-8;
/// Sampled errors hold at 99.7%. The figures of one book err together, so a few books give no exact rate.
const MOST_MISSES: f64 = 0.006;

/// One stated error beside the true one.
struct Check {
    what: String,
    is_sampled: bool,
    is_for_es: bool,
    off_by: f64,
    stated: f64,
    /// The tolerance times the book's ES.
    allowed: f64,
}

/// The checks of one answer.
struct Trial {
    name: String,
    is_sampled: bool,
    allowed: f64,
    checks: Vec<Check>,
}

impl Trial {
    fn new(seed: u64, answer: &Answer) -> Self {
        let plan = answer.plan;
        let name = format!(
            "seed {seed}, {} on {} at {:e}, exact {}",
            plan.method, plan.cubature, plan.tolerance, plan.exact_grid
        );
        let allowed =
            plan.tolerance * answer.measures[0].expected_shortfall.abs().max(answer.standard_deviation);
        Self {
            name,
            is_sampled: matches!(plan.cubature, "sobol" | "lattice" | "random"),
            allowed,
            checks: Vec::new(),
        }
    }

    fn add(&mut self, what: &str, [found, stated]: [Pair; 2], truth: [f64; 2], slack: f64) {
        let both = |pair: Pair| [pair.value_at_risk, pair.expected_shortfall];
        for (measure, name) in ["VaR", "ES"].into_iter().enumerate() {
            let (found, stated, truth) = (both(found)[measure], both(stated)[measure], truth[measure]);
            assert!(stated.is_finite() && stated >= 0.0, "{}: {what} has the error {stated}", self.name);
            self.checks.push(Check {
                what: format!("{}: {name} of {what} is {found} ± {stated:.3e}, not {truth}", self.name),
                is_sampled: self.is_sampled,
                is_for_es: measure == 1,
                off_by: (found - truth).abs() - slack,
                stated,
                allowed: self.allowed,
            });
        }
    }

    /// Each of the `known` positions, every other one of them, and all of them together.
    fn add_contributions(&mut self, measures: &Measures, known: &[(usize, [f64; 2])], slack: f64) {
        let errors =
            measures.contribution_errors.as_ref().unwrap_or_else(|| panic!("{} has no errors", self.name));
        let halves = [0, 1].map(|first| known.iter().skip(first).step_by(2).copied().collect::<Vec<_>>());
        for group in known.chunks(1).chain(halves.iter().map(Vec::as_slice)).chain([known]) {
            let (positions, mut found) =
                (Vec::from_iter(group.iter().map(|member| member.0)), Pair::default());
            positions.iter().for_each(|&position| found += measures.contributions[position]);
            let truth = [0, 1].map(|measure| group.iter().map(|member| member.1[measure]).sum());
            let what = format!("{:?}", &positions[..positions.len().min(8)]);
            self.add(&what, [found, errors.of_sum(&positions)], truth, slack);
        }
    }
}

/// Errors that are not sampled always hold. Returns the median error for ES, over what the tolerance allows ES itself.
#[track_caller]
fn judge(trials: Vec<Trial>) -> f64 {
    let unchecked = trials.iter().filter(|trial| trial.checks.is_empty()).count();
    assert!(20 * unchecked <= trials.len(), "{unchecked} answers state no errors");
    let checks: Vec<Check> = trials.into_iter().flat_map(|trial| trial.checks).collect();
    let misses: Vec<&Check> = checks.iter().filter(|check| check.off_by > check.stated).collect();
    misses.iter().for_each(|check| println!("{}", check.what));
    let sampled = checks.iter().filter(|check| check.is_sampled).count();
    let mut sizes: Vec<f64> =
        checks.iter().filter(|check| check.is_for_es).map(|check| check.stated / check.allowed).collect();
    sizes.sort_by(f64::total_cmp);
    let median = sizes[sizes.len() / 2];
    println!(
        "{} of {} errors miss; {sampled} are sampled; the median for ES is {median:.2e}",
        misses.len(),
        checks.len()
    );
    assert!(misses.iter().all(|check| check.is_sampled), "an error that is not sampled does not hold");
    assert!(misses.len() as f64 <= MOST_MISSES * sampled as f64, "too many sampled errors do not hold");
    median
}

/// The weight of a loss in the mean over the worst `tail` of outcomes.
fn tail_weight(law: &Law, tail: f64) -> impl Fn(f64) -> f64 + use<> {
    let var = law.measures(1.0 - tail)[0];
    let inside = (tail - law.exceedance(var)) / law.0.iter().find(|atom| atom.0 == var).unwrap().1;
    move |loss| if loss > var { 1.0 / tail } else { f64::from(u8::from(loss == var)) * inside / tail }
}

/// The weights of a loss in the contributions to VaR and to ES.
fn weights(law: &Law, query: &Query, smoothing: Option<f64>) -> impl Fn(f64) -> [f64; 2] + use<> {
    let (tail, var) = (1.0 - query.confidences[0], law.measures(query.confidences[0])[0]);
    let half_width = query.tolerance.unwrap() * var.abs();
    let is_near = move |loss: f64| (loss - var).abs() <= half_width;
    let near: f64 = law.0.iter().filter(|atom| is_near(atom.0)).map(|atom| atom.1).sum();
    let by = smoothing.unwrap_or(0.0);
    let [own, wide, narrow] = [1.0, 1.0 + by, 1.0 - by].map(|share| tail_weight(law, share * tail));
    move |loss| match smoothing {
        Some(_) => [((1.0 + by) * wide(loss) - (1.0 - by) * narrow(loss)) / (2.0 * by), own(loss)],
        None => [f64::from(u8::from(is_near(loss))) / near, own(loss)],
    }
}

/// Each name's chance of default under those weights, over all sets of defaults.
fn enumerated(names: &[Name], weights: impl Fn(f64) -> [f64; 2]) -> Vec<[f64; 2]> {
    let mut chances = vec![[0.0; 2]; names.len()];
    for (mask, p) in reference::outcomes(names).into_iter().enumerate() {
        let [at_var, in_tail] = weights(reference::loss_of(names, mask));
        for (_, chance) in chances.iter_mut().enumerate().filter(|name| mask >> name.0 & 1 == 1) {
            *chance = [chance[0] + p * at_var, chance[1] + p * in_tail];
        }
    }
    chances
}

/// Longs and shorts in cents. Some books hold bonds near par, whose losses a grid cannot tell apart.
fn lumpy_book(rng: &mut Pcg64, most_sectors: usize) -> Vec<Name> {
    let (count, sectors) = (rng.random_range(4..=11), rng.random_range(0..=most_sectors));
    let (kind, shorts) = (rng.random_range(0..4), *[0.0, 0.3].choose(rng).unwrap());
    let name = |index: usize| {
        let cents: i64 = match kind {
            0 => 100 * rng.random_range(1..=12),
            1 => 100_000_000 * rng.random_range(1..=2) + rng.random_range(0..20_000),
            _ => 10f64.powf(rng.random_range(6.0..9.0)) as i64,
        };
        Name {
            loss: if index > 1 && rng.random_bool(shorts) { -cents } else { cents } as f64 / 100.0,
            pd: 10f64.powf(rng.random_range(-2.5..-0.5)),
            common: 0.0,
            sector: index * sectors / count,
            beta: if sectors == 0 { 0.0 } else { rng.random_range(0.1..0.8) },
        }
    };
    (0..count).map(name).collect()
}

fn any_query(rng: &mut Pcg64, methods: &[&str], tolerances: &[f64]) -> Query {
    Query {
        method: MethodChoice::named(methods.choose(rng).unwrap()).unwrap(),
        contributions: true,
        smoothing: rng.random_bool(0.4).then_some(0.1),
        seed: rng.random(),
        // This bounds the work on a book whose confidence lies next to a step of its law.
        pass_limit: Some(7),
        ..at(&[*[0.97, 0.99, 0.998].choose(rng).unwrap()], *tolerances.choose(rng).unwrap())
    }
}

/// Only the limit on passes may leave contributions without errors.
fn has_no_errors(answer: &Answer) -> bool {
    answer.cut_short && answer.measures[0].contribution_errors.is_none()
}

fn against_enumeration(seed: u64, names: &[Name], query: &Query) -> Trial {
    let answer = run(&reference::positions(names), &Model::default(), query);
    let chances = enumerated(names, weights(&Law::enumerated(names), query, query.smoothing));
    let losses = chances.iter().zip(names).map(|(chances, name)| chances.map(|chance| chance * name.loss));
    let (mut trial, gross) =
        (Trial::new(seed, &answer), names.iter().map(|name| name.loss.abs()).sum::<f64>());
    if has_no_errors(&answer) {
        return trial;
    }
    trial.add_contributions(
        &answer.measures[0],
        &Vec::from_iter(losses.enumerate()),
        REFERENCE_ERROR * gross,
    );
    trial
}

#[test]
fn errors_hold_on_lumpy_books_for_every_grid_and_rule() {
    let median = judge(for_seeds(SEEDS, 300, |seed| {
        let mut rng = Pcg64::seed_from_u64(seed);
        let names = lumpy_book(&mut rng, 5);
        let sectors = names.iter().filter(|name| name.beta > 0.0).map(|name| name.sector + 1).max();
        let methods = ["auto", "auto", "sparse", "recursion", "inversion", "windowed"];
        let query =
            any_query(&mut rng, &methods[..if sectors < Some(2) { 6 } else { 4 }], &[3e-2, 1e-2, 1e-3]);
        let rules =
            [None, Some(Cubature::Sobol), Some(Cubature::ClenshawCurtis), Some(Cubature::GaussKronrod)];
        let cubature = rules.choose(&mut rng).unwrap().filter(|_| sectors == Some(1));
        against_enumeration(seed, &names, &Query { cubature, ..query })
    }));
    assert!(median < 0.5, "the errors are too wide to be of use");
}

/// It cannot tell the atoms at VaR apart, and has to say so.
#[test]
fn errors_of_the_spectral_solver_hold_on_lumpy_books() {
    judge(for_seeds(SEEDS, 40, |seed| {
        let mut rng = Pcg64::seed_from_u64(seed);
        let names = std::iter::repeat_with(|| lumpy_book(&mut rng, 5))
            .find(|names| names.iter().any(|name| name.beta > 0.0))
            .unwrap();
        against_enumeration(
            seed,
            &names,
            &Query { pass_limit: Some(10), ..any_query(&mut rng, &["spectral"], &[3e-2, 1e-2]) },
        )
    }));
}

#[test]
fn errors_of_simulations_hold() {
    let median = judge(for_seeds(SEEDS, 150, |seed| {
        let mut rng = Pcg64::seed_from_u64(seed);
        let names = lumpy_book(&mut rng, 3);
        let query = any_query(&mut rng, &["monte-carlo", "importance", "two-level"], &[1e-2]);
        against_enumeration(seed, &names, &Query { paths: Some(100_000), ..query })
    }));
    assert!(median < 10.0, "the errors are too wide to be of use");
}

/// A name's loss is moved beyond every other, so that the law shows whether it defaulted.
fn on_lattice(names: &[Name], name: usize, weights: &impl Fn(f64) -> [f64; 2]) -> [f64; 2] {
    let (mut marked, gross) = (names.to_vec(), names.iter().map(|name| name.loss.abs()).sum::<f64>());
    let (mark, most) = (gross + 1.0, names.iter().map(|name| name.loss.max(0.0)).sum::<f64>());
    marked[name].loss += mark;
    let defaults = Law::on_lattice(&marked, 1.0).0.into_iter().filter(|atom| atom.0 > most);
    let terms = defaults.map(|(loss, p)| weights(loss - mark).map(|weight| names[name].loss * p * weight));
    terms.fold([0.0; 2], |sum, term| [sum[0] + term[0], sum[1] + term[1]])
}

#[test]
fn errors_hold_on_books_of_many_names() {
    let median = judge(for_seeds(SEEDS, 36, |seed| {
        let mut rng = Pcg64::seed_from_u64(seed);
        let (count, sectors) = (rng.random_range(40..=400), *[1, 1, 2, 5].choose(&mut rng).unwrap());
        let (largest, least_pd) =
            (*[40, 400].choose(&mut rng).unwrap(), *[-3.0, -1.5].choose(&mut rng).unwrap());
        let name = |index: usize| Name {
            loss: f64::from(
                rng.random_range(1..=if index < 2 { largest } else { 40 })
                    * if index % 7 == 3 { -1 } else { 1 },
            ),
            pd: 10f64.powf(rng.random_range(least_pd..-0.6)),
            common: 0.0,
            sector: index % sectors,
            beta: rng.random_range(0.1..0.5),
        };
        let names: Vec<Name> = (0..count).map(name).collect();
        let query = any_query(&mut rng, &["auto", "windowed", "windowed", "importance"], &[1e-2, 3e-3]);
        let answer = run(&reference::positions(&names), &Model::default(), &query);
        let weights = weights(&Law::on_lattice(&names, 1.0), &query, query.smoothing);
        let known: Vec<_> = (0..4).map(|name| (name, on_lattice(&names, name, &weights))).collect();
        let mut trial = Trial::new(seed, &answer);
        trial.add_contributions(&answer.measures[0], &known, REFERENCE_ERROR * f64::from(largest));
        trial
    }));
    assert!(median < 0.1, "the errors are too wide to be of use");
}

#[test]
fn errors_of_sensitivities_hold() {
    /// The relative step of a central difference, and the share of its scale by which that may err.
    const STEP: f64 = 1e-5;
    const BY_DIFFERENCE: f64 = 1e-6;
    judge(for_seeds(SEEDS, 100, |seed| {
        let mut rng = Pcg64::seed_from_u64(seed);
        let names = lumpy_book(&mut rng, 4);
        let query =
            Query { sensitivities: true, ..any_query(&mut rng, &["auto", "recursion"], &[1e-2, 1e-3]) };
        let answer = run(&reference::positions(&names), &Model::default(), &query);
        if has_no_errors(&answer) {
            return Trial::new(seed, &answer);
        }
        let found = answer.measures[0].sensitivities.as_ref().unwrap();
        let (errors, mut trial) = (found.errors.as_ref().unwrap(), Trial::new(seed, &answer));
        let (tail, gross) =
            (1.0 - query.confidences[0], names.iter().map(|name| name.loss.abs()).sum::<f64>());
        let slope = |step: f64, change: &dyn Fn(&mut [Name], f64)| {
            let [up, down] = [step, -step].map(|by| {
                let mut names = names.clone();
                change(&mut names, by);
                let law = Law::enumerated(&names);
                let [es, wide, narrow] = [1.0, 1.1, 0.9].map(|share| law.measures(1.0 - share * tail)[1]);
                [(1.1 * wide - 0.9 * narrow) / 0.2, es]
            });
            [0, 1].map(|measure| (up[measure] - down[measure]) / (2.0 * step))
        };
        let chances = enumerated(&names, weights(&Law::enumerated(&names), &query, Some(0.1)));
        for (row, name) in names.iter().enumerate().take(3) {
            trial.add("a loss", [found.loss[row], errors.loss[row]], chances[row], REFERENCE_ERROR);
            let to_pd = slope(STEP * name.pd, &|names, by| names[row].pd += by);
            trial.add(
                "a PD",
                [found, errors].map(|all| all.pd[row].unwrap()),
                to_pd,
                BY_DIFFERENCE * gross / name.pd,
            );
            if name.beta > 0.0 {
                let stated = [found, errors].map(|all| all.loadings[name.sector][row].unwrap());
                trial.add(
                    "a loading",
                    stated,
                    slope(STEP, &|names, by| names[row].beta += by),
                    BY_DIFFERENCE * gross,
                );
            }
        }
        trial
    }));
}

/// No plain method reaches a book that is large enough for interpolation, so the engine is its own reference here: a
/// hundred times closer, with a step for every name.
#[test]
fn errors_hold_where_small_names_are_interpolated() {
    let trial = |(factors, tolerance): (usize, f64)| {
        let book = synthetic(6000, factors, 0.1);
        let query = |tolerance| Query { contributions: true, ..at(&[0.999], tolerance) };
        let answer = run(&book, &Model::default(), &query(tolerance));
        let closer = run(&book, &Model::default(), &Query { every_name: true, ..query(tolerance / 100.0) });
        let truths =
            closer.measures[0].contributions.iter().map(|own| [own.value_at_risk, own.expected_shortfall]);
        let mut trial = Trial::new(factors as u64, &answer);
        trial.add_contributions(&answer.measures[0], &Vec::from_iter(truths.enumerate()), 0.0);
        let whole = trial.checks.last().unwrap();
        assert!(whole.stated < 30.0 * whole.allowed, "{}", whole.what);
        trial
    };
    judge([(1, 1e-3), (2, 1e-3), (2, 1e-4)].map(trial).into());
}

#[test]
fn a_group_s_error_is_far_less_than_the_sum_of_its_positions() {
    let query = Query {
        contributions: true,
        method: MethodChoice::named("monte-carlo").unwrap(),
        paths: Some(100_000),
        ..at(&[0.99], 1e-2)
    };
    let measures = run(&synthetic(1000, 2, 0.1), &Model::default(), &query).measures.remove(0);
    let errors = measures.contribution_errors.unwrap();
    let added: f64 = (0..1000).map(|position| errors.of_position(position).expected_shortfall).sum();
    let whole = errors.summed(1, |_| 0).of_position(0).expected_shortfall;
    assert!(whole < 0.3 * added, "{whole} against {added}");
    close(whole, errors.of_sum(&Vec::from_iter(0..1000)).expected_shortfall, 1e-6 * whole);
}

#[test]
fn attribution_that_a_limit_cut_short_is_repeated_by_its_passes() {
    let book = synthetic(12_000, 8, 0.1);
    for (method, tolerance) in [("windowed", 3e-2), ("importance", 5e-3)] {
        let query = Query {
            contributions: true,
            method: MethodChoice::named(method).unwrap(),
            ..at(&[0.99], tolerance)
        };
        let ask = |limits: Query| run(&book, &Model::default(), &limits);
        let full = ask(query.clone());
        assert!(!full.cut_short && full == ask(Query { pass_limit: Some(full.passes), ..query.clone() }));

        let hurried = ask(Query { time_limit_seconds: Some(1e-6), ..query.clone() });
        assert!(
            hurried.cut_short && hurried == ask(Query { pass_limit: Some(hurried.passes), ..query.clone() })
        );

        // The last pass is the attribution, so without it only that is rougher.
        let rough = ask(Query { pass_limit: Some(full.passes - 1), ..query.clone() });
        assert!(rough.cut_short && rough.converged && rough.passes == full.passes - 1);
        assert!(
            rough.warnings.iter().any(|warning| warning.contains("only for rough contributions")),
            "{method}"
        );
        let (rough, full) = (&rough.measures[0], &full.measures[0]);
        let sum: f64 = rough.contributions.iter().map(|own| own.expected_shortfall).sum();
        close(sum, full.expected_shortfall, 1e-9 * sum);
        assert_ne!(rough.contributions, full.contributions);
    }
}
