//! What a client must be able to do again, once the faults have healed.

use std::time::Duration;

use parking_lot::Mutex;
use rowhouse_client::{Client, Source};

use crate::worker::{Store, Worker, record};
use crate::{Edits, Kind, Outcome, RowId, TABLES, Workload};

const RETRY_PAUSE: Duration = Duration::from_millis(50);
const UNBEGUN: &str = "it has not connected, or its calls have not returned";

/// One client's proof that the cluster has recovered. Whoever runs it sets the time limit.
pub struct Recovery {
    max_staleness: Duration,
    every_row_from: Option<Source>,
    obstacle: Mutex<Option<String>>,
}

impl Recovery {
    /// A proof that has not begun. `every_row_from` is the farthest that any row may come from. With
    /// `None`, for caches that have no room for them all, one hit will do.
    pub fn new(max_staleness: Duration, every_row_from: Option<Source>) -> Self {
        Self { max_staleness, every_row_from, obstacle: Mutex::new(Some(UNBEGUN.into())) }
    }

    /// Forgets the proof, because more faults are to come.
    pub fn reset(&self) {
        *self.obstacle.lock() = Some(UNBEGUN.into());
    }

    /// What the proof is waiting for. `None` once it is complete.
    pub fn obstacle(&self) -> Option<String> {
        self.obstacle.lock().clone()
    }

    /// Repeats each step until it succeeds.
    pub async fn prove(&self, workload: &Workload, number: usize, client: &Client) {
        let worker = Worker { workload, number, client };
        self.until("the cluster is not whole", || is_whole(client)).await;
        self.until("a lock is left", || lock_everything(worker)).await;
        self.until("writes are not confirmed", || self.write_promptly(worker)).await;
        match self.every_row_from {
            Some(farthest) => {
                for row in workload.rows() {
                    self.until("a row is not cached", || hit(worker, row, farthest)).await;
                }
            }
            None => {
                self.until("no row is cached", || hit(worker, workload.any_row(), Source::Node))
                    .await
            }
        }
        *self.obstacle.lock() = None;
    }

    async fn until<F: Future<Output = Result<(), String>>>(
        &self,
        fear: &str,
        step: impl Fn() -> F,
    ) {
        *self.obstacle.lock() = Some(fear.to_owned());
        while let Err(cause) = step().await {
            *self.obstacle.lock() = Some(format!("{fear}: {cause}"));
            tokio::time::sleep(RETRY_PAUSE).await;
        }
    }

    /// A write that takes all of `max_staleness` was acknowledged only because leases ran out.
    async fn write_promptly(&self, worker: Worker<'_>) -> Result<(), String> {
        let start = (worker.workload.clock)();
        worker.store(worker.workload.any_row(), Store::Put).await.map_err(|it| it.to_string())?;
        match (worker.workload.clock)() - start {
            took if took < self.max_staleness.mul_f64(0.95) => Ok(()),
            took => Err(format!("one took {} ms", took.as_millis())),
        }
    }
}

/// A row is loaded by one read, kept by its node for the next, and kept near for the third.
async fn hit(worker: Worker<'_>, row: RowId, farthest: Source) -> Result<(), String> {
    let mut outcomes = Vec::new();
    for _ in 0..3 {
        match worker.get(row).await {
            Ok(Outcome::Answered(source)) if source <= farthest => return Ok(()),
            outcome => outcomes.push(outcome),
        }
    }
    Err(format!("{row}: {outcomes:?}"))
}

/// Every member is alive, there is a feed, and every table is cached and has a leader.
async fn is_whole(client: &Client) -> Result<(), String> {
    let status = client.status().await.map_err(|error| error.to_string())?;
    let is_whole = status.feed.is_some()
        && status.nodes.iter().all(|node| node.alive && !node.leaving)
        && status.tables.iter().all(|table| table.leader.is_some() && table.uncached.is_none());
    if is_whole { Ok(()) } else { Err(format!("{status:?}")) }
}

/// Writes every row, which any lock of any kind would prevent.
async fn lock_everything(worker: Worker<'_>) -> Result<(), String> {
    let rows: Vec<_> =
        worker.workload.rows().map(|row| (row, worker.workload.new_cells())).collect();
    let edits: Edits = rows.iter().map(|(row, cells)| (*row, Some(*cells))).collect();
    let (call, transaction) = (worker.begin(Kind::Transaction, edits), worker.client.begin());
    let commit = async {
        for (row, cells) in rows {
            transaction.table(TABLES[row.table])?.put(record(row, cells)).await?;
        }
        transaction.commit().await
    };
    let result = commit.await;
    call.end(result.clone().map(|()| Outcome::Done));
    result.map_err(|error| error.to_string())
}
