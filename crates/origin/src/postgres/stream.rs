//! Reads whole transactions from the slot, and validates them before they are used.
//!
//! A batch is *fresh* if it has every commit that was made before it was asked for. To get one, the
//! reader commits a *barrier* with a random token, and reads until that token comes back.
//!
//! Before a batch is returned, one query checks in one snapshot that:
//!
//! - the snapshot sees every transaction in the batch (see [`crate::visibility`]);
//! - the origin still belongs to this cluster, and still has the publication;
//! - each table's fingerprint is the one with which it was adopted.
//!
//! The last is needed because the stream does not report changes to a table's definition:
//!
//! 1. `ALTER TABLE` rewrites a column, and so changes every row. Nothing is streamed.
//! 2. A barrier follows. The batch that ends with it has no changes.
//! 3. Holders would renew their leases on that batch, and go on serving the old rows.
//!
//! The snapshot is taken after the barrier has committed, so it sees the new fingerprint, and the
//! batch names the table as outdated.

use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::try_join;
use rowhouse_types::resolution::DEFINITIONS;
use rowhouse_types::{Change, ClusterId, Cursor, Key, Result, TableName, codec, error};
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, timeout};
use tokio_postgres::{Row, Statement};

use super::connection::{Connection, failure, limited};
use super::fingerprint::{PART_HASHES, fingerprint};
use super::install::{PUBLICATION, SCHEMA, unfit_published};
use super::pgoutput::{Decoder, Event};
use super::replication::Replication;
use super::resolution::DEFINITIONS_HASH;
use super::settled::Settled;
use super::slot;
use crate::collector::Collector;
use crate::{Batch, ChangeStream, Followed, check_claim, is_visible};

const MESSAGE_PREFIX: &str = "rowhouse";
const SENDER_CHECK_PERIOD: Duration = Duration::from_secs(3);

/// How often unfit tables are looked for when none is outdated.
const UNFIT_CHECK_PERIOD: Duration = Duration::from_secs(1);

/// A batch takes no further transaction once it has this many bytes, or this many transactions.
const BATCH_BYTES: usize = 4 << 20;
const BATCH_TRANSACTIONS: usize = 10_000;

/// What Rowhouse itself writes into the stream.
#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Message {
    /// Every commit made before this was written comes before it in the stream.
    Barrier(u64),
    Invalidate {
        table: TableName,
        key: Option<Key>,
    },
}

impl Message {
    pub async fn emit(&self, connection: &mut Connection) -> Result<()> {
        let emit = Self::prepare(connection).await?;
        self.emit_by(connection, &emit).await
    }

    async fn prepare(connection: &mut Connection) -> Result<Statement> {
        let sql = format!(
            "select pg_catalog.pg_logical_emit_message(true, '{MESSAGE_PREFIX}', $1::pg_catalog.bytea)"
        );
        connection.prepare(&sql).await
    }

    async fn emit_by(&self, connection: &Connection, emit: &Statement) -> Result<()> {
        let bytes = codec::STREAM.encode(self);
        connection.client.execute(emit, &[&&bytes[..]]).await.map(drop).map_err(failure)
    }
}

pub(super) struct PostgresStream {
    replication: Replication,
    settled: Settled,
    control: Connection,
    cluster: ClusterId,
    cursor: Cursor,
    decoder: Decoder,
    /// The id of a transaction whose start has been read, and nothing more.
    begun: Option<u32>,
    /// The validation query: first without the hash of the definitions, and then with it.
    validation_sql: [String; 2],
    unfit_check_due: Instant,
    /// When the server had last read its configuration, as of the last fresh batch.
    configured: Option<SystemTime>,
}

