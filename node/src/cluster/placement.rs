//! Replica placement: keeps every Raft group on the nodes where it should be.
//!
//! Each node runs one loop, which compares what the catalog says with what it finds, and starts a
//! *job* for each difference:
//!
//! - Any node joins the catalog if it is not listed, and opens or closes its replicas of table
//!   logs.
//! - A table log's leader changes the log's voters to those of its placement.
//! - The catalog's leader chooses the catalog's own voters, and every log's placement.
//!
//! Every job is safe to repeat, so one that fails is simply found to be needed again.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rowhouse_membership::placement::{Members, VOTERS};
use rowhouse_origin::Origin;
use rowhouse_raft::catalog::{Command, Leased, Table};
use rowhouse_raft::{RaftGroupId, Replica, TableLog};
use rowhouse_runtime::tasks::Tasks;
use rowhouse_types::{ErrorKind, NodeId, Result, TableName};
use tokio::time::{Instant, timeout};

use super::leadership::{HAND_OVER_PAUSE, HEARTBEAT_WAIT};
use super::{Cluster, upgrade};

const PERIOD: Duration = Duration::from_millis(250);
const PERIOD_UNTIL_READY: Duration = Duration::from_millis(20);
/// How often the table logs are looked at while each is as it should be.
const SETTLED_PERIOD: Duration = Duration::from_secs(1);
const JOB_TIMEOUT: Duration = Duration::from_secs(3);

/// A log's other founders leave it to the first for this long, so that the first comes to lead.
const FOUNDING_DELAY: Duration = Duration::from_secs(1);

/// A node that has had no lease for this long asks whether it is still a member.
const DOUBT_PERIOD: Duration = Duration::from_secs(2);

const REPLACE_AFTER_DEFAULT: Duration = Duration::from_secs(60);

struct Placement {
    cluster: Arc<Cluster>,
    origin: Arc<dyn Origin>,
    tasks: Tasks,
    /// The Raft groups with a job under way. Each has one at a time.
    busy: Arc<Mutex<BTreeSet<RaftGroupId>>>,
    /// When this node first found each log placed on it.
    first_seen: BTreeMap<RaftGroupId, Instant>,
    /// When each member that seems dead was first found so.
    last_alive: BTreeMap<NodeId, Instant>,
    /// When this node last had a sign that it is a member, or asked for one.
    reassured: Instant,
    /// When the table logs are next looked at, if the catalog does not change.
    logs_due: Instant,
}

/// Runs for as long as the node does. `is_leased` says whether the node has a lease just now.
pub(crate) async fn run(
    cluster: Arc<Cluster>,
    origin: Arc<dyn Origin>,
    tasks: Tasks,
    is_leased: impl Fn() -> bool,
) {
    let mut catalog = cluster.catalog().subscribe();
    let (busy, first_seen, last_alive) = Default::default();
    let mut placement = Placement {
        cluster,
        origin,
        tasks,
        busy,
        first_seen,
        last_alive,
        reassured: Instant::now(),
        logs_due: Instant::now(),
    };
    let mut has_changed = true;
    loop {
        placement.tend_membership(is_leased());
        if has_changed || placement.logs_due <= Instant::now() {
            let tables = catalog.borrow_and_update().tables.values().cloned().collect();
            placement.tend_logs(tables);
        }
        placement.compact_and_rest().await;
        let period = if placement.check_ready(is_leased()) { PERIOD } else { PERIOD_UNTIL_READY };
        let due = placement.cluster.lifecycle.next_round(period);
        has_changed = tokio::time::timeout_at(due, catalog.changed()).await.is_ok();
    }
}

impl Placement {
    fn tend_membership(&mut self, is_leased: bool) {
        let cluster = self.cluster.clone();
        let (me, catalog) = (cluster.me(), cluster.catalog());
        let members = catalog.state().members.clone();
        let is_listed = members.get(&me) == Some(&cluster.address);
        // Gossip hears of a node's new address before a quorum can record it.
        cluster.peers.learn(members.into_iter().chain(cluster.gossip.alive()));
        let members = self.members();
        if is_leased || catalog.leading_term().is_some() {
            self.reassured = Instant::now();
        }
        // Nobody tells a node that was removed while it was away. It just gets no lease.
        if !is_listed || self.reassured.elapsed() > DOUBT_PERIOD {
            self.reassured = Instant::now();
            self.start_job(RaftGroupId::CATALOG, join(cluster));
        } else if catalog.leading_term().is_some() {
            self.start_job(
                RaftGroupId::CATALOG,
                lead_catalog(cluster, self.origin.clone(), members),
            );
        }
    }

    /// The members, and which of them are lost.
    fn members(&mut self) -> Members {
        let (mut members, now) = (self.cluster.members(), Instant::now());
        self.last_alive
            .retain(|node, _| members.all.contains(node) && !members.alive.contains(node));
        for node in members.all.difference(&members.alive) {
            self.last_alive.entry(*node).or_insert(now);
        }
        let wait = self.cluster.catalog().state().settings.configured.replace_after;
        let is_lost = |since: &Instant| now - *since > wait.unwrap_or(REPLACE_AFTER_DEFAULT);
        members.lost = self
            .last_alive
            .iter()
            .filter(|(_, since)| is_lost(since))
            .map(|(node, _)| *node)
            .collect();
        members
    }

