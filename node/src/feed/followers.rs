//! The feed as a grantor: the nodes that follow it, their asks, and their leases.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::{BoxStream, StreamExt};
use parking_lot::Mutex;
use rowhouse_proto::clock::Time;
use rowhouse_proto::outbox::{self, Batches, Outbox};
use rowhouse_proto::peer::Frame;
use rowhouse_proto::tasks::Tasks;
use rowhouse_proto::{NodeId, Position, TableChanges, TableName, codec, invariant, planted};
use rowhouse_raft::catalog::{Catalog, TABLES_MAX};
use rowhouse_store::Grants;
use tokio::sync::Notify;

use crate::marks::{self, CachedTable, Down, HolderId, Mark, Up};

pub(crate) struct Followers {
    feed: u64,
    max_staleness: Duration,
    /// Until then, leases that an earlier feed granted may be live.
    inherited_until: Time,
    /// Whether a node that is no longer a member may have such a lease.
    has_strangers: bool,
    state: Mutex<State>,
    /// Wakes the reader for an ask or a wanted table.
    pub(super) work: Notify,
    /// Wakes the timer when a lease has started to hold a confirmation back.
    waiting: Notify,
}

#[derive(Default)]
struct State {
    serial: u64,
    /// Where the last mark was. `None` until the stream has first been opened.
    position: Option<Position>,
    tables: BTreeMap<TableName, CachedTable>,
    links: BTreeMap<HolderId, Link>,
    grants: Grants<HolderId>,
    /// Each node's last ask that is not being answered yet, and when it came.
    asks: Asks,
    wanted: BTreeSet<TableName>,
    /// The members that may have such a lease, and are not yet in `grants`. While there are any,
    /// nothing is confirmed.
    unheard: BTreeSet<NodeId>,
    is_timer_set: bool,
    is_closed: bool,
}

pub(super) type Asks = BTreeMap<HolderId, (u64, Time)>;

struct Link {
    down: Arc<Outbox<Frame>>,
    /// The node holds nothing, so its asks bring it no lease to wait for.
    is_released: bool,
    /// The asks that have been answered but not confirmed, each after the serial of its mark.
    unconfirmed: VecDeque<(u64, u64)>,
}

/// What a mark says, beyond its position.
pub(super) struct News {
    pub tables: Option<Vec<CachedTable>>,
    pub changes: Option<Vec<TableChanges>>,
}

impl Followers {
    pub(super) fn new(feed: u64, max_staleness: Duration, catalog: &Catalog) -> Self {
        let (members, has_strangers) =
            (catalog.members.keys().copied().collect(), catalog.removals > catalog.lapsed_removals);
        let inherits = feed > 1 && !planted!(SkipInheritedWait);
        let inherited_until = if inherits { Time::now() + max_staleness } else { Time::default() };
        let (state, (work, waiting)) =
            (Mutex::new(State { unheard: members, ..State::default() }), Default::default());
        Self { feed, max_staleness, inherited_until, has_strangers, state, work, waiting }
    }

    pub(super) fn link(
        self: Arc<Self>,
        tasks: &Tasks,
        up: BoxStream<'static, Vec<Frame>>,
        is_member: impl Fn(NodeId) -> bool + Send + 'static,
    ) -> Batches<Frame> {
        let (down, frames) = outbox::channel();
        let down = Arc::new(down);
        tasks.spawn(async move {
            let mut messages =
                up.flat_map(futures_util::stream::iter).map(|f| codec::WIRE.decode(&f.payload));
            let Some(Ok(Up::Hello(holder, is_sole_run))) = messages.next().await else { return };
            self.greet(holder, is_sole_run, &down);
            while let Some(Ok(message)) = messages.next().await
                && !down.is_closed()
            {
                // The next feed would not know to wait for a stranger's lease.
                if !matches!(message, Up::Ask(_)) || is_member(holder.node) {
                    self.hear(holder, message);
                }
            }
            down.close();
        });
        frames
    }

