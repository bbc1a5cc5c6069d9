//! Cache groups: as the config gives them, and as they are once checked.

mod design;
mod zones;

use std::collections::BTreeMap;

use serde::{Deserialize, Deserializer, Serialize};

pub(crate) use self::design::check;
pub use self::design::{Constraint, Design, Designs};
use crate::config::is_default;

/// One cache group. `docs/cache-groups.md` describes each setting.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct GroupConfig {
    /// The columns whose values, once a query names them, bring rows in.
    #[serde(deserialize_with = "fills", serialize_with = "briefly")]
    pub fill: Vec<FillConfig>,
    /// Each is like `artist.artist_id -> album.artist_id`: for every value on the left among the
    /// group's rows, all rows with that value on the right are held too.
    pub constraints: Vec<String>,
    /// The most rows that one value may bring in: 10,000 unless set, and 100,000 at most.
    pub max_rows: Option<usize>,
    /// The most values that one node holds, besides the pinned ones.
    pub max_values: Option<usize>,
    /// The tables that are held whole or in part, by `table` or `schema.table`.
    #[serde(skip_serializing_if = "is_default")]
    pub tables: BTreeMap<String, GroupTableConfig>,
}

/// A fill column. Its values are written as text, whatever its type.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct FillConfig {
    /// `table.column` or `schema.table.column`.
    pub column: String,
    /// If given, no value but these and the pinned ones brings rows in.
    #[serde(default, deserialize_with = "some_values")]
    pub values: Option<Vec<String>>,
    /// These are loaded at once, and stay while they fit.
    #[serde(default, deserialize_with = "values", skip_serializing_if = "is_default")]
    pub pinned: Vec<String>,
}

/// How much of a table a group holds.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct GroupTableConfig {
    /// Whether every node holds all of it.
    #[serde(skip_serializing_if = "is_default")]
    pub whole: bool,
    /// The columns to hold, besides those that the group itself needs. By default, all.
    pub columns: Option<Vec<String>>,
    /// A condition that picks the rows to hold. In TOML this is `where`.
    #[serde(rename = "where")]
    pub filter: Option<String>,
}

impl From<&str> for FillConfig {
    fn from(column: &str) -> Self {
        Self { column: column.to_owned(), ..Self::default() }
    }
}

fn fills<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<FillConfig>, D::Error> {
    let read = |fill| match fill {
        toml::Value::String(column) => Ok(FillConfig::from(&*column)),
        toml::Value::Table(table) => table.try_into().map_err(|cause| cause.message().to_owned()),
        _ => Err(r#"a fill column is "table.column", or { column = "table.column", ... }"#.into()),
    };
    let fills = Vec::deserialize(deserializer)?.into_iter().map(read);
    fills.collect::<Result<_, String>>().map_err(serde::de::Error::custom)
}

fn briefly<S: serde::Serializer>(fills: &[FillConfig], serializer: S) -> Result<S::Ok, S::Error> {
    match fills.iter().all(|fill| fill.values.is_none() && fill.pinned.is_empty()) {
        true => serializer.collect_seq(fills.iter().map(|fill| &fill.column)),
        false => fills.serialize(serializer),
    }
}

fn values<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<String>, D::Error> {
    let spell = |value| match value {
        toml::Value::String(text) => Ok(text),
        toml::Value::Integer(_) | toml::Value::Boolean(_) => Ok(value.to_string()),
        _ => Err(serde::de::Error::custom("a value must be an integer, a boolean or a string")),
    };
    Vec::deserialize(deserializer)?.into_iter().map(spell).collect()
}

fn some_values<'de, D: Deserializer<'de>>(given: D) -> Result<Option<Vec<String>>, D::Error> {
    values(given).map(Some)
}
