//! A session's messages on a bare socket, which spares each call the work of HTTP/2 and gRPC.
//!
//! Both sides first send [`GREETING`]. All that follows is frames: a length in four bytes, most significant
//! first, and then that many bytes. The client's first frame is its `authorization` header. The node's is
//! empty, or else the `Error` that it refuses the client with. The rest are the contract's `Calls` one way
//! and its `Events` the other.

use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};

use bytes::{Buf, BufMut, Bytes, BytesMut};
use prost::Message;
use tokio::io::{AsyncReadExt, AsyncWrite};

use crate::net::Socket;

/// It differs from HTTP/2's preface in its first byte, and ends with the version of this protocol.
pub const GREETING: &[u8; 8] = b"ROWHOUS\x01";

/// No further message is to be put in while this much is waiting to be sent.
const BACKLOG_BYTES: usize = 256 << 10;

const READ_BYTES: usize = 16 << 10;

/// A socket that carries frames.
pub struct Frames {
    socket: Box<dyn Socket>,
    input: BytesMut,
    output: Vec<u8>,
    /// How much of the output has gone.
    sent: usize,
}

impl Frames {
    /// Queues the greeting, and a first frame.
    pub fn new(socket: Box<dyn Socket>, first: &[u8]) -> Self {
        let output = [GREETING, &(first.len() as u32).to_be_bytes()[..], first].concat();
        Self { socket, input: BytesMut::new(), output, sent: 0 }
    }

    /// Sends what is queued, and says whether the other side then greets this one.
    pub async fn is_greeted(&mut self) -> bool {
        let mut greeting = [0; GREETING.len()];
        self.send().await.is_ok()
            && self.socket.read_exact(&mut greeting).await.is_ok()
            && greeting == *GREETING
    }

    /// Whether another message may be queued.
    #[inline]
    pub fn has_room(&self) -> bool {
        self.output.len() < BACKLOG_BYTES
    }

    /// Queues a message.
    #[inline]
    pub fn put(&mut self, message: &impl Message) {
        let start = self.output.len();
        self.output.put_u32(0);
        message.encode_raw(&mut self.output);
        let length = (self.output.len() - start - 4) as u32;
        self.output[start..][..4].copy_from_slice(&length.to_be_bytes());
    }

    /// Sends all that is queued.
    pub async fn send(&mut self) -> io::Result<()> {
        std::future::poll_fn(|poller| self.poll_send(poller)).await
    }

    /// Ready once all that is queued has gone.
    pub fn poll_send(&mut self, poller: &mut Context<'_>) -> Poll<io::Result<()>> {
        while self.sent < self.output.len() {
            let rest = &self.output[self.sent..];
            match ready!(Pin::new(&mut self.socket).poll_write(poller, rest))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                count => self.sent += count,
            }
        }
        if self.sent > 0 {
            ready!(Pin::new(&mut self.socket).poll_flush(poller))?;
            self.sent = 0;
            self.output.clear();
            self.output.shrink_to(BACKLOG_BYTES);
        }
        Poll::Ready(Ok(()))
    }

    /// Tells the other side that nothing more will be sent.
    pub fn poll_close(&mut self, poller: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(poller)
    }

    /// The next frame. It fails if that is longer than `bytes_max`, or if there will be none.
    pub fn poll_receive(
        &mut self,
        bytes_max: usize,
        poller: &mut Context<'_>,
    ) -> Poll<io::Result<Bytes>> {
        loop {
            let length = self.input.first_chunk().map(|bytes| u32::from_be_bytes(*bytes) as usize);
            match length {
                Some(length) if length > bytes_max => {
                    let cause =
                        format!("a frame of {length} bytes is over the limit of {bytes_max}");
                    return Poll::Ready(Err(io::Error::new(io::ErrorKind::InvalidData, cause)));
                }
                Some(length) if self.input.len() >= 4 + length => {
                    self.input.advance(4);
                    let frame = self.input.split_to(length).freeze();
                    // Otherwise the room that a large frame took would be kept for good.
                    if length > BACKLOG_BYTES {
                        self.input = self.input[..].into();
                    }
                    return Poll::Ready(Ok(frame));
                }
                _ => {}
            }
            if self.input.capacity() - self.input.len() < READ_BYTES / 4 {
                self.input.reserve(READ_BYTES);
            }
            if ready!(pin!(self.socket.read_buf(&mut self.input)).poll(poller))? == 0 {
                return Poll::Ready(Err(io::ErrorKind::UnexpectedEof.into()));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;

    use super::*;

    #[tokio::test]
    async fn frames_arrive_whole_and_one_that_is_too_long_is_refused() {
        let (near, far) = tokio::io::duplex(1000);
        let [mut near, mut far] = [near, far].map(|it| Frames::new(Box::new(it), b"first"));
        assert_eq!(tokio::join!(near.is_greeted(), far.is_greeted()), (true, true));
        let messages = [0, 5, 300_000, 1, 400_000].map(|length| "x".repeat(length));
        messages.iter().for_each(|message| near.put(message));
        tokio::spawn(async move { near.send().await });
        let mut next = async || poll_fn(|poller| far.poll_receive(350_000, poller)).await;
        assert_eq!(next().await.unwrap(), "first");
        for message in &messages[..4] {
            assert_eq!(String::decode(next().await.unwrap()).unwrap(), *message);
        }
        assert_eq!(next().await.unwrap_err().kind(), io::ErrorKind::InvalidData);
    }
}
