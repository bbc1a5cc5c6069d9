//! The part of the near cache that one node feeds.
//!
//! A node's replies, updates and leases come in order on one stream, and are applied in that order,
//! by the task that reads the stream. That keeps the store's invariant. If each caller kept its own
//! reply instead, this could happen:
//!
//! 1. The node replies with a row, and then sends an update that changes it.
//! 2. The update is applied first. The row is not held yet, so nothing changes.
//! 3. The caller wakes and keeps the old row, which no later update corrects.
//!
//! Streams from different nodes have no order between them, so each node has a part of its own. A
//! lease is counted from when the client *asked* for it, so a renewal that is delayed on the way
//! cannot outlast what the node granted.
//!
//! The lock is sharded by thread. A hit takes only its own thread's shard, so hits never contend.
//! An update takes them all, so it is seen whole.

use std::sync::{Arc, PoisonError};
use std::time::Duration;

use bytes::Bytes;
use crossbeam_utils::sync::{ShardedLock, ShardedLockWriteGuard};
use rowhouse_proto::pb;
use rowhouse_store::{Store, Term};
use rowhouse_types::clock::Time;
use rowhouse_types::{Change, Key, Position, Result, Row, Schema, TableName};

use crate::read::{Sets, Source, Span};

/// One node's part of the near cache. The store is `None` once the lease has been given up.
pub(crate) struct Near(ShardedLock<Option<Store>>);

/// Changes the near cache. It takes the lock at its first change, and keeps it until dropped.
pub(crate) struct Editor<'a> {
    near: &'a Near,
    guard: Option<ShardedLockWriteGuard<'a, Option<Store>>>,
}

impl Default for Near {
    fn default() -> Self {
        Self(ShardedLock::new(Some(Store::new(0))))
    }
}

impl Near {
    /// The row with this encoded key, if the lease is live and the key is spelled just as it is
    /// held. `Some(None)` means that the row is known to be absent.
    #[inline]
    pub fn row(&self, table: &TableName, key: &[u8]) -> Option<Option<crate::Row>> {
        let guard = self.0.read().ok()?;
        let (store, now) = (guard.as_ref()?, Time::now());
        let table = store.table(table.as_str()).filter(|_| store.is_leased(now))?;
        Some(table.row(key, now)?.map(|row| crate::Row::copied(table.schema().clone(), row)))
    }

    /// The sets with these keys in any spelling, if all are held.
    pub fn sets(&self, table: &TableName, columns: &[String], keys: &[Bytes]) -> Option<Sets> {
        let guard = self.0.read().ok()?;
        let now = Time::now();
        let store = guard.as_ref().filter(|store| store.is_leased(now))?;
        let table = store.table(table.as_str())?;
        let columns = table.schema().indexes_of(columns).ok()?;
        let mut span = Span { since: 0, through: store.position() };
        let rows = keys.iter().map(|key| {
            let key = table.schema().key_from(&columns, Row::trusted(key).values()).ok()?;
            let set = table.set(&columns, key.as_bytes(), now)?;
            table.touch(set);
            span.since = span.since.max(set.term.since);
            Some(set.rows().collect())
        });
        let rows = rows.collect::<Option<_>>()?;
        Some(Sets { schema: table.schema().clone(), rows, source: Source::Near, span: Some(span) })
    }

    pub fn set_budget(&self, bytes: usize) {
        self.editor().edit(|store| store.set_budget(bytes));
    }

    /// Empties the cache for good.
    pub fn revoke(&self) {
        *self.0.write().unwrap_or_else(PoisonError::into_inner) = None;
    }

    pub fn editor(&self) -> Editor<'_> {
        Editor { near: self, guard: None }
    }
}

impl Editor<'_> {
    pub fn define(&mut self, schema: Arc<Schema>) {
        self.edit(|store| store.define(schema));
    }

    /// Keeps those of a reply's sets that the node has promised updates for. Any ttl is counted
    /// from `renewed`, when the last answered renewal was asked for, since the node counts from
    /// that too.
    pub fn keep(
        &mut self,
        schema: &Schema,
        columns: &[String],
        reply: &pb::ReadReply,
        renewed: Time,
    ) -> Result<()> {
        let expires =
            reply.keep_micros.map(|micros| renewed.lease_end(Duration::from_micros(micros)));
        for set in &reply.sets {
            let Some(key) = &set.keep_as else { continue };
            let columns = schema.indexes_of(columns)?;
            let rows: Vec<Row> = set.rows.iter().map(|row| Row::trusted(row)).collect();
            self.edit(|store| {
                store.advance(position(reply.through), []);
                store.edit(schema.name.as_str(), |table| {
                    table.keep(
                        &columns,
                        &Key::trusted(key),
                        &rows,
                        Term { since: reply.since, expires },
                    );
                });
            });
        }
        Ok(())
    }

    pub fn apply(&mut self, update: pb::Update) {
        let decode = |table: pb::TableChanges| {
            (table.table, table.changes.into_iter().map(Change::from).collect::<Vec<_>>())
        };
        let tables: Vec<_> = update.tables.into_iter().map(decode).collect();
        let changes = tables.iter().map(|(table, changes)| (table.as_str(), &changes[..]));
        self.edit(|store| {
            store.advance(position(update.position), changes);
            if update.ends_lease {
                store.end_lease(Time::now());
            }
        });
    }

    pub fn renew(&mut self, asked: Time, renewal: &pb::Renewal) {
        self.edit(|store| {
            store.advance(position(renewal.through), []);
            store.renew(asked.lease_end(Duration::from_micros(renewal.lease_micros)));
        });
    }

    fn edit(&mut self, edit: impl FnOnce(&mut Store)) {
        // After a panic under the lock, reads of it fail, so what it holds no longer matters.
        let lock = || self.near.0.write().unwrap_or_else(PoisonError::into_inner);
        if let Some(store) = self.guard.get_or_insert_with(lock).as_mut() {
            edit(store);
        }
    }
}

fn position(sent: Option<pb::Position>) -> Position {
    sent.unwrap_or_default().into()
}
