//! Reads literals and parameters into values as the store has them.

use bytes::Buf;
use rowhouse_types::Value;

use super::{Type, numeric, time};

impl Type {
    pub fn read_text(self, text: &str) -> Option<Value> {
        Some(match self {
            Self::Bool => Value::Bool(match text {
                "t" | "true" | "TRUE" | "1" => true,
                "f" | "false" | "FALSE" | "0" => false,
                _ => return None,
            }),
            Self::Int(_) => self.take(Self::Int(8), Value::Int(text.parse().ok()?))?,
            Self::Numeric => Value::Decimal(numeric::is_plain(text).then(|| text.to_owned())?),
            Self::Text | Self::Padded => {
                Value::Text((!text.contains('\0')).then(|| text.to_owned())?)
            }
            Self::Uuid => {
                let has_hyphens =
                    [8, 13, 18, 23].iter().all(|at| text.as_bytes().get(*at) == Some(&b'-'));
                let digits =
                    if has_hyphens && text.len() == 36 { &text.replace('-', "") } else { text };
                return self.read_binary(&hex::decode(digits).ok()?);
            }
            Self::Bytea => Value::Bytes(hex::decode(text.strip_prefix("\\x")?).ok()?),
            Self::Date | Self::Timestamp | Self::TimestampTz => {
                Value::Text(time::spell(self, time::read(self, text)?)?)
            }
            _ => return None,
        })
    }

    pub fn read_binary(self, mut bytes: &[u8]) -> Option<Value> {
        let int = |mut bytes: &[u8], width| (bytes.len() == width).then(|| bytes.get_int(width));
        Some(match self {
            Self::Bool => Value::Bool(int(bytes, 1)? != 0),
            Self::Int(width) => Value::Int(int(bytes, width)?),
            Self::Numeric => return self.read_text(&numeric::decode(&mut bytes)?),
            Self::Text | Self::Padded => return self.read_text(str::from_utf8(bytes).ok()?),
            Self::Uuid => {
                let mut text = hex::encode(<[u8; 16]>::try_from(bytes).ok()?);
                [8, 13, 18, 23].into_iter().for_each(|at| text.insert(at, '-'));
                Value::Text(text)
            }
            Self::Bytea => Value::Bytes(bytes.to_vec()),
            Self::Date => Value::Text(time::spell(self, int(bytes, 4)?)?),
            Self::Timestamp | Self::TimestampTz => Value::Text(time::spell(self, int(bytes, 8)?)?),
            _ => return None,
        })
    }

    /// Casts a value of type `from` to this type, where that changes nothing but its form.
    pub fn take(self, from: Self, value: Value) -> Option<Value> {
        match (self, value) {
            (_, Value::Null) => Some(Value::Null),
            (Self::Int(width), Value::Int(number)) => {
                matches!(number >> (8 * width - 1), 0 | -1).then_some(Value::Int(number))
            }
            (Self::Numeric, Value::Int(number)) => Some(Value::Decimal(number.to_string())),
            // Whether spaces at the end count depends on which of the two types wins.
            (Self::Padded, Value::Text(text)) if matches!(from, Self::Text | Self::Padded) => {
                (!text.ends_with(' ')).then_some(Value::Text(text))
            }
            (_, value) => (self == from).then_some(value),
        }
    }
}

/// The elements of an array of one dimension, whose type has this id and is this.
pub(crate) fn read_array(
    (oid, element): (u32, Type),
    mut bytes: &[u8],
    is_binary: bool,
) -> Option<Vec<Value>> {
    if !is_binary {
        let elements = array_elements(str::from_utf8(bytes).ok()?)?.into_iter();
        return elements
            .map(|text| text.map_or(Some(Value::Null), |text| element.read_text(&text)))
            .collect();
    }
    let mut word = || bytes.try_get_u32().ok();
    let count = match (word()?, word()?, word()?) {
        (0, 0 | 1, of) if of == oid => 0,
        (1, 0 | 1, of) if of == oid => word().filter(|_| matches!(word(), Some(0 | 1)))?,
        _ => return None,
    };
    let read = |_| match bytes.try_get_i32().ok()? {
        -1 => Some(Value::Null),
        length => element.read_binary(bytes.split_off(..usize::try_from(length).ok()?)?),
    };
    (0..count).map(read).collect::<Option<_>>().filter(|_| bytes.is_empty())
}

/// The elements of an array of one dimension, in text as PostgreSQL writes one.
pub(crate) fn array_elements(text: &str) -> Option<Vec<Option<String>>> {
    let (mut rest, mut elements) = (text.strip_prefix('{')?.strip_suffix('}')?, Vec::new());
    while !rest.is_empty() {
        if !elements.is_empty() {
            rest = rest.strip_prefix(',')?;
        }
        if let Some(quoted) = rest.strip_prefix('"') {
            let (mut characters, mut element) = (quoted.chars(), String::new());
            loop {
                match characters.next()? {
                    '"' => break,
                    '\\' => element.push(characters.next()?),
                    other => element.push(other),
                }
            }
            elements.push(Some(element));
            rest = characters.as_str();
        } else {
            let bare;
            (bare, rest) = rest.split_at(rest.find(',').unwrap_or(rest.len()));
            if bare.is_empty() || bare.contains(|c: char| c <= ' ' || "{}\"\\".contains(c)) {
                return None;
            }
            elements.push((!bare.eq_ignore_ascii_case("null")).then(|| bare.to_owned()));
        }
    }
    Some(elements)
}
