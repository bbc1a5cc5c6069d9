//! The replication slot: whether a stream can resume from it, and making a new one if not.
//!
//! A stream that resumes from a cursor has every change after it. When that cannot be promised, the
//! slot is made anew and a different cursor is returned, which starts a new epoch. Resuming needs
//! the cursor's witness to match, and the slot not to have passed the cursor.
//!
//! The slot's place is checked twice, because of this race:
//!
//! 1. This feed ends the slot's reader, and finds the slot at or before its cursor.
//! 2. Another reader, such as a feed that has been replaced, takes the slot and advances it.
//! 3. This feed starts streaming from its cursor. PostgreSQL starts from the slot's place instead,
//!    and reports nothing, so the changes in between are lost.
//!
//! A slot has one reader at a time, so the second check, made once streaming has begun, is final.

use std::time::Duration;

use rowhouse_types::{ClusterId, Cursor, Result, error};
use tokio_postgres::types::PgLsn;

use super::charset::Charset;
use super::connection::{Connection, Connector, Names, limited};
use super::install::{SCHEMA, recorded_claim};
use super::publication::PUBLICATION;
use super::replication::Replication;
use super::stream::PostgresStream;
use super::validation::Validator;
use super::{receipts, signal};
use crate::pool::Pool;
use crate::{Opened, check_claim};

/// The slot's name, in SQL. Slots are named across all of a server's databases.
pub(super) const NAME: &str =
    "(select 'rowhouse_' || oid from pg_database where datname = current_database())";

/// The server makes a slot only once the transactions then open have ended.
const CREATION_WAIT: Duration = Duration::from_secs(65);

/// Keeps the check of each table from scanning whole system catalogs. The scans that remain then
/// seem so costly that they would be run in parallel, which takes far longer.
const PLANNING: &str = "set enable_seqscan = off; set max_parallel_workers_per_gather = 0";

pub(super) async fn open(
    readers: &Pool<Connector>,
    cluster: ClusterId,
    resume: Option<&Cursor>,
) -> Result<Opened> {
    // This connection is never replaced, so the stream cannot outlive a restart of the server.
    let (connector, meter) = (readers.manager(), readers.meter.clone());
    let mut control = connector.connect().await?;
    let (name, wal_page_bytes, witness, confirmed) = limited(async {
        control.use_names(Names::Pinned).await?;
        // A barrier must be flushed to be streamed, but has no need to reach a standby.
        control.script("set synchronous_commit = local; set lock_timeout = 0").await?;
        control.script(PLANNING).await?;
        check_claim(recorded_claim(&mut control).await?.map(|claim| claim.cluster), cluster)?;
        if let Err(error) = signal::install(&mut control).await {
            tracing::warn!(%error, "cannot install the event triggers that make writes quicker");
        }
        receipts::note_start(&mut control).await?;
        end_reader(&mut control).await?;
        let sql = format!("select {NAME}, current_setting('wal_block_size')::bigint");
        let found = control.one(&sql, &[]).await?;
        let (name, wal_page_bytes): (String, i64) = (found.get(0), found.get(1));
        Ok((
            name,
            wal_page_bytes as u64,
            witness(&mut control).await?,
            confirmed(&mut control).await?,
        ))
    })
    .await?;

    let reaches = |confirmed: Option<u64>, offset| confirmed.is_some_and(|at| at <= offset);
    let cursor = match resume {
        Some(cursor) if cursor.witness == witness && reaches(confirmed, cursor.offset) => {
            cursor.clone()
        }
        _ => Cursor { offset: recreate(&mut control).await?, witness },
    };

    let charset = limited(Charset::of(&mut control)).await?;
    let replication = limited(async {
        let replication = Replication::start(connector, &name, cursor.offset).await?;
        // If the slot moved before it was ours, the server would skip ahead without a word.
        if !reaches(self::confirmed(&mut control).await?, cursor.offset) {
            return Err(error!(Unavailable, "another reader moved the replication slot"));
        }
        Ok(replication)
    })
    .await?;
    let validator = Validator::new(control, cluster);
    let stream =
        PostgresStream::new(replication, validator, meter, charset, wal_page_bytes, cursor.clone());
    Ok(Opened { stream: Box::new(stream), cursor })
}

/// A string that differs after anything that could make offsets repeat or lose changes. It joins a
/// random token in an unlogged table, the server's start time and the publication's id.
///
/// A crash of one backend restarts the server without changing its start time, but it does empty
/// unlogged tables, as a failover and a restored backup do too.
async fn witness(control: &mut Connection) -> Result<String> {
    let token = format!(
        "insert into {SCHEMA}.boot values (true, gen_random_uuid()) on conflict do nothing"
    );
    control.script(&token).await?;
    let sql = format!(
        "select concat_ws('/', token, extract(epoch from pg_postmaster_start_time()),
             (select oid from pg_publication where pubname = '{PUBLICATION}')) from {SCHEMA}.boot"
    );
    Ok(control.one(&sql, &[]).await?.get(0))
}

/// Where the slot stands, unless it is gone or has lost its WAL.
async fn confirmed(control: &mut Connection) -> Result<Option<u64>> {
    let sql = format!(
        "select confirmed_flush_lsn from pg_replication_slots
         where slot_name = {NAME} and wal_status <> 'lost'"
    );
    let slot = control.rows(&sql, &[]).await?.pop();
    Ok(slot.and_then(|slot| slot.get::<_, Option<PgLsn>>(0)).map(Into::into))
}

/// Ends the slot's reader and waits until it is gone, within the caller's time limit.
async fn end_reader(control: &mut Connection) -> Result<()> {
    let sql = format!(
        "select pg_terminate_backend(active_pid) from pg_replication_slots
         where slot_name = {NAME} and active"
    );
    while !control.rows(&sql, &[]).await?.is_empty() {
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    Ok(())
}

pub(super) async fn remove(control: &mut Connection) -> Result<()> {
    end_reader(control).await?;
    let sql = format!(
        "select pg_drop_replication_slot(slot_name) from pg_replication_slots
         where slot_name = {NAME}"
    );
    control.script(&sql).await
}

pub(super) async fn is_active(control: &mut Connection) -> Result<bool> {
    let sql = format!("select from pg_replication_slots where slot_name = {NAME} and active");
    Ok(!control.rows(&sql, &[]).await?.is_empty())
}

async fn recreate(control: &mut Connection) -> Result<u64> {
    limited(remove(control)).await?;
    tracing::info!("creating the replication slot, once the origin's open transactions end");
    let sql = format!("select lsn from pg_create_logical_replication_slot({NAME}, 'pgoutput')");
    let created = tokio::time::timeout(CREATION_WAIT, control.one(&sql, &[])).await;
    let late = |_| error!(Unavailable, "the origin made no replication slot in {CREATION_WAIT:?}");
    Ok(created.map_err(late)??.get::<_, PgLsn>(0).into())
}
