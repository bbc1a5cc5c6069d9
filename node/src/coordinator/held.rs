//! An origin connection, and the locks that name it.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use rowhouse_origin::{Writer, check_claim};
use rowhouse_proto::{CommitId, ConnectionId, Result, TableName, error, invariant, point};
use rowhouse_raft::{Grant, Lock, Route, Wanted};
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::{Instant, timeout, timeout_at};

use super::aliases::{Aliases, Known};
use super::in_time;
use crate::context::Context;
use crate::turns::Turns;

/// A commit keeps its connection while it waits for locks. One table may tie up this many of a
/// node's connections, so that commits to other tables still get theirs.
const TABLE_CONNECTIONS_MAX: usize = 6;

/// Several times as many as a node has open.
const VETTED_MAX: usize = 64;

const ROLLBACK_WAIT: Duration = Duration::from_millis(500);

/// A lock that is not released in this time is left for its log's leader to reap.
const RELEASE_WAIT: Duration = Duration::from_secs(3);

/// The locks that this node may hold, and will itself release.
#[derive(Default)]
pub(crate) struct Running {
    owners: Mutex<BTreeSet<CommitId>>,
    turns: Turns,
    aliases: Aliases,
    /// The connections that have passed [`vet`], newest first.
    vetted: Mutex<VecDeque<ConnectionId>>,
}

impl Running {
    pub fn contains(&self, owner: CommitId) -> bool {
        self.owners.lock().contains(&owner)
    }

    pub fn is_idle(&self) -> bool {
        self.owners.lock().is_empty()
    }

    /// Waits until a commit to these tables, given in order, may take a connection.
    pub(super) async fn take_turns(
        &self,
        tables: impl Iterator<Item = &TableName>,
    ) -> Vec<OwnedSemaphorePermit> {
        let mut turns = Vec::new();
        for table in tables {
            turns.push(self.turns.take(table, TABLE_CONNECTIONS_MAX).await);
        }
        turns
    }
}

/// Dropping it rolls back what is not committed, and then releases the locks.
pub(super) struct Held {
    wanted: BTreeMap<TableName, Wanted>,
    aliases: Known,
    parts: Option<Parts>,
    /// The least of its locks' grants.
    pub grant: Grant,
}

struct Parts {
    context: Arc<Context>,
    /// New for each acquisition, so that a late release of one cannot undo the next.
    owner: CommitId,
    writer: Box<dyn Writer>,
    turns: Vec<OwnedSemaphorePermit>,
    /// The logs that have been asked.
    logs: Vec<Route>,
}

impl Held {
    /// Returns once every lock is granted.
    pub async fn acquire(
        context: &Arc<Context>,
        mut wanted: BTreeMap<TableName, Wanted>,
        deadline: Instant,
    ) -> Result<Self> {
        if !context.is_in_touch() {
            return Err(error!(
                Unavailable,
                "the cluster has no quorum; bring a majority of its nodes back"
            ));
        }
        if *context.is_draining.borrow() {
            return Err(error!(Unavailable, "the node is stopping"));
        }
        let aliases = context.running.aliases.of(context, wanted.keys().cloned().collect());
        let aliases = in_time(deadline, aliases).await?;
        aliases.widen(&mut wanted);
        for name in wanted.keys() {
            if context.register(name, deadline).await?.awaits_fence {
                await_fence(context, name, deadline).await;
            }
        }
        let turns =
            in_time(deadline, async { Ok(context.running.take_turns(wanted.keys()).await) })
                .await?;
        let writer = in_time(deadline, context.origin.writer()).await?;
        let (owner, coordinator, connection) =
            (CommitId(rand::random()), context.identity.node, writer.connection());
        in_time(deadline, vet(context, &connection, deadline)).await?;
        let routes = wanted.keys().map(|name| route(context, name)).collect::<Result<Vec<_>>>()?;
        context.running.owners.lock().insert(owner);
        let mut held = Self { wanted, aliases, parts: None, grant: Grant::Unrivalled };
        let parts = held.parts.insert(Parts {
            context: context.clone(),
            owner,
            writer,
            turns,
            logs: Vec::new(),
        });
        for (route, wanted) in routes.into_iter().zip(held.wanted.values().cloned()) {
            parts.logs.push(route.clone());
            let lock = Lock { owner, coordinator, connection: connection.clone(), wanted };
            held.grant = held.grant.min(context.groups.lock(&route, lock, deadline).await?);
            invariant!(held.grant != Grant::Waiting);
            point!(CommitLocking);
        }
        Ok(held)
    }

    pub fn writer(&mut self) -> &mut dyn Writer {
        &mut *self.parts.as_mut().expect("taken only on drop").writer
    }

    /// Fails unless these locks cover every name that the transaction's rows have.
    pub async fn check_aliases(&mut self) -> Result<()> {
        let Parts { context, writer, .. } = self.parts.as_mut().expect("taken only on drop");
        context.running.aliases.check(&mut **writer, &self.aliases).await
    }

    /// Whether these locks are on whole tables, and are all that `wanted` needs.
    pub fn covers(&self, wanted: &BTreeMap<TableName, Wanted>) -> bool {
        let has = |name| self.wanted.get(name).and_then(|held| held.table);
        wanted.iter().all(|(name, wanted)| has(name) >= wanted.strongest())
    }
}

/// When a log is replaced or another cluster takes over, every writer's connection is ended. So
/// before a new one is used, the node must find out whether either has happened.
async fn vet(context: &Context, connection: &ConnectionId, deadline: Instant) -> Result<()> {
    if context.running.vetted.lock().contains(connection) {
        return Ok(());
    }
    let (standing, ()) =
        tokio::try_join!(context.origin.inspect(), context.groups.catch_up(deadline))?;
    check_claim(standing.claim.map(|claim| claim.cluster), context.identity.cluster)?;
    let mut vetted = context.running.vetted.lock();
    vetted.truncate(VETTED_MAX - 1);
    vetted.push_front(connection.clone());
    Ok(())
}

/// Waits for a new log to open. A connection that was taken before then would be ended by the fence.
async fn await_fence(context: &Context, name: &TableName, deadline: Instant) {
    let mut catalog = context.groups.catalog().subscribe();
    let open = catalog.wait_for(|it| it.tables.get(name).is_none_or(|table| !table.awaits_fence));
    drop(timeout_at(deadline, open).await);
}

fn route(context: &Context, name: &TableName) -> Result<Route> {
    let catalog = context.groups.catalog().state();
    let table = catalog.tables.get(name).filter(|table| !table.awaits_fence);
    table
        .map(|table| table.route())
        .ok_or_else(|| error!(Unavailable, "the log of {name} is being replaced"))
}

impl Drop for Held {
    fn drop(&mut self) {
        // A runtime that is shutting down drops its tasks from outside itself.
        if let Some(parts) =
            self.parts.take().filter(|_| tokio::runtime::Handle::try_current().is_ok())
        {
            parts.context.clone().tasks.spawn(parts.release());
        }
    }
}

impl Parts {
    async fn release(self) {
        let Self { context, owner, mut writer, turns, logs } = self;
        let is_idle = matches!(timeout(ROLLBACK_WAIT, writer.rollback()).await, Ok(Ok(())));
        let connection = writer.connection();
        drop((writer, turns));
        if is_idle || context.origin.end_connection(&connection).await.is_ok() {
            point!(CommitReleasing);
            let deadline = Instant::now() + RELEASE_WAIT;
            join_all(logs.iter().map(|route| context.groups.unlock(route, owner, deadline))).await;
        }
        context.running.owners.lock().remove(&owner);
    }
}
