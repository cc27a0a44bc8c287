//! A trading day on a live book: desks check trades while fills arrive and batch work fills the cores.

use super::load::Load;
use super::scenarios::{heavy, quantile, saturate, timed};
use super::target::resident_bytes;
use lossfold_api::Answer;
use lossfold_api::v1::apply_fill_request::Fill;
use lossfold_api::v1::live_book_service_client::LiveBookServiceClient;
use lossfold_api::v1::risk_service_client::RiskServiceClient;
use lossfold_api::v1::upload_live_book_request::Part;
use lossfold_api::v1::*;
use lossfold_credit::sample::shaped::{Position, TRADING};
use std::cell::Cell;
use std::net::SocketAddr;
use std::time::{Duration, Instant};
use tonic::Status;

const DESKS: usize = 4;
/// A desk waits so long between an answer and its next check.
const PAUSE: Duration = Duration::from_millis(100);
const POSITIONS_PER_FILL: usize = 100;
const CHUNK_ROWS: usize = 1000;
/// Memory is read so many times.
const LOOKS: usize = 5;

/// As the rows of a book, with ids from `first` on. Trades leave out what they take from their obligors.
fn columns(positions: &[Position], first: usize, with_terms: bool) -> DrcBook {
    let texts = |of: &dyn Fn(&Position) -> String| Vec::from_iter(positions.iter().map(of));
    let numbers = |of: &dyn Fn(&Position) -> f64| Vec::from_iter(positions.iter().map(of));
    let instruments = || positions.iter().filter_map(|own| own.instrument.as_ref());
    let loading = |(place, kind): (usize, &lossfold_credit::sample::shaped::FactorKind)| LoadingColumn {
        name: kind.name.to_owned(),
        beta: numbers(&|own| own.obligor.loadings[place].1),
        factor: texts(&|own| kind.factor_name(own.obligor.loadings[place].0)),
    };
    DrcBook {
        id: (first..first + positions.len()).map(|number| format!("P{number}")).collect(),
        obligor: texts(&|own| format!("O{}", own.obligor.number)),
        seniority: instruments().map(|own| own.seniority.to_owned()).collect(),
        notional: numbers(&|own| own.amount),
        market_value: instruments().map(|own| own.market_value).collect(),
        maturity: instruments().map(|own| own.maturity).collect(),
        lgd: instruments().map(|own| own.lgd).collect(),
        pd: if with_terms { numbers(&|own| own.obligor.pd) } else { Vec::new() },
        loadings: TRADING.kinds.iter().enumerate().filter(|_| with_terms).map(loading).collect(),
        labels: vec![LabelColumn { name: "desk".to_owned(), values: texts(&|own| format!("D{}", own.desk)) }],
        ..DrcBook::default()
    }
}

struct Day<'a> {
    load: &'a Load,
    name: String,
}

impl Day<'_> {
    fn books(&self) -> LiveBookServiceClient<crate::remote::Channel> {
        LiveBookServiceClient::new(self.load.channel.clone())
    }

    fn reference(&self) -> Option<LiveBookRef> {
        Some(LiveBookRef { name: self.name.clone(), ..LiveBookRef::default() })
    }

    async fn upload(&self, positions: &[Position]) -> Result<(), Status> {
        let factors =
            CorrelationMatrix { names: TRADING.factor_names(), values: TRADING.correlations(1).concat() };
        let header = LiveBookHeader {
            name: self.name.clone(),
            model: Some(Model { factors: Some(factors), ..Model::default() }),
            terms: Some(DrcTerms { approach: "internal".to_owned(), ..DrcTerms::default() }),
            ..LiveBookHeader::default()
        };
        let chunks = positions.chunks(CHUNK_ROWS).enumerate();
        let rows = chunks.map(|(place, rows)| Part::DrcRows(columns(rows, place * CHUNK_ROWS, true)));
        let parts =
            [Part::Header(header)].into_iter().chain(rows).chain([Part::RowCount(positions.len() as u32)]);
        let parts = Vec::from_iter(parts.map(|part| UploadLiveBookRequest { part: Some(part) }));
        self.books().upload_live_book(tokio_stream::iter(parts)).await.map(drop)
    }

    /// The charge of the book with each desk's share, under a limit.
    async fn charge(&self, what_if: Option<DrcTrades>, seed: u32) -> Result<DrcResult, Status> {
        let query = DrcQuery {
            live_book: self.reference(),
            what_if,
            group_by: "desk".to_owned(),
            limits: vec![DrcLimit { group: String::new(), limit: 1e12 }],
            summary: true,
            seed,
            ..DrcQuery::default()
        };
        let request = ComputeDefaultRiskChargeRequest { query: Some(query), ..Default::default() };
        let mut client = RiskServiceClient::new(self.load.channel.clone());
        let (mut stream, mut answer) =
            (client.compute_default_risk_charge(request).await?.into_inner(), Answer::default());
        while let Some(response) = stream.message().await? {
            answer.extend(response.event);
        }
        answer.drc.ok_or_else(|| Status::internal("the server ended the stream without a result"))
    }
}

