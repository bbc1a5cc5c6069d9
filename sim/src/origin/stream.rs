//! The simulated origin's change stream. It takes the same shortcuts as PostgreSQL's, by the same
//! [`Checks`].

use std::task::Poll;

use async_trait::async_trait;
use rowhouse_history::VIEW;
use rowhouse_origin::{
    Batch, ChangeStream, Checks, Coverage, Followed, QuickCheck, Redefinition, Writers,
    check_claim, is_visible,
};
use rowhouse_types::resolution::{DEFINITIONS, NameHash};
use rowhouse_types::{Adoption, ClusterId, Result, TableChanges, Xid, cramped, error};

use super::server::Line;

pub(super) struct SimStream {
    pub line: Line,
    pub cluster: ClusterId,
    pub reader: u64,
    pub offset: u64,
    pub checks: Checks,
    /// Whether the batch that is being read has a signal.
    pub has_signal: bool,
    /// The offset at which the definitions were adopted, and the fingerprint that the feed last had of them.
    pub reported: Option<(u64, u64)>,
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
            for (name, table) in tables {
                let is_current = match name.as_str() {
                    DEFINITIONS => self.follow_view(table, current.view_version, &mut batch),
                    _ => fingerprint(name) == Ok(table.fingerprint),
                };
                batch.outdated.extend((!is_current).then(|| name.clone()));
            }
            if batch.outdated.is_empty() {
                self.checks.note_verified(quick, digest);
            }
        }
        batch.changes.retain(|changes| tables.contains_key(&changes.table));
        Ok(batch)
    }

    /// Reports a redefinition of the view by its name. Returns false if the definitions are outdated
    /// whole, as they are when they changed before this stream first looked at them.
    fn follow_view(&mut self, definitions: &Adoption, fingerprint: u64, batch: &mut Batch) -> bool {
        match self.reported.filter(|(since, _)| *since == definitions.since) {
            Some((_, last)) if last != fingerprint => {
                let names = [NameHash::of(VIEW.as_bytes())].into();
                batch.redefinition = Some(Redefinition { names, fingerprint });
            }
            None if definitions.fingerprint != fingerprint => return false,
            _ => {}
        }
        self.reported = Some((definitions.since, fingerprint));
        true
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
