//! A node's requests to the feed: for fresh marks, and for tables to be adopted.
//!
//! Requests are numbered. Whoever needs a fresh mark gets the number of the *next* request to be
//! sent, and waits for that number to be answered. So all who come before it is sent share one
//! request, and none is given a mark that was requested before they came.

use std::collections::BTreeSet;
use std::time::Duration;

use parking_lot::Mutex;
use rowhouse_types::{TableName, invariant};
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, timeout};

/// Each request costs the origin a commit. One that no caller is waiting for is put off this long,
/// so that a run of misses shares it.
const LINGER: Duration = Duration::from_millis(5);

#[derive(Default)]
pub(crate) struct MarkRequests {
    state: Mutex<State>,
    /// Wakes the link to the feed, which sends the requests.
    pub(super) wake: Notify,
    /// The last request whose mark this node has applied.
    answered: watch::Sender<u64>,
    /// The last request whose mark every holder has applied or outlived.
    confirmed: watch::Sender<u64>,
}

#[derive(Default)]
struct State {
    /// The number of the last request that was sent.
    sent: u64,
    /// When the next must be sent, if anyone wants it.
    due: Option<Instant>,
    wanted_tables: BTreeSet<TableName>,
}

impl MarkRequests {
    /// Schedules a request within [`LINGER`], and returns its number.
    pub fn request_soon(&self) -> u64 {
        self.request_by(Instant::now() + LINGER)
    }

    /// Schedules a request for now, and returns its number.
    pub fn request_now(&self) -> u64 {
        self.request_by(Instant::now())
    }

    /// Waits until this node has applied every commit made before the call. Returns false if it has
    /// not within `limit`.
    pub async fn fresh_mark(&self, limit: Duration) -> bool {
        reaches(&self.answered, self.request_now(), limit).await
    }

    /// As [`MarkRequests::fresh_mark`], but in no hurry, so that others can share the request.
    pub async fn next_mark(&self, limit: Duration) -> bool {
        reaches(&self.answered, self.request_soon(), limit).await
    }

    /// The number of the last request whose mark has been applied.
    pub fn answered(&self) -> u64 {
        *self.answered.borrow()
    }

    pub fn want_table(&self, table: TableName) {
        let mut state = self.state.lock();
        if state.wanted_tables.len() < rowhouse_raft::catalog::TABLES_MAX {
            state.wanted_tables.insert(table);
            self.wake.notify_one();
        }
    }

    /// Requests a mark, and waits until the feed has confirmed it or `limit` has passed.
    pub(super) async fn confirmation(&self, limit: Duration) {
        reaches(&self.confirmed, self.request_now(), limit).await;
    }

    /// When the link must next send a request, if anyone wants one.
    pub(super) fn due(&self) -> Option<Instant> {
        self.state.lock().due
    }

    /// Takes the number for a request that the link is about to send.
    pub(super) fn take_number(&self) -> u64 {
        let mut state = self.state.lock();
        (state.sent, state.due) = (state.sent + 1, None);
        state.sent
    }

    pub(super) fn take_wanted_tables(&self) -> BTreeSet<TableName> {
        std::mem::take(&mut self.state.lock().wanted_tables)
    }

    pub(super) fn note_answered(&self, request: u64) {
        invariant!(request <= self.state.lock().sent, "a request was answered before it was sent");
        self.answered.send_modify(|last| *last = request.max(*last));
    }

    pub(super) fn note_confirmed(&self, request: u64) {
        invariant!(request <= self.state.lock().sent, "a request was confirmed before it was sent");
        self.confirmed.send_modify(|last| *last = request.max(*last));
    }

    fn request_by(&self, due: Instant) -> u64 {
        let mut state = self.state.lock();
        if state.due.is_none_or(|current| due < current) {
            state.due = Some(due);
            self.wake.notify_one();
        }
        state.sent + 1
    }
}

async fn reaches(last: &watch::Sender<u64>, request: u64, limit: Duration) -> bool {
    timeout(limit, last.subscribe().wait_for(|last| *last >= request)).await.is_ok()
}
