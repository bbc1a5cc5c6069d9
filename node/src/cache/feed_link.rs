//! A node's link to the feed. Requests go one way, and marks and confirmations come back.
//!
//! This is where a node gets its lease, and no clocks are compared to do it. The node notes the
//! time *t* just before it sends a request. The mark that answers it covers every commit made
//! before *t*. So once that mark is applied, the node may answer from memory until *t* +
//! `max_staleness`, less a margin for drift. A slow feed or a slow network only shortens the lease.
//! The feed says how long each lease is, so the node's own catalog need not be up to date.
//!
//! A renewal costs the origin the same however many nodes share it. So each node counts the time to
//! its next from the last mark that brought anyone a lease, and they all come to ask together.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use futures_util::stream::{BoxStream, StreamExt};
use rowhouse_origin::Coverage;
use rowhouse_proto::peer::Frame;
use rowhouse_runtime::outbox::{self, Outbox};
use rowhouse_types::clock::Time;
use rowhouse_types::{
    Change, NodeId, Position, Result, TableChanges, codec, error, planted, point,
};
use tokio::time::{Instant, sleep, sleep_until};

use super::Cache;
use super::holder::FreshFor;
use crate::cluster::Cluster;
use crate::feed::Feed;
use crate::metrics::Metrics;
use crate::rpc;
use crate::rpc::marks::{
    ASKING_VERSION, Ask, CachedTable, FromFeed, HolderId, Mark, Need, Silence, ToFeed,
};

const RETRY_PAUSE: Duration = Duration::from_millis(20);

/// How long a table's log is given to supply missed changes, before the table is reset instead.
/// It is long enough for a restarted cluster to elect the log's leader.
const CATCH_UP_WAIT: Duration = Duration::from_secs(3);

/// A link remembers when it sent this many unanswered requests. An answer to an older one brings no
/// lease.
const OPEN_REQUESTS_MAX: usize = 4096;

pub(crate) struct FeedLink {
    pub cluster: Arc<Cluster>,
    pub cache: Arc<Cache>,
    /// This node's own feed, which it links to directly while it leads the catalog.
    pub feed: Arc<Feed>,
    pub metrics: Arc<Metrics>,
}

/// One connection to one feed.
struct Connection<'a> {
    link: &'a FeedLink,
    outbox: Outbox<Frame>,
    /// Each unanswered request, and when it was sent: on the clock of leases, and on a finer one.
    open_requests: VecDeque<(u64, Time, Instant)>,
    /// When a lease was last asked for, and when one next must be.
    renewal_sent: Instant,
    renewal_due: Instant,
    /// Whether the link has gone over to wire version 2.
    is_upgraded: bool,
    /// The marks that near caches may not have applied yet, each by the holder's serial and the
    /// feed's.
    unsettled: VecDeque<(u64, u64)>,
    /// The last of the feed's serials that has been reported as applied.
    applied: u64,
    /// The requests that are confirmed once a serial of the feed's has been, each with that serial.
    nearly_confirmed: VecDeque<(u64, u64)>,
    /// The first request after the node gave up its lease.
    release_request: Option<u64>,
}

impl FeedLink {
    /// Stays linked to whichever node leads the catalog.
    pub async fn run(&self) {
        let catalog = self.cluster.catalog();
        loop {
            catalog.until(|catalog| catalog.leader().is_some()).await;
            let Some(leader) = catalog.leader() else { continue };
            let replaced = catalog.until(|catalog| catalog.leader() != Some(leader));
            tokio::select! {
                biased;
                () = replaced => {}
                Err(error) = self.follow(leader) => pause_after(error).await,
            }
        }
    }

