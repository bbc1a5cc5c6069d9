//! The holder's kept results, which move from mark to mark with its sets. The `footprint` crate has
//! their logic.

use std::sync::Arc;
use std::time::Duration;

use rowhouse_footprint::{Absence, Effort, Footprint, Kept, LoadId, Ticket, Times, Traced};
use rowhouse_sql::Rows;
use rowhouse_sql::wire::Description;
use rowhouse_types::clock::Time;
use rowhouse_types::{Change, Position, Row, TableName};

use super::{Holder, State, Versions};
use crate::metrics::Cause;

/// What the origin has sent for a query.
#[derive(Clone)]
pub(crate) struct Answer {
    pub description: Arc<Description>,
    pub rows: Rows,
}

/// What the holder has under a result's key.
pub(crate) enum KeptResult {
    Ready {
        answer: Answer,
        /// What its query took.
        cost: Duration,
        /// The request for a mark that it waited for.
        request: u64,
    },
    /// An answer that is yet to be followed by a mark.
    Early,
    Absent {
        cause: Cause,
        /// Whether it has lately been kept, or been about to be.
        is_known: bool,
    },
}

impl Holder {
    /// `None` unless it may answer for these versions. `answered` is the last request whose mark had
    /// been applied before the call.
    pub fn result(
        &self,
        versions: &Versions,
        key: &[u8],
        times: &Times,
        answered: u64,
    ) -> Option<KeptResult> {
        let state = self.state.read();
        state.has_all(versions).then(|| match state.results.get(key, times, Time::now()) {
            Some(kept) if kept.request <= answered => {
                let Kept { answer, cost, request, .. } = kept;
                KeptResult::Ready { answer: answer.clone(), cost: *cost, request: *request }
            }
            Some(_) => KeptResult::Early,
            None => {
                let cause = match state.results.absence(key, Time::now()) {
                    Absence::NeverKept => Cause::Cold,
                    Absence::Evicted => Cause::Evicted,
                    Absence::Outlived => Cause::Changed(None),
                    Absence::DroppedBy(table) => Cause::Changed(Some(table)),
                };
                KeptResult::Absent { cause, is_known: state.results.knows(key) }
            }
        })
    }

    /// Whether it has taken in a change to a table at this time or later.
    pub fn has_changed_since(&self, table: &TableName, time: Time) -> bool {
        self.state.read().results.last_change(table).is_some_and(|last| time <= last)
    }

    /// Works towards the right to keep a result. `None` unless it may answer for these versions.
    pub fn trace(
        &self,
        versions: &Versions,
        key: &[u8],
        footprint: &Footprint<'_>,
        effort: Effort,
    ) -> Option<Traced> {
        let mut state = self.state.write();
        state.has_all(versions).then(|| {
            versions.names().for_each(|name| self.holdings.add(name));
            state.results.trace(key, footprint, effort, Time::now())
        })
    }

    pub fn finish_selections(&self, load: LoadId, rows: Option<&[Row]>) {
        self.state.write().results.finish_load(load, rows, Time::now());
    }

    pub fn keep_result(&self, ticket: Ticket, times: &Times, kept: Kept<Answer>) {
        let mut state = self.state.write();
        state.results.keep(ticket, times, kept);
        state.share_memory();
    }
}

impl State {
    /// Call this before the store moves.
    pub(super) fn advance_results(
        &mut self,
        position: Position,
        changes: &[(&TableName, &[Change])],
    ) {
        if position.epoch != self.store.position().epoch {
            self.tables.keys().for_each(|name| self.results.forget(name));
        }
        changes.iter().for_each(|(name, own)| self.results.apply(name, own, Time::now()));
    }
}
