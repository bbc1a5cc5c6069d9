//! Turns a failed gRPC call back into an [`Error`].
//!
//! This belongs with the contract in `rowhouse-proto`. But the conversion is part of the public
//! `Error`, and Rust allows it only in the crate that defines that type.

use prost::Message;

use crate::ErrorKind::{self, *};
use crate::{Error, root_cause};

/// In the order of their numbers in the contract. A test in `rowhouse-proto` checks that.
const KINDS: [ErrorKind; 10] = [
    Internal,
    Invalid,
    UnknownTable,
    NotFound,
    Rejected,
    Denied,
    TooLarge,
    Conflict,
    Unavailable,
    OutcomeUnknown,
];

/// The contract's `Error` message, which a node puts in the details of a status.
#[derive(Message)]
struct Details {
    #[prost(uint32, tag = "1")]
    kind: u32,
    #[prost(string, tag = "2")]
    message: String,
}

/// The error that a node has failed a call with, or else what became of the connection.
impl From<tonic::Status> for Error {
    fn from(status: tonic::Status) -> Self {
        match Details::decode(status.details()) {
            Ok(Details { kind, message }) if !message.is_empty() => {
                Self::new(KINDS.get(kind as usize).copied().unwrap_or(Internal), message)
            }
            _ => {
                let source = std::error::Error::source(&status);
                Self::new(Unavailable, source.map_or(status.message().to_owned(), root_cause))
            }
        }
    }
}
