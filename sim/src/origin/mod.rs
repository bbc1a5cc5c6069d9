//! The origin seam, in memory: tables of `(id, shelf)` at read-committed isolation.
//!
//! Every call takes a little simulated time on its way there and on its way back, so that loads,
//! commits and marks interleave.

mod writer;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use rowhouse_origin::{
    Batch, ChangeStream, Claim, Followed, Lookup, Opened, Origin, Standing, Writer, check_claim,
    claimed_by,
};
use rowhouse_proto::{
    Adoption, Change, ClusterId, Column, CommitId, ConnectionId, Cursor, Declared, Equality, Key,
    Kind, Result, Row, Schema, TableChanges, TableName, Value, error,
};
use tokio::sync::watch;

use self::writer::SimWriter;

const WITNESS: &str = "simulated";
const LOCK_PAUSE: Duration = Duration::from_millis(1);

/// A table and an id.
pub type RowId = (TableName, i64);

/// New shelves for some rows. `None` deletes one.
pub type Edits = BTreeMap<RowId, Option<i64>>;

#[derive(Clone, Default)]
pub struct SimOrigin {
    state: Arc<Mutex<State>>,
    /// How many transactions the stream has. A transaction's offset is its number, from one.
    streamed: watch::Sender<u64>,
}

#[derive(Default)]
struct State {
    claim: Option<Claim>,
    /// Each table's fingerprint.
    tables: BTreeMap<TableName, u64>,
    rows: BTreeMap<RowId, i64>,
    stream: Vec<Vec<(TableName, Change)>>,
    /// Every transaction that changed rows, and when it committed.
    commits: Vec<(Duration, Edits)>,
    receipts: BTreeMap<CommitId, Option<u64>>,
    last_connection: u64,
    open_connections: BTreeSet<String>,
    /// Counts the openings of the stream. Only the last may read it.
    reader: u64,
    /// The rows that open transactions have read or written, by connection.
    locks: BTreeMap<(RowId, String), Access>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Access {
    Read,
    Write,
}

fn schema(name: &TableName) -> Schema {
    let columns =
        ["id", "shelf"].map(|name| Column::new(name, Kind::Int, Equality::Exact, "integer"));
    Schema::new(name.clone(), columns.into(), &[0])
}

fn row(id: i64, shelf: i64) -> Row {
    [id, shelf].map(Value::Int).into_iter().collect()
}

/// Most trips are quick, and a few are slow enough for several marks to pass.
async fn travel() {
    let millis = if rand::random_ratio(1, 25) {
        rand::random_range(5..40)
    } else {
        rand::random_range(0..2)
    };
    tokio::time::sleep(Duration::from_millis(millis)).await;
}

impl SimOrigin {
    /// Creates a table, or alters it in a way that the stream does not report.
    pub fn define(&self, name: &TableName) {
        *self.state.lock().tables.entry(name.clone()).or_default() += 1;
    }

    /// Commits a transaction that bypasses Rowhouse, once no open one has locked its rows.
    pub async fn write_outside(&self, edits: Edits) {
        while !self.state.lock().is_free(edits.keys(), "", Access::Write) {
            tokio::time::sleep(LOCK_PAUSE).await;
        }
        self.commit(&mut self.state.lock(), edits);
    }

    pub fn commits(&self) -> Vec<(Duration, Edits)> {
        self.state.lock().commits.clone()
    }

    fn commit(&self, state: &mut State, edits: Edits) {
        let mut changes = Vec::new();
        for ((table, id), shelf) in edits.clone() {
            let row = row(id, shelf.unwrap_or_default());
            let change = match shelf {
                Some(shelf) => {
                    state.rows.insert((table.clone(), id), shelf);
                    Change::Put(row)
                }
                None => {
                    state.rows.remove(&(table.clone(), id));
                    Change::Remove(schema(&table).key_of(&row))
                }
            };
            changes.push((table, change));
        }
        state.commits.push((crate::hooks::elapsed(), edits));
        self.append(state, changes);
    }

    fn append(&self, state: &mut State, changes: Vec<(TableName, Change)>) -> u64 {
        state.stream.push(changes);
        self.streamed.send_replace(state.stream.len() as u64);
        state.stream.len() as u64
    }

    async fn visit<T>(&self, work: impl FnOnce(&mut State) -> Result<T>) -> Result<T> {
        travel().await;
        let result = work(&mut self.state.lock());
        travel().await;
        result
    }
}

impl State {
    fn is_free<'a>(
        &self,
        mut rows: impl Iterator<Item = &'a RowId>,
        connection: &str,
        access: Access,
    ) -> bool {
        let clashes = |row: &RowId| {
            let mut others = self
                .locks
                .iter()
                .filter(|((locked, holder), _)| locked == row && holder != connection);
            others.any(|(_, held)| access.max(*held) == Access::Write)
        };
        !rows.any(clashes)
    }

