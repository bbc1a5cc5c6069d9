//! One node's time as the feed, which is one term as the catalog's leader.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rowhouse_raft::catalog::{Catalog, Command, FeedCommand};
use rowhouse_runtime::tasks::Tasks;
use rowhouse_types::scope::Scope;
use rowhouse_types::{Result, planted};
use tokio::time::{Instant, sleep, timeout};

use super::leases::Input;
use super::links::Links;
use super::reader;
use crate::cluster::Cluster;
use crate::rpc::marks::ASKING_VERSION;
use crate::source::Source;

pub(super) const RETRY_PAUSE_MIN: Duration = Duration::from_millis(20);
const RETRY_PAUSE_MAX: Duration = Duration::from_millis(500);
const RECEIPT_SWEEP_PERIOD: Duration = Duration::from_secs(60);
const UPKEEP_PERIOD: Duration = Duration::from_secs(1);

/// How many times, [`UPKEEP_PERIOD`] apart, excluded tables are looked for after a change of config.
const WITHDRAWALS: u32 = 5;

pub(super) struct FeedRun {
    pub cluster: Arc<Cluster>,
    pub source: Arc<Source>,
    pub tasks: Tasks,
    pub links: Arc<Links>,
    pub raft_term: u64,
    /// The catalog numbers the feeds, and refuses the commands of any but the latest.
    pub number: u64,
    /// Why the stream cannot be read, from its failure until the next batch.
    pub error: Arc<Mutex<Option<String>>>,
}

impl FeedRun {
    pub async fn run(&self) -> Infallible {
        tokio::select! {
            biased;
            never = self.links.keep_time() => never,
            never = self.check_leadership() => never,
            never = self.keep_reading() => never,
            never = self.upgrade_origin() => never,
            never = self.follow_staleness() => never,
            never = self.keep_scope() => never,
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

    /// Says why the stream cannot be read. A cause that lasts is logged once.
    pub fn report(&self, cause: &str) {
        let error = match cause.contains("; ") {
            true => cause.to_owned(),
            false => format!(
                "{cause}; it is being tried again, and if that goes on, see the origin's log"
            ),
        };
        if self.error.lock().replace(error.clone()).as_ref() != Some(&error) {
            tracing::warn!(error, "the change stream is down, so reads will go to the origin");
        }
    }

    pub fn report_recovery(&self) {
        if self.error.lock().take().is_some() {
            tracing::info!("the change stream is up");
        }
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
        let mut pause = RETRY_PAUSE_MIN;
        let mut openings = reader::Openings::default();
        loop {
            let started = Instant::now();
            let Err(error) = reader::read(self, &mut openings).await;
            self.links.tell(Input::Broken);
            if started.elapsed() > RETRY_PAUSE_MAX {
                pause = RETRY_PAUSE_MIN;
            }
            self.report(error.message());
            sleep(pause).await;
            pause = RETRY_PAUSE_MAX.min(pause * 2);
            // Someone may have dropped what Rowhouse put in the origin, or restored it without.
            let claim = self.cluster.identity.claim_for(self.cluster.staleness());
            if let Err(error) = self.source.origin.claim(claim, false).await {
                tracing::debug!(%error, "cannot claim the origin");
            }
        }
    }

    /// Upgrades what an earlier release has put in the origin, once no member could still need that.
    async fn upgrade_origin(&self) -> Infallible {
        let mut catalog = self.cluster.catalog().subscribe();
        drop(catalog.wait_for(|catalog| catalog.wire_version() >= ASKING_VERSION).await);
        while let Err(error) = self.source.origin.upgrade().await {
            tracing::debug!(%error, "the origin will be upgraded later");
            sleep(UPKEEP_PERIOD).await;
        }
        std::future::pending().await
    }

    /// Has the origin stop streaming the tables that the config leaves out. An adoption that began under
    /// the last config may yet publish one, so this is done again for a while.
    async fn keep_scope(&self) -> Infallible {
        let (mut catalog, mut known) = (self.cluster.catalog().subscribe(), Scope::default());
        let mut rounds_left = 0;
        loop {
            let is_new = |catalog: &Catalog| catalog.settings.configured.scope != known;
            drop(timeout(UPKEEP_PERIOD, catalog.wait_for(is_new)).await);
            let scope = catalog.borrow().settings.configured.scope.clone();
            if scope != known {
                rounds_left = if scope.is_everything() { 0 } else { WITHDRAWALS };
                known = scope;
            }
            if rounds_left > 0 {
                match self.source.origin.withdraw(&known).await {
                    Ok(()) => rounds_left -= 1,
                    Err(error) => {
                        tracing::debug!(%error, "an excluded table will be unpublished later")
                    }
                }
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
            sleep(self.cluster.staleness().longest).await;
            if removals > catalog.state().lapsed_removals {
                drop(self.record(FeedCommand::Lapsed(removals)).await);
            }
        }
    }
}
