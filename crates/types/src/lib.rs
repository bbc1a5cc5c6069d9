//! The types that every part of Rowhouse shares: values, rows, schemas, changes and errors, with
//! the clock that leases are measured on.
//!
//! This crate is internal, and does no I/O. Only what `rowhouse-client` re-exports stays compatible
//! between releases.
//!
//! A row has one encoding, protobuf's, in memory and on the wire, so it is never decoded just to be
//! passed on. A [`Key`] has one spelling, so sets are found by comparing bytes.

mod assign;
mod change;
pub mod clock;
pub mod codec;
mod coerce;
mod error;
pub mod ghosts;
#[cfg(feature = "grpc")]
mod grpc;
mod ids;
pub mod invariant;
pub mod limits;
mod name;
#[cfg(not(feature = "simulation"))]
mod no_simulation;
pub mod objects;
pub mod order;
pub mod resolution;
pub mod routing;
mod row;
mod schema;
pub mod scope;
pub mod selection;
#[cfg(feature = "simulation")]
pub mod simulation;
mod value;

pub use assign::{Action, Assigned};
pub use change::{Adoption, Change, Cursor, Position, TableChanges};
pub use error::{Error, ErrorKind, Result, root_cause};
pub use ids::{ClusterId, CommitId, ConnectionId, NodeId, Xid};
pub use name::{ColumnName, TableName};
pub use row::{Key, Row, RowBuilder, RowRef};
pub use schema::{
    Column, Columns, Declared, DeclaredRows, Dialect, Equality, Kind, Loading, Schema,
};
pub use value::{Value, ValueRef};
