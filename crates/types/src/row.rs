//! Rows and keys, kept in their wire encoding: protobuf's `rowhouse.v1.Row`.

use std::borrow::Borrow;
use std::fmt;

use bytes::Bytes;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use smallvec::SmallVec;
use triomphe::ThinArc;

use crate::{Result, Value, ValueRef, error};

// Each tag is a field number times eight, plus a wire type.
const TAG_VALUE: u8 = 0x0a;
const TAG_INT: u8 = 0x08;
const TAG_TEXT: u8 = 0x12;
const TAG_FLOAT: u8 = 0x19;
const TAG_BOOL: u8 = 0x20;
const TAG_DECIMAL: u8 = 0x2a;
const TAG_BYTES: u8 = 0x32;

/// The values of one row, in its table's column order. A clone shares the bytes.
#[derive(Clone)]
pub struct Row(ThinArc<(), u8>);

/// A row that something else holds.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum RowRef<'a> {
    /// Its encoding, among other bytes.
    Packed(&'a [u8]),
    /// One with an allocation of its own.
    Shared(&'a Row),
}

impl<'a> RowRef<'a> {
    /// The encoding.
    #[inline]
    pub fn bytes(self) -> &'a [u8] {
        match self {
            Self::Packed(bytes) => bytes,
            Self::Shared(row) => row.bytes(),
        }
    }

    /// The values, in order.
    #[inline]
    pub fn values(self) -> impl Iterator<Item = ValueRef<'a>> + Clone {
        values(self.bytes())
    }

    /// The value of one column: NULL if there is no such column.
    #[inline]
    pub fn value(self, column: usize) -> ValueRef<'a> {
        let mut rest = self.bytes();
        for _ in 0..column {
            take_cell(&mut rest);
        }
        take_value(&mut rest).unwrap_or(ValueRef::Null)
    }

    /// The row, which is copied only if it is packed.
    #[inline]
    pub fn to_row(self) -> Row {
        match self {
            Self::Packed(bytes) => Row::trusted(bytes),
            Self::Shared(row) => row.clone(),
        }
    }
}

impl Row {
    /// Copies bytes that a node encoded.
    pub fn trusted(bytes: &[u8]) -> Self {
        Self(ThinArc::from_header_and_slice((), bytes))
    }

    /// Copies bytes that came from a caller.
    pub fn checked(bytes: &[u8]) -> Result<Self> {
        let mut rest = bytes;
        while !rest.is_empty() {
            take_value(&mut rest)
                .ok_or_else(|| error!(Invalid, "a row is not a valid rowhouse.v1.Row message"))?;
        }
        Ok(Self::trusted(bytes))
    }

    /// The encoding.
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.0.slice
    }

    /// The values, in order.
    #[inline]
    pub fn values(&self) -> impl Iterator<Item = ValueRef<'_>> + Clone {
        values(self.bytes())
    }

    /// The value of one column: NULL if there is no such column.
    #[inline]
    pub fn value(&self, column: usize) -> ValueRef<'_> {
        RowRef::Shared(self).value(column)
    }

    /// The encoding, for a message. It is shared, not copied.
    pub fn into_bytes(self) -> Bytes {
        Bytes::from_owner(self)
    }

    /// The memory that the row takes: its allocation, with the allocator's rounding.
    pub fn size(&self) -> usize {
        let counts = 2 * size_of::<usize>();
        (counts + self.0.slice.len()).next_multiple_of(16) * 17 / 16
    }
}

impl AsRef<[u8]> for Row {
    fn as_ref(&self) -> &[u8] {
        self.bytes()
    }
}

impl PartialEq for Row {
    fn eq(&self, other: &Self) -> bool {
        self.bytes() == other.bytes()
    }
}

impl Eq for Row {}

impl Serialize for Row {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(self.bytes())
    }
}

impl<'de> Deserialize<'de> for Row {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        <&[u8]>::deserialize(deserializer).map(Self::trusted)
    }
}

impl<'a> FromIterator<ValueRef<'a>> for Row {
    fn from_iter<I: IntoIterator<Item = ValueRef<'a>>>(values: I) -> Self {
        let mut row = RowBuilder::default();
        values.into_iter().for_each(|value| row.push(value));
        row.into_row()
    }
}

impl FromIterator<Value> for Row {
    fn from_iter<I: IntoIterator<Item = Value>>(values: I) -> Self {
        let mut row = RowBuilder::default();
        values.into_iter().for_each(|value| row.push(value.as_ref()));
        row.into_row()
    }
}

impl fmt::Debug for Row {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.values()).finish()
    }
}

/// The values that name a set, in the one spelling that [`crate::Schema::key_from`] gives them.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Key(SmallVec<[u8; 16]>);

impl Key {
    /// Copies a key that a node encoded.
    pub fn trusted(bytes: &[u8]) -> Self {
        Self(SmallVec::from_slice(bytes))
    }

    /// The values, in order.
    pub fn values(&self) -> impl Iterator<Item = ValueRef<'_>> + Clone {
        values(&self.0)
    }

    /// The encoding.
    #[inline]
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// The encoding, for a message.
    pub fn to_bytes(&self) -> Bytes {
        Bytes::copy_from_slice(&self.0)
    }
}

