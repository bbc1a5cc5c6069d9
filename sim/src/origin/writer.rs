//! One connection's transaction in the simulated origin, with row locks as PostgreSQL has them.

use std::task::{Poll, ready};

use async_trait::async_trait;
use rand::random_ratio;
use rowhouse_history::{Cells, RowId};
use rowhouse_origin::{Action, Begin, Lookup, Receipt, Write, Writer, Written};
use rowhouse_types::{CommitId, ConnectionId, Error, ErrorKind, Key, Result, Row, Schema, error};

use super::database::{Access, Database, Transaction, Xid};
use super::server::Line;

pub(super) struct SimWriter {
    line: Line,
    connection: u64,
    is_idle: bool,
}

impl SimWriter {
    pub async fn connect(line: &Line) -> Result<Self> {
        let is_open = |connection: &u64| line.server.database().sessions.contains_key(connection);
        let pooled = std::iter::from_fn(|| line.pool.lock().pop()).find(is_open);
        let connection = pooled.unwrap_or_else(rand::random);
        let line = Line { connection: Some(connection), ..line.clone() };
        // If this is cancelled, dropping the writer closes the connection.
        let mut writer = Self { line, connection, is_idle: false };
        let open = move |database: &mut Database| {
            database.sessions.insert(connection, Transaction::default());
            Ok(())
        };
        if pooled.is_none() {
            writer.line.ask(open).await?;
        }
        writer.is_idle = true;
        Ok(writer)
    }
}

#[async_trait]
impl Writer for SimWriter {
    fn connection(&self) -> ConnectionId {
        ConnectionId(self.connection.to_string())
    }

    async fn begin(&mut self, kind: Begin) -> Result<()> {
        let connection = self.connection;
        self.is_idle = false;
        let begin = move |database: &mut Database| {
            let snapshot = (kind == Begin::Snapshot).then(|| database.tables.clone());
            database.session(connection).map(|transaction| transaction.snapshot = snapshot)
        };
        self.line.ask(begin).await
    }

    async fn begin_with(&mut self, _: Begin, writes: &[&Write]) -> Result<Vec<u64>> {
        let (connection, mut counts) = (self.connection, Vec::new());
        let writes: Vec<Write> = writes.iter().copied().cloned().collect();
        self.is_idle = false;
        let work = move |database: &mut Database| {
            database.session(connection)?.parts.get_or_insert_default();
            while let Some(write) = writes.get(counts.len()) {
                counts.push(ready!(apply(database, connection, write))?);
            }
            Poll::Ready(Ok(counts.clone()))
        };
        self.line.wait(work).await
    }

    async fn read(&mut self, lookup: &Lookup) -> Result<Vec<Vec<Row>>> {
        let (connection, lookup) = (self.connection, lookup.clone());
        let read = move |database: &mut Database| {
            let Transaction { snapshot, edits, .. } = database.session(connection)?;
            if let Some(snapshot) = snapshot {
                return Poll::Ready(snapshot.load(&lookup, edits));
            }
            let (edits, table) = (edits.clone(), database.tables.index_of(&lookup.schema.name)?);
            let sets = database.tables.load(&lookup, &edits)?;
            let ids = sets.iter().flatten().filter_map(|row| row.value(0).as_int());
            let (rows, xid) =
                (ids.map(|id| RowId { table, id }).collect::<Vec<_>>(), xid(database, connection)?);
            database.lock(xid, &rows, Access::Read).map(|()| Ok(sets))
        };
        self.line.wait(read).await
    }

    async fn write(&mut self, write: &Write, _: bool) -> Result<Written> {
        let (connection, write) = (self.connection, write.clone());
        self.line.wait(move |database| apply(database, connection, &write)).await.map(Written::Rows)
    }

    async fn invalidate(&mut self, schema: &Schema, _: Option<&Key>) -> Result<()> {
        Err(super::no_loaders(schema))
    }

