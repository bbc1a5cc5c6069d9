//! All of a node's replicas, and requests to whichever node leads a Raft group.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{BoxFuture, FutureExt};
use parking_lot::Mutex;
use rowhouse_types::clock::Time;
use rowhouse_types::{CommitId, NodeId, Position, Result, codec, error};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use crate::catalog_timers::CatalogTimers;
use crate::log_store::LogStore;
use crate::table_log::Command as LogCommand;
use crate::{
    Append, Catalog, Commit, Disk, Following, Grant, Lock, Peers, RaftGroupId, Replica, TableLog,
    catalog, network,
};

/// How long one node is given to answer before another is tried.
const TRY_TIMEOUT: Duration = Duration::from_millis(700);

/// How long a leader keeps a request that is waiting for its log. Shorter than [`TRY_TIMEOUT`].
const POLL_WAIT: Duration = Duration::from_millis(400);

const RETRY_PAUSE: Duration = Duration::from_millis(15);

/// Every request is safe to repeat.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Request {
    Raft(network::Message),
    /// Answered with the command's output.
    Catalog(catalog::Command),
    /// Answered with `Result<Grant>`.
    Lock(Lock),
    /// Answered with `()`.
    Log(LogCommand),
    /// Answered with `Option<Vec<Commit>>`.
    History {
        after: Position,
        through: Position,
    },
    /// Answered with [`Following`].
    Following(Position),
    /// Answered with the version of the catalog's settings, as of some time during the request.
    SettingsVersion,
}

/// How to find a Raft group's leader.
#[derive(Debug, Clone)]
pub struct Route {
    /// The Raft group whose leader is wanted.
    pub group: RaftGroupId,
    /// The nodes that may lead it.
    pub candidates: Vec<NodeId>,
}

/// The catalog and the table logs that this node has replicas of.
pub struct Replicas {
    disk: Arc<dyn Disk>,
    peers: Arc<Peers>,
    catalog: Replica<Catalog>,
    catalog_timers: CatalogTimers,
    logs: Mutex<BTreeMap<RaftGroupId, Replica<TableLog>>>,
    /// This is held while a log is opened or closed, so that one never runs twice. It is true once
    /// all have been shut down.
    closed: tokio::sync::Mutex<bool>,
    /// The node that last answered for each Raft group.
    leaders: Mutex<BTreeMap<RaftGroupId, NodeId>>,
}

impl Replicas {
    /// Opens the catalog.
    pub async fn open(disk: Arc<dyn Disk>, peers: Arc<Peers>) -> Result<Self> {
        let store = LogStore { disk: disk.clone(), group: RaftGroupId::CATALOG };
        let catalog = Replica::open(store, peers.clone()).await?;
        let (catalog_timers, logs, closed, leaders) = Default::default();
        Ok(Self { disk, peers, catalog, catalog_timers, logs, closed, leaders })
    }

    /// This node's replica of the catalog. Every member has one.
    pub fn catalog(&self) -> &Replica<Catalog> {
        &self.catalog
    }

    /// Sends the catalog's heartbeat, or checks that one has come. Once this has been called, it must be called
    /// again in every [`CATALOG_BEAT`](crate::CATALOG_BEAT).
    pub async fn beat(&self) {
        self.catalog_timers.beat(&self.catalog).await;
    }

    /// The table logs that are open here.
    pub fn logs(&self) -> Vec<(RaftGroupId, Replica<TableLog>)> {
        self.logs.lock().iter().map(|(id, log)| (*id, log.clone())).collect()
    }

    /// What `pick` gives for each open table log. It must not open or close one.
    pub fn pick_from_logs<T>(
        &self,
        mut pick: impl FnMut(RaftGroupId, &Replica<TableLog>) -> Option<T>,
    ) -> Vec<T> {
        self.logs.lock().iter().filter_map(|(id, log)| pick(*id, log)).collect()
    }

    /// This node's replica of a table log, opened or created if need be.
    pub async fn open_log(&self, group: RaftGroupId) -> Result<Replica<TableLog>> {
        if let Some(log) = self.log(group) {
            return Ok(log);
        }
        let closed = self.closed.lock().await;
        if *closed || self.catalog.state().has_retired(group) {
            return Err(error!(Unavailable, "this table log is closed"));
        }
        if let Some(log) = self.log(group) {
            return Ok(log);
        }
        let log = Replica::open(self.store(group), self.peers.clone()).await?;
        self.logs.lock().insert(group, log.clone());
        Ok(log)
    }

