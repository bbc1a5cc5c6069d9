//! The encoding of records and messages: a version byte, then bincode.
//!
//! Bincode records no field names, so any change to an encoded type needs a new version of its
//! format and a reader for the old one. A variant at the end of an enum needs the version too, but
//! no second reader.

use bincode::Options;
use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Result, error, limits};

/// A series of encodings, which is versioned apart from the others.
#[derive(Debug, Clone, Copy)]
pub struct Format {
    /// What is encoded, for errors.
    subject: &'static str,
    /// The oldest version that this release reads.
    pub oldest: u8,
    /// The newest version that this release reads.
    pub newest: u8,
}

/// What only the node that wrote it reads: its saved rows, and the envelopes of its logs.
pub const DISK: Format = Format { subject: "a record on disk", oldest: 1, newest: 1 };

/// What one node says to another, including the commands and snapshots of the replicated logs. A
/// version after the oldest may be written only once the catalog says that every member reads it.
///
/// | Version | Adds |
/// |---|---|
/// | 2 | The catalog records the agreed version, and fences a table that comes back. A node tells the feed what it needs and holds, and the feed can recall leases and say why it fails. The config can leave tables out. |
pub const WIRE: Format = Format { subject: "a message between nodes", oldest: 1, newest: 2 };

/// What nodes write into the origin's change stream.
pub const STREAM: Format = Format { subject: "a message in the stream", oldest: 1, newest: 1 };

impl Format {
    /// Encodes a record that is as it was in the oldest version.
    pub fn encode<T: Serialize>(self, record: &T) -> Bytes {
        self.encode_as(self.oldest, record)
    }

    /// Encodes a record that no release from before `version` may read.
    pub fn encode_as<T: Serialize>(self, version: u8, record: &T) -> Bytes {
        crate::invariant!((self.oldest..=self.newest).contains(&version));
        let mut bytes = vec![version];
        bincode::options()
            .serialize_into(&mut bytes, record)
            .expect("records are plain data, and writing to memory cannot fail");
        bytes.into()
    }

    /// The version of a record, if this release reads it.
    pub fn version_of(self, bytes: &[u8]) -> Result<u8> {
        let Self { subject, oldest, newest } = self;
        match bytes.first() {
            Some(version) if (oldest..=newest).contains(version) => Ok(*version),
            Some(version) if *version > newest => Err(error!(
                Internal,
                "{subject} has format {version}, but this release reads up to format {newest}; run \
                 a newer release of Rowhouse"
            )),
            _ => Err(error!(Internal, "{subject} is damaged: it has no known format")),
        }
    }

    /// Decodes a record, or says why it cannot be read.
    pub fn decode<T: DeserializeOwned>(self, bytes: &[u8]) -> Result<T> {
        self.version_of(bytes)?;
        bincode::options()
            .with_limit(limits::MESSAGE_BYTES as u64)
            .deserialize(&bytes[1..])
            .map_err(|cause| error!(Internal, "{} is damaged: {cause}", self.subject))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_newer_format_is_refused_by_name() {
        assert_eq!(&DISK.encode(&(7u64, "ab"))[..], b"\x01\x07\x02ab");
        assert_eq!(DISK.decode(b"\x01\x07"), Ok(7u64));
        assert!(DISK.decode::<u64>(b"\x02\x07").unwrap_err().message().contains("format 2"));
    }

    #[test]
    fn the_wire_is_written_in_its_oldest_version_unless_another_is_asked_for() {
        assert_eq!(&WIRE.encode(&7u64)[..], b"\x01\x07");
        assert_eq!(WIRE.decode(&WIRE.encode_as(2, &7u64)), Ok(7u64));
    }

    #[test]
    fn a_damaged_length_allocates_nothing() {
        assert!(DISK.decode::<String>(b"\x01\xfd\xff\xff\xff\xff\xff\xff\xff\x7f").is_err());
    }
}
