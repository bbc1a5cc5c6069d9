//! What clients and an outside writer do: random work on a few rows, so that they collide.

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::time::Duration;

use rowhouse_client::{Client, Record, Table};
use rowhouse_proto::TableName;
use tokio::time::sleep;

use crate::history::{Event, Operation};
use crate::hooks::elapsed;
use crate::network::SimNetwork;
use crate::origin::{Edits, SimOrigin};

const TABLES: [&str; 2] = ["a", "b"];
const ROWS: i64 = 8;

/// What the hosts of a run share, outside the network.
pub struct Workload {
    pub origin: SimOrigin,
    pub history: RefCell<Vec<Operation>>,
    last_shelf: Cell<i64>,
    /// No operation starts after this.
    end: Duration,
}

fn any_table() -> TableName {
    TableName::new("public", TABLES[rand::random_range(0..TABLES.len())])
}

fn any_id() -> i64 {
    rand::random_range(0..ROWS)
}

impl Workload {
    pub fn new(end: Duration) -> Self {
        let origin = SimOrigin::default();
        TABLES.iter().for_each(|table| origin.define(&TableName::new("public", table)));
        Self { origin, history: RefCell::default(), last_shelf: Cell::new(0), end }
    }

    /// One client, whose reads, writes and transactions go on side by side.
    pub async fn client(
        &self,
        name: &str,
        seeds: &str,
        near_cache_bytes: usize,
    ) -> turmoil::Result {
        let builder =
            Client::builder().network(Arc::new(SimNetwork)).near_cache_bytes(near_cache_bytes);
        let client = builder.timeout(Duration::from_secs(5)).connect(seeds).await?;
        let read = self.repeat(name, &client, 10, async |table, name| self.read(table, name).await);
        let write =
            self.repeat(name, &client, 150, async |table, name| self.write(table, name).await);
        let transact = self.repeat(name, &client, 400, async |_, _| self.transact(&client).await);
        let (read, write, transact) = tokio::join!(read, write, transact);
        read.and(write).and(transact)
    }

    /// Changes several rows in each transaction, and now and then alters a table.
    pub async fn outside_writer(&self) -> turmoil::Result {
        while self.pause(200).await {
            let edit =
                |_| ((any_table(), any_id()), rand::random_ratio(5, 6).then(|| self.new_shelf()));
            self.origin.write_outside((0..6).map(edit).collect()).await;
            if rand::random_ratio(1, 50) {
                self.origin.define(&any_table());
            }
        }
        Ok(())
    }

    async fn repeat(
        &self,
        name: &str,
        client: &Client,
        pause_ms_max: u64,
        operate: impl AsyncFn(Table, TableName) -> Option<Event>,
    ) -> turmoil::Result {
        while self.pause(pause_ms_max).await {
            let (table, start) = (any_table(), elapsed());
            if let Some(event) = operate(client.table(table.as_str())?, table).await {
                let operation = Operation { client: name.to_owned(), start, end: elapsed(), event };
                self.history.borrow_mut().push(operation);
            }
        }
        Ok(())
    }

    async fn read(&self, table: Table, name: TableName) -> Option<Event> {
        let strict = rand::random_ratio(1, 40);
        let table = if strict { table.strict() } else { table };
        let ids: Vec<i64> = (0..if rand::random() { 1 } else { 4 }).map(|_| any_id()).collect();
        let (rows, source) = match ids[..] {
            [id] => table.get_sourced(id).await.map(|answer| (vec![answer.value], answer.source)),
            _ => table.get_many_sourced(&ids).await.map(|answer| (answer.value, answer.source)),
        }
        .ok()?;
        let shelves = rows.iter().map(|row| row.as_ref()?.get("shelf")?.as_int());
        let seen = ids.iter().map(|id| (name.clone(), *id)).zip(shelves).collect();
        Some(Event::Read { seen, strict, source })
    }

    async fn write(&self, table: Table, name: TableName) -> Option<Event> {
        let (id, shelf) = (any_id(), self.new_shelf());
        let record = Record::new().set("id", id).set("shelf", shelf);
        let outcome = match rand::random_range(0..10) {
            0 => return table.invalidate(id).await.ok().and(None),
            1..5 => table.update(record).await,
            _ => table.put(record).await,
        };
        Some(Event::Write {
            row: (name, id),
            shelf,
            outcome: outcome.map_err(|error| error.kind()),
        })
    }

    /// Reads three rows of any tables, and half of the time writes two.
    async fn transact(&self, client: &Client) -> Option<Event> {
        let (transaction, mut seen, mut written) = (client.begin(), Edits::new(), Vec::new());
        for _ in 0..3 {
            let (name, id) = (any_table(), any_id());
            let row = transaction.table(name.as_str()).ok()?.get(id).await.ok()?;
            seen.insert((name, id), row.and_then(|row| row.get("shelf")?.as_int()));
        }
        for name in TABLES.iter().take(if rand::random() { TABLES.len() } else { 0 }) {
            written.push(self.new_shelf());
            let record = Record::new().set("id", any_id()).set("shelf", written.last().copied());
            transaction.table(name).ok()?.put(record).await.ok()?;
        }
        let outcome = transaction.commit().await.map_err(|error| error.kind());
        Some(Event::Transaction { seen, written, outcome })
    }

    fn new_shelf(&self) -> i64 {
        self.last_shelf.update(|last| last + 1);
        self.last_shelf.get()
    }

    /// Says whether there is time for more.
    async fn pause(&self, millis_max: u64) -> bool {
        sleep(Duration::from_millis(rand::random_range(1..=millis_max))).await;
        elapsed() < self.end
    }
}
