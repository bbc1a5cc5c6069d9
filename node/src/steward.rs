//! Keeps this node's replicas as the catalog says, and on leaders, the voters too.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rowhouse_membership::placement::{Members, VOTERS};
use rowhouse_proto::{ErrorKind, NodeId, Result};
use rowhouse_raft::catalog::{Command, Leased, Table};
use rowhouse_raft::{Group, GroupId, TableLog};
use tokio::time::{Instant, timeout};

use crate::context::Context;
use crate::serve::NodeRequest;
use crate::upgrade;

const PERIOD: Duration = Duration::from_millis(250);
const PERIOD_UNTIL_READY: Duration = Duration::from_millis(20);
const CHORE_TIMEOUT: Duration = Duration::from_secs(3);

/// A log's other founders leave it to the first for this long, so that the first comes to lead.
const FOUNDING_DELAY: Duration = Duration::from_secs(1);

/// A leader that has handed a log over, or tried to, does not try again for this long.
const HAND_OVER_PAUSE: Duration = Duration::from_secs(2);

/// A node that has had no lease for this long asks whether it is still a member.
const DOUBT_PERIOD: Duration = Duration::from_secs(2);

const REPLACE_AFTER_DEFAULT: Duration = Duration::from_secs(60);
const PROBE_TIMEOUT: Duration = Duration::from_millis(300);

struct Steward {
    context: Arc<Context>,
    /// The groups with a chore under way. Each has one at a time.
    busy: Arc<Mutex<BTreeSet<GroupId>>>,
    first_seen: BTreeMap<GroupId, Instant>,
    /// When each member that seems dead was first found so.
    last_alive: BTreeMap<NodeId, Instant>,
    /// When this node last had a sign that it is a member, or asked for one.
    reassured: Instant,
}

pub(crate) async fn run(context: Arc<Context>) {
    let mut catalog = context.groups.catalog().subscribe();
    let mut steward = Steward {
        context,
        busy: Arc::default(),
        first_seen: BTreeMap::new(),
        last_alive: BTreeMap::new(),
        reassured: Instant::now(),
    };
    loop {
        let tables: Vec<Table> = catalog.borrow_and_update().tables.values().cloned().collect();
        steward.tend_membership();
        steward.tend_logs(tables);
        steward.compact_and_rest().await;
        let period = if steward.check_ready() { PERIOD } else { PERIOD_UNTIL_READY };
        drop(timeout(period, catalog.changed()).await);
    }
}

impl Steward {
    fn tend_membership(&mut self) {
        let context = self.context.clone();
        let (me, catalog) = (context.identity.node, context.groups.catalog());
        let members = catalog.state().members.clone();
        let is_listed = members.get(&me) == Some(&context.address);
        // Gossip hears of a node's new address before a quorum can record it.
        context.peers.learn(members.into_iter().chain(context.gossip.alive()));
        let members = self.members();
        if context.holder.is_leased() || catalog.leading_term().is_some() {
            self.reassured = Instant::now();
        }
        // Nobody tells a node that was removed while it was away. It just gets no lease.
        if !is_listed || self.reassured.elapsed() > DOUBT_PERIOD {
            self.reassured = Instant::now();
            self.chore(GroupId::CATALOG, join(context));
        } else if catalog.leading_term().is_some() {
            self.chore(GroupId::CATALOG, lead_catalog(context, members));
        }
    }

    /// The members, and which of them are lost.
    fn members(&mut self) -> Members {
        let (mut members, now) = (self.context.members(), Instant::now());
        self.last_alive
            .retain(|node, _| members.all.contains(node) && !members.alive.contains(node));
        for node in members.all.difference(&members.alive) {
            self.last_alive.entry(*node).or_insert(now);
        }
        let wait = self.context.groups.catalog().state().settings.configured.replace_after;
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
        let (me, alive) = (self.context.identity.node, self.context.gossip.alive());
        // A replica that fails stops the node, which reports why.
        drop(self.context.groups.catalog().compact().await);
        for (_, log) in self.context.groups.logs() {
            drop(log.compact().await);
            log.rest_if_idle(me, |node| alive.contains_key(&node));
        }
    }

