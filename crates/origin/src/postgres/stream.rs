//! Reads whole transactions from the slot, and has them validated before they are used.
//!
//! A batch is *fresh* if it has every commit that was made before it was asked for. To get one, the
//! reader asks where the WAL ends, and reads until the server says that it has sent that much. That
//! writes nothing. Only flushed WAL is sent, though, so if the end is not flushed and no other
//! commit is about to flush it, the reader commits a *barrier* of its own.
//!
//! A batch is returned once a snapshot sees all of it (see [`crate::visibility`]), and the checks
//! in [`super::validation`] have been made.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::FutureExt;
use rowhouse_types::{Change, Cursor, Result, TableChanges, Xid, error};
use tokio::time::{Instant, timeout, timeout_at};

use super::charset::Charset;
use super::connection::limited;
use super::messages::{self, Meaning};
use super::pgoutput::{Decoder, Event};
use super::replication::{Received, Replication};
use super::settled::Settled;
use super::slot;
use super::validation::{Sighting, Validator};
use crate::collector::Collector;
use crate::meter::Meter;
use crate::{Batch, ChangeStream, Checks, Coverage, Followed, Writers, is_visible};

const SENDER_CHECK_PERIOD: Duration = Duration::from_secs(3);

/// If a transaction has come this lately, the next is given as long to flush the WAL.
const FLUSH_WAIT: Duration = Duration::from_millis(2);

/// A batch takes no further transaction once it has this many bytes, or this many transactions.
const BATCH_BYTES: usize = 4 << 20;
const BATCH_TRANSACTIONS: usize = 10_000;

/// A transaction that changes a definition lists, in its commit record, what other sessions must
/// drop from their caches. A record with even one such entry has at least this many bytes. An
/// ordinary one has 48, and more only for its subtransactions or a replication origin.
const DEFINING_COMMIT_BYTES_MIN: u64 = 66;
const WAL_PAGE_HEADER_BYTES: u64 = 24;

pub(super) struct PostgresStream {
    replication: Replication,
    validator: Validator,
    /// Counts the checks and the barriers.
    meter: Arc<Meter>,
    checks: Checks,
    settled: Settled,
    decoder: Decoder,
    wal_page_bytes: u64,
    /// Every transaction that committed before this has been read.
    cursor: Cursor,
    /// The id of a transaction whose start has been read, and nothing more.
    begun: Option<Xid>,
    last_commit: Instant,
}

/// A batch that is being read.
#[derive(Default)]
struct Reading {
    batch: Batch,
    bytes: usize,
    /// Whether a definition is known to have been changed, or may have been by its transactions.
    may_define: bool,
    /// Whether one of them was not made through Rowhouse, as far as can be told.
    has_untagged: bool,
}

impl Reading {
    fn is_full(&self) -> bool {
        self.bytes >= BATCH_BYTES || self.batch.xids.len() >= BATCH_TRANSACTIONS
    }
}

impl PostgresStream {
    pub fn new(
        replication: Replication,
        validator: Validator,
        meter: Arc<Meter>,
        charset: Charset,
        wal_page_bytes: u64,
        cursor: Cursor,
    ) -> Self {
        let (checks, settled, begun) = Default::default();
        let last_commit = Instant::now();
        Self {
            replication,
            validator,
            meter,
            checks,
            settled,
            decoder: Decoder::new(charset),
            wal_page_bytes,
            cursor,
            begun,
            last_commit,
        }
    }

    /// Waits for something that is owed, for as long as the server has a sender for the slot. It
    /// says nothing while it decodes a huge transaction, and opening the stream anew would only
    /// make it start that again.
    async fn owed(&mut self) -> Result<Received> {
        loop {
            if let Ok(received) = timeout(SENDER_CHECK_PERIOD, self.replication.next()).await {
                return received;
            }
            if !limited(slot::is_active(&mut self.validator.connection)).await? {
                return Err(error!(
                    Unavailable,
                    "the origin has stopped sending the change stream"
                ));
            }
        }
    }

