//! Waits out every lease in the cluster, for a write that the feed has not confirmed.
//!
//! Such a node is usually cut off, so it may not know that `max_staleness` has grown
//! (`feed/staleness.rs` has the race). The origin's claim and the catalog's leader both learn of a longer
//! lease before it is granted. So the node asks the two, after the commit, and believes whichever answers.

use std::sync::Arc;
use std::time::Duration;

use rowhouse_config::MAX_STALENESS_MAX;
use rowhouse_origin::{Origin, check_claim};
use rowhouse_types::{Result, planted};
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep, sleep_until, timeout_at};

use super::Cluster;

/// How long each is given to answer, and the pause before it is asked again.
const ANSWER_WAIT: Duration = Duration::from_secs(3);
const RETRY_PAUSE: Duration = Duration::from_millis(100);

pub(crate) struct LeaseWait {
    cluster: Arc<Cluster>,
    origin: Arc<dyn Origin>,
    /// When the last answer was asked for, and what it was. It serves every wait that had begun by then.
    last: Mutex<Option<(Instant, Duration)>>,
}

impl LeaseWait {
    pub fn new(cluster: Arc<Cluster>, origin: Arc<dyn Origin>) -> Self {
        Self { cluster, origin, last: Mutex::default() }
    }

    /// Returns when every lease that was asked for before `start` has run out. If nobody answers, that is
    /// after the longest `max_staleness` that a config may have.
    pub async fn outlast(&self, start: Instant) {
        if !planted!(SkipLongerLeases)
            && let Ok(longest) = timeout_at(start + MAX_STALENESS_MAX, self.longest(start)).await
        {
            sleep_until(start + longest).await;
        }
    }

    async fn longest(&self, start: Instant) -> Duration {
        let mut last = self.last.lock().await;
        if let Some((_, longest)) = last.filter(|(asked, _)| *asked > start) {
            return longest;
        }
        let asked = Instant::now();
        let longest = tokio::select! {
            biased;
            longest = insist(|_| self.ask_origin()) => longest,
            longest = insist(|deadline| self.ask_catalog(deadline)) => longest,
        };
        *last = Some((asked, longest));
        longest
    }

    async fn ask_origin(&self) -> Result<Duration> {
        let claim = self.origin.inspect().await?.claim;
        check_claim(claim.map(|claim| claim.cluster), self.cluster.identity.cluster)?;
        Ok(claim.map_or(MAX_STALENESS_MAX, |claim| claim.max_staleness))
    }

    async fn ask_catalog(&self, deadline: Instant) -> Result<Duration> {
        self.cluster.raft.catch_up(deadline).await?;
        Ok(self.cluster.staleness().longest)
    }
}

/// Asks until there is an answer.
async fn insist<F: Future<Output = Result<Duration>>>(ask: impl Fn(Instant) -> F) -> Duration {
    loop {
        let deadline = Instant::now() + ANSWER_WAIT;
        if let Ok(Ok(longest)) = timeout_at(deadline, ask(deadline)).await {
            return longest;
        }
        sleep(RETRY_PAUSE).await;
    }
}
