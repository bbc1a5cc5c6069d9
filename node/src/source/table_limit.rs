//! A semaphore for each table, so that one slow or locked table cannot take all of the origin's
//! connections.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use rowhouse_types::TableName;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// A table's semaphore exists only while someone has a permit or is waiting for one.
#[derive(Default)]
pub(crate) struct TableLimit(Mutex<BTreeMap<TableName, Weak<Semaphore>>>);

impl TableLimit {
    /// Waits, in order of arrival, until fewer than `limit` others have a permit for the table.
    pub async fn acquire(&self, table: &TableName, limit: usize) -> OwnedSemaphorePermit {
        let queue = {
            let mut queues = self.0.lock();
            queues.get(table).and_then(Weak::upgrade).unwrap_or_else(|| {
                let queue = Arc::new(Semaphore::new(limit));
                queues.retain(|_, queue| queue.strong_count() > 0);
                queues.insert(table.clone(), Arc::downgrade(&queue));
                queue
            })
        };
        queue.acquire_owned().await.expect("the queue is never closed")
    }
}
