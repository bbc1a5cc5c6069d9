//! Lets serde read a row.

use rowhouse_types::ValueRef;
use serde::de::value::{MapDeserializer, SeqDeserializer};
use serde::de::{Deserializer, Error as _, IntoDeserializer, Visitor};
use serde::forward_to_deserialize_any;
use serde_json::{Error, Result};

use crate::Row;

pub(crate) struct RowDeserializer<'a>(pub &'a Row);

struct Cell<'a> {
    column: &'a str,
    value: ValueRef<'a>,
}

impl<'a> RowDeserializer<'a> {
    fn cells(self) -> impl Iterator<Item = Cell<'a>> {
        self.0.iter().map(|(column, value)| Cell { column, value })
    }
}

impl<'a> Deserializer<'a> for RowDeserializer<'a> {
    type Error = Error;

    fn deserialize_any<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value> {
        MapDeserializer::new(self.cells().map(|cell| (cell.column, cell))).deserialize_any(visitor)
    }

    fn deserialize_tuple<V: Visitor<'a>>(self, _: usize, visitor: V) -> Result<V::Value> {
        SeqDeserializer::new(self.cells()).deserialize_any(visitor)
    }

    fn deserialize_newtype_struct<V: Visitor<'a>>(self, _: &str, visitor: V) -> Result<V::Value> {
        visitor.visit_newtype_struct(self)
    }

    forward_to_deserialize_any! {
        <W: Visitor<'a>>
        bool i8 i16 i32 i64 i128 u8 u16 u32 u64 u128 f32 f64 char str string bytes byte_buf option
        unit unit_struct seq tuple_struct map struct enum identifier ignored_any
    }
}

impl<'a> IntoDeserializer<'a, Error> for Cell<'a> {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

impl<'a> Cell<'a> {
    fn blame<T>(&self, result: Result<T>) -> Result<T> {
        result.map_err(|cause| Error::custom(format_args!("column {}: {cause}", self.column)))
    }

    /// Reads text as JSON, which an exact decimal also is.
    fn parsed<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value> {
        match self.value {
            ValueRef::Text(text) | ValueRef::Decimal(text) => {
                let mut json = serde_json::Deserializer::from_str(text);
                self.blame(
                    json.deserialize_any(visitor).and_then(|value| json.end().map(|()| value)),
                )
            }
            _ => self.deserialize_any(visitor),
        }
    }
}

macro_rules! forward_to_parsed {
    ($($method:ident($($ignored:ty),*))+) => {$(
        fn $method<V: Visitor<'a>>(self, $(_: $ignored,)* visitor: V) -> Result<V::Value> {
            self.parsed(visitor)
        }
    )+};
}

impl<'a> Deserializer<'a> for Cell<'a> {
    type Error = Error;

    fn deserialize_any<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value> {
        self.blame(match self.value {
            ValueRef::Bool(flag) => visitor.visit_bool(flag),
            ValueRef::Int(number) => visitor.visit_i64(number),
            ValueRef::Float(number) => visitor.visit_f64(number),
            ValueRef::Text(text) | ValueRef::Decimal(text) => visitor.visit_borrowed_str(text),
            ValueRef::Bytes(bytes) => visitor.visit_borrowed_bytes(bytes),
            _ => visitor.visit_unit(),
        })
    }

    fn deserialize_option<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value> {
        if self.value.is_null() { visitor.visit_none() } else { visitor.visit_some(self) }
    }

    fn deserialize_newtype_struct<V: Visitor<'a>>(self, _: &str, visitor: V) -> Result<V::Value> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_seq<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value> {
        match self.value {
            ValueRef::Bytes(bytes) => {
                self.blame(SeqDeserializer::new(bytes.iter().copied()).deserialize_any(visitor))
            }
            _ => self.parsed(visitor),
        }
    }

    fn deserialize_tuple<V: Visitor<'a>>(self, _: usize, visitor: V) -> Result<V::Value> {
        self.deserialize_seq(visitor)
    }

    fn deserialize_enum<V: Visitor<'a>>(
        self,
        name: &'static str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value> {
        match self.value {
            ValueRef::Text(text) if text.starts_with('{') => self.blame(
                serde_json::Deserializer::from_str(text).deserialize_enum(name, variants, visitor),
            ),
            ValueRef::Text(text) => self.blame(visitor.visit_enum(text.into_deserializer())),
            _ => self.deserialize_any(visitor),
        }
    }

    forward_to_parsed! {
        deserialize_i32() deserialize_i64() deserialize_u32() deserialize_u64() deserialize_f32()
        deserialize_f64() deserialize_map() deserialize_tuple_struct(&'static str, usize)
        deserialize_struct(&'static str, &'static [&'static str])
    }

    forward_to_deserialize_any! {
        <W: Visitor<'a>>
        bool i8 i16 i128 u8 u16 u128 char str string bytes byte_buf unit unit_struct identifier
        ignored_any
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use rowhouse_types::{Column, Equality, Kind, Schema, TableName, ValueRef};
    use serde::Deserialize;

    use crate::Row;

    fn row(cells: &[(&str, ValueRef<'_>)]) -> Row {
        let column = |(name, _): &(&str, _)| Column::new(name, Kind::Other, Equality::Opaque, "");
        let schema =
            Schema::new(TableName::new("s", "t"), cells.iter().map(column).collect(), &[0]);
        Row::new(Arc::new(schema), cells.iter().map(|(_, value)| *value).collect())
    }

    #[test]
    fn a_row_fills_a_struct_and_lends_it_strings() {
        #[derive(Debug, PartialEq, Deserialize)]
        enum Mood {
            Calm,
        }
        #[derive(Debug, PartialEq, Deserialize)]
        struct Sample<'a> {
            name: &'a str,
            price: f64,
            note: Option<String>,
            tags: Vec<u32>,
            blob: Vec<u8>,
            mood: Mood,
        }
        let row = row(&[
            ("unused", ValueRef::Int(1)),
            ("name", ValueRef::Text("x")),
            ("price", ValueRef::Decimal("0.99")),
            ("note", ValueRef::Null),
            ("tags", ValueRef::Text("[1, 2]")),
            ("blob", ValueRef::Bytes(&[7])),
            ("mood", ValueRef::Text("Calm")),
        ]);
        let (tags, blob) = (vec![1, 2], vec![7]);
        let expected = Sample { name: "x", price: 0.99, note: None, tags, blob, mood: Mood::Calm };
        assert_eq!(row.decode(), Ok(expected));
    }

    #[test]
    fn a_value_that_does_not_fit_names_its_column() {
        let error = row(&[("age", ValueRef::Int(300))]).decode::<(u8,)>().unwrap_err();
        assert!(error.message().contains("column age: invalid value: integer `300`"), "{error}");
    }
}
