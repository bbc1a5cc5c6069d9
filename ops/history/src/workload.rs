//! Paces clients and outside writers over a few rows, so that they collide, and keeps the history.

use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::Relaxed};
use std::time::Duration;

use futures_util::future::join4;
use futures_util::stream::{self, StreamExt};
use parking_lot::Mutex;
use rand::{random_range, random_ratio};
use rowhouse_client::{Client, Error, ErrorKind, Result};
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use tokio::time::sleep;

use crate::worker::Worker;
use crate::{Cells, Edits, Kind, Operation, Outcome, RowId, Seen};

/// A client has this many calls under way at most. So one that hangs on a node does not stop it
/// trying its near cache and the other nodes.
const READS_AT_ONCE: usize = 32;
const WRITES_AT_ONCE: usize = 2;
const READ_TIMEOUT: Duration = Duration::from_millis(500);

pub(crate) const SHELVES: i64 = 3;

/// The size of the data, and how many calls of each kind one client makes in a second, at most.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Mix {
    /// From one to three.
    pub tables: usize,
    /// In each table.
    pub rows: i64,
    /// By key, by several keys and by set, plain and strict.
    pub reads: u32,
    /// Of a row with a set of another table, in one query.
    pub joins: u32,
    /// Of single rows.
    pub writes: u32,
    /// Over all the tables, with and without writes.
    pub transactions: u32,
    /// Of single rows, through a SQL port.
    pub sql_writes: u32,
    /// By the one writer that bypasses Rowhouse.
    pub outside_writes: u32,
}

impl Default for Mix {
    fn default() -> Self {
        Self {
            tables: 2,
            rows: 6,
            reads: 60,
            joins: 0,
            writes: 3,
            transactions: 3,
            sql_writes: 1,
            outside_writes: 5,
        }
    }
}

/// What all the clients of one run share.
pub struct Workload {
    pub(crate) mix: Mix,
    pub(crate) clock: fn() -> Duration,
    operations: Mutex<Vec<Operation>>,
    last_stamp: AtomicI64,
    is_stopped: AtomicBool,
    /// A row of the last write that was acknowledged.
    acknowledged: watch::Sender<Option<RowId>>,
}

/// An operation that is in the history as pending, where it stays if its client dies.
pub(crate) struct Call<'a> {
    workload: &'a Workload,
    index: usize,
}

impl Workload {
    /// Each reading of `clock` must be later than the last.
    pub fn new(mix: Mix, clock: fn() -> Duration) -> Self {
        let (operations, last_stamp, is_stopped, acknowledged) = Default::default();
        Self { mix, clock, operations, last_stamp, is_stopped, acknowledged }
    }

    /// Reads, writes and transacts side by side, until [`Workload::stop`].
    pub async fn run(&self, number: usize, client: &Client) {
        let hasty = client.with_timeout(READ_TIMEOUT);
        let writer = Worker { workload: self, number, client };
        let reader = Worker { client: &hasty, ..writer };
        let work = join4(
            self.repeat(self.mix.joins, READS_AT_ONCE, || reader.join()),
            self.repeat(self.mix.reads, READS_AT_ONCE, || reader.read()),
            self.repeat(self.mix.writes, WRITES_AT_ONCE, || writer.write()),
            self.repeat(self.mix.transactions, WRITES_AT_ONCE, || writer.transact()),
        );
        // The sharpest test of an acknowledgement is that every client reads just after it.
        let written = stream::unfold(self.acknowledged.subscribe(), |mut acknowledged| async {
            acknowledged.changed().await.ok()?;
            let row = (*acknowledged.borrow_and_update())?;
            Some((row, acknowledged))
        });
        let read = |row| async move { drop(reader.get(row).await) };
        written.take_until(work).for_each_concurrent(READS_AT_ONCE, read).await;
    }

    /// Writes through a SQL port until [`Workload::stop`]. `put` says whether it was acknowledged.
    pub async fn run_sql<F: Future<Output = bool>>(
        &self,
        number: usize,
        put: impl Fn(RowId, Cells) -> F,
    ) {
        let write = || async {
            let (row, cells) = (self.any_row(), self.new_cells());
            let call = self.begin(number, Kind::SqlWrite, [(row, Some(cells))].into());
            let is_acknowledged = put(row, cells).await;
            call.end(
                is_acknowledged
                    .then_some(Outcome::Done)
                    .ok_or(Error::new(ErrorKind::OutcomeUnknown, "no reply")),
            );
        };
        self.repeat(self.mix.sql_writes, WRITES_AT_ONCE, write).await;
    }

    /// Waits until it is time for an outside writer's next transaction. `None` once stopped.
    pub async fn next_outside_write(&self) -> Option<Edits> {
        let edit = |_| (self.any_row(), random_ratio(4, 5).then(|| self.new_cells()));
        self.pause(self.mix.outside_writes)
            .await
            .then(|| (0..random_range(1..=5)).map(edit).collect())
    }

    /// Lets no further operation begin.
    pub fn stop(&self) {
        self.is_stopped.store(true, Relaxed);
    }

    /// The operations so far, in the order of their starts.
    pub fn history(&self) -> Vec<Operation> {
        self.operations.lock().clone()
    }

    pub(crate) fn begin(&self, client: usize, kind: Kind, edits: Edits) -> Call<'_> {
        let mut operations = self.operations.lock();
        let (start, end, outcome) = ((self.clock)(), Duration::MAX, Outcome::Pending);
        operations.push(Operation {
            client,
            start,
            sealed: start,
            end,
            kind,
            seen: Vec::new(),
            edits,
            outcome,
        });
        Call { workload: self, index: operations.len() - 1 }
    }

    pub(crate) fn rows(&self) -> impl Iterator<Item = RowId> {
        (0..self.mix.tables).flat_map(|table| (0..self.mix.rows).map(move |id| RowId { table, id }))
    }

    pub(crate) fn new_cells(&self) -> Cells {
        Cells { shelf: random_range(0..SHELVES), stamp: self.last_stamp.fetch_add(1, Relaxed) + 1 }
    }

    pub(crate) fn any_row(&self) -> RowId {
        RowId { table: random_range(0..self.mix.tables), id: random_range(0..self.mix.rows) }
    }

    async fn repeat<F: Future<Output = ()>>(
        &self,
        per_second: u32,
        at_once: usize,
        call: impl Fn() -> F,
    ) {
        let turns =
            stream::unfold((), |()| async { self.pause(per_second).await.then_some(((), ())) });
        turns.for_each_concurrent(at_once, |()| call()).await;
    }

    /// Says whether to go on.
    async fn pause(&self, calls_per_second: u32) -> bool {
        let Some(millis_max) = 2000_u32.checked_div(calls_per_second) else { return false };
        sleep(Duration::from_millis(random_range(1..=1 + millis_max).into())).await;
        !self.is_stopped.load(Relaxed)
    }
}

impl Call<'_> {
    pub fn edit(&self, edit: impl FnOnce(&mut Operation)) {
        edit(&mut self.workload.operations.lock()[self.index]);
    }

    pub fn end(self, outcome: Result<Outcome>) {
        let end = (self.workload.clock)();
        self.edit(|operation| {
            (operation.end, operation.outcome) = (end, outcome.unwrap_or_else(Outcome::Failed));
            if let (Outcome::Done, Some(row)) = (&operation.outcome, operation.edits.keys().next())
            {
                self.workload.acknowledged.send_replace(Some(*row));
            }
        });
    }

    pub fn saw(&self, seen: Seen) {
        self.edit(|operation| operation.seen.push(seen));
    }
}
