//! Copulas and obligors with several outcomes give on a device what they give on the CPU.

use crate::agreement::{agree, everything, synthetic};
use lossfold_credit::backend::{Arrays, Backend, Estimate, Kernels};
use lossfold_credit::book::Book;
use lossfold_credit::book::input::{Model, Positions, StateLossColumn, TransitionMatrix};
use lossfold_credit::compute_on;
use lossfold_credit::measure::Answer;
use lossfold_credit::query::{Algorithm, Query};
use lossfold_run::{Cause, Error, Failure, Unwatched};
use rand::{Rng, SeedableRng};

const COPULAS: [(&str, f64); 5] =
    [("gaussian", 0.0), ("t", 6.0), ("gaussian-t", 5.0), ("clayton", 0.4), ("gumbel", 1.3)];

struct Broken;

impl Backend for Broken {
    fn accept(&self, _: &Arrays, _: &dyn Fn() -> Estimate) -> Result<Option<Box<dyn Kernels>>, Failure> {
        Err(Failure { cause: Cause::Lost, description: String::new() })
    }
}

struct Case(Positions, Model);

fn case(names: usize, factors: usize, largest: f64) -> Case {
    Case(synthetic(names, factors, 0.2, largest), Model::default())
}

impl Case {
    fn copula(mut self, (name, parameter): (&str, f64)) -> Self {
        self.1.copula = name.to_owned();
        match name {
            "t" | "gaussian-t" => self.1.dof = Some(parameter),
            "clayton" | "gumbel" => (self.1.theta, self.0.loadings) = (Some(parameter), Vec::new()),
            _ => {}
        }
        self
    }

    /// The ratings reach different numbers of states.
    fn migration(mut self) -> Self {
        let (Self(book, model), states) = (&mut self, ["A", "B", "C", "D"].map(str::to_owned));
        book.pd.clear();
        book.rating = (0..book.loss.len()).map(|row| states[row % 3].clone()).collect();
        for (state, name) in states.iter().enumerate() {
            let share = |row: usize| if state == 3 { 1.0 } else { 0.2 * (state as f64 - (row % 3) as f64) };
            let loss = book.loss.iter().enumerate().map(|(row, loss)| (loss * share(row)).round());
            book.state_losses.push(StateLossColumn { state: name.clone(), loss: loss.collect() });
        }
        book.loss.clear();
        let values = [[92.0, 7.7, 0.0, 0.3], [5.0, 85.0, 8.0, 2.0], [0.5, 12.5, 79.0, 8.0]].concat();
        model.transitions =
            Some(TransitionMatrix { ratings: states[..3].to_vec(), states: states.to_vec(), values });
        self
    }

    /// Each two positions have one obligor, and end at different times.
    fn terms(mut self) -> Self {
        let book = &mut self.0;
        for row in 0..book.pd.len() {
            book.obligor.push(format!("o{}", row / 2));
            book.term.push([1.0, 0.25, 0.6, 1.0, 0.0][row % 5]);
            book.pd[row] = book.pd[row / 2 * 2];
            book.loadings.iter_mut().for_each(|column| column.beta[row] = column.beta[row / 2 * 2]);
        }
        self
    }

    /// Every fifth position keeps a fixed LGD.
    fn random_lgd(mut self, correlation: f64) -> Self {
        let book = &mut self.0;
        let losses = book.state_losses.pop().map_or(std::mem::take(&mut book.loss), |default| default.loss);
        book.exposure = losses.iter().map(|loss| 2.5 * loss).collect();
        book.lgd = vec![0.4; losses.len()];
        book.lgd_sd = (0..losses.len()).map(|row| [0.15, 0.15, 0.1, 0.2, 0.0][row % 5]).collect();
        book.lgd_rho = vec![correlation; losses.len()];
        self
    }

    #[track_caller]
    fn agree(self, query: &Query) -> Answer {
        let book = Book::new(self.0.clone(), &self.1).unwrap();
        let refused = compute_on(&book, query, &Unwatched, &Broken);
        assert!(matches!(refused, Err(Error::Backend(_))), "the job was not offered to the back end");
        agree(self.0, &self.1, query)
    }
}

fn host_convolved(answer: &Answer) -> bool {
    answer.warnings.iter().any(|warning| warning.contains("the CPU convolved"))
}

fn is_series(algorithm: Algorithm) -> bool {
    matches!(algorithm, Algorithm::Cos | Algorithm::Windowed)
}

#[test]
fn each_copula_agrees_by_every_method() {
    for copula in &COPULAS[1..] {
        for algorithm in Algorithm::all() {
            let case = if is_series(algorithm) { case(60, 1, 1000.0) } else { case(5, 1, 10.0) };
            case.copula(*copula).agree(&everything(algorithm.name(), 3e-1));
        }
    }
}

