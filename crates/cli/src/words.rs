//! Reads the parts of a command: table names, key values and JSON rows.

use std::fmt;

use rowhouse_client::{Record, Result, Value};
use rowhouse_types::error;
use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

/// What is left of a line.
pub struct Words<'a>(&'a str);

/// A word as it was typed. Within either kind of quotes, a doubled quote stands for one.
pub struct Word<'a>(&'a str);

impl<'a> Words<'a> {
    pub fn new(line: &'a str) -> Self {
        Self(line)
    }

    pub fn next(&mut self) -> Result<Option<Word<'a>>> {
        let rest = self.0.trim_start();
        let (mut quote, mut previous) = (None, None);
        let end = rest.find(|character: char| {
            // An apostrophe inside a word, as in O'Brien, opens nothing.
            let may_open = previous.is_none_or(|p| p == character || p == '.' || p == '=');
            match quote {
                Some(open) if character == open => quote = None,
                None if may_open && matches!(character, '"' | '\'') => quote = Some(character),
                _ => {}
            }
            previous = Some(character);
            quote.is_none() && character.is_whitespace()
        });
        if let Some(open) = quote {
            return Err(error!(Invalid, "a {open} is never closed; close it"));
        }
        let (word, rest) = rest.split_at(end.unwrap_or(rest.len()));
        self.0 = rest;
        Ok((!word.is_empty()).then_some(Word(word)))
    }

    /// Takes the next word if it is `flag`.
    pub fn flag(&mut self, flag: &str) -> bool {
        let mut ahead = Self(self.0);
        let is_there = matches!(ahead.next(), Ok(Some(Word(word))) if word == flag);
        if is_there {
            *self = ahead;
        }
        is_there
    }

    /// Every remaining word.
    pub fn all(mut self) -> Result<Vec<Word<'a>>> {
        std::iter::from_fn(|| self.next().transpose()).collect()
    }

    /// The rest of the line, which may be in single quotes as it would be for a Unix shell.
    pub fn rest(self) -> &'a str {
        let rest = self.0.trim();
        rest.strip_prefix('\'').and_then(|rest| rest.strip_suffix('\'')).unwrap_or(rest)
    }
}

impl Word<'_> {
    pub fn as_str(&self) -> &str {
        self.0
    }

    /// Double quotes are part of a table's name, as in SQL.
    pub fn table(&self) -> String {
        self.inside('\'').unwrap_or_else(|| self.0.to_owned())
    }

    pub fn value(&self) -> Value {
        self.inside('"')
            .or_else(|| self.inside('\''))
            .map_or_else(|| bare_value(self.0), Value::Text)
    }

    /// Reads `COLUMN=VALUE`. Either side may be in quotes, or the whole in single ones.
    pub fn equality(&self) -> Option<(String, Value)> {
        if let Some(whole) = self.inside('\'') {
            return bare_equality(&whole);
        }
        let at =
            if self.0.starts_with('"') { self.0.find("\"=")? + 1 } else { self.0.find('=')? };
        let (column, value) = (Word(&self.0[..at]), Word(&self.0[at + 1..]));
        Some((column.inside('"').unwrap_or_else(|| column.0.to_owned()), value.value()))
    }

    fn inside(&self, quote: char) -> Option<String> {
        let inside = self.0.strip_prefix(quote)?.strip_suffix(quote)?;
        Some(inside.replace(&format!("{quote}{quote}"), &quote.to_string()))
    }
}

/// An integer if the word is spelled just as one is, so that `007` stays text.
pub fn bare_value(word: &str) -> Value {
    let number = word.parse::<i64>().ok().filter(|number| number.to_string() == word);
    number.map_or_else(|| word.into(), Value::Int)
}

pub fn bare_equality(word: &str) -> Option<(String, Value)> {
    word.split_once('=').map(|(column, value)| (column.to_owned(), bare_value(value)))
}

