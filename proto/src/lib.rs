//! What both ends of a Rowhouse connection share: values, rows, schemas, the config and the gRPC contract,
//! with the clock, the routing rule and the network seam that the contract depends on.
//!
//! This crate is internal. Only what `rowhouse-client` re-exports, and `schema/rowhouse.proto`,
//! stay compatible between releases.
//!
//! A row has one encoding, protobuf's, in memory and on the wire. A [`Key`] has one spelling, so
//! sets are found by comparing bytes.

mod assign;
mod change;
pub mod clock;
pub mod codec;
mod coerce;
pub mod config;
pub mod config_file;
mod error;
pub mod group;
mod ids;
pub mod invariant;
pub mod limits;
mod name;
pub mod net;
#[cfg(not(feature = "simulation"))]
mod no_probes;
pub mod order;
pub mod outbox;
#[cfg(feature = "simulation")]
pub mod probes;
pub mod routing;
mod row;
mod schema;
mod strand;
pub mod survey;
pub mod tasks;
pub mod tls;
pub mod token;
pub mod toml_file;
mod value;
mod wire;

pub use assign::Assigned;
pub use change::{Adoption, Change, Cursor, Position, TableChanges};
pub use error::{Error, ErrorKind, Result};
pub use ids::{ClusterId, CommitId, ConnectionId, NodeId};
pub use name::{ColumnName, TableName};
pub use row::{Key, Row, RowBuilder};
pub use schema::{
    Column, Columns, Declared, DeclaredRows, Dialect, Equality, Kind, Loading, Schema,
};
pub use value::{Value, ValueRef};

/// The public gRPC contract.
#[allow(missing_docs, clippy::large_enum_variant)]
pub mod pb {
    tonic::include_proto!("rowhouse.v1");

    /// The contract as an encoded `FileDescriptorSet`, for gRPC's reflection.
    pub const DESCRIPTOR: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/rowhouse.descriptor"));
}

/// The gRPC service between nodes.
#[allow(missing_docs)]
pub mod peer {
    tonic::include_proto!("rowhouse.peer");
}