    /// Locks the rows if none is taken, and says whether it has.
    fn lock(&mut self, table: &TableName, ids: &[i64], connection: &str, access: Access) -> bool {
        let rows: Vec<RowId> = ids.iter().map(|id| (table.clone(), *id)).collect();
        let is_free = self.is_free(rows.iter(), connection, access);
        for row in rows.into_iter().filter(|_| is_free) {
            let held = self.locks.entry((row, connection.to_owned())).or_insert(access);
            *held = access.max(*held);
        }
        is_free
    }

    fn unlock(&mut self, connection: &str) {
        self.locks.retain(|(_, holder), _| holder != connection);
    }

    fn close(&mut self, connection: &str) {
        self.open_connections.remove(connection);
        self.unlock(connection);
    }

    fn fingerprint(&self, table: &TableName) -> Result<u64> {
        self.tables.get(table).copied().ok_or_else(|| table.unknown(None))
    }

    /// A table's rows, as a transaction with these edits sees them.
    fn rows(&self, table: &TableName, edits: &Edits) -> Vec<(i64, i64)> {
        let range = || (table.clone(), i64::MIN)..=(table.clone(), i64::MAX);
        let mut rows: BTreeMap<_, _> =
            self.rows.range(range()).map(|((_, id), s)| (*id, Some(*s))).collect();
        rows.extend(edits.range(range()).map(|((_, id), shelf)| (*id, *shelf)));
        rows.into_iter().filter_map(|(id, shelf)| Some((id, shelf?))).collect()
    }

    fn load(
        &self,
        Lookup { schema, columns, keys }: &Lookup,
        edits: &Edits,
    ) -> Result<Vec<Vec<Row>>> {
        self.fingerprint(&schema.name)?;
        let rows: Vec<Row> =
            self.rows(&schema.name, edits).iter().map(|&(id, s)| row(id, s)).collect();
        let set = |key: &Key| {
            rows.iter().filter(|row| schema.key_in(columns, row) == *key).cloned().collect()
        };
        Ok(keys.iter().map(set).collect())
    }
}

#[async_trait]
impl Origin for SimOrigin {
    async fn inspect(&self) -> Result<Standing> {
        self.visit(|state| Ok(Standing { identity: WITNESS.into(), claim: state.claim })).await
    }

    async fn claim(&self, claim: Claim, take_over: bool) -> Result<Option<Claim>> {
        self.visit(|state| match state.claim {
            Some(other) if other.cluster != claim.cluster && !take_over => {
                Err(claimed_by(other.cluster))
            }
            _ => Ok(state.claim.replace(claim)),
        })
        .await
    }

    async fn uninstall(&self) -> Result<()> {
        self.visit(|state| Ok(state.claim.take())).await.map(drop)
    }

    async fn describe(&self, table: &TableName) -> Result<Schema> {
        self.visit(|state| state.fingerprint(table).map(|_| schema(table))).await
    }

    async fn describe_declared(&self, _: &Declared) -> Result<Vec<Column>> {
        Err(error!(Invalid, "the simulated origin does not speak SQL"))
    }

    async fn keys(
        &self,
        schema: &Arc<Schema>,
        columns: &[u16],
        after: Option<&Row>,
        limit: usize,
    ) -> Result<Vec<Row>> {
        let rows = self.visit(|state| Ok(state.rows(&schema.name, &Edits::new()))).await?;
        let values = |&(id, shelf): &(i64, i64)| {
            columns.iter().map(|&c| [id, shelf][usize::from(c)]).collect()
        };
        let after: Option<Vec<i64>> =
            after.map(|row| row.values().filter_map(|value| value.as_int()).collect());
        let distinct: BTreeSet<Vec<i64>> = rows.iter().map(values).collect();
        let page = distinct.into_iter().filter(|values| Some(values) > after.as_ref()).take(limit);
        Ok(page.map(|values| values.into_iter().map(Value::Int).collect()).collect())
    }

    async fn adopt_unstreamed(&self, schema: Schema) -> Result<Adoption> {
        Err(error!(Invalid, "the simulated origin has no loaders, such as that of {}", schema.name))
    }

    async fn load(&self, lookup: &Lookup) -> Result<Vec<Vec<Row>>> {
        self.visit(|state| state.load(lookup, &Edits::new())).await
    }

    async fn is_installed(&self) -> Result<bool> {
        self.visit(|state| Ok(state.claim.is_some())).await
    }

    async fn scan(
        &self,
        lookup: &Lookup,
        pages: tokio::sync::mpsc::Sender<Vec<Row>>,
    ) -> Result<()> {
        drop(pages.send(self.load(lookup).await?.concat()).await);
        Ok(())
    }

    async fn count(&self, schema: &Arc<Schema>) -> Result<u64> {
        self.visit(|state| Ok(state.rows(&schema.name, &Edits::new()).len() as u64)).await
    }

