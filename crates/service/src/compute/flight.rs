//! Lets identical requests share one computation, which ends when the last of them leaves.

use crate::queue::Ticket;
use crate::{lock, status};
use lossfold_api::v1::risk_event::Kind;
use lossfold_api::v1::{Priority, RiskEvent};
use prost::Message;
use std::collections::HashMap;
use std::sync::{Arc, Mutex, Weak};
use tokio::sync::broadcast::error::RecvError;
use tokio::sync::broadcast::{self};
use tonic::Status;

/// Progress that may wait for a slow follower. The end is the newest news, so it is never missed.
const BACKLOG: usize = 8;

/// A whole answer, in the order of the stream.
pub struct Finished {
    events: Vec<RiskEvent>,
    /// About the memory that it holds.
    pub bytes: usize,
    pub encoded_bytes: usize,
}

impl Finished {
    pub fn new(events: Vec<RiskEvent>) -> Self {
        let bytes = |event: &RiskEvent| {
            // Many small messages with a string each take several times their encoded size.
            let factor = match event.kind {
                Some(Kind::Pmf(_) | Kind::Draws(_)) => 1,
                Some(Kind::CountsSample(_)) => size_of::<u32>(),
                _ => 3,
            };
            size_of::<RiskEvent>() + factor * event.encoded_len()
        };
        Self {
            bytes: events.iter().map(bytes).sum(),
            encoded_bytes: events.iter().map(Message::encoded_len).sum(),
            events,
        }
    }

    pub fn first(&self) -> Option<&Kind> {
        self.events.first()?.kind.as_ref()
    }

    pub fn count(&self) -> usize {
        self.events.len()
    }

    /// They are copied only if somebody else holds the answer too.
    pub fn events(self: Arc<Self>, cached: bool) -> impl Iterator<Item = RiskEvent> {
        let mut held = Arc::try_unwrap(self);
        let count = held.as_ref().map_or_else(|shared| shared.count(), Self::count);
        (0..count).map(move |index| match &mut held {
            Ok(own) => marked(std::mem::take(&mut own.events[index]), cached),
            Err(shared) => marked(shared.events[index].clone(), cached),
        })
    }
}

fn marked(mut event: RiskEvent, cached: bool) -> RiskEvent {
    match &mut event.kind {
        Some(Kind::Result(result)) => result.cached = cached,
        Some(Kind::Calibration(answer)) => answer.cached = cached,
        Some(Kind::Aggregate(result)) => result.cached = cached,
        Some(Kind::CountsProbability(answer)) => answer.cached = cached,
        Some(Kind::CountsSample(answer)) => answer.cached = cached,
        Some(Kind::CountsFit(answer)) => answer.cached = cached,
        Some(Kind::Factors(result)) => result.cached = cached,
        Some(Kind::Capital(result)) => result.cached = cached,
        Some(Kind::Optimum(result)) => result.cached = cached,
        Some(Kind::Tranches(result)) => result.cached = cached,
        Some(Kind::Drc(result)) => result.cached = cached,
        Some(Kind::Explanation(result)) => result.cached = cached,
        Some(
            Kind::Progress(_) | Kind::Estimate(_) | Kind::Details(_) | Kind::Pmf(_) | Kind::Candidates(_),
        )
        | Some(Kind::Draws(_) | Kind::DrcDetails(_) | Kind::Changes(_) | Kind::Report(_))
        | None => {}
    }
    event
}

#[derive(Clone)]
pub enum News {
    Going(Box<Kind>),
    Ended(Result<Arc<Finished>, Status>),
}

/// The computing end of a flight.
pub struct Pilot(Arc<Mutex<Option<broadcast::Sender<News>>>>);

impl Pilot {
    pub fn tell(&self, kind: Kind) {
        let _ = lock(&self.0).as_ref().map(|news| news.send(News::Going(kind.into())));
    }

    pub fn end(&self, outcome: Result<Arc<Finished>, Status>) {
        let _ = lock(&self.0).take().map(|news| news.send(News::Ended(outcome)));
    }
}

impl Drop for Pilot {
    fn drop(&mut self) {
        lock(&self.0).take();
    }
}

struct Flight {
    /// `None` once it has ended.
    news: Arc<Mutex<Option<broadcast::Sender<News>>>>,
    _ticket: Ticket,
}

pub struct Follower {
    news: broadcast::Receiver<News>,
    _flight: Arc<Flight>,
}

impl Follower {
    pub async fn next(&mut self) -> News {
        loop {
            match self.news.recv().await {
                Ok(news) => return news,
                Err(RecvError::Lagged(_)) => {}
                Err(RecvError::Closed) => return News::Ended(Err(status::fault())),
            }
        }
    }
}

/// The priority is part of the key, so that an urgent request never waits for a batch one.
#[derive(Default)]
pub struct Flights(Mutex<HashMap<(blake3::Hash, Priority), Weak<Flight>>>);

impl Flights {
    pub fn join_or(
        &self,
        key: (blake3::Hash, Priority),
        start: impl FnOnce(Pilot) -> Result<Ticket, Status>,
    ) -> Result<Follower, Status> {
        let mut flights = lock(&self.0);
        if let Some(flight) = flights.get(&key).and_then(Weak::upgrade) {
            let news = lock(&flight.news).as_ref().map(broadcast::Sender::subscribe);
            if let Some(news) = news {
                return Ok(Follower { news, _flight: flight });
            }
        }
        let (sender, receiver) = broadcast::channel(BACKLOG);
        let news = Arc::new(Mutex::new(Some(sender)));
        let flight = Arc::new(Flight { _ticket: start(Pilot(news.clone()))?, news });
        flights.insert(key, Arc::downgrade(&flight));
        Ok(Follower { news: receiver, _flight: flight })
    }

    /// Forgets the flights that nobody follows.
    pub fn sweep(&self) {
        lock(&self.0).retain(|_, flight| flight.strong_count() > 0);
    }
}
