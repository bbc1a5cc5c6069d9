//! What the feed and a node say to each other, on one ordered stream each way.

use std::sync::Arc;

use rowhouse_proto::outbox::Outbox;
use rowhouse_proto::peer::Frame;
use rowhouse_proto::{NodeId, Position, Schema, TableChanges, TableName, codec};
use serde::{Deserialize, Serialize};

/// One run of one node. A lease outlives its link, and near caches' leases outlive the run.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct HolderId {
    pub node: NodeId,
    pub run: u64,
}

/// From a node to the feed.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Up {
    /// The first message. It says whether the node has run for `max_staleness`, so that no lease
    /// from an earlier run of it can be live.
    Hello(HolderId, bool),
    /// Neither the node nor its near caches hold anything, or will again.
    Release,
    /// Asks for a fresh mark, and with it a lease. A node's asks have rising numbers, and the
    /// answer to one answers all before it.
    Ask(u64),
    /// The node and its near caches have applied the marks up to this serial.
    Applied(u64),
    /// Asks for a table to be adopted.
    Want(TableName),
}

/// From the feed to a node. The frame's id is the number of an ask, or zero, so that one encoding
/// of a mark serves every node.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Down {
    /// A mark that is fresh for the ask.
    Mark(Mark),
    /// No holder can now answer from before the mark that answered the ask.
    Confirmed,
}

/// "The origin has reached this position, by these changes."
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Mark {
    /// The feed's number in the catalog.
    pub feed: u64,
    /// Rises with each mark of one feed.
    pub serial: u64,
    pub position: Position,
    /// Every table that is cached, if that may have changed.
    pub tables: Option<Vec<CachedTable>>,
    /// All since the stream's last mark. `None` if there was none, or the feed has had to go back
    /// to its checkpoint: the node then reads what it lacks from the table logs.
    pub changes: Option<Vec<TableChanges>>,
}

/// A table that holders may keep sets of.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct CachedTable {
    pub schema: Arc<Schema>,
    /// Sets that were kept under another version are void.
    pub version: u64,
    /// Of its definition in the origin, under this version.
    pub fingerprint: u64,
    /// Only a load that starts at this offset or later may be kept.
    pub since: u64,
    /// How long a set may be served after its load began.
    pub ttl: Option<std::time::Duration>,
    /// The offset of the table's last change up to the mark.
    pub last: u64,
}

pub(crate) fn send(stream: &Outbox<Frame>, id: u64, payload: bytes::Bytes) {
    let bytes = payload.len();
    stream.push_or_close(Frame { id, group: None, payload }, bytes);
}

impl Up {
    pub fn send(&self, stream: &Outbox<Frame>) {
        send(stream, 0, codec::WIRE.encode(self));
    }
}
