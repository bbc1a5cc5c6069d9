//! What Rowhouse itself writes into the change stream, as logical messages.
//!
//! Other readers of the database's log see these too, so they are text. Only format 1 has binary ones.

use rowhouse_types::{Key, Result, TableName, codec};
use serde::{Deserialize, Serialize};

use super::connection::Connection;
use super::install::SCHEMA;

const PREFIX: &str = "rowhouse";

/// A call that puts its transaction in the stream, even if that writes no published table.
pub(super) const TAG: &str =
    "pg_catalog.pg_logical_emit_message(true, 'rowhouse', ''::pg_catalog.text)";

/// What the event trigger in [`super::signal`] writes.
pub(super) const SIGNAL: &str = "ddl";

/// What comes before an invalidation, which is in hex.
const INVALIDATE: &str = "invalidate ";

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
        "select pg_catalog.pg_logical_emit_message(true, '{PREFIX}', case
            when pg_catalog.int4eq((select format from {SCHEMA}.cluster), 1)
            then $1::pg_catalog.bytea else $2::pg_catalog.bytea end)"
    );
    let binary =
        codec::STREAM.encode(&Message::Invalidate { table: table.clone(), key: key.cloned() });
    let text = INVALIDATE.to_owned() + &hex::encode(&binary);
    connection.execute(&sql, &[&&binary[..], &text.as_bytes()]).await.map(drop)
}

/// Any role may write a message, so one that makes no sense is passed over.
pub(super) fn read(prefix: &[u8], content: &[u8]) -> Option<Meaning> {
    match content {
        _ if prefix != PREFIX.as_bytes() => None,
        [] => Some(Meaning::Tag),
        _ if content == SIGNAL.as_bytes() => Some(Meaning::Signal),
        _ => match content.strip_prefix(INVALIDATE.as_bytes()) {
            Some(text) => decode(&hex::decode(text).ok()?),
            None => decode(content),
        },
    }
}

fn decode(binary: &[u8]) -> Option<Meaning> {
    match codec::STREAM.decode(binary).ok()? {
        Message::Invalidate { table, key } => Some(Meaning::Invalidate(table, key)),
        Message::Barrier(_) => None,
    }
}
