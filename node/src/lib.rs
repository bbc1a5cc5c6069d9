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
//! Every node plays four parts. It is a *holder*, which answers from memory under a lease; a
//! *grantor* of leases to near caches; a *coordinator* of writes; and a replica of the catalog
//! and of some table logs. The catalog's leader is also the *feed*. `docs/architecture.md` follows
//! a read, a write and a failover through them.
//!
//! The network, the disk and the origin each enter through one seam, so that the simulator runs
//! this code and not a copy of it.

mod admission;
mod asks;
mod claiming;
mod configure;
mod context;
mod coordinator;
mod data_dir;
mod departure;
mod doctor;
mod feed;
mod follow;
mod groups;
mod holder;
mod identity;
mod loaders;
mod loads;
mod marks;
mod metrics;
mod node;
mod options;
mod preload;
mod query;
mod reads;
mod reaper;
mod recovery;
mod scan;
mod schemas;
mod security;
mod serve;
mod spread;
mod sql;
mod status;
mod steward;
mod turns;
mod upgrade;
mod verify;
mod warm;
mod watch;

pub use async_trait::async_trait;
pub use loaders::{ColumnType, Edit, Loader, Shape};
pub use node::Node;
#[doc(hidden)]
pub use node::Seams;
pub use options::Options;
pub use recovery::recover;
pub use rowhouse_client::{Config, Error, ErrorKind, Record, Result, Value};
