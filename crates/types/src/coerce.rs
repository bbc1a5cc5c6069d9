//! Turns what a caller gave into what a column holds, and that into the spelling of a key.

use crate::{Column, Equality, Kind, Result, RowBuilder, TableName, Value, ValueRef, error};

/// PostgreSQL's own limit on the exponent of an exact number. It also bounds a key's length.
const EXPONENT_MAX: i64 = 1000;
const SHOWN_CHARACTERS_MAX: usize = 60;

impl Column {
    /// `value` as this column's kind. Text is parsed, so that a command line can give any value.
    pub fn coerce(&self, table: &TableName, value: ValueRef<'_>) -> Result<Value> {
        self.convert(value).ok_or_else(|| {
            let wanted = match (self.kind, self.equality) {
                (_, Equality::Uuid) => "a UUID",
                (Kind::Int, _) => "a 64-bit integer",
                (Kind::Text | Kind::Other, _) => "a string",
                (Kind::Float | Kind::Decimal, _) => "a number",
                (Kind::Bool, _) => "true or false",
                (Kind::Bytes, _) => r"bytes, written like \x00ff",
            };
            let shown: String = value.to_string().chars().take(SHOWN_CHARACTERS_MAX).collect();
            let shown = if let ValueRef::Text(_) = value { format!("{shown:?}") } else { shown };
            let (name, type_name) = (self.name.escape_debug(), &self.type_name);
            error!(Invalid, "{table}.{name} is of type {type_name}: give {wanted}, not {shown}")
        })
    }

    fn convert(&self, value: ValueRef<'_>) -> Option<Value> {
        use ValueRef::{Bool, Bytes, Decimal, Float, Int, Null, Text};
        Some(match (self.kind, value) {
            (_, Null) => Value::Null,
            _ if self.equality == Equality::Uuid => Value::Text(uuid(value)?),
            (Kind::Other, _)
            | (Kind::Int, Int(_))
            | (Kind::Text, Text(_))
            | (Kind::Float, Float(_))
            | (Kind::Bool, Bool(_))
            | (Kind::Bytes, Bytes(_)) => value.into(),
            (Kind::Int, Text(text)) => Value::Int(text.parse().ok()?),
            (Kind::Int, Decimal(_) | Float(_)) => {
                Value::Int(normal_decimal(&value.to_string())?.parse().ok()?)
            }
            (Kind::Float, Int(number)) => Value::Float(number as f64),
            (Kind::Float, Text(text) | Decimal(text)) => {
                let number: f64 = text.parse().ok()?;
                let overflowed = number.is_infinite() && text.contains(|c: char| c.is_numeric());
                (!overflowed).then_some(Value::Float(number))?
            }
            (Kind::Decimal, Int(_) | Float(_) | Text(_) | Decimal(_)) => {
                let text = value.to_string();
                normal_decimal(&text).map(|_| Value::Decimal(text))?
            }
            (Kind::Bool, Text("true" | "t" | "1") | Int(1)) => Value::Bool(true),
            (Kind::Bool, Text("false" | "f" | "0") | Int(0)) => Value::Bool(false),
            (Kind::Bytes, Text(text)) => Value::Bytes(match text.strip_prefix("\\x") {
                Some(digits) => hex::decode(digits).ok()?,
                None => serde_json::from_str(text).ok()?,
            }),
            _ => return None,
        })
    }

    /// Appends a value of this column in the spelling that keys use.
    pub(crate) fn push_normal(&self, value: ValueRef<'_>, key: &mut RowBuilder) {
        match (self.equality, value) {
            (Equality::Padded, ValueRef::Text(text)) => {
                key.push(ValueRef::Text(text.trim_end_matches(' ')));
            }
            (Equality::Exact, ValueRef::Decimal(text)) => {
                key.push(ValueRef::Decimal(normal_decimal(text).as_deref().unwrap_or(text)));
            }
            _ => key.push(value),
        }
    }
}

