//! PostgreSQL's wire protocol, version 3: the framing, and the few messages that must be understood.
//!
//! All others are relayed as the bytes that they came as.

mod backend;
mod frontend;
mod startup;

use bytes::{Buf, Bytes, BytesMut};

pub use self::backend::{Description, Field, cells, error_field, put_fatal};
pub use self::frontend::{Bind, Object, Parse};
pub use self::startup::Startup;

/// The tags that a client may send.
pub const CLIENT_TAGS: &[u8] = b"BCDEFHPQSXcdfp";

/// What is wrong with a message. The connection cannot go on after it.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs)]
pub enum Malformed {
    #[error("a message of {0} bytes is over the limit of {1}; send less at a time")]
    TooLarge(usize, usize),
    #[error("a message has the unknown type {0:#04x}; is this a PostgreSQL client?")]
    UnknownTag(u8),
    #[error("{0} is malformed; is this a PostgreSQL client?")]
    Body(&'static str),
}

/// One whole message: a tag, a length and a body.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Frame(Bytes);

impl Frame {
    /// Takes the first message from a buffer, if all of it is there.
    #[inline]
    pub fn take(buffer: &mut BytesMut, bytes_max: usize) -> Result<Option<Self>, Malformed> {
        let Some(mut header) = buffer.get(1..5) else { return Ok(None) };
        match header.get_u32() as usize {
            ..4 => Err(Malformed::Body("a message's length")),
            length if length > bytes_max => Err(Malformed::TooLarge(length, bytes_max)),
            length => {
                Ok((buffer.len() > length).then(|| Self(buffer.split_to(1 + length).freeze())))
            }
        }
    }

    /// A message with the body that `write` makes.
    pub fn new(tag: u8, write: impl FnOnce(&mut Vec<u8>)) -> Self {
        let mut bytes = Vec::new();
        put(&mut bytes, tag, write);
        Self(bytes.into())
    }

    /// A simple query.
    pub fn query(text: &str) -> Self {
        Self::new(b'Q', |out| put_string(out, text.as_bytes()))
    }

    /// An `Execute` with no row limit.
    pub fn execute(portal: &[u8]) -> Self {
        Self::new(b'E', |out| out.extend(portal.iter().chain(&[0; 5])))
    }

    /// Its type.
    #[inline]
    pub fn tag(&self) -> u8 {
        self.0[0]
    }

    /// The whole message, with its tag and its length.
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    /// What follows its length.
    #[inline]
    pub fn body(&self) -> &[u8] {
        &self.0[5..]
    }

    /// The string that is all of its body: a simple query, or a command's tag.
    pub fn text(&self) -> Result<&[u8], Malformed> {
        self.read("a message's text", string)
    }

    /// Reads the body, all of which `read` must take.
    fn read<'a, T>(
        &'a self,
        what: &'static str,
        read: impl FnOnce(&mut &'a [u8]) -> Option<T>,
    ) -> Result<T, Malformed> {
        let mut body = self.body();
        read(&mut body).filter(|_| body.is_empty()).ok_or(Malformed::Body(what))
    }
}

/// Appends a message with the body that `write` makes.
pub fn put<T>(out: &mut Vec<u8>, tag: u8, write: impl FnOnce(&mut Vec<u8>) -> T) -> T {
    out.extend([tag, 0, 0, 0, 0]);
    let start = out.len() - 4;
    let written = write(out);
    let length = (out.len() - start) as u32;
    out[start..start + 4].copy_from_slice(&length.to_be_bytes());
    written
}

/// Appends a string and the zero that ends it.
pub fn put_string(out: &mut Vec<u8>, text: &[u8]) {
    out.extend(text.iter().chain(&[0]));
}

fn string<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let end = bytes.iter().position(|byte| *byte == 0)?;
    Some(&bytes.split_off(..=end)?[..end])
}

/// A count of 16 bits, and that many items.
fn counted<'a, T>(
    bytes: &mut &'a [u8],
    mut item: impl FnMut(&mut &'a [u8]) -> Option<T>,
) -> Option<Vec<T>> {
    (0..bytes.try_get_u16().ok()?).map(|_| item(bytes)).collect()
}

/// A length of 32 bits and that many bytes, or -1 for NULL.
fn value<'a>(bytes: &mut &'a [u8]) -> Option<Option<&'a [u8]>> {
    match bytes.try_get_i32().ok()? {
        -1 => Some(None),
        length => bytes.split_off(..usize::try_from(length).ok()?).map(Some),
    }
}
