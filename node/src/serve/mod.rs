//! A node's ports: gRPC for clients and for peers, and HTTP.

mod cache;
mod calls;
mod http;
mod peer;

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context as Poller, Poll};

use futures_util::TryStreamExt;
use rowhouse_proto::limits::MESSAGE_BYTES;
use rowhouse_proto::net::{Incoming, KEEP_ALIVE, Socket, WINDOW_BYTES};
use rowhouse_proto::pb::cache_server::CacheServer;
use rowhouse_proto::peer::peer_server::PeerServer;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpListener;
use tonic::transport::Server;
use tonic::transport::server::Connected;

use crate::context::Context;

pub(crate) use self::http::bind as bind_http;
pub(crate) use self::peer::{NodeRequest, frames};

/// The most gRPC calls at once on one connection. A session counts as one.
const STREAMS_MAX: u32 = 1024;

pub(crate) fn start(context: &Arc<Context>, incoming: Incoming, http: Option<TcpListener>) {
    let cache = CacheServer::new(cache::CacheService(context.clone()));
    let peer = PeerServer::new(peer::PeerService(context.clone()));
    let tasks = context.tasks.clone();
    let server = Server::builder()
        .http2_keepalive_interval(Some(KEEP_ALIVE))
        .http2_keepalive_timeout(Some(KEEP_ALIVE))
        .initial_stream_window_size(WINDOW_BYTES)
        .initial_connection_window_size(WINDOW_BYTES)
        .max_concurrent_streams(STREAMS_MAX)
        .add_service(cache.max_decoding_message_size(MESSAGE_BYTES))
        .add_service(peer.max_decoding_message_size(MESSAGE_BYTES))
        .serve_with_incoming(incoming.map_ok(move |socket| Accepted::new(socket, &tasks)));
    context.tasks.spawn(async {
        if let Err(error) = server.await {
            tracing::error!(%error, "the gRPC server has stopped");
        }
    });
    if let Some(listener) = http {
        context.tasks.spawn(http::serve(context.clone(), listener));
    }
}

/// A connection that ends when the node stops. Tonic serves each in a task that it never cancels.
struct Accepted {
    socket: Box<dyn Socket>,
    stopping: Pin<Box<dyn Future<Output = ()> + Send>>,
    has_stopped: bool,
}

impl Accepted {
    fn new(socket: Box<dyn Socket>, tasks: &rowhouse_proto::tasks::Tasks) -> Self {
        Self { socket, stopping: Box::pin(tasks.stopping()), has_stopped: false }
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
        self.has_stopped = self.has_stopped || self.stopping.as_mut().poll(poller).is_ready();
        if self.has_stopped {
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