    /// Stops a replica. Its vote stays on disk, unless the log is gone for good.
    pub async fn close_log(&self, group: RaftGroupId) -> Result<()> {
        let _opening = self.closed.lock().await;
        let log = self.logs.lock().remove(&group);
        if let Some(log) = log {
            log.close().await;
        }
        if self.catalog.state().has_retired(group) {
            self.leaders.lock().remove(&group);
            self.store(group).erase().map_err(|cause| error!(Internal, "{cause}"))?;
        }
        Ok(())
    }

    /// Stops every replica.
    pub async fn close(&self) {
        let mut closed = self.closed.lock().await;
        *closed = true;
        let logs = std::mem::take(&mut *self.logs.lock());
        for log in logs.values() {
            log.close().await;
        }
        self.catalog.close().await;
    }

    /// Why some replica has stopped by itself, if one has.
    pub fn failure(&self) -> Option<String> {
        self.catalog.failure().or_else(|| self.logs.lock().values().find_map(Replica::failure))
    }

    /// How to find the catalog's leader, as far as this replica knows.
    pub fn catalog_route(&self) -> Route {
        Route { group: RaftGroupId::CATALOG, candidates: self.catalog.voters() }
    }

    /// Commits a command to the catalog, from any member.
    pub async fn propose(&self, command: catalog::Command, deadline: Instant) -> Result<()> {
        self.propose_at(&self.catalog_route(), command, deadline).await
    }

    /// Commits a command to the catalog, from a node that may not have heard from it.
    pub async fn propose_at(
        &self,
        route: &Route,
        command: catalog::Command,
        deadline: Instant,
    ) -> Result<()> {
        self.ask::<Result<u64>>(route, &Request::Catalog(command), deadline).await?.map(drop)
    }

    /// Queues a lock and waits until it is granted. After an error it may still be queued.
    pub async fn lock(&self, route: &Route, lock: Lock, deadline: Instant) -> Result<Grant> {
        let request = Request::Lock(lock);
        loop {
            match self.ask::<Result<Grant>>(route, &request, deadline).await?? {
                Grant::Waiting if Instant::now() + POLL_WAIT >= deadline => {
                    return Err(error!(Unavailable, "other writers held the lock for too long"));
                }
                Grant::Waiting => {}
                grant => return Ok(grant),
            }
        }
    }

    /// Releases a lock, or takes it out of the queue.
    pub async fn unlock(&self, route: &Route, owner: CommitId, deadline: Instant) -> Result<()> {
        self.change_log(route, LogCommand::Unlock(owner), deadline).await
    }

    /// Adds changes to a table's history.
    pub async fn append(&self, route: &Route, append: Append, deadline: Instant) -> Result<()> {
        self.change_log(route, LogCommand::Append(append), deadline).await
    }

    /// A table's changes after one position, through a later one at which it changed. `None` if
    /// its log does not have them all.
    pub async fn history(
        &self,
        route: &Route,
        after: Position,
        through: Position,
        deadline: Instant,
    ) -> Option<Vec<Commit>> {
        self.ask(route, &Request::History { after, through }, deadline).await.ok()?
    }

    /// What follows a position in a table's history. It waits a moment for there to be something.
    pub async fn following(
        &self,
        route: &Route,
        after: Position,
        deadline: Instant,
    ) -> Result<Following> {
        self.ask(route, &Request::Following(after), deadline).await
    }

    /// Waits until this replica of the catalog has every setting that was committed before the call.
    pub async fn catch_up(&self, deadline: Instant) -> Result<()> {
        let version: u64 =
            self.ask(&self.catalog_route(), &Request::SettingsVersion, deadline).await?;
        let mut catalog = self.catalog.subscribe();
        let caught_up =
            timeout_at(deadline, catalog.wait_for(|catalog| catalog.settings.version >= version));
        caught_up
            .await
            .map(drop)
            .map_err(|_| error!(Unavailable, "this node is behind its cluster"))
    }

    /// Answers a peer's request to a Raft group, with an encoded `Result`.
    ///
    /// The future is boxed so that openraft is compiled in this crate, and not again in each caller's.
    #[inline(never)]
    pub fn handle<'a>(&'a self, group: RaftGroupId, request: &'a [u8]) -> BoxFuture<'a, Bytes> {
        let answer = async move {
            match codec::WIRE.decode(request)? {
                Request::Raft(message) if group == RaftGroupId::CATALOG => {
                    if let network::Message::Append { vote, .. } = &message {
                        self.catalog.quorums.lock().note(vote.term, Time::now());
                        self.catalog_timers.note_append(&self.catalog, vote);
                    }
                    Ok(network::receive(&self.catalog.raft, message).await)
                }
                // The leader may know of a log before this node's catalog does.
                Request::Raft(message) => {
                    Ok(network::receive(&self.open_log(group).await?.raft, message).await)
                }
                request => self.answer(group, request).await,
            }
        };
        let failure = |error| codec::WIRE.encode(&Err::<(), _>(error));
        Box::pin(answer.map(move |answer| answer.unwrap_or_else(failure)))
    }

