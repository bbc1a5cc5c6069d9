//! The requests that one node makes of another, apart from those of Raft and of the feed.
//!
//! They are encoded by position, so a new variant goes at the end, and may be sent only once the
//! cluster has agreed on a wire version that has it.

use std::time::Duration;

use rowhouse_sql::Query;
use rowhouse_store::groups::Named;
use rowhouse_types::{Columns, CommitId, Key, NodeId, TableName};
use serde::{Deserialize, Serialize};

/// A request to a node itself, and not to one of its Raft replicas.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum NodeRequest {
    /// Answered with whether the node is still coordinating this commit.
    IsRunning(CommitId),
    /// Answered with the node's part of the status.
    Report,
    /// Answered with whether the node would take on a log's leadership.
    CanLead,
    /// From a node that holds these sets, to one that should.
    Offer(NodeId, SetNames),
    /// Answered with those of the sets that the node holds.
    Export(SetNames),
    /// Answered with how each shape of SQL statement has fared on the node, in the form of version 1.
    Queries,
    /// Answered with the query's rows, if the node can give them from memory.
    Evaluate(Box<BoundQuery>),
    /// Answered with how it would give them, if it could.
    Explain(Box<BoundQuery>),
    /// Control values for the node to hold.
    Fill(Vec<Named>),
    /// Answered with the node's share of the cache groups.
    Groups,
    /// Answered with the counts behind the console's charts.
    ChartCounts,
    /// Answered with why the node cannot read the change stream, if it is the feed. From version 2.
    FeedError,
    /// Answered with how the reads of each shape and each table have fared on the node. From version 2.
    Usage,
    /// Answered with the node's last hour. From version 2.
    History,
}

/// The names of some sets of one version of a table.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct SetNames {
    pub table: TableName,
    pub version: u64,
    pub columns: Columns,
    pub keys: Vec<Key>,
}

/// A query with its arguments, and the conditions under which a node may answer it from memory.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct BoundQuery {
    pub query: Query,
    /// The version that each of its tables had when it was planned.
    pub versions: Vec<u64>,
    /// The session's own bound on staleness, if that is tighter than the cluster's.
    pub max_staleness: Option<Duration>,
}