#[test]
fn a_copula_agrees_without_factors_and_under_a_stress() {
    let query = everything("windowed", 1e-1);
    case(30, 0, 1000.0).copula(COPULAS[1]).agree(&query);
    let mut stressed = case(30, 2, 1000.0).copula(COPULAS[2]);
    stressed.1.fixed_factors = vec![("f1".to_owned(), -1.5)];
    stressed.agree(&Query { reverse_stress: true, ..query });
}

#[test]
fn migration_agrees_under_each_copula() {
    for copula in COPULAS {
        case(150, 1, 1000.0).migration().copula(copula).agree(&everything("windowed", 1e-1));
    }
}

/// The loss is large at both ends of the factor, so a walk must not skip what lies beyond the calm middle.
#[test]
fn bounds_on_multi_state_agree_where_loadings_are_opposed() {
    let mut opposed = Case(synthetic(600, 1, 0.0, 1000.0), Model::default()).migration();
    opposed.0.loadings[0].beta = [0.7, -0.7].repeat(300);
    opposed.agree(&everything("windowed", 1e-2));
}

#[test]
fn a_random_lgd_agrees_under_each_copula() {
    for copula in COPULAS {
        let answer = case(2, 1, 1000.0).random_lgd(0.3).copula(copula).agree(&everything("inversion", 5e-1));
        assert!(!host_convolved(&answer));
    }
}

#[test]
fn a_random_lgd_on_a_fine_lattice_is_left_to_the_host() {
    assert!(host_convolved(&case(2, 1, 1000.0).random_lgd(0.3).agree(&everything("inversion", 1e-3))));
}

#[test]
fn multi_state_agree_by_every_method_and_say_which_the_host_convolves() {
    for algorithm in Algorithm::all() {
        let case = if is_series(algorithm) { case(60, 1, 1000.0) } else { case(10, 1, 10.0) };
        let answer = case.terms().agree(&everything(algorithm.name(), 1e-1));
        assert_eq!(
            host_convolved(&answer),
            !is_series(algorithm) && algorithm != Algorithm::Inversion,
            "{answer:?}"
        );
    }
}

#[test]
fn multi_state_agree_on_a_rounded_grid() {
    assert!(!case(20, 1, 1_234_567.0).migration().agree(&everything("inversion", 1e-1)).plan.exact_grid);
}

#[test]
fn large_books_agree_whose_multi_state_go_by_the_series() {
    let query = Query { confidences: vec![0.9, 0.99], ..everything("windowed", 1e-2) };
    case(2400, 0, 1000.0).migration().random_lgd(0.0).agree(&query);
    case(400, 1, 1000.0).terms().random_lgd(0.3).agree(&everything("windowed", 1e-1));
}

/// So few names leave detail that an error pass has to measure.
#[test]
fn a_smooth_grid_agrees_whose_error_pass_runs_on_the_host() {
    case(12, 1, 1000.0).random_lgd(0.3).agree(&everything("windowed", 3e-2));
}

/// `GPU_SEEDS` can give another number of books.
#[test]
fn awkward_small_multi_state_agree() {
    for seed in 0..std::env::var("GPU_SEEDS").map_or(10, |count| count.parse().unwrap()) {
        let mut rng = rand_pcg::Pcg64::seed_from_u64(seed);
        let mut pick = |choices: &[f64]| choices[rng.random_range(0..choices.len())];
        let names = pick(&[1.0, 2.0, 5.0, 11.0]) as usize;
        let mut positions = Positions {
            loss: (0..names).map(|_| pick(&[0.0, 1.0, 1.0, 2.0, 3.0, 7.0, -1.0, -4.0, 16.0])).collect(),
            pd: (0..names).map(|_| pick(&[0.0, 1.0, 0.5, 1e-30, 0.003, 0.02, 0.1, 0.3, 0.97])).collect(),
            ..Positions::default()
        };
        // With no loss in play at all, every figure would be rounding noise.
        (positions.loss[0], positions.pd[0]) = (5.0, 0.02);
        let copula = COPULAS[seed as usize % 5];
        let rho = (seed % 5 < 3).then(|| pick(&[0.0, 0.0, 0.2, 0.7]));
        let method = ["inversion", "auto", "inversion"][seed as usize % 3];
        println!("seed {seed}");
        let case = Case(positions, Model { rho, ..Model::default() }).terms().copula(copula);
        case.agree(&Query { confidences: vec![0.9537], ..everything(method, 1e-1) });
    }
}
