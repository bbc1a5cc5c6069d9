//! The encoding of disk records and of payloads between nodes: a version byte, then bincode.
//!
//! Bincode records no field names. Adding an enum variant at the end keeps old records readable;
//! any other change to an encoded type needs a new version and a reader for the old one.

use bincode::Options;
use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Result, error, limits};

const VERSION: u8 = 1;

/// Encodes a record.
pub fn encode<T: Serialize>(record: &T) -> Bytes {
    let mut bytes = vec![VERSION];
    bincode::options()
        .serialize_into(&mut bytes, record)
        .expect("records are plain data, and writing to memory cannot fail");
    bytes.into()
}

/// Decodes a record, or says why it cannot be read.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    match bytes.split_first() {
        Some((&VERSION, rest)) => bincode::options()
            .with_limit(limits::MESSAGE_BYTES as u64)
            .deserialize(rest)
            .map_err(|cause| error!(Internal, "a record is damaged: {cause}")),
        Some((version, _)) => Err(error!(
            Internal,
            "a record has format {version}, but this release reads format {VERSION}; run a newer \
             release of Rowhouse"
        )),
        None => Err(error!(Internal, "a record is empty")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_newer_format_is_refused_by_name() {
        assert_eq!(&encode(&(7u64, "ab"))[..], b"\x01\x07\x02ab");
        assert_eq!(decode(b"\x01\x07"), Ok(7u64));
        assert!(decode::<u64>(b"\x02\x07").unwrap_err().message().contains("format 2"));
    }

    #[test]
    fn a_damaged_length_allocates_nothing() {
        assert!(decode::<String>(b"\x01\xfd\xff\xff\xff\xff\xff\xff\xff\x7f").is_err());
    }
}
