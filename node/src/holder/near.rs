//! The near caches that a node has granted leases to, and the updates that it owes them.

use std::sync::Arc;

use rowhouse_proto::clock::Time;
use rowhouse_proto::{Change, TableName, planted};
use rowhouse_store::{Grants, Store};

use super::Session;

#[derive(Default)]
pub(super) struct NearCaches {
    /// A session stays here after it has ended, for as long as its lease: a broken connection does
    /// not show that its client has stopped answering.
    sessions: Vec<Arc<Session>>,
    pub grants: Grants<u64>,
    /// Counts the marks that have been applied.
    serial: u64,
}

impl NearCaches {
    pub fn attach(&mut self, session: Arc<Session>) {
        self.forget_ended();
        self.sessions.push(session);
    }

    /// Passes on a mark that `store` has just applied, to those whom it concerns.
    pub fn update(
        &mut self,
        store: &Store,
        dropped: &[TableName],
        changes: &[(&TableName, &[Change])],
    ) -> u64 {
        self.serial += 1;
        self.forget_ended();
        if !dropped.is_empty() || !changes.is_empty() {
            for session in &self.sessions {
                if session.update(self.serial, store, dropped, changes) && !planted!(SkipNearWait) {
                    self.grants.sent(&session.id, self.serial);
                }
            }
        }
        self.serial
    }

    pub fn settled(&mut self) -> (u64, Option<Time>) {
        self.grants.settled(self.serial, Time::now())
    }

    fn forget_ended(&mut self) {
        self.settled();
        self.sessions.retain(|session| self.grants.contains(&session.id) || !session.has_ended());
    }
}
