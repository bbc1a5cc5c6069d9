//! What can be written: columns by name, given one at a time or taken from a serde type.

use rowhouse_proto::pb;
use rowhouse_types::{Result, Row, TableName, Value, error};
use serde::Serialize;
use serde_value::Value as Tree;

/// Values for some columns, by name.
///
/// ```
/// use rowhouse_client::{Record, Value};
///
/// let record = Record::new().set("track_id", 1).set("composer", None::<&str>);
/// assert_eq!(record.get("composer"), Some(&Value::Null));
/// ```
#[derive(Debug, Clone, Default, PartialEq)]
#[must_use]
pub struct Record {
    columns: Vec<(String, Value)>,
}

impl Record {
    /// A record with no columns yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Gives a column a value, in place of any that it had.
    pub fn set(mut self, column: impl Into<String>, value: impl Into<Value>) -> Self {
        let (column, value) = (column.into(), value.into());
        match self.columns.iter_mut().find(|(name, _)| *name == column) {
            Some((_, old)) => *old = value,
            None => self.columns.push((column, value)),
        }
        self
    }

    /// A column's value, if it has been given one.
    pub fn get(&self, column: &str) -> Option<&Value> {
        self.columns.iter().find(|(name, _)| name == column).map(|(_, value)| value)
    }

    /// Each column's name and value, in the order in which they were first given.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &Value)> {
        self.columns.iter().map(|(name, value)| (name.as_str(), value))
    }

    pub(crate) fn into_write(self, table: &TableName, action: pb::Action) -> pb::Write {
        let (columns, values): (Vec<_>, Vec<_>) = self.columns.into_iter().unzip();
        let values = Row::from_iter(values).into_bytes();
        pb::Write { table: table.as_str().to_owned(), action: action.into(), columns, values }
    }
}

/// As a map. See [`ValueRef`](crate::ValueRef) for how each value is written.
impl Serialize for Record {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.iter().map(|(column, value)| (column, value.as_ref())))
    }
}

/// The write that removes the rows whose `columns`, or else whose key, have these encoded values.
pub(crate) fn removal(table: &TableName, columns: Vec<String>, values: bytes::Bytes) -> pb::Write {
    pb::Write {
        table: table.as_str().to_owned(),
        action: pb::Action::Remove.into(),
        columns,
        values,
    }
}

impl<C: Into<String>, V: Into<Value>> FromIterator<(C, V)> for Record {
    fn from_iter<I: IntoIterator<Item = (C, V)>>(columns: I) -> Self {
        columns.into_iter().fold(Self::new(), |record, (column, value)| record.set(column, value))
    }
}

/// A [`Record`], or a reference to a struct or a map that serde can serialize.
///
/// Each field is a column. A field that is itself a struct, a map or a list is written as JSON,
/// except that a list of `u8` is written as bytes.
pub trait IntoRecord {
    /// The columns and their values.
    fn into_record(self) -> Result<Record>;
}

impl IntoRecord for Record {
    fn into_record(self) -> Result<Record> {
        Ok(self)
    }
}

impl<T: Serialize + ?Sized> IntoRecord for &T {
    fn into_record(self) -> Result<Record> {
        let not_a_row = || error!(Invalid, "a row must be a struct, or a map from column names");
        let tree = serde_value::to_value(self);
        let tree =
            tree.map_err(|cause| error!(Invalid, "the row cannot be serialized: {cause}"))?;
        let Tree::Map(fields) = unwrapped(tree) else { return Err(not_a_row()) };
        let column = |(name, field)| match name {
            Tree::String(name) => Ok((name, value(field)?)),
            _ => Err(not_a_row()),
        };
        Ok(Record { columns: fields.into_iter().map(column).collect::<Result<_>>()? })
    }
}

fn unwrapped(tree: Tree) -> Tree {
    match tree {
        Tree::Option(Some(inner)) | Tree::Newtype(inner) => unwrapped(*inner),
        tree => tree,
    }
}

fn value(field: Tree) -> Result<Value> {
    let byte = |item: &Tree| if let Tree::U8(byte) = item { Some(*byte) } else { None };
    Ok(match unwrapped(field) {
        Tree::Unit | Tree::Option(_) => Value::Null,
        Tree::Bool(flag) => Value::Bool(flag),
        Tree::I8(number) => Value::Int(number.into()),
        Tree::I16(number) => number.into(),
        Tree::I32(number) => number.into(),
        Tree::I64(number) => number.into(),
        Tree::U8(number) => Value::Int(number.into()),
        Tree::U16(number) => number.into(),
        Tree::U32(number) => number.into(),
        Tree::U64(number) => {
            number.try_into().map_or(Value::Decimal(number.to_string()), Value::Int)
        }
        // By way of its spelling, so that 0.1 does not become 0.10000000149.
        Tree::F32(number) => Value::Float(number.to_string().parse().unwrap_or(number.into())),
        Tree::F64(number) => Value::Float(number),
        Tree::Char(character) => Value::Text(character.into()),
        Tree::String(text) => Value::Text(text),
        Tree::Bytes(bytes) => Value::Bytes(bytes),
        Tree::Seq(items) if !items.is_empty() && items.iter().all(|item| byte(item).is_some()) => {
            Value::Bytes(items.iter().filter_map(byte).collect())
        }
        nested => Value::Text(
            serde_json::to_string(&nested)
                .map_err(|cause| error!(Invalid, "a field cannot be written as JSON: {cause}"))?,
        ),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_structs_fields_become_values_without_loss() {
        #[derive(Serialize)]
        struct Sample {
            big: u64,
            blob: Vec<u8>,
            none: Option<i32>,
            ratio: f32,
            tags: Vec<&'static str>,
            top: f64,
        }
        let sample = Sample {
            big: u64::MAX,
            blob: vec![1, 2],
            none: None,
            ratio: 0.1,
            tags: vec!["a"],
            top: f64::INFINITY,
        };
        let expected = Record::new()
            .set("big", Value::Decimal("18446744073709551615".into()))
            .set("blob", vec![1u8, 2])
            .set("none", Value::Null)
            .set("ratio", 0.1)
            .set("tags", r#"["a"]"#)
            .set("top", f64::INFINITY);
        assert_eq!(sample.into_record(), Ok(expected));
        assert!((&7).into_record().is_err());
    }
}
