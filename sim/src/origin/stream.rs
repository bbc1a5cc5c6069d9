//! The simulated origin's change stream. It takes the same shortcuts as PostgreSQL's, by the same
//! [`Checks`].

use std::task::Poll;

use async_trait::async_trait;
use rowhouse_origin::{
    Batch, ChangeStream, Checks, Coverage, Followed, QuickCheck, Writers, check_claim, is_visible,
};
use rowhouse_types::{ClusterId, Result, TableChanges, Xid, cramped, error};

use super::server::Line;

pub(super) struct SimStream {
    pub line: Line,
    pub cluster: ClusterId,
    pub reader: u64,
    pub offset: u64,
    pub checks: Checks,
    /// Whether the batch that is being read has a signal.
    pub has_signal: bool,
}

impl SimStream {
    /// Adds what the log has to a batch, as far as there is room.
    async fn fetch(&mut self, batch: &mut Batch) -> Result<()> {
        let Self { reader, offset, .. } = *self;
        let room = cramped!(10_000, 8) - batch.xids.len();
        let fetch = self.line.ask(move |database| {
            let mut more = Batch { cursor: database.log.cursor(offset), ..Batch::default() };
            let mut has_signal = false;
            for record in database.log.read(reader, offset)?.take(room) {
                for of_table in record.changes.chunk_by(|a, b| a.0 == b.0) {
                    more.changes.push(TableChanges {
                        table: of_table[0].0.clone(),
                        offset: record.offset,
                        changes: of_table.iter().map(|(_, change)| change.clone()).collect(),
                    });
                }
                has_signal |= record.is_signal;
                more.xids.push(record.xid as Xid);
                more.cursor.offset = record.offset;
            }
            Ok((more, has_signal))
        });
        let (more, has_signal) = self.line.lagging(fetch).await?;
        self.has_signal |= has_signal;
        batch.changes.extend(more.changes);
        batch.xids.extend(more.xids);
        (self.offset, batch.cursor) = (more.cursor.offset, more.cursor);
        Ok(())
    }

    /// Reads on for as long as `coverage` asks, and validates the batch.
    async fn complete(
        &mut self,
        mut batch: Batch,
        tables: &Followed,
        coverage: Coverage,
    ) -> Result<Batch> {
        let (digest, cluster) = (Checks::digest(tables), self.cluster);
        let (mut quick, end) = self.sight(&batch.xids).await?;
        if coverage > Coverage::Arrived {
            let seen = batch.xids.len();
            batch.fresh = self.checks.has_read(&quick)
                && tables.values().all(|table| table.since <= self.offset)
                || self.fetch(&mut batch).await.map(|()| self.offset >= end)?;
            if batch.fresh {
                self.checks.note_read(&quick);
            }
            if batch.xids.len() > seen {
                (quick, _) = self.sight(&batch.xids).await?;
            }
        }
        if std::mem::take(&mut self.has_signal)
            || self.checks.needs_full(
                &quick,
                digest,
                if batch.fresh { coverage } else { Coverage::Arrived },
            )
        {
            let look = self.line.ask(move |database| {
                check_claim(database.claim.map(|claim| claim.cluster), cluster)?;
                Ok((database.tables.clone(), database.has_signals()))
            });
            let current;
            (current, self.checks.has_signals) = look.await?;
            let fingerprint = |name| current.definition(name).map(|(_, fingerprint)| fingerprint);
            let outdated =
                tables.iter().filter(|(name, it)| fingerprint(name) != Ok(it.fingerprint));
            batch.outdated = outdated.map(|(name, _)| name.clone()).collect();
            if batch.outdated.is_empty() {
                self.checks.note_verified(quick, digest);
            }
        }
        batch.changes.retain(|changes| tables.contains_key(&changes.table));
        Ok(batch)
    }

    /// A quick check that sees these transactions, and where the log then ended.
    async fn sight(&mut self, xids: &[Xid]) -> Result<(QuickCheck, u64)> {
        let Self { reader, offset, .. } = *self;
        loop {
            let look = self.line.ask(move |database| {
                drop(database.log.read(reader, offset)?);
                let (snapshot, sign) = (database.snapshot(), database.tables.sign());
                Ok((QuickCheck { snapshot, sign }, database.log.end()))
            });
            let (quick, end) = look.await?;
            if is_visible(&quick.snapshot, xids).await {
                return Ok((quick, end));
            }
        }
    }
}

#[async_trait]
impl ChangeStream for SimStream {
    async fn ready(&mut self) -> Result<()> {
        let Self { reader, offset, .. } = *self;
        let arrival =
            self.line.send(move |database| match database.log.read(reader, offset)?.next() {
                Some(_) => Poll::Ready(Ok(())),
                None => Poll::Pending,
            });
        arrival.await.map_err(|_| error!(Unavailable, "the origin is gone"))?
    }

    async fn read(&mut self, tables: &Followed, coverage: Coverage) -> Result<Batch> {
        let mut batch = Batch::default();
        // What has been committed need not have arrived.
        if coverage == Coverage::Arrived || rand::random() {
            self.fetch(&mut batch).await?;
        } else {
            batch.cursor = self.line.server.database().log.cursor(self.offset);
        }
        self.complete(batch, tables, coverage).await
    }

    async fn read_arrived(&mut self, tables: &Followed, writers: &dyn Writers) -> Result<Batch> {
        let mut batch = Batch::default();
        self.fetch(&mut batch).await?;
        if self.has_signal
            || !self.checks.needs_none(Checks::digest(tables))
            || !writers.have_seen(&batch.xids).await
        {
            return self.complete(batch, tables, Coverage::Arrived).await;
        }
        batch.changes.retain(|changes| tables.contains_key(&changes.table));
        Ok(batch)
    }

    async fn forget(&mut self, offset: u64) -> Result<()> {
        self.line.server.database().log.forget(self.reader, offset);
        Ok(())
    }

    fn is_exclusive(&self) -> bool {
        true
    }
}
