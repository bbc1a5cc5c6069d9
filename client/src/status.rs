//! A report on the cluster.

use rowhouse_proto::pb;
use serde::Serialize;

/// The cluster, as one node sees it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Status {
    /// Every member, by address.
    pub nodes: Vec<NodeStatus>,
    /// Every table that has been used, by name.
    pub tables: Vec<TableStatus>,
    /// The node that reads the origin's change stream. `None` during an election.
    pub feed: Option<String>,
    /// Why that node cannot read the stream, with the remedy. Every read then goes to the origin.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub feed_error: Option<String>,
}

/// One member.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct NodeStatus {
    /// Its advertised address.
    pub address: String,
    /// Whether gossip has heard from it lately.
    pub alive: bool,
    /// Whether it is handing its work to the others.
    pub leaving: bool,
    /// How many sets it holds. Zero if it did not answer.
    pub sets: u64,
    /// The memory that they take.
    pub bytes: u64,
}

/// One table.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct TableStatus {
    /// The table's name, with its schema: `public.track`.
    pub name: String,
    /// The node that leads its log. `None` during an election.
    pub leader: Option<String>,
    /// The nodes that replicate its log.
    pub voters: Vec<String>,
    /// Why every read of it goes to the origin. `None` if it is cached.
    pub uncached: Option<String>,
}

impl Status {
    pub(crate) fn new(reply: pb::StatusReply) -> Self {
        let given = |text: String| (!text.is_empty()).then_some(text);
        let node = |pb::NodeStatus { address, alive, leaving, sets, bytes }| NodeStatus {
            address,
            alive,
            leaving,
            sets,
            bytes,
        };
        let table = |pb::TableStatus { name, leader, voters, uncached }| TableStatus {
            name,
            leader: given(leader),
            voters,
            uncached: given(uncached),
        };
        Self {
            nodes: reply.nodes.into_iter().map(node).collect(),
            tables: reply.tables.into_iter().map(table).collect(),
            feed: given(reply.feed),
            feed_error: given(reply.feed_error),
        }
    }
}
