//! A node's own token and TLS settings, and the rule that a port beyond loopback needs both.

use std::path::PathBuf;
use std::sync::Arc;

use rowhouse_runtime::net::{Dialer, Network};
use rowhouse_runtime::tls::{self, Secured};
use rowhouse_runtime::token::Token;
use rowhouse_types::{Result, error};
use tokio_rustls::TlsAcceptor;

use crate::api::Options;

/// Gossip is sealed with the token, so a short one could be guessed from a single datagram.
const EXPOSED_TOKEN_BYTES_MIN: usize = 16;

pub(crate) struct Security {
    /// Opens gRPC connections to other nodes. Its network also accepts them, with TLS if there is
    /// any.
    pub dialer: Dialer,
    pub token_sha256: Option<String>,
    pub https: Option<TlsAcceptor>,
    pub sql: Option<SqlTls>,
    /// Whether a port is open beyond loopback with no token or no TLS.
    pub is_exposed: bool,
}

/// TLS on the SQL port.
#[derive(Clone)]
pub(crate) struct SqlTls {
    pub acceptor: TlsAcceptor,
    /// The certificate that clients are shown, in DER.
    pub certificate: Vec<u8>,
}

impl SqlTls {
    fn new((certificate, key): (PathBuf, PathBuf)) -> Result<Self> {
        let acceptor = tls::server(&certificate, &key, None, tls::POSTGRES_PROTOCOL)?;
        Ok(Self { acceptor, certificate: tls::chain(&certificate)?[0].to_vec() })
    }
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
            sql: for_sql.map(SqlTls::new).transpose()?,
            is_exposed: open.is_some() && !is_secure,
        })
    }

    pub fn has_token(&self) -> bool {
        self.token_sha256.is_some()
    }
}
