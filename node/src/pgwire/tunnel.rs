//! Copies a session that is not cached through, without reading its messages.

use std::io;
use std::task::{Context, Poll};

use super::pipe::{Pipe, has_room};
use super::session::FAREWELL_WAIT;
use super::startup::Opened;
use super::stopping::{Stopping, put_farewell};

/// `ReadyForQuery`, outside any transaction.
const IDLE: &[u8] = b"Z\0\0\0\x05I";

struct Tunnel {
    client: Pipe,
    origin: Pipe,
    to_client: Vec<u8>,
    to_origin: Vec<u8>,
    /// Whether the last thing that was said is that the session is idle.
    is_idle: bool,
    stopping: Stopping,
}

pub(super) async fn run(opened: Opened) -> io::Result<()> {
    let Opened { client, server, greeting, stopping, .. } = opened;
    let (client, origin) = (Pipe::new(client), Pipe::new(server));
    let mut tunnel = Tunnel {
        client,
        origin,
        to_client: greeting,
        to_origin: Vec::new(),
        is_idle: false,
        stopping,
    };
    std::future::poll_fn(|poller| tunnel.poll(poller)).await?;
    drop(tunnel.origin);
    tokio::time::timeout(FAREWELL_WAIT, tunnel.client.finish(&mut tunnel.to_client)).await?
}

impl Tunnel {
    /// Ready when nothing more is to be taken from the origin.
    fn poll(&mut self, poller: &mut Context<'_>) -> Poll<io::Result<()>> {
        loop {
            // The origin may have said why before it closed, so its input is read to the end.
            if let Poll::Ready(Err(_)) = self.origin.poll_send(&mut self.to_origin, poller) {
                self.origin.discard(&mut self.to_origin);
            }
            _ = self.client.poll_send(&mut self.to_client, poller)?;
            if self.client.has_ended && self.to_origin.is_empty() {
                self.origin.end_output(poller);
            }
            if self.stopping.is_due(self.is_idle, poller) {
                // At any other point, the message could land in the middle of one of the origin's.
                if self.is_idle {
                    put_farewell(&mut self.to_client, true);
                }
                return Poll::Ready(Ok(()));
            }
            if has_room(&self.to_client) && self.origin.poll_receive(poller).is_ready() {
                self.is_idle = self.origin.input.ends_with(IDLE);
                self.to_client.extend_from_slice(&self.origin.input.split());
            } else if has_room(&self.to_origin)
                && !self.client.has_ended
                && self.client.poll_receive(poller).is_ready()
            {
                self.is_idle = false;
                self.to_origin.extend_from_slice(&self.client.input.split());
            } else {
                return Poll::Pending;
            }
            if self.origin.has_ended {
                return Poll::Ready(Ok(()));
            }
        }
    }
}
