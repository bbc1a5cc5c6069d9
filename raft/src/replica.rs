//! This node's replica of one Raft group.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use futures_util::future::BoxFuture;
use openraft::async_runtime::WatchReceiver;
use openraft::{ChangeMembers, Config, EmptyNode, ReadPolicy, SnapshotPolicy};
use parking_lot::Mutex;
use rowhouse_types::clock::Time;
use rowhouse_types::{Error, NodeId, Result, codec, cramped, error};
use tokio::sync::watch;
use tokio::time::Instant;

use crate::Peers;
use crate::log_store::LogStore;
use crate::machine::{Machine, StateMachine};
use crate::network::Sender;
use crate::quorums::Quorums;
use crate::records::{Encoded, Types};
use crate::rest::{Rest, Role};

pub(crate) type Raft = openraft::Raft<Types, StateMachine>;

/// A learner this close to the end of the log may become a voter or the leader.
const CAUGHT_UP_ENTRIES: u64 = 64;

/// A log is compacted after this many bytes of commands, or 4,000 entries.
const LOG_BYTES_MAX: usize = 8 << 20;

/// A failover takes the longest election timeout and one more: 1.15 to 1.4 s.
pub(crate) const ELECTION_TIMEOUT_MIN: Duration = Duration::from_millis(450);
pub(crate) const ELECTION_TIMEOUT_MAX: Duration = Duration::from_millis(700);

/// A replica. Clones share it.
pub struct Replica<M> {
    pub(crate) raft: Raft,
    state: watch::Sender<M>,
    log_bytes: Arc<AtomicUsize>,
    rest: Arc<Mutex<Rest>>,
    pub(crate) quorums: Arc<Mutex<Quorums>>,
}

impl<M> Clone for Replica<M> {
    fn clone(&self) -> Self {
        Self {
            raft: self.raft.clone(),
            state: self.state.clone(),
            log_bytes: self.log_bytes.clone(),
            rest: self.rest.clone(),
            quorums: self.quorums.clone(),
        }
    }
}

fn config() -> Config {
    Config {
        // While its timers run, openraft wakes five times in each interval.
        heartbeat_interval: 200,
        election_timeout_min: ELECTION_TIMEOUT_MIN.as_millis() as u64,
        election_timeout_max: ELECTION_TIMEOUT_MAX.as_millis() as u64,
        enable_pre_vote: Some(true),
        // State is in memory, so a restarted leader must be elected again to learn what it is.
        enable_leader_restore: Some(false),
        backoff: "20ms 40ms ...250ms".to_owned(),
        install_snapshot_timeout: 10_000,
        snapshot_policy: SnapshotPolicy::LogsSinceLast(cramped!(4000, 16)),
        max_in_snapshot_log_to_keep: cramped!(CAUGHT_UP_ENTRIES, 2),
        // A follower whose directory was restored from a backup must not stop its leader.
        allow_log_reversion: Some(true),
        api_channel_size: Some(4096),
        notification_channel_size: Some(4096),
        ..Config::default()
    }
}

/// This is boxed and not generic, so that openraft is compiled once here, and not again for each
/// state machine.
#[inline(never)]
fn start(
    store: LogStore,
    peers: Arc<Peers>,
    replica: StateMachine,
) -> BoxFuture<'static, Result<Raft>> {
    Box::pin(async move {
        let (config, me) = (Arc::new(config().validate().map_err(internal)?), peers.me());
        let sender = Sender { peers, group: store.group, to: me };
        Raft::new(me.0, config, sender, store, replica).await.map_err(internal)
    })
}

fn internal(cause: impl std::fmt::Display) -> Error {
    error!(Internal, "{cause}")
}

fn unavailable(cause: impl std::fmt::Display) -> Error {
    error!(Unavailable, "{cause}")
}

impl<M: Machine> Replica<M> {
    pub(crate) async fn open(store: LogStore, peers: Arc<Peers>) -> Result<Self> {
        let state = watch::Sender::new(M::default());
        let replica = StateMachine::open(store.clone(), state.clone()).map_err(internal)?;
        Ok(Self {
            log_bytes: replica.log_bytes.clone(),
            raft: start(store, peers, replica).await?,
            rest: Mutex::new(Rest::new(Instant::now())).into(),
            quorums: Mutex::new(Quorums::new(Time::now())).into(),
            state,
        })
    }

