//! A node's link to the feed: asks go up, marks and leases come down.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use futures_util::stream::{BoxStream, StreamExt};
use rowhouse_proto::clock::Time;
use rowhouse_proto::outbox::{self, Outbox};
use rowhouse_proto::peer::Frame;
use rowhouse_proto::{
    Change, NodeId, Position, Result, TableChanges, codec, error, planted, point,
};
use tokio::time::{Instant, sleep, sleep_until};

use crate::context::Context;
use crate::holder::Answered;
use crate::marks::{CachedTable, Down, HolderId, Mark, Up};
use crate::{feed, serve};

const RETRY_PAUSE: Duration = Duration::from_millis(20);

/// How long a table's log is given to supply missed changes, before the table is reset instead.
/// It is long enough for a restarted cluster to elect the log's leader.
const CATCH_UP_WAIT: Duration = Duration::from_secs(3);

/// A link remembers when it sent this many unanswered asks. An answer to an older one brings no
/// lease.
const OPEN_ASKS_MAX: usize = 4096;

/// Follows whichever node leads the catalog.
pub(crate) async fn run(context: Arc<Context>) {
    let catalog = context.groups.catalog();
    loop {
        catalog.until(|catalog| catalog.leader().is_some()).await;
        let Some(leader) = catalog.leader() else { continue };
        tokio::select! {
            biased;
            () = catalog.until(|catalog| catalog.leader() != Some(leader)) => {}
            Err(error) = follow(&context, leader) => {
                tracing::debug!(%error, "lost the feed");
                sleep(RETRY_PAUSE).await;
            }
        }
    }
}

struct Link<'a> {
    context: &'a Context,
    up: Outbox<Frame>,
    /// Each unanswered ask, and when it was sent: on the clock of leases, and on a finer one.
    open_asks: VecDeque<(u64, Time, Instant)>,
    renewal_due: Instant,
    /// Marks that near caches may not have applied: the holder's serial, and the feed's.
    unsettled: VecDeque<(u64, u64)>,
    /// The first ask after the node gave up its lease.
    release_ask: Option<u64>,
}

async fn follow(context: &Arc<Context>, leader: NodeId) -> Result<std::convert::Infallible> {
    let (up, frames) = outbox::channel();
    let me = HolderId { node: context.identity.node, run: context.identity.run };
    Up::Hello(me, context.is_sole_run()).send(&up);
    let mut down: BoxStream<'_, Vec<Frame>> = match leader == me.node {
        true => feed::accept(context, frames.boxed()).await?.boxed(),
        false => serve::frames(context.peers.follow(leader, frames).await?),
    };
    let (open_asks, unsettled) = Default::default();
    let mut link =
        Link { context, up, open_asks, renewal_due: Instant::now(), unsettled, release_ask: None };
    loop {
        let wake_at = link.speak();
        tokio::select! {
            biased;
            frames = down.next() => {
                for frame in frames.ok_or_else(|| error!(Unavailable, "the feed ended the link"))? {
                    link.hear(frame).await?;
                }
            }
            () = context.asks.wake.notified() => {}
            () = context.holder.near_confirmed.notified() => {}
            () = sleep_until(wake_at) => {}
        }
    }
}

impl Link<'_> {
    /// Sends whatever is due, and says when more may be.
    fn speak(&mut self) -> Instant {
        let (asks, now) = (&self.context.asks, Instant::now());
        asks.take_wanted().into_iter().for_each(|table| Up::Want(table).send(&self.up));
        let ask_due =
            |renewal_due: Instant| asks.due().map_or(renewal_due, |due| due.min(renewal_due));
        if ask_due(self.renewal_due) <= Instant::now() {
            let ask = asks.take();
            if self.open_asks.len() == OPEN_ASKS_MAX {
                self.open_asks.pop_front();
            }
            self.open_asks.push_back((ask, Time::now(), now));
            Up::Ask(ask).send(&self.up);
            self.renewal_due = now + self.context.renewal_period();
        }

        let (settled, lapse) = self.context.holder.settled();
        let count = self.unsettled.partition_point(|(serial, _)| *serial <= settled);
        if let Some((_, feed_serial)) = self.unsettled.drain(..count).next_back() {
            Up::Applied(feed_serial).send(&self.up);
        }
        if self.release_ask.is_none() && self.context.holder.has_let_go() {
            Up::Release.send(&self.up);
            // The answer to this shows that the feed has heard.
            self.release_ask = Some(asks.now());
        }
        let wake_at = ask_due(self.renewal_due);
        lapse.map_or(wake_at, |lapse| wake_at.min(now + lapse.wait()))
    }

    async fn hear(&mut self, frame: Frame) -> Result<()> {
        let (ask, context) = (frame.id, self.context);
        let Down::Mark(mut mark) = codec::WIRE.decode(&frame.payload)? else {
            context.asks.note_confirmed(ask);
            return Ok(());
        };
        if mark.changes.is_none() {
            mark.changes = Some(catch_up(context, &mark).await);
            point!(CaughtUp);
        }
        let count = self.open_asks.partition_point(|(open, ..)| *open <= ask);
        let asked = self.open_asks.drain(..count).next_back();
        let lease_end = asked.map(|(_, time, _)| time.lease_end(context.max_staleness()));
        let serial = context.holder.apply(&mark, Answered { ask, lease_end })?;
        asked.iter().for_each(|(.., sent)| {
            context.metrics.lag_seconds.observe(sent.elapsed().as_secs_f64())
        });
        self.unsettled.push_back((serial, mark.serial));
        context.asks.note_answered(ask);
        if self.release_ask.is_some_and(|after_release| ask >= after_release) {
            context.has_released.send_replace(true);
        }
        Ok(())
    }
}

/// The changes between the holder's position and a mark that does not carry them.
async fn catch_up(context: &Context, mark: &Mark) -> Vec<TableChanges> {
    let (position, deadline) = (context.holder.position(), Instant::now() + CATCH_UP_WAIT);
    let behind = |table: &&CachedTable| table.last > position.offset && context.holder.has(table);
    let tables = mark.tables.iter().flatten().filter(behind).filter(|_| !planted!(SkipCatchUp));
    let missed = join_all(tables.map(|table| missed(context, table, position, deadline))).await;
    missed.into_iter().flatten().collect()
}

async fn missed(
    context: &Context,
    table: &CachedTable,
    after: Position,
    deadline: Instant,
) -> Vec<TableChanges> {
    let name = &table.schema.name;
    let changes = |offset, changes| TableChanges { table: name.clone(), offset, changes };
    let route = context.groups.catalog().state().tables.get(name).map(|entry| entry.route());
    if let Some(route) = route
        && let Some(commits) =
            context.groups.history(&route, after, after.at(table.last), deadline).await
    {
        return commits.into_iter().map(|c| changes(c.position.offset, c.changes)).collect();
    }
    tracing::info!(table = %name, "missed changes that its log cannot supply; dropping its rows");
    vec![changes(table.last, vec![Change::Reset])]
}
