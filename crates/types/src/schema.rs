//! A table's columns, and the rules for naming its sets.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::{Error, Key, Result, Row, RowBuilder, TableName, Value, ValueRef, error};

/// Indexes of some of a table's columns.
pub type Columns = SmallVec<[u16; 4]>;

/// Which [`crate::Value`] a column's cells travel as.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub enum Kind {
    /// Any other type. It travels as text in the origin's spelling, or as whatever SQLite stored.
    Other,
    Int,
    Text,
    Float,
    Bool,
    Decimal,
    Bytes,
}

/// How a holder can tell whether the origin finds two values of a column equal.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Equality {
    /// A holder cannot tell. Examples are `citext`, `interval` and a collation that ignores case.
    Opaque,
    /// Values are equal if their bytes are, once decimals have dropped their trailing zeros.
    Exact,
    /// Values are equal if their bytes are, ignoring trailing spaces, as in `char(n)`.
    Padded,
    /// Values are equal if their bytes are, once written in lower case and with hyphens.
    Uuid,
    /// Values are equal if their bytes are, but only as the origin spells them. A caller has many
    /// ways to spell a date, and `today` is one.
    Spelled,
}

impl Equality {
    /// Whether every spelling of a value leads to the same [`Key`].
    pub fn is_exact(self) -> bool {
        matches!(self, Self::Exact | Self::Padded | Self::Uuid)
    }
}

/// Whose rules a query follows.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Dialect {
    #[default]
    Postgres,
    Sqlite,
}

/// One column.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Column {
    /// The column's name, as the origin stores it.
    pub name: String,
    /// What its cells travel as.
    pub kind: Kind,
    /// How its values compare.
    pub equality: Equality,
    /// The origin's name for its type, without a length or a precision.
    pub type_name: String,
    /// The origin computes it, so writes leave it out.
    pub generated: bool,
    /// It can be given a value only when its row is inserted: `GENERATED ALWAYS AS IDENTITY`.
    pub insert_only: bool,
    /// No two rows have one value in it.
    pub is_unique: bool,
    /// Its collation orders text by its bytes.
    pub sorts_by_bytes: bool,
    /// The origin's id for its collation, or zero for the default.
    pub collation: u32,
}

impl Column {
    /// An ordinary column.
    pub fn new(name: &str, kind: Kind, equality: Equality, type_name: &str) -> Self {
        let (name, type_name) = (name.to_owned(), type_name.to_owned());
        let (generated, insert_only, is_unique, sorts_by_bytes, collation) = Default::default();
        Self {
            name,
            kind,
            equality,
            type_name,
            generated,
            insert_only,
            is_unique,
            sorts_by_bytes,
            collation,
        }
    }
}

/// A table's shape.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Schema {
    /// The table.
    pub name: TableName,
    /// Its columns, in order.
    pub columns: Vec<Column>,
    /// Its primary key, or else the columns of its replica identity's index. It is empty only if
    /// [`Schema::is_keyless`].
    pub key: Columns,
    /// Where its rows come from.
    pub loading: Loading,
}

/// Where a table's rows come from.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Loading {
    /// The origin's table of the same name. Only such a table's changes are streamed.
    Stored,
    /// SQL that the config declares.
    Declared(Arc<Declared>),
    /// A loader in the program that embeds the node.
    Code,
}

/// A loader that is declared in SQL.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Declared {
    /// The names of the columns that tell rows apart.
    pub key: Vec<String>,
    /// Where its rows come from.
    pub rows: DeclaredRows,
    /// The user's statement for inserting or replacing a row.
    pub store: Option<String>,
    /// The user's statement for deleting a row.
    pub delete: Option<String>,
}

/// The rows of a declared loader.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum DeclaredRows {
    /// Part of a table or a view.
    Table {
        /// The table or the view.
        from: TableName,
        /// The columns to load. If it is empty, all are loaded.
        columns: Vec<String>,
        /// The user's condition.
        filter: Option<String>,
    },
    /// The user's `SELECT`.
    Query(String),
}

impl Schema {
    /// The shape of one of the origin's own tables.
    pub fn new(name: TableName, columns: Vec<Column>, key: &[u16]) -> Self {
        Self { name, columns, key: key.into(), loading: Loading::Stored }
    }

    /// The column at an index that came from this schema.
    pub fn column(&self, index: u16) -> &Column {
        &self.columns[usize::from(index)]
    }

    /// The index of the column with this name.
    pub fn index_of(&self, name: &str) -> Result<u16> {
        let found = self.columns.iter().position(|column| column.name == name);
        found.map(|index| index as u16).ok_or_else(|| {
            let all: Columns = (0..self.columns.len() as u16).collect();
            let names = self.list(&all);
            error!(Invalid, "{} has no column {name:?}; its columns are {names}", self.name)
        })
    }

    /// The indexes of the named columns, in the order given. No names stand for the key.
    pub fn indexes_of(&self, names: &[impl AsRef<str>]) -> Result<Columns> {
        if names.is_empty() {
            return Ok(self.key.clone());
        }
        let mut indexes = Columns::new();
        for name in names.iter().map(AsRef::as_ref) {
            let index = self.index_of(name)?;
            if indexes.contains(&index) {
                return Err(error!(Invalid, "column {name:?} is given twice; give it once"));
            }
            indexes.push(index);
        }
        Ok(indexes)
    }

    /// The names of `columns`, for a message.
    pub fn list(&self, columns: &[u16]) -> String {
        let names = columns.iter().map(|&index| self.column(index).name.escape_debug().to_string());
        names.collect::<Vec<_>>().join(", ")
    }

