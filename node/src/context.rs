//! What all of a node's parts share.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use rowhouse_membership::Gossip;
use rowhouse_membership::placement::Members;
use rowhouse_origin::Origin;
use rowhouse_proto::tasks::Tasks;
use rowhouse_proto::{Result, TableName, error};
use rowhouse_raft::catalog::{self, Command};
use rowhouse_raft::{Groups, Peers};
use tokio::sync::{Semaphore, watch};
use tokio::time::{Instant, timeout_at};

use crate::asks::Asks;
use crate::coordinator::{Convoys, Reservations, Running};
use crate::feed::Followers;
use crate::groups::Desk;
use crate::holder::Holder;
use crate::identity::Identity;
use crate::loaders::CodeLoaders;
use crate::loads::Loads;
use crate::metrics::Metrics;
use crate::schemas::Schemas;
use crate::security::Security;
use crate::spread::Copies;
use crate::sql::Shapes;

pub(crate) struct Context {
    pub identity: Identity,
    pub address: SocketAddr,
    pub tasks: Tasks,
    pub origin: Arc<dyn Origin>,
    pub peers: Arc<Peers>,
    pub groups: Groups,
    pub gossip: Gossip,
    pub holder: Holder,
    pub security: Security,
    pub asks: Asks,
    pub desk: Desk,
    pub metrics: Metrics,
    /// Whether the node has a SQL port.
    pub serves_sql: bool,
    pub schemas: Schemas,
    pub shapes: Shapes,
    pub loads: Loads,
    pub running: Running,
    pub convoys: Convoys,
    pub reservations: Reservations,
    pub code_loaders: CodeLoaders,
    /// Set once the cluster has this node's config and loaders.
    pub is_configured: watch::Sender<bool>,
    pub copies: Copies,
    pub scans: Semaphore,
    pub started: Instant,
    /// Set once the node has begun to stop or to leave. It then takes no new work.
    pub is_draining: watch::Sender<bool>,
    /// Cleared to make the saver finish. It has, once this has no receiver.
    pub is_saving: watch::Sender<bool>,
    /// Set once the feed has heard that the node has given up its lease.
    pub has_released: watch::Sender<bool>,
    pub has_left: watch::Sender<bool>,
    /// Set while this node is the feed.
    pub followers: watch::Sender<Option<Arc<Followers>>>,
    /// Set once, when the node is first a member that has caught up.
    pub ready: watch::Sender<bool>,
}

impl Context {
    pub fn max_staleness(&self) -> Duration {
        self.identity.max_staleness
    }

    /// Whether every lease from an earlier run of this node, or of its near caches, has run out.
    pub fn is_sole_run(&self) -> bool {
        self.started.elapsed() > self.max_staleness()
    }

    /// Whether the holder is within a tighter bound than the cluster's, if need be after a mark.
    pub async fn is_fresh_enough(&self, bound: Option<Duration>) -> bool {
        bound.is_none_or(|bound| self.holder.is_within(bound, self.max_staleness()))
            || self.holder.is_leased() && self.asks.fresh_mark(crate::reads::MARK_WAIT).await
    }

    /// Whether it has caught up, and has not begun to stop.
    pub fn is_serving(&self) -> bool {
        *self.ready.borrow() && !*self.is_draining.borrow()
    }

    /// How often leases are renewed. Several renewals in a row can fail before one runs out.
    pub fn renewal_period(&self) -> Duration {
        self.max_staleness() / 5
    }

    /// The members that can be given work. Only the catalog's leader knows which are lost.
    pub fn members(&self) -> Members {
        let all: std::collections::BTreeSet<_> = {
            let catalog = self.groups.catalog().state();
            catalog.members.keys().copied().filter(|node| !catalog.leaving.contains(node)).collect()
        };
        let alive = self.gossip.alive().into_keys().filter(|node| all.contains(node)).collect();
        Members { all, alive, ..Members::default() }
    }

    /// Whether this node hears from a majority of the catalog's voters.
    pub fn is_in_touch(&self) -> bool {
        let (voters, alive) = (self.groups.catalog().voters(), self.gossip.alive());
        2 * voters.iter().filter(|voter| alive.contains_key(voter)).count() > voters.len()
    }

    /// A table's entry in the catalog, which is made if it has none.
    pub async fn register(&self, name: &TableName, deadline: Instant) -> Result<catalog::Table> {
        let mut catalog = self.groups.catalog().subscribe();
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
        self.groups.propose(Command::Register(name.clone(), founders), deadline).await?;
        let registered = catalog.wait_for(|catalog| catalog.tables.contains_key(name));
        let found = timeout_at(deadline, registered).await.ok().and_then(Result::ok);
        found.map(|catalog| catalog.tables[name].clone()).ok_or_else(behind)
    }
}
