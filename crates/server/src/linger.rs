//! Closes a connection without losing the end of an answer.
//!
//! An HTTP/2 client sends window updates while it reads. A closed socket answers those with a reset, and throws away
//! what it had not yet sent. So after the last write the socket stays open until the client closes or falls silent.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Instant, Sleep};
use tonic::transport::server::{Connected, TcpConnectInfo};

const SILENCE: Duration = Duration::from_secs(2);
const LONGEST: Duration = Duration::from_secs(30);

pub struct Lingering {
    socket: TcpStream,
    /// After the last write: the end of the present silence, and of all waiting.
    closing: Option<(Pin<Box<Sleep>>, Instant)>,
}

impl From<TcpStream> for Lingering {
    fn from(socket: TcpStream) -> Self {
        Self { socket, closing: None }
    }
}

impl Connected for Lingering {
    type ConnectInfo = TcpConnectInfo;

    fn connect_info(&self) -> TcpConnectInfo {
        self.socket.connect_info()
    }
}

impl AsyncRead for Lingering {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        into: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_read(context, into)
    }
}

impl AsyncWrite for Lingering {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        parts: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write_vectored(context, parts)
    }

    fn is_write_vectored(&self) -> bool {
        self.socket.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(context)
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        let Self { socket, closing } = self.get_mut();
        if closing.is_none() {
            ready!(Pin::new(&mut *socket).poll_shutdown(context))?;
        }
        let (silence, end) =
            closing.get_or_insert_with(|| (Box::pin(tokio::time::sleep(SILENCE)), Instant::now() + LONGEST));
        while silence.as_mut().poll(context).is_pending() {
            let mut unwanted = [0; 1024];
            let mut unwanted = ReadBuf::new(&mut unwanted);
            if ready!(Pin::new(&mut *socket).poll_read(context, &mut unwanted)).is_err()
                || unwanted.filled().is_empty()
            {
                break;
            }
            silence.as_mut().reset((Instant::now() + SILENCE).min(*end));
        }
        Poll::Ready(Ok(()))
    }
}

#[tokio::test]
async fn a_client_that_still_talks_gets_every_byte() {
    use std::io::{Read, Write};
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let mut client = std::net::TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    let (socket, mut sent) = (listener.accept().await.unwrap().0, 0);
    client.write_all(b"window update").unwrap();
    socket.writable().await.unwrap();
    while let Ok(count) = socket.try_write(&[7; 1 << 16]) {
        sent += count;
    }
    let mut server = Lingering::from(socket);
    let closing =
        tokio::spawn(std::future::poll_fn(move |context| Pin::new(&mut server).poll_shutdown(context)));
    tokio::task::yield_now().await;
    let read = tokio::task::spawn_blocking(move || client.read_to_end(&mut Vec::new()));
    assert_eq!(read.await.unwrap().unwrap(), sent);
    closing.await.unwrap().unwrap();
}
