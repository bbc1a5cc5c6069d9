//! Writes the store's values as PostgreSQL would send them.

use std::io::Write;

use bytes::BufMut;
use rowhouse_types::{Value, ValueRef};

use super::{Type, numeric, time};
use crate::environment::Spelling;

impl Type {
    pub fn write_text(
        self,
        value: ValueRef<'_>,
        spelling: Spelling,
        out: &mut Vec<u8>,
    ) -> Option<()> {
        let is_spelled_as_stored = match self {
            Self::Date | Self::Timestamp => spelling.dates,
            Self::TimestampTz => spelling.zoned,
            Self::Interval => spelling.intervals,
            Self::Float4 | Self::Float8 => spelling.floats,
            Self::Bytea => spelling.bytes,
            _ => self != Self::Other,
        };
        match Some(value).filter(|_| is_spelled_as_stored)? {
            ValueRef::Text(text) | ValueRef::Decimal(text) => out.extend(text.as_bytes()),
            ValueRef::Bool(flag) => out.push(if flag { b't' } else { b'f' }),
            ValueRef::Float(number) => out.extend(spell_float(number, self)?.as_bytes()),
            ValueRef::Int(number) => out.extend(itoa::Buffer::new().format(number).as_bytes()),
            other => write!(out, "{other}").ok()?,
        }
        Some(())
    }

    pub fn write_binary(self, value: ValueRef<'_>, out: &mut Vec<u8>) -> Option<()> {
        match (self, value) {
            (Self::Bool, ValueRef::Bool(flag)) => out.push(flag.into()),
            (Self::Int(width), ValueRef::Int(number)) => out.put_int(number, width),
            // Its sign and payload are not in its text.
            (_, ValueRef::Float(number)) if number.is_nan() => return None,
            (Self::Float8, ValueRef::Float(number)) => out.put_f64(number),
            // By way of its digits, since rounding twice can miss.
            (Self::Float4, ValueRef::Float(number)) => {
                out.put_f32(format!("{number:e}").parse().ok()?)
            }
            (Self::Numeric, ValueRef::Decimal(text)) => numeric::encode(text, out)?,
            (Self::Text | Self::Padded | Self::Label, ValueRef::Text(text)) => {
                out.extend(text.as_bytes())
            }
            (Self::Jsonb, ValueRef::Text(text)) => out.extend([1].iter().chain(text.as_bytes())),
            (Self::Uuid, ValueRef::Text(text)) => {
                out.extend(hex::decode(text.replace('-', "")).ok()?)
            }
            (Self::Bytea, ValueRef::Bytes(bytes)) => out.extend(bytes),
            (Self::Date, ValueRef::Text(text)) => out.put_int(time::read(self, text)?, 4),
            (_, ValueRef::Text(text)) if self.is_time() => out.put_i64(time::read(self, text)?),
            _ => return None,
        }
        Some(())
    }
}

/// The shortest digits that read back as the same number, where there is no doubt about them.
fn spell_float(number: f64, of: Type) -> Option<String> {
    if !number.is_finite() {
        return Some(Value::Float(number).to_string());
    }
    let scientific = format!("{number:e}");
    let (mantissa, exponent) = scientific.split_once('e')?;
    let (exponent, digits) =
        (exponent.parse::<i32>().ok()?, mantissa.bytes().filter(u8::is_ascii_digit).count());
    // PostgreSQL and Rust can differ over a large double whose digits fall just on the edge of its
    // interval, and over one that lies halfway between two spellings.
    let is_halfway =
        || format!("{:.30e}", number.abs())[digits + 2..32].bytes().all(|digit| digit == b'0');
    if of == Type::Float8 && (exponent >= 15 || digits > 15 && is_halfway()) {
        return None;
    }
    Some(match (-4..if of == Type::Float8 { 15 } else { 6 }).contains(&exponent) {
        true => number.to_string(),
        false => format!("{mantissa}e{exponent:+03}"),
    })
}
