//! Many Raft groups on one disk, with one connection to each peer: the catalog, and a log for
//! each table.
//!
//! This crate is internal, and the only one that names openraft. What it stores and sends are its
//! own types, so that a new openraft changes no format. The state machines are synchronous and
//! pure. No entry or vote is acknowledged before [`Disk::sync`] has made it durable.
//!
//! Left out: appends to one follower are not pipelined. Entries that arrive during a round trip
//! travel together in the next, which costs a busy log up to one round trip of latency.

pub mod catalog;
mod catalog_timers;
mod disk;
mod history;
mod locks;
mod log_store;
mod machine;
mod network;
mod peers;
mod quorums;
mod records;
mod replica;
mod replicas;
mod rest;
pub mod settings;
mod sled_disk;
mod staleness;
mod table_log;

pub use catalog::Catalog;
pub use catalog_timers::CATALOG_BEAT;
pub use disk::{Disk, Edit, Place, Shelf, Synced, off_thread, synced};
pub use history::{Append, Commit, Following};
pub use locks::{Grant, Lock, Mode, Wanted};
pub use peers::{Peers, serve_exchange};
pub use replica::Replica;
pub use replicas::{Replicas, Route};
pub use sled_disk::SledDisk;
pub use staleness::Staleness;
pub use table_log::TableLog;

/// Names a Raft group. A table log's id is never reused.
#[derive(
    Debug,
    Clone,
    Copy,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    serde::Serialize,
    serde::Deserialize,
)]
pub struct RaftGroupId(pub u64);

impl RaftGroupId {
    /// The id of the catalog's Raft group.
    pub const CATALOG: Self = Self(0);
}
