//! Paces clients and outside writers over a few rows, so that they collide, and keeps the history.

use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::Relaxed};
use std::time::Duration;

use futures_util::future::join5;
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

/// With so few rows, most writes drop most SQL results. So that some are kept and served, no
/// write begins for this long in each period of a workload that has SQL reads.
const LULL: Duration = Duration::from_millis(500);
const LULL_PERIOD: Duration = Duration::from_secs(2);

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
    /// Through SQL ports: by keys, by set, and of two tables in one statement.
    pub sql_reads: u32,
    /// Whether some of those are of [`crate::VIEW`].
    pub view: bool,
    /// Of single rows.
    pub writes: u32,
    /// Each of a few writes to one table at once, which a node can batch.
    pub bursts: u32,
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
            sql_reads: 40,
            view: false,
            writes: 3,
            bursts: 1,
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
    last_serial: AtomicI64,
    is_stopped: AtomicBool,
    /// Added to the clock, so that lulls fall differently among the faults of each run.
    lull_shift: Duration,
    /// A row of the last write that was acknowledged.
    pub(crate) acknowledged: watch::Sender<Option<RowId>>,
}

/// An operation that is in the history as pending, where it stays if its client dies.
pub(crate) struct Call<'a> {
    workload: &'a Workload,
    index: usize,
}

impl Workload {
    /// Each reading of `clock` must be later than the last.
    pub fn new(mix: Mix, clock: fn() -> Duration) -> Self {
        let (operations, last_stamp, last_serial, is_stopped, acknowledged) = Default::default();
        let lull_shift = random_range(Duration::ZERO..LULL_PERIOD);
        Self {
            mix,
            clock,
            operations,
            last_stamp,
            last_serial,
            is_stopped,
            lull_shift,
            acknowledged,
        }
    }

    /// Reads, writes and transacts side by side, until [`Workload::stop`].
    pub async fn run(&self, number: usize, client: &Client) {
        let hasty = client.with_timeout(READ_TIMEOUT);
        let writer = Worker { workload: self, number, client };
        let reader = Worker { client: &hasty, ..writer };
        let work = join5(
            repeat(|| self.pause(self.mix.joins), READS_AT_ONCE, || reader.join()),
            repeat(|| self.pause(self.mix.reads), READS_AT_ONCE, || reader.read()),
            self.repeat_writes(self.mix.writes, || writer.write(self.any_row())),
            self.repeat_writes(self.mix.bursts, || writer.burst()),
            self.repeat_writes(self.mix.transactions, || writer.transact()),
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
    pub async fn run_sql_writes<F: Future<Output = bool>>(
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
        self.repeat_writes(self.mix.sql_writes, write).await;
    }

    /// Waits until it is time for an outside writer's next transaction. `None` once stopped.
    pub async fn next_outside_write(&self) -> Option<Edits> {
        let edit = |_| (self.any_row(), random_ratio(4, 5).then(|| self.new_cells()));
        self.pause_writing(self.mix.outside_writes)
            .await
            .then(|| (0..random_range(1..=5)).map(edit).collect())
    }

    /// Lets no further operation begin.
    pub fn stop(&self) {
        self.is_stopped.store(true, Relaxed);
    }

    /// Lets the workload be run again after [`Workload::stop`], with the same history.
    pub fn resume(&self) {
        self.is_stopped.store(false, Relaxed);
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

    /// A number that has not been given before.
    pub(crate) fn new_serial(&self) -> i64 {
        self.last_serial.fetch_add(1, Relaxed)
    }

    pub(crate) fn any_row(&self) -> RowId {
        RowId { table: random_range(0..self.mix.tables), id: random_range(0..self.mix.rows) }
    }

    pub(crate) fn is_stopped(&self) -> bool {
        self.is_stopped.load(Relaxed)
    }

    /// Says whether to go on.
    pub(crate) async fn pause(&self, calls_per_second: u32) -> bool {
        let Some(millis_max) = 2000_u32.checked_div(calls_per_second) else { return false };
        sleep(Duration::from_millis(random_range(1..=1 + millis_max).into())).await;
        !self.is_stopped()
    }

    /// As [`Workload::pause`], and if that ends in a lull, until the lull is over.
    async fn pause_writing(&self, calls_per_second: u32) -> bool {
        if !self.pause(calls_per_second).await {
            return false;
        }
        let phase = ((self.clock)() + self.lull_shift).as_millis() % LULL_PERIOD.as_millis();
        if self.mix.sql_reads > 0 && phase < LULL.as_millis() {
            sleep(LULL - Duration::from_millis(phase as u64)).await;
        }
        !self.is_stopped()
    }

    async fn repeat_writes<F: Future<Output = ()>>(&self, per_second: u32, call: impl Fn() -> F) {
        repeat(|| self.pause_writing(per_second), WRITES_AT_ONCE, call).await;
    }
}

/// Begins a call after each pause, until a pause says not to go on.
async fn repeat<P: Future<Output = bool>, F: Future<Output = ()>>(
    pause: impl Fn() -> P,
    at_once: usize,
    call: impl Fn() -> F,
) {
    let turns = stream::unfold((), |()| async { pause().await.then_some(((), ())) });
    turns.for_each_concurrent(at_once, |()| call()).await;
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