    /// Names the set in which `columns` have the `values` that a caller gave.
    pub fn key_from<'a>(
        &self,
        columns: &[u16],
        values: impl Iterator<Item = ValueRef<'a>> + Clone,
    ) -> Result<Key> {
        let given = values.clone().count();
        if given != columns.len() {
            return Err(error!(
                Invalid,
                "{} needs one value for each of ({}), but got {given}",
                self.name,
                self.list(columns)
            ));
        }
        let mut key = RowBuilder::default();
        for (&index, value) in columns.iter().zip(values) {
            let column = self.column(index);
            if value.is_null() {
                return Err(error!(
                    Invalid,
                    "{}.{} cannot be looked up by NULL, which equals nothing; give a value",
                    self.name,
                    self.list(&[index])
                ));
            }
            let value = match (column.kind, value) {
                // A command line cannot know that the word 123 is meant for a text column.
                (Kind::Text, ValueRef::Int(number)) => Value::Text(number.to_string()),
                _ => column.coerce(&self.name, value)?,
            };
            column.push_normal(value.as_ref(), &mut key);
        }
        Ok(Key::trusted(key.as_bytes()))
    }

    /// Names the set of `columns` that a row of the origin belongs to.
    pub fn key_in(&self, columns: &[u16], row: &Row) -> Key {
        let mut key = RowBuilder::default();
        for &index in columns {
            self.column(index).push_normal(row.value(index.into()), &mut key);
        }
        Key::trusted(key.as_bytes())
    }

    /// The primary key of a row of the origin.
    pub fn key_of(&self, row: &Row) -> Key {
        self.key_in(&self.key, row)
    }

    /// Whether every spelling of a value of `columns` leads to the same [`Key`].
    pub fn is_exact(&self, columns: &[u16]) -> bool {
        columns.iter().all(|&index| self.column(index).equality.is_exact())
    }

    /// Whether every change to this set will be recognised by the bytes of its `key`.
    ///
    /// Where equality is not exact, a row that spells its value as `key` does proves that the key
    /// is the origin's spelling. If equality is opaque, other spellings could still join the set,
    /// unless the columns are the primary key.
    pub fn can_hold(&self, columns: &[u16], key: &Key, rows: &[Row]) -> bool {
        let opaque = columns.iter().any(|&index| self.column(index).equality == Equality::Opaque);
        self.is_exact(columns)
            || (!opaque || columns == &self.key[..])
                && rows.first().is_some_and(|row| self.key_in(columns, row) == *key)
    }

    /// Whether its rows have no key, and may repeat. The stream then gives each old row whole, as
    /// the key of a [`crate::Change::Remove`]. Results may depend on such a table, but it has no sets.
    pub fn is_keyless(&self) -> bool {
        self.key.is_empty()
    }

    /// The error for a table that Rowhouse cannot name the rows of.
    pub fn keyless(name: &TableName) -> Error {
        error!(
            Invalid,
            "{name} has no primary key, so Rowhouse cannot tell its rows apart; give it one, or declare a loader with a key"
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn table(kind: Kind, equality: Equality) -> Schema {
        Schema {
            name: TableName::new("public", "t"),
            columns: vec![
                Column::new("k", kind, equality, "type"),
                Column::new("v", kind, equality, "type"),
            ],
            key: [0].into_iter().collect(),
            loading: Loading::Stored,
        }
    }

    fn key(schema: &Schema, text: &str) -> Key {
        schema.key_from(&[0], [ValueRef::Text(text)].into_iter()).unwrap()
    }

    #[test]
    fn spellings_that_the_origin_finds_equal_give_one_key() {
        use ValueRef::{Decimal, Int, Text};
        let uuid = "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11";
        for (kind, equality, asked, stored) in [
            (Kind::Int, Equality::Exact, "+007", Int(7)),
            (Kind::Decimal, Equality::Exact, "1.5", Decimal("1.500")),
            (Kind::Decimal, Equality::Exact, "15e1", Decimal("150.0")),
            (Kind::Decimal, Equality::Exact, "-.0", Decimal("0.00")),
            (Kind::Decimal, Equality::Exact, "25E-3", Decimal("0.025")),
            (Kind::Decimal, Equality::Exact, "nan", Decimal("NaN")),
            (Kind::Text, Equality::Padded, "ab ", Text("ab   ")),
            (Kind::Other, Equality::Uuid, "{A0EEBC999C0B4EF8BB6D6BB9BD380A11}", Text(uuid)),
        ] {
            let schema = table(kind, equality);
            assert_eq!(key(&schema, asked), schema.key_of(&Row::from_iter([stored])), "{asked}");
        }
    }

    #[test]
    fn a_set_with_inexact_equality_is_held_only_under_the_origins_spelling() {
        let row = [Row::from_iter([ValueRef::Text("Bob"); 2])];
        for (equality, by_other_column) in [(Equality::Opaque, false), (Equality::Spelled, true)] {
            let schema = table(Kind::Text, equality);
            assert!(schema.can_hold(&[0], &key(&schema, "Bob"), &row));
            assert!(!schema.can_hold(&[0], &key(&schema, "bob"), &row));
            assert!(!schema.can_hold(&[0], &key(&schema, "Bob"), &[]));
            assert_eq!(schema.can_hold(&[1], &key(&schema, "Bob"), &row), by_other_column);
        }
    }

    #[test]
    fn a_wrong_key_names_the_columns() {
        let schema = table(Kind::Int, Equality::Exact);
        let error = schema.key_from(&[0], [ValueRef::Int(1); 2].into_iter()).unwrap_err();
        assert_eq!(error.message(), "public.t needs one value for each of (k), but got 2");
    }
}
