//! Are the stated errors honest? Seeded models with limits, layers and quotients, against their closed forms.
//!
//! `CLOSED_FORM_SEEDS=600..6000` runs other models.

use crate::{attempt, node, toml};
use lossfold_aggregate::query::Query;
use lossfold_aggregate::{Inputs, Listing};
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64;
use rayon::prelude::*;
use std::f64::consts::{PI, SQRT_2};

const MODELS: u64 = 540;
/// Stated errors must hold after any pass, and late ones are long.
const PASSES: u32 = 7;

type Tail = Box<dyn Fn(f64) -> f64>;

struct Case {
    text: String,
    /// P(X > x).
    tail: Tail,
    /// E[(X − x)⁺], where it is known.
    excess: Option<Tail>,
    /// Values with a probability of their own or a jump of the density, which VaR is often put beside.
    edges: Vec<f64>,
}

fn normal_tail(z: f64) -> f64 {
    0.5 * libm::erfc(z / SQRT_2)
}

fn poisson(mean: f64) -> impl Iterator<Item = (u32, f64)> + Clone {
    let next = move |&(n, mass): &(u32, f64)| Some((n + 1, mass * mean / f64::from(n + 1)));
    std::iter::successors(Some((0, (-mean).exp())), next).take((mean + 9.0 * mean.sqrt() + 22.0) as usize)
}

/// P(G > x) and E[(G − x)⁺] for the sum G of `n` exponentials with the mean 1.
fn erlang(n: u32, x: f64) -> [f64; 2] {
    if x < 0.0 {
        return [1.0, f64::from(n) - x];
    }
    let terms =
        std::iter::successors(Some((0, (-x).exp())), |&(k, term)| Some((k + 1, term * x / f64::from(k + 1))));
    terms
        .take(n as usize)
        .fold([0.0; 2], |sums, (k, term)| [sums[0] + term, sums[1] + f64::from(n - k) * term])
}

/// The same for a Poisson sum of min(E, `limit`). A claim is the atom `limit` with the weight q = e^−limit, plus an
/// exponential, less q times an exponential above the limit. So j claims at the limit or above it enter with signs.
fn limited(mean: f64, limit: f64, x: f64) -> [f64; 2] {
    let (at_limit, mut sums) = (mean * (-limit).exp(), [0.0; 2]);
    for (atoms, first) in poisson(at_limit) {
        for (above, second) in poisson(at_limit) {
            let weight = first * second * (2.0 * at_limit).exp() * if above % 2 == 0 { 1.0 } else { -1.0 };
            for (plain, third) in poisson(mean).filter(|term| term.1 * weight.abs() > 1e-22) {
                let own = erlang(plain + above, x - f64::from(atoms + above) * limit);
                sums = [0, 1].map(|at| sums[at] + weight * third * own[at]);
            }
        }
    }
    sums
}