    /// Takes in what has come between two transactions.
    fn note(&mut self, received: Received) -> Result<()> {
        match received {
            Received::Progress(offset) => self.cursor.offset = self.cursor.offset.max(offset),
            Received::Message(message) => {
                if let Event::Begin { xid } = Event::of(&message)? {
                    self.begun = Some(xid);
                }
            }
        }
        Ok(())
    }

    /// Reads the transactions that have arrived.
    async fn gather(&mut self, tables: &Followed) -> Result<Reading> {
        let mut reading = Reading::default();
        while !reading.is_full() && self.ready().now_or_never().transpose()?.is_some() {
            self.read_transaction(tables, &mut reading).await?;
        }
        Ok(reading)
    }

    /// Reads on for as long as `coverage` asks, and validates the batch.
    async fn complete(
        &mut self,
        mut reading: Reading,
        tables: &Followed,
        coverage: Coverage,
    ) -> Result<Batch> {
        self.validate(&mut reading, tables, coverage).await?;
        limited(self.validator.tidy()).await?;
        self.finish(reading.batch)
    }

    fn finish(&mut self, batch: Batch) -> Result<Batch> {
        if self.validator.connection.is_left_behind() {
            return Err(error!(Unavailable, "another server has become the origin"));
        }
        Ok(Batch { cursor: self.cursor.clone(), ..batch })
    }

    async fn validate(
        &mut self,
        reading: &mut Reading,
        tables: &Followed,
        coverage: Coverage,
    ) -> Result<()> {
        let digest = Checks::digest(tables);
        let mut sighting = limited(self.sight(tables, digest, &reading.batch.xids)).await?;
        if coverage > Coverage::Arrived {
            let (seen, is_idle) = (reading.batch.xids.len(), self.checks.has_read(&sighting.check));
            // A table can be used only once the stream has passed the offset of its adoption.
            reading.batch.fresh = is_idle
                && tables.values().all(|table| table.since <= self.cursor.offset)
                || self.read_through(&sighting, tables, reading).await?;
            if reading.batch.fresh {
                self.checks.note_read(&sighting.check);
            }
            if let later @ [_, ..] = &reading.batch.xids[seen..] {
                sighting = limited(self.sight(tables, digest, later)).await?;
            }
            if coverage == Coverage::Rows && !is_idle {
                let _running = self.meter.start();
                reading.may_define |= limited(self.validator.have_sessions_changed()).await?;
            }
        }
        let Reading { batch, may_define, .. } = reading;
        let coverage = if batch.fresh { coverage } else { Coverage::Arrived };
        if *may_define || self.checks.needs_full(&sighting.check, digest, coverage) {
            let _running = self.meter.start();
            let verdict = limited(self.validator.full_check(tables)).await?;
            self.checks.has_signals = verdict.has_signals;
            (batch.outdated, batch.redefinition) = (verdict.outdated, verdict.redefinition);
            if batch.outdated.is_empty() {
                self.checks.note_verified(sighting.check, digest);
            }
        }
        Ok(())
    }

    /// Reads up to where the WAL ended at a quick check. Returns false if the batch fills up first.
    async fn read_through(
        &mut self,
        sighting: &Sighting,
        tables: &Followed,
        reading: &mut Reading,
    ) -> Result<bool> {
        let is_busy = self.last_commit.elapsed() < FLUSH_WAIT;
        let mut barrier_due = (sighting.flushed < sighting.inserted)
            .then(|| is_busy.then(|| Instant::now() + FLUSH_WAIT));
        while self.cursor.offset < sighting.inserted && !reading.is_full() {
            if self.begun.is_some() {
                self.read_transaction(tables, reading).await?;
                continue;
            }
            let received = match barrier_due {
                None => Some(self.owed().await),
                Some(Some(due)) => timeout_at(due, self.replication.next()).await.ok(),
                Some(None) => None,
            };
            match received {
                Some(received) => self.note(received?)?,
                None => {
                    let _running = self.meter.start();
                    limited(messages::barrier(&mut self.validator.connection)).await?;
                    barrier_due = None;
                }
            }
        }
        Ok(self.cursor.offset >= sighting.inserted)
    }

