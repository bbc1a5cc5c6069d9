//! The holder's kept results, which move from mark to mark with its sets. The `footprint` crate has
//! their logic.

use std::sync::Arc;
use std::time::Duration;

use rowhouse_footprint::{Effort, Footprint, Kept, LoadId, Ticket, Times, Traced};
use rowhouse_sql::Rows;
use rowhouse_sql::wire::Description;
use rowhouse_types::clock::Time;
use rowhouse_types::{Change, Position, Row, TableName};

use super::{Holder, State, Versions};

/// What the origin has sent for a query.
#[derive(Clone)]
pub(crate) struct Answer {
    pub description: Arc<Description>,
    pub rows: Rows,
}

/// What the holder has under a result's key.
pub(crate) enum KeptResult {
    /// An answer, and what its query took.
    Ready(Answer, Duration),
    /// An answer that is yet to be followed by a mark.
    Early,
    /// It has been asked for before.
    Dropped,
    Unknown,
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
                KeptResult::Ready(kept.answer.clone(), kept.cost)
            }
            Some(_) => KeptResult::Early,
            None if state.results.knows(key) => KeptResult::Dropped,
            None => KeptResult::Unknown,
        })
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