    fn tend_logs(&mut self, tables: Vec<Table>) {
        let me = self.context.identity.node;
        let mut unwanted: BTreeMap<_, _> = self.context.groups.logs().into_iter().collect();
        for table in tables {
            if !table.involved().contains(&me) {
                continue;
            }
            let first_seen = *self.first_seen.entry(table.log).or_insert_with(Instant::now);
            let may_found = table.founders.first() == Some(&me)
                || table.founders.contains(&me) && first_seen.elapsed() > FOUNDING_DELAY;
            let log = unwanted.remove(&table.log);
            let is_idle = log.is_some_and(|log| match log.leading_term() {
                Some(_) => is_settled(&log, &table) && table.placement.first() == Some(&me),
                None => !may_found || !log.voters().is_empty(),
            });
            if !is_idle {
                self.chore(table.log, tend_log(self.context.clone(), table, may_found));
            }
        }
        for (group, log) in unwanted {
            let (context, catalog) = (self.context.clone(), self.context.groups.catalog().state());
            // A leader can know of a log, or of this node's place in it, before this catalog does.
            let has_left = catalog.tables.values().any(|table| table.log == group)
                && log.leading_term().is_none()
                && self.first_seen.contains_key(&group);
            if has_left || catalog.has_retired(group) {
                self.first_seen.remove(&group);
                self.chore(group, async move { context.groups.close_log(group).await });
            }
        }
    }

    /// A node is ready once it has a lease, and losing another would not strand it.
    fn check_ready(&self) -> bool {
        let context = &self.context;
        if !*context.ready.borrow() {
            let voters = context.groups.catalog().settled_voters().unwrap_or_default();
            let members = context.members();
            let is_placed = voters.len() >= VOTERS || voters.contains(&context.identity.node);
            let is_member = *context.is_configured.borrow();
            if is_member && is_placed && context.is_in_touch() && context.holder.is_leased() {
                tracing::info!(members = members.all.len(), "ready");
                context.ready.send_replace(true);
            }
        }
        *context.ready.borrow()
    }

    fn chore(&self, group: GroupId, chore: impl Future<Output = Result<()>> + Send + 'static) {
        if self.busy.lock().insert(group) {
            let busy = self.busy.clone();
            self.context.tasks.spawn(async move {
                if let Ok(Err(error)) = timeout(2 * CHORE_TIMEOUT, chore).await {
                    tracing::debug!(group = group.0, %error, "a chore will be tried again");
                }
                busy.lock().remove(&group);
            });
        }
    }
}

/// Makes sure that the catalog has this node at its address, or else learns that it has left.
async fn join(context: Arc<Context>) -> Result<()> {
    let (me, mut route) = (context.identity.node, context.groups.catalog_route());
    // The voters may all have changed since this replica last heard.
    route.candidates.splice(..0, context.gossip.alive().into_keys());
    route.candidates.extend(context.identity.seeds.iter().map(|(node, _)| *node));
    match context.groups.propose_at(&route, Command::Join(me, context.address), deadline()).await {
        Ok(()) => {
            let mut catalog = context.groups.catalog().subscribe();
            drop(catalog.wait_for(|c| c.members.get(&me) == Some(&context.address)).await);
        }
        Err(error) if error.kind() == ErrorKind::Denied => {
            if !context.has_left.send_replace(true) && !*context.is_draining.borrow() {
                tracing::warn!("{error}");
            }
        }
        Err(error) => return Err(error),
    }
    Ok(())
}

/// Every member follows the catalog, and three vote in it.
async fn lead_catalog(context: Arc<Context>, members: Members) -> Result<()> {
    let (catalog, alive) = (context.groups.catalog(), context.gossip.alive());
    let (everyone, leaving) = {
        let state = catalog.state();
        (state.members.keys().copied().collect::<Vec<_>>(), state.leaving.clone())
    };
    let mut voters = members.fill(&catalog.voters(), &[]);
    if voters.is_empty() {
        return Ok(());
    }
    // A leader that is leaving first brings in a voter to hand over to.
    if !voters.contains(&context.identity.node) {
        step_down(&context, catalog).await;
        voters.push(context.identity.node);
    }
    catalog.converge(&voters, &everyone).await?;
    // A member that is alive removes itself, once it has given up its lease.
    for node in
        leaving.into_iter().filter(|node| !alive.contains_key(node) && !has_votes(&context, *node))
    {
        context.groups.propose(Command::Remove(node, Leased::Perhaps), deadline()).await?;
    }
    upgrade::agree(&context, deadline()).await?;
    replace_stranded_logs(&context, &members).await?;

    let (logs, before): (Vec<_>, Vec<_>) =
        catalog.state().tables.values().map(|table| (table.log, table.placement.clone())).unzip();
    let mut after = before.clone();
    members.rebalance(&mut after);
    let moved =
        logs.into_iter().zip(after).zip(before).filter(|((_, after), before)| after != before);
    let moved: Vec<_> = moved.map(|(placement, _)| placement).collect();
    if !moved.is_empty() {
        context.groups.propose(Command::Place(moved), deadline()).await?;
    }
    Ok(())
}

