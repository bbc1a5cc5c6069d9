//! What a node holds in memory, and what keeps that true.
//!
//! The `holder` has the rows. The `feed_link` brings it marks and leases, and sends the
//! `mark_requests` of everything else on the node. `warm` saves the rows for a restart.

mod feed_link;
pub(crate) mod holder;
mod mark_requests;
mod schemas;
pub(crate) mod warm;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rowhouse_origin::Origin;
use rowhouse_types::clock::Time;
use rowhouse_types::{Xid, switched_off};
use tokio::sync::watch;
use tokio::time::Instant;

pub(crate) use self::feed_link::FeedLink;
use self::holder::Holder;
use self::mark_requests::MarkRequests;
pub(crate) use self::schemas::{Schemas, may_be_outdated};
use crate::cluster::{Cluster, LeaseWait};
use crate::metrics::Metrics;

/// How long a read waits for a mark before it goes to the origin instead.
pub(crate) const MARK_WAIT: Duration = Duration::from_millis(250);

/// Writes that wait out the leases are logged at most this often.
const WARNING_PERIOD: Duration = Duration::from_secs(10);

/// What a reply may tell its caller of, and so what every holder must have before it is sent. Each
/// costs more than the one before.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Told {
    /// One commit, which is in the change stream under this id, and those before it.
    Commit(Xid),
    /// Any commit's rows, and any definitions that were changed by a commit in the stream.
    Rows,
    /// Any commit at all.
    Anything,
}

pub(crate) struct Cache {
    pub holder: Holder,
    pub marks: MarkRequests,
    cluster: Arc<Cluster>,
    lease_wait: LeaseWait,
    /// When the holder's latest lease was asked for. It has every commit made before then.
    renewed: Mutex<Time>,
    /// Cleared to make the saver finish. It has finished once this has no receiver.
    is_saving: watch::Sender<bool>,
    /// Set once the feed has heard that the node has given up its lease.
    has_released: watch::Sender<bool>,
    metrics: Arc<Metrics>,
    last_warning: Mutex<Option<Instant>>,
}

impl Cache {
    pub fn new(
        holder: Holder,
        cluster: Arc<Cluster>,
        origin: Arc<dyn Origin>,
        metrics: Arc<Metrics>,
    ) -> Self {
        let (is_saving, has_released) = (watch::Sender::new(true), watch::Sender::new(false));
        let (marks, renewed, last_warning) = Default::default();
        let lease_wait = LeaseWait::new(cluster.clone(), origin);
        Self {
            holder,
            marks,
            cluster,
            lease_wait,
            renewed,
            is_saving,
            has_released,
            metrics,
            last_warning,
        }
    }

    /// How long this node's leases last.
    pub fn max_staleness(&self) -> Duration {
        self.cluster.max_staleness()
    }

    /// Waits until no holder in the cluster can answer from before what a caller is about to be
    /// told. Whatever tells a caller of a commit must do this first.
    ///
    /// Usually the feed confirms it within a round trip. If it does not, the wait ends after the length
    /// of the longest lease, which is as good: any lease that is live by then came with a mark that was
    /// requested after the call began.
    pub async fn wait_for_holders(&self, told: Told) {
        let _timer = self.metrics.write_wait_seconds.start_timer();
        let (start, longest) = (Instant::now(), self.cluster.staleness().longest);
        if switched_off!(AcknowledgementWait) || self.marks.confirmation(told, longest).await {
            return;
        }
        Box::pin(self.lease_wait.outlast(start)).await;
        self.metrics.lease_waits.inc();
        let mut last_warning = self.last_warning.lock();
        if last_warning.is_none_or(|last| last.elapsed() >= WARNING_PERIOD) {
            *last_warning = Some(Instant::now());
            tracing::warn!(
                wait = ?start.elapsed(),
                "a write waited for every lease to run out, because the cluster did not confirm it; \
                 check with `rowhouse status` that this node reaches the others"
            );
        }
    }

    /// Whether the holder is within a tighter bound than the cluster's, if need be after a mark.
    pub async fn is_fresh_enough(&self, bound: Option<Duration>) -> bool {
        bound.is_none_or(|bound| Time::now() < self.renewed.lock().lease_end(bound))
            || self.holder.is_leased() && self.marks.full_mark(MARK_WAIT).await
    }

    /// Drops what is idle, and shares out the memory by what has lately been used.
    pub fn sweep(&self) {
        self.holder.weigh(self.metrics.hits());
        self.holder.sweep();
    }

    /// Has the saver write what is left, and waits until it has.
    pub async fn finish_saving(&self) {
        self.is_saving.send_replace(false);
        self.is_saving.closed().await;
    }

    /// Whether the feed knows that this node has given up its lease.
    pub fn has_released(&self) -> bool {
        *self.has_released.borrow()
    }
}
