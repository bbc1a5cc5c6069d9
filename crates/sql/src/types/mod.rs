//! PostgreSQL's types, as far as they are understood: reading their values, and writing them.
//!
//! Values are compared as the store has them, which for most types is PostgreSQL's own text in
//! UTC and ISO style. Only the plainest spelling of each is read. `None` is never an error here:
//! it leaves the query to PostgreSQL.

mod arithmetic;
mod decimal;
mod input;
mod loose;
mod numeric;
mod output;
pub(crate) mod time;

use std::cmp::Ordering;

use rowhouse_types::resolution::Attribute;
use rowhouse_types::{ValueRef, order};
use serde::{Deserialize, Serialize};

pub(crate) use self::arithmetic::{Cell, Sign};
pub(crate) use self::input::{array_elements, read_array};
pub use self::time::names_the_time;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Type {
    Bool,
    /// An integer of this many bytes.
    Int(usize),
    Float4,
    Float8,
    Numeric,
    /// `text` and `varchar`.
    Text,
    /// `char(n)`.
    Padded,
    Uuid,
    Bytea,
    Date,
    Time,
    Timestamp,
    TimestampTz,
    Interval,
    Jsonb,
    /// A type whose text depends on no setting, and whose binary form is the same as its text.
    Label,
    /// A type whose text depends on no setting.
    Verbatim,
    Other,
    /// Any of SQLite's, where each value has a type of its own.
    Loose,
}

/// Each type's id, the id of an array of it, and its names.
const KNOWN: &[(u32, u32, Type, &[&str])] = &[
    (16, 1000, Type::Bool, &["bool", "boolean"]),
    (17, 1001, Type::Bytea, &["bytea"]),
    (20, 1016, Type::Int(8), &["int8", "bigint"]),
    (21, 1005, Type::Int(2), &["int2", "smallint"]),
    (23, 1007, Type::Int(4), &["int4", "int", "integer"]),
    (25, 1009, Type::Text, &["text"]),
    (114, 199, Type::Label, &[]),
    (650, 651, Type::Verbatim, &[]),
    (700, 1021, Type::Float4, &[]),
    (701, 1022, Type::Float8, &[]),
    (829, 1040, Type::Verbatim, &[]),
    (869, 1041, Type::Verbatim, &[]),
    (1042, 1014, Type::Padded, &["bpchar"]),
    (1043, 1015, Type::Text, &["varchar"]),
    (1082, 1182, Type::Date, &["date"]),
    (1083, 1183, Type::Time, &[]),
    (1114, 1115, Type::Timestamp, &["timestamp"]),
    (1184, 1185, Type::TimestampTz, &["timestamptz"]),
    (1186, 1187, Type::Interval, &[]),
    (1700, 1231, Type::Numeric, &["numeric", "decimal"]),
    (2950, 2951, Type::Uuid, &["uuid"]),
    (3802, 3807, Type::Jsonb, &[]),
];

/// [`order::compare`] goes by a float first, which holds no longer number.
const ORDERED_DIGITS_MAX: usize = 300;

impl Type {
    pub fn of(column: &Attribute) -> Self {
        use Type::{Bool, Int, Jsonb, Numeric, Padded, Text, Uuid};
        match Self::element_of(column.type_oid) {
            _ if column.is_enum => Self::Label,
            Some((_, Bool | Int(_) | Numeric | Text | Padded | Uuid | Jsonb)) => Self::Verbatim,
            _ => Self::with_oid(column.type_oid),
        }
    }

    pub fn with_oid(oid: u32) -> Self {
        KNOWN.iter().find(|known| known.0 == oid).map_or(Self::Other, |known| known.2)
    }

    /// The type that has this name in a table's schema.
    pub fn stored(name: &str) -> Self {
        match name {
            "character varying" => Self::Text,
            "real" => Self::Float4,
            "double precision" => Self::Float8,
            "time without time zone" => Self::Time,
            "timestamp without time zone" => Self::Timestamp,
            "timestamp with time zone" => Self::TimestampTz,
            _ => Self::named(name).unwrap_or(Self::Other),
        }
    }

    pub fn is_exact_number(self) -> bool {
        matches!(self, Self::Int(_) | Self::Numeric)
    }

    /// Whether values of the two are compared as they are, with no cast that could change them.
    pub fn meets(self, other: Self) -> bool {
        self == other || self.is_exact_number() && other.is_exact_number()
    }

    pub fn named(name: &str) -> Option<Self> {
        KNOWN.iter().find(|known| known.3.contains(&name)).map(|known| known.2)
    }

    /// The id and the type of an array's elements.
    pub fn element_of(array_oid: u32) -> Option<(u32, Self)> {
        KNOWN.iter().find(|known| known.1 == array_oid).map(|known| (known.0, known.2))
    }

    pub fn is_time(self) -> bool {
        matches!(self, Self::Date | Self::Time | Self::Timestamp | Self::TimestampTz)
    }

    /// Whether [`Type::compare`] knows which values are equal. For text that takes a deterministic
    /// collation, and its order takes one that goes by bytes.
    pub fn is_comparable(self) -> bool {
        !matches!(self, Self::Interval | Self::Jsonb | Self::Label | Self::Verbatim | Self::Other)
    }

    /// As [`Type::compare`], for a condition. There SQLite may first convert text to a number.
    pub fn test(self, a: ValueRef<'_>, b: ValueRef<'_>) -> Option<Ordering> {
        self.compare(a, b).filter(|_| self != Self::Loose || loose::class(a) == loose::class(b))
    }

    /// Orders two values that are not NULL.
    pub fn compare(self, a: ValueRef<'_>, b: ValueRef<'_>) -> Option<Ordering> {
        match (a, b) {
            _ if self == Self::Loose => return Some(loose::compare(a, b)),
            (ValueRef::Int(a), ValueRef::Decimal(_)) => {
                return self.compare(ValueRef::Decimal(&a.to_string()), b);
            }
            (ValueRef::Decimal(_), ValueRef::Int(_)) => {
                return self.compare(b, a).map(Ordering::reverse);
            }
            _ => {}
        }
        let normal = |value| match (self, value) {
            (Self::Padded, ValueRef::Text(text)) => {
                Some(ValueRef::Text(text.trim_end_matches(' ')))
            }
            (Self::Date | Self::Timestamp | Self::TimestampTz, ValueRef::Text(text)) => {
                time::is_ordinary(text).then_some(value)
            }
            (_, ValueRef::Decimal(text)) => (text.len() <= ORDERED_DIGITS_MAX).then_some(value),
            _ => Some(value),
        };
        Some(order::compare(normal(a)?, normal(b)?))
    }
}
