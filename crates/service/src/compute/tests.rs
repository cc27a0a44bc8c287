//! Every kind of task meets checkpoints in step with its work, ends at the one that is cancelled, and is held to the memory
//! that it really takes.

use super::*;
use alloc_metrics::MetricAlloc;
use lossfold_api::v1::risk_query::Source;
use lossfold_api::v1::*;
use std::alloc::System;
use std::sync::atomic::Ordering::Relaxed;
use tonic::Code;

#[global_allocator]
static ALLOCATOR: MetricAlloc<System> = MetricAlloc::new(System);

/// The answer, and the checkpoints that one thread met. It is admitted with no estimate at all.
async fn run_until(work: Work, checkpoint: i64, memory_bytes: u64) -> (Result<Vec<RiskEvent>, Status>, i64) {
    let compute =
        Arc::new(Compute::new(&Config { memory_bytes, ..Config::private(1.try_into().ok()) }, None));
    let (mut task, caller) = (task::open(work, &Caller::default(), None).await.unwrap(), Caller::default());
    let key = Key::new("result", &caller, &[task.identify().as_bytes()]);
    let (turn, own) = (Turn::new(Usage::admit(compute.memory.count(0), 0).unwrap()), compute.clone());
    turn.countdown.store(checkpoint, Relaxed);
    let follower = compute.flights.join_or((key.hash, Priority::Interactive), |pilot| {
        let order = Order { caller: caller.clone(), task, key, pieces: None };
        let work = move |turn: &_| run::run(&own, order, turn, pilot);
        compute.queue.submit(caller, Priority::Interactive, turn.clone(), Box::new(work))
    });
    let outcome = Started::Flying(follower.unwrap()).finish(drop).await;
    (outcome.map(|(finished, _)| finished.events(false).collect()), checkpoint - turn.countdown.load(Relaxed))
}

fn numbers(count: usize, make: impl Fn(f64) -> f64) -> Vec<f64> {
    (0..count).map(|row| make((row * 37 % 1009) as f64)).collect()
}

fn book(count: usize) -> Book {
    Book { loss: numbers(count, |x| 1.0 + x), pd: numbers(count, |x| 0.01 + x * 1e-5), ..Book::default() }
}

fn model() -> Option<Model> {
    Some(Model { rho: Some(0.2), ..Model::default() })
}

fn risk(book: Book, query: RiskQuery) -> Work {
    let query = Some(RiskQuery {
        source: Some(Source::Book(book)),
        tolerance: Some(0.05),
        pass_limit: Some(0),
        ..query
    });
    Work::LossDistribution(ComputeLossDistributionRequest { query, priority: 0 })
}

/// Its label is missing, so it ends once it has been checked.
fn bonds(count: usize) -> Work {
    let states = Vec::from_iter((1..32).map(|state| format!("R{state}")).chain(["D".to_owned()]));
    let ratings = states[..31].to_vec();
    let row = |from: usize| (0..32).map(move |to| if to == from { 0.69 } else { 0.01 });
    let transitions =
        Some(TransitionMatrix { ratings: ratings.clone(), states, values: (0..31).flat_map(row).collect() });
    let curves = Some(ForwardCurves {
        ratings,
        years: vec![1.0],
        rates: (0..31).map(|at| 0.03 + 0.002 * f64::from(at)).collect(),
    });
    let [exposure, lgd, coupon, maturity] = [100.0, 0.6, 0.05, 2.5].map(|value| vec![value; count]);
    let book =
        Book { exposure, lgd, coupon, maturity, rating: vec!["R9".to_owned(); count], ..Book::default() };
    let model = Some(Model { transitions, curves, ..Model::default() });
    risk(book, RiskQuery { model, group_by: "desk".to_owned(), ..RiskQuery::default() })
}

