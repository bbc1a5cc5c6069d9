//! A Rowhouse node: the server behind `rowhouse node`, which a program can also embed.
//!
//! ```no_run
//! # async fn example() -> rowhouse::Result<()> {
//! let mut options = rowhouse::Options::default();
//! options.origin = Some("postgres://app@127.0.0.1/shop".to_owned());
//! let node = rowhouse::Node::start(options).await?;
//! node.ready().await;
//! # node.stop().await;
//! # Ok(())
//! # }
//! ```
//!
//! # Layout
//!
//! Each folder uses only those above it, which `ops/layers` checks. A part is handed the few other
//! parts that it needs, and `server/parts.rs` is the one place that wires them together.
//!
//! | Folder | Job |
//! |---|---|
//! | `api` | What an embedding program gives a node: its options and its loaders. |
//! | `metrics` | The counters and histograms, and each table's hits and misses. |
//! | `rpc` | The messages between nodes, and who may send what. |
//! | `cluster` | The node as a member: its identity, joining, and where Raft replicas live. |
//! | `source` | Where rows come from: the origin, or a loader. |
//! | `feed` | Reads the origin's change stream, sends marks, and grants leases. |
//! | `cache` | What the node holds, its lease, its near caches, and warm restarts. |
//! | `read` | Misses, scans, preloading, rebalancing and watches. |
//! | `write` | Takes a commit through locks, the origin and acknowledgement. |
//! | `cache_groups` | Answers joins from cache groups, and keeps the groups filled. |
//! | `query` | The shapes of statements, and the library's `query`. |
//! | `pgwire` | The SQL port. |
//! | `admin` | What an operator asks for: status, history, advice, config and leaving. |
//! | `server` | gRPC and HTTP, and starting and stopping all of the above. |
//! | `cli` | The commands that need a node. `crates/cli` has the others. |
//!
//! `docs/architecture.md` defines the words, and follows a read, a write and a failover through the
//! code. The network, the disk and the origin each enter through one trait, so that the simulator
//! runs this code and not a copy of it.

mod admin;
mod api;
mod cache;
mod cache_groups;
mod cluster;
mod feed;
mod metrics;
mod pgwire;
mod query;
mod read;
mod rpc;
mod server;
mod source;
mod write;

pub use admin::recover;
pub use api::{ColumnType, Edit, Loader, Options, Shape};
pub use async_trait::async_trait;
pub use rowhouse_client::{Config, Error, ErrorKind, Record, Result, Value};
pub use server::Node;
#[doc(hidden)]
pub use server::Seams;

/// Compiles the Rust snippets of the manual as doctests. `tests/manual.rs` checks that none is left
/// out.
#[cfg(doctest)]
#[doc = include_str!("../../README.md")]
#[doc = include_str!("../../docs/cache-groups.md")]
#[doc = include_str!("../../docs/client.md")]
#[doc = include_str!("../../docs/configuration.md")]
struct Manual;
