//! Reads and writes a config as TOML, and points errors at its lines.

use std::collections::BTreeMap;
use std::path::Path;

use toml::de::{DeTable, DeValue};

use crate::config;
use crate::config::{Config, Fault, TableConfig};
use crate::group::{self, Designs};
use crate::toml_file::{self, line_at};
use rowhouse_types::scope::Scope;
use rowhouse_types::{Error, Result, TableName, error};

impl Config {
    /// Reads a TOML file, in UTF-8 or, with a byte-order mark, UTF-16.
    pub fn read(path: impl AsRef<Path>) -> Result<Self> {
        parse(&path.as_ref().display().to_string(), &toml_file::read(path.as_ref())?)
    }

    /// Reads TOML text.
    pub fn parse(toml: &str) -> Result<Self> {
        parse("the config", toml)
    }

    /// The config as TOML.
    pub fn to_toml(&self) -> String {
        toml::to_string(self).expect("every setting has a form in TOML")
    }
}

/// Reads and checks the text of `file`.
pub fn parse(file: &str, text: &str) -> Result<Config> {
    let (mut config, text) = toml_file::parse::<Config>(file, text)?;
    config.file = Some((file.to_owned(), text));
    groups(&config)?;
    Ok(config)
}

/// Whether a config has no settings at all, as that of an empty file or of comments alone.
pub fn is_empty(config: &Config) -> bool {
    config.to_toml() == Config::default().to_toml()
}

/// Checks a config, and returns its tables under the one spelling of their names.
pub fn tables(config: &Config) -> Result<BTreeMap<TableName, TableConfig>> {
    config::check(config).map_err(|fault| blame(config, fault))
}

/// Which tables a config lets be cached.
pub fn scope(config: &Config) -> Result<Scope> {
    config::scope(config).map_err(|fault| blame(config, fault))
}

/// Checks a config, and returns its cache groups.
pub fn groups(config: &Config) -> Result<Designs> {
    group::check(&config.groups, &tables(config)?).map_err(|fault| blame(config, fault))
}

/// A name and a text that [`parse`] reads as this config: its file's, unless code has changed it.
pub fn source(config: &Config) -> (String, String) {
    let toml = config.to_toml();
    let is_unchanged = |(_, text): &(String, String)| {
        toml::from_str::<Config>(text).is_ok_and(|read| read.to_toml() == toml)
    };
    config.file.clone().filter(is_unchanged).unwrap_or(("the config".to_owned(), toml))
}

/// The error for a fault, naming its file, line and key.
pub fn blame(config: &Config, (keys, problem): Fault) -> Error {
    let is_bare = |key: &str| key.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
    let shown = keys.iter().map(|key| if is_bare(key) { key.clone() } else { format!("{key:?}") });
    let path = shown.collect::<Vec<_>>().join(".");
    match &config.file {
        Some((file, text)) => {
            let line = line_at(text, offset_of(text, &keys).unwrap_or(0)).0;
            error!(Invalid, "{file}, line {line}, at {path}: {problem}")
        }
        None => error!(Invalid, "the config, at {path}: {problem}"),
    }
}

/// Where the deepest of `keys` that the text has is.
fn offset_of(text: &str, keys: &[String]) -> Option<usize> {
    let root = DeValue::Table(DeTable::parse(text).ok()?.into_inner());
    let found = keys.iter().scan(&root, |value, key| {
        let inner = value.get(key.as_str())?;
        *value = inner.get_ref();
        Some(inner.span().start)
    });
    found.last()
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    const SAMPLE: &str =
        "max_staleness = \"1s\"\n\n[tables.café]\nindexes = [\"a\", [\"b\", \"c\"]]\n";

    fn read(bytes: &[u8]) -> Result<Config> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, bytes).unwrap();
        Config::read(&file)
    }

    #[test]
    fn a_file_reads_the_same_however_it_was_saved() {
        let clean = SAMPLE.replace("café", "\"café\"");
        let windows = format!("\u{feff}{}", clean.replace('\n', "\r\n"));
        let utf16 =
            |bytes: fn(u16) -> [u8; 2]| windows.encode_utf16().flat_map(bytes).collect::<Vec<_>>();
        for bytes in
            [clean.into(), windows.clone().into(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)]
        {
            let config = read(&bytes).unwrap();
            assert_eq!(config.max_staleness, Some(Duration::from_secs(1)));
            assert_eq!(config.tables["café"].indexes, [vec!["a"], vec!["b", "c"]]);
            assert_eq!(Config::parse(&config.to_toml()).unwrap().tables, config.tables);
        }
        for bytes in [b"\n# caf\xe9\n", b"\r# caf\xe9\r"] {
            assert!(read(bytes).unwrap_err().message().contains("line 2: this is not UTF-8"));
        }
        let marked = read("# \u{fffd}\r[tables.a]\r".as_bytes()).unwrap();
        assert!(marked.tables.contains_key("a"));
    }

    #[test]
    fn an_error_names_its_file_line_and_key() {
        for (text, expected) in [
            (
                "[tables.a]\nlocking = 'rows'",
                "line 2, at `locking = 'rows'`: unknown variant `rows`",
            ),
            ("[tables.a]\nindex = []", "line 2, at `index = []`: unknown field `index`"),
            ("only =\u{a0}[]", "line 1, at `only =\u{a0}[]`: this line has a no-break space"),
            ("only = [“a”]", "line 1, at `only = [“a”]`: this line has curly quotes"),
            ("[tables.a]\nttl = 'soon'", "line 2, at `ttl = 'soon'`"),
            ("[tables.a]\ncopies = 'two'", "line 2, at `copies = 'two'`: copies must be a number"),
            (
                "[tables.a.eviction]\nbuckets = 0",
                "line 2, at tables.a.eviction.buckets: it must be from 2",
            ),
            ("\nexclude = ['a.b.c']", "line 2, at exclude: \"a.b.c\" is not a table name"),
            ("\nmax_staleness = '1ms'", "line 2, at max_staleness: it must be from 250ms"),
            ("[tables.'s.t']\n\nttl = '0s'", "line 3, at tables.\"s.t\".ttl: it must be more"),
            (
                "[tables.a]\n[tables.'public.a']",
                "line 2, at tables.\"public.a\": public.a is configured twice",
            ),
            ("\n[tables.a.loader]\nkey = ['k']", "line 2, at tables.a.loader: outside changes"),
        ] {
            let error = parse("x.toml", text).unwrap_err();
            assert!(error.message().starts_with(&format!("x.toml, {expected}")), "{error}");
        }
    }
}