fn draw(rng: &mut Pcg64, kind: u64) -> Case {
    let mut between =
        |low: f64, high: f64| (rng.random_range(low.ln()..high.ln()).exp() * 100.0).round() / 100.0;
    let (scale, mean, cut, other) =
        (between(1.0, 1000.0), between(0.1, 3.0), between(0.7, 4.0), between(0.2, 2.0));
    let (limit, retention) = ((cut * scale * 100.0).round() / 100.0, (other * scale * 100.0).round() / 100.0);
    let size = format!("exponential(mean = {scale})");
    let sum = |text: String, mean: f64| Case {
        text,
        tail: Box::new(move |x| limited(mean, limit / scale, x / scale)[0]),
        excess: Some(Box::new(move |x| scale * limited(mean, limit / scale, x / scale)[1])),
        edges: vec![limit, 2.0 * limit, 3.0 * limit],
    };
    let quotient = |text: String, tail: Tail, edges: Vec<f64>| Case { text, tail, excess: None, edges };
    match kind {
        0 => sum(format!("compound(poisson(mean = {mean}), min({size}, {limit}))"), mean),
        // The claims that reach a layer are fewer, and exceed its foot as they would exceed zero.
        1 => sum(
            format!("compound(poisson(mean = {mean}), min(max({size} - {retention}, 0), {limit}))"),
            mean * (-retention / scale).exp(),
        ),
        2 => {
            let whole = move |at: usize, x: f64| {
                poisson(4.0 * mean).map(|(n, mass)| mass * erlang(n, x / scale)[at]).sum::<f64>()
            };
            let top = 4.0 * limit;
            Case {
                text: format!(
                    "min(max(compound(poisson(mean = {}), {size}) - {retention}, 0), {top})",
                    4.0 * mean
                ),
                tail: Box::new(move |x| {
                    if x < 0.0 {
                        1.0
                    } else if x < top {
                        whole(0, x + retention)
                    } else {
                        0.0
                    }
                }),
                excess: Some(Box::new(move |x| {
                    scale * (whole(1, x.min(top) + retention) - whole(1, top + retention))
                })),
                edges: vec![0.0, top],
            }
        }
        3 => {
            // The sum of two claims, of which one is limited.
            let both = move |at: usize, x: f64| {
                let (beyond, above) = ((-limit / scale).exp(), (x - limit) / scale);
                erlang(2, x / scale)[at] + beyond * (erlang(1, above)[at] - erlang(2, above)[at])
            };
            Case {
                text: format!("min({size}, {limit}) + {size}"),
                tail: Box::new(move |x| both(0, x)),
                excess: Some(Box::new(move |x| scale * both(1, x))),
                edges: vec![limit],
            }
        }
        4 => {
            let (deviation, beyond) =
                (0.5 * other, move |x: f64, deviation: f64| normal_tail((x - 1.0) / deviation));
            let tail =
                move |x: f64| beyond(0.0, deviation) - beyond(scale / x, deviation) + f64::from(x < 0.0);
            quotient(format!("{scale} / normal(mean = 1, sd = {deviation})"), Box::new(tail), Vec::new())
        }
        5 => {
            let low = if mean < 0.5 { 0.0 } else { -other };
            let below = move |x: f64| (x.clamp(low, cut) - low) / (cut - low);
            let tail = move |x: f64| below(scale / x) - below(0.0) + f64::from(x < 0.0);
            quotient(
                format!("{scale} / uniform(min = {low}, max = {cut})"),
                Box::new(tail),
                vec![scale / cut],
            )
        }
        6 => {
            let tail = move |x: f64| 0.5 - (x * other / scale).atan() / PI;
            quotient(
                format!("normal(mean = 0, sd = {scale}) / normal(mean = 0, sd = {other})"),
                Box::new(tail),
                Vec::new(),
            )
        }
        7 => {
            // Lomax's law, whose mean is finite from a shape of 1 on, under a limit.
            let (shape, top) = (cut + 0.005, 30.0 * limit);
            let excess = move |x: f64| scale / (shape - 1.0) * (1.0 + x / scale).powf(1.0 - shape);
            Case {
                text: format!("min({size} / gamma(shape = {shape}, scale = 1), {top})"),
                tail: Box::new(move |x| if x < top { (1.0 + x.max(0.0) / scale).powf(-shape) } else { 0.0 }),
                excess: Some(Box::new(move |x| excess(x.min(top)) - excess(top))),
                edges: vec![top],
            }
        }
        _ => {
            // One over a chi-square is Lévy's law, and a sum of n of those is n² times one.
            let mean = 7.0 * mean;
            let of = move |x: f64| {
                poisson(mean)
                    .map(|(n, mass)| mass * libm::erf(f64::from(n) * (scale / (2.0 * x)).sqrt()))
                    .sum()
            };
            let tail = move |x: f64| if x < 0.0 { 1.0 } else { of(x.max(1e-300)) };
            quotient(
                format!("compound(poisson(mean = {mean}), {scale} / gamma(shape = 0.5, scale = 2))"),
                Box::new(tail),
                Vec::new(),
            )
        }
    }
}

fn quantile(tail: &Tail, confidence: f64) -> f64 {
    let (mut low, mut high) = (-41f64, 40f64);
    for _ in 0..64 {
        let middle = low.midpoint(high);
        *(if tail(middle.sinh()) <= 1.0 - confidence { &mut high } else { &mut low }) = middle;
    }
    high.sinh()
}