    async fn compact_and_rest(&self) {
        let (me, alive) = (self.cluster.me(), self.cluster.gossip.alive());
        // A replica that fails stops the node, which reports why.
        drop(self.cluster.catalog().compact().await);
        let large = self.cluster.raft.pick_from_logs(|_, log| {
            log.rest_if_idle(me, |node| alive.contains_key(&node));
            log.is_large().then(|| log.clone())
        });
        for log in large {
            drop(log.compact().await);
        }
    }

    fn tend_logs(&mut self, tables: Vec<Table>) {
        let me = self.cluster.me();
        let mut unwanted: BTreeMap<_, _> = self.cluster.raft.logs().into_iter().collect();
        let mut is_all_settled = true;
        for table in tables {
            if !table.involved().contains(&me) {
                continue;
            }
            let first_seen = *self.first_seen.entry(table.log).or_insert_with(Instant::now);
            let may_found = table.founders.first() == Some(&me)
                || table.founders.contains(&me) && first_seen.elapsed() > FOUNDING_DELAY;
            let log = unwanted.remove(&table.log);
            let is_unfounded = !may_found && table.founders.contains(&me);
            let is_idle = log.is_some_and(|log| match log.leading_term() {
                Some(_) => is_settled(&log, &table) && table.placement.first() == Some(&me),
                None => !may_found || !log.voters().is_empty(),
            });
            is_all_settled &= is_idle && !is_unfounded;
            if !is_idle {
                self.start_job(table.log, tend_log(self.cluster.clone(), table, may_found));
            }
        }
        self.logs_due = match is_all_settled && unwanted.is_empty() {
            true => self.cluster.lifecycle.next_round(SETTLED_PERIOD),
            false => Instant::now(),
        };
        for (group, log) in unwanted {
            let (cluster, catalog) = (self.cluster.clone(), self.cluster.catalog().state());
            // A leader can know of a log, or of this node's place in it, before this catalog does.
            let has_left = catalog.tables.values().any(|table| table.log == group)
                && log.leading_term().is_none()
                && self.first_seen.contains_key(&group);
            if has_left || catalog.has_retired(group) {
                self.first_seen.remove(&group);
                self.start_job(group, async move { cluster.raft.close_log(group).await });
            }
        }
    }

    /// A node is ready once it has a lease, and the catalog has all the voters that it can have.
    /// Before that, the loss of one other node could leave it without a quorum.
    fn check_ready(&self, is_leased: bool) -> bool {
        let cluster = &self.cluster;
        if !*cluster.lifecycle.is_ready.borrow() {
            let voters = cluster.catalog().settled_voters().unwrap_or_default();
            let members = cluster.members();
            let is_placed = voters.len() >= VOTERS || voters.contains(&cluster.me());
            let is_member = *cluster.lifecycle.is_configured.borrow();
            if is_member && is_placed && cluster.hears_majority() && is_leased {
                tracing::info!(members = members.all.len(), "ready");
                cluster.lifecycle.is_ready.send_replace(true);
            }
        }
        *cluster.lifecycle.is_ready.borrow()
    }

    fn start_job(
        &self,
        group: RaftGroupId,
        job: impl Future<Output = Result<()>> + Send + 'static,
    ) {
        if self.busy.lock().insert(group) {
            let busy = self.busy.clone();
            self.tasks.spawn(async move {
                if let Ok(Err(error)) = timeout(2 * JOB_TIMEOUT, job).await {
                    tracing::debug!(group = group.0, %error, "a job will be tried again");
                }
                busy.lock().remove(&group);
            });
        }
    }
}

/// Makes sure that the catalog has this node at its address, or else learns that it has left.
async fn join(cluster: Arc<Cluster>) -> Result<()> {
    let (me, mut route) = (cluster.me(), cluster.raft.catalog_route());
    // The voters may all have changed since this replica last heard.
    route.candidates.splice(..0, cluster.gossip.alive().into_keys());
    route.candidates.extend(cluster.identity.seeds.iter().map(|(node, _)| *node));
    match cluster.raft.propose_at(&route, Command::Join(me, cluster.address), deadline()).await {
        Ok(()) => {
            let mut catalog = cluster.catalog().subscribe();
            drop(catalog.wait_for(|c| c.members.get(&me) == Some(&cluster.address)).await);
        }
        Err(error) if error.kind() == ErrorKind::Denied => {
            if !cluster.lifecycle.has_left.send_replace(true)
                && !*cluster.lifecycle.is_draining.borrow()
            {
                tracing::warn!("{error}");
            }
        }
        Err(error) => return Err(error),
    }
    Ok(())
}