    /// The state as this replica has applied it, which may be behind. Do not hold it for long.
    pub fn state(&self) -> watch::Ref<'_, M> {
        self.state.borrow()
    }

    /// Follows the state.
    pub fn subscribe(&self) -> watch::Receiver<M> {
        self.state.subscribe()
    }

    /// Commits a command. It fails unless this node leads, and may then still have committed.
    pub async fn propose(&self, command: &M::Command) -> Result<M::Output> {
        let command = codec::WIRE.encode_as(M::version_of(command), command);
        let written = self.raft.client_write(Encoded(command)).await;
        codec::WIRE.decode(&written.map_err(unavailable)?.data)
    }
}

impl<M> Replica<M> {
    /// Who this replica takes to lead. A leader without a quorum still thinks that it does.
    pub fn leader(&self) -> Option<NodeId> {
        self.raft.server_metrics().borrow_watched().current_leader.map(NodeId)
    }

    /// The latest term that this replica has voted in or followed.
    pub(crate) fn term(&self) -> u64 {
        self.raft.server_metrics().borrow_watched().vote.leader_id.term
    }

    /// The term in which this node takes itself to lead.
    pub fn leading_term(&self) -> Option<u64> {
        let metrics = self.raft.server_metrics();
        let server = metrics.borrow_watched();
        server.state.is_leader().then_some(server.vote.leader_id.term)
    }

    /// Waits until `holds` does. It is checked whenever the leader, the term or the voters change.
    pub async fn until(&self, holds: impl Fn(&Self) -> bool) {
        let mut metrics = self.raft.server_metrics();
        while !holds(self) {
            if metrics.changed().await.is_err() {
                return std::future::pending().await;
            }
        }
    }

    /// Succeeds if a quorum still followed this node, in `term`, at some time during the call.
    /// The state is then up to date.
    pub async fn confirm_leadership(&self, term: u64) -> Result<()> {
        self.quorums.lock().note(term, Time::now());
        // Not `LeaseRead`: a restarted follower forgets the lease that it granted.
        let read =
            self.raft.ensure_linearizable(ReadPolicy::ReadIndex).await.map_err(unavailable)?;
        match read.log_id().leader_id.term == term {
            true => Ok(()),
            false => Err(unavailable("this node's term as leader has ended")),
        }
    }

    /// This replica's term, and how long it is since it was in the quorum of an earlier leader. It
    /// never will be again.
    pub fn silence(&self) -> (u64, Duration) {
        let term = self.term();
        (term, self.quorums.lock().silence(term, Time::now()))
    }

    /// The voters, as this replica has them.
    pub fn voters(&self) -> Vec<NodeId> {
        self.raft.voter_ids().map(NodeId).collect()
    }

    /// The voters, unless they are in the middle of changing.
    pub fn settled_voters(&self) -> Option<Vec<NodeId>> {
        let metrics = self.raft.server_metrics();
        match &metrics.borrow_watched().committed_membership_config.get_joint_config()[..] {
            [voters] => Some(voters.iter().copied().map(NodeId).collect()),
            _ => None,
        }
    }

    /// Starts the Raft group, unless this replica has heard of it. Several nodes may call this, but
    /// all must name the same voters.
    pub async fn found(&self, voters: &[NodeId]) -> Result<()> {
        if !self.raft.is_initialized().await.map_err(unavailable)? {
            self.raft.initialize(ids(voters)).await.map_err(unavailable)?;
        }
        Ok(())
    }

