//! The settings of a whole cluster, as TOML gives them and as code can.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::TokenConfig;
use crate::group::GroupConfig;
use rowhouse_types::scope::Scope;
use rowhouse_types::{Declared, DeclaredRows, TableName};

/// No lease in any cluster is longer than this.
pub const MAX_STALENESS_MAX: Duration = Duration::from_secs(30);
const MAX_STALENESS_RANGE: RangeInclusive<Duration> =
    Duration::from_millis(250)..=MAX_STALENESS_MAX;

/// The most lists of columns by which a table's sets are kept, besides its key. Each one costs
/// every change to the table a lookup.
pub const INDEXES_MAX: usize = 16;

const TOKENS_MAX: usize = 256;
const PATTERNS_MAX: usize = 1024;

/// The settings of a whole cluster. `docs/configuration.md` describes each.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Config {
    /// How long a change made straight in the database may take to show: 2 s at first, and from
    /// 250 ms to 30 s. A config that leaves it unset keeps the value that the cluster has.
    #[serde(with = "humantime_serde")]
    pub max_staleness: Option<Duration>,
    /// How long a node must stay dead before others take its place as a voter: 1 min unless set.
    #[serde(with = "humantime_serde")]
    pub replace_after: Option<Duration>,
    /// If this is set, only these tables are cached. In a name, `*` stands for any characters, as in
    /// `sales.*`.
    pub only: Option<Vec<String>>,
    /// The tables that are never cached or published, even if `only` has them. They are named alike.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub exclude: Vec<String>,
    /// If this is set, the SQL port passes every query on, and compares what it would have answered.
    #[serde(skip_serializing_if = "is_default")]
    pub compare: bool,
    /// Each table's settings, under `table` or `schema.table`. A table that is not here has the
    /// defaults.
    pub tables: BTreeMap<String, TableConfig>,
    /// The cache groups, by name.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub groups: BTreeMap<String, GroupConfig>,
    /// Tokens with fewer rights than the cluster's own, by name.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub tokens: BTreeMap<String, TokenConfig>,
    /// The name and the text of the file that this was read from, for errors to point into.
    #[serde(skip)]
    pub(crate) file: Option<(String, String)>,
}

/// One table's settings.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct TableConfig {
    /// Lists of columns whose sets are loaded up front. Others are loaded as they are asked for.
    #[serde(deserialize_with = "indexes", skip_serializing_if = "Vec::is_empty")]
    pub indexes: Vec<Vec<String>>,
    /// How long a set may be served after it was loaded.
    #[serde(with = "humantime_serde")]
    pub ttl: Option<Duration>,
    /// The most rows that one node holds. A row that is known to be absent counts as one.
    pub max_rows: Option<usize>,
    /// How long a node keeps a set that is not read from it.
    #[serde(with = "humantime_serde")]
    pub idle: Option<Duration>,
    /// Which sets go first when there is no room.
    #[serde(skip_serializing_if = "is_default")]
    pub eviction: EvictionConfig,
    /// How many nodes hold each set.
    #[serde(skip_serializing_if = "is_default")]
    pub copies: Copies,
    /// What a write locks.
    #[serde(skip_serializing_if = "is_default")]
    pub locking: Locking,
    /// How to read and write a table that is not simply one of the origin's. It needs a `ttl`.
    pub loader: Option<LoaderConfig>,
}

/// How a table's sets are evicted.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct EvictionConfig {
    /// Which sets go first.
    pub policy: Policy,
    /// How many grades of recency are told apart: 16 unless set, and from 2 to 1,024.
    pub buckets: u32,
    /// How often a new bucket is begun, and the table swept: 1 s unless set, and at least 100 ms.
    #[serde(with = "humantime_serde")]
    pub sweep_interval: Duration,
    /// How many sets one sweep looks at, to drop those that are idle or have expired: 10,000
    /// unless set, and from 1 to 100,000.
    pub sweep_amount: usize,
}

impl Default for EvictionConfig {
    fn default() -> Self {
        Self {
            policy: Policy::default(),
            buckets: 16,
            sweep_interval: Duration::from_secs(1),
            sweep_amount: 10_000,
        }
    }
}

/// Which sets are evicted first.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Policy {
    /// The sets that have been read least often lately go first, so that a scan displaces only
    /// itself.
    #[default]
    Frequency,
    /// The sets in the bucket that was read longest ago go first, as in segmented LRU.
    Lru,
}

