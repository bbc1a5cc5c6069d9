//! A row that has been read.

use std::fmt;
use std::sync::Arc;

use rowhouse_types::{Result, RowRef, Schema, ValueRef, error};
use serde::{Deserialize, Serialize, Serializer};

use crate::decode::RowDeserializer;

/// A row of up to this many bytes needs no allocation.
const INLINE_BYTES: usize = 128;

/// A row. A clone is cheap: it shares the bytes of any but a small one.
#[derive(Clone)]
pub struct Row {
    schema: Arc<Schema>,
    cells: Cells,
}

#[derive(Clone)]
enum Cells {
    /// The length is a whole word so that the bytes are aligned. A hit moves them several times, and a load that
    /// straddles two recent stores has to wait for both.
    Inline(usize, [u8; INLINE_BYTES]),
    Shared(rowhouse_types::Row),
}

impl Row {
    #[inline]
    pub(crate) fn new(schema: Arc<Schema>, cells: rowhouse_types::Row) -> Self {
        Self { schema, cells: Cells::Shared(cells) }
    }

    #[inline]
    pub(crate) fn copied(schema: Arc<Schema>, cells: RowRef<'_>) -> Self {
        let (bytes, mut inline) = (cells.bytes(), [0; INLINE_BYTES]);
        let Some(start) = inline.get_mut(..bytes.len()) else {
            return Self::new(schema, cells.to_row());
        };
        start.copy_from_slice(bytes);
        Self { schema, cells: Cells::Inline(bytes.len(), inline) }
    }

    #[inline]
    fn cells(&self) -> RowRef<'_> {
        match &self.cells {
            Cells::Inline(length, bytes) => RowRef::Packed(&bytes[..*length]),
            Cells::Shared(row) => RowRef::Shared(row),
        }
    }

    /// A column's value, or `None` if the row has no such column.
    #[inline]
    pub fn get(&self, column: &str) -> Option<ValueRef<'_>> {
        let index = self.schema.columns.iter().position(|known| known.name == column)?;
        Some(self.cells().value(index))
    }

    /// Each column's name and value, in the table's order.
    pub fn iter(&self) -> impl Iterator<Item = (&str, ValueRef<'_>)> {
        self.schema.columns.iter().map(|column| column.name.as_str()).zip(self.cells().values())
    }

    /// The row as a serde type: a struct or a map by column name, or a tuple in column order.
    ///
    /// Strings and bytes can be borrowed from the row. A field that is itself a struct, a map or
    /// a list is read from JSON text, and a number can be read from an exact decimal.
    pub fn decode<'a, T: Deserialize<'a>>(&'a self) -> Result<T> {
        T::deserialize(RowDeserializer(self)).map_err(|cause| {
            let (table, wanted) = (&self.schema.name, std::any::type_name::<T>());
            error!(Invalid, "a row of {table} does not fit {wanted}: {cause}")
        })
    }
}

impl PartialEq for Row {
    fn eq(&self, other: &Self) -> bool {
        self.cells().bytes() == other.cells().bytes()
            && self.iter().map(|c| c.0).eq(other.iter().map(|c| c.0))
    }
}

/// As a map in column order. See [`ValueRef`] for how each value is written.
impl Serialize for Row {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.iter())
    }
}

impl fmt::Debug for Row {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self.iter()).finish()
    }
}
