//! The books and calls that make up the load.

use crate::remote::Channel;
use lossfold_api::Answer;
use lossfold_api::v1::book_service_client::BookServiceClient;
use lossfold_api::v1::risk_query::Source;
use lossfold_api::v1::risk_service_client::RiskServiceClient;
use lossfold_api::v1::{
    Book, ComputeLossDistributionRequest, LoadingColumn, Priority, RiskQuery, RiskResult,
};
use lossfold_credit::sample::{self, Design, Row};
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use tonic::Status;

#[derive(Clone)]
pub struct Load {
    pub channel: Channel,
    pub book: Arc<Book>,
    book_id: String,
    seeds: Arc<AtomicU32>,
}

pub fn synthetic(seed: u64, names: usize, factors: usize) -> Book {
    let rows: Vec<Row> = sample::rows(Design { seed, factors, shorts: 0.0 }).take(names).collect();
    let column = |factor: usize| LoadingColumn {
        name: format!("factor{factor}"),
        beta: rows.iter().map(|row| row.loadings[factor]).collect(),
        factor: Vec::new(),
    };
    Book {
        loss: rows.iter().map(|row| row.loss).collect(),
        pd: rows.iter().map(|row| row.pd).collect(),
        loadings: (0..factors).map(column).collect(),
        ..Book::default()
    }
}

impl Load {
    pub async fn store(channel: Channel, names: usize) -> Result<Self, Status> {
        let book = synthetic(1, names, 2);
        let stored = BookServiceClient::new(channel.clone())
            .upload_book(tokio_stream::iter(book.upload_requests()))
            .await?;
        let first_seed = std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u32;
        let book_id = stored.into_inner().book.unwrap_or_default().id;
        Ok(Self { channel, book: Arc::new(book), book_id, seeds: Arc::new(AtomicU32::new(first_seed)) })
    }

    pub fn on(&self, channel: Channel) -> Self {
        Self { channel, ..self.clone() }
    }

    /// VaR of the stored book. A new seed keeps the cache from answering, and changes no work on two factors.
    pub fn fresh(&self) -> RiskQuery {
        let source = Some(Source::BookId(self.book_id.clone()));
        RiskQuery {
            source,
            confidences: vec![0.999],
            seed: self.seeds.fetch_add(1, Relaxed),
            ..RiskQuery::default()
        }
    }

    pub fn fresh_on(&self, book: Book) -> RiskQuery {
        RiskQuery { source: Some(Source::Book(book)), ..self.fresh() }
    }

    pub async fn ask(&self, query: RiskQuery, priority: Priority) -> Result<RiskResult, Status> {
        let request = ComputeLossDistributionRequest { query: Some(query), priority: priority.into() };
        let mut stream = RiskServiceClient::new(self.channel.clone())
            .compute_loss_distribution(request)
            .await?
            .into_inner();
        let mut answer = Answer::default();
        while let Some(response) = stream.message().await? {
            answer.extend(response.event);
        }
        answer.result.ok_or_else(|| Status::internal("the server ended the stream without a result"))
    }
}
