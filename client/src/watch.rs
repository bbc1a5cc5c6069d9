//! A table's committed changes, in order.

use std::collections::VecDeque;
use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use rowhouse_proto::pb;
use rowhouse_proto::pb::call::Request;
use rowhouse_proto::pb::event::Kind;
use rowhouse_types::{Error, Result, Schema, TableName, error};

use crate::client::unexpected;
use crate::{Client, Record, Row};

/// A place in the database's commit order, from which a watch can resume. It can be kept as text.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Position(rowhouse_types::Position);

/// What a [`Watch`] gives.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum WatchEvent {
    /// What one transaction did to the table. With SQLite, transactions that commit within a few
    /// milliseconds can come as one, with only the last state of each row.
    Commit {
        /// Where it committed.
        position: Position,
        /// The commit's changes to the table, in the order in which they were made.
        changes: Vec<Change>,
    },
    /// Some changes up to here cannot be given, so read again whatever you derive from the table.
    /// It follows a truncation, a huge transaction, a schema change, a restart of the database,
    /// and a watcher that has fallen too far behind.
    Missed {
        /// Where the watch goes on from.
        position: Position,
    },
}

/// One change to a row.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Change {
    /// The row was inserted or updated, and is now this.
    Put(Row),
    /// The row with this key was removed.
    Remove(Record),
    /// The row may have changed, and only these columns of it are known, which include its key.
    /// The database does not stream generated columns, nor large values that did not change.
    Partial(Record),
}

/// A table's changes, from [`Table::watch`](crate::Table::watch).
#[derive(Debug)]
pub struct Watch {
    client: Client,
    table: TableName,
    /// How far the cluster has been asked.
    fetched: Position,
    ready: VecDeque<WatchEvent>,
    position: Position,
}

impl Watch {
    pub(crate) async fn start(
        client: Client,
        table: TableName,
        after: Option<Position>,
    ) -> Result<Self> {
        let position = match after {
            Some(position) => position,
            None => position(fetch(&client, &table, None).await?.position),
        };
        Ok(Self { client, table, fetched: position, ready: VecDeque::new(), position })
    }

    /// Waits for the next event. It is safe to cancel, and to call again after an error.
    pub async fn next(&mut self) -> Result<WatchEvent> {
        loop {
            if let Some(event) = self.ready.pop_front() {
                let (WatchEvent::Commit { position, .. } | WatchEvent::Missed { position }) = event;
                self.position = position;
                return Ok(event);
            }
            let reply = fetch(&self.client, &self.table, Some(self.fetched)).await?;
            if let Some(schema) = reply.schema {
                let schema = Arc::new(Schema::try_from(schema)?);
                self.ready.extend(reply.commits.into_iter().map(|commit| event(&schema, commit)));
            }
            self.fetched = position(reply.position);
            self.ready
                .extend(reply.missed.then_some(WatchEvent::Missed { position: self.fetched }));
        }
    }

    /// Where to resume so as to get every event that [`Watch::next`] has not yet returned.
    pub fn position(&self) -> Position {
        self.position
    }
}

async fn fetch(
    client: &Client,
    table: &TableName,
    after: Option<Position>,
) -> Result<pb::ChangesReply> {
    let request =
        pb::ChangesRequest { table: table.as_str().to_owned(), after: after.map(|at| at.0.into()) };
    // A node keeps the call for a moment when there is nothing to give, whatever the timeout is.
    match client
        .with_timeout(rowhouse_types::limits::TIMEOUT_DEFAULT)
        .call(Request::Changes(request))
        .await?
    {
        Kind::Changes(reply) => Ok(reply),
        _ => Err(unexpected()),
    }
}

fn event(schema: &Arc<Schema>, commit: pb::Commit) -> WatchEvent {
    use rowhouse_types::Change::{Partial, Put, Remove, Reset};
    let named = |(index, value): (u16, _)| (schema.column(index).name.clone(), value);
    let change = |change: pb::Change| match change.into() {
        Put(row) => Some(Change::Put(Row::new(schema.clone(), row))),
        Remove(key) => Some(Change::Remove(
            schema
                .key
                .iter()
                .copied()
                .zip(key.values().map(crate::Value::from))
                .map(named)
                .collect(),
        )),
        Partial { row, unknown } => {
            let cells = (0..schema.columns.len() as u16).zip(row.values().map(crate::Value::from));
            Some(Change::Partial(
                cells.filter(|(index, _)| !unknown.contains(index)).map(named).collect(),
            ))
        }
        Reset => None,
    };
    let (position, changes) =
        (position(commit.position), commit.changes.into_iter().map(change).collect::<Option<_>>());
    changes
        .map_or(WatchEvent::Missed { position }, |changes| WatchEvent::Commit { position, changes })
}

fn position(sent: Option<pb::Position>) -> Position {
    Position(sent.unwrap_or_default().into())
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl FromStr for Position {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let numbers = text.split_once('/').and_then(|(a, b)| a.parse().ok().zip(b.parse().ok()));
        let (epoch, offset) = numbers.ok_or_else(|| {
            error!(Invalid, "{text:?} is not a position; give one that a watch printed")
        })?;
        Ok(Self(rowhouse_types::Position { epoch, offset }))
    }
}