    async fn answer(&self, group: RaftGroupId, request: Request) -> Result<Bytes> {
        fn ok<T: Serialize>(value: T) -> Result<Bytes> {
            Ok(codec::WIRE.encode(&Result::<T>::Ok(value)))
        }

        if let Request::Catalog(command) = request {
            return ok(self.catalog.propose(&command).await?);
        }
        if let Request::SettingsVersion = request {
            self.catalog
                .confirm_leadership(self.catalog.leading_term().unwrap_or_default())
                .await?;
            return ok(self.catalog.state().settings.version);
        }
        let log = self.log(group);
        if let Some(log) = &log {
            log.wake().await;
        }
        let log = log.filter(|log| log.leading_term().is_some());
        let log = log.ok_or_else(|| error!(Unavailable, "this node does not lead the log"))?;
        match request {
            Request::Lock(lock) => {
                let owner = lock.owner;
                let queued = log.state().grant(owner).is_some();
                if !queued && let Err(full) = log.propose(&LogCommand::Lock(lock)).await? {
                    return ok(Result::<Grant>::Err(full));
                }
                wait(&log, |state| state.grant(owner) != Some(Grant::Waiting)).await;
                let grant = log.state().grant(owner).unwrap_or(Grant::Waiting);
                ok(Result::<Grant>::Ok(grant))
            }
            Request::Log(command) => ok(log.propose(&command).await??),
            Request::History { after, through } => {
                wait(&log, |state| state.history().last() >= through).await;
                ok(log.state().history().between(after, through))
            }
            Request::Following(after) => {
                wait(&log, |state| state.history().last() > after).await;
                ok(log.state().history().following(after))
            }
            Request::Raft(_) | Request::Catalog(_) | Request::SettingsVersion => {
                unreachable!("answered before this")
            }
        }
    }

    async fn change_log(
        &self,
        route: &Route,
        command: LogCommand,
        deadline: Instant,
    ) -> Result<()> {
        self.ask(route, &Request::Log(command), deadline).await
    }

    /// Tries the likeliest leader first, then each candidate in turn, until one answers.
    async fn ask<T: DeserializeOwned>(
        &self,
        route: &Route,
        request: &Request,
        deadline: Instant,
    ) -> Result<T> {
        let mut others = route.candidates.iter().cycle();
        let mut failed = None;
        let tries = async {
            loop {
                let likeliest = self.likeliest_leader(route.group).filter(|n| Some(*n) != failed);
                if let Some(node) = likeliest.or_else(|| others.next().copied()) {
                    if let Ok(answer) = self.ask_node(node, route.group, request).await {
                        self.leaders.lock().insert(route.group, node);
                        return answer;
                    }
                    self.leaders.lock().remove(&route.group);
                    failed = likeliest.or(failed);
                }
                sleep(RETRY_PAUSE).await;
            }
        };
        timeout_at(deadline, tries).await.map_err(|_| {
            error!(Unavailable, "the cluster has no quorum; bring a majority of its nodes back")
        })
    }

    async fn ask_node<T: DeserializeOwned>(
        &self,
        node: NodeId,
        group: RaftGroupId,
        request: &Request,
    ) -> Result<T> {
        if node != self.peers.me() {
            return self.peers.call(node, Some(group), request, TRY_TIMEOUT).await;
        }
        let answer = timeout(TRY_TIMEOUT, self.handle(group, &codec::WIRE.encode(request))).await;
        codec::WIRE.decode(&answer.map_err(|_| error!(Unavailable, "the log has no quorum"))?)?
    }

    fn likeliest_leader(&self, group: RaftGroupId) -> Option<NodeId> {
        let local = match group {
            RaftGroupId::CATALOG => self.catalog.leader(),
            _ => self.log(group).and_then(|log| log.leader()),
        };
        local.or_else(|| self.leaders.lock().get(&group).copied())
    }

    /// A table log, if it is open here.
    pub fn log(&self, group: RaftGroupId) -> Option<Replica<TableLog>> {
        self.logs.lock().get(&group).cloned()
    }

    fn store(&self, group: RaftGroupId) -> LogStore {
        LogStore { disk: self.disk.clone(), group }
    }
}

/// Waits until `holds` does, for [`POLL_WAIT`] at most.
async fn wait(log: &Replica<TableLog>, holds: impl FnMut(&TableLog) -> bool) {
    drop(timeout(POLL_WAIT, log.subscribe().wait_for(holds)).await);
}
