//! Releases the locks of coordinators that have died or frozen, in the logs that this node leads.
//!
//! A lock is never released on a timer alone. Its origin connection is ended first, so that a
//! coordinator which was only slow can no longer commit.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use rowhouse_raft::{Lock, RaftGroupId, Route};
use rowhouse_types::{CommitId, Result, planted, point};
use tokio::time::Instant;

use super::Locks;
use crate::rpc::NodeRequest;

/// A lock that is there in two looks this far apart is asked about.
const PERIOD: Duration = Duration::from_millis(250);

/// A coordinator that does not answer in this time is taken to be gone.
const ANSWER_TIMEOUT: Duration = Duration::from_millis(750);

impl Locks {
    /// Runs for as long as the node does.
    pub async fn release_abandoned(self: Arc<Self>) {
        let mut seen = BTreeMap::<(RaftGroupId, CommitId), Lock>::new();
        loop {
            tokio::time::sleep_until(self.cluster.lifecycle.next_round(PERIOD)).await;
            let mut present = BTreeMap::new();
            let locked = self.cluster.raft.pick_from_logs(|group, log| {
                let is_locked = !log.state().locks().is_empty();
                is_locked.then(|| (group, log.clone()))
            });
            for (group, log) in locked {
                if log.leading_term().is_some() {
                    present.extend(
                        log.state().locks().iter().map(|lock| ((group, lock.owner), lock.clone())),
                    );
                }
            }
            let lingering = present.iter().filter(|(id, _)| seen.contains_key(id));
            let outcomes = join_all(
                lingering.map(|((group, _), lock)| self.release_if_abandoned(*group, lock)),
            )
            .await;
            if let Some(error) = outcomes.into_iter().find_map(Result::err) {
                tracing::warn!(%error, "cannot yet release an abandoned lock");
            }
            seen = present;
        }
    }

    async fn release_if_abandoned(&self, group: RaftGroupId, lock: &Lock) -> Result<()> {
        let me = self.cluster.me();
        let is_running = match lock.coordinator == me {
            true => self.is_running(lock.owner),
            false => {
                let question = NodeRequest::IsRunning(lock.owner);
                self.cluster
                    .call(lock.coordinator, &question, ANSWER_TIMEOUT)
                    .await
                    .unwrap_or(false)
            }
        };
        // Its coordinator may have released it in the ordinary way since it was seen.
        let log = self.cluster.raft.log(group).filter(|log| log.state().locks().contains(lock));
        let Some(log) = log.filter(|_| !is_running) else { return Ok(()) };
        // To a leader that is cut off, every coordinator seems lost.
        if log.confirm_leadership(log.leading_term().unwrap_or_default()).await.is_err() {
            return Ok(());
        }
        tracing::info!(coordinator = %lock.coordinator, owner = %lock.owner, "releasing an abandoned lock");
        if !planted!(SkipFencing) {
            self.origin.end_connection(&lock.connection).await?;
        }
        point!(LockFenced);
        let route = Route { group, candidates: vec![me] };
        self.cluster.raft.unlock(&route, lock.owner, Instant::now() + ANSWER_TIMEOUT).await
    }
}