/// The job of the catalog's leader. Every member follows the catalog, and three vote in it.
async fn lead_catalog(
    cluster: Arc<Cluster>,
    origin: Arc<dyn Origin>,
    members: Members,
) -> Result<()> {
    let (catalog, alive) = (cluster.catalog(), cluster.gossip.alive());
    let (everyone, leaving) = {
        let state = catalog.state();
        (state.members.keys().copied().collect::<Vec<_>>(), state.leaving.clone())
    };
    let mut voters = members.fill(&catalog.voters(), &[]);
    if voters.is_empty() {
        return Ok(());
    }
    // A leader that is leaving first brings in a voter to hand over to.
    if !voters.contains(&cluster.me()) {
        cluster.step_down(catalog).await;
        voters.push(cluster.me());
    }
    catalog.converge(&voters, &everyone).await?;
    // A member that is alive removes itself, once it has given up its lease.
    for node in
        leaving.into_iter().filter(|node| !alive.contains_key(node) && !cluster.has_votes(*node))
    {
        cluster.raft.propose(Command::Remove(node, Leased::Perhaps), deadline()).await?;
    }
    upgrade::agree(&cluster, deadline()).await?;
    replace_stranded_logs(&cluster, &*origin, &members).await?;

    let (logs, before): (Vec<_>, Vec<_>) =
        catalog.state().tables.values().map(|table| (table.log, table.placement.clone())).unzip();
    let mut after = before.clone();
    members.rebalance(&mut after);
    let moved =
        logs.into_iter().zip(after).zip(before).filter(|((_, after), before)| after != before);
    let moved: Vec<_> = moved.map(|(placement, _)| placement).collect();
    if !moved.is_empty() {
        cluster.raft.propose(Command::Place(moved), deadline()).await?;
    }
    Ok(())
}

/// The job for one table log. It opens the replica, and on the leader it moves the votes and then
/// the leadership to where the catalog has placed them.
async fn tend_log(cluster: Arc<Cluster>, table: Table, may_found: bool) -> Result<()> {
    let log = cluster.raft.open_log(table.log).await?;
    log.wake().await;
    if may_found {
        log.found(&table.founders).await?;
    }
    // A leader that is to lose its vote hands over first, so that the log is never without one.
    let mut voters = table.placement.clone();
    if !voters.contains(&cluster.me()) {
        for heir in table.placement.iter().filter(|heir| log.voters().contains(heir)) {
            if log.leading_term().is_some() && cluster.hand_over(&log, *heir).await {
                tokio::time::sleep(HEARTBEAT_WAIT).await;
                return Ok(());
            }
        }
        voters.push(cluster.me());
    }
    if log.leading_term().is_none() || !log.converge(&voters, &[]).await? {
        return Ok(());
    }
    if !is_settled(&log, &table) {
        // Not `log.voters()`, which can still be empty just after the log is founded.
        cluster.raft.propose(Command::Settle(table.log, voters), deadline()).await?;
    }
    if let Some(&preferred) = table.placement.first().filter(|node| **node != cluster.me())
        && cluster.hand_over(&log, preferred).await
    {
        tokio::time::sleep(HAND_OVER_PAUSE).await;
    }
    Ok(())
}

/// Gives a new log to each table whose own has lost a majority of its voters for good.
///
/// The old log's locks cannot be read, so any writer may hold one. Its voters may even be alive,
/// and grant more. So the order matters:
///
/// 1. The catalog names the new log, which grants nothing yet.
/// 2. Every writer's connection is ended. Whoever opens another must then catch up with the
///    catalog.
/// 3. The new log is opened.
///
/// The log of a table that has come back after it was retired goes through the same steps.
async fn replace_stranded_logs(
    cluster: &Cluster,
    origin: &dyn Origin,
    members: &Members,
) -> Result<()> {
    let alive = cluster.gossip.alive();
    let is_gone = |node: &NodeId| {
        members.lost.contains(node) || !members.all.contains(node) && !alive.contains_key(node)
    };
    for (name, log) in logs_where(cluster, |table| table.may_be_stranded(is_gone)) {
        tracing::warn!(table = %name, "its log has lost its quorum; replacing it");
        cluster.raft.propose(Command::Replace(log, members.place_new(&[])), deadline()).await?;
    }
    let closed = logs_where(cluster, |table| table.awaits_fence);
    if !closed.is_empty() {
        origin.end_every_writer().await?;
    }
    for (_, log) in closed {
        cluster.raft.propose(Command::Fenced(log), deadline()).await?;
    }
    Ok(())
}

/// The names and the logs of the tables that are `wanted`.
fn logs_where(cluster: &Cluster, wanted: impl Fn(&Table) -> bool) -> Vec<(TableName, RaftGroupId)> {
    let catalog = cluster.catalog().state();
    let tables = catalog.tables.iter().filter(|(_, table)| wanted(table));
    tables.map(|(name, table)| (name.clone(), table.log)).collect()
}

/// Whether the log has the voters that it should, and the catalog knows it.
fn is_settled(log: &Replica<TableLog>, table: &Table) -> bool {
    let set = |nodes: &[NodeId]| nodes.iter().copied().collect::<BTreeSet<_>>();
    let voters = set(&log.settled_voters().unwrap_or_default());
    voters == set(&table.placement) && voters == set(&table.voters) && table.passing.is_empty()
}

fn deadline() -> Instant {
    Instant::now() + JOB_TIMEOUT
}
