//! A node's requests to the feed: for fresh marks, which all who wait share, and for adoptions.

use std::collections::BTreeSet;
use std::time::Duration;

use parking_lot::Mutex;
use rowhouse_proto::{TableName, invariant, switched_off};
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, timeout};

/// Each ask costs the origin a commit. One that no caller is waiting on lingers this long, so
/// that a run of misses shares it.
const LINGER: Duration = Duration::from_millis(5);

#[derive(Default)]
pub(crate) struct Asks {
    state: Mutex<State>,
    /// Wakes the link to the feed.
    pub wake: Notify,
    answered: watch::Sender<u64>,
    confirmed: watch::Sender<u64>,
}

#[derive(Default)]
struct State {
    /// The number of the last ask that was sent.
    sent: u64,
    /// When the next must be, if anyone wants it.
    due: Option<Instant>,
    wanted_tables: BTreeSet<TableName>,
}

impl Asks {
    /// The number of an ask that will be sent shortly, and after this call began.
    pub fn soon(&self) -> u64 {
        self.by(Instant::now() + LINGER)
    }

    /// The number of an ask that will be sent at once.
    pub fn now(&self) -> u64 {
        self.by(Instant::now())
    }

    /// Waits until this node has applied every commit made before the call. False if it has not
    /// within `limit`.
    pub async fn fresh_mark(&self, limit: Duration) -> bool {
        reaches(&self.answered, self.now(), limit).await
    }

    /// As [`Asks::fresh_mark`], but in no hurry, so that others can share the ask.
    pub async fn next_mark(&self, limit: Duration) -> bool {
        reaches(&self.answered, self.soon(), limit).await
    }

    /// The last ask whose mark has been applied.
    pub fn answered(&self) -> u64 {
        *self.answered.borrow()
    }

    /// Waits until no holder can answer from before the call, which is the rule for acknowledging
    /// a write. Either the feed confirms it, or every older lease runs out.
    pub async fn spread(&self, max_staleness: Duration) {
        if !switched_off!(Spreading) {
            reaches(&self.confirmed, self.now(), max_staleness).await;
        }
    }

    pub fn want(&self, table: TableName) {
        let mut state = self.state.lock();
        if state.wanted_tables.len() < rowhouse_raft::catalog::TABLES_MAX {
            state.wanted_tables.insert(table);
            self.wake.notify_one();
        }
    }

    /// When the link must next send an ask, if anyone wants one.
    pub fn due(&self) -> Option<Instant> {
        self.state.lock().due
    }

    /// Takes the number for an ask that the link is about to send.
    pub fn take(&self) -> u64 {
        let mut state = self.state.lock();
        (state.sent, state.due) = (state.sent + 1, None);
        state.sent
    }

    pub fn take_wanted(&self) -> BTreeSet<TableName> {
        std::mem::take(&mut self.state.lock().wanted_tables)
    }

    pub fn note_answered(&self, ask: u64) {
        invariant!(ask <= self.state.lock().sent, "an ask was answered before it was sent");
        self.answered.send_modify(|last| *last = ask.max(*last));
    }

    pub fn note_confirmed(&self, ask: u64) {
        invariant!(ask <= self.state.lock().sent, "an ask was confirmed before it was sent");
        self.confirmed.send_modify(|last| *last = ask.max(*last));
    }

    fn by(&self, due: Instant) -> u64 {
        let mut state = self.state.lock();
        if state.due.is_none_or(|current| due < current) {
            state.due = Some(due);
            self.wake.notify_one();
        }
        state.sent + 1
    }
}

async fn reaches(last: &watch::Sender<u64>, ask: u64, limit: Duration) -> bool {
    timeout(limit, last.subscribe().wait_for(|last| *last >= ask)).await.is_ok()
}
