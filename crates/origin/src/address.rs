//! What `--origin` names.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rowhouse_pgconn::{Config, Environment, is_conninfo};
use rowhouse_types::{Result, error};

use crate::Origin;
use crate::postgres::Postgres;
use crate::sqlite::Sqlite;

/// Where an origin is. It displays without its password.
#[derive(Clone)]
pub struct Address {
    url: String,
    kind: Kind,
}

#[derive(Clone)]
enum Kind {
    Postgres(Box<Config>),
    Sqlite(PathBuf),
}

impl Address {
    /// Reads `sqlite:PATH`, or whatever libpq takes: a URL, or keys and values.
    pub fn parse(url: &str) -> Result<Self> {
        if let Some(path) = url.strip_prefix("sqlite:") {
            return Self::sqlite(Path::new(path.strip_prefix("//").unwrap_or(path)));
        }
        if !is_conninfo(url) {
            return Err(error!(
                Invalid,
                "the origin is in no form that Rowhouse knows; write \
                 postgres://USER@HOST:PORT/DATABASE, key=value pairs, or sqlite:PATH"
            ));
        }
        let config = Config::parse(url, &Environment::current())?;
        Ok(Self { url: url.to_owned(), kind: Kind::Postgres(Box::new(config)) })
    }

    /// The SQLite database in this file.
    pub fn sqlite(path: &Path) -> Result<Self> {
        let absolute = std::path::absolute(path).ok().filter(|_| path != Path::new(":memory:"));
        let path = absolute.ok_or_else(|| {
            error!(
                Invalid,
                "a SQLite origin must be a file that nodes can share; write sqlite:PATH"
            )
        })?;
        Ok(Self { url: format!("sqlite:{}", path.display()), kind: Kind::Sqlite(path) })
    }

    /// The URL, if it holds no password and so may be stored and told to other nodes.
    pub fn shareable(&self) -> Option<&str> {
        match &self.kind {
            Kind::Postgres(config) if config.spells_password() => None,
            _ => Some(&self.url),
        }
    }

    /// The file, if this is SQLite.
    pub fn sqlite_path(&self) -> Option<&Path> {
        match &self.kind {
            Kind::Sqlite(path) => Some(path),
            Kind::Postgres(_) => None,
        }
    }

    /// The origin at this address. Nothing is connected until it is used. A missing SQLite file
    /// is made if `create` is set.
    pub fn open(&self, create: bool) -> Result<Arc<dyn Origin>> {
        Ok(match &self.kind {
            Kind::Postgres(config) => Arc::new(Postgres::new(Config::clone(config))),
            Kind::Sqlite(path) => Arc::new(Sqlite::new(path, create)?),
        })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.kind {
            Kind::Postgres(config) => config.fmt(f),
            Kind::Sqlite(_) => f.write_str(&self.url),
        }
    }
}

impl fmt::Debug for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_password_is_never_shown_or_shared() {
        for url in [
            "postgres://app:s3cret@db:5432/shop",
            "postgresql://app@db:5432/shop?password=s3cret",
            "user=app password=s3cret host=db port=5432 dbname=shop",
        ] {
            let address = Address::parse(url).unwrap();
            assert_eq!(format!("{address:?}"), "postgres://app@db:5432/shop");
            assert_eq!(address.shareable(), None);
        }
        for url in [
            "mysql://app:s3cret@db",
            "postgres://app:s3cret@db:port/shop",
            "postgres://app:p@s3cret@db/shop",
        ] {
            assert!(!Address::parse(url).unwrap_err().message().contains("s3cret"));
        }
    }

    #[test]
    fn an_origin_that_nodes_could_not_share_is_refused() {
        for url in ["sqlite:", "sqlite::memory:"] {
            assert!(Address::parse(url).is_err(), "{url}");
        }
    }
}
