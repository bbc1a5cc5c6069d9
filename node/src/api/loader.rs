//! What a program implements to give a table rows of its own.

use std::time::Duration;

use async_trait::async_trait;
use rowhouse_client::Record;
use rowhouse_types::{Column, Equality, Kind, Loading, Result, Schema, TableName, error};

/// Reads and writes one table for an embedded node. Give it to every node of the cluster, in
/// [`Options::loaders`](crate::Options::loaders).
///
/// Rowhouse cannot see changes that bypass it, so it serves a set for the shape's `ttl` at most.
/// Once a write through Rowhouse is acknowledged, no read returns the old contents of the rows
/// that it named. Transactions on the table are not promised to be serializable.
///
/// A call may take 15 s. If it fails with [`ErrorKind::Unavailable`](crate::ErrorKind), it is tried
/// again, perhaps on another node.
#[async_trait]
pub trait Loader: Send + Sync + 'static {
    /// The table's columns. It is asked once, when the node starts.
    fn shape(&self) -> Shape;

    /// Every row whose columns equal those of `filter`, which is the key for `get`. A column that
    /// a row leaves out is NULL.
    async fn load(&self, filter: &Record) -> Result<Vec<Record>>;

    /// Applies the edits of one commit, in order, and durably. An error must mean that none was
    /// applied, unless it is [`ErrorKind::OutcomeUnknown`](crate::ErrorKind).
    ///
    /// By default the table is read-only.
    async fn write(&self, edits: Vec<Edit>) -> Result<()> {
        drop(edits);
        Err(error!(Invalid, "this table's loader is read-only"))
    }

    /// Whether [`Loader::write`] applies several edits all or not at all. Unless it does, a commit
    /// that would need more than one is refused before anything is written.
    fn is_atomic(&self) -> bool {
        false
    }
}

/// One step of a [`Loader::write`].
#[derive(Debug, Clone, PartialEq)]
pub enum Edit {
    /// Insert this whole row, or replace the one with its key.
    Store(Record),
    /// Delete the row with this key.
    Delete(Record),
}

/// What a column holds: see the variant of [`Value`](rowhouse_client::Value) with the same name.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum ColumnType {
    Bool,
    Int,
    Float,
    Decimal,
    Text,
    Bytes,
}

/// A loader's columns, and how long its rows may be served.
///
/// ```
/// use rowhouse::{ColumnType, Shape};
///
/// let shape = Shape::new(std::time::Duration::from_secs(60))
///     .key("currency", ColumnType::Text)
///     .column("rate", ColumnType::Decimal);
/// ```
#[derive(Debug, Clone)]
#[must_use]
pub struct Shape {
    pub(crate) ttl: Duration,
    columns: Vec<Column>,
    key: Vec<u16>,
}

impl Shape {
    /// No columns yet. A set is served for `ttl` after its load began, unless the config says
    /// otherwise.
    pub fn new(ttl: Duration) -> Self {
        Self { ttl, columns: Vec::new(), key: Vec::new() }
    }

    /// Adds a column that is part of the key.
    pub fn key(mut self, name: &str, holds: ColumnType) -> Self {
        self.key.push(self.columns.len() as u16);
        self.column(name, holds)
    }

    /// Adds a column.
    pub fn column(mut self, name: &str, holds: ColumnType) -> Self {
        let (kind, equality) = match holds {
            ColumnType::Bool => (Kind::Bool, Equality::Exact),
            ColumnType::Int => (Kind::Int, Equality::Exact),
            ColumnType::Float => (Kind::Float, Equality::Opaque),
            ColumnType::Decimal => (Kind::Decimal, Equality::Exact),
            ColumnType::Text => (Kind::Text, Equality::Exact),
            ColumnType::Bytes => (Kind::Bytes, Equality::Exact),
        };
        self.columns.push(Column::new(name, kind, equality, &format!("{holds:?}")));
        self
    }

    pub(crate) fn into_schema(self, name: TableName) -> Result<Schema> {
        if self.key.is_empty() || self.ttl.is_zero() {
            return Err(error!(Invalid, "the loader of {name} needs a key and a ttl in its shape"));
        }
        let schema =
            Schema { loading: Loading::Code, ..Schema::new(name, self.columns, &self.key) };
        schema.indexes_of(&schema.columns.iter().map(|column| &column.name).collect::<Vec<_>>())?;
        Ok(schema)
    }
}
