//! A node's requests to the feed: for fresh marks, for confirmations, and for tables to be adopted.
//!
//! Requests are numbered. Whoever needs something gets the number of the *next* request to be sent,
//! and waits for that number, or a later one, to be answered or confirmed. So all who come before
//! it is sent share one request, and none is given a mark that was requested before they came.

use std::collections::BTreeSet;
use std::time::Duration;

use parking_lot::Mutex;
use rowhouse_origin::Coverage;
use rowhouse_types::{TableName, Xid, invariant};
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, timeout};

use super::Told;
use crate::rpc::marks::{Ask, Need};

/// Each request for a mark costs the origin a query. One that no caller is waiting for is put off
/// this long, so that a run of misses shares it.
const LINGER: Duration = Duration::from_millis(5);

/// Past this many, the commits that are waiting for a link share a fresh mark instead.
const XIDS_MAX: usize = 4096;

#[derive(Default)]
pub(crate) struct MarkRequests {
    state: Mutex<State>,
    /// Wakes the link to the feed, which sends the requests.
    pub(super) wake: Notify,
    /// The last request whose mark this node has applied.
    answered: watch::Sender<u64>,
    /// The last request whose commits every holder has applied, or can no longer answer without.
    confirmed: watch::Sender<u64>,
}

#[derive(Default)]
struct State {
    /// The number of the last request that was sent.
    sent: u64,
    /// When a fresh mark must be requested, if anyone wants one, and what it must cover.
    due: Option<Instant>,
    coverage: Coverage,
    /// Whether that mark is to be confirmed.
    wants_confirmation: bool,
    /// The commits that are to be confirmed with no fresh mark.
    xids: Vec<Xid>,
    /// The highest number whose confirmation anyone has waited for.
    last_awaited: u64,
    wanted_tables: BTreeSet<TableName>,
}

impl MarkRequests {
    /// Schedules a request for [`Coverage::Rows`] within [`LINGER`], and returns its number.
    pub fn request_soon(&self) -> u64 {
        self.request(&mut self.state.lock(), Coverage::Rows, Instant::now() + LINGER)
    }

    /// The number of the next request, whenever that comes to be sent.
    pub fn next_request(&self) -> u64 {
        self.state.lock().sent + 1
    }

    /// Schedules a request for now, and returns its number.
    pub fn request_now(&self, coverage: Coverage) -> u64 {
        self.request(&mut self.state.lock(), coverage, Instant::now())
    }

    /// Waits until this node has applied every commit that was made to a cached table before the
    /// call. Returns false if it has not within `limit`.
    pub async fn fresh_mark(&self, limit: Duration) -> bool {
        reaches(&self.answered, self.request_now(Coverage::Rows), limit).await
    }

    /// As [`MarkRequests::fresh_mark`], for every change of definitions too. It retold the lease.
    pub async fn full_mark(&self, limit: Duration) -> bool {
        reaches(&self.answered, self.request_now(Coverage::All), limit).await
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

    /// Requests a confirmation, and waits for it. Returns false if none comes within `limit`.
    pub(super) async fn confirmation(&self, told: Told, limit: Duration) -> bool {
        let number = {
            let state = &mut *self.state.lock();
            match told {
                Told::Commit(xid) if state.xids.len() < XIDS_MAX => state.xids.push(xid),
                told => {
                    let coverage =
                        if told == Told::Anything { Coverage::All } else { Coverage::Rows };
                    state.wants_confirmation = true;
                    self.request(state, coverage, Instant::now());
                }
            }
            state.last_awaited = state.sent + 1;
            state.last_awaited
        };
        self.wake.notify_one();
        reaches(&self.confirmed, number, limit).await
    }

    /// Makes the first request on a new link stand for all that were lost with the last.
    pub(super) fn note_new_link(&self) {
        let state = &mut *self.state.lock();
        state.wants_confirmation |= *self.confirmed.borrow() < state.last_awaited;
        self.request(state, Coverage::All, Instant::now());
    }

    /// When the link must next send a request, if anyone wants a mark.
    pub(super) fn due(&self) -> Option<Instant> {
        self.state.lock().due
    }

    /// Takes a request that the link is about to send. With `asks_all`, it is as wire version 1 has
    /// them.
    pub(super) fn take(&self, now: Instant, is_renewal_due: bool, asks_all: bool) -> Option<Ask> {
        let state = &mut *self.state.lock();
        let coverage = if is_renewal_due { Coverage::All } else { state.coverage };
        let need = match () {
            () if state.wants_confirmation => Need::Confirmation(coverage),
            () if !state.xids.is_empty() => Need::Commits(std::mem::take(&mut state.xids)),
            () if state.due.is_some_and(|due| due <= now) => Need::Mark(coverage),
            () if is_renewal_due => Need::Renewal,
            () => return None,
        };
        let need = if asks_all { Need::Confirmation(Coverage::All) } else { need };
        if !matches!(need, Need::Commits(_)) {
            // A fresh mark has the commits too, if there are any.
            (state.due, state.coverage, state.wants_confirmation) = Default::default();
            state.xids.clear();
        }
        state.sent += 1;
        Some(Ask { number: state.sent, need })
    }

    pub(super) fn take_wanted_tables(&self) -> BTreeSet<TableName> {
        std::mem::take(&mut self.state.lock().wanted_tables)
    }

    pub(super) fn note_answered(&self, request: u64) {
        invariant!(request <= self.state.lock().sent, "a request was answered before it was sent");
        raise(&self.answered, request);
    }

    pub(super) fn note_confirmed(&self, request: u64) {
        invariant!(request <= self.state.lock().sent, "a request was confirmed before it was sent");
        raise(&self.confirmed, request);
    }

    fn request(&self, state: &mut State, coverage: Coverage, due: Instant) -> u64 {
        state.coverage = state.coverage.max(coverage);
        if state.due.is_none_or(|current| due < current) {
            state.due = Some(due);
            self.wake.notify_one();
        }
        state.sent + 1
    }
}

fn raise(last: &watch::Sender<u64>, request: u64) {
    last.send_if_modified(|last| std::mem::replace(last, request.max(*last)) < request);
}

async fn reaches(last: &watch::Sender<u64>, request: u64, limit: Duration) -> bool {
    timeout(limit, last.subscribe().wait_for(|last| *last >= request)).await.is_ok()
}
