//! A node's own tokens and TLS settings, and the rule that a port beyond loopback needs both.

use std::sync::Arc;
use std::time::Duration;

use rowhouse_config::toml_file;
use rowhouse_raft::Peers;
use rowhouse_runtime::net::{Dialer, Network};
use rowhouse_runtime::tls::{NodeTls, Secured, SqlServer};
use rowhouse_runtime::token::Tokens;
use rowhouse_runtime::watched::Watched;
use rowhouse_types::{Result, error};

use crate::api::Options;

/// Gossip is sealed with the token, so a short one could be guessed from a single datagram.
const EXPOSED_TOKEN_BYTES_MIN: usize = 16;

/// How often the files of the tokens and the certificates are looked at.
const RELOAD_PERIOD: Duration = Duration::from_secs(3);

pub(crate) struct Security {
    /// It opens and accepts gRPC connections, with TLS if there is any.
    network: Arc<dyn Network>,
    /// A node that starts with none never has any, and one that starts with some always has.
    pub tokens: Arc<Watched<Tokens>>,
    pub tls: Option<Arc<Watched<NodeTls>>>,
    pub sql: Option<SqlTls>,
    /// Whether a port is open beyond loopback with no token or no TLS.
    pub is_exposed: bool,
    has_files: bool,
}

/// Where TLS on the SQL port comes from.
#[derive(Clone)]
pub(crate) enum SqlTls {
    Node(Arc<Watched<NodeTls>>),
    Separate(Arc<Watched<SqlServer>>),
}

impl SqlTls {
    pub fn current(&self) -> SqlServer {
        match self {
            Self::Node(tls) => tls.get().sql.clone(),
            Self::Separate(server) => SqlServer::clone(&server.get()),
        }
    }
}

impl Security {
    pub fn new(options: &Options, network: Arc<dyn Network>) -> Result<Self> {
        let ports = [Some(options.listen), options.sql_listen, options.http_listen];
        let open = ports.into_iter().flatten().find(|address| !address.ip().is_loopback());
        let tokens = Arc::new(watch_tokens(options, open.is_some())?);
        let is_secure = options.tls.is_some() && are_strong(&tokens.get());
        if let Some(address) = open.filter(|_| !is_secure && !options.insecure) {
            return Err(error!(
                Invalid,
                "{address} is not a loopback address, so the node needs TLS and a token of \
                 {EXPOSED_TOKEN_BYTES_MIN} characters or more; set ROWHOUSE_TOKEN (see `rowhouse token`) and \
                 give --tls (see `rowhouse certificates`), or give --insecure"
            ));
        }
        if options.mutual_tls && options.tls.is_none() {
            return Err(error!(Invalid, "--mutual-tls needs --tls"));
        }
        let watch = |folder| NodeTls::watch(folder, options.mutual_tls).map(Arc::new);
        let tls = options.tls.as_deref().map(watch).transpose()?;
        let sql = match (options.sql_certificate.clone(), options.sql_key.clone()) {
            (Some(certificate), Some(key)) => {
                Some(SqlTls::Separate(SqlServer::watch(certificate, key)?.into()))
            }
            (None, None) => tls.clone().map(SqlTls::Node),
            _ => {
                return Err(error!(
                    Invalid,
                    "give both --sql-certificate and --sql-key, or neither"
                ));
            }
        };
        let network = match &tls {
            Some(tls) => Arc::new(Secured::node(network, tls.clone())),
            None => network,
        };
        let has_files = options.token_file.is_some() || sql.is_some();
        Ok(Self { network, tokens, tls, sql, is_exposed: open.is_some() && !is_secure, has_files })
    }

    /// Opens gRPC connections to other nodes, with the token that is now the first.
    pub fn dialer(&self) -> Dialer {
        Dialer { network: self.network.clone(), token: self.tokens.get().first().cloned() }
    }

    pub fn has_token(&self) -> bool {
        self.tokens.get().first().is_some()
    }

    /// Takes up the tokens and the certificates whenever their files change.
    pub async fn keep_current(&self, peers: &Peers) {
        if !self.has_files {
            return;
        }
        loop {
            tokio::time::sleep(RELOAD_PERIOD).await;
            self.tokens.refresh().await;
            peers.set_dialer(self.dialer());
            if let Some(tls) = &self.tls {
                tls.refresh().await;
            }
            if let Some(SqlTls::Separate(server)) = &self.sql {
                server.refresh().await;
            }
        }
    }
}

fn watch_tokens(options: &Options, is_open: bool) -> Result<Watched<Tokens>> {
    let (file, given) = (options.token_file.clone(), options.token.clone().unwrap_or_default());
    let needs_strong = is_open && !options.insecure;
    Watched::new("tokens", Vec::from_iter(file.clone()), move |old: Option<&Tokens>| {
        let Some(file) = &file else { return Tokens::new(&given) };
        let new = Tokens::new(&toml_file::read(file)?)?;
        let problem = match (old.map(Tokens::first), new.first()) {
            (Some(Some(_)), None) => "has no token; put one in it".to_owned(),
            (Some(None), Some(_)) => {
                "had no token when the node started; restart every node to begin using one"
                    .to_owned()
            }
            (Some(_), _) if needs_strong && !are_strong(&new) => format!(
                "has a token of under {EXPOSED_TOKEN_BYTES_MIN} characters; make one with `rowhouse token`"
            ),
            _ => return Ok(new),
        };
        Err(error!(Invalid, "{} {problem}", file.display()))
    })
}

/// Whether there are tokens, and all are long enough for a port beyond loopback.
fn are_strong(tokens: &Tokens) -> bool {
    tokens.first().is_some() && tokens.iter().all(|it| it.expose().len() >= EXPOSED_TOKEN_BYTES_MIN)
}