async fn tend_log(context: Arc<Context>, table: Table, may_found: bool) -> Result<()> {
    let log = context.groups.open_log(table.log).await?;
    log.wake().await;
    if may_found {
        log.found(&table.founders).await?;
    }
    // A leader that is to lose its vote hands over first, so that the log is never without one.
    let mut voters = table.placement.clone();
    if !voters.contains(&context.identity.node) {
        for heir in table.placement.iter().filter(|heir| log.voters().contains(heir)) {
            if log.leading_term().is_some() && hand_over(&context, &log, *heir).await {
                tokio::time::sleep(PERIOD).await;
                return Ok(());
            }
        }
        voters.push(context.identity.node);
    }
    if log.leading_term().is_none() || !log.converge(&voters, &[]).await? {
        return Ok(());
    }
    if !is_settled(&log, &table) {
        // Not `log.voters()`, which can still be empty just after the log is founded.
        context.groups.propose(Command::Settle(table.log, voters), deadline()).await?;
    }
    if let Some(&preferred) = table.placement.first().filter(|node| **node != context.identity.node)
        && hand_over(&context, &log, preferred).await
    {
        tokio::time::sleep(HAND_OVER_PAUSE).await;
    }
    Ok(())
}

/// Gives a new log to each table whose own has lost a majority of its voters for good.
///
/// The old log's locks cannot be read, so any writer may hold one. Its voters may even be alive, and
/// grant more. So the order matters:
///
/// 1. The catalog names the new log, which grants nothing yet.
/// 2. Every writer's connection is ended. Whoever opens another must then catch up with the catalog.
/// 3. The new log is opened.
///
/// The log of a table that has come back after it was retired goes through the same steps.
async fn replace_stranded_logs(context: &Context, members: &Members) -> Result<()> {
    let alive = context.gossip.alive();
    let is_gone = |node: &NodeId| {
        members.lost.contains(node) || !members.all.contains(node) && !alive.contains_key(node)
    };
    let tables = context.groups.catalog().state().tables.clone();
    for (name, table) in tables.iter().filter(|(_, table)| table.may_be_stranded(is_gone)) {
        tracing::warn!(table = %name, "its log has lost its quorum; replacing it");
        context
            .groups
            .propose(Command::Replace(table.log, members.place_new(&[])), deadline())
            .await?;
    }
    let tables = context.groups.catalog().state().tables.clone();
    let closed: Vec<_> = tables.values().filter(|table| table.awaits_fence).collect();
    if !closed.is_empty() {
        context.origin.end_every_writer().await?;
    }
    for table in closed {
        context.groups.propose(Command::Fenced(table.log), deadline()).await?;
    }
    Ok(())
}

/// Whether a node still votes in the catalog or in any log.
pub(crate) fn has_votes(context: &Context, node: NodeId) -> bool {
    let catalog = context.groups.catalog();
    let in_catalog = catalog.settled_voters().is_none_or(|voters| voters.contains(&node));
    in_catalog || catalog.state().tables.values().any(|table| table.involved().contains(&node))
}

/// If this node leads the group, hands it to any voter that can take it, and waits a moment for
/// that to happen.
pub(crate) async fn step_down<M>(context: &Context, group: &Group<M>) {
    for voter in group.voters().into_iter().filter(|voter| *voter != context.identity.node) {
        if group.leading_term().is_some() && hand_over(context, group, voter).await {
            let has_moved = |group: &Group<M>| {
                group.leader().is_some_and(|leader| leader != context.identity.node)
            };
            return drop(timeout(HAND_OVER_PAUSE, group.until(has_moved)).await);
        }
    }
}

/// As [`step_down`], for a log that may be at rest.
pub(crate) async fn wake_and_step_down(context: &Context, log: &Group<TableLog>) {
    if log.wake().await {
        // Only heartbeats show who has caught up.
        tokio::time::sleep(PERIOD).await;
    }
    step_down(context, log).await;
}

/// Says whether the hand-over has begun.
async fn hand_over<M>(context: &Context, group: &Group<M>, to: NodeId) -> bool {
    group.is_caught_up(to)
        && context.peers.call(to, None, &NodeRequest::CanLead, PROBE_TIMEOUT).await == Ok(true)
        && group.hand_over(to).await.is_ok()
}

/// Whether the log has the voters that it should, and the catalog knows it.
fn is_settled(log: &Group<TableLog>, table: &Table) -> bool {
    let set = |nodes: &[NodeId]| nodes.iter().copied().collect::<BTreeSet<_>>();
    let voters = set(&log.settled_voters().unwrap_or_default());
    voters == set(&table.placement) && voters == set(&table.voters) && table.passing.is_empty()
}

fn deadline() -> Instant {
    Instant::now() + CHORE_TIMEOUT
}