fn calibration() -> Work {
    let book = Book { loss: vec![1.0; 50], pd: vec![0.05; 50], ..Book::default() };
    let losses = vec![0.0, 1.0, 7.0, 2.0, 0.0, 4.0, 1.0, 9.0];
    let query = Some(CalibrationQuery { book: Some(book), losses, ..Default::default() });
    Work::Calibration(CalibrateRequest { query, priority: 0 })
}

/// Each with the least checkpoints that its work must have: one for each row, table or cell that is dear.
fn every_kind() -> Vec<(&'static str, Work, i64)> {
    let random = Book {
        exposure: book(300).loss,
        loss: vec![],
        lgd: numbers(300, |x| 0.3 + x * 3e-4),
        lgd_sd: vec![0.2; 300],
        ..book(300)
    };
    let side = |count| {
        Some(ExplainSide {
            source: Some(explain_side::Source::Book(book(count))),
            model: model(),
            ..Default::default()
        })
    };
    let explain =
        ExplainQuery { before: side(20), after: side(23), tolerance: Some(0.05), ..Default::default() };
    let (names, tolerance) = (Some(book(300)), Some(0.05));
    let capital = CapitalQuery { book: names.clone(), model: model(), tolerance, ..Default::default() };
    let candidates = Some(Trades { positions: Some(book(3)), ..Default::default() });
    let optimise =
        OptimiseQuery { book: names.clone(), model: model(), candidates, tolerance, ..Default::default() };
    let tranches = vec!["1-2%".to_owned()];
    let tranche =
        TrancheQuery { book: names, model: model(), tranches, years: 1.0, tolerance, ..Default::default() };
    let drc_book = DrcBook {
        seniority: vec!["senior".to_owned(); 300],
        jump_to_default: book(300).loss,
        pd: book(300).pd,
        rho: vec![0.2; 300],
        ..Default::default()
    };
    let terms = Some(DrcTerms { approach: "internal".to_owned(), ..Default::default() });
    let drc = DrcQuery { book: Some(drc_book), terms, tolerance: Some(0.05), ..Default::default() };
    let text = "[nodes]\ntotal = \"compound(poisson(mean = 200), exponential(mean = 1))\"".to_owned();
    let aggregate =
        AggregateQuery { model: text, method: "bfe".to_owned(), pass_limit: Some(1), ..Default::default() };
    let counts = |means: &[f64], rho: &[f64]| {
        Some(CountsModel { means: means.to_vec(), rho: rho.to_vec(), ..Default::default() })
    };
    let rho = [0.1, 0.2, 0.3, -0.1, 0.2, 0.4];
    let probability =
        CountsProbabilityQuery { model: counts(&[2.0; 4], &rho), at: vec![1; 4], ..Default::default() };
    let sample = CountsSampleQuery { model: counts(&[1e4; 2], &[0.3]), rows: 1, ..Default::default() };
    let column =
        |by: u32| CountColumn { id: String::new(), values: (0..200).map(|row| row * by % 11 / 2).collect() };
    let fit = CountsFitQuery { columns: vec![column(3), column(7)], ..Default::default() };
    let names = Vec::from_iter((0..40).map(|name| name.to_string()));
    let series = |(place, obligor): (usize, &String)| MarketSeries {
        obligor: obligor.clone(),
        values: numbers(100, |x| (x * x).sin() + (x * x * (place + 2) as f64).sin()),
    };
    let history = MarketHistory {
        dates: (1900..2000).map(|year| format!("{year}-01-01")).collect(),
        columns: names.iter().enumerate().map(series).collect(),
    };
    let regions = LabelColumn { name: "factor_region".to_owned(), values: vec!["north".to_owned(); 40] };
    let issuers = vec![LabelColumn { name: "obligor".to_owned(), values: names }, regions];
    let factors = FactorsQuery { history: Some(history), issuers, ..Default::default() };
    let plain = RiskQuery { model: model(), ..RiskQuery::default() };
    let query =
        Some(RiskQuery { source: Some(Source::Book(book(300))), tolerance: Some(0.05), ..plain.clone() });
    vec![
        ("bonds", bonds(2000), 2000),
        ("random LGDs", risk(random, plain), 300),
        ("sensitivities", Work::Sensitivities(ComputeSensitivitiesRequest { query, priority: 0 }), 50),
        ("drc", Work::Drc(ComputeDefaultRiskChargeRequest { query: Some(drc), priority: 0 }), 50),
        ("explain", Work::Explanation(ExplainChangeRequest { query: Some(explain), priority: 0 }), 50),
        ("calibrate", calibration(), 500),
        ("capital", Work::Capital(ComputeCapitalRequest { query: Some(capital), priority: 0 }), 1000),
        ("optimise", Work::Optimum(OptimiseSizesRequest { query: Some(optimise), priority: 0 }), 50),
        ("tranche", Work::Tranches(PriceTranchesRequest { query: Some(tranche), priority: 0 }), 50),
        ("bfe", Work::Aggregate(ComputeAggregateRequest { query: Some(aggregate), priority: 0 }), 200),
        (
            "probability",
            Work::CountsProbability(ComputeCountsProbabilityRequest {
                query: Some(probability),
                priority: 0,
            }),
            30,
        ),
        ("sample", Work::CountsSample(SampleCountsRequest { query: Some(sample), priority: 0 }), 2000),
        ("factors", Work::Factors(EstimateFactorsRequest { query: Some(factors), priority: 0 }), 50),
        ("fit", Work::CountsFit(FitCountsRequest { query: Some(fit), priority: 0 }), 50),
    ]
}