/// How many nodes hold each of a table's sets.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase", expecting = r#"copies must be a number or "all""#)]
#[non_exhaustive]
pub enum Copies {
    /// Every node holds each set.
    All,
    /// This many nodes hold each set. The default is one.
    #[serde(untagged)]
    Count(usize),
}

impl Copies {
    /// The most nodes that this can mean.
    pub fn count(self) -> usize {
        if let Self::Count(count) = self { count } else { usize::MAX }
    }
}

impl Default for Copies {
    fn default() -> Self {
        Self::Count(1)
    }
}

/// What a write locks.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Locking {
    /// The rows that it names.
    #[default]
    Row,
    /// The whole table.
    Table,
}

/// A loader that is declared in SQL. Its rows are those of `from`, or those that `load` selects.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct LoaderConfig {
    /// The columns that tell rows apart.
    pub key: Vec<String>,
    /// A table or a view: by default, the one with this table's name.
    pub from: Option<String>,
    /// Some of its columns: by default, all.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub columns: Vec<String>,
    /// A condition that picks some of its rows. In TOML this is `where`.
    #[serde(rename = "where")]
    pub filter: Option<String>,
    /// A `SELECT` of all the rows, in place of `from`, `columns` and `where`.
    pub load: Option<String>,
    /// A statement that inserts or replaces one row, with `:column` for each value.
    pub store: Option<String>,
    /// A statement that deletes one row, with `:column` for each value of its key.
    pub delete: Option<String>,
}

/// What is wrong, and the path of keys to it.
pub type Fault = (Vec<String>, String);

impl Config {
    /// A table's settings, which are added if it has none.
    pub fn table(&mut self, name: &str) -> &mut TableConfig {
        let same = |known: &&String| {
            TableName::parse(known).is_ok_and(|known| Ok(known) == TableName::parse(name))
        };
        let name = self.tables.keys().find(same).map_or(name, String::as_str).to_owned();
        self.tables.entry(name).or_default()
    }
}

/// Checks all that can be checked without the origin, and spells the tables' names one way.
pub(crate) fn check(config: &Config) -> Result<BTreeMap<TableName, TableConfig>, Fault> {
    if let Some(bound) = config.max_staleness.filter(|bound| !MAX_STALENESS_RANGE.contains(bound)) {
        return Err((
            vec!["max_staleness".into()],
            format!("it must be from 250ms to 30s, not {bound:?}"),
        ));
    }
    if config.replace_after.is_some_and(|wait| wait < Duration::from_secs(1)) {
        return Err((vec!["replace_after".into()], "it must be at least 1s".into()));
    }
    check_tokens(&config.tokens)?;
    scope(config)?;
    let mut tables = BTreeMap::new();
    for (written, table) in &config.tables {
        let fault = |keys: &[&str], problem: String| {
            (["tables", written].iter().chain(keys).map(ToString::to_string).collect(), problem)
        };
        let name = TableName::parse(written).map_err(|error| fault(&[], error.to_string()))?;
        check_table(&name, table).map_err(|(keys, problem)| fault(keys, problem))?;
        if tables.insert(name.clone(), table.clone()).is_some() {
            return Err(fault(&[], format!("{name} is configured twice; merge the two")));
        }
    }
    Ok(tables)
}

pub(crate) fn scope(config: &Config) -> Result<Scope, Fault> {
    let patterns = |key: &str, written: &[String]| {
        let fault = |problem: String| (vec![key.to_owned()], problem);
        if written.len() > PATTERNS_MAX {
            return Err(fault(format!(
                "give {PATTERNS_MAX} names at most; a * can stand for many"
            )));
        }
        written
            .iter()
            .map(|it| TableName::parse(it).map_err(|error| fault(error.to_string())))
            .collect()
    };
    let only = config.only.as_deref().map(|only| patterns("only", only)).transpose()?;
    Ok(Scope { only, exclude: patterns("exclude", &config.exclude)? })
}

