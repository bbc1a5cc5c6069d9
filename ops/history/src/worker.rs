//! One client's calls, each recorded with what it saw.

use futures_util::future::join_all;
use parking_lot::Mutex;
use rand::{random_range, random_ratio};
use rowhouse_client::{Client, ErrorKind, Record, Result, Row, Table, Transaction};

use crate::workload::{Call, SHELVES};
use crate::{Cells, Edits, Kind, Outcome, RowId, Seen, TABLES, Workload};

const BURST_WRITES_MAX: usize = 5;

/// One client of a workload.
#[derive(Clone, Copy)]
pub(crate) struct Worker<'a> {
    pub workload: &'a Workload,
    pub number: usize,
    pub client: &'a Client,
}

impl<'a> Worker<'a> {
    pub fn begin(&self, kind: Kind, edits: Edits) -> Call<'a> {
        self.workload.begin(self.number, kind, edits)
    }

    pub fn table(&self, table: usize) -> Table {
        self.client.table(TABLES[table]).expect("the name is well formed")
    }

    /// A plain read of one row.
    pub async fn get(&self, row: RowId) -> Result<Outcome> {
        self.read_rows(Kind::Read, &self.table(row.table), &[row]).await
    }

    pub async fn read(&self) {
        let RowId { table: index, .. } = self.workload.any_row();
        let (kind, table) = match random_ratio(1, 30) {
            true => (Kind::StrictRead, self.table(index).strict()),
            false => (Kind::Read, self.table(index)),
        };
        let count = match random_range(0..4) {
            0 => return self.read_shelf(kind, &table, index).await,
            1 => 3,
            _ => 1,
        };
        let rows: Vec<_> =
            (0..count).map(|_| RowId { table: index, ..self.workload.any_row() }).collect();
        drop(self.read_rows(kind, &table, &rows).await);
    }

    async fn read_rows(&self, kind: Kind, table: &Table, rows: &[RowId]) -> Result<Outcome> {
        let call = self.begin(kind, Edits::new());
        let answer = match rows {
            [row] => table.get_sourced(row.id).await.map(|it| (vec![it.value], it.source)),
            _ => {
                let ids: Vec<_> = rows.iter().map(|row| row.id).collect();
                table.get_many_sourced(ids).await.map(|it| (it.value, it.source))
            }
        };
        let outcome = answer.map(|(found, source)| {
            assert_eq!(found.len(), rows.len(), "an answer has a place for each key");
            for (row, found) in rows.iter().zip(found) {
                call.saw(Seen::Row(*row, found.as_ref().map(cells)));
            }
            Outcome::Answered(source)
        });
        call.end(outcome.clone());
        outcome
    }

    async fn read_shelf(&self, kind: Kind, table: &Table, index: usize) {
        let (call, shelf) = (self.begin(kind, Edits::new()), random_range(0..SHELVES));
        let outcome = table.get_all_sourced(("shelf", shelf)).await.map(|answer| {
            call.saw(seen_shelf(index, shelf, &answer.value));
            Outcome::Answered(answer.source)
        });
        call.end(outcome);
    }

    /// Writes to one table several times at once, so that its coordinator batches the writes. Most
    /// are puts, because one write that is refused breaks its batch up.
    pub async fn burst(&self) {
        let table = self.workload.any_row().table;
        let write = |_| async move {
            let row = RowId { table, ..self.workload.any_row() };
            match random_ratio(1, 5) {
                true => self.write(row).await,
                false => drop(self.store(row, Store::Put).await),
            }
        };
        join_all((0..random_range(3..=BURST_WRITES_MAX)).map(write)).await;
    }

    pub async fn write(&self, row: RowId) {
        match random_range(0..40) {
            0 => drop(self.table(row.table).invalidate_all().await),
            1..3 => drop(self.table(row.table).invalidate(row.id).await),
            3..9 => self.remove(row).await,
            9..15 => drop(self.store(row, Store::Insert).await),
            15..25 => drop(self.store(row, Store::Update).await),
            _ => drop(self.store(row, Store::Put).await),
        }
    }

    pub async fn store(&self, row: RowId, how: Store) -> Result<()> {
        let (table, cells) = (self.table(row.table), self.workload.new_cells());
        let call = self.begin(Kind::Write, [(row, Some(cells))].into());
        let result = match how {
            Store::Insert => table.insert(record(row, cells)).await,
            Store::Update => table.update(record(row, cells)).await,
            Store::Put => table.put(record(row, cells)).await,
        };
        match result.as_ref().map_err(|error| error.kind()) {
            Err(ErrorKind::NotFound) => call.saw(Seen::Row(row, None)),
            Err(ErrorKind::Rejected) => call.saw(Seen::Taken(row)),
            _ => {}
        }
        call.end(result.clone().map(|()| Outcome::Done));
        result
    }

    async fn remove(&self, row: RowId) {
        let call = self.begin(Kind::Write, [(row, None)].into());
        let removed = self.table(row.table).remove(row.id).await;
        if removed == Ok(false) {
            call.edit(|operation| operation.edits.clear());
            call.saw(Seen::Row(row, None));
        }
        call.end(removed.map(|_| Outcome::Done));
    }

    /// One in four goes through `Client::transact`, and so may retry and reserve its tables.
    pub async fn transact(&self) {
        let writes = random_ratio(2, 3);
        if random_ratio(3, 4) {
            let (call, transaction) =
                (self.begin(Kind::Transaction, Edits::new()), self.client.begin());
            let result = match self.work(&call, &transaction, writes).await {
                Ok(()) => transaction.commit().await,
                failure => failure,
            };
            return call.end(result.map(|()| Outcome::Done));
        }
        let last = &Mutex::new(None::<Call<'_>>);
        let attempt = |transaction| async move {
            if let Some(beaten) = last.lock().take() {
                beaten
                    .end(Err(rowhouse_client::Error::new(ErrorKind::Conflict, "it was run again")));
            }
            let call = self.begin(Kind::Transaction, Edits::new());
            let result = self.work(&call, &transaction, writes).await;
            *last.lock() = Some(call);
            result
        };
        let result = self.client.transact(attempt).await;
        last.lock().take().expect("it runs at least once").end(result.map(|()| Outcome::Done));
    }

    /// Reads a few rows and sets. If it writes, it may remove what it has read, and puts a row or
    /// two, whose stamps name the commit.
    async fn work(&self, call: &Call<'_>, transaction: &Transaction, writes: bool) -> Result<()> {
        let (mut seen, mut edits) = (Vec::new(), Edits::new());
        let table = |index: usize| transaction.table(TABLES[index]);
        for _ in 0..random_range(1..=3) {
            let (row, shelf) = (self.workload.any_row(), random_range(0..SHELVES));
            let table = table(row.table)?;
            seen.push(match random_ratio(1, 3) {
                true => seen_shelf(row.table, shelf, &table.get_all(("shelf", shelf)).await?),
                false => Seen::Row(row, table.get(row.id).await?.as_ref().map(cells)),
            });
        }
        match seen.last().filter(|_| writes && random_ratio(1, 4)) {
            Some(Seen::Row(row, Some(_))) => {
                table(row.table)?.remove(row.id).await?;
                edits.insert(*row, None);
            }
            Some(Seen::Shelf { table: index, shelf, rows }) => {
                table(*index)?.remove_all(Record::new().set("shelf", *shelf)).await?;
                edits.extend(rows.keys().map(|row| (*row, None)));
            }
            _ => {}
        }
        for _ in 0..if writes { random_range(1..=2) } else { 0 } {
            let (row, cells) = (self.workload.any_row(), self.workload.new_cells());
            table(row.table)?.put(record(row, cells)).await?;
            edits.insert(row, Some(cells));
        }
        let sealed = (self.workload.clock)();
        call.edit(|it| (it.seen, it.edits, it.sealed) = (seen, edits, sealed));
        Ok(())
    }
}

/// A way to write a whole row.
pub(crate) enum Store {
    Insert,
    Update,
    Put,
}

pub(crate) fn record(row: RowId, Cells { shelf, stamp }: Cells) -> Record {
    Record::new().set("id", row.id).set("shelf", shelf).set("stamp", stamp)
}

fn int(row: &Row, column: &str) -> i64 {
    let value = row.get(column).and_then(|value| value.as_int());
    value.unwrap_or_else(|| panic!("a row came with no {column}: {row:?}"))
}

fn cells(row: &Row) -> Cells {
    Cells { shelf: int(row, "shelf"), stamp: int(row, "stamp") }
}

fn seen_shelf(table: usize, shelf: i64, found: &[Row]) -> Seen {
    let member = |row| (RowId { table, id: int(row, "id") }, cells(row));
    let rows: std::collections::BTreeMap<_, _> = found.iter().map(member).collect();
    assert_eq!(rows.len(), found.len(), "a set came with a row twice: {found:?}");
    Seen::Shelf { table, shelf, rows }
}