    /// On the leader, takes one step toward having just these voters and learners, and says whether
    /// it has them. It keeps nothing between calls, so a new leader carries on from wherever the
    /// last one stopped. The steps are:
    ///
    /// 1. Add each missing node as a learner.
    /// 2. Change the voters, once every new voter and a majority of all the wanted ones have caught
    ///    up.
    /// 3. Remove the nodes that are no longer wanted.
    ///
    /// The wait in step 2 keeps the Raft group available. A change of voters needs a majority of
    /// both the old and the new ones. If it began while most of the new ones were dead or far
    /// behind, nothing more could commit, not even a change back.
    pub async fn converge(&self, voters: &[NodeId], learners: &[NodeId]) -> Result<bool> {
        let (voters, learners) = (ids(voters), ids(learners));
        let current = self.raft.server_metrics().borrow_watched().membership_config.clone();
        let nodes: BTreeSet<u64> = current.nodes().map(|(id, _)| *id).collect();
        let wanted = &voters | &learners;

        let missing = &wanted - &nodes;
        let change = if !missing.is_empty() {
            ChangeMembers::AddNodes(missing.into_iter().map(|id| (id, EmptyNode {})).collect())
        } else if *current.get_joint_config() != [voters.clone()] {
            let mut joining = voters.iter().filter(|id| !current.voter_ids().any(|v| v == **id));
            let me = self.raft.server_metrics().borrow_watched().id;
            let able = voters.iter().filter(|&&id| id == me || self.is_caught_up(NodeId(id)));
            if !joining.all(|&id| self.is_caught_up(NodeId(id))) || 2 * able.count() <= voters.len()
            {
                return Ok(false);
            }
            ChangeMembers::ReplaceAllVoters(voters)
        } else if nodes != wanted {
            ChangeMembers::RemoveNodes(&nodes - &wanted)
        } else {
            return Ok(true);
        };
        self.raft.change_membership(change, true).await.map_err(unavailable)?;
        Ok(false)
    }

    /// On the leader, whether `node` has answered lately and has nearly all of the log.
    pub fn is_caught_up(&self, node: NodeId) -> bool {
        let metrics = self.raft.metrics();
        let metrics = metrics.borrow_watched();
        let matched = metrics.replication.as_ref().and_then(|all| *all.get(&node.0)?);
        let heard = metrics.heartbeat.as_ref().and_then(|all| *all.get(&node.0)?);
        matched.is_some_and(|id| Some(id.index + CAUGHT_UP_ENTRIES) >= metrics.last_log_index)
            && heard.is_some_and(|at| openraft::Instant::elapsed(&*at) < ELECTION_TIMEOUT_MIN)
    }

    /// Stops the timers if the Raft group is idle and all is well, or else starts them. A replica
    /// on which this is never called never rests.
    pub fn rest_if_idle(&self, me: NodeId, is_alive: impl Fn(NodeId) -> bool) {
        let role = match (self.leading_term(), self.leader()) {
            (Some(term), _) if self.voters().into_iter().all(&is_alive) => Role::Leads(term),
            (None, Some(leader)) if leader != me && is_alive(leader) => Role::Follows,
            _ => Role::Troubled,
        };
        // The timers are switched under the lock, so that this cannot undo a later `wake`.
        let mut rest = self.rest.lock();
        self.raft.runtime_config().tick(rest.needs_timers(role, Instant::now()));
    }

    /// Notes that the Raft group is needed. A leader that was resting must hear from a quorum
    /// before it can propose, so this waits for that, and says whether it had to.
    pub async fn wake(&self) -> bool {
        let was_resting = self.rest.lock().note_use(Instant::now());
        let Some(term) = self.leading_term().filter(|_| was_resting) else { return false };
        self.raft.runtime_config().tick(true);
        drop(self.confirm_leadership(term).await);
        true
    }

    /// Whether [`Replica::compact`] has anything to do.
    pub fn is_large(&self) -> bool {
        self.log_bytes.load(Relaxed) > LOG_BYTES_MAX
    }

    /// Starts a snapshot if the log has grown large, after which its entries are deleted.
    pub async fn compact(&self) -> Result<()> {
        match self.is_large() {
            true => self.raft.trigger().snapshot().await.map_err(unavailable),
            false => Ok(()),
        }
    }

    /// On the leader, starts handing leadership to a voter.
    pub async fn hand_over(&self, to: NodeId) -> Result<()> {
        self.raft.trigger().transfer_leader(to.0).await.map_err(unavailable)
    }

    /// Why the replica has stopped, if it has: a disk that fails, most likely.
    pub(crate) fn failure(&self) -> Option<String> {
        let metrics = self.raft.metrics();
        metrics.borrow_watched().running_state.as_ref().err().map(ToString::to_string)
    }

    pub(crate) async fn close(&self) {
        if let Err(error) = self.raft.shutdown().await {
            tracing::error!(%error, "a Raft group did not stop cleanly");
        }
    }
}

fn ids(nodes: &[NodeId]) -> BTreeSet<u64> {
    nodes.iter().map(|node| node.0).collect()
}