/// Each figure's true error over its stated one, and whether the tolerance was met.
fn trial(seed: u64) -> (Vec<f64>, bool) {
    let rng = &mut Pcg64::seed_from_u64(seed);
    let case = draw(rng, seed % 9);
    let mut confidences = vec![*[0.5, 0.9, 0.95, 0.99, 0.999].choose(rng).unwrap()];
    let beside = case.edges.choose(rng).map(|edge| edge * (1.0 + rng.random_range(-0.02..0.02)));
    confidences.extend(
        beside.map(|x| 1.0 - (case.tail)(x)).filter(|confidence| (0.05..0.9999).contains(confidence)),
    );
    // A confidence on the very top of an atom would have either VaR.
    confidences.iter_mut().for_each(|confidence| *confidence -= 1e-7);
    let tolerance = Some(*[1e-2, 1e-3, 1e-4].choose(rng).unwrap());
    let query = Query { confidences, tolerance, pass_limit: Some(PASSES), ..Query::default() };
    let answer = attempt(&toml(&format!("t = {}", case.text)), &Inputs::default(), &query);
    let (answer, mut ratios) = (answer.unwrap_or_else(|error| panic!("{}: {error}", case.text)), Vec::new());
    for measures in &node(&answer, "t").measures {
        let (confidence, var) = (measures.confidence, quantile(&case.tail, measures.confidence));
        let shortfall =
            case.excess.as_ref().map_or(f64::INFINITY, |excess| var + excess(var) / (1.0 - confidence));
        for (name, figure, truth) in
            [("VaR", measures.value_at_risk, var), ("ES", measures.expected_shortfall, shortfall)]
        {
            assert_eq!(figure.value.is_finite(), truth.is_finite(), "seed {seed}: {name} of {}", case.text);
            let Some(stated) = figure.error.filter(|_| truth.is_finite()) else { continue };
            let error = (figure.value - truth).abs() - 1e-8 * (truth.abs() + 1.0);
            if error > stated {
                println!("seed {seed}: {name} at {confidence} of {} is {figure:?}, not {truth}", case.text);
            }
            ratios.push(if error > 0.0 { error / stated } else { 0.0 });
        }
    }
    (ratios, answer.converged)
}

#[test]
fn stated_errors_hold_the_true_ones() {
    let chosen = std::env::var("CLOSED_FORM_SEEDS").ok().map(|range| {
        let (first, end) = range.split_once("..").expect("a range such as 0..540");
        first.parse().unwrap()..end.parse().unwrap()
    });
    let trials: Vec<_> = chosen.unwrap_or(0..MODELS).into_par_iter().map(trial).collect();
    let ratios = Vec::from_iter(trials.iter().flat_map(|trial| &trial.0).copied());
    let (outside, worst) =
        (ratios.iter().filter(|&&ratio| ratio > 1.0).count(), ratios.iter().copied().fold(0.0, f64::max));
    let met = trials.iter().filter(|trial| trial.1).count();
    println!(
        "{outside} of {} figures outside their errors, the worst at {worst:.2} times; {met} of {} met the tolerance",
        ratios.len(),
        trials.len()
    );
    assert!(worst <= 2.0 && 100 * outside <= ratios.len());
    assert!(10 * met >= 9 * trials.len(), "errors that wide are honest but of no use");
}

#[test]
fn what_is_drawn_afresh_in_two_places_and_combined_is_named() {
    let book = Listing { values: vec![(0.0, 0.5), (30.0, 0.5)], error: 0.0 };
    let inputs = Inputs { credit: [("loans".to_owned(), book)].into(), ..Inputs::default() };
    let query = Query { pass_limit: Some(1), nodes: vec!["n".to_owned()], ..Query::default() };
    let warnings = |nodes: &str| {
        let text = toml(&format!("n = poisson(mean = 2); size = exponential(mean = 30); {nodes}"));
        attempt(&text, &inputs, &query).unwrap().warnings.concat()
    };
    for (nodes, words) in [
        (
            "a = compound(n, size); b = compound(n, max(size - 50, 0)); t = a - b",
            "\"size\" is drawn afresh in \"a\" and in \"b\", so \"t\"",
        ),
        (
            "t = compound(poisson(mean = 3), size) - compound(poisson(mean = 3), min(size, 9))",
            "The size \"size\"",
        ),
        ("a = min(credit(loans), 15); t = a + max(credit(loans) - 15, 0)", "The book \"loans\""),
    ] {
        assert!(warnings(nodes).contains(words), "{nodes}: {}", warnings(nodes));
    }
    for nodes in [
        "t = compound(n, size - max(size - 50, 0))",
        "a = compound(n, size); b = compound(n, min(size, 9))",
        "t = compound(n, size) + compound(poisson(mean = 7), size)",
        "loss = credit(loans); t = min(loss, 15) + max(loss - 15, 0)",
        "t = mixture(0.5, credit(loans), 0.5, 2 * credit(loans))",
    ] {
        assert_eq!(warnings(nodes), "", "{nodes}");
    }
}
