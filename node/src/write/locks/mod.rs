//! The locks that a commit takes in the table logs, and the origin connection that they name.
//!
//! Every lock names the connection that its commit will use, and a commit never changes its
//! connection. That is the *fence* against a coordinator that is only slow:
//!
//! 1. A coordinator takes its locks, sends its writes, and freezes.
//! 2. The log's leader takes it for dead. If it just released the locks, another commit could check
//!    its reads while the first could still commit behind it.
//! 3. So the leader ends the named connection, sees it gone, and only then releases them
//!    (`abandoned`).
//!
//! For the same reason, a coordinator releases its own locks only once its connection is known to
//! be idle or gone.

mod abandoned;
mod aliases;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::join_all;
use parking_lot::Mutex;
use rowhouse_config::Locking;
use rowhouse_origin::{Lookup, Origin, Writer, check_claim};
use rowhouse_raft::{Grant, Lock, Mode, Route, Wanted};
use rowhouse_runtime::tasks::Tasks;
use rowhouse_types::{
    CommitId, ConnectionId, Key, Result, Schema, TableName, error, invariant, planted, point,
};
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::{Instant, timeout, timeout_at};
use xxhash_rust::xxh3::xxh3_64;

use self::aliases::{Aliases, KnownAliases};
use super::in_time;
use super::plan::{Checked, Planned};
use crate::cluster::Cluster;
use crate::source::TableLimit;

/// A commit keeps its connection while it waits for locks. One table may tie up this many of a
/// node's connections, so that commits to other tables still get theirs.
const TABLE_CONNECTIONS_MAX: usize = 6;

/// How many validated connections are remembered. It is several times as many as a node has open.
const VALIDATED_MAX: usize = 64;

const ROLLBACK_WAIT: Duration = Duration::from_millis(500);

/// A lock that is not released in this time is left for its log's leader to release.
const RELEASE_WAIT: Duration = Duration::from_secs(3);

/// This node's side of locking.
pub(crate) struct Locks {
    cluster: Arc<Cluster>,
    origin: Arc<dyn Origin>,
    tasks: Tasks,
    /// The owners of the locks that this node may hold, and will itself release.
    owners: Mutex<BTreeSet<CommitId>>,
    connections: TableLimit,
    aliases: Aliases,
    /// The connections that have passed [`Locks::validate`], newest first.
    validated: Mutex<VecDeque<ConnectionId>>,
}

/// The granted locks of one commit or batch, with their connection. Dropping it rolls back whatever
/// is not committed, and then releases the locks.
pub(super) struct LockSet {
    wanted: BTreeMap<TableName, Wanted>,
    aliases: KnownAliases,
    /// `None` only while it is being dropped.
    acquired: Option<Acquired>,
    /// The least of its locks' grants.
    pub grant: Grant,
}

struct Acquired {
    locks: Arc<Locks>,
    /// New for each acquisition, so that a late release of one cannot undo the next.
    owner: CommitId,
    writer: Box<dyn Writer>,
    permits: Vec<OwnedSemaphorePermit>,
    /// The logs that have been asked for a lock, whether or not they have granted it.
    logs: Vec<Route>,
}

impl Locks {
    pub fn new(cluster: Arc<Cluster>, origin: Arc<dyn Origin>, tasks: Tasks) -> Self {
        let (owners, connections, aliases, validated) = Default::default();
        Self { cluster, origin, tasks, owners, connections, aliases, validated }
    }

    /// Whether this node is still working on the commit that owns some lock.
    pub fn is_running(&self, owner: CommitId) -> bool {
        self.owners.lock().contains(&owner)
    }

    pub fn is_idle(&self) -> bool {
        self.owners.lock().is_empty()
    }

    /// Whether the config has this table locked row by row.
    pub(super) fn locks_rows(&self, table: &TableName) -> bool {
        self.cluster.catalog().state().settings.table(table).locking == Locking::Row
    }