    async fn follow(&self, leader: NodeId) -> Result<std::convert::Infallible> {
        let (outbox, frames) = outbox::channel();
        let me = HolderId { node: self.cluster.me(), run: self.cluster.identity.run };
        ToFeed::Hello(me, self.cluster.is_sole_run()).send(&outbox);
        let mut incoming: BoxStream<'_, Vec<Frame>> = match leader == me.node {
            true => self.feed.accept(frames.boxed()).await?.boxed(),
            false => rpc::frames(self.cluster.peers.follow(leader, frames).await?),
        };
        self.cache.marks.note_new_link();
        let (open_requests, unsettled, release_request) = Default::default();
        let mut connection = Connection {
            link: self,
            outbox,
            open_requests,
            renewal_sent: Instant::now(),
            renewal_due: Instant::now(),
            is_upgraded: false,
            unsettled,
            applied: 0,
            nearly_confirmed: VecDeque::new(),
            release_request,
        };
        loop {
            let wake_at = connection.speak();
            tokio::select! {
                biased;
                frames = incoming.next() => connection.hear_all(frames).await?,
                () = self.cache.marks.wake.notified() => {}
                () = self.cache.holder.near_applied.notified() => {}
                () = sleep_until(wake_at) => {}
            }
        }
    }

    /// The changes between the holder's position and a mark that does not carry them.
    async fn catch_up(&self, mark: &Mark) -> Vec<TableChanges> {
        let (position, deadline) = (self.cache.holder.position(), Instant::now() + CATCH_UP_WAIT);
        let behind =
            |table: &&CachedTable| table.last > position.offset && self.cache.holder.has(table);
        let tables = mark.tables.iter().flatten().filter(behind).filter(|_| !planted!(SkipCatchUp));
        let missed = join_all(tables.map(|table| self.missed(table, position, deadline))).await;
        missed.into_iter().flatten().collect()
    }

    /// What one table's log has after a position. If the log cannot say, that is a reset of the
    /// table.
    async fn missed(
        &self,
        table: &CachedTable,
        after: Position,
        deadline: Instant,
    ) -> Vec<TableChanges> {
        let name = &table.schema.name;
        let changes = |offset, changes| TableChanges { table: name.clone(), offset, changes };
        let route = self.cluster.catalog().state().tables.get(name).map(|entry| entry.route());
        if let Some(route) = route
            && let Some(commits) =
                self.cluster.raft.history(&route, after, after.at(table.last), deadline).await
        {
            return commits.into_iter().map(|c| changes(c.position.offset, c.changes)).collect();
        }
        tracing::info!(table = %name, "missed changes that its log cannot supply; dropping its rows");
        vec![changes(table.last, vec![Change::Reset])]
    }
}

async fn pause_after(error: rowhouse_types::Error) {
    tracing::debug!(%error, "lost the feed");
    sleep(RETRY_PAUSE).await;
}

