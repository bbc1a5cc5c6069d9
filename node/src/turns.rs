//! A limit on how much of something each table may use at once.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use rowhouse_proto::TableName;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// A table's queue lasts only while someone has a turn or is waiting for one.
#[derive(Default)]
pub(crate) struct Turns(Mutex<BTreeMap<TableName, Weak<Semaphore>>>);

impl Turns {
    /// Waits, in order of arrival, until fewer than `limit` others have a turn at the table.
    pub async fn take(&self, table: &TableName, limit: usize) -> OwnedSemaphorePermit {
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
