//! What a transaction has read and means to write. It does no I/O.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use prost::Message;
use rowhouse_proto::pb::Action;
use rowhouse_proto::{Columns, Key, Result, Row, Schema, TableName, ValueRef, error, limits, pb};

/// A point in a transaction to which its writes can be rolled back.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Savepoint(u64);

#[derive(Default)]
pub(super) struct Buffer {
    pub tables: BTreeMap<TableName, TableBuffer>,
    pub writes: Vec<pb::Write>,
    pub reads: Vec<pb::SetRead>,
    undo: Vec<Undo>,
    /// Each live savepoint, oldest first, with the lengths of `writes` and `undo` when it was set.
    savepoints: Vec<(Savepoint, usize, usize)>,
    bytes: usize,
}

pub(super) struct TableBuffer {
    pub schema: Arc<Schema>,
    /// What each row that has been written is now. `None` if it has been removed.
    written: BTreeMap<Key, Option<Row>>,
    /// Each set as the cluster gave it, so that reading it again gives the same.
    seen: BTreeMap<(Columns, Key), Vec<Row>>,
}

/// What `written` had for a key before a write.
struct Undo {
    table: TableName,
    key: Key,
    before: Option<Option<Row>>,
}

impl TableBuffer {
    pub fn is_used(&self) -> bool {
        !self.written.is_empty() || !self.seen.is_empty()
    }

    /// A set with the transaction's own writes in it, or `None` if it must be read first.
    pub fn set(&self, columns: &Columns, key: &Key) -> Option<Vec<Row>> {
        let seen = self.seen.get(&(columns.clone(), key.clone()));
        if *columns == self.schema.key
            && let Some(row) = self.written.get(key)
        {
            return Some(row.iter().cloned().collect());
        }
        let kept = seen?.iter().filter(|row| !self.written.contains_key(&self.schema.key_of(row)));
        let joined = self.written.iter().filter_map(|(written, row)| {
            // The origin may have matched a row under another spelling of the value.
            let was_in =
                || seen.into_iter().flatten().find(|old| self.schema.key_of(old) == *written);
            let value = self.schema.key_in(columns, row.as_ref()?);
            let stays = || {
                !self.schema.is_exact(columns)
                    && was_in().is_some_and(|old| self.schema.key_in(columns, old) == value)
            };
            row.as_ref().filter(|_| value == *key || stays())
        });
        let is_by_exact_key = *columns == self.schema.key && self.schema.is_exact(columns);
        Some(
            kept.chain(joined.take(if is_by_exact_key { 0 } else { usize::MAX }))
                .cloned()
                .collect(),
        )
    }
}

impl Buffer {
    /// Starts using a table, or changes the schema of one that has not been read or written.
    pub fn define(&mut self, schema: Arc<Schema>) {
        let table = TableBuffer { schema, written: BTreeMap::new(), seen: BTreeMap::new() };
        self.tables.insert(table.schema.name.clone(), table);
    }

    /// Records what the cluster gave for a set, to be checked at commit.
    pub fn note_read(
        &mut self,
        schema: &Schema,
        columns: Columns,
        key: Key,
        rows: Vec<Row>,
    ) -> Result<()> {
        let read = pb::SetRead {
            table: schema.name.as_str().to_owned(),
            columns: columns.iter().map(|&index| schema.column(index).name.clone()).collect(),
            key: key.to_bytes(),
            rows: rows.iter().cloned().map(Row::into_bytes).collect(),
        };
        self.grow(0, 1, read.encoded_len())?;
        self.reads.push(read);
        self.table(&schema.name).seen.entry((columns, key)).or_insert(rows);
        Ok(())
    }

