//! The four measurements. Each returns its lines of the report.

use super::load::{Load, synthetic};
use super::target::{in_megabytes, resident_bytes};
use crate::failure::root_cause;
use lossfold_api::v1::{Priority, RiskQuery, Trades};
use lossfold_service::status::retry_delay;
use std::net::SocketAddr;
use std::time::{Duration, Instant};
use tokio::task::JoinSet;
use tonic::{Code, Status};
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_client::HealthClient;

/// Calls that are kept open to fill every worker. One that has fewer rivals takes more threads.
const SATURATING: usize = 16;

pub fn quantile(values: &mut [f64], share: f64) -> f64 {
    values.sort_by(f64::total_cmp);
    values[((share * values.len() as f64).ceil() as usize).clamp(1, values.len()) - 1]
}

/// In milliseconds.
pub async fn timed<T>(call: impl Future<Output = Result<T, Status>>) -> Result<f64, Status> {
    let start = Instant::now();
    call.await.map(|_| 1e3 * start.elapsed().as_secs_f64())
}

pub async fn repeated(load: &Load) -> Result<String, Status> {
    const CALLS: usize = 1000;
    let (query, mut health, mut checks, mut repeats) =
        (load.fresh(), HealthClient::new(load.channel.clone()), Vec::new(), Vec::new());
    load.ask(query.clone(), Priority::Interactive).await?;
    for _ in 0..CALLS {
        checks.push(timed(health.check(HealthCheckRequest::default())).await?);
        repeats.push(timed(load.ask(query.clone(), Priority::Interactive)).await?);
    }
    let (check, repeat) = (quantile(&mut checks, 0.5), quantile(&mut repeats, 0.5));
    Ok(format!(
        "Repeated request, median round trip of {CALLS}\n  {repeat:.3} ms, which is {:.2} times the {check:.3} ms of a health check",
        repeat / check
    ))
}

pub async fn what_if(load: &Load) -> Result<String, Status> {
    const TRADES: u64 = 21;
    let (base, mut quick, mut fresh, mut worst, mut from_transforms) =
        (load.fresh(), Vec::new(), Vec::new(), 0.0_f64, 0);
    for seed in 0..=TRADES {
        let (trade, mut changed) = (synthetic(100 + seed, 1, 2), (*load.book).clone());
        assert!(changed.append(trade.clone()), "synthetic books have the same columns");
        let what_if = Some(Trades { positions: Some(trade), ..Trades::default() });
        let got = load.ask(RiskQuery { what_if, ..base.clone() }, Priority::Interactive).await?;
        let want = load.ask(load.fresh_on(changed), Priority::Interactive).await?;
        quick.push(1e3 * got.compute_seconds);
        fresh.push(1e3 * want.compute_seconds);
        from_transforms += u64::from(got.plan.is_some_and(|plan| plan.from_transforms));
        for (a, b) in got.measures.iter().zip(&want.measures) {
            let var =
                (a.value_at_risk - b.value_at_risk) / (a.value_at_risk_error() + b.value_at_risk_error());
            let es = (a.expected_shortfall - b.expected_shortfall)
                / (a.expected_shortfall_error() + b.expected_shortfall_error());
            worst = worst.max(var.abs()).max(es.abs());
        }
    }
    let (first, quick, fresh) = (quick[0], quantile(&mut quick[1..], 0.5), quantile(&mut fresh, 0.5));
    Ok(format!(
        "One-trade what-if, median compute time of {TRADES}\n  {quick:.3} ms, which is 1/{:.0} of the {fresh:.1} ms of a fresh run; the first took {first:.1} ms\n  \
         {from_transforms} of {} came from the transforms; the two differed by at most {worst:.3} of their stated errors",
        fresh / quick,
        TRADES + 1
    ))
}