impl PostgresStream {
    pub fn new(
        replication: Replication,
        control: Connection,
        cluster: ClusterId,
        cursor: Cursor,
    ) -> Self {
        let validation_sql = ["null::bigint", DEFINITIONS_HASH].map(|definitions| {
            format!(
                "select pg_current_snapshot()::text, (select id from {SCHEMA}.cluster),
                    {}, {definitions}, pg_conf_load_time(),
                    exists (select from pg_publication where pubname = '{PUBLICATION}')",
                *PART_HASHES
            )
        });
        Self {
            replication,
            settled: Settled::default(),
            control,
            cluster,
            cursor,
            decoder: Decoder::default(),
            begun: None,
            validation_sql,
            unfit_check_due: Instant::now(),
            configured: None,
        }
    }

    /// Waits for a message that is owed, for as long as the server has a sender for the slot. It
    /// says nothing while it decodes a huge transaction, and opening the stream anew would only
    /// make it start that again.
    async fn owed_message(&mut self) -> Result<Bytes> {
        loop {
            if let Ok(message) = timeout(SENDER_CHECK_PERIOD, self.replication.next()).await {
                return message;
            }
            if !limited(slot::is_active(&mut self.control)).await? {
                return Err(error!(
                    Unavailable,
                    "the origin has stopped sending the change stream"
                ));
            }
        }
    }

    /// Reads the rest of a transaction into `batch`. Says whether it held the given barrier.
    async fn read_transaction(
        &mut self,
        tables: &Followed,
        barrier: Option<u64>,
        batch: &mut Batch,
    ) -> Result<bool> {
        let (mut collector, mut reached) = (Collector::default(), false);
        loop {
            let message = self.owed_message().await?;
            match Event::of(&message)? {
                Event::Data => self.decoder.decode(&message, tables, &mut collector)?,
                Event::Emitted { is_transactional: true, prefix, content }
                    if prefix == MESSAGE_PREFIX =>
                {
                    // Any role may write a message, so one that makes no sense is passed over.
                    match codec::STREAM.decode(content) {
                        Ok(Message::Barrier(token)) => reached |= barrier == Some(token),
                        Ok(Message::Invalidate { table, key }) => {
                            if let Some(adoption) = tables.get(&table) {
                                let change = Change::invalidate(&adoption.schema, key.as_ref());
                                collector.push(&table, change);
                            }
                        }
                        Err(_) => {}
                    }
                }
                Event::Commit { end } => {
                    self.cursor.offset = end;
                    batch.changes.extend(collector.commit(self.cursor.offset));
                    return Ok(reached);
                }
                _ => {}
            }
        }
    }

    /// Runs the validation query. If a barrier is given, it is committed just ahead of the query,
    /// in the same round trip.
    async fn look(
        &mut self,
        tables: &Followed,
        barrier: Option<u64>,
        is_fresh: bool,
    ) -> Result<Row> {
        // Only leases and acknowledgements depend on the definitions, and they rest on fresh marks.
        let sql = &self.validation_sql[usize::from(is_fresh && tables.contains_key(DEFINITIONS))];
        let parts: Vec<u32> = tables.values().flat_map(|table| &table.parts).copied().collect();
        let Some(barrier) = barrier.map(Message::Barrier) else {
            return self.control.one(sql, &[&parts]).await;
        };
        let (emit, validation) =
            (Message::prepare(&mut self.control).await?, self.control.prepare(sql).await?);
        let look =
            async { self.control.client.query_one(&validation, &[&parts]).await.map_err(failure) };
        Ok(try_join(barrier.emit_by(&self.control, &emit), look).await?.1)
    }

