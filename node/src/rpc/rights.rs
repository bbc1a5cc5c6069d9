//! What the holder of each token may do.

use std::collections::BTreeSet;

use rowhouse_proto::pb::call::Request;
use rowhouse_types::{Error, Result, TableName, error};

/// What a caller may do.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Rights {
    /// Those of the cluster's own token with this hash, or of anyone if the nodes have no token.
    All(Option<String>),
    /// Those of the token with this name in the config.
    Limited {
        name: String,
        sha256: String,
        is_read_only: bool,
        tables: Option<BTreeSet<TableName>>,
    },
}

impl Rights {
    /// Fails if the caller may not make this request. A query passes here, because its tables are
    /// known only once it has been parsed. So does a status, from which the caller's forbidden
    /// tables are removed.
    #[inline]
    pub fn check(&self, request: &Request) -> Result<()> {
        if let Self::All(_) = self {
            return Ok(());
        }
        let (read, write) = (
            |table: &String| self.read(table),
            |table: &String| self.write().and(self.read(table)),
        );
        match request {
            Request::Renew(_)
            | Request::Applied(_)
            | Request::Release(_)
            | Request::Status(_)
            | Request::Query(_) => Ok(()),
            Request::Read(request) => read(&request.table),
            Request::Peek(request) => read(&request.table),
            Request::Changes(request) => read(&request.table),
            Request::Invalidate(request) => write(&request.table),
            Request::Warm(request) => write(&request.table),
            Request::Commit(request) => {
                request.reads.iter().try_for_each(|set| read(&set.table))?;
                request.writes.iter().try_for_each(|row| write(&row.table))
            }
            // Even a shared lock keeps writers out.
            Request::Reserve(request) => {
                self.write()?;
                request.read.iter().chain(&request.written).try_for_each(read)
            }
            Request::Resolve(_) => self.write(),
            Request::Queries(_) | Request::Groups(_) => self.read_all(),
            Request::Apply(_)
            | Request::Config(_)
            | Request::Leave(_)
            | Request::Advise(_)
            | Request::Doctor(_) => self.operate(),
        }
    }

    pub fn read(&self, table: &str) -> Result<()> {
        let Self::Limited { tables: Some(tables), .. } = self else { return Ok(()) };
        let table = TableName::parse(table)?;
        tables.contains(&table).then_some(()).ok_or_else(|| self.denial(&format!("use {table}")))
    }

    pub fn read_all(&self) -> Result<()> {
        matches!(self, Self::All(_) | Self::Limited { tables: None, .. })
            .then_some(())
            .ok_or_else(|| self.denial("see every table"))
    }

    pub fn operate(&self) -> Result<()> {
        matches!(self, Self::All(_)).then_some(()).ok_or_else(|| self.denial("operate the cluster"))
    }

    fn write(&self) -> Result<()> {
        (!matches!(self, Self::Limited { is_read_only: true, .. }))
            .then_some(())
            .ok_or_else(|| self.denial("write"))
    }

    fn denial(&self, action: &str) -> Error {
        let name = if let Self::Limited { name, .. } = self { name } else { "" };
        error!(
            Denied,
            "the token {name:?} may not {action}; use another, or widen it in the config"
        )
    }
}