fn uuid(value: ValueRef<'_>) -> Option<String> {
    let bytes = match value {
        ValueRef::Bytes(bytes) => bytes.to_vec(),
        ValueRef::Text(text) => hex::decode(text.trim_matches(['{', '}']).replace('-', "")).ok()?,
        _ => return None,
    };
    let mut text = hex::encode(<[u8; 16]>::try_from(bytes).ok()?);
    for hyphen in [8, 13, 18, 23] {
        text.insert(hyphen, '-');
    }
    Some(text)
}

/// The shortest spelling of an exact number that has no exponent.
pub(crate) fn normal_decimal(text: &str) -> Option<String> {
    let lower = text.to_ascii_lowercase();
    let (sign, unsigned) = match lower.strip_prefix('-') {
        Some(rest) => ("-", rest),
        None => ("", lower.strip_prefix('+').unwrap_or(&lower)),
    };
    match unsigned {
        "nan" if sign.is_empty() => return Some("NaN".to_owned()),
        "inf" | "infinity" => return Some(format!("{sign}Infinity")),
        _ => {}
    }
    let (mantissa, exponent) = unsigned.split_once('e').unwrap_or((unsigned, "0"));
    let exponent = exponent.parse().ok().filter(|e| (-EXPONENT_MAX..=EXPONENT_MAX).contains(e))?;
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let all = format!("{whole}{fraction}");
    if all.is_empty() || !all.bytes().all(|digit| digit.is_ascii_digit()) {
        return None;
    }
    let significant = all.trim_start_matches('0');
    let point = significant.len() as i64 - fraction.len() as i64 + exponent;
    let digits = significant.trim_end_matches('0');
    let zeros = |count: i64| "0".repeat(count as usize);
    Some(match digits.len() as i64 {
        0 => "0".to_owned(),
        _ if point <= 0 => format!("{sign}0.{}{digits}", zeros(-point)),
        length if point >= length => format!("{sign}{digits}{}", zeros(point - length)),
        _ => format!("{sign}{}.{}", &digits[..point as usize], &digits[point as usize..]),
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use ValueRef::{Bool, Decimal, Float, Int, Text};

    fn coerce(kind: Kind, value: ValueRef<'_>) -> Result<Value> {
        Column::new("c", kind, Equality::Exact, "x").coerce(&TableName::new("s", "t"), value)
    }

    #[test]
    fn values_convert_when_nothing_is_lost() {
        assert_eq!(coerce(Kind::Int, Decimal("3.0")), Ok(Value::Int(3)));
        assert_eq!(coerce(Kind::Decimal, Float(0.99)), Ok(Value::Decimal("0.99".into())));
        assert_eq!(coerce(Kind::Float, Text("-Infinity")), Ok(Value::Float(f64::NEG_INFINITY)));
        assert_eq!(coerce(Kind::Bytes, Text(r"\x00ff")), Ok(Value::Bytes(vec![0, 255])));
        assert_eq!(coerce(Kind::Bytes, Text("[]")), Ok(Value::Bytes(vec![])));
    }

    #[test]
    fn values_of_the_wrong_type_are_refused() {
        for (kind, value) in [
            (Kind::Int, Decimal("3.5")),
            (Kind::Int, Text("9223372036854775808")),
            (Kind::Int, Bool(true)),
            (Kind::Text, Int(5)),
            (Kind::Float, Text("1e999")),
            (Kind::Decimal, Text("1,5")),
            (Kind::Decimal, Text("1e999999999")),
            (Kind::Bool, Int(2)),
            (Kind::Bytes, Text("plain")),
        ] {
            assert!(coerce(kind, value).is_err(), "{kind:?} took {value:?}");
        }
        let error = coerce(Kind::Int, Text("one")).unwrap_err();
        assert_eq!(error.message(), r#"s.t.c is of type x: give a 64-bit integer, not "one""#);
    }
}