    /// Waits until new snapshots see the transactions, and returns the tables that are outdated.
    /// `early` is the result of the query that went with the barrier. It saves a round trip if its
    /// snapshot already saw them all.
    async fn validate(
        &mut self,
        tables: &Followed,
        xids: &[u32],
        is_fresh: bool,
        mut early: Option<Row>,
    ) -> Result<Vec<TableName>> {
        let found = loop {
            let found = match early.take() {
                Some(found) => found,
                None => self.look(tables, None, is_fresh).await?,
            };
            if is_visible(found.get(0), xids).await {
                break found;
            }
        };
        let recorded = found.get::<_, Option<i64>>(1).map(|id| ClusterId(id as u64));
        check_claim(recorded, self.cluster)?;
        if !found.get::<_, bool>(5) {
            return Err(error!(Unavailable, "the publication {PUBLICATION} has been dropped"));
        }
        self.settled.note_snapshot(found.get(0));

        // A reload of PostgreSQL's configuration can change any SQL session's settings, and a
        // session is told of only a few. A reload may also have been missed while nobody was
        // reading the stream.
        let configured = Some(found.get(4));
        let is_reloaded =
            is_fresh && std::mem::replace(&mut self.configured, configured) != configured;

        let hashes: Vec<Option<i64>> = found.get(2);
        let mut hashes = &hashes[..];
        let definitions: Option<i64> = found.get(3);
        let outdated = tables.iter().filter(|(name, table)| match name.as_str() {
            DEFINITIONS => {
                is_reloaded
                    || definitions.is_some() && fingerprint(&[definitions]) != table.fingerprint
            }
            _ => hashes.split_off(..table.parts.len()).map(fingerprint) != Some(table.fingerprint),
        });
        let outdated: Vec<_> = outdated.map(|(name, _)| name.clone()).collect();
        if !outdated.is_empty() || self.unfit_check_due <= Instant::now() {
            self.unpublish_unfit().await?;
        }
        Ok(outdated)
    }

    /// Takes the tables that have lost their keys out of the publication, since PostgreSQL refuses
    /// to update them while they are in it. If one is locked, the next batch tries again.
    async fn unpublish_unfit(&mut self) -> Result<()> {
        self.unfit_check_due = Instant::now() + UNFIT_CHECK_PERIOD;
        for unfit in self.control.rows(&unfit_published(), &[]).await? {
            let table: &str = unfit.get(0);
            let sql = format!(
                "set local lock_timeout = '100ms';
                 alter publication {PUBLICATION} drop table only {table}"
            );
            if let Err(error) = self.control.script(&sql).await {
                tracing::warn!(table, %error, "cannot unpublish a table that lost its key");
                self.unfit_check_due = Instant::now();
            }
        }
        Ok(())
    }
}

#[async_trait]
impl ChangeStream for PostgresStream {
    async fn ready(&mut self) -> Result<()> {
        while self.begun.is_none() {
            self.begun = begun_by(&self.replication.next().await?)?;
        }
        Ok(())
    }

    async fn read(&mut self, tables: &Followed, fresh: bool) -> Result<Batch> {
        let (barrier, start) = (fresh.then(rand::random), self.cursor.offset);
        let early = match barrier {
            Some(_) => Some(limited(self.look(tables, barrier, true)).await?),
            None => None,
        };
        let (mut batch, mut xids, mut bytes) = (Batch::default(), Vec::new(), 0);
        while !batch.fresh && bytes < BATCH_BYTES && xids.len() < BATCH_TRANSACTIONS {
            if fresh {
                while self.begun.is_none() {
                    self.begun = begun_by(&self.owed_message().await?)?;
                }
            } else if self.ready().now_or_never().transpose()?.is_none() {
                break;
            }
            xids.extend(self.begun.take());
            let before = batch.changes.len();
            batch.fresh = self.read_transaction(tables, barrier, &mut batch).await?;
            bytes += batch.changes[before..].iter().map(|changes| changes.size()).sum::<usize>();
        }
        if let Some(&barrier) = xids.last().filter(|_| batch.fresh) {
            self.settled.note_barrier(start, barrier);
        }
        batch.outdated = limited(self.validate(tables, &xids, batch.fresh, early)).await?;
        batch.cursor = self.cursor.clone();
        Ok(batch)
    }

    async fn forget(&mut self, offset: u64) -> Result<()> {
        self.replication.confirm(offset.min(self.settled.offset()));
        Ok(())
    }
}

fn begun_by(message: &[u8]) -> Result<Option<u32>> {
    Ok(if let Event::Begin { xid } = Event::of(message)? { Some(xid) } else { None })
}
