//! Keeps the leadership of the catalog, and hands that of a Raft group to another node, which spares the group
//! an election.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use rowhouse_raft::{CATALOG_BEAT, Replica, TableLog};
use rowhouse_types::NodeId;
use tokio::time::{sleep, sleep_until, timeout};

use super::Cluster;
use crate::rpc::NodeRequest;

/// A leader that has handed a group over, or tried to, does not try again for this long.
pub(super) const HAND_OVER_PAUSE: Duration = Duration::from_secs(2);

/// Long enough for a round of heartbeats.
pub(super) const HEARTBEAT_WAIT: Duration = Duration::from_millis(300);

/// How long a node is given to say whether it would lead.
const CONSENT_TIMEOUT: Duration = Duration::from_millis(300);

impl Cluster {
    /// Sends or awaits the catalog's heartbeats for as long as the node runs.
    pub async fn keep_beating(self: Arc<Self>) {
        loop {
            self.raft.beat().await;
            sleep_until(self.lifecycle.next_round(CATALOG_BEAT)).await;
        }
    }

    /// Whether a node still votes in the catalog or in any table log.
    pub fn has_votes(&self, node: NodeId) -> bool {
        let catalog = self.catalog();
        let in_catalog = catalog.settled_voters().is_none_or(|voters| voters.contains(&node));
        in_catalog || catalog.state().tables.values().any(|table| table.involved().contains(&node))
    }

    /// Hands over every table log that this node leads, and then the catalog.
    pub async fn step_down_everywhere(&self) {
        let logs = self.raft.logs();
        join_all(logs.iter().map(|(_, log)| self.wake_and_step_down(log))).await;
        self.step_down(self.catalog()).await;
    }

    /// If this node leads the group, hands it to any voter that can take it, and waits a moment for
    /// that to happen.
    pub(super) async fn step_down<M>(&self, replica: &Replica<M>) {
        for voter in replica.voters().into_iter().filter(|voter| *voter != self.me()) {
            if replica.leading_term().is_some() && self.hand_over(replica, voter).await {
                let has_moved = |replica: &Replica<M>| {
                    replica.leader().is_some_and(|leader| leader != self.me())
                };
                return drop(timeout(HAND_OVER_PAUSE, replica.until(has_moved)).await);
            }
        }
    }

    /// Starts a hand-over, if the other node has caught up and is willing. Says whether it has
    /// begun.
    pub(super) async fn hand_over<M>(&self, replica: &Replica<M>, to: NodeId) -> bool {
        replica.is_caught_up(to)
            && self.call(to, &NodeRequest::CanLead, CONSENT_TIMEOUT).await == Ok(true)
            && replica.hand_over(to).await.is_ok()
    }

    /// An idle log sends no heartbeats, and only heartbeats show which followers have caught up.
    async fn wake_and_step_down(&self, log: &Replica<TableLog>) {
        if log.wake().await {
            sleep(HEARTBEAT_WAIT).await;
        }
        self.step_down(log).await;
    }
}