    /// Reads the rest of the transaction that has begun.
    async fn read_transaction(&mut self, tables: &Followed, reading: &mut Reading) -> Result<()> {
        reading.batch.xids.extend(self.begun.take());
        let (mut collector, mut is_tagged) = (Collector::default(), false);
        let (start, end) = loop {
            let Received::Message(message) = self.owed().await? else { continue };
            match Event::of(&message)? {
                Event::Data => self.decoder.decode(&message, tables, &mut collector)?,
                Event::Emitted { is_transactional: true, prefix, content } => {
                    match messages::read(prefix, content) {
                        Some(Meaning::Tag) => is_tagged = true,
                        Some(Meaning::Signal) => reading.may_define = true,
                        Some(Meaning::Invalidate(table, key)) => {
                            if let Some(adoption) = tables.get(&table) {
                                let change = Change::invalidate(&adoption.schema, key.as_ref());
                                collector.push(&table, change);
                            }
                        }
                        None => {}
                    }
                }
                Event::Commit { start, end } => break (start, end),
                _ => {}
            }
        };
        let spans_pages =
            start / self.wal_page_bytes != end.saturating_sub(1) / self.wal_page_bytes;
        let header_bytes = if spans_pages { WAL_PAGE_HEADER_BYTES } else { 0 };
        let may_define = end.saturating_sub(start) >= DEFINING_COMMIT_BYTES_MIN + header_bytes;
        (self.cursor.offset, self.last_commit) = (self.cursor.offset.max(end), Instant::now());
        let earlier = reading.batch.changes.len();
        reading.batch.changes.extend(collector.commit(end));
        let changes = &reading.batch.changes[earlier..];
        reading.bytes += changes.iter().map(TableChanges::size).sum::<usize>();
        // Signals leave out only changes to roles, which nobody waits for if they are made outside.
        reading.may_define |= may_define && (is_tagged || !self.checks.has_signals);
        reading.has_untagged |= !is_tagged;
        Ok(())
    }

    /// Makes quick checks until one sees all of these transactions.
    async fn sight(&mut self, tables: &Followed, digest: u64, xids: &[Xid]) -> Result<Sighting> {
        loop {
            let running = self.meter.start();
            let sighting =
                self.validator.quick_check(tables, digest, self.checks.has_signals).await?;
            drop(running);
            self.settled.note_started(self.cursor.offset, sighting.last_xid);
            self.settled.note_snapshot(&sighting.check.snapshot);
            if is_visible(&sighting.check.snapshot, xids).await {
                return Ok(sighting);
            }
        }
    }
}

#[async_trait]
impl ChangeStream for PostgresStream {
    async fn ready(&mut self) -> Result<()> {
        while self.begun.is_none() {
            let received = self.replication.next().await?;
            self.note(received)?;
        }
        Ok(())
    }

    async fn read(&mut self, tables: &Followed, coverage: Coverage) -> Result<Batch> {
        let reading = self.gather(tables).await?;
        self.complete(reading, tables, coverage).await
    }

    async fn read_arrived(&mut self, tables: &Followed, writers: &dyn Writers) -> Result<Batch> {
        let reading = self.gather(tables).await?;
        let is_plain = !reading.may_define && !reading.has_untagged;
        match is_plain
            && self.checks.needs_none(Checks::digest(tables))
            && writers.have_seen(&reading.batch.xids).await
        {
            true => self.finish(reading.batch),
            false => self.complete(reading, tables, Coverage::Arrived).await,
        }
    }

    async fn forget(&mut self, offset: u64) -> Result<()> {
        self.replication.confirm(offset.min(self.settled.offset()));
        Ok(())
    }

    /// A slot has one reader at a time.
    fn is_exclusive(&self) -> bool {
        true
    }
}
