//! Names a set, and says how to arrange its rows.

use std::cmp::Ordering;
use std::sync::Arc;

use bytes::Bytes;
use rowhouse_types::{Result, Schema, Value, error, order};

use crate::{Record, Row};

/// The rows whose columns equal some values, for `get_all`.
///
/// Ordering, projection and limits are done on the cached set, so every query with the same
/// filter shares one copy. A [`Record`], or a column and a value, also converts to a query.
///
/// ```
/// use rowhouse_client::{Query, Record};
///
/// let longest = Query::new(Record::new().set("album_id", 1))
///     .order_by_descending("milliseconds")
///     .columns(["track_id", "name"])
///     .limit(3);
/// ```
#[derive(Debug, Clone, PartialEq)]
#[must_use]
pub struct Query {
    filter: Record,
    /// Each column, and whether it is descending.
    order: Vec<(String, bool)>,
    columns: Vec<String>,
    offset: usize,
    limit: usize,
}

impl Query {
    /// Every row whose columns equal those of `filter`, in the order of the primary key.
    pub fn new(filter: Record) -> Self {
        Self { filter, order: Vec::new(), columns: Vec::new(), offset: 0, limit: usize::MAX }
    }

    /// Sorts by a column, after any that were given before. Numbers sort by value and NULL comes
    /// last. Everything else sorts by its bytes, and not by the database's collation.
    pub fn order_by(mut self, column: impl Into<String>) -> Self {
        self.order.push((column.into(), false));
        self
    }

    /// As [`Query::order_by`], reversed.
    pub fn order_by_descending(mut self, column: impl Into<String>) -> Self {
        self.order.push((column.into(), true));
        self
    }

    /// Gives only these columns, in this order.
    pub fn columns(mut self, columns: impl IntoIterator<Item: Into<String>>) -> Self {
        self.columns = columns.into_iter().map(Into::into).collect();
        self
    }

    /// Skips this many rows.
    pub fn offset(mut self, rows: usize) -> Self {
        self.offset = rows;
        self
    }

    /// Gives this many rows at most.
    pub fn limit(mut self, rows: usize) -> Self {
        self.limit = rows;
        self
    }

    pub(crate) fn set(&self) -> Result<(Vec<String>, Bytes)> {
        set_of(&self.filter)
    }

    pub(crate) fn arrange(
        &self,
        schema: &Arc<Schema>,
        mut rows: Vec<rowhouse_types::Row>,
    ) -> Result<Vec<Row>> {
        let given =
            self.order.iter().map(|(name, descending)| Ok((schema.index_of(name)?, *descending)));
        let by: Vec<_> = given
            .chain(schema.key.iter().map(|&index| Ok((index, false))))
            .collect::<Result<_>>()?;
        rows.sort_by(|a, b| {
            let on_column = |&(index, descending): &(u16, bool)| {
                let order = order::compare(a.value(index.into()), b.value(index.into()));
                if descending { order.reverse() } else { order }
            };
            by.iter().map(on_column).find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
        });
        let rows = rows.into_iter().skip(self.offset).take(self.limit);
        if self.columns.is_empty() {
            return Ok(rows.map(|cells| Row::new(schema.clone(), cells)).collect());
        }
        let picked = schema.indexes_of(&self.columns)?;
        let columns = picked.iter().map(|&index| schema.column(index).clone()).collect();
        let narrow = Arc::new(Schema::new(schema.name.clone(), columns, &[]));
        Ok(rows
            .map(|row| {
                Row::new(narrow.clone(), picked.iter().map(|&i| row.value(i.into())).collect())
            })
            .collect())
    }
}

/// A filter's columns and its encoded values. They are sorted by name, so that one set has one name.
pub(crate) fn set_of(filter: &Record) -> Result<(Vec<String>, Bytes)> {
    let mut equalities: Vec<_> = filter.iter().collect();
    if equalities.is_empty() {
        return Err(error!(Invalid, "a filter needs at least one column; give one and its value"));
    }
    equalities.sort_by_key(|(column, _)| *column);
    let values: rowhouse_types::Row = equalities.iter().map(|(_, value)| value.as_ref()).collect();
    Ok((equalities.iter().map(|(column, _)| column.to_string()).collect(), values.into_bytes()))
}

impl From<Record> for Query {
    fn from(filter: Record) -> Self {
        Self::new(filter)
    }
}

impl<V: Into<Value>> From<(&str, V)> for Query {
    fn from((column, value): (&str, V)) -> Self {
        Self::new(Record::new().set(column, value))
    }
}
