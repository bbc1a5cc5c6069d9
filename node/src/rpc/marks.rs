//! The messages between a node and the feed. They travel on one ordered stream each way.
//!
//! A *mark* says that the origin has reached a position, and by which changes. The feed sends marks
//! as it reads the change stream. A node can also *request* one. The mark that answers a request is
//! *fresh* for it: it covers every commit that the origin had made when the request was sent. One
//! that covers every definition too renews the node's lease.
//!
//! The variants that are marked as being from version 2 are sent only once the catalog says that
//! every member reads that version of the wire.

use std::sync::Arc;
use std::time::Duration;

use rowhouse_origin::Coverage;
use rowhouse_proto::peer::Frame;
use rowhouse_runtime::outbox::Outbox;
use rowhouse_types::{NodeId, Position, Schema, TableChanges, TableName, Xid, codec};
use serde::{Deserialize, Serialize};

/// The first wire version with [`Ask`] and recalls.
pub(crate) const ASKING_VERSION: u8 = 2;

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
    /// The only request of version 1. It is for [`Coverage::All`], and is to be confirmed.
    Request(u64),
    /// The node and its near caches have applied the marks up to this serial.
    Applied(u64),
    /// Asks the feed to adopt a table, which means to start streaming its changes.
    Adopt(TableName),
    /// From version 2.
    Ask(Ask),
    /// The node may come to hold something of these tables, as well as of those that it has named
    /// before. Until it first says this, it is taken to hold something of all. From version 2.
    Holds(Vec<TableName>),
    /// From version 2.
    Silence(Silence),
}

/// How long it is since a node was in the quorum of a leader of the catalog, before some Raft term.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Silence {
    pub before_term: u64,
    pub length: Duration,
}

/// A node's requests have rising numbers. The answer to one also answers all before it, and the
/// same goes for its confirmation.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Ask {
    pub number: u64,
    pub need: Need,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Need {
    /// A lease. It may wait a moment for the other nodes' renewals.
    Renewal,
    /// A fresh mark.
    Mark(Coverage),
    /// A fresh mark, and then its confirmation.
    Confirmation(Coverage),
    /// The confirmation of the marks that have these transactions, which are in the stream. No mark
    /// answers it.
    Commits(Vec<Xid>),
}

/// From the feed to a node. The number of the request that a message answers, or zero, travels as
/// the frame's id. So a mark is encoded once, however many nodes get it.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum FromFeed {
    /// It comes with a lease for each node whose request it answers, of the `max_staleness` that the
    /// cluster was founded with.
    Mark(Mark),
    /// No holder anywhere can now answer from before the commits that the request was for.
    Confirmed,
    /// From version 2.
    MarkWithoutLease(Mark),
    /// The node and its near caches must give up their leases, and then report this serial as
    /// applied. From version 2.
    Recall(u64),
    /// As `Confirmed`, once this node and its near caches have applied the marks up to this serial.
    /// That spares a writer's own node a round trip. From version 2.
    ConfirmedOnceApplied(u64),
    /// As `Mark`, with leases of another length. From version 2.
    MarkWithLease(Mark, Duration),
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
    pub ttl: Option<Duration>,
    /// The offset of the table's last change up to the mark.
    pub last: u64,
}

/// Queues a frame. A receiver that has fallen too far behind loses its link, and never a message.
pub(crate) fn send(stream: &Outbox<Frame>, id: u64, payload: bytes::Bytes) {
    let bytes = payload.len();
    stream.push_or_close(Frame { id, group: None, payload }, bytes);
}

/// As [`send`], for a frame that answers no request and can go with the next.
pub(crate) fn send_later(stream: &Outbox<Frame>, payload: bytes::Bytes) {
    let bytes = payload.len();
    stream.push_quietly(Frame { id: 0, group: None, payload }, bytes);
}

impl ToFeed {
    pub fn send(&self, stream: &Outbox<Frame>) {
        let is_new = matches!(self, Self::Ask(_) | Self::Holds(_) | Self::Silence(_));
        send(stream, 0, encode(self, is_new));
    }
}

impl FromFeed {
    pub fn encode(&self) -> bytes::Bytes {
        encode(self, !matches!(self, Self::Mark(_) | Self::Confirmed))
    }
}

fn encode(message: &impl Serialize, is_new: bool) -> bytes::Bytes {
    codec::WIRE.encode_as(if is_new { ASKING_VERSION } else { codec::WIRE.oldest }, message)
}