    async fn commit(&mut self, receipts: &[Receipt]) -> Result<Option<rowhouse_types::Xid>> {
        let (connection, receipts, mut flushed) = (self.connection, receipts.to_vec(), None);
        let ids: Vec<CommitId> = receipts.iter().map(|receipt| receipt.commit).collect();
        let work = move |database: &mut Database| {
            let break_sometimes = |database: &mut Database| {
                if database.trouble.loses_replies && random_ratio(1, 3) {
                    _ = database.close(connection);
                }
                database.session(connection).map(drop)
            };
            if flushed.is_none() {
                for id in &ids {
                    ready!(database.settle(*id));
                }
                break_sometimes(database)?;
                if let Some(id) = ids.iter().find(|id| database.receipts.contains_key(id)) {
                    return Poll::Ready(Err(error!(OutcomeUnknown, "{id} has been decided")));
                }
                let xid = xid(database, connection)?;
                let Transaction { edits, parts, .. } =
                    std::mem::take(database.session(connection)?);
                database.receipts.extend(receipts.iter().map(|it| (it.commit, Some(it.removed))));
                database.flush(xid, parts.unwrap_or(vec![edits]), Some((connection, ids.clone())));
                flushed = Some(xid as u32);
                break_sometimes(database)?;
            }
            database.settle(ids[0]).map(|()| Ok(flushed))
        };
        let in_doubt = |error: Error| Error::new(ErrorKind::OutcomeUnknown, error.message());
        let xid = self.line.wait(work).await.map_err(in_doubt)?;
        self.is_idle = true;
        // Now and then it is as if the commit had been asynchronous.
        Ok(xid.filter(|_| !random_ratio(1, 10)))
    }

    async fn rollback(&mut self) -> Result<()> {
        let connection = self.connection;
        let rollback = move |database: &mut Database| {
            let transaction = std::mem::take(database.session(connection)?);
            database.abort(Some(transaction));
            Ok(())
        };
        if !self.is_idle {
            self.line.ask(rollback).await?;
            self.is_idle = true;
        }
        Ok(())
    }
}

/// A connection that is in the middle of something is closed. The origin hears of that after all
/// that was sent.
impl Drop for SimWriter {
    fn drop(&mut self) {
        let connection = self.connection;
        match self.is_idle {
            true => self.line.pool.lock().push(connection),
            false => drop(self.line.send(move |database| database.close(connection).map(Ok))),
        }
    }
}

fn xid(database: &mut Database, connection: u64) -> Result<Xid> {
    let xid = database.session(connection)?.xid.unwrap_or_else(|| database.new_xid());
    Ok(*database.session(connection)?.xid.insert(xid))
}

fn apply(database: &mut Database, connection: u64, write: &Write) -> Poll<Result<u64>> {
    let given =
        |column| write.values[write.columns.iter().position(|c| *c == column)?].as_ref().as_int();
    let (table, id, shelf) = (database.tables.index_of(&write.schema.name)?, given(0), given(1));
    let (xid, edits) = (xid(database, connection)?, database.session(connection)?.edits.clone());
    let (held, named) = (database.tables.rows(table, &edits), id.map(|id| RowId { table, id }));
    let exists = named.is_some_and(|row| held.contains_key(&row));
    let matches = |(row, cells): &(&RowId, &Cells)| {
        id.is_none_or(|id| id == row.id) && shelf.is_none_or(|shelf| shelf == cells.shelf)
    };
    let rows: Vec<RowId> = match write.action {
        Action::Insert if exists => return Poll::Ready(Err(error!(Rejected, "the key is taken"))),
        Action::Update if !exists => Vec::new(),
        Action::Remove => held.iter().filter(matches).map(|(row, _)| *row).collect(),
        _ => named.into_iter().collect(),
    };
    ready!(database.lock(xid, &rows, Access::Write));
    let cells = Cells { shelf: shelf.unwrap_or_default(), stamp: given(2).unwrap_or_default() };
    let cells = (write.action != Action::Remove).then_some(cells);
    let (made, transaction) = (rows.iter().map(|row| (*row, cells)), database.session(connection)?);
    transaction.edits.extend(made.clone());
    if let Some(parts) = &mut transaction.parts {
        parts.push(made.collect());
    }
    Poll::Ready(Ok(rows.len() as u64))
}
