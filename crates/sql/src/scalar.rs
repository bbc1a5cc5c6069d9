//! Reads and compares the values that a footprint's conditions are made of.
//!
//! As everywhere in this crate, `None` means only that the answer is not certain.

use std::cmp::Ordering;

use rowhouse_types::selection::Scalar;
use rowhouse_types::{Value, ValueRef};

use crate::types::{Type, read_array, time};

/// The oid of `anyenum`, which the operators of all enums are declared for.
const ANY_ENUM: u32 = 3500;

/// The scalar that a type with this oid is.
pub fn with_oid(oid: u32) -> Option<Scalar> {
    if oid == ANY_ENUM { Some(Scalar::Label) } else { of(Type::with_oid(oid)) }
}

/// The scalar that the elements of an array type with this oid are.
pub fn of_elements(oid: u32) -> Option<Scalar> {
    of(Type::element_of(oid)?.1)
}

/// The scalar that has this name in a table's schema.
pub fn stored(type_name: &str) -> Option<Scalar> {
    of(Type::stored(type_name))
}

/// Reads a value of the type with this oid, or each element of an array. `is_utc` says whether a
/// time with no offset is in UTC.
pub fn read(oid: u32, bytes: &[u8], is_binary: bool, is_utc: bool) -> Option<Vec<Value>> {
    if let Some(element) = Type::element_of(oid) {
        return read_array(element, bytes, is_binary);
    }
    let of = Type::with_oid(oid);
    if is_binary {
        return Some(vec![of.read_binary(bytes)?]);
    }
    let text = str::from_utf8(bytes).ok()?;
    let in_utc = || {
        let micros =
            time::read(Type::Timestamp, text).filter(|_| is_utc && of == Type::TimestampTz);
        at(Scalar::TimestampTz, micros?)
    };
    Some(vec![of.read_text(text).or_else(in_utc)?])
}

/// Orders two values that are not NULL. Text and labels go by their bytes.
pub fn compare(scalar: Scalar, a: ValueRef<'_>, b: ValueRef<'_>) -> Option<Ordering> {
    kind(scalar).compare(a, b)
}

/// A date or a timestamp in microseconds since 2000. The two infinities are the extremes.
pub fn micros(scalar: Scalar, value: ValueRef<'_>) -> Option<i64> {
    match (value.as_str()?, scalar) {
        ("infinity", _) => Some(i64::MAX),
        ("-infinity", _) => Some(i64::MIN),
        (text, Scalar::Date) => time::read(Type::Timestamp, text),
        (text, _) => time::read(kind(scalar), text),
    }
}

/// The reverse of [`micros`]. A date must be at midnight.
pub fn at(scalar: Scalar, micros: i64) -> Option<Value> {
    let count = match scalar {
        Scalar::Date => Some(micros / time::DAY).filter(|_| micros % time::DAY == 0)?,
        _ => micros,
    };
    time::spell(kind(scalar), count).map(Value::Text)
}

fn of(kind: Type) -> Option<Scalar> {
    Some(match kind {
        Type::Bool => Scalar::Bool,
        Type::Int(_) => Scalar::Int,
        Type::Numeric => Scalar::Numeric,
        Type::Text => Scalar::Text,
        Type::Uuid => Scalar::Uuid,
        Type::Date => Scalar::Date,
        Type::Timestamp => Scalar::Timestamp,
        Type::TimestampTz => Scalar::TimestampTz,
        _ => return None,
    })
}

fn kind(scalar: Scalar) -> Type {
    match scalar {
        Scalar::Bool => Type::Bool,
        Scalar::Int => Type::Int(8),
        Scalar::Numeric => Type::Numeric,
        Scalar::Text | Scalar::Label => Type::Text,
        Scalar::Uuid => Type::Uuid,
        Scalar::Date => Type::Date,
        Scalar::Timestamp => Type::Timestamp,
        Scalar::TimestampTz => Type::TimestampTz,
    }
}
