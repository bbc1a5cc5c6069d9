//! Stopping without holding anyone up, and leaving the cluster for good.
//!
//! A node that simply vanished would delay every write until its lease ran out, and cost an
//! election for each Raft group that it led. So a node that stops *drains* first: it lets its SQL
//! sessions end, hands over what it leads, lets its commits finish, and gives up its lease.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use rowhouse_membership::placement::VOTERS;
use rowhouse_proto::pb;
use rowhouse_raft::catalog::{Command, Leased};
use rowhouse_types::{Result, error};
use tokio::time::{Instant, sleep, timeout};

use crate::cache::Cache;
use crate::cluster::{Cluster, Owners, TRANSACTIONS_WAIT};
use crate::read::Copies;
use crate::rpc::NodeRequest;
use crate::write::Locks;

/// Clients hear that a node is draining at their next renewal, which is within this.
const REROUTE_WAIT: Duration = Duration::from_millis(350);

/// Each step of draining is given this long, and then skipped.
const STEP_WAIT: Duration = Duration::from_secs(2);
const PAUSE: Duration = Duration::from_millis(10);

pub(crate) struct Departure {
    pub cluster: Arc<Cluster>,
    pub cache: Arc<Cache>,
    pub copies: Arc<Copies>,
    pub locks: Arc<Locks>,
}

impl Departure {
    /// Marks a member as leaving. Replica placement moves its votes, and then it is removed.
    pub async fn start_leaving(&self, request: &pb::LeaveRequest) -> Result<()> {
        let address: Option<SocketAddr> = request.address.parse().ok();
        let mut members = self.cluster.catalog().state().members.clone();
        let (node, _) =
            members.extract_if(.., |_, at| Some(*at) == address).next().ok_or_else(|| {
                error!(
                    Invalid,
                    "no member is at {:?}; give its address as `rowhouse status` shows it",
                    request.address
                )
            })?;
        let alive = self.cluster.gossip.alive();
        let able = members.keys().filter(|member| alive.contains_key(member)).count();
        if alive.contains_key(&node) && able < members.len().min(VOTERS / 2 + 1) {
            let remedy = "start the dead nodes, or have them leave first";
            return Err(error!(Invalid, "the rest would have no quorum; {remedy}"));
        }
        self.cluster.raft.propose(Command::Leave(node), Instant::now() + STEP_WAIT).await
    }

    /// Waits until this node is told to leave, and sees it through.
    pub async fn leave_when_told(self: Arc<Self>) {
        let (me, catalog) = (self.cluster.me(), self.cluster.catalog());
        drop(catalog.subscribe().wait_for(|catalog| catalog.leaving.contains(&me)).await);
        tracing::info!("leaving the cluster");
        self.copies.rebalance(&Owners::default(), &self.cluster.owners()).await;
        self.cluster.lifecycle.is_draining.send_replace(true);
        while self.cluster.has_votes(me) {
            sleep(10 * PAUSE).await;
        }
        self.drain().await;
        let is_clear = self.cache.has_released() && self.cluster.is_sole_run();
        let leased = if is_clear { Leased::No } else { Leased::Perhaps };
        while self
            .cluster
            .raft
            .propose(Command::Remove(me, leased), Instant::now() + STEP_WAIT)
            .await
            .is_err()
        {}
        tracing::info!("left the cluster");
        self.cluster.lifecycle.has_left.send_replace(true);
    }

    /// Whether no other node goes on serving. Gossip would be slow to tell of one that has just stopped.
    pub async fn is_last(&self) -> bool {
        !self
            .cluster
            .gather(&NodeRequest::CanLead, || false)
            .await
            .into_values()
            .any(|serves| serves)
    }

    /// Makes the cluster stop depending on this node, so that its going delays no write.
    pub async fn drain(&self) {
        self.cluster.lifecycle.is_draining.send_replace(true);
        let sessions = self.cluster.lifecycle.sql_sessions.closed();
        drop(timeout(TRANSACTIONS_WAIT + STEP_WAIT, sessions).await);
        if self.cluster.members().alive.iter().any(|node| *node != self.cluster.me()) {
            let hand_over = self.cluster.step_down_everywhere();
            drop(tokio::join!(timeout(STEP_WAIT, hand_over), sleep(REROUTE_WAIT)));
        }
        wait_until(|| self.locks.is_idle()).await;

        drop(timeout(STEP_WAIT, self.cache.finish_saving()).await);
        self.cache.holder.retire();
        if self.cluster.hears_majority() {
            wait_until(|| self.cache.has_released()).await;
        }
    }
}

async fn wait_until(holds: impl Fn() -> bool) {
    let deadline = Instant::now() + STEP_WAIT;
    while !holds() && Instant::now() < deadline {
        sleep(PAUSE).await;
    }
}