#[tokio::test]
async fn every_kind_of_task_ends_at_the_checkpoint_that_is_cancelled() {
    for (kind, work, least) in every_kind() {
        let (whole, count) = run_until(work.clone(), i64::MAX, u64::MAX).await;
        let refusal = whole.err().filter(|refusal| !refusal.message().contains("no label column"));
        assert!(refusal.is_none() && count >= least, "{kind} has {count} checkpoints: {refusal:?}");
        for at in [0, count / 7, count / 2, count * 9 / 10] {
            let (outcome, met) = run_until(work.clone(), at, u64::MAX).await;
            let is_cut_short = |events: &Vec<RiskEvent>| matches!(&events[0].kind, Some(Kind::Calibration(found)) if !found.converged);
            assert!(
                outcome.as_ref().map_or_else(|status| status.code() == Code::Cancelled, is_cut_short),
                "{kind} at {at}: {outcome:?}"
            );
            // Each part of a parallel loop still looks once.
            assert!(met - at <= 70, "{kind} went on from {at} to {met} of {count}");
        }
    }
}

#[tokio::test]
async fn a_calibration_that_is_cut_short_keeps_its_estimate_by_moments_and_states_no_other_error() {
    let result = |events: Result<Vec<RiskEvent>, _>| match events.unwrap().remove(0).kind {
        Some(Kind::Calibration(found)) => found,
        other => panic!("{other:?}"),
    };
    let (whole, count) = run_until(calibration(), i64::MAX, u64::MAX).await;
    let (whole, cut) = (result(whole), result(run_until(calibration(), count * 19 / 20, u64::MAX).await.0));
    let (all, some) = (whole.maximum_likelihood.unwrap(), cut.maximum_likelihood.unwrap());
    assert!(
        cut.moments == whole.moments && cut.warnings.concat().contains("The time limit ended the search")
    );
    assert!(some.standard_error.is_none() && (some.rho - all.rho).abs() < all.standard_error.unwrap());
}

#[tokio::test]
async fn memory_that_nothing_has_asked_for_is_counted() {
    // Their losses in each state take 2.5 MB.
    let message =
        async |limit| run_until(bonds(10_000), i64::MAX, limit).await.0.unwrap_err().message().to_owned();
    assert!(message(1 << 20).await.contains("the server's memory-limit is 1.0 MiB"));
    assert!(message(16 << 20).await.contains("no label column"));
}