/// Keeps every worker busy until `end`, and returns how many answers came.
pub fn saturate(
    load: &Load,
    end: Instant,
    query: fn(&Load) -> RiskQuery,
    priority: Priority,
) -> impl Future<Output = Result<u32, Status>> {
    let caller = |load: Load| async move {
        let mut answers = 0;
        while let Ok(answer) = tokio::time::timeout_at(end.into(), load.ask(query(&load), priority)).await {
            answers += answer.map(|_| 1)?;
        }
        Ok(answers)
    };
    let callers: JoinSet<Result<u32, Status>> = (0..SATURATING).map(|_| caller(load.clone())).collect();
    async { callers.join_all().await.into_iter().sum() }
}

pub fn heavy(load: &Load) -> RiskQuery {
    RiskQuery { tolerance: Some(1e-6), reverse_stress: true, ..load.fresh() }
}

pub async fn beside_batch(load: &Load, batch: &Load, time: Duration) -> Result<String, Status> {
    const NAMES: usize = 30;
    const GAP: Duration = Duration::from_millis(10);
    let small = async |end: Instant| {
        let mut times = Vec::new();
        while times.is_empty() || Instant::now() < end {
            let query = RiskQuery { tolerance: Some(1e-3), ..load.fresh_on(synthetic(2, NAMES, 1)) };
            times.push(timed(load.ask(query, Priority::Interactive)).await?);
            tokio::time::sleep(GAP).await;
        }
        Ok::<_, Status>((quantile(&mut times, 0.5), quantile(&mut times, 0.99), times.len()))
    };
    let idle = small(Instant::now() + time).await?;
    let end = Instant::now() + time;
    let (answers, busy) = tokio::try_join!(saturate(batch, end, heavy, Priority::Batch), small(end))?;
    Ok(format!(
        "Interactive requests of {NAMES} names, {} alone and {} beside batch work on every core\n  \
         alone: median {:.2} ms, p99 {:.2} ms; beside it: median {:.2} ms, p99 {:.2} ms\n  \
         the p99 rose by {:.2} ms, while the batch work got {answers} answers",
        idle.2,
        busy.2,
        idle.0,
        idle.1,
        busy.0,
        busy.1,
        busy.1 - idle.1
    ))
}

pub async fn overload(load: &Load, metrics: Option<SocketAddr>, time: Duration) -> Result<String, Status> {
    const TIMES: f64 = 10.0;
    const LOOKS: u32 = 5;
    let probe = time.min(Duration::from_secs(3));
    let capacity =
        f64::from(saturate(load, Instant::now() + probe, Load::fresh, Priority::Interactive).await?.max(1))
            / probe.as_secs_f64();
    let (start, mut calls, mut sent, mut memory) = (Instant::now(), JoinSet::new(), 0, Vec::new());
    let (mut answered, mut refused, mut others) = (0, 0, Vec::new());
    // Calls are sent by the clock, whether or not earlier ones have been answered.
    for look in 1..=LOOKS {
        while start.elapsed() < time * look / LOOKS {
            while f64::from(sent) < TIMES * capacity * start.elapsed().as_secs_f64() {
                let load = load.clone();
                calls.spawn(async move { load.ask(load.fresh(), Priority::Interactive).await });
                sent += 1;
            }
            while let Some(Ok(outcome)) = calls.try_join_next() {
                match outcome {
                    Ok(_) => answered += 1,
                    Err(status)
                        if status.code() == Code::ResourceExhausted && retry_delay(&status).is_some() =>
                    {
                        refused += 1
                    }
                    Err(status) => others.push(status),
                }
            }
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
        memory.extend(metrics.and_then(resident_bytes));
    }
    let memory = in_megabytes(&memory);
    let first_other = others.first().map_or_else(String::new, |status| {
        let cause = std::error::Error::source(status).map_or_else(|| status.message().to_owned(), root_cause);
        format!(" (the first: {:?}, {cause:?})", status.code())
    });
    Ok(format!(
        "Ten times the capacity of {capacity:.0} requests a second, for {} s\n  \
         {sent} sent: {answered} answered, {refused} refused with a retry delay, {} still waiting, {} other failures{first_other}\n  \
         the server's memory after each fifth: {memory}",
        time.as_secs(),
        calls.len(),
        others.len()
    ))
}
