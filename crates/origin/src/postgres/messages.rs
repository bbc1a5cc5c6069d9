//! What Rowhouse itself writes into the change stream, as logical messages.

use rowhouse_types::{Key, Result, TableName, codec};
use serde::{Deserialize, Serialize};

use super::connection::Connection;

const PREFIX: &str = "rowhouse";

/// A call that puts its transaction in the stream, even if that writes no published table.
pub(super) const TAG: &str =
    "pg_catalog.pg_logical_emit_message(true, 'rowhouse', ''::pg_catalog.text)";

/// What the event trigger in [`super::signal`] writes.
pub(super) const SIGNAL: &str = "ddl";

/// What a message means to the stream's reader.
pub(super) enum Meaning {
    Tag,
    Signal,
    Invalidate(TableName, Option<Key>),
}

#[derive(Debug, Serialize, Deserialize)]
enum Message {
    /// Only older releases write this. It keeps the next variant's number as it was.
    Barrier(u64),
    Invalidate {
        table: TableName,
        key: Option<Key>,
    },
}

/// Commits an empty transaction, which makes the server flush, and so stream, all of its WAL.
pub(super) async fn barrier(connection: &mut Connection) -> Result<()> {
    connection.execute(&format!("select {TAG}"), &[]).await.map(drop)
}

/// Says that copies of one row, or of the whole table, must be dropped.
pub(super) async fn invalidate(
    connection: &mut Connection,
    table: &TableName,
    key: Option<&Key>,
) -> Result<()> {
    let sql = format!(
        "select pg_catalog.pg_logical_emit_message(true, '{PREFIX}', $1::pg_catalog.bytea)"
    );
    let message = Message::Invalidate { table: table.clone(), key: key.cloned() };
    connection.execute(&sql, &[&&codec::STREAM.encode(&message)[..]]).await.map(drop)
}

/// Any role may write a message, so one that makes no sense is passed over.
pub(super) fn read(prefix: &str, content: &[u8]) -> Option<Meaning> {
    match content {
        _ if prefix != PREFIX => None,
        [] => Some(Meaning::Tag),
        _ if content == SIGNAL.as_bytes() => Some(Meaning::Signal),
        _ => match codec::STREAM.decode(content).ok()? {
            Message::Invalidate { table, key } => Some(Meaning::Invalidate(table, key)),
            Message::Barrier(_) => None,
        },
    }
}
