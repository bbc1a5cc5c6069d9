//! The feed: the one reader of the origin's change stream. It runs on the catalog's leader.
//!
//! Marks carry their changes straight to the nodes. The table logs are written just behind them,
//! for nodes that miss a mark. Nothing waits on those writes, because the origin has already
//! committed the changes and forgets none until the catalog's checkpoint has passed them.

mod followers;
mod reader;
mod scribe;

use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::BoxStream;
use rowhouse_proto::outbox::Batches;
use rowhouse_proto::peer::Frame;
use rowhouse_proto::{Result, error, point};
use rowhouse_raft::catalog::{Command, FeedCommand};
use tokio::time::{Instant, sleep, timeout};

use crate::context::Context;

pub(crate) use self::followers::Followers;

const RETRY_PAUSE_MIN: Duration = Duration::from_millis(20);
const RETRY_PAUSE_MAX: Duration = Duration::from_millis(500);
const RECEIPT_SWEEP_PERIOD: Duration = Duration::from_secs(60);

/// How long a node that comes to follow waits for a new leader's feed to start.
const START_WAIT: Duration = Duration::from_millis(500);

/// One node's time as the feed: one term as the catalog's leader.
struct Feed {
    context: Arc<Context>,
    term: u64,
    number: u64,
    followers: Arc<Followers>,
}

/// Runs the feed whenever this node leads the catalog.
pub(crate) async fn run(context: Arc<Context>) {
    let catalog = context.groups.catalog();
    loop {
        catalog.until(|catalog| catalog.leading_term().is_some()).await;
        let Some(term) = catalog.leading_term() else { continue };
        tokio::select! {
                    biased;
                    () = catalog.until(|catalog| catalog.leading_term() != Some(term)) => {}
                    Err(error) = lead(&context, term) => {
        // A leader that has just been handed the catalog may refuse its first proposal.
                        tracing::debug!(%error, "the feed could not start");
                        sleep(RETRY_PAUSE_MIN).await;
                    }
                }
        if let Some(followers) = context.followers.send_replace(None) {
            followers.close();
        }
    }
}

/// Links a node to this node's feed, and returns what the feed will say to it.
pub(crate) async fn accept(
    context: &Arc<Context>,
    up: BoxStream<'static, Vec<Frame>>,
) -> Result<Batches<Frame>> {
    let mut current = context.followers.subscribe();
    drop(timeout(START_WAIT, current.wait_for(Option::is_some)).await);
    let followers = current.borrow().clone();
    let shared = context.clone();
    let is_member = move |node| shared.groups.catalog().state().members.contains_key(&node);
    Ok(followers.ok_or_else(|| error!(Unavailable, "this node is not the feed"))?.link(
        &context.tasks,
        up,
        is_member,
    ))
}

async fn lead(context: &Arc<Context>, term: u64) -> Result<std::convert::Infallible> {
    let number = context.groups.catalog().propose(&Command::StartFeed).await??;
    tracing::info!(number, "this node is now the feed");
    point!(FeedStarted);
    let followers = Arc::new(Followers::new(
        number,
        context.max_staleness(),
        &context.groups.catalog().state(),
    ));
    context.followers.send_replace(Some(followers.clone()));
    let feed = Feed { context: context.clone(), term, number, followers };
    tokio::select! {
            biased;
            never = feed.followers.confirm_as_leases_lapse() => Ok(never),
            never = feed.keep_reading() => Ok(never),
            never = feed.sweep_receipts() => Ok(never),
    never = feed.outwait_removed_members() => Ok(never),
        }
}

impl Feed {
    async fn keep_reading(&self) -> std::convert::Infallible {
        let (mut pause, mut last_error, mut stuck) =
            (RETRY_PAUSE_MIN, None, reader::Stuck::default());
        loop {
            let started = Instant::now();
            let Err(error) = reader::read(self, &mut stuck).await;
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
            if let Err(error) =
                self.context.origin.claim(self.context.identity.claim(), false).await
            {
                tracing::debug!(%error, "cannot claim the origin");
            }
        }
    }

    async fn sweep_receipts(&self) -> std::convert::Infallible {
        loop {
            sleep(RECEIPT_SWEEP_PERIOD).await;
            if let Err(error) = self.context.origin.expire_receipts().await {
                tracing::warn!(%error, "old receipts are left for next time");
            }
        }
    }

    /// Records when the leases of removed members have run out, so that a later feed need not wait.
    async fn outwait_removed_members(&self) -> std::convert::Infallible {
        let catalog = self.context.groups.catalog();
        loop {
            let removals = catalog.state().removals;
            sleep(self.context.max_staleness()).await;
            if removals > catalog.state().lapsed_removals {
                drop(self.record(FeedCommand::Lapsed(removals)).await);
            }
        }
    }

    async fn confirm_leadership(&self) -> Result<()> {
        self.context.groups.catalog().confirm_leadership(self.term).await
    }

    /// Commits to the catalog, unless a later feed has started. This replica has then applied it.
    async fn record(&self, command: FeedCommand) -> Result<()> {
        self.context.groups.catalog().propose(&Command::Feed(self.number, command)).await?.map(drop)
    }
}
