//! The client of Rowhouse, a clustered cache in front of a relational database.
//!
//! A [`Client`] learns the cluster from any one address, asks the node that owns each row, batches
//! concurrent calls on one stream per node, and retries and reroutes by itself. It keeps what it
//! reads in a bounded near cache, which never serves a row older than an acknowledged write.
//!
//! ```no_run
//! use rowhouse_client::{Client, Record};
//!
//! #[derive(serde::Serialize, serde::Deserialize)]
//! struct Artist {
//!     artist_id: i32,
//!     name: Option<String>,
//! }
//!
//! # async fn example() -> rowhouse_client::Result<()> {
//! let client = Client::connect("127.0.0.1:7400").await?;
//! let artists = client.table("artist")?;
//!
//! artists.put(&Artist { artist_id: 1, name: None }).await?;
//! artists.update(Record::new().set("artist_id", 1).set("name", "AC/DC")).await?;
//!
//! let artist: Option<Artist> = artists.get_as(1).await?;
//! assert_eq!(artist.and_then(|artist| artist.name).as_deref(), Some("AC/DC"));
//! # Ok(())
//! # }
//! ```
//!
//! It runs on Tokio. Every call is safe to cancel, though a cancelled write may still commit.

mod bulk;
mod checkup;
mod client;
mod cluster;
mod commit;
mod decode;
mod groups;
mod key;
mod link;
mod near;
mod queries;
mod query;
mod read;
mod read_batches;
mod record;
mod row;
mod select;
mod status;
mod table;
mod transaction;
mod transport;
mod watch;

pub use bulk::Warmed;
pub use checkup::{Finding, Verified};
pub use client::{Applied, Builder, Client};
pub use groups::{ControlValue, GroupStatus};
pub use key::{IntoKey, KeyPart};
pub use queries::QueryUsage;
pub use query::Query;
pub use read::{Answer, Source};
pub use record::{IntoRecord, Record};
pub use row::Row;
pub use rowhouse_config::TokenConfig;
pub use rowhouse_config::group::{FillConfig, GroupConfig, GroupTableConfig};
pub use rowhouse_config::{
    Config, Copies, EvictionConfig, LoaderConfig, Locking, Policy, TableConfig,
};
pub use rowhouse_types::{Error, ErrorKind, Result, Value, ValueRef};
pub use status::{NodeStatus, Status, TableStatus};
pub use table::Table;
pub use transaction::{Savepoint, Transaction, TransactionTable};
pub use watch::{Change, Position, Watch, WatchEvent};