    /// Buffers a write, and returns the number of rows that it removes. The set that an update or
    /// a removal names must have been read. After an error, nothing has changed.
    pub fn write(&mut self, name: &TableName, mut write: pb::Write) -> Result<u64> {
        let place = self.writes.len() as i64;
        let table = self.table(name);
        let schema = table.schema.clone();
        let assigned =
            schema.assign(write.action(), &write.columns, &Row::trusted(&write.values))?;
        let merged = |base| Some(schema.merge(base, &assigned.columns, &assigned.values));
        let current = assigned.key.as_ref().and_then(|key| table.set(&schema.key, key));

        let effect = match (write.action(), assigned.key.clone(), current.as_deref()) {
            (Action::Remove, ..) => {
                let key = schema
                    .key_from(&assigned.columns, assigned.values.iter().map(|v| v.as_ref()))?;
                let rows = table.set(&assigned.columns, &key).unwrap_or_default();
                let unkeyed = table.written.iter().filter(|(key, row)| {
                    is_stand_in(key) && row.as_ref().is_some_and(|row| rows.contains(row))
                });
                let keys = unkeyed.map(|(key, _)| key.clone()).chain(
                    rows.iter().map(|row| schema.key_of(row)).filter(|key| !is_stand_in(key)),
                );
                keys.map(|key| (key, None)).collect()
            }
            (Action::Update, Some(_), Some([base, ..])) => {
                vec![(schema.key_of(base), merged(Some(base)))]
            }
            (Action::Update, Some(key), _) => return Err(schema.no_such_row(&key)),
            (Action::Insert, Some(key), Some([_, ..])) => return Err(schema.key_taken(&key)),
            (_, Some(key), current) => {
                // An upsert would overwrite a row that an outside writer has just inserted.
                if current.is_some_and(<[Row]>::is_empty) {
                    write.set_action(Action::Insert);
                }
                vec![(key, merged(None))]
            }
            (_, None, _) => vec![(stand_in(place), merged(None))],
        };
        if effect.is_empty() {
            return Ok(0);
        }
        self.grow(1, 0, write.encoded_len())?;
        self.writes.push(write);
        let removed = effect.iter().filter(|(_, row)| row.is_none()).count() as u64;
        for (key, row) in effect {
            let before = self.table(name).written.insert(key.clone(), row);
            self.undo.push(Undo { table: name.clone(), key, before });
        }
        Ok(removed)
    }

    pub fn savepoint(&mut self) -> Savepoint {
        static LAST: AtomicU64 = AtomicU64::new(0);
        let savepoint = Savepoint(LAST.fetch_add(1, Relaxed));
        self.savepoints.push((savepoint, self.writes.len(), self.undo.len()));
        savepoint
    }

    /// Reads are not undone: what was seen may have shaped what is written later.
    pub fn rollback_to(&mut self, savepoint: Savepoint) -> Result<()> {
        let place =
            self.savepoints.iter().position(|(live, ..)| *live == savepoint).ok_or_else(|| {
                error!(
                    Invalid,
                    "this savepoint is of another transaction, or has been rolled back past"
                )
            })?;
        let (_, writes, undo) = self.savepoints[place];
        self.savepoints.truncate(place + 1);
        self.bytes -= self.writes.drain(writes..).map(|write| write.encoded_len()).sum::<usize>();
        for Undo { table, key, before } in self.undo.split_off(undo).into_iter().rev() {
            match before {
                Some(row) => self.table(&table).written.insert(key, row),
                None => self.table(&table).written.remove(&key),
            };
        }
        Ok(())
    }

    fn table(&mut self, name: &TableName) -> &mut TableBuffer {
        self.tables.get_mut(name).expect("a table is defined before it is used")
    }

    fn grow(&mut self, writes: usize, reads: usize, bytes: usize) -> Result<()> {
        limits::check_transaction(
            self.writes.len() + writes,
            self.reads.len() + reads,
            self.bytes + bytes,
        )?;
        self.bytes += bytes;
        Ok(())
    }
}

/// The key under which to buffer a row whose real key the origin will choose.
fn stand_in(place: i64) -> Key {
    Key::trusted(Row::from_iter([ValueRef::Null, ValueRef::Int(place)]).bytes())
}

fn is_stand_in(key: &Key) -> bool {
    key.values().any(ValueRef::is_null)
}
