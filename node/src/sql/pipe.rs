//! One of a session's two sockets, with its buffers.

use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};

use bytes::BytesMut;
use rowhouse_proto::net::Socket;
use tokio::io::{AsyncReadExt, AsyncWrite, AsyncWriteExt};

/// Nothing more is taken in on behalf of a socket that has this much still to send.
pub(super) const BACKLOG_BYTES: usize = 256 << 10;

const READ_BYTES: usize = 16 << 10;

pub(super) struct Pipe {
    socket: Box<dyn Socket>,
    pub input: BytesMut,
    pub output: Vec<u8>,
    /// How much of `output` has gone.
    sent: usize,
    /// Whether the other side will send no more.
    pub has_ended: bool,
}

impl Pipe {
    pub fn new(socket: Box<dyn Socket>) -> Self {
        Self { socket, input: BytesMut::new(), output: Vec::new(), sent: 0, has_ended: false }
    }

    pub fn has_room(&self) -> bool {
        self.output.len() < BACKLOG_BYTES
    }

    /// Ready once all of the output has gone.
    pub fn poll_send(&mut self, poller: &mut Context<'_>) -> Poll<io::Result<()>> {
        while self.sent < self.output.len() {
            match ready!(Pin::new(&mut self.socket).poll_write(poller, &self.output[self.sent..]))?
            {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                count => self.sent += count,
            }
        }
        if self.sent > 0 {
            ready!(Pin::new(&mut self.socket).poll_flush(poller))?;
            self.discard_output();
        }
        Poll::Ready(Ok(()))
    }

    pub fn discard_output(&mut self) {
        self.sent = 0;
        self.output.clear();
        self.output.shrink_to(2 * BACKLOG_BYTES);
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

    /// Sends what is left, and tells the other side that there will be no more.
    pub async fn finish(&mut self) -> io::Result<()> {
        std::future::poll_fn(|poller| self.poll_send(poller)).await?;
        self.socket.shutdown().await
    }
}
