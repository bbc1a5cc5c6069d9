//! One node's own settings.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;

use rowhouse_config::Config;
use rowhouse_config::file as config_file;
use rowhouse_runtime::net;
use rowhouse_types::{Result, error, limits};

use super::Loader;

const CONNECTIONS_MAX: usize = 1_000_000;

/// How to run a node. Start from [`Options::default`] and set what differs.
#[derive(Clone)]
#[non_exhaustive]
pub struct Options {
    /// gRPC on TCP, and gossip on the same UDP port. `127.0.0.1:7400` by default.
    pub listen: SocketAddr,
    /// Where other nodes and clients reach this one, if not at `listen`.
    pub advertise: Option<SocketAddr>,
    /// Nodes of the cluster to join, as `HOST:PORT`. With none, and no saved state, the node
    /// founds a cluster.
    pub join: Vec<String>,
    /// Any connection string of libpq's, such as `postgres://...`, or `sqlite:PATH`. By default it is
    /// the one that the node or its cluster already has, or else a new SQLite file in the data
    /// directory.
    pub origin: Option<String>,
    /// Whether to wait for a database that is down, as `rowhouse node` does. By default an embedded
    /// node fails to start.
    pub wait_for_origin: bool,
    /// Where the node keeps its state. `rowhouse-data/PORT` by default.
    pub data_dir: Option<PathBuf>,
    /// Replaces the config of the whole cluster, unless it is the one that this node last gave.
    pub config: Option<Config>,
    /// Tables whose rows come from this program, by name.
    pub loaders: BTreeMap<String, Arc<dyn Loader>>,
    /// The most memory for cached rows and SQL results. 1 GiB by default.
    pub memory_bytes: usize,
    /// Where to serve HTTP. By default an embedded node serves none.
    pub http_listen: Option<SocketAddr>,
    /// Where to serve PostgreSQL's wire protocol, if the origin is PostgreSQL. By default an
    /// embedded node does not.
    pub sql_listen: Option<SocketAddr>,
    /// A PEM file with the certificate chain for SQL clients, if it is not that of `tls`.
    pub sql_certificate: Option<PathBuf>,
    /// A PEM file with that certificate's private key.
    pub sql_key: Option<PathBuf>,
    /// The secret that nodes and clients must show. Every node has the same. While it is being
    /// replaced there may be up to four, one on each line: the node shows the first, and accepts all.
    pub token: Option<String>,
    /// A file that stands in for `token`, and that is read again when it changes.
    pub token_file: Option<PathBuf>,
    /// A folder with `ca.crt`, `tls.crt` and `tls.key`, for TLS on every port. They are read again
    /// when they change.
    pub tls: Option<PathBuf>,
    /// Whether gRPC callers need a certificate from the same authority too.
    pub mutual_tls: bool,
    /// Allows listening beyond loopback without a token and TLS.
    pub insecure: bool,
    /// The most SQL connections, and the most library clients. 8,192 by default.
    pub max_connections: usize,
    /// When founding a cluster, take the origin from whichever cluster has it.
    pub take_over: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            listen: (Ipv4Addr::LOCALHOST, 7400).into(),
            advertise: None,
            join: Vec::new(),
            origin: None,
            wait_for_origin: false,
            data_dir: None,
            config: None,
            loaders: BTreeMap::new(),
            memory_bytes: 1 << 30,
            http_listen: None,
            sql_listen: None,
            sql_certificate: None,
            sql_key: None,
            token: None,
            token_file: None,
            tls: None,
            mutual_tls: false,
            insecure: false,
            max_connections: limits::CONNECTIONS_DEFAULT,
            take_over: false,
        }
    }
}

impl Options {
    pub(crate) fn address(&self) -> SocketAddr {
        self.advertise.unwrap_or(self.listen)
    }

    pub(crate) fn data_dir(&self) -> PathBuf {
        let by_port = || ["rowhouse-data", &self.listen.port().to_string()].iter().collect();
        self.data_dir.clone().unwrap_or_else(by_port)
    }

    pub(crate) fn check(&self) -> Result<()> {
        if self.listen.port() == 0 || self.address().port() == 0 {
            return Err(error!(
                Invalid,
                "a node needs a fixed port, not 0; choose one with --listen"
            ));
        }
        if self.address().ip().is_unspecified() {
            return Err(error!(
                Invalid,
                "other nodes cannot reach this one at {}; say where they can with --advertise",
                self.address()
            ));
        }
        if !(1..=CONNECTIONS_MAX).contains(&self.max_connections) {
            return Err(error!(Invalid, "--max-connections must be from 1 to {CONNECTIONS_MAX}"));
        }
        self.config.as_ref().map(config_file::groups).transpose()?;
        self.join.iter().try_for_each(|seed| net::check_address(seed))
    }
}

/// Leaves out the token, and the origin, whose URL may hold a password.
impl std::fmt::Debug for Options {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let mut options = f.debug_struct("Options");
        options.field("listen", &self.listen).field("join", &self.join).finish_non_exhaustive()
    }
}
