//! The node as a member of its cluster: who it is, who the others are, and its Raft replicas.
//!
//! Two things say who the members are. The *catalog*, a Raft group that every node follows, has the
//! list that all agree on. Gossip says which of them seem alive just now. Nothing that a promise
//! rests on uses gossip: it only decides where work is sent.

pub(crate) mod claiming;
pub(crate) mod data_dir;
mod identity;
pub(crate) mod joining;
mod leadership;
mod lease_wait;
mod lifecycle;
pub(crate) mod placement;
mod row_files;
pub(crate) mod upgrade;
mod waiting;

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use futures_util::future::join_all;
use rowhouse_membership::Gossip;
use rowhouse_membership::placement::Members;
use rowhouse_raft::catalog::{self, Command};
use rowhouse_raft::{Catalog, Peers, Replica, Replicas, Staleness};
use rowhouse_types::{Key, NodeId, Result, TableName, error, routing};
use serde::de::DeserializeOwned;
use tokio::time::{Instant, timeout_at};

pub(crate) use self::identity::Identity;
pub(crate) use self::lease_wait::LeaseWait;
pub(crate) use self::lifecycle::{Lifecycle, TRANSACTIONS_WAIT};
use crate::rpc::NodeRequest;

/// How long each node is given for its part of a report.
pub(crate) const GATHER_TIMEOUT: Duration = Duration::from_millis(500);

pub(crate) struct Cluster {
    pub identity: Identity,
    /// Where the others reach this node.
    pub address: SocketAddr,
    pub peers: Arc<Peers>,
    /// This node's replicas of the catalog and of some table logs.
    pub raft: Replicas,
    pub gossip: Gossip,
    pub lifecycle: Lifecycle,
    /// The length of the last lease that this node was granted, or zero.
    pub lease_micros: AtomicU64,
}

/// The live members at one moment, among which sets are shared out.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Owners(Vec<NodeId>);

impl Cluster {
    pub fn me(&self) -> NodeId {
        self.identity.node
    }

    pub fn catalog(&self) -> &Replica<Catalog> {
        self.raft.catalog()
    }

    /// How long this node's leases last, which the feed says with each. Another holder may have a longer
    /// one, so a wait for leases to run out must not go by this.
    pub fn max_staleness(&self) -> Duration {
        match self.lease_micros.load(Relaxed) {
            0 => self.identity.max_staleness,
            micros => Duration::from_micros(micros),
        }
    }

    /// Records the length of a lease that has come, and returns that of the one before.
    pub fn note_lease(&self, length: Duration) -> Duration {
        let before = self.max_staleness();
        self.lease_micros.store(length.as_micros() as u64, Relaxed);
        before
    }

    /// How long leases last by this node's replica of the catalog, which may be behind.
    pub fn staleness(&self) -> Staleness {
        let changed = self.catalog().state().staleness();
        changed.unwrap_or(Staleness::founding(self.identity.max_staleness))
    }

    /// How often leases are renewed. Several renewals in a row can fail before one runs out.
    pub fn renewal_period(&self) -> Duration {
        self.max_staleness() / 5
    }

    /// Whether every lease from an earlier run of this node, or of its near caches, has run out.
    pub fn is_sole_run(&self) -> bool {
        self.lifecycle.started.elapsed() > self.identity.earlier_leases
    }

    /// The members that can be given work. `lost` is left empty: only `placement` keeps track of
    /// it.
    pub fn members(&self) -> Members {
        let all: BTreeSet<_> = {
            let catalog = self.catalog().state();
            catalog.members.keys().copied().filter(|node| !catalog.leaving.contains(node)).collect()
        };
        let alive = self.gossip.alive().into_keys().filter(|node| all.contains(node)).collect();
        Members { all, alive, ..Members::default() }
    }

    pub fn owners(&self) -> Owners {
        Owners(self.members().alive.into_iter().collect())
    }

    /// How many nodes should hold each of a table's sets.
    pub fn copies_of(&self, table: &TableName) -> usize {
        self.catalog().state().settings.table(table).copies.count()
    }

    /// Whether this node hears from a majority of the catalog's voters.
    pub fn hears_majority(&self) -> bool {
        let (voters, alive) = (self.catalog().voters(), self.gossip.alive());
        2 * voters.iter().filter(|voter| alive.contains_key(voter)).count() > voters.len()
    }

    /// A table's entry in the catalog. If it has none, one is made, with a new table log.
    pub async fn register(&self, name: &TableName, deadline: Instant) -> Result<catalog::Table> {
        let mut catalog = self.catalog().subscribe();
        let placements: Vec<_> = {
            let catalog = catalog.borrow();
            if let Some(table) = catalog.tables.get(name) {
                return Ok(table.clone());
            }
            catalog.tables.values().map(|table| table.placement.clone()).collect()
        };
        let founders = self.members().place_new(&placements);
        let behind = || error!(Unavailable, "this node has not caught up with its cluster");
        if founders.is_empty() {
            return Err(behind());
        }
        self.raft.propose(Command::Register(name.clone(), founders), deadline).await?;
        let registered = catalog.wait_for(|catalog| catalog.tables.contains_key(name));
        let found = timeout_at(deadline, registered).await.ok().and_then(Result::ok);
        found.map(|catalog| catalog.tables[name].clone()).ok_or_else(behind)
    }

    /// Sends a request to another node, and waits for its answer.
    pub async fn call<T: DeserializeOwned>(
        &self,
        node: NodeId,
        request: &NodeRequest,
        timeout: Duration,
    ) -> Result<T> {
        self.peers.call(node, None, request, timeout).await
    }

    /// Sends a request to every live node, and takes this node's answer from `own`. A node that
    /// does not answer in time is given the default.
    pub async fn gather<T: DeserializeOwned + Default>(
        &self,
        request: &NodeRequest,
        own: impl Fn() -> T,
    ) -> BTreeMap<NodeId, T> {
        let own = &own;
        let answer_of = |node: NodeId| async move {
            match node == self.me() {
                true => (node, own()),
                false => (node, self.call(node, request, GATHER_TIMEOUT).await.unwrap_or_default()),
            }
        };
        join_all(self.gossip.alive().into_keys().map(answer_of)).await.into_iter().collect()
    }
}

impl Owners {
    /// The nodes that should hold the set with this key, in order of preference.
    pub fn of(&self, key: &Key, copies: usize) -> Vec<NodeId> {
        routing::owners(routing::hash(key.as_bytes()), &self.0, copies)
    }

    pub fn contains(&self, node: NodeId) -> bool {
        self.0.contains(&node)
    }
}
