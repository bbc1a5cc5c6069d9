//! What happened in the origin, and where in its commit order.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::{Columns, Key, Row, Schema, TableName, ValueRef, limits};

/// A place in the origin's commit order.
#[derive(
    Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Position {
    /// Goes up whenever offsets might repeat. Zero before the first feed.
    pub epoch: u64,
    /// The place within the epoch. In PostgreSQL it is the end of a commit record in the WAL.
    pub offset: u64,
}

impl Position {
    /// Another offset in the same epoch.
    pub fn at(self, offset: u64) -> Self {
        Self { offset, ..self }
    }
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.epoch, self.offset)
    }
}

/// Where a change stream can be resumed.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cursor {
    /// Everything up to here has been read.
    pub offset: u64,
    /// The origin's evidence that `offset` still means what it meant.
    pub witness: String,
}

/// The origin's word that it streams a table's changes.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Adoption {
    /// The table's shape.
    pub schema: Arc<Schema>,
    /// A hash that differs once the table has changed in a way that the stream does not report.
    pub fingerprint: u64,
    /// Every change after this offset is streamed. Earlier ones must be ignored.
    pub since: u64,
    /// The origin's own ids for the tables that store the rows: the table or its partitions.
    pub parts: Vec<u32>,
}

/// One change to a table.
///
/// A change says what a row became and not what it was, so replaying old changes onto newer rows
/// ends in the same state as applying them once.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Change {
    /// The row with this row's key is now this row.
    Put(Row),
    /// There is no longer a row with this key.
    Remove(Key),
    /// The row with this row's key may have changed, and only some of its columns are known.
    Partial {
        /// The row, with NULL in the unknown columns.
        row: Row,
        /// The columns whose values are not known. No key column is among them.
        unknown: Columns,
    },
    /// Anything in the table may have changed.
    Reset,
}

impl Change {
    /// A [`Change::Put`], unless the row is too large to cache.
    pub fn put(schema: &Schema, row: Row) -> Self {
        Self::partial(schema, row, Columns::new())
    }

    /// The change that says as much about a row as is known and small enough to cache.
    pub fn partial(schema: &Schema, row: Row, unknown: Columns) -> Self {
        match unknown.is_empty() {
            _ if row.bytes().len() > limits::CACHED_ROW_BYTES => {
                Self::forget(schema, &schema.key_of(&row))
            }
            true => Self::Put(row),
            false => Self::Partial { row, unknown },
        }
    }

    /// The change that drops copies of the row that a caller named, or of the whole table.
    pub fn invalidate(schema: &Schema, key: Option<&Key>) -> Self {
        match key {
            Some(key) if schema.is_exact(&schema.key) => Self::forget(schema, key),
            _ => Self::Reset,
        }
    }

    /// The change that drops whatever could include the row with this key.
    fn forget(schema: &Schema, key: &Key) -> Self {
        let mut values = vec![ValueRef::Null; schema.columns.len()];
        for (&index, value) in schema.key.iter().zip(key.values()) {
            values[usize::from(index)] = value;
        }
        let unknown = (0..values.len() as u16).filter(|index| !schema.key.contains(index));
        Self::Partial { unknown: unknown.collect(), row: values.into_iter().collect() }
    }

    /// The key of the row that changed. `None` for a reset.
    pub fn key(&self, schema: &Schema) -> Option<Key> {
        match self {
            Self::Put(row) | Self::Partial { row, .. } => Some(schema.key_of(row)),
            Self::Remove(key) => Some(key.clone()),
            Self::Reset => None,
        }
    }

    /// Roughly the memory that this takes.
    pub fn size(&self) -> usize {
        size_of::<Self>()
            + match self {
                Self::Put(row) => row.bytes().len(),
                Self::Partial { row, unknown } => row.bytes().len() + 2 * unknown.len(),
                Self::Remove(key) => key.as_bytes().len(),
                Self::Reset => 0,
            }
    }
}

/// What one transaction did to one table.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct TableChanges {
    /// The table.
    pub table: TableName,
    /// Where the transaction committed.
    pub offset: u64,
    /// The changes, in the order in which they were made.
    pub changes: Vec<Change>,
}

impl TableChanges {
    /// Roughly the memory that this takes.
    pub fn size(&self) -> usize {
        size_of::<Self>() + self.changes.iter().map(Change::size).sum::<usize>()
    }
}