impl<'a> FromIterator<ValueRef<'a>> for Key {
    fn from_iter<I: IntoIterator<Item = ValueRef<'a>>>(values: I) -> Self {
        let mut key = RowBuilder::default();
        values.into_iter().for_each(|value| key.push(value));
        Self::trusted(key.as_bytes())
    }
}

impl Borrow<[u8]> for Key {
    #[inline]
    fn borrow(&self) -> &[u8] {
        &self.0
    }
}

/// The values with spaces between them, as the shell takes them.
impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, value) in self.values().enumerate() {
            write!(f, "{}{value}", if index == 0 { "" } else { " " })?;
        }
        Ok(())
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.values()).finish()
    }
}

/// Encodes values one at a time. Short rows need no allocation.
#[derive(Debug, Default)]
pub struct RowBuilder(SmallVec<[u8; 64]>);

impl RowBuilder {
    /// Appends a value.
    #[inline]
    pub fn push(&mut self, value: ValueRef<'_>) {
        match value {
            ValueRef::Int(value) => self.push_int(value),
            other => self.push_other(other),
        }
    }

    /// Most keys are integers, so this is apart from the rest, to be inlined into a hit.
    #[inline(always)]
    fn push_int(&mut self, value: i64) {
        let zigzag = ((value << 1) ^ (value >> 63)) as u64;
        let length = 1 + prost::encoding::encoded_len_varint(zigzag) as u8;
        for byte in [TAG_VALUE, length, TAG_INT] {
            self.0.push(byte);
        }
        self.push_varint(zigzag);
    }

    fn push_other(&mut self, value: ValueRef<'_>) {
        match value {
            ValueRef::Int(value) => self.push_int(value),
            ValueRef::Null => self.0.extend_from_slice(&[TAG_VALUE, 0]),
            ValueRef::Bool(value) => {
                self.0.extend_from_slice(&[TAG_VALUE, 2, TAG_BOOL, value.into()])
            }
            ValueRef::Float(value) => {
                self.0.extend_from_slice(&[TAG_VALUE, 9, TAG_FLOAT]);
                self.0.extend_from_slice(&value.to_le_bytes());
            }
            ValueRef::Decimal(value) => self.push_string(TAG_DECIMAL, value.as_bytes()),
            ValueRef::Text(value) => self.push_string(TAG_TEXT, value.as_bytes()),
            ValueRef::Bytes(value) => self.push_string(TAG_BYTES, value),
        }
    }

    fn push_string(&mut self, tag: u8, bytes: &[u8]) {
        let length = bytes.len() as u64;
        self.0.push(TAG_VALUE);
        self.push_varint(1 + prost::encoding::encoded_len_varint(length) as u64 + length);
        self.0.push(tag);
        self.push_varint(length);
        self.0.extend_from_slice(bytes);
    }

    #[inline]
    fn push_varint(&mut self, mut value: u64) {
        while value >= 0x80 {
            self.0.push(value as u8 | 0x80);
            value >>= 7;
        }
        self.0.push(value as u8);
    }

    /// The encoding so far.
    #[inline]
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// The row, in an allocation of just its size.
    pub fn into_row(self) -> Row {
        Row::trusted(&self.0)
    }
}

#[inline]
pub(crate) fn values(mut bytes: &[u8]) -> impl Iterator<Item = ValueRef<'_>> + Clone {
    std::iter::from_fn(move || take_value(&mut bytes))
}

#[inline]
fn take_value<'a>(bytes: &mut &'a [u8]) -> Option<ValueRef<'a>> {
    let Some((&tag, mut rest)) = take_cell(bytes)?.split_first() else {
        return Some(ValueRef::Null);
    };
    let value = match tag {
        TAG_INT => {
            let zigzag = take_varint(&mut rest)?;
            ValueRef::Int((zigzag >> 1) as i64 ^ -((zigzag & 1) as i64))
        }
        TAG_TEXT => ValueRef::Text(str::from_utf8(take_string(&mut rest)?).ok()?),
        TAG_FLOAT => ValueRef::Float(f64::from_le_bytes(rest.split_off(..8)?.try_into().ok()?)),
        TAG_BOOL => ValueRef::Bool(take_varint(&mut rest)? != 0),
        TAG_DECIMAL => ValueRef::Decimal(str::from_utf8(take_string(&mut rest)?).ok()?),
        TAG_BYTES => ValueRef::Bytes(take_string(&mut rest)?),
        _ => return None,
    };
    rest.is_empty().then_some(value)
}

#[inline]
fn take_cell<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    bytes.split_off_first().filter(|tag| **tag == TAG_VALUE)?;
    take_string(bytes)
}

#[inline]
fn take_string<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = usize::try_from(take_varint(bytes)?).ok()?;
    bytes.split_off(..length)
}

#[inline]
fn take_varint(bytes: &mut &[u8]) -> Option<u64> {
    let mut value = 0;
    for shift in (0..64).step_by(7) {
        let byte = *bytes.split_off_first()?;
        value |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(value);
        }
    }
    None
}
