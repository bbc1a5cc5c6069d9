//! The origin seam, in memory. It passes the same conformance tests as PostgreSQL and SQLite.

mod database;
mod log;
mod select;
mod server;
mod settings;
mod stream;
mod tables;
mod tree;
mod wire;
mod writer;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::task::{Poll, ready};

use async_trait::async_trait;
use rowhouse_history::Edits;
use rowhouse_origin::{
    Claim, ForeignKey, Lookup, Opened, Origin, Standing, Wire, Writer, check_claim, claimed_by,
};
use rowhouse_types::{
    Adoption, Change, ClusterId, Column, CommitId, ConnectionId, Cursor, Declared, Dialect, Error,
    Key, Result, Row, Schema, TableName, Value, error,
};

use self::database::{Access, Database, Xid};
use self::stream::SimStream;
use self::writer::SimWriter;

pub use self::database::Trouble;
pub use self::server::{Line, Server};
pub use self::wire::{DATABASE, LOGIN};

impl Line {
    /// Commits a transaction that takes none of Rowhouse's locks, once no other has locked its rows.
    pub async fn write_outside(&self, edits: Edits) -> Result<()> {
        self.commit(edits, None).await
    }

    /// As [`Line::write_outside`], for a transaction that may have its id already.
    async fn commit(&self, edits: Edits, xid: Option<Xid>) -> Result<()> {
        let (rows, mut flushed): (Vec<_>, _) = (edits.keys().copied().collect(), None);
        let write = move |database: &mut Database| {
            if flushed.is_none() {
                // An id is used up in any case, so that the snapshot changes with the commit.
                let xid = xid.unwrap_or(database.new_xid());
                ready!(database.lock(xid, &rows, Access::Write));
                database.flush(xid, vec![edits.clone()], None);
                flushed = Some(xid);
            }
            let is_seen = flushed.is_some_and(|xid| !database.running().contains(&xid));
            if is_seen { Poll::Ready(Ok(())) } else { Poll::Pending }
        };
        self.send(write).await.unwrap_or_else(|_| Err(error!(Unavailable, "the origin is gone")))
    }
}

/// Waits for the transactions that were running when it was first asked.
#[derive(Default)]
struct Earlier(Option<BTreeSet<Xid>>);

impl Earlier {
    fn wait(&mut self, database: &Database) -> Poll<()> {
        let running = database.running();
        let is_over = self.0.get_or_insert_with(|| running.clone()).is_disjoint(&running);
        if is_over { Poll::Ready(()) } else { Poll::Pending }
    }
}

fn no_loaders(schema: &Schema) -> Error {
    error!(Invalid, "the simulated origin has no loaders, such as that of {}", schema.name)
}

#[async_trait]
impl Origin for Line {
    async fn inspect(&self) -> Result<Standing> {
        self.ask(|database| Ok(Standing { identity: "simulated".into(), claim: database.claim }))
            .await
    }

    async fn claim(&self, claim: Claim, take_over: bool) -> Result<Option<Claim>> {
        self.ask(move |database| match database.claim {
            Some(other) if other.cluster != claim.cluster && !take_over => {
                Err(claimed_by(other.cluster))
            }
            _ => {
                database.new_xid();
                Ok(database.claim.replace(claim.over(database.claim)))
            }
        })
        .await
    }

    async fn is_installed(&self) -> Result<bool> {
        Ok(self.inspect().await?.claim.is_some())
    }

    async fn uninstall(&self) -> Result<()> {
        self.ask(|database| Ok(database.claim.take())).await.map(drop)
    }

    async fn describe(&self, table: &TableName) -> Result<Schema> {
        let table = table.clone();
        self.ask(move |database| Ok(Schema::clone(&database.tables.definition(&table)?.0))).await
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
        let tables = self.ask(|database| Ok(database.tables.clone())).await?;
        let rows = tables.rows(tables.index_of(&schema.name)?, &Edits::new());
        let values = rows.iter().map(|(row, cells)| [row.id, cells.shelf, cells.stamp]);
        let distinct: BTreeSet<Vec<i64>> =
            values.map(|all| columns.iter().map(|&at| all[usize::from(at)]).collect()).collect();
        let after: Option<Vec<i64>> =
            after.map(|row| row.values().filter_map(|value| value.as_int()).collect());
        let page = distinct.into_iter().filter(|values| Some(values) > after.as_ref()).take(limit);
        Ok(page.map(|values| values.into_iter().map(Value::Int).collect()).collect())
    }

    async fn load(&self, lookup: &Lookup) -> Result<Vec<Vec<Row>>> {
        let lookup = lookup.clone();
        self.ask(move |database| database.tables.load(&lookup, &Edits::new())).await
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
        Ok(self.keys(schema, &schema.key, None, usize::MAX).await?.len() as u64)
    }

    async fn takes_batches(&self, _: &TableName) -> Result<bool> {
        Ok(true)
    }

    fn dialect(&self) -> Dialect {
        Dialect::Postgres
    }