fn check_tokens(tokens: &BTreeMap<String, TokenConfig>) -> Result<(), Fault> {
    for (count, (name, token)) in tokens.iter().enumerate() {
        let fault = |key: &str, problem: String| {
            Err((vec!["tokens".into(), name.clone(), key.into()], problem))
        };
        let is_same = |other: &TokenConfig| other.sha256.eq_ignore_ascii_case(&token.sha256);
        if count == TOKENS_MAX {
            return fault("sha256", format!("give {TOKENS_MAX} tokens at most"));
        }
        if hex::decode(&token.sha256).map_or(true, |bytes| bytes.len() != 32) {
            return fault(
                "sha256",
                "it must be 64 hex digits; make a token with `rowhouse token NAME`".into(),
            );
        }
        if tokens.values().take(count).any(is_same) {
            return fault("sha256", "another token has the same; give each its own".into());
        }
        if let Some(error) =
            token.tables.iter().flatten().find_map(|table| TableName::parse(table).err())
        {
            return fault("tables", error.to_string());
        }
    }
    Ok(())
}

type TableFault = (&'static [&'static str], String);

fn check_table(name: &TableName, table: &TableConfig) -> Result<(), TableFault> {
    if table.indexes.len() > INDEXES_MAX || table.indexes.iter().any(Vec::is_empty) {
        return Err((
            &["indexes"],
            format!("give up to {INDEXES_MAX} indexes, each with a column"),
        ));
    }
    let is_span = |span: Duration| !span.is_zero() && span <= Duration::from_secs(365 * 86_400);
    let (span, eviction) = ("more than zero and at most 365 days", &table.eviction);
    let interval = eviction.sweep_interval;
    let rules: [(&[&str], bool, &str); 7] = [
        (&["ttl"], table.ttl.is_none_or(is_span), span),
        (&["idle"], table.idle.is_none_or(is_span), span),
        (&["max_rows"], table.max_rows != Some(0), "at least 1"),
        (&["copies"], table.copies.count() > 0, r#"at least 1, or "all""#),
        (&["eviction", "buckets"], (2..=1024).contains(&eviction.buckets), "from 2 to 1024"),
        (
            &["eviction", "sweep_interval"],
            is_span(interval) && interval.as_millis() >= 100,
            "from 100ms to 365 days",
        ),
        (
            &["eviction", "sweep_amount"],
            (1..=100_000).contains(&eviction.sweep_amount),
            "from 1 to 100000",
        ),
    ];
    if let Some((keys, _, allowed)) = rules.into_iter().find(|(_, holds, _)| !holds) {
        return Err((keys, format!("it must be {allowed}")));
    }
    if table.loader.is_some() && table.ttl.is_none() {
        let problem = "outside changes to a loader's rows are not streamed; give the table a ttl";
        return Err((&["loader"], problem.into()));
    }
    table.loader.as_ref().map_or(Ok(()), |loader| declare(name, loader).map(drop))
}

/// The loader of table `name`, in the form that an origin takes.
pub fn declare(name: &TableName, loader: &LoaderConfig) -> Result<Declared, TableFault> {
    if loader.key.is_empty() {
        return Err((
            &["loader"],
            r#"say which columns tell rows apart, like key = ["id"]"#.into(),
        ));
    }
    let statement = |sql: &String| sql.trim().trim_end_matches(';').to_owned();
    let rows = match &loader.load {
        Some(_)
            if loader.from.is_some() || loader.filter.is_some() || !loader.columns.is_empty() =>
        {
            return Err((
                &["loader", "load"],
                "it takes the place of from, columns and where; remove them".into(),
            ));
        }
        Some(select) => DeclaredRows::Query(statement(select)),
        None => {
            let from = loader.from.as_deref().map_or(Ok(name.clone()), TableName::parse);
            let from = from.map_err(|error| (&["loader", "from"][..], error.to_string()))?;
            DeclaredRows::Table {
                from,
                columns: loader.columns.clone(),
                filter: loader.filter.clone(),
            }
        }
    };
    let (store, delete) =
        (loader.store.as_ref().map(statement), loader.delete.as_ref().map(statement));
    Ok(Declared { key: loader.key.clone(), rows, store, delete })
}

pub(crate) fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

fn indexes<'de, D: serde::Deserializer<'de>>(
    deserializer: D,
) -> Result<Vec<Vec<String>>, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "an index must be a column's name, or a list of them")]
    enum Index {
        One(String),
        Many(Vec<String>),
    }
    let columns = |index| match index {
        Index::One(column) => vec![column],
        Index::Many(columns) => columns,
    };
    Ok(Vec::deserialize(deserializer)?.into_iter().map(columns).collect())
}
