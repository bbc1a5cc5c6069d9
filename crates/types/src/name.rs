//! Names of tables and columns, as users write them and as Rowhouse spells them.

use std::borrow::Borrow;
use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::{Error, Result, error};

const DEFAULT_SCHEMA: &str = "public";
const NAME_BYTES_MAX: usize = 512;

/// A table's name with its schema, in one spelling: `public.track`, `sales."order items"`.
///
/// Case is kept as written. A part needs double quotes only if it holds a dot or a quote.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct TableName(Arc<str>);

impl TableName {
    /// The name of `table` in `schema`, both as the origin stores them.
    pub fn new(schema: &str, table: &str) -> Self {
        Self(format!("{}.{}", spell(schema), spell(table)).into())
    }

    /// Reads `table` or `schema.table`.
    pub fn parse(text: &str) -> Result<Self> {
        if text.len() > NAME_BYTES_MAX {
            return Err(error!(TooLarge, "a table name may have {NAME_BYTES_MAX} bytes at most"));
        }
        match split(text).as_deref() {
            Some([table]) => Ok(Self::new(DEFAULT_SCHEMA, table)),
            Some([schema, table]) => Ok(Self::new(schema, table)),
            _ => Err(error!(
                Invalid,
                "{text:?} is not a table name; write TABLE or SCHEMA.TABLE, with double quotes \
                 around a part that holds a dot or a quote"
            )),
        }
    }

    /// The schema and the table, as the origin stores them.
    pub fn parts(&self) -> (String, String) {
        let mut parts = split(&self.0).unwrap_or_default().into_iter();
        (parts.next().unwrap_or_default(), parts.next().unwrap_or_default())
    }

    /// The table alone, if it is in the default schema.
    pub fn in_default_schema(&self) -> Option<String> {
        let (schema, table) = self.parts();
        (schema == DEFAULT_SCHEMA).then_some(table)
    }

    /// The one spelling, without the default schema.
    pub fn short(&self) -> &str {
        self.0.strip_prefix("public.").unwrap_or(&self.0)
    }

    /// The name in its canonical spelling, which is the same however it was written.
    #[inline]
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The error for a table that the origin lacks, given one whose name is nearly the same.
    pub fn unknown(&self, similar: Option<TableName>) -> Error {
        match similar {
            Some(similar) => {
                error!(UnknownTable, "the origin has no table {self}; did you mean {similar}?")
            }
            None => error!(
                UnknownTable,
                "the origin has no table {self}; check the name and its schema, or create it"
            ),
        }
    }
}

/// A column of a table.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ColumnName {
    /// The table.
    pub table: TableName,
    /// The column's name, as the origin stores it.
    pub column: String,
}

impl ColumnName {
    /// Reads `table.column` or `schema.table.column`.
    pub fn parse(text: &str) -> Result<Self> {
        let parts = split(text.trim()).filter(|_| text.len() <= 2 * NAME_BYTES_MAX);
        let (table, column) = match parts.as_deref() {
            Some([table, column]) => (TableName::new(DEFAULT_SCHEMA, table), column),
            Some([schema, table, column]) => (TableName::new(schema, table), column),
            _ => {
                return Err(error!(
                    Invalid,
                    "{text:?} is not a column; write TABLE.COLUMN or SCHEMA.TABLE.COLUMN"
                ));
            }
        };
        Ok(Self { table, column: column.clone() })
    }
}

/// As [`ColumnName::parse`] reads it.
impl fmt::Display for ColumnName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.table.short(), spell(&self.column))
    }
}

fn spell(part: &str) -> String {
    if part.contains(|c: char| matches!(c, '.' | '"' | '>') || c.is_whitespace()) {
        format!("\"{}\"", part.replace('"', "\"\""))
    } else {
        part.to_owned()
    }
}

fn split(text: &str) -> Option<Vec<String>> {
    let mut parts = vec![String::new()];
    let mut quoted = false;
    let mut characters = text.chars().peekable();
    while let Some(character) = characters.next() {
        match character {
            '\0' => return None,
            '"' if quoted && characters.next_if_eq(&'"').is_some() => parts.last_mut()?.push('"'),
            '"' => quoted = !quoted,
            '.' if !quoted => parts.push(String::new()),
            _ => parts.last_mut()?.push(character),
        }
    }
    (!quoted && parts.iter().all(|part| !part.is_empty())).then_some(parts)
}

impl Borrow<str> for TableName {
    #[inline]
    fn borrow(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for TableName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // Names reach logs and terminals, where a control character could forge a line.
        self.0.chars().try_for_each(|character| match character.is_control() {
            true => character.escape_default().fmt(f),
            false => fmt::Write::write_char(f, character),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_to_write_a_name_has_one_spelling() {
        for (written, spelled) in [
            ("track", "public.track"),
            (r#""public"."track""#, "public.track"),
            ("Sales.Track", "Sales.Track"),
            ("order items", r#"public."order items""#),
            (r#"a."b.""c""#, r#"a."b.""c""#),
        ] {
            let name = TableName::parse(written).unwrap();
            assert_eq!(name.as_str(), spelled);
            let (schema, table) = name.parts();
            assert_eq!(TableName::new(&schema, &table), name);
        }
    }

    #[test]
    fn malformed_names_are_refused() {
        for written in ["", ".", "a.", "a.b.c", "\"open", "\"\"", "a\0b"] {
            assert!(TableName::parse(written).is_err(), "{written:?}");
        }
    }

    #[test]
    fn a_name_cannot_forge_a_log_line() {
        assert_eq!(TableName::new("a", "b\nc").to_string(), r#"a."b\nc""#);
    }
}
