//! Openraft's types, and the records that stand for them on disk and on the wire.

use std::collections::BTreeSet;
use std::fmt;

use bytes::Bytes;
use openraft::impls::leader_id_adv::LeaderId;
use openraft::type_config::alias::{EntryOf, LogIdOf, SnapshotOf, StoredMembershipOf, VoteOf};
use openraft::{EmptyNode, EntryPayload};
use serde::{Deserialize, Serialize};

openraft::declare_raft_types!(
    /// Every Raft group has the same types: commands and outputs are encoded records.
    pub(crate) Types: D = Encoded, R = Bytes, Node = EmptyNode
);

/// An encoded command. It may hold users' rows, so it shows only its size.
#[derive(Clone)]
pub(crate) struct Encoded(pub Bytes);

impl fmt::Display for Encoded {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} bytes", self.0.len())
    }
}

impl fmt::Debug for Encoded {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Vote {
    pub term: u64,
    pub node: u64,
    committed: bool,
}

impl From<VoteOf<Types>> for Vote {
    fn from(vote: VoteOf<Types>) -> Self {
        Self { term: vote.leader_id.term, node: vote.leader_id.node_id, committed: vote.committed }
    }
}

impl From<Vote> for VoteOf<Types> {
    fn from(Vote { term, node, committed }: Vote) -> Self {
        Self { leader_id: LeaderId { term, node_id: node }, committed }
    }
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct LogId {
    term: u64,
    node: u64,
    index: u64,
}

impl From<LogIdOf<Types>> for LogId {
    fn from(id: LogIdOf<Types>) -> Self {
        Self { term: id.leader_id.term, node: id.leader_id.node_id, index: id.index }
    }
}

impl From<LogId> for LogIdOf<Types> {
    fn from(LogId { term, node, index }: LogId) -> Self {
        Self { leader_id: LeaderId { term, node_id: node }, index }
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Membership {
    /// The voters: one set, or the old and the new while they are changing.
    voters: Vec<BTreeSet<u64>>,
    nodes: Vec<u64>,
}

impl From<&openraft::Membership<u64, EmptyNode>> for Membership {
    fn from(membership: &openraft::Membership<u64, EmptyNode>) -> Self {
        let nodes = membership.nodes().map(|(id, _)| *id).collect();
        Self { voters: membership.get_joint_config().clone(), nodes }
    }
}

impl From<Membership> for openraft::Membership<u64, EmptyNode> {
    fn from(membership: Membership) -> Self {
        Self::new_with_defaults(membership.voters, membership.nodes)
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Entry {
    id: LogId,
    payload: Payload,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
enum Payload {
    Blank,
    Command(Bytes),
    Membership(Membership),
}

impl From<EntryOf<Types>> for Entry {
    fn from(entry: EntryOf<Types>) -> Self {
        let payload = match entry.payload {
            EntryPayload::Blank => Payload::Blank,
            EntryPayload::Normal(Encoded(command)) => Payload::Command(command),
            EntryPayload::Membership(membership) => Payload::Membership((&membership).into()),
        };
        Self { id: entry.log_id.into(), payload }
    }
}

impl From<Entry> for EntryOf<Types> {
    fn from(entry: Entry) -> Self {
        let payload = match entry.payload {
            Payload::Blank => EntryPayload::Blank,
            Payload::Command(command) => EntryPayload::Normal(Encoded(command)),
            Payload::Membership(membership) => EntryPayload::Membership(membership.into()),
        };
        Self { log_id: entry.id.into(), payload }
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Snapshot {
    last: Option<LogId>,
    membership_at: Option<LogId>,
    membership: Membership,
    state: Bytes,
}

impl From<SnapshotOf<Types, Bytes>> for Snapshot {
    fn from(snapshot: SnapshotOf<Types, Bytes>) -> Self {
        let stored = snapshot.meta.last_membership;
        Self {
            last: snapshot.meta.last_log_id.map(Into::into),
            membership_at: stored.log_id().map(Into::into),
            membership: stored.membership().into(),
            state: snapshot.snapshot,
        }
    }
}

impl From<Snapshot> for SnapshotOf<Types, Bytes> {
    fn from(snapshot: Snapshot) -> Self {
        let at = snapshot.membership_at.map(Into::into);
        let meta = openraft::SnapshotMeta {
            last_log_id: snapshot.last.map(Into::into),
            last_membership: StoredMembershipOf::<Types>::new(at, snapshot.membership.into()),
        };
        Self { meta, snapshot: snapshot.state }
    }
}
