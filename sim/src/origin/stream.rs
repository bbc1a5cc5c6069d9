//! The simulated origin's change stream.

use std::task::Poll;

use async_trait::async_trait;
use rowhouse_origin::{Batch, ChangeStream, Followed, check_claim, is_visible};
use rowhouse_types::{ClusterId, Result, TableChanges, cramped, error};

use super::server::Line;

pub(super) struct SimStream {
    pub line: Line,
    pub cluster: ClusterId,
    pub reader: u64,
    pub offset: u64,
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

    async fn read(&mut self, tables: &Followed, fresh: bool) -> Result<Batch> {
        let Self { cluster, reader, offset, .. } = *self;
        let fetch = self.line.ask(move |database| {
            let barrier = fresh.then(|| database.emit(Vec::new()));
            let (mut changes, mut xids, mut end) = (Vec::new(), Vec::new(), offset);
            for record in database.log.read(reader, offset)?.take(cramped!(10_000, 8)) {
                for of_table in record.changes.chunk_by(|a, b| a.0 == b.0) {
                    changes.push(TableChanges {
                        table: of_table[0].0.clone(),
                        offset: record.offset,
                        changes: of_table.iter().map(|(_, change)| change.clone()).collect(),
                    });
                }
                xids.push(record.xid as u32);
                end = record.offset;
            }
            let (cursor, fresh) = (database.log.cursor(end), barrier == Some(end));
            Ok((Batch { changes, cursor, fresh, outdated: Vec::new() }, xids))
        });
        let (mut batch, xids) = fetch.await?;
        let current = loop {
            let look = self.line.ask(move |database| {
                drop(database.log.read(reader, offset)?);
                check_claim(database.claim.map(|claim| claim.cluster), cluster)?;
                Ok((database.snapshot(), database.tables.clone()))
            });
            let (snapshot, current) = look.await?;
            if is_visible(&snapshot, &xids).await {
                break current;
            }
        };
        let fingerprint = |name| current.definition(name).map(|(_, fingerprint)| fingerprint);
        let outdated = tables.iter().filter(|(name, it)| fingerprint(name) != Ok(it.fingerprint));
        batch.outdated = outdated.map(|(name, _)| name.clone()).collect();
        batch.changes.retain(|changes| tables.contains_key(&changes.table));
        self.offset = batch.cursor.offset;
        Ok(batch)
    }

    async fn forget(&mut self, offset: u64) -> Result<()> {
        self.line.server.database().log.forget(self.reader, offset);
        Ok(())
    }
}
