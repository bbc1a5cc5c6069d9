//! The part of the catalog that users configure.

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use rowhouse_config::TokenConfig;
use rowhouse_config::file as config_file;
use rowhouse_config::group::Designs;
use rowhouse_config::{Config, LoaderConfig, TableConfig};
use rowhouse_types::scope::Scope;
use rowhouse_types::{NodeId, Schema, TableName};
use serde::{Deserialize, Serialize};

/// Every table's settings, and the loaders that nodes have in code.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Settings {
    /// Rises with every change.
    pub version: u64,
    /// The settings that came from the config.
    pub configured: Configured,
    /// The loaders that each node has.
    pub provided: BTreeMap<NodeId, Vec<CodeTable>>,
}

/// The config, but for `max_staleness`. It is stored as TOML, so that a new setting needs no new format.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Configured {
    /// Each table's settings, under its full name however the config spelled it.
    pub tables: BTreeMap<TableName, TableConfig>,
    /// The cache groups.
    pub groups: Arc<Designs>,
    /// The tokens with limited rights, by name.
    pub tokens: BTreeMap<String, TokenConfig>,
    /// The same as [`Config::replace_after`].
    pub replace_after: Option<Duration>,
    /// Which tables may be cached. A cluster at wire version 1 cannot read one that leaves any out.
    pub scope: Scope,
    /// The same as [`Config::compare`]. A cluster at wire version 1 cannot read it if it is set.
    pub compare: bool,
}

/// A table whose loader is in the program that embeds a node.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct CodeTable {
    /// The schema of the rows that the loader gives.
    pub schema: Arc<Schema>,
    /// Its `ttl`, unless the config gives one.
    pub ttl: Duration,
}

/// The settings that a table's cached rows depend on. They are dropped when it changes.
#[derive(Debug, PartialEq)]
pub struct Source {
    /// The table's schema, if its loader is in code.
    pub code: Option<Arc<Schema>>,
    /// Its loader, if one is declared.
    pub loader: Option<LoaderConfig>,
    /// How long a set may be served after its load began.
    pub ttl: Option<Duration>,
    /// Whether the config lets it be cached.
    pub is_admitted: bool,
}

impl Settings {
    /// A table's settings, or the defaults.
    pub fn table(&self, name: &TableName) -> &TableConfig {
        static DEFAULTS: LazyLock<TableConfig> = LazyLock::new(TableConfig::default);
        self.configured.tables.get(name).unwrap_or(&DEFAULTS)
    }

    /// Where a table's rows come from.
    pub fn source(&self, name: &TableName) -> Source {
        let code = self.provided.values().flatten().find(|table| table.schema.name == *name);
        let TableConfig { loader, ttl, .. } = self.table(name);
        let ttl = ttl.or(code.map(|table| table.ttl));
        Source {
            code: code.map(|table| table.schema.clone()),
            loader: loader.clone(),
            ttl,
            is_admitted: self.configured.scope.admits(name),
        }
    }

    /// Every table that some node has a loader for.
    pub fn code_tables(&self) -> Vec<CodeTable> {
        self.provided.values().flatten().cloned().collect()
    }
}

impl Configured {
    /// Checks a config.
    pub fn new(config: &Config) -> rowhouse_types::Result<Self> {
        Ok(Self {
            tables: config_file::tables(config)?,
            groups: config_file::groups(config)?.into(),
            tokens: config.tokens.clone(),
            replace_after: config.replace_after,
            scope: config_file::scope(config)?,
            compare: config.compare,
        })
    }

    /// The reverse of [`Configured::new`].
    pub fn to_config(&self) -> Config {
        let mut config = Config::default();
        config.replace_after = self.replace_after;
        let spell =
            |names: &Vec<TableName>| names.iter().map(|it| it.as_str().to_owned()).collect();
        (config.only, config.exclude) =
            (self.scope.only.as_ref().map(spell), spell(&self.scope.exclude));
        config.compare = self.compare;
        config.tokens.clone_from(&self.tokens);
        config.groups = self
            .groups
            .iter()
            .map(|(name, design)| (name.clone(), design.config.clone()))
            .collect();
        config.tables = self
            .tables
            .iter()
            .map(|(name, table)| (name.as_str().to_owned(), table.clone()))
            .collect();
        config
    }
}

impl From<Configured> for String {
    fn from(configured: Configured) -> Self {
        configured.to_config().to_toml()
    }
}

impl TryFrom<String> for Configured {
    type Error = rowhouse_types::Error;

    fn try_from(toml: String) -> Result<Self, Self::Error> {
        Self::new(&config_file::parse("the cluster's config", &toml)?)
    }
}
