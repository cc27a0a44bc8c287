//! Carries a job's events from its worker to its reader.
//!
//! Progress is offered and dropped if the reader is behind. The finished answer is handed over
//! whole and read at the reader's pace, so a slow reader never holds a worker.

use lossfold_api::v1::RiskEvent;
use lossfold_api::v1::risk_event::Kind;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use tokio::sync::{mpsc, oneshot};
use tokio_stream::Stream;
use tonic::Status;

/// Progress events that may wait for the reader.
const BACKLOG: usize = 16;

pub fn channel() -> (Reporter, Events) {
    let ((news, news_out), (outcome, outcome_out)) = (mpsc::channel(BACKLOG), oneshot::channel());
    (
        Reporter { news, outcome },
        Events { news: news_out, outcome: Some(outcome_out), answer: Vec::new().into_iter() },
    )
}

pub struct Reporter {
    news: mpsc::Sender<Kind>,
    outcome: oneshot::Sender<Result<Vec<RiskEvent>, Status>>,
}

impl Reporter {
    pub fn reader_left(&self) -> bool {
        self.outcome.is_closed()
    }

    pub fn offer(&self, news: Kind) {
        let _ = self.news.try_send(news);
    }

    pub fn finish(self, outcome: Result<Vec<RiskEvent>, Status>) {
        let _ = self.outcome.send(outcome);
    }
}

/// The answer to a query, as it comes.
pub struct Events {
    news: mpsc::Receiver<Kind>,
    outcome: Option<oneshot::Receiver<Result<Vec<RiskEvent>, Status>>>,
    answer: std::vec::IntoIter<RiskEvent>,
}

impl Stream for Events {
    type Item = Result<RiskEvent, Status>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<Option<Self::Item>> {
        if let Some(news) = ready!(self.news.poll_recv(context)) {
            return Poll::Ready(Some(Ok(RiskEvent { kind: Some(news) })));
        }
        if let Some(outcome) = &mut self.outcome {
            let outcome = ready!(Pin::new(outcome).poll(context));
            self.outcome = None;
            match outcome.unwrap_or_else(|_| Err(Status::unavailable("the service is shutting down"))) {
                Ok(answer) => self.answer = answer.into_iter(),
                Err(status) => return Poll::Ready(Some(Err(status))),
            }
        }
        Poll::Ready(self.answer.next().map(Ok))
    }
}