/// Gathers equalities. `None` stands for a word that is not one.
pub fn filter(equalities: impl IntoIterator<Item = Option<(String, Value)>>) -> Result<Record> {
    equalities.into_iter().try_fold(Record::new(), |filter, equality| match equality {
        Some((column, _)) if filter.get(&column).is_some() => {
            Err(error!(Invalid, "column {column:?} is given twice; give it once"))
        }
        Some((column, value)) => Ok(filter.set(column, value)),
        None => Err(error!(
            Invalid,
            "write each condition as COLUMN=VALUE, with quotes around a value that has spaces"
        )),
    })
}

/// Reads a JSON object. Numbers keep every digit, and nested JSON is kept as its text.
pub fn record(json: &str) -> Result<Record> {
    let mut reader = serde_json::Deserializer::from_str(json);
    let record = reader.deserialize_map(Columns).and_then(|record| reader.end().map(|()| record));
    record.map_err(|cause| {
        error!(
            Invalid,
            r#"the row cannot be read: {cause}; write it like {{"id": 1, "name": "Ada"}}"#
        )
    })
}

struct Columns;

impl<'de> Visitor<'de> for Columns {
    type Value = Record;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a JSON object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut columns: A) -> Result<Record, A::Error> {
        use serde::de::Error;
        const COLUMNS_MAX: usize = 2000;
        let mut record = Record::new();
        for _ in 0..=COLUMNS_MAX {
            let Some((name, raw)) = columns.next_entry::<String, &RawValue>()? else {
                return Ok(record);
            };
            if record.get(&name).is_some() {
                return Err(A::Error::custom(format_args!("column {name:?} is given twice")));
            }
            let value = match raw.get() {
                "null" => Value::Null,
                flag @ ("true" | "false") => Value::Bool(flag == "true"),
                text if text.starts_with('"') => {
                    Value::Text(serde_json::from_str(text).map_err(A::Error::custom)?)
                }
                nested if nested.starts_with(['[', '{']) => nested.into(),
                number => {
                    number.parse().map_or_else(|_| Value::Decimal(number.to_owned()), Value::Int)
                }
            };
            record = record.set(name, value);
        }
        Err(A::Error::custom(format_args!("it has more than {COLUMNS_MAX} columns")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quotes_group_words_and_keep_numbers_as_text() {
        let words = Words::new(r#" 7 007 "7" 'it''s here' O'Brien "" \x00 "#).all().unwrap();
        let texts = ["007", "7", "it's here", "O'Brien", "", r"\x00"].map(Value::from);
        assert_eq!(
            words.iter().map(Word::value).collect::<Vec<_>>(),
            [&[Value::Int(7)], &texts[..]].concat()
        );
        assert!(Words::new("'open").all().is_err());
    }

    #[test]
    fn an_equality_splits_at_its_first_equals_sign_outside_quotes() {
        let words = Words::new(r#"a=1 b='x y' "c=d"="7" 'e=f g' h=i=j k="#).all().unwrap();
        let expected = Record::new()
            .set("a", 1)
            .set("b", "x y")
            .set("c=d", "7")
            .set("e", "f g")
            .set("h", "i=j")
            .set("k", "");
        assert_eq!(filter(words.iter().map(Word::equality)), Ok(expected));
    }

    #[test]
    fn a_table_keeps_its_double_quotes() {
        let words = Words::new(r#"sales."order items" 'a b'"#).all().unwrap();
        assert_eq!(
            words.iter().map(Word::table).collect::<Vec<_>>(),
            [r#"sales."order items""#, "a b"]
        );
    }

    #[test]
    fn json_numbers_keep_every_digit() {
        let expected = Record::new()
            .set("a", Value::Decimal("12345678901234567890.120".into()))
            .set("b", i64::MIN)
            .set("c", r#"{"x": [1]}"#);
        let json = r#"{"a": 12345678901234567890.120, "b": -9223372036854775808, "c": {"x": [1]}}"#;
        assert_eq!(record(json), Ok(expected));
        for wrong in ["", "[1]", r#"{"a": 1} x"#, r#"{"a": 1, "a": 2}"#] {
            assert!(record(wrong).is_err(), "{wrong}");
        }
    }
}
