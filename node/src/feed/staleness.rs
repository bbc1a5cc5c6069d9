//! Carries a change of `max_staleness` through, while leases of the old length are out.
//!
//! The value has two uses. It is how long a lease lasts, and it is how long anyone waits who must be
//! sure that leases have run out: a new feed, a write that is not confirmed, and a cluster that takes
//! the origin over. No wait may ever be shorter than a lease that is live. So the catalog keeps the two
//! apart, as [`Staleness::granted`] and [`Staleness::longest`], and moves them one after the other.
//!
//! Holders need not know of a change. The feed sends each lease with its length, and a near cache is only
//! ever given what is left of its node's lease.
//!
//! # Shrinking
//!
//! Leases shorten first. If the waits shortened with them, this could happen:
//!
//! 1. Node A has a lease for 30 s, and is cut off.
//! 2. `max_staleness` becomes 1 s, and the feed dies.
//! 3. The next feed waits 1 s for the leases that it has inherited, and then confirms a write.
//! 4. A goes on serving the old row.
//!
//! So the feed waits out the longest lease before it lowers `longest`. A new feed begins that wait again.
//!
//! # Growing
//!
//! The waits lengthen first. The catalog is enough for a new feed, which has all of it, but not for a
//! writer:
//!
//! 1. Node B is cut off from the others, but not from the origin. It may even have been removed.
//! 2. `max_staleness` goes from 1 s to 30 s. Node A gets a lease for 30 s, and is cut off too.
//! 3. B commits a write. Nobody confirms it, so B waits 1 s and acknowledges it.
//! 4. A goes on serving the old row.
//!
//! B cannot be told, but it has just reached the origin. So the feed records `longest` in the origin's
//! claim before it raises `granted`, and B reads the claim before it ends its wait
//! (`cluster/lease_wait.rs`). A cluster that takes over reads it there too. The claim carries the
//! catalog's revision and never goes back to an earlier one, so a deposed feed cannot lower it.

use std::convert::Infallible;
use std::time::Duration;

use rowhouse_raft::catalog::FeedCommand;
use rowhouse_raft::{Catalog, Staleness};
use rowhouse_types::{Result, planted};
use tokio::time::sleep;

use super::leases::Input;
use super::run::FeedRun;

/// The pause before a step that has failed is tried again.
const RETRY_PAUSE: Duration = Duration::from_millis(500);

impl FeedRun {
    /// Keeps the leases and the origin's claim as the catalog says, and finishes each change.
    pub(super) async fn follow_staleness(&self) -> Infallible {
        let (mut catalog, mut known) = (self.cluster.catalog().subscribe(), None);
        loop {
            let is_new = move |catalog: &Catalog| catalog.staleness() != known;
            tokio::select! {
                biased;
                () = async { drop(catalog.wait_for(is_new).await) } => {}
                never = self.carry_through(known) => return never,
            }
            known = catalog.borrow().staleness();
        }
    }

    /// Raises the claim of an origin that has been restored, or has failed over, to before a change.
    pub(super) async fn check_claimed_staleness(&self) -> Result<()> {
        let Some(staleness) = self.cluster.catalog().state().staleness() else { return Ok(()) };
        let claim = self.source.origin.inspect().await?.claim;
        if claim.is_none_or(|claim| claim.max_staleness < staleness.granted) {
            self.claim(staleness).await?;
        }
        Ok(())
    }

    /// With `None`, the cluster has the value that it was founded with, and there is nothing to do.
    async fn carry_through(&self, staleness: Option<Staleness>) -> Infallible {
        let Some(staleness) = staleness else { return std::future::pending().await };
        self.links.tell(Input::Staleness(staleness));
        if staleness.longest > staleness.wanted && !planted!(SkipOlderLeases) {
            sleep(staleness.longest).await;
        }
        let mut has_warned = false;
        while let Err(error) = self.finish_change(staleness).await {
            if !std::mem::replace(&mut has_warned, true) {
                tracing::warn!(%error, "a change of max_staleness is held up, and is being tried again");
            }
            sleep(RETRY_PAUSE).await;
        }
        std::future::pending().await
    }

    async fn finish_change(&self, staleness: Staleness) -> Result<()> {
        self.claim(staleness).await?;
        if !staleness.is_settled() {
            return self.record(FeedCommand::SettleStaleness(staleness.revision)).await;
        }
        tracing::info!("max_staleness of {:?} is in force", staleness.wanted);
        Ok(())
    }

    async fn claim(&self, staleness: Staleness) -> Result<()> {
        self.source.origin.claim(self.cluster.identity.claim_for(staleness), false).await.map(drop)
    }
}
