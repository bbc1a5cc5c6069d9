//! A connection that the node can end. The gRPC and HTTP servers serve each in a task that they
//! never cancel.

use std::io;
use std::pin::Pin;
use std::task::{Context as Poller, Poll};

use futures_util::future::BoxFuture;
use rowhouse_runtime::net::Socket;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::OwnedSemaphorePermit;
use tonic::transport::server::Connected;

pub(super) struct Accepted {
    socket: Box<dyn Socket>,
    /// `None` once it has come.
    end: Option<BoxFuture<'static, ()>>,
    _place: OwnedSemaphorePermit,
}

impl Accepted {
    pub fn new(
        socket: Box<dyn Socket>,
        place: OwnedSemaphorePermit,
        end: impl Future<Output = ()> + Send + 'static,
    ) -> Self {
        Self { socket, end: Some(Box::pin(end)), _place: place }
    }
}

impl Connected for Accepted {
    type ConnectInfo = ();

    fn connect_info(&self) {}
}

impl AsyncRead for Accepted {
    fn poll_read(
        mut self: Pin<&mut Self>,
        poller: &mut Poller<'_>,
        into: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.end.take_if(|end| end.as_mut().poll(poller).is_ready());
        if self.end.is_none() {
            return Poll::Ready(Err(io::ErrorKind::ConnectionAborted.into()));
        }
        Pin::new(&mut self.socket).poll_read(poller, into)
    }
}

impl AsyncWrite for Accepted {
    fn poll_write(
        mut self: Pin<&mut Self>,
        poller: &mut Poller<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write(poller, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        poller: &mut Poller<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write_vectored(poller, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.socket.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, poller: &mut Poller<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(poller)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, poller: &mut Poller<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(poller)
    }
}
