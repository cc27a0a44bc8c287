//! Counts the bytes of a call against the limit on memory, as they come and until they have left.

use crate::shape::Shape;
use bytes::{Bytes, BytesMut};
use futures_util::stream;
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use lossfold_service::{Account, STALL, stalled};
use std::time::Duration;
use tonic::Status;
use tonic::body::Body;

/// A flag for compression, and the length.
const HEADER_BYTES: usize = 5;
/// So little is not worth counting by itself.
const SMALL_BYTES: usize = 16 << 10;

struct Incoming {
    body: Body,
    buffer: BytesMut,
    shape: &'static Shape,
    account: Account,
    message_bytes: usize,
    /// Of all messages so far, since an upload keeps them.
    unpacked: usize,
}

impl Incoming {
    /// The next whole message, once its memory is granted. What is too long or cut short is left for tonic to refuse.
    async fn next(&mut self) -> Result<Option<Bytes>, Status> {
        loop {
            if let Some(&[compressed, ref len @ ..]) = self.buffer.first_chunk::<HEADER_BYTES>() {
                let len = u32::from_be_bytes(*len) as usize;
                if compressed != 0 || len > self.message_bytes {
                    return Ok(Some(self.buffer.split().freeze()));
                }
                if self.buffer.len() >= HEADER_BYTES + len {
                    let message = self.buffer.split_to(HEADER_BYTES + len).freeze();
                    self.unpacked += self.shape.weigh(&message[HEADER_BYTES..])?;
                    return self.reserve(len).map(|()| Some(message));
                }
                self.reserve(self.buffer.len())?;
                self.buffer.reserve(HEADER_BYTES + len - self.buffer.len());
            }
            match tokio::time::timeout(STALL, self.body.frame()).await.map_err(|_| stalled())? {
                Some(frame) => self.buffer.extend_from_slice(&frame?.into_data().unwrap_or_default()),
                None => return Ok(Some(self.buffer.split().freeze()).filter(|rest| !rest.is_empty())),
            }
        }
    }

    /// tonic copies a message before it unpacks it.
    fn reserve(&self, len: usize) -> Result<(), Status> {
        let bytes = self.unpacked + 2 * len;
        if bytes > SMALL_BYTES { self.account.grow_to(bytes as u64) } else { Ok(()) }
    }
}

pub fn of_request(body: Body, shape: &'static Shape, account: Account, message_bytes: usize) -> Body {
    let next = |mut incoming: Incoming| async move {
        match incoming.next().await {
            Ok(message) => Ok(message.map(|message| (Frame::data(message), incoming))),
            Err(refusal) => {
                tokio::spawn(discard(incoming.body));
                Err(refusal)
            }
        }
    };
    let incoming = Incoming { body, buffer: BytesMut::new(), shape, account, message_bytes, unpacked: 0 };
    Body::new(StreamBody::new(stream::try_unfold(incoming, next)))
}

/// A frame waits in HTTP/2's buffers for a slow reader, even after its call has ended. It keeps tonic's whole buffer,
/// which may be twice its size.
pub fn counted(data: Bytes, account: &Account) -> Bytes {
    if data.len() <= SMALL_BYTES { data } else { held(data, account, ()) }
}

/// Counted, and with something more that is kept until it has left.
pub fn held(data: Bytes, account: &Account, more: impl Send + 'static) -> Bytes {
    struct Held<T> {
        data: Bytes,
        _kept: T,
    }
    impl<T> AsRef<[u8]> for Held<T> {
        fn as_ref(&self) -> &[u8] {
            &self.data
        }
    }
    Bytes::from_owner(Held { _kept: (account.count(2 * data.len() as u64), more), data })
}

/// Reads the start of a refused request, and forgets it. A message that comes after its stream was reset counts
/// against the connection for good, and a few thousand would end it with all its other calls.
pub async fn discard(mut body: Body) {
    const PATIENCE: Duration = Duration::from_secs(5);
    let read = async {
        let mut bytes = 0;
        while bytes < SMALL_BYTES
            && let Some(Ok(frame)) = body.frame().await
        {
            bytes += frame.data_ref().map_or(0, |data| data.len());
        }
    };
    let _ = tokio::time::timeout(PATIENCE, read).await;
}
