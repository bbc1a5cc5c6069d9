//! The receipts, which decide whether a commit of the library's has been applied.
//!
//! A *receipt* is a row with a commit's id, inserted in the same transaction as its writes. It
//! exists exactly when they have been applied. To learn what became of a commit, merely looking for
//! its receipt is not enough:
//!
//! 1. A writer has sent its writes, and stalls before it commits.
//! 2. Its client finds no receipt, and sends the writes again under a new id.
//! 3. The writer wakes and commits, so the writes are applied twice.
//!
//! So [`resolve`] inserts a receipt of its own, with a NULL count, and the table's primary key
//! decides the race. If the writer's is first, `resolve` waits for that transaction, and reports it
//! if it commits. If the empty one is first, the writer's insert fails and its transaction rolls
//! back.
//!
//! # Logged or not
//!
//! A publication of all tables takes every logged table, and its subscribers halt at one that they
//! lack. So the table is logged only once the library has written, and only while there is no such
//! publication. Otherwise a crash or a failover empties it. One row, the *start*, says since when the
//! receipts are complete. If that is too recent, a missing receipt proves nothing.

use rowhouse_types::{CommitId, Result, error};

use super::connection::Connection;
use super::install::SCHEMA;
use super::messages::TAG;
use crate::RECEIPT_LIFE;

/// The id of the row that is the start.
const START: &str = "'00000000-0000-0000-0000-000000000000'::uuid";

const IS_ALL_PUBLISHED: &str = "exists (select from pg_publication where puballtables)";

/// The statements that make the table.
pub(super) fn create_sql() -> String {
    format!(
        "create unlogged table {SCHEMA}.receipts (
             id uuid primary key, removed bigint, at timestamptz not null default now());
         {}",
        complete_sql()
    )
}

/// The statement that says that no receipt has ever been lost.
pub(super) fn complete_sql() -> String {
    format!(
        "insert into {SCHEMA}.receipts values ({START}, null, '-infinity') on conflict do nothing"
    )
}

/// Whether the table is logged, and so published, against its readers' wishes.
pub(super) fn is_exposed() -> String {
    format!("{IS_ALL_PUBLISHED} and {}", has_persistence('p'))
}

fn has_persistence(letter: char) -> String {
    format!(
        "exists (select from pg_class
            where oid = to_regclass('{SCHEMA}.receipts') and relpersistence = '{letter}')"
    )
}

/// Has the table logged, unless a publication would take it.
pub(super) async fn make_durable(connection: &mut Connection) -> Result<()> {
    let sql = format!("select where not {IS_ALL_PUBLISHED} and {}", has_persistence('u'));
    match connection.rows(&sql, &[]).await?.is_empty() {
        true => Ok(()),
        false => set(connection, "logged").await,
    }
}

/// Keeps the table out of every publication.
pub(super) async fn hide(connection: &mut Connection) -> Result<()> {
    set(connection, "unlogged").await
}

/// Commits queue behind this, so it does not wait long.
async fn set(connection: &mut Connection, persistence: &str) -> Result<()> {
    let alter = format!("alter table {SCHEMA}.receipts set {persistence}");
    connection.script(&format!("set local lock_timeout = '50ms'; {alter}")).await
}

/// If the table has been emptied, notes that the receipts are complete only from now on. In format 1
/// it has no start, and is always logged.
pub(super) async fn note_start(connection: &mut Connection) -> Result<()> {
    let sql = format!(
        "insert into {SCHEMA}.receipts select {START}, null from {SCHEMA}.cluster where format > 1
         on conflict do nothing"
    );
    connection.execute(&sql, &[]).await.map(drop)
}

/// Decides a commit for good. Returns how many rows it removed, or `None` if it has not been
/// applied and now never can be. The tag makes this wait for a synchronous standby, as the commit
/// itself should have.
pub(super) async fn resolve(connection: &mut Connection, commit: CommitId) -> Result<Option<u64>> {
    note_start(connection).await?;
    let sql = format!(
        "insert into {SCHEMA}.receipts values ($1::text::uuid, null)
         on conflict (id) do update set at = now()
         returning removed, exists (select from {SCHEMA}.receipts where id = {START} and at >= {}), {TAG}",
        oldest()
    );
    let found = connection.one(&sql, &[&commit.to_string()]).await?;
    match found.get::<_, Option<i64>>(0) {
        None if found.get(1) => Err(error!(
            OutcomeUnknown,
            "the origin has lost its record of recent commits in a crash or a failover; read the \
             rows to find out"
        )),
        removed => Ok(removed.map(|removed| removed as u64)),
    }
}

pub(super) async fn expire(connection: &mut Connection) -> Result<()> {
    let sql = format!("delete from {SCHEMA}.receipts where at < {} and id <> {START}", oldest());
    connection.script(&sql).await
}

/// The time of the oldest commit that a client could still ask about.
fn oldest() -> String {
    format!("now() - interval '{} s'", RECEIPT_LIFE.as_secs())
}
