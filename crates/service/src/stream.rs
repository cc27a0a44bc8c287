//! Carries responses to a reader at its own pace, within a deadline.

use crate::memory::{Account, bytes_of};
use crate::status;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tokio::time::Instant;
use tokio_stream::{Stream, StreamExt};
use tonic::Status;
use tracing::Instrument;

/// A peer that takes or sends nothing for this long is cut off, so that its memory is freed.
pub const STALL: Duration = Duration::from_secs(60);

/// Dropping it stops the work behind it.
pub type Responses<T> = Pin<Box<dyn Stream<Item = Result<T, Status>> + Send>>;

pub struct Outbox<T>(mpsc::Sender<T>);

impl<T> Outbox<T> {
    /// Waits until the reader has taken all that came before, so that it never keeps more than one chunk waiting.
    async fn room(&self) -> Result<mpsc::Permit<'_, T>, Status> {
        let places = tokio::time::timeout(STALL, self.0.reserve_many(self.0.max_capacity())).await;
        places.ok().and_then(|places| places.ok()?.next()).ok_or_else(stalled)
    }

    pub async fn send(&self, response: T) -> Result<(), Status> {
        self.room().await.map(|room| room.send(response))
    }

    /// Sends what is read from a store, and counts the chunk that waits against the limit on memory.
    pub async fn pass_on(&self, mut chunks: Responses<T>, account: &Account) -> Result<(), Status>
    where
        T: prost::Message + Clone,
    {
        /// For the reading of a chunk, whose size is not known before.
        const READING_BYTES: u64 = 512 << 10;
        account.grow_to(READING_BYTES)?;
        while let (room, Some(chunk)) = (self.room().await?, chunks.try_next().await?) {
            account.grow_to(bytes_of(&chunk) + 2 * chunk.encoded_len() as u64)?;
            room.send(chunk);
        }
        Ok(())
    }

    /// For progress, which a slow reader may miss.
    pub fn offer(&self, response: T) {
        let _ = self.0.try_send(response);
    }
}

pub fn stalled() -> Status {
    Status::aborted(format!("the stream stood still for {} seconds; keep it moving", STALL.as_secs()))
}

pub async fn within<T>(
    deadline: Option<Instant>,
    work: impl Future<Output = Result<T, Status>>,
) -> Result<T, Status> {
    let Some(deadline) = deadline else { return work.await };
    let late = |_| {
        Err(Status::deadline_exceeded("the deadline passed; allow more time, or set a time limit below it"))
    };
    tokio::time::timeout_at(deadline, work).await.unwrap_or_else(late)
}

/// Runs `produce` as a task of its own, so that the deadline and the stall end it even if nobody reads.
pub fn spawn<T, F>(deadline: Option<Instant>, produce: impl FnOnce(Outbox<T>) -> F) -> Responses<T>
where
    T: Send + 'static,
    F: Future<Output = Result<(), Status>> + Send + 'static,
{
    let (sender, responses) = mpsc::channel(4);
    let task = tokio::spawn(within(deadline, produce(Outbox(sender))).in_current_span());
    Box::pin(Produced { responses, task: Some(task) })
}

struct Produced<T> {
    responses: mpsc::Receiver<T>,
    task: Option<JoinHandle<Result<(), Status>>>,
}

impl<T> Stream for Produced<T> {
    type Item = Result<T, Status>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<Option<Self::Item>> {
        if let Some(response) = ready!(self.responses.poll_recv(context)) {
            return Poll::Ready(Some(Ok(response)));
        }
        let Some(task) = &mut self.task else { return Poll::Ready(None) };
        let ending = ready!(Pin::new(task).poll(context)).unwrap_or_else(|_| Err(status::fault()));
        self.task = None;
        Poll::Ready(ending.err().map(Err))
    }
}

impl<T> Drop for Produced<T> {
    fn drop(&mut self) {
        self.task.iter().for_each(JoinHandle::abort);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::sync::Arc;

    #[tokio::test(start_paused = true)]
    async fn a_stalled_reader_is_cut_off_with_an_error_and_its_answer_freed() {
        let answer = Arc::new([0; 100]);
        let held = Arc::downgrade(&answer);
        let stream = spawn(None, |outbox| async move {
            for &chunk in answer.iter() {
                outbox.send(chunk).await?;
            }
            Ok(())
        });
        tokio::time::sleep(STALL / 2).await;
        assert!(held.upgrade().is_some());
        tokio::time::sleep(STALL).await;
        assert!(held.upgrade().is_none());
        assert_eq!(stream.collect::<Result<Vec<_>, _>>().await.unwrap_err().code(), tonic::Code::Aborted);
    }
}
