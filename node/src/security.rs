//! What a node asks of those who reach it: a token, TLS, and the rights of each token.

use std::collections::BTreeSet;
use std::sync::Arc;

use rowhouse_proto::net::{Dialer, Network};
use rowhouse_proto::pb::call::Request;
use rowhouse_proto::tls::{self, Secured};
use rowhouse_proto::token::Token;
use rowhouse_proto::{Error, Result, TableName, error};
use tokio_rustls::TlsAcceptor;

use crate::Options;
use crate::context::Context;

/// Gossip is sealed with the token, so a short one could be guessed from a single datagram.
const EXPOSED_TOKEN_BYTES_MIN: usize = 16;

/// One node's own settings.
pub(crate) struct Security {
    /// For gRPC, to other nodes and from all callers.
    pub dialer: Dialer,
    token_sha256: Option<String>,
    pub https: Option<TlsAcceptor>,
    pub sql: Option<TlsAcceptor>,
    /// Whether a port is open beyond loopback with no token or no TLS.
    pub is_exposed: bool,
}

/// What a caller may do.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Rights {
    All,
    /// Those of the token with this name in the config.
    Limited {
        name: String,
        sha256: String,
        is_read_only: bool,
        tables: Option<BTreeSet<TableName>>,
    },
}

impl Security {
    pub fn new(options: &Options, network: Arc<dyn Network>) -> Result<Self> {
        let token = Token::new(options.token.as_deref().unwrap_or_default())?;
        let ports = [Some(options.listen), options.sql_listen, options.http_listen];
        let open = ports.into_iter().flatten().find(|address| !address.ip().is_loopback());
        let is_secure = options.tls.is_some()
            && token.as_ref().is_some_and(|it| it.expose().len() >= EXPOSED_TOKEN_BYTES_MIN);
        if let Some(address) = open.filter(|_| !is_secure && !options.insecure) {
            return Err(error!(
                Invalid,
                "{address} is not a loopback address, so the node needs TLS and a token of \
                 {EXPOSED_TOKEN_BYTES_MIN} characters or more; set ROWHOUSE_TOKEN (see `rowhouse token`) and \
                 give --tls (see `rowhouse certificates`), or give --insecure"
            ));
        }
        let own = options
            .tls
            .as_ref()
            .map(|folder| (folder.join(tls::CERTIFICATE), folder.join(tls::KEY)));
        let for_sql = match (&options.sql_certificate, &options.sql_key) {
            (Some(certificate), Some(key)) => Some((certificate.clone(), key.clone())),
            (None, None) => own.clone(),
            _ => {
                return Err(error!(
                    Invalid,
                    "give both --sql-certificate and --sql-key, or neither"
                ));
            }
        };
        let network = match (&options.tls, options.mutual_tls) {
            (Some(folder), is_mutual) => Arc::new(Secured::node(network, folder, is_mutual)?),
            (None, false) => network,
            (None, true) => return Err(error!(Invalid, "--mutual-tls needs --tls")),
        };
        Ok(Self {
            token_sha256: token.as_ref().map(Token::sha256),
            dialer: Dialer { network, token },
            https: own
                .map(|(certificate, key)| tls::server(&certificate, &key, None, b"http/1.1"))
                .transpose()?,
            sql: for_sql
                .map(|(certificate, key)| tls::server(&certificate, &key, None, b"postgresql"))
                .transpose()?,
            is_exposed: open.is_some() && !is_secure,
        })
    }

    pub fn has_token(&self) -> bool {
        self.token_sha256.is_some()
    }
}

impl Context {
    /// The rights of a caller who has given this `authorization` header.
    pub fn admit(&self, header: Option<&[u8]>) -> Result<Rights> {
        let shown = header.and_then(Token::from_header).map(|token| token.sha256());
        let rights = match (&self.security.token_sha256, shown) {
            (None, _) => Ok(Rights::All),
            (Some(own), Some(shown)) if *own == shown => Ok(Rights::All),
            (Some(_), Some(shown)) => self.rights_of(&shown).ok_or_else(|| {
                error!(Denied, "this cluster does not know that token; check ROWHOUSE_TOKEN")
            }),
            (Some(_), None) => {
                Err(error!(Denied, "this cluster needs a token; set ROWHOUSE_TOKEN"))
            }
        };
        self.count_refusal(rights)
    }

    /// Waits until a caller's token has lost or changed its rights.
    pub async fn revoked(&self, rights: &Rights) {
        let Rights::Limited { sha256, .. } = rights else { return std::future::pending().await };
        let mut catalog = self.groups.catalog().subscribe();
        while self.rights_of(sha256).as_ref() == Some(rights) && catalog.changed().await.is_ok() {}
    }

    pub fn count_refusal<T>(&self, result: Result<T>) -> Result<T> {
        result.inspect_err(|_| self.metrics.refusals.inc())
    }

    fn rights_of(&self, sha256: &str) -> Option<Rights> {
        let catalog = self.groups.catalog().state();
        let (name, token) = catalog
            .settings
            .configured
            .tokens
            .iter()
            .find(|(_, it)| it.sha256.eq_ignore_ascii_case(sha256))?;
        let tables = token
            .tables
            .as_ref()
            .map(|names| names.iter().filter_map(|it| TableName::parse(it).ok()).collect());
        Some(Rights::Limited {
            name: name.clone(),
            sha256: sha256.to_owned(),
            is_read_only: token.read_only,
            tables,
        })
    }
}

impl Rights {
    /// A query's tables are checked once it has been read, and a status is cut down to size.
    #[inline]
    pub fn check(&self, request: &Request) -> Result<()> {
        if *self == Self::All {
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
        matches!(self, Self::All | Self::Limited { tables: None, .. })
            .then_some(())
            .ok_or_else(|| self.denial("see every table"))
    }

    pub fn operate(&self) -> Result<()> {
        (*self == Self::All).then_some(()).ok_or_else(|| self.denial("operate the cluster"))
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
