//! One client's share of the server.
//!
//! jsonrpsee reads and answers WebSocket calls as fast as they come, also for a client that reads nothing. So while
//! a write is stalled, the socket reads no more calls, and those already read do not start.

use super::{RpcResult, failed};
use std::{
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, Waker, ready},
    time::Duration,
};
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
    sync::{OwnedSemaphorePermit, Semaphore, SemaphorePermit, watch},
    time::Sleep,
};

const TURNS: usize = 2;
/// What an open call or subscription counts for, besides its parameters.
const CALL_BYTES: usize = 4096;
/// The room for open calls and subscriptions, on top of one request of the largest size.
const ROOM_BYTES: usize = 8 * 1024 * 1024;
const STALL_DEADLINE: Duration = Duration::from_secs(60);

pub(super) struct Share {
    room: Arc<Semaphore>,
    turns: Semaphore,
    stalled: watch::Receiver<bool>,
}

impl Share {
    /// Holds room for a call or a subscription, for as long as the permit lives.
    pub(super) fn admit(&self, parameter_bytes: usize) -> RpcResult<OwnedSemaphorePermit> {
        let bytes = u32::try_from(CALL_BYTES + parameter_bytes).unwrap_or(u32::MAX);
        let permit = self.room.clone().try_acquire_many_owned(bytes);
        permit.map_err(|_| failed("this connection has too many open calls and subscriptions"))
    }

    /// Waits until the client may have one more job in the pool.
    pub(super) async fn turn(&self) -> RpcResult<SemaphorePermit<'_>> {
        let turn = self.turns.acquire().await.map_err(failed)?;
        let mut stalled = self.stalled.clone();
        let reads = stalled.wait_for(|stalled| !stalled).await.is_ok();
        if reads && stalled.has_changed().is_ok() { Ok(turn) } else { Err(failed("the client is gone")) }
    }
}

pub(super) struct Socket {
    stream: TcpStream,
    stalled: watch::Sender<bool>,
    /// Set while a write is stalled.
    deadline: Option<Pin<Box<Sleep>>>,
    reader: Option<Waker>,
    /// Kept here, since the socket outlives the HTTP connection when that becomes a WebSocket.
    _seat: OwnedSemaphorePermit,
}

impl Socket {
    pub(super) fn new(
        stream: TcpStream,
        seat: OwnedSemaphorePermit,
        max_request_bytes: u32,
    ) -> (Self, Share) {
        let (sender, stalled) = watch::channel(false);
        let room = Arc::new(Semaphore::new(ROOM_BYTES + max_request_bytes as usize));
        let socket = Self { stream, stalled: sender, deadline: None, reader: None, _seat: seat };
        (socket, Share { room, turns: Semaphore::new(TURNS), stalled })
    }

    fn poll_deadline(&mut self, cx: &mut Context<'_>) -> Poll<io::Error> {
        let deadline = self.deadline.get_or_insert_with(|| Box::pin(tokio::time::sleep(STALL_DEADLINE)));
        ready!(deadline.as_mut().poll(cx));
        Poll::Ready(io::ErrorKind::TimedOut.into())
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.deadline.is_some() {
            self.reader = Some(cx.waker().clone());
            return Poll::Pending;
        }
        Pin::new(&mut self.stream).poll_read(cx, buf)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let mut written = Pin::new(&mut self.stream).poll_write(cx, bytes);
        if written.is_pending() {
            written = self.poll_deadline(cx).map(Err);
        }
        let stalled = written.is_pending();
        self.stalled.send_if_modified(|was| std::mem::replace(was, stalled) != stalled);
        if !stalled {
            self.deadline = None;
            self.reader.take().into_iter().for_each(Waker::wake);
        }
        written
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