fn trade(position: &Position, number: usize) -> DrcTrades {
    DrcTrades {
        positions: Some(columns(std::slice::from_ref(position), number, false)),
        ..DrcTrades::default()
    }
}

/// The fills are spread over `time`, or take longer if they must.
pub async fn replay(
    load: &Load,
    batch: &Load,
    metrics: Option<SocketAddr>,
    count: usize,
    time: Duration,
) -> Result<String, Status> {
    let day = Day { load, name: format!("bench-{}", load.fresh().seed) };
    let mut positions = Vec::from_iter(TRADING.rows(1, count as u64, TRADING.shorts));
    day.upload(&positions).await?;
    // A trade has a fresh amount and instrument, on the obligor of one of the book's positions.
    let trades = |seed: u64| {
        let obligors = TRADING.rows(1, count as u64, TRADING.shorts).map(|own| own.obligor);
        TRADING
            .rows(seed, count as u64, TRADING.shorts)
            .zip(obligors)
            .map(|(own, obligor)| Position { obligor, ..own })
    };
    let (filled, checked) =
        (Vec::from_iter(trades(2).take(count / POSITIONS_PER_FILL)), Vec::from_iter(trades(3)));
    let mut fresh = Vec::new();
    for seed in 1..=4 {
        fresh.push(timed(day.charge(None, seed)).await?);
    }
    // The first of those also read the book from the store.
    let (fresh, next) = (quantile(&mut fresh[1..], 0.5), Cell::new(0));
    let check = || {
        let place = next.replace(next.get() + 1);
        day.charge(Some(trade(&checked[place % count], 2 * count + place)), 0)
    };
    let (first, is_open) = (timed(check()).await?, Cell::new(true));

    let desk = async || {
        let mut times = Vec::new();
        while times.is_empty() || is_open.get() {
            times.push(timed(check()).await?);
            tokio::time::sleep(PAUSE).await;
        }
        Ok::<_, Status>(times)
    };
    let fill = async {
        let (start, mut times, mut memory) = (Instant::now(), Vec::new(), Vec::new());
        for (place, position) in filled.iter().enumerate() {
            tokio::time::sleep_until((start + time.mul_f64(place as f64 / filled.len() as f64)).into()).await;
            let fill = Some(Fill::DrcTrades(trade(position, count + place)));
            let request = ApplyFillRequest {
                book: day.reference(),
                fill,
                request_id: place.to_string(),
                strict: false,
            };
            times.push(timed(day.books().apply_fill(request)).await?);
            if (place + 1) * LOOKS / filled.len() > place * LOOKS / filled.len() {
                memory.extend(metrics.and_then(resident_bytes));
            }
        }
        is_open.set(false);
        Ok::<_, Status>((times, memory, start.elapsed()))
    };
    let desks = futures_util::future::try_join_all((0..DESKS).map(|_| desk()));
    let (checks, (mut fill_times, memory, took)) = tokio::select! {
        found = async { tokio::try_join!(desks, fill) } => found?,
        ended = saturate(batch, Instant::now() + Duration::from_secs(86_400), heavy, Priority::Batch) => {
            return Err(ended.err().unwrap_or_else(|| Status::deadline_exceeded("the fills took over a day")));
        }
    };

    let (mut checks, last, fill_count) = (checks.concat(), check().await?, filled.len());
    let (followed, live) = (last.charge - last.change(), day.charge(None, 0).await?);
    positions.extend(filled);
    day.upload(&positions).await?;
    let whole = day.charge(None, 0).await?;
    day.books().delete_live_book(DeleteLiveBookRequest { name: day.name.clone() }).await?;
    let [median, p99, longest] = [0.5, 0.99, 1.0].map(|share| quantile(&mut checks, share));
    Ok(format!(
        "A trading day of {:.0} s on {count} positions: {DESKS} desks, {fill_count} fills, and batch work on every core\n  \
         an idle server's fresh charge: {fresh:.0} ms; the first check: {first:.0} ms\n  \
         {} checks: median {median:.1} ms, longest {longest:.0} ms, p99 {p99:.1} ms, which is {:.3} of the fresh charge\n  \
         fills: median {:.1} ms, p99 {:.1} ms\n  \
         the server's memory after each fifth: {}\n  \
         after the fills the charge differs from that of the book uploaded whole by {:.2}, and in a check by {:.2} of their stated errors",
        took.as_secs_f64(),
        checks.len(),
        p99 / fresh,
        quantile(&mut fill_times, 0.5),
        quantile(&mut fill_times, 0.99),
        super::target::in_megabytes(&memory),
        (live.charge - whole.charge).abs(),
        (followed - whole.charge).abs() / (last.charge_error() + whole.charge_error()),
    ))
}
