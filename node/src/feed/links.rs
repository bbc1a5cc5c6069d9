//! The feed's links to the nodes. This is the I/O around [`Leases`]: it turns frames and the
//! passing of time into inputs, and carries out the actions that come back.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::{self, BoxStream, StreamExt};
use parking_lot::Mutex;
use rowhouse_proto::peer::Frame;
use rowhouse_raft::Catalog;
use rowhouse_runtime::outbox::{self, Batches, Outbox};
use rowhouse_runtime::tasks::Tasks;
use rowhouse_types::clock::Time;
use rowhouse_types::{NodeId, TableName, codec};
use tokio::sync::Notify;

use super::leases::{Action, Input, Leases, News, Requests};
use crate::rpc::marks::{self, FromFeed, HolderId, ToFeed};

pub(super) struct Links {
    state: Mutex<State>,
    /// Wakes the reader, because a node has requested a mark or a table's adoption.
    pub work: Notify,
    /// Wakes the timer, because a confirmation now waits for a lease to expire.
    timer: Notify,
    /// The timer looks again this often, since another lease may come to matter and expire sooner.
    timer_step: Duration,
}

struct State {
    leases: Leases,
    outboxes: BTreeMap<HolderId, Arc<Outbox<Frame>>>,
    is_timer_set: bool,
    is_closed: bool,
}

impl Links {
    pub fn new(feed: u64, max_staleness: Duration, catalog: &Catalog) -> Self {
        let leases = Leases::new(feed, max_staleness, catalog, Time::now());
        let state =
            State { leases, outboxes: BTreeMap::new(), is_timer_set: false, is_closed: false };
        let (work, timer) = Default::default();
        Self { state: Mutex::new(state), work, timer, timer_step: max_staleness / 50 }
    }

    /// Starts listening to one node, and returns the frames that are to be sent to it.
    pub fn open(
        self: Arc<Self>,
        tasks: &Tasks,
        incoming: BoxStream<'static, Vec<Frame>>,
        is_member: impl Fn(NodeId) -> bool + Send + 'static,
    ) -> Batches<Frame> {
        let (outbox, frames) = outbox::channel();
        let outbox = Arc::new(outbox);
        tasks.spawn(async move {
            let mut messages =
                incoming.flat_map(stream::iter).map(|frame| codec::WIRE.decode(&frame.payload));
            let Some(Ok(ToFeed::Hello(holder, is_sole_run))) = messages.next().await else {
                return;
            };
            self.greet(holder, is_sole_run, &outbox);
            while let Some(Ok(message)) = messages.next().await
                && !outbox.is_closed()
            {
                // Only a member gets a lease, because the next feed would not know to wait for any
                // other.
                if !matches!(message, ToFeed::Request(_)) || is_member(holder.node) {
                    self.step(&mut self.state.lock(), Input::Message(holder, message));
                }
            }
            outbox.close();
        });
        frames
    }

    /// Takes the requests that the next fresh mark will answer.
    pub fn take_requests(&self) -> Requests {
        self.state.lock().leases.take_requests()
    }

    /// Puts back requests that a mark did not answer after all.
    pub fn return_requests(&self, requests: Requests) {
        self.step(&mut self.state.lock(), Input::Unanswered(requests));
    }

    pub fn take_wanted_tables(&self) -> BTreeSet<TableName> {
        self.state.lock().leases.take_wanted_tables()
    }

    /// Sends every node a mark. For the nodes in `answered` it is fresh, and renews their leases.
    pub fn publish(&self, news: News, answered: &Requests) {
        let state = &mut *self.state.lock();
        let closed = state.outboxes.extract_if(.., |_, outbox| outbox.is_closed());
        for (holder, _) in closed.collect::<Vec<_>>() {
            self.step(state, Input::Unlinked(holder));
        }
        self.step(state, Input::Read(news, answered));
    }

    /// Sends the confirmations that only the passing of time allows.
    pub async fn confirm_as_leases_expire(&self) -> Infallible {
        loop {
            match self.tick() {
                Some(expiry) => tokio::time::sleep(expiry.wait().min(self.timer_step)).await,
                None => self.timer.notified().await,
            }
        }
    }

    pub fn close(&self) {
        let mut state = self.state.lock();
        state.is_closed = true;
        state.outboxes.values().for_each(|outbox| outbox.close());
    }

    fn greet(&self, holder: HolderId, is_sole_run: bool, outbox: &Arc<Outbox<Frame>>) {
        let state = &mut *self.state.lock();
        if state.is_closed {
            return outbox.close();
        }
        if let Some(replaced) = state.outboxes.insert(holder, outbox.clone()) {
            replaced.close();
        }
        self.step(state, Input::Message(holder, ToFeed::Hello(holder, is_sole_run)));
    }

    /// Returns the time at which the timer is next needed.
    fn tick(&self) -> Option<Time> {
        let state = &mut *self.state.lock();
        state.is_timer_set = true;
        self.step(state, Input::Tick);
        state.is_timer_set = state.leases.next_expiry().is_some();
        state.leases.next_expiry()
    }

    /// Frames are queued under the lock, so each node gets them in the order of the actions.
    fn step(&self, state: &mut State, input: Input<'_>) {
        for action in state.leases.step(input, Time::now()) {
            let (message, to) = match action {
                Action::SendMark(mark, to) => (FromFeed::Mark(mark), to),
                Action::Confirm(to) => (FromFeed::Confirmed, to),
                Action::WakeReader => {
                    self.work.notify_one();
                    continue;
                }
            };
            let payload = codec::WIRE.encode(&message);
            for (holder, request) in to {
                marks::send(&state.outboxes[&holder], request, payload.clone());
            }
        }
        if state.leases.next_expiry().is_some() && !state.is_timer_set {
            self.timer.notify_one();
        }
    }
}
