//! The tables that a node has, or has had, anything of. A write waits only for the nodes that hold
//! something of the tables that it changed.
//!
//! Nothing is kept except at a fresh mark. A table is added here before that mark is requested, and
//! the feed is told of it ahead of the request. So the feed waits for this node from that mark on,
//! and the mark itself has every earlier write.

use std::collections::BTreeSet;

use parking_lot::Mutex;
use rowhouse_types::{TableName, planted};

#[derive(Default)]
pub(crate) struct Holdings(Mutex<State>);

#[derive(Default)]
struct State {
    all: BTreeSet<TableName>,
    /// Those of them that the feed has not been told of.
    new: BTreeSet<TableName>,
}

impl Holdings {
    pub fn add(&self, table: &TableName) {
        let mut state = self.0.lock();
        if !state.all.contains(table) && !planted!(SkipHolding) {
            state.all.insert(table.clone());
            state.new.insert(table.clone());
        }
    }

    pub fn all(&self) -> Vec<TableName> {
        self.0.lock().all.iter().cloned().collect()
    }

    pub fn take_new(&self) -> Vec<TableName> {
        std::mem::take(&mut self.0.lock().new).into_iter().collect()
    }

    /// Forgets a table of which all has been dropped.
    pub(super) fn remove(&self, table: &TableName) {
        let mut state = self.0.lock();
        state.all.remove(table);
        state.new.remove(table);
    }
}