    /// What to ask of each table's log. A set that is not a key locks its whole table, so that no
    /// row can join it.
    pub(super) fn wanted_for<'a>(
        &self,
        writes: impl IntoIterator<Item = &'a Planned>,
        reads: &[Checked],
    ) -> BTreeMap<TableName, Wanted> {
        let catalog = self.cluster.catalog().state();
        let mut wanted = BTreeMap::<TableName, Wanted>::new();
        let mut add = |schema: &Schema, key: Option<&Key>, mode| {
            // Two spellings of an inexact key would take different locks.
            let by_row = schema.is_exact(&schema.key)
                && catalog.settings.table(&schema.name).locking == Locking::Row;
            let row = key.filter(|_| by_row).map(|key| xxh3_64(key.as_bytes()));
            wanted.entry(schema.name.clone()).or_default().add(row, mode);
        };
        for Planned { write, key, .. } in writes {
            add(&write.schema, key.as_ref(), Mode::Exclusive);
        }
        for read in reads.iter().filter(|_| !planted!(SkipReadLocks)) {
            let Lookup { schema, columns, keys } = &read.lookup;
            keys.iter()
                .for_each(|key| add(schema, (*columns == schema.key).then_some(key), Mode::Shared));
        }
        wanted
    }

    /// Waits until a commit to these tables, given in order, may take a connection.
    pub(super) async fn connection_permits(
        &self,
        tables: impl Iterator<Item = &TableName>,
    ) -> Vec<OwnedSemaphorePermit> {
        let mut permits = Vec::new();
        for table in tables {
            permits.push(self.connections.acquire(table, TABLE_CONNECTIONS_MAX).await);
        }
        permits
    }

    /// Returns once every lock is granted. Tables are locked in the order of their names, so no two
    /// commits can deadlock.
    pub(super) async fn acquire(
        self: &Arc<Self>,
        mut wanted: BTreeMap<TableName, Wanted>,
        deadline: Instant,
    ) -> Result<LockSet> {
        let cluster = &self.cluster;
        if !cluster.hears_majority() {
            return Err(error!(
                Unavailable,
                "the cluster has no quorum; bring a majority of its nodes back"
            ));
        }
        if *cluster.lifecycle.is_draining.borrow() {
            return Err(error!(Unavailable, "the node is stopping"));
        }
        let aliases = self.aliases.of(
            &*self.origin,
            wanted.keys().cloned().collect(),
            cluster.renewal_period(),
        );
        let aliases = in_time(deadline, aliases).await?;
        aliases.widen(&mut wanted);
        for name in wanted.keys() {
            if cluster.register(name, deadline).await?.awaits_fence {
                self.await_fence(name, deadline).await;
            }
        }
        let permits = in_time(deadline, self.connection_permits(wanted.keys()).map(Ok)).await?;
        let writer = in_time(deadline, self.origin.writer()).await?;
        let (owner, connection) = (CommitId(rand::random()), writer.connection());
        in_time(deadline, self.validate(&connection, deadline)).await?;
        let routes = wanted.keys().map(|name| self.route(name)).collect::<Result<Vec<_>>>()?;

        // From here on, an error drops the set, and so releases whatever has been asked for.
        self.owners.lock().insert(owner);
        let mut set = LockSet { wanted, aliases, acquired: None, grant: Grant::Unrivalled };
        let acquired = set.acquired.insert(Acquired {
            locks: self.clone(),
            owner,
            writer,
            permits,
            logs: Vec::new(),
        });
        for (route, wanted) in routes.into_iter().zip(set.wanted.values().cloned()) {
            acquired.logs.push(route.clone());
            let lock =
                Lock { owner, coordinator: cluster.me(), connection: connection.clone(), wanted };
            set.grant = set.grant.min(cluster.raft.lock(&route, lock, deadline).await?);
            invariant!(set.grant != Grant::Waiting);
            point!(CommitLocking);
        }
        Ok(set)
    }

    /// When a log is replaced or another cluster takes over, every writer's connection is ended. A
    /// connection that is opened afterwards is not ended, and this node may not have heard the
    /// news. So before its first use the node must find out whether either has happened.
    async fn validate(&self, connection: &ConnectionId, deadline: Instant) -> Result<()> {
        if self.validated.lock().contains(connection) {
            return Ok(());
        }
        let (found, ()) =
            tokio::try_join!(self.origin.inspect(), self.cluster.raft.catch_up(deadline))?;
        check_claim(found.claim.map(|claim| claim.cluster), self.cluster.identity.cluster)?;
        let mut validated = self.validated.lock();
        validated.truncate(VALIDATED_MAX - 1);
        validated.push_front(connection.clone());
        Ok(())
    }

    /// Waits for a new log to open. A connection that was taken before then would be ended by the
    /// fence.
    async fn await_fence(&self, name: &TableName, deadline: Instant) {
        let mut catalog = self.cluster.catalog().subscribe();
        let open =
            catalog.wait_for(|it| it.tables.get(name).is_none_or(|table| !table.awaits_fence));
        drop(timeout_at(deadline, open).await);
    }

    fn route(&self, name: &TableName) -> Result<Route> {
        let catalog = self.cluster.catalog().state();
        let table = catalog.tables.get(name).filter(|table| !table.awaits_fence);
        table
            .map(|table| table.route())
            .ok_or_else(|| error!(Unavailable, "the log of {name} is being replaced"))
    }
}

impl LockSet {
    pub fn writer(&mut self) -> &mut dyn Writer {
        &mut *self.acquired.as_mut().expect("taken only on drop").writer
    }

    /// Fails unless these locks cover every name that the transaction's rows have.
    pub async fn check_aliases(&mut self) -> Result<()> {
        let Acquired { locks, writer, .. } = self.acquired.as_mut().expect("taken only on drop");
        locks.aliases.check(&mut **writer, &self.aliases).await
    }

    /// Whether these locks are on whole tables, and are all that `wanted` needs.
    pub fn covers(&self, wanted: &BTreeMap<TableName, Wanted>) -> bool {
        let has = |name| self.wanted.get(name).and_then(|held| held.table);
        wanted.iter().all(|(name, wanted)| has(name) >= wanted.strongest())
    }
}

impl Drop for LockSet {
    fn drop(&mut self) {
        // A runtime that is shutting down drops its tasks from outside itself.
        if let Some(acquired) =
            self.acquired.take().filter(|_| tokio::runtime::Handle::try_current().is_ok())
        {
            acquired.locks.tasks.clone().spawn(acquired.release());
        }
    }
}

impl Acquired {
    async fn release(self) {
        let Self { locks, owner, mut writer, permits, logs } = self;
        let is_idle = matches!(timeout(ROLLBACK_WAIT, writer.rollback()).await, Ok(Ok(())));
        let connection = writer.connection();
        drop((writer, permits));
        if is_idle || locks.origin.end_connection(&connection).await.is_ok() {
            point!(CommitReleasing);
            let deadline = Instant::now() + RELEASE_WAIT;
            join_all(logs.iter().map(|route| locks.cluster.raft.unlock(route, owner, deadline)))
                .await;
        }
        locks.owners.lock().remove(&owner);
    }
}
