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
use rowhouse_types::{Xid, switched_off};
use tokio::sync::watch;
use tokio::time::Instant;

pub(crate) use self::feed_link::FeedLink;
use self::holder::Holder;
use self::mark_requests::MarkRequests;
pub(crate) use self::schemas::{Schemas, may_be_outdated};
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
    /// How long a lease lasts.
    pub max_staleness: Duration,
    /// Cleared to make the saver finish. It has finished once this has no receiver.
    is_saving: watch::Sender<bool>,
    /// Set once the feed has heard that the node has given up its lease.
    has_released: watch::Sender<bool>,
    metrics: Arc<Metrics>,
    last_warning: Mutex<Option<Instant>>,
}

impl Cache {
    pub fn new(holder: Holder, max_staleness: Duration, metrics: Arc<Metrics>) -> Self {
        let (is_saving, has_released) = (watch::Sender::new(true), watch::Sender::new(false));
        let (marks, last_warning) = Default::default();
        Self { holder, marks, max_staleness, is_saving, has_released, metrics, last_warning }
    }

    /// Waits until no holder in the cluster can answer from before what a caller is about to be
    /// told. Whatever tells a caller of a commit must do this first.
    ///
    /// Usually the feed confirms it within a round trip. If it does not, the wait ends after
    /// `max_staleness`, which is as good: any lease that is live by then came with a mark that was
    /// requested after the call began.
    pub async fn wait_for_holders(&self, told: Told) {
        let _timer = self.metrics.write_wait_seconds.start_timer();
        if switched_off!(AcknowledgementWait)
            || self.marks.confirmation(told, self.max_staleness).await
        {
            return;
        }
        self.metrics.lease_waits.inc();
        let mut last_warning = self.last_warning.lock();
        if last_warning.is_none_or(|last| last.elapsed() >= WARNING_PERIOD) {
            *last_warning = Some(Instant::now());
            tracing::warn!(
                wait = ?self.max_staleness,
                "a write waited for every lease to run out, because the cluster did not confirm it; \
                 check with `rowhouse status` that this node reaches the others"
            );
        }
    }

    /// Whether the holder is within a tighter bound than the cluster's, if need be after a mark.
    pub async fn is_fresh_enough(&self, bound: Option<Duration>) -> bool {
        bound.is_none_or(|bound| self.holder.is_within(bound, self.max_staleness))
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