    async fn end_every_writer(&self) -> Result<()> {
        self.visit(|state| {
            (state.open_connections, state.locks) = Default::default();
            Ok(())
        })
        .await
    }

    async fn writer(&self) -> Result<Box<dyn Writer>> {
        let state = &mut *self.state.lock();
        state.last_connection += 1;
        let connection = state.last_connection.to_string();
        state.open_connections.insert(connection.clone());
        Ok(Box::new(SimWriter {
            origin: self.clone(),
            connection,
            edits: Edits::new(),
            snapshot: None,
        }))
    }

    async fn end_connection(&self, connection: &ConnectionId) -> Result<()> {
        self.visit(|state| {
            state.close(&connection.0);
            Ok(())
        })
        .await
    }

    async fn resolve(&self, commit: CommitId) -> Result<Option<u64>> {
        self.visit(|state| Ok(*state.receipts.entry(commit).or_default())).await
    }

    /// No run lasts as long as a receipt does.
    async fn expire_receipts(&self) -> Result<()> {
        Ok(())
    }

    async fn invalidate(&self, schema: &Schema, key: Option<&Key>) -> Result<()> {
        let change = (schema.name.clone(), Change::invalidate(schema, key));
        self.visit(|state| Ok(self.append(state, vec![change]))).await.map(drop)
    }

    async fn adopt(&self, table: &TableName) -> Result<Adoption> {
        self.visit(|state| {
            let (fingerprint, since) = (state.fingerprint(table)?, self.append(state, Vec::new()));
            Ok(Adoption { schema: schema(table).into(), fingerprint, since, parts: Vec::new() })
        })
        .await
    }

    async fn stream(&self, cluster: ClusterId, resume: Option<&Cursor>) -> Result<Opened> {
        self.visit(|state| {
            check_claim(state.claim.map(|claim| claim.cluster), cluster)?;
            state.reader += 1;
            let end = Cursor { offset: state.stream.len() as u64, witness: WITNESS.into() };
            let cursor = resume.filter(|cursor| cursor.witness == WITNESS).cloned().unwrap_or(end);
            let stream = SimStream {
                origin: self.clone(),
                cluster,
                reader: state.reader,
                offset: cursor.offset,
            };
            Ok(Opened { stream: Box::new(stream), cursor })
        })
        .await
    }
}

struct SimStream {
    origin: SimOrigin,
    cluster: ClusterId,
    reader: u64,
    offset: u64,
}

#[async_trait]
impl ChangeStream for SimStream {
    async fn ready(&mut self) -> Result<()> {
        drop(self.origin.streamed.subscribe().wait_for(|end| *end > self.offset).await);
        Ok(())
    }

    async fn read(&mut self, tables: &Followed, fresh: bool) -> Result<Batch> {
        let batch = self.origin.visit(|state| {
            check_claim(state.claim.map(|claim| claim.cluster), self.cluster)?;
            if state.reader != self.reader {
                return Err(error!(Unavailable, "another reader has the stream"));
            }
            let mut changes = Vec::<TableChanges>::new();
            for (offset, transaction) in (1..).zip(&state.stream).skip(self.offset as usize) {
                for of_table in
                    transaction.chunk_by(|a, b| a.0 == b.0).filter(|c| tables.contains_key(&c[0].0))
                {
                    let table = of_table[0].0.clone();
                    changes.push(TableChanges {
                        table,
                        offset,
                        changes: of_table.iter().map(|c| c.1.clone()).collect(),
                    });
                }
            }
            let outdated = tables
                .iter()
                .filter(|(name, table)| state.fingerprint(name) != Ok(table.fingerprint));
            let cursor = Cursor { offset: state.stream.len() as u64, witness: WITNESS.into() };
            Ok(Batch {
                changes,
                cursor,
                fresh,
                outdated: outdated.map(|(name, _)| name.clone()).collect(),
            })
        });
        let batch = batch.await?;
        self.offset = batch.cursor.offset;
        Ok(batch)
    }

    async fn forget(&mut self, _: u64) -> Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use rowhouse_origin::conformance::Subject;

    use super::*;

    #[async_trait]
    impl Subject for SimOrigin {
        fn origin(&self) -> Arc<dyn Origin> {
            Arc::new(self.clone())
        }

        async fn create(&self, name: &str) {
            self.define(&TableName::new("public", name));
        }

        async fn write(&self, rows: &[(&str, i64, Option<i64>)]) {
            let edit = |&(table, id, shelf)| ((TableName::new("public", table), id), shelf);
            self.write_outside(rows.iter().map(edit).collect()).await;
        }

        async fn alter(&self, name: &str) {
            self.create(name).await;
        }
    }

    rowhouse_origin::conformance_tests!(async { SimOrigin::default() });
}
