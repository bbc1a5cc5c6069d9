//! How far a node has come, from its start to its leaving. Each flag is set once, and never
//! cleared.

use std::time::Duration;

use tokio::sync::watch;
use tokio::time::Instant;

/// How long a node that is stopping lets its SQL clients' transactions go on.
pub(crate) const TRANSACTIONS_WAIT: Duration = Duration::from_secs(10);

pub(crate) struct Lifecycle {
    pub started: Instant,
    /// The cluster has this node's config and loaders.
    pub is_configured: watch::Sender<bool>,
    /// The node is a member, and has caught up.
    pub is_ready: watch::Sender<bool>,
    /// The node has begun to stop or to leave, and takes no new work.
    pub is_draining: watch::Sender<bool>,
    /// The node is no longer a member.
    pub has_left: watch::Sender<bool>,
    /// Each SQL session has a receiver of this, so it is closed while there is none.
    pub sql_sessions: watch::Sender<()>,
}

impl Lifecycle {
    pub fn start() -> Self {
        let (is_configured, is_ready, is_draining, has_left, sql_sessions) = Default::default();
        Self {
            started: Instant::now(),
            is_configured,
            is_ready,
            is_draining,
            has_left,
            sql_sessions,
        }
    }

    /// What `/ready` reports.
    pub fn is_serving(&self) -> bool {
        *self.is_ready.borrow() && !*self.is_draining.borrow()
    }

    /// When a loop that runs once in each `period` is next due. All count from the node's start, so that an
    /// idle node wakes once for several of them.
    pub fn next_round(&self, period: Duration) -> Instant {
        let now = Instant::now();
        now + period
            - Duration::from_nanos_u128((now - self.started).as_nanos() % period.as_nanos())
    }

    pub async fn until_ready(&self) {
        drop(self.is_ready.subscribe().wait_for(|is_ready| *is_ready).await);
    }
}
