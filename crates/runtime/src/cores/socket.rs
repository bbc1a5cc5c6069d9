//! A session's socket. It is accepted on one thread, and may be inside TLS by the time that it is handed to
//! another. So it finds out by itself when it is first used on one of the [`Cores`](super::Cores), moves to
//! that thread's runtime, and must then stay there.

use std::io;
use std::net::Shutdown;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

use super::IS_CORE;
use super::batch::{self, Batched};

/// A TCP socket that settles on the thread of its session.
pub struct Settling(State);

enum State {
    Unsettled(TcpStream),
    Direct(TcpStream),
    Batched(Arc<Batched>),
    /// It has failed to move.
    Lost,
}

impl Settling {
    /// Takes a socket that any runtime has opened.
    pub fn new(socket: TcpStream) -> Self {
        Self(State::Unsettled(socket))
    }

    #[inline]
    fn settled(&mut self) -> io::Result<&mut State> {
        if matches!(self.0, State::Unsettled(_))
            && IS_CORE.get()
            && let State::Unsettled(socket) = std::mem::replace(&mut self.0, State::Lost)
        {
            let socket = TcpStream::from_std(socket.into_std()?)?;
            self.0 = match batch::is_running() {
                true => State::Batched(Batched::new(socket)),
                false => State::Direct(socket),
            };
        }
        Ok(&mut self.0)
    }
}

fn lost<T>() -> Poll<io::Result<T>> {
    Poll::Ready(Err(io::ErrorKind::NotConnected.into()))
}

impl AsyncRead for Settling {
    fn poll_read(
        mut self: Pin<&mut Self>,
        poller: &mut Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        match self.settled()? {
            State::Unsettled(it) | State::Direct(it) => Pin::new(it).poll_read(poller, into),
            State::Batched(it) => it.poll_read(poller, into),
            State::Lost => lost(),
        }
    }
}

impl AsyncWrite for Settling {
    fn poll_write(
        mut self: Pin<&mut Self>,
        poller: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        match self.settled()? {
            State::Unsettled(it) | State::Direct(it) => Pin::new(it).poll_write(poller, bytes),
            State::Batched(it) => it.poll_write(poller, bytes),
            State::Lost => lost(),
        }
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        poller: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if let State::Unsettled(it) | State::Direct(it) = self.settled()? {
            return Pin::new(it).poll_write_vectored(poller, slices);
        }
        self.poll_write(poller, slices.iter().find(|it| !it.is_empty()).map_or(&[], |it| it))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// What has been written is sent with no further help, even if this is dropped.
    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, poller: &mut Context<'_>) -> Poll<io::Result<()>> {
        match self.settled()? {
            State::Unsettled(it) | State::Direct(it) => Pin::new(it).poll_shutdown(poller),
            State::Batched(it) => {
                ready!(it.poll_sent(poller))?;
                Poll::Ready(socket2::SockRef::from(&it.socket).shutdown(Shutdown::Write))
            }
            State::Lost => lost(),
        }
    }
}