    /// It knows only the workload's join, and works that out with none of Rowhouse's code.
    async fn query(&self, sql: &str, parameters: &Row) -> Result<Vec<Row>> {
        let words: Vec<_> = sql.split(' ').collect();
        let named = words.windows(2).filter(|pair| ["from", "join"].contains(&pair[0]));
        let names: Vec<_> =
            named.map(|pair| TableName::parse(pair[1]).expect("it is a name")).collect();
        let id = parameters.value(0).as_int().expect("the join is given an id");
        self.ask(move |database| database.tables.join(&names[0], id, &names[1])).await
    }

    async fn foreign_keys(&self) -> Result<Vec<ForeignKey>> {
        Ok(Vec::new())
    }

    async fn writer(&self) -> Result<Box<dyn Writer>> {
        Ok(Box::new(SimWriter::connect(self).await?))
    }

    async fn end_connection(&self, connection: &ConnectionId) -> Result<()> {
        let connection = connection.0.parse().expect("it came from a simulated writer");
        self.wait(move |database| database.close(connection).map(Ok)).await
    }

    async fn end_every_writer(&self) -> Result<()> {
        let mut earlier = Earlier::default();
        let end = move |database: &mut Database| {
            if earlier.0.is_none() {
                let sessions = std::mem::take(&mut database.sessions).into_values();
                sessions.for_each(|transaction| database.abort(Some(transaction)));
            }
            earlier.wait(database).map(Ok)
        };
        self.wait(end).await
    }

    async fn resolve(&self, commit: CommitId) -> Result<Option<u64>> {
        self.wait(move |database| {
            database.settle(commit).map(|()| Ok(*database.receipts.entry(commit).or_default()))
        })
        .await
    }

    /// No run lasts as long as a receipt does.
    async fn expire_receipts(&self) -> Result<()> {
        Ok(())
    }

    async fn invalidate(&self, schema: &Schema, key: Option<&Key>) -> Result<()> {
        let change = (schema.name.clone(), Change::invalidate(schema, key));
        self.ask(move |database| Ok(database.emit(vec![change.clone()]))).await.map(drop)
    }

    async fn adopt(&self, table: &TableName) -> Result<Adoption> {
        let (table, mut earlier) = (table.clone(), Earlier::default());
        self.wait(move |database| {
            ready!(earlier.wait(database));
            database.published.insert(table.clone());
            let ((schema, fingerprint), since) =
                (database.tables.definition(&table)?, database.emit(Vec::new()));
            Poll::Ready(Ok(Adoption { schema, fingerprint, since, parts: Vec::new() }))
        })
        .await
    }

    async fn adopt_unstreamed(&self, schema: Schema) -> Result<Adoption> {
        Err(no_loaders(&schema))
    }

    async fn stream(&self, cluster: ClusterId, resume: Option<&Cursor>) -> Result<Opened> {
        let (resume, mut earlier) = (resume.cloned(), Earlier::default());
        let open = self.wait(move |database| {
            check_claim(database.claim.map(|claim| claim.cluster), cluster)?;
            let cursor = match resume.clone().filter(|cursor| database.log.can_resume(cursor)) {
                Some(cursor) => cursor,
                None => {
                    database.log.drop_slot();
                    ready!(earlier.wait(database));
                    database.log.create_slot()
                }
            };
            Poll::Ready(Ok((database.log.end_reader(), cursor)))
        });
        let (reader, cursor) = open.await?;
        let (line, offset) = (self.clone(), cursor.offset);
        let (checks, has_signal, reported) = Default::default();
        let stream = SimStream { line, cluster, reader, offset, checks, has_signal, reported };
        Ok(Opened { stream: Box::new(stream), cursor })
    }

    fn wire(self: Arc<Self>) -> Option<Arc<dyn Wire>> {
        Some(self)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use rowhouse_history::{Cells, RowId};
    use rowhouse_origin::conformance::Subject;

    use super::*;

    async fn start() -> Server {
        let server = Server::default();
        let running = server.clone();
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(Duration::from_millis(1)).await;
                crate::clock::advance(Duration::from_millis(1));
                running.step();
            }
        });
        server
    }

    fn index_of(server: &Server, name: &str) -> usize {
        server.database().tables.index_of(&TableName::new("public", name)).unwrap()
    }

    #[async_trait]
    impl Subject for Server {
        fn origin(&self) -> Arc<dyn Origin> {
            Arc::new(self.line(Some(0)))
        }

        async fn create(&self, name: &str) {
            self.database().tables.create(name, 2);
        }

        async fn write(&self, rows: &[(&str, i64, Option<i64>)]) {
            let edits = rows.iter().map(|&(name, id, shelf)| {
                (
                    RowId { table: index_of(self, name), id },
                    shelf.map(|shelf| Cells { shelf, stamp: 0 }),
                )
            });
            self.line(None).write_outside(edits.collect()).await.unwrap();
        }

        async fn alter(&self, name: &str) {
            let table = index_of(self, name);
            assert!(self.database().rewrite(table).is_ready());
        }
    }

    rowhouse_origin::conformance_tests!(start());
}
