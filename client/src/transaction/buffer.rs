//! What a transaction has read and means to write. It does no I/O.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use prost::Message;
use rowhouse_proto::pb;
use rowhouse_proto::pb::Action;
use rowhouse_types::{
    Assigned, Columns, Key, Result, Row, Schema, TableName, Value, ValueRef, error, limits,
};

use crate::record::removal;

/// A point in a transaction to which its writes can be rolled back.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Savepoint(u64);

#[derive(Default)]
pub(super) struct Buffer {
    pub tables: BTreeMap<TableName, TableBuffer>,
    pub writes: Vec<pb::Write>,
    pub reads: Vec<pb::SetRead>,
    undo: Vec<Undo>,
    /// Each live savepoint, oldest first, with the lengths of `writes` and `undo`, and
    /// `write_bytes`, when it was set.
    savepoints: Vec<(Savepoint, usize, usize, usize)>,
    bytes: usize,
    /// The part of `bytes` that is for writes.
    write_bytes: usize,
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
        Some(self.members(columns, key)?.into_iter().map(|(_, row)| row).collect())
    }

    /// As [`TableBuffer::set`], with the key under which each row is, or would be, in `written`.
    fn members(&self, columns: &Columns, key: &Key) -> Option<Vec<(Key, Row)>> {
        let (schema, is_by_key) = (&self.schema, *columns == self.schema.key);
        if let Some(row) = self.written.get(key).filter(|_| is_by_key) {
            return Some(row.iter().map(|row| (key.clone(), row.clone())).collect());
        }
        let mut members = BTreeMap::new();
        for old in self.seen.get(&(columns.clone(), key.clone()))? {
            let row = self.written.get(&schema.key_of(old)).map_or(Some(old), Option::as_ref);
            // Not compared with `key`, which the origin may have matched under another spelling.
            let stays = |row: &&Row| schema.key_in(columns, row) == schema.key_in(columns, old);
            members.extend(row.filter(stays).map(|row| (schema.key_of(old), row.clone())));
        }
        if !is_by_key {
            let written = self.written.iter().filter_map(|(key, row)| Some((key, row.as_ref()?)));
            let joined = written.filter(|(_, row)| schema.key_in(columns, row) == *key);
            members.extend(joined.map(|(key, row)| (key.clone(), row.clone())));
        }
        Some(members.into_iter().collect())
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
        let Assigned { columns, values, key } = schema.assign(
            write.action().try_into()?,
            &write.columns,
            &Row::trusted(&write.values),
        )?;
        if write.action() == Action::Remove {
            let set = schema.key_from(&columns, values.iter().map(Value::as_ref))?;
            let keys: Vec<Key> =
                table.members(&columns, &set).into_iter().flatten().map(|(key, _)| key).collect();
            // By key, so that a row which an outside writer has just added to the set is spared.
            let writes = match keys.iter().any(|key| key.values().any(ValueRef::is_null)) {
                true => vec![write],
                false => keys.iter().map(|key| removal(name, Vec::new(), key.to_bytes())).collect(),
            };
            let count = keys.len() as u64;
            return self
                .push(name, writes, keys.into_iter().map(|key| (key, None)).collect())
                .map(|()| count);
        }

        let current =
            key.as_ref().and_then(|key| table.members(&schema.key, key)).map(|mut set| set.pop());
        let (key, row) = match (write.action(), key, current) {
            (Action::Insert, Some(key), Some(Some(_))) => return Err(schema.key_taken(&key)),
            (action, _, Some(Some((key, old)))) => {
                // The row keeps the origin's spelling of its key.
                let row =
                    schema.merge((action == Action::Update).then_some(&old), &columns, &values);
                let spelling: Vec<Value> =
                    schema.key.iter().map(|&index| old.value(index.into()).into()).collect();
                (key, schema.merge(Some(&row), &schema.key, &spelling))
            }
            (Action::Update, Some(key), _) => return Err(schema.no_such_row(&key)),
            (_, key, current) => {
                // An upsert would overwrite a row that an outside writer has just inserted.
                if current.is_some() {
                    write.set_action(Action::Insert);
                }
                (key.unwrap_or_else(|| stand_in(place)), schema.merge(None, &columns, &values))
            }
        };
        self.push(name, vec![write], vec![(key, Some(row))]).map(|()| 0)
    }

    fn push(
        &mut self,
        name: &TableName,
        writes: Vec<pb::Write>,
        effect: Vec<(Key, Option<Row>)>,
    ) -> Result<()> {
        let can_undo = !self.savepoints.is_empty();
        let kept_for_undo =
            effect.iter().filter_map(|(_, row)| row.as_ref().filter(|_| can_undo)).map(Row::size);
        let bytes = writes.iter().map(Message::encoded_len).sum::<usize>().max(kept_for_undo.sum());
        self.grow(writes.len(), 0, bytes)?;
        self.write_bytes += bytes;
        self.writes.extend(writes);
        for (key, row) in effect {
            let before = self.table(name).written.insert(key.clone(), row);
            self.undo.extend(can_undo.then(|| Undo { table: name.clone(), key, before }));
        }
        Ok(())
    }

    pub fn savepoint(&mut self) -> Savepoint {
        static LAST: AtomicU64 = AtomicU64::new(0);
        let savepoint = Savepoint(LAST.fetch_add(1, Relaxed));
        self.savepoints.push((savepoint, self.writes.len(), self.undo.len(), self.write_bytes));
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
        let (_, writes, undo, write_bytes) = self.savepoints[place];
        self.savepoints.truncate(place + 1);
        self.writes.truncate(writes);
        self.bytes -= std::mem::replace(&mut self.write_bytes, write_bytes) - write_bytes;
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