    /// Takes the asks that the next fresh mark will answer.
    pub(super) fn take_asks(&self) -> Asks {
        std::mem::take(&mut self.state.lock().asks)
    }

    /// Puts back asks that a mark did not answer after all.
    pub(super) fn return_asks(&self, mut asks: Asks) {
        let mut state = self.state.lock();
        asks.append(&mut state.asks);
        state.asks = asks;
        self.work.notify_one();
    }

    pub(super) fn take_wanted(&self) -> BTreeSet<TableName> {
        std::mem::take(&mut self.state.lock().wanted)
    }

    /// Sends every node a mark. For those in `answered` it is fresh, and brings a lease.
    pub(super) fn publish(&self, position: Position, news: News, answered: &Asks) {
        let state = &mut *self.state.lock();
        invariant!(
            news.changes.iter().flatten().all(|changes| changes.offset <= position.offset),
            "a mark has a change from after its position"
        );
        (state.serial, state.position) = (state.serial + 1, Some(position));
        if let Some(tables) = &news.tables {
            state.tables = tables.iter().map(|t| (t.schema.name.clone(), t.clone())).collect();
        }
        for changes in news.changes.iter().flatten() {
            state
                .tables
                .entry(changes.table.clone())
                .and_modify(|table| table.last = changes.offset);
        }
        // A mark that changes nothing need not be applied before a write is acknowledged.
        if news.tables.is_some() || news.changes.as_ref().is_none_or(|changes| !changes.is_empty())
        {
            state.grants.sent_to_all(state.serial);
        }
        let News { tables, changes } = news;
        let mark = Mark { feed: self.feed, serial: state.serial, position, tables, changes };
        let payload = codec::WIRE.encode(&Down::Mark(mark));
        state.links.retain(|_, link| !link.down.is_closed());
        for (holder, link) in &mut state.links {
            let ask = answered.get(holder).map_or(0, |&(ask, came)| {
                if !link.is_released {
                    state.grants.grant(*holder, came + self.max_staleness);
                }
                link.unconfirmed.push_back((state.serial, ask));
                ask
            });
            marks::send(&link.down, ask, payload.clone());
        }
        self.confirm(state);
    }

    /// Sends the confirmations that only the passing of time allows.
    pub(super) async fn confirm_as_leases_lapse(&self) -> std::convert::Infallible {
        loop {
            let lapse = {
                let mut state = self.state.lock();
                state.is_timer_set = true;
                let lapse = self.confirm(&mut state);
                state.is_timer_set = lapse.is_some();
                lapse
            };
            match lapse {
                // Another lease may start to matter, and end sooner.
                Some(lapse) => tokio::time::sleep(lapse.wait().min(self.max_staleness / 50)).await,
                None => self.waiting.notified().await,
            }
        }
    }

    pub(super) fn close(&self) {
        let mut state = self.state.lock();
        state.is_closed = true;
        state.links.values().for_each(|link| link.down.close());
    }

    fn greet(&self, holder: HolderId, is_sole_run: bool, down: &Arc<Outbox<Frame>>) {
        let mut state = self.state.lock();
        if state.is_closed {
            return down.close();
        }
        if is_sole_run && state.unheard.remove(&holder.node) {
            // It may have applied none of this feed's marks, so it holds them all back.
            let latest = state.serial;
            state.grants.inherit(holder, self.inherited_until, latest);
        }
        if let Some(position) = state.position {
            let tables = Some(state.tables.values().cloned().collect());
            let mark =
                Mark { feed: self.feed, serial: state.serial, position, tables, changes: None };
            marks::send(down, 0, codec::WIRE.encode(&Down::Mark(mark)));
        }
        let link = Link { down: down.clone(), is_released: false, unconfirmed: VecDeque::new() };
        if let Some(replaced) = state.links.insert(holder, link) {
            replaced.down.close();
        }
    }