impl Connection<'_> {
    /// Sends whatever is due, and says when more may be.
    fn speak(&mut self) -> Instant {
        let (marks, now) = (&self.link.cache.marks, Instant::now());
        marks
            .take_wanted_tables()
            .into_iter()
            .for_each(|table| ToFeed::Adopt(table).send(&self.outbox));
        self.upgrade_if_agreed();
        while let Some(ask) = marks.take(now, self.renewal_due <= now, !self.is_upgraded) {
            self.ask(ask, now);
        }

        let (settled, lapse) = self.link.cache.holder.settled();
        let count = self.unsettled.partition_point(|(serial, _)| *serial <= settled);
        if let Some((_, feed_serial)) = self.unsettled.drain(..count).next_back() {
            ToFeed::Applied(feed_serial).send(&self.outbox);
            self.applied = feed_serial;
        }
        while let Some((request, _)) = self.nearly_confirmed.pop_front_if(|(_, serial)| {
            *serial <= self.applied || self.unsettled.is_empty() || planted!(SkipOwnWait)
        }) {
            marks.note_confirmed(request);
        }
        if self.release_request.is_none() && self.link.cache.holder.has_retired() {
            ToFeed::Release.send(&self.outbox);
            // The answer to this shows that the feed has heard.
            self.release_request = Some(marks.request_now(Coverage::Rows));
        }
        let wake_at = marks.due().map_or(self.renewal_due, |due| due.min(self.renewal_due));
        lapse.map_or(wake_at, |lapse| wake_at.min(now + lapse.wait()))
    }

    fn upgrade_if_agreed(&mut self) {
        let catalog = self.link.cluster.catalog();
        if !self.is_upgraded && catalog.state().wire_version() >= ASKING_VERSION {
            self.is_upgraded = true;
            let (before_term, length) = catalog.silence();
            ToFeed::Silence(Silence { before_term, length }).send(&self.outbox);
            ToFeed::Holds(self.link.cache.holder.holdings.all()).send(&self.outbox);
        }
    }

    fn ask(&mut self, ask: Ask, now: Instant) {
        let coverage = match ask.need {
            Need::Renewal => Coverage::All,
            Need::Mark(coverage) | Need::Confirmation(coverage) => coverage,
            Need::Commits(_) => return ToFeed::Ask(ask).send(&self.outbox),
        };
        if self.open_requests.len() == OPEN_REQUESTS_MAX {
            self.open_requests.pop_front();
        }
        self.open_requests.push_back((ask.number, Time::now(), now));
        if coverage == Coverage::All {
            (self.renewal_sent, self.renewal_due) = (now, now + self.link.cluster.renewal_period());
        }
        if !self.is_upgraded {
            return ToFeed::Request(ask.number).send(&self.outbox);
        }
        // Whatever this request's mark lets the holder keep, the feed must know of first.
        let tables = self.link.cache.holder.holdings.take_new();
        if !tables.is_empty() {
            ToFeed::Holds(tables).send(&self.outbox);
        }
        ToFeed::Ask(ask).send(&self.outbox);
    }

    async fn hear_all(&mut self, frames: Option<Vec<Frame>>) -> Result<()> {
        for frame in frames.ok_or_else(|| error!(Unavailable, "the feed ended the link"))? {
            self.hear(frame).await?;
        }
        Ok(())
    }

    async fn hear(&mut self, frame: Frame) -> Result<()> {
        match codec::WIRE.decode(&frame.payload)? {
            FromFeed::Mark(mark) => {
                self.apply(mark, frame.id, Some(self.link.cluster.identity.max_staleness)).await?
            }
            FromFeed::MarkWithLease(mark, length) => {
                self.apply(mark, frame.id, Some(length)).await?
            }
            FromFeed::MarkWithoutLease(mark) => self.apply(mark, frame.id, None).await?,
            FromFeed::Confirmed => self.nearly_confirmed.push_back((frame.id, 0)),
            FromFeed::ConfirmedOnceApplied(serial) => {
                self.nearly_confirmed.push_back((frame.id, serial))
            }
            FromFeed::Recall(serial) => {
                self.unsettled.push_back((self.link.cache.holder.recall(), serial));
                self.link.metrics.recalls.inc();
                self.renewal_due = Instant::now();
            }
        }
        Ok(())
    }

    /// `length` is that of the leases which the mark brings to the nodes that it answers, if it brings any.
    async fn apply(
        &mut self,
        mut mark: Mark,
        request: u64,
        length: Option<Duration>,
    ) -> Result<()> {
        if let Some(length) = length.filter(|_| request > 0) {
            let expected = self.link.cluster.note_lease(length);
            if length < expected {
                // The next renewal was timed for a longer lease.
                self.renewal_due = self.renewal_sent + self.link.cluster.renewal_period();
            }
        }
        if length.is_some() && self.is_upgraded && mark.changes.is_some() {
            let period = self.link.cluster.renewal_period();
            self.renewal_due = Instant::now().min(self.renewal_sent + period) + period;
        }
        if mark.changes.is_none() {
            mark.changes = Some(self.link.catch_up(&mark).await);
            point!(CaughtUp);
        }
        let count = self.open_requests.partition_point(|(open, ..)| *open <= request);
        let answered = self.open_requests.drain(..count).next_back();
        let lease = answered.map(|(_, asked, _)| asked).zip(length);
        let lease_end = lease.map(|(asked, length)| asked.lease_end(length));
        let serial = self.link.cache.holder.apply(&mark, FreshFor { request, lease_end })?;
        if let Some((asked, _)) = lease {
            *self.link.cache.renewed.lock() = asked;
        }
        answered.iter().for_each(|(.., sent)| {
            self.link.metrics.lag_seconds.observe(sent.elapsed().as_secs_f64())
        });
        self.unsettled.push_back((serial, mark.serial));
        self.link.cache.marks.note_answered(request);
        if self.release_request.is_some_and(|after_release| request >= after_release) {
            self.link.cache.has_released.send_replace(true);
        }
        Ok(())
    }
}
