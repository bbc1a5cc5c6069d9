//! One of a session's two sockets, with the input that has come from it. What is to be sent to it
//! is kept by the protocol.

use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};

use bytes::BytesMut;
use rowhouse_runtime::net::Socket;
use tokio::io::{AsyncReadExt, AsyncWrite, AsyncWriteExt};

/// Nothing more is taken in on behalf of a socket that has this much still to send.
pub(super) const BACKLOG_BYTES: usize = 256 << 10;

const READ_BYTES: usize = 16 << 10;

pub(super) struct Pipe {
    socket: Box<dyn Socket>,
    pub input: BytesMut,
    /// How much of the output has gone.
    sent: usize,
    /// Whether the other side will send no more.
    pub has_ended: bool,
}

impl Pipe {
    pub fn new(socket: Box<dyn Socket>) -> Self {
        Self { socket, input: BytesMut::new(), sent: 0, has_ended: false }
    }

    /// Ready once all of the output has gone.
    pub fn poll_send(
        &mut self,
        output: &mut Vec<u8>,
        poller: &mut Context<'_>,
    ) -> Poll<io::Result<()>> {
        while self.sent < output.len() {
            match ready!(Pin::new(&mut self.socket).poll_write(poller, &output[self.sent..]))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                count => self.sent += count,
            }
        }
        if self.sent > 0 {
            ready!(Pin::new(&mut self.socket).poll_flush(poller))?;
            self.discard(output);
        }
        Poll::Ready(Ok(()))
    }

    pub fn discard(&mut self, output: &mut Vec<u8>) {
        self.sent = 0;
        output.clear();
        output.shrink_to(2 * BACKLOG_BYTES);
    }

    /// Ready once there is more input, or there will be none. A failure counts as the end.
    pub fn poll_receive(&mut self, poller: &mut Context<'_>) -> Poll<()> {
        if self.input.is_empty() && self.input.capacity() > 2 * BACKLOG_BYTES {
            self.input = BytesMut::new();
        }
        if self.input.capacity() - self.input.len() < READ_BYTES / 4 {
            self.input.reserve(READ_BYTES);
        }
        let count = ready!(pin!(self.socket.read_buf(&mut self.input)).poll(poller));
        self.has_ended = count.unwrap_or_default() == 0;
        Poll::Ready(())
    }

    /// Tells the other side that there will be no more. Doing so again does no harm.
    pub fn end_output(&mut self, poller: &mut Context<'_>) {
        _ = Pin::new(&mut self.socket).poll_shutdown(poller);
    }

    /// Sends what is left, and tells the other side that there will be no more.
    pub async fn finish(&mut self, output: &mut Vec<u8>) -> io::Result<()> {
        std::future::poll_fn(|poller| self.poll_send(output, poller)).await?;
        self.socket.shutdown().await
    }
}

pub(super) fn has_room(output: &[u8]) -> bool {
    output.len() < BACKLOG_BYTES
}