    fn hear(&self, holder: HolderId, message: Up) {
        let mut state = self.state.lock();
        match message {
            Up::Ask(ask) => {
                state.asks.insert(holder, (ask, Time::now()));
                self.work.notify_one();
            }
            Up::Applied(serial) => {
                state.grants.applied(&holder, serial);
                self.confirm(&mut state);
            }
            Up::Release => {
                state.links.entry(holder).and_modify(|link| link.is_released = true);
                state.grants.release(&holder);
                self.confirm(&mut state);
            }
            Up::Want(table) if state.wanted.len() < TABLES_MAX => {
                state.wanted.insert(table);
                self.work.notify_one();
            }
            Up::Want(_) | Up::Hello(..) => {}
        }
    }

    /// Confirms what can be, and says when more may be with no word from any node.
    fn confirm(&self, state: &mut State) -> Option<Time> {
        let now = Time::now();
        let is_unsure = self.has_strangers || !state.unheard.is_empty();
        let (settled, lapse) = match now < self.inherited_until && is_unsure {
            true => (0, Some(self.inherited_until)),
            false => state.grants.settled(state.serial, now),
        };
        for link in state.links.values_mut() {
            let count = link.unconfirmed.partition_point(|(serial, _)| *serial <= settled);
            if let Some((_, ask)) = link.unconfirmed.drain(..count).next_back() {
                marks::send(&link.down, ask, codec::WIRE.encode(&Down::Confirmed));
            }
        }
        if lapse.is_some() && !state.is_timer_set {
            self.waiting.notify_one();
        }
        lapse
    }
}

#[cfg(test)]
mod tests {

    use super::*;

    /// A feed of two members that has answered an ask of the first, and then sent one more mark.
    fn new_feed(has_third_left: bool) -> (Followers, [HolderId; 2]) {
        let mut catalog = Catalog::default();
        catalog.members = [1, 2].map(|node| (NodeId(node), ([127, 0, 0, 1], 0).into())).into();
        catalog.removals = has_third_left.into();
        let followers = Followers::new(2, Duration::from_secs(30), &catalog);
        let holders = [1, 2].map(|node| HolderId { node: NodeId(node), run: 0 });
        greet(&followers, holders[0]);
        for asks in [Asks::from([(holders[0], (1, Time::now()))]), Asks::new()] {
            followers.publish(Position::default(), News { tables: None, changes: None }, &asks);
        }
        followers.hear(holders[0], Up::Applied(2));
        (followers, holders)
    }

    fn greet(followers: &Followers, holder: HolderId) {
        let (down, frames) = outbox::channel();
        std::mem::forget(frames);
        followers.greet(holder, true, &Arc::new(down));
    }

    fn is_confirmed(followers: &Followers, holder: HolderId) -> bool {
        followers.state.lock().links[&holder].unconfirmed.is_empty()
    }

    #[test]
    fn a_member_that_links_late_holds_back_earlier_writes_until_it_has_caught_up() {
        let (followers, [first, late]) = new_feed(false);
        greet(&followers, late);
        followers.hear(first, Up::Applied(2));
        assert!(!is_confirmed(&followers, first));
        followers.hear(late, Up::Applied(2));
        assert!(is_confirmed(&followers, first));
    }

    #[test]
    fn a_member_that_links_again_with_marks_queued_still_holds_back_earlier_writes() {
        let (followers, [first, late]) = new_feed(false);
        let (down, _frames) = outbox::channel();
        followers.greet(late, false, &Arc::new(down));
        for asks in [Asks::from([(late, (1, Time::now()))]), Asks::new()] {
            followers.publish(Position::default(), News { tables: None, changes: None }, &asks);
        }
        greet(&followers, late);
        followers.hear(first, Up::Applied(4));
        assert!(!is_confirmed(&followers, first));
        followers.hear(late, Up::Applied(4));
        assert!(is_confirmed(&followers, first));
    }

    #[test]
    fn the_lease_of_a_member_that_was_just_removed_is_waited_out() {
        let (followers, [first, late]) = new_feed(true);
        greet(&followers, late);
        followers.hear(late, Up::Applied(2));
        assert!(!is_confirmed(&followers, first));
    }
}
