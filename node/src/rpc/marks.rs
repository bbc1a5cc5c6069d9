//! The messages between a node and the feed. They travel on one ordered stream each way.
//!
//! A *mark* says that the origin has reached a position, and by which changes. The feed sends marks
//! as it reads the change stream. A node can also *request* one. The mark that answers a request is
//! *fresh* for it: it covers every commit that the origin had made when the request was sent. A
//! fresh mark also renews the node's lease.

use std::sync::Arc;

use rowhouse_proto::peer::Frame;
use rowhouse_runtime::outbox::Outbox;
use rowhouse_types::{NodeId, Position, Schema, TableChanges, TableName, codec};
use serde::{Deserialize, Serialize};

/// One run of one node. The feed records leases by run, because a node that restarts does not know
/// which leases its earlier run had passed on to near caches.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct HolderId {
    pub node: NodeId,
    pub run: u64,
}

/// From a node to the feed.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum ToFeed {
    /// The first message. The flag says that the node has run for `max_staleness`, so that no lease
    /// from an earlier run of it can still be live.
    Hello(HolderId, bool),
    /// The node gives up its lease. Neither it nor its near caches hold anything, or will again.
    Release,
    /// Requests a fresh mark. A node's requests have rising numbers, and the answer to one also
    /// answers all before it.
    Request(u64),
    /// The node and its near caches have applied the marks up to this serial.
    Applied(u64),
    /// Asks the feed to adopt a table, which means to start streaming its changes.
    Adopt(TableName),
}

/// From the feed to a node. The number of the request that a message answers, or zero, travels as
/// the frame's id. So a mark is encoded once, however many nodes get it.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum FromFeed {
    Mark(Mark),
    /// No holder anywhere can now answer from before the mark that answered the request.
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
    /// Every change since the previous mark on this link. It is `None` on a new link, and when the
    /// feed has gone back to its checkpoint. The node then reads what it lacks from the table logs.
    pub changes: Option<Vec<TableChanges>>,
}

/// A table that holders may keep sets of.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct CachedTable {
    pub schema: Arc<Schema>,
    /// Sets that were kept under another version are void.
    pub version: u64,
    /// A hash of the table's definition in the origin, as it was when this version was adopted.
    pub fingerprint: u64,
    /// Only a load that starts at this offset or later may be kept.
    pub since: u64,
    /// How long a set may be served after its load began.
    pub ttl: Option<std::time::Duration>,
    /// The offset of the table's last change up to the mark.
    pub last: u64,
}

/// Queues a frame. A receiver that has fallen too far behind loses its link, and never a message.
pub(crate) fn send(stream: &Outbox<Frame>, id: u64, payload: bytes::Bytes) {
    let bytes = payload.len();
    stream.push_or_close(Frame { id, group: None, payload }, bytes);
}

impl ToFeed {
    pub fn send(&self, stream: &Outbox<Frame>) {
        send(stream, 0, codec::WIRE.encode(self));
    }
}
