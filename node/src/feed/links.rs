//! The feed's links to the nodes. This is the I/O around [`Leases`]: it turns frames and the
//! passing of time into inputs, and carries out the actions that come back.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::stream::{self, BoxStream, StreamExt};
use parking_lot::Mutex;
use rowhouse_origin::Writers;
use rowhouse_proto::peer::Frame;
use rowhouse_raft::Catalog;
use rowhouse_runtime::outbox::{self, Batches, Outbox};
use rowhouse_runtime::tasks::Tasks;
use rowhouse_types::clock::Time;
use rowhouse_types::{NodeId, TableName, Xid, codec};
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, timeout_at};

use super::leases::{Action, Input, Leases, News, Recipient, Requests};
use crate::rpc::marks::{self, HolderId, ToFeed};

/// The timer looks again this often, since something may come to be due sooner.
const TIMER_STEP: Duration = Duration::from_millis(40);

/// The nodes renew their leases at about the same time. The first waits this long for the others.
const RENEWAL_WAIT: Duration = Duration::from_millis(3);

/// A writer's request comes at about the same time as its commit. It is waited for this long.
const WRITER_WAIT: Duration = Duration::from_millis(1);

/// Marks that nobody waits for are sent with the next that someone does, or at this size.
const PUT_OFF_BYTES_MAX: usize = 64 << 10;

pub(super) struct Links {
    state: Mutex<State>,
    /// Wakes the reader, because a node has requested a mark or a table's adoption.
    pub work: Notify,
    /// Wakes the timer, because a confirmation now waits for time to pass.
    timer: Notify,
    /// The latest [`Action::CheckLeadership`].
    pub leadership_checks: watch::Sender<u64>,
}

struct State {
    leases: Leases,
    outboxes: BTreeMap<HolderId, Arc<Outbox<Frame>>>,
    is_timer_set: bool,
    is_closed: bool,
}

impl Links {
    /// The arguments are those of [`Leases::new`].
    pub fn new(feed: u64, term: u64, founding: Duration, catalog: &Catalog) -> Self {
        let leases = Leases::new(feed, term, founding, catalog, Time::now());
        let state =
            State { leases, outboxes: BTreeMap::new(), is_timer_set: false, is_closed: false };
        let (work, timer, leadership_checks) = Default::default();
        Self { state: Mutex::new(state), work, timer, leadership_checks }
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
                match message {
                    ToFeed::Hello(..) => break,
                    // Only a member gets a lease, because the next feed would not know to wait for
                    // any other. A request must not be skipped while the link goes on, or a later
                    // one would be taken to answer it.
                    ToFeed::Request(_) | ToFeed::Ask(_) if !is_member(holder.node) => break,
                    message => self.tell(Input::Message(holder, message)),
                }
            }
            outbox.close();
        });
        frames
    }

    /// Takes the requests that the next fresh mark will answer.
    pub fn take_requests(&self) -> Requests {
        self.state.lock().leases.take_requests(Time::now())
    }

    pub fn tell(&self, input: Input) {
        self.step(&mut self.state.lock(), input);
    }

    /// Lets the other nodes' renewals join the first, unless a write comes meanwhile.
    pub async fn gather_renewals(&self) {
        let (deadline, arrivals) = (Instant::now() + RENEWAL_WAIT, self.arrivals());
        let may_wait = || {
            let leases = &self.state.lock().leases;
            leases.has_only_renewals() && leases.arrivals() == arrivals
        };
        while may_wait() && timeout_at(deadline, self.work.notified()).await.is_ok() {}
    }

    /// How many requests have come to be confirmed.
    pub fn arrivals(&self) -> u64 {
        self.state.lock().leases.arrivals()
    }

    pub fn take_wanted_tables(&self) -> BTreeSet<TableName> {
        self.state.lock().leases.take_wanted_tables()
    }

    /// Sends every node a mark. For the nodes in `answered` it is fresh.
    pub fn publish(&self, news: News, answered: Requests) {
        let state = &mut *self.state.lock();
        while let Some((&holder, _)) = state.outboxes.iter().find(|(_, it)| it.is_closed()) {
            state.outboxes.remove(&holder);
            self.step(state, Input::Unlinked(holder));
        }
        self.step(state, Input::Read(news, answered));
    }

    /// Sends the confirmations and the recalls that only the passing of time brings.
    pub async fn keep_time(&self) -> Infallible {
        loop {
            match self.tick() {
                Some(due) => sleep(due.wait().min(TIMER_STEP)).await,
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
        state.is_timer_set = state.leases.next_tick().is_some();
        state.leases.next_tick()
    }

    /// Frames are queued under the lock, so each node gets them in the order of the actions.
    fn step(&self, state: &mut State, input: Input) {
        for action in state.leases.step(input, Time::now()) {
            match action {
                Action::Send(message, to) => state.send(message.encode(), to),
                Action::WakeReader => self.work.notify_one(),
                Action::CheckLeadership(check) => drop(self.leadership_checks.send_replace(check)),
            }
        }
        if state.leases.next_tick().is_some() && !state.is_timer_set {
            self.timer.notify_one();
        }
    }
}

#[async_trait]
impl Writers for Links {
    async fn have_seen(&self, xids: &[Xid]) -> bool {
        let (deadline, mut has_waited) = (Instant::now() + WRITER_WAIT, false);
        let have_seen = loop {
            let (have_seen, has_requests) = {
                let leases = &self.state.lock().leases;
                (leases.are_awaited(xids), leases.has_requests())
            };
            if have_seen
                || has_requests
                || timeout_at(deadline, self.work.notified()).await.is_err()
            {
                break have_seen;
            }
            has_waited = true;
        };
        // What woke this may have been meant for the reader's own loop.
        if has_waited {
            self.work.notify_one();
        }
        have_seen
    }
}

impl State {
    fn send(&self, payload: bytes::Bytes, to: Vec<Recipient>) {
        for Recipient { holder, request, is_awaited } in to {
            let Some(outbox) = self.outboxes.get(&holder) else { continue };
            match is_awaited || outbox.queued_bytes() > PUT_OFF_BYTES_MAX {
                true => marks::send(outbox, request, payload.clone()),
                false => marks::send_later(outbox, payload.clone()),
            }
        }
    }
}
