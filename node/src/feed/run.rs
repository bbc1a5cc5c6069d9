//! One node's time as the feed, which is one term as the catalog's leader.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use rowhouse_raft::catalog::{Command, FeedCommand};
use rowhouse_runtime::tasks::Tasks;
use rowhouse_types::{Result, planted};
use tokio::time::{Instant, sleep};

use super::leases::Input;
use super::links::Links;
use super::reader;
use crate::cluster::Cluster;
use crate::source::Source;

pub(super) const RETRY_PAUSE_MIN: Duration = Duration::from_millis(20);
const RETRY_PAUSE_MAX: Duration = Duration::from_millis(500);
const RECEIPT_SWEEP_PERIOD: Duration = Duration::from_secs(60);

pub(super) struct FeedRun {
    pub cluster: Arc<Cluster>,
    pub source: Arc<Source>,
    pub tasks: Tasks,
    pub links: Arc<Links>,
    pub raft_term: u64,
    /// The catalog numbers the feeds, and refuses the commands of any but the latest.
    pub number: u64,
}

impl FeedRun {
    pub async fn run(&self) -> Infallible {
        tokio::select! {
            biased;
            never = self.links.keep_time() => never,
            never = self.check_leadership() => never,
            never = self.keep_reading() => never,
            never = self.sweep_receipts() => never,
            never = self.outwait_removed_members() => never,
        }
    }

    /// Succeeds only if a quorum says, during the call, that this node still leads.
    pub async fn confirm_leadership(&self) -> Result<()> {
        self.cluster.catalog().confirm_leadership(self.raft_term).await
    }

    /// Commits to the catalog, unless a later feed has started. This node's replica has then
    /// applied it.
    pub async fn record(&self, command: FeedCommand) -> Result<()> {
        self.cluster.catalog().propose(&Command::Feed(self.number, command)).await?.map(drop)
    }

    /// Makes the checks that writes need while the leases are recalled. Those that are asked for
    /// during one share the next.
    async fn check_leadership(&self) -> Infallible {
        let mut checks = self.links.leadership_checks.subscribe();
        checks.mark_changed();
        loop {
            drop(checks.changed().await);
            let check = *checks.borrow_and_update();
            if planted!(SkipRecallQuorum) || self.confirm_leadership().await.is_ok() {
                self.links.tell(Input::Leads(check));
            } else {
                sleep(RETRY_PAUSE_MIN).await;
                checks.mark_changed();
            }
        }
    }

    async fn keep_reading(&self) -> Infallible {
        let (mut pause, mut last_error) = (RETRY_PAUSE_MIN, None);
        let mut openings = reader::Openings::default();
        loop {
            let started = Instant::now();
            let Err(error) = reader::read(self, &mut openings).await;
            if started.elapsed() > RETRY_PAUSE_MAX {
                (pause, last_error) = (RETRY_PAUSE_MIN, None);
            }
            if last_error.as_ref() != Some(&error) {
                tracing::warn!(%error, "the change stream is down, so reads will go to the origin");
            }
            last_error = Some(error);
            sleep(pause).await;
            pause = RETRY_PAUSE_MAX.min(pause * 2);
            // Someone may have dropped what Rowhouse put in the origin, or restored it without.
            if let Err(error) = self.source.origin.claim(self.cluster.identity.claim(), false).await
            {
                tracing::debug!(%error, "cannot claim the origin");
            }
        }
    }

    async fn sweep_receipts(&self) -> Infallible {
        loop {
            sleep(RECEIPT_SWEEP_PERIOD).await;
            if let Err(error) = self.source.origin.expire_receipts().await {
                tracing::warn!(%error, "old receipts are left for next time");
            }
        }
    }

    /// Records when the leases of removed members have run out, so that a later feed need not wait.
    async fn outwait_removed_members(&self) -> Infallible {
        let catalog = self.cluster.catalog();
        loop {
            let removals = catalog.state().removals;
            sleep(self.cluster.max_staleness()).await;
            if removals > catalog.state().lapsed_removals {
                drop(self.record(FeedCommand::Lapsed(removals)).await);
            }
        }
    }
}
