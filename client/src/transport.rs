//! What carries a session's calls and events: plain frames, or gRPC where those are not understood, as by
//! an earlier release or by a proxy.

use std::future::poll_fn;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use futures_util::stream::{BoxStream, Fuse};
use futures_util::{Stream, StreamExt};
use prost::Message;
use rowhouse_proto::pb;
use rowhouse_proto::pb::cache_client::CacheClient;
use rowhouse_runtime::frames::Frames;
use rowhouse_runtime::net::Dialer;
use rowhouse_types::{Error, Result, error, limits};
use tokio::time::timeout;
use tonic::Streaming;
use tonic::transport::Channel;

use crate::client::unexpected;

/// A proxy may neither return the greeting nor close, but wait for more of what it takes for HTTP.
pub(crate) const GREETING_WAIT: Duration = Duration::from_millis(500);

type Calls = BoxStream<'static, pb::Calls>;

pub(crate) enum Transport {
    /// The calls are sent while the events are awaited.
    Framed(Frames, Fuse<Calls>),
    Grpc(Box<Streaming<pb::Events>>),
}

impl Transport {
    pub async fn open(
        dialer: &Dialer,
        address: &str,
        grpc: &mut CacheClient<Channel>,
        calls: impl Stream<Item = pb::Calls> + Send + 'static,
    ) -> Result<Self> {
        let socket = dialer.network.dial(address).await;
        let socket = socket.map_err(|cause| error!(Unavailable, "{cause}"))?;
        let header = dialer.token.as_ref().map(|token| token.header());
        let mut frames = Frames::new(socket, header.as_ref().map_or(&[], |it| it.as_bytes()));
        if timeout(GREETING_WAIT, frames.is_greeted()).await != Ok(true) {
            drop(frames);
            return Ok(Self::Grpc(grpc.session(dialer.request(calls)).await?.into_inner().into()));
        }
        let refusal = poll_fn(|poller| frames.poll_receive(limits::MESSAGE_BYTES, poller)).await;
        match refusal.map_err(lost)? {
            refusal if refusal.is_empty() => Ok(Self::Framed(frames, calls.boxed().fuse())),
            refusal => Err(pb::Error::decode(refusal).map_or_else(|_| unexpected(), Into::into)),
        }
    }

    /// The next events. It is safe to cancel.
    pub async fn receive(&mut self) -> Result<pb::Events> {
        match self {
            Self::Grpc(events) => events.message().await?.ok_or_else(ended),
            Self::Framed(frames, calls) => {
                let frame = poll_fn(|poller| {
                    send(frames, calls, poller)?;
                    frames.poll_receive(limits::MESSAGE_BYTES, poller)
                });
                pb::Events::decode(frame.await.map_err(lost)?).map_err(|_| unexpected())
            }
        }
    }

    /// Sends the last calls, as far as that needs no wait.
    pub fn finish(&mut self) {
        if let Self::Framed(frames, calls) = self {
            // The calls' stream yields once before it gives a batch.
            for _ in 0..2 {
                drop(send(frames, calls, &mut Context::from_waker(Waker::noop())));
            }
        }
    }
}

fn send(
    frames: &mut Frames,
    calls: &mut Fuse<Calls>,
    poller: &mut Context<'_>,
) -> std::io::Result<()> {
    loop {
        while frames.has_room()
            && let Poll::Ready(Some(batch)) = calls.poll_next_unpin(poller)
        {
            frames.put(&batch);
        }
        let was_full = !frames.has_room();
        if frames.poll_send(poller)?.is_pending() {
            return Ok(());
        }
        if !was_full {
            break;
        }
    }
    if calls.is_done() {
        // If the node has closed first, its events will say so.
        _ = frames.poll_close(poller);
    }
    Ok(())
}

fn ended() -> Error {
    error!(Unavailable, "the node ended the session")
}

fn lost(cause: std::io::Error) -> Error {
    match cause.kind() {
        std::io::ErrorKind::UnexpectedEof => ended(),
        _ => error!(Unavailable, "{cause}"),
    }
}
