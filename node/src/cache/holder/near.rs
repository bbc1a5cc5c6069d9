//! The near caches that a node has granted leases to, and the updates that it owes them.

use std::sync::Arc;

use rowhouse_store::{Grants, Store};
use rowhouse_types::clock::Time;
use rowhouse_types::{Change, Position, TableName, planted};

use super::ClientStream;

#[derive(Default)]
pub(super) struct NearCaches {
    /// A client stays here after its stream has ended, for as long as its lease: a broken
    /// connection does not show that the client has stopped answering.
    clients: Vec<Arc<ClientStream>>,
    pub grants: Grants<u64>,
    /// Counts the marks that have been applied.
    serial: u64,
}

impl NearCaches {
    pub fn attach(&mut self, client: Arc<ClientStream>) {
        self.forget_ended();
        self.clients.push(client);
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
            for client in &self.clients {
                if client.update(self.serial, store, dropped, changes) && !planted!(SkipNearWait) {
                    self.grants.sent(&client.id, self.serial);
                }
            }
        }
        self.serial
    }

    /// Has every near cache that may have a lease give it up.
    pub fn recall(&mut self, at: Position) -> u64 {
        self.serial += 1;
        self.forget_ended();
        for client in self.clients.iter().filter(|_| !planted!(SkipNearRecall)) {
            if client.recall(self.serial, at) {
                self.grants.sent(&client.id, self.serial);
            }
        }
        self.serial
    }

    pub fn settled(&mut self) -> (u64, Option<Time>) {
        self.grants.settled(self.serial, Time::now())
    }

    fn forget_ended(&mut self) {
        self.settled();
        self.clients.retain(|client| self.grants.contains(&client.id) || !client.has_ended());
    }
}
