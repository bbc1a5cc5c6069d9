//! What a node holds in memory, and what keeps that true.
//!
//! The `holder` has the rows. The `feed_link` brings it marks and leases, and sends the
//! `mark_requests` of everything else on the node. `warm` saves the rows for a restart.

mod feed_link;
pub(crate) mod holder;
mod mark_requests;
mod schemas;
pub(crate) mod warm;

use std::time::Duration;

use rowhouse_types::switched_off;
use tokio::sync::watch;

pub(crate) use self::feed_link::FeedLink;
use self::holder::Holder;
use self::mark_requests::MarkRequests;
pub(crate) use self::schemas::{Schemas, may_be_outdated};

/// How long a read waits for a mark before it goes to the origin instead.
pub(crate) const MARK_WAIT: Duration = Duration::from_millis(250);

pub(crate) struct Cache {
    pub holder: Holder,
    pub marks: MarkRequests,
    /// How long a lease lasts.
    pub max_staleness: Duration,
    /// Cleared to make the saver finish. It has finished once this has no receiver.
    is_saving: watch::Sender<bool>,
    /// Set once the feed has heard that the node has given up its lease.
    has_released: watch::Sender<bool>,
}

impl Cache {
    pub fn new(holder: Holder, max_staleness: Duration) -> Self {
        let (is_saving, has_released) = (watch::Sender::new(true), watch::Sender::new(false));
        Self { holder, marks: MarkRequests::default(), max_staleness, is_saving, has_released }
    }

    /// Waits until no holder in the cluster can answer from before the call. Whatever tells a
    /// caller of a commit must do this first.
    ///
    /// Usually the feed confirms it within a round trip. If it does not, the wait ends after
    /// `max_staleness`, which is as good: any lease that is live by then came with a mark that was
    /// requested after the call began.
    pub async fn wait_for_holders(&self) {
        if !switched_off!(AcknowledgementWait) {
            self.marks.confirmation(self.max_staleness).await;
        }
    }

    /// Whether the holder is within a tighter bound than the cluster's, if need be after a mark.
    pub async fn is_fresh_enough(&self, bound: Option<Duration>) -> bool {
        bound.is_none_or(|bound| self.holder.is_within(bound, self.max_staleness))
            || self.holder.is_leased() && self.marks.fresh_mark(MARK_WAIT).await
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
