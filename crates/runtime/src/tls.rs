//! TLS, from a folder with `ca.crt`, `tls.crt` and `tls.key`.
//!
//! Nodes' addresses come and go, so a node proves only that it is one: its certificate is signed
//! by the cluster's own authority, is for a server, and has the name [`NODE_NAME`].

use std::io;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::StreamExt;
use tokio_rustls::rustls::crypto::CryptoProvider;
use tokio_rustls::rustls::pki_types::pem::{self, PemObject};
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::{ClientConfig, RootCertStore, ServerConfig, crypto};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use crate::net::{Incoming, Network, Socket};
use rowhouse_types::{Error, Result, error};

/// The DNS name that every node's certificate has.
pub const NODE_NAME: &str = "rowhouse";
/// The authorities that are trusted.
pub const AUTHORITY: &str = "ca.crt";
/// The file with this process's own certificate chain.
pub const CERTIFICATE: &str = "tls.crt";
/// The file with that certificate's private key.
pub const KEY: &str = "tls.key";
/// The name by which TLS knows PostgreSQL's wire protocol.
pub const POSTGRES_PROTOCOL: &[u8] = b"postgresql";
/// The first byte of a TLS handshake.
pub const HANDSHAKE_START: u8 = 22;
/// How long a caller is given to finish its handshake.
pub const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
/// The most handshakes at once. Further callers wait to be accepted.
const HANDSHAKES_MAX: usize = 1024;

/// A network whose connections are all encrypted.
pub struct Secured {
    inner: Arc<dyn Network>,
    connector: TlsConnector,
    acceptor: Option<TlsAcceptor>,
}

impl Secured {
    /// Adds TLS to a client's network. A client has a certificate of its own only if its folder has
    /// one.
    pub fn client(inner: Arc<dyn Network>, folder: &Path) -> Result<Self> {
        let builder =
            ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
        let builder = builder.map_err(unusable)?.with_root_certificates(authorities(folder)?);
        let (certificate, key) = (folder.join(CERTIFICATE), folder.join(KEY));
        let mut config = match certificate.exists() {
            true => builder
                .with_client_auth_cert(chain(&certificate)?, private_key(&key)?)
                .map_err(mismatch(&certificate, &key))?,
            false => builder.with_no_client_auth(),
        };
        config.alpn_protocols = vec![b"h2".to_vec()];
        Ok(Self { inner, connector: Arc::new(config).into(), acceptor: None })
    }

    /// Adds TLS to a node's network. If it `is_mutual`, every caller needs a certificate from the
    /// same authority.
    pub fn node(inner: Arc<dyn Network>, folder: &Path, is_mutual: bool) -> Result<Self> {
        let callers = is_mutual.then(|| authorities(folder)).transpose()?;
        let acceptor = server(&folder.join(CERTIFICATE), &folder.join(KEY), callers, b"h2")?;
        Ok(Self { acceptor: Some(acceptor), ..Self::client(inner, folder)? })
    }
}

#[async_trait]
impl Network for Secured {
    async fn dial(&self, address: &str) -> io::Result<Box<dyn Socket>> {
        let (name, socket) = (
            ServerName::try_from(NODE_NAME).expect("it is a DNS name"),
            self.inner.dial(address).await?,
        );
        let failed = |cause| {
            io::Error::other(format!(
                "TLS failed, so the node has none or another authority's: {cause}"
            ))
        };
        Ok(Box::new(self.connector.connect(name, socket).await.map_err(failed)?))
    }

    async fn listen(&self, address: SocketAddr) -> io::Result<Incoming> {
        let acceptor = self.acceptor.clone().ok_or(io::ErrorKind::Unsupported)?;
        let handshake = move |accepted: io::Result<Box<dyn Socket>>| {
            let accept = accepted
                .map(|socket| tokio::time::timeout(HANDSHAKE_TIMEOUT, acceptor.accept(socket)));
            async { Some(Ok(Box::new(accept.ok()?.await.ok()?.ok()?) as Box<dyn Socket>)) }
        };
        let handshakes =
            self.inner.listen(address).await?.map(handshake).buffer_unordered(HANDSHAKES_MAX);
        Ok(handshakes.filter_map(std::future::ready).boxed())
    }
}

/// Serves one application protocol. With `callers`, each needs a certificate from one of those.
pub fn server(
    certificate: &Path,
    key: &Path,
    callers: Option<RootCertStore>,
    protocol: &[u8],
) -> Result<TlsAcceptor> {
    let verifier = match callers {
        Some(roots) => WebPkiClientVerifier::builder_with_provider(roots.into(), provider())
            .build()
            .map_err(unusable)?,
        None => WebPkiClientVerifier::no_client_auth(),
    };
    let builder =
        ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    let builder = builder.map_err(unusable)?.with_client_cert_verifier(verifier);
    let mut config = builder
        .with_single_cert(chain(certificate)?, private_key(key)?)
        .map_err(mismatch(certificate, key))?;
    config.alpn_protocols = vec![protocol.to_vec()];
    Ok(Arc::new(config).into())
}

/// The cryptography that every connection uses.
#[allow(deprecated, reason = "it has no post-quantum key exchange, but needs only a C compiler")]
pub fn provider() -> Arc<CryptoProvider> {
    crypto::ring::default_provider().into()
}

fn authorities(folder: &Path) -> Result<RootCertStore> {
    let (path, mut roots) = (folder.join(AUTHORITY), RootCertStore::empty());
    for certificate in chain(&path)? {
        roots.add(certificate).map_err(|cause| unreadable(&path, cause))?;
    }
    Ok(roots)
}

/// The certificates in a PEM file, of which there must be at least one.
pub fn chain(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    CertificateDer::pem_slice_iter(&read(path)?)
        .collect::<Result<Vec<_>, _>>()
        .and_then(|chain| if chain.is_empty() { Err(pem::Error::NoItemsFound) } else { Ok(chain) })
        .map_err(|cause| unreadable(path, cause))
}

/// The key in a PEM file. The parser's own words are left out of an error, since they can quote it.
pub fn private_key(path: &Path) -> Result<PrivateKeyDer<'static>> {
    PrivateKeyDer::from_pem_slice(&read(path)?)
        .map_err(|_| unreadable(path, "it holds no private key"))
}

fn read(path: &Path) -> Result<Vec<u8>> {
    rowhouse_config::toml_file::read(path).map(String::into_bytes)
}

/// The error for a PEM file that cannot be used.
pub fn unreadable(path: &Path, cause: impl std::fmt::Display) -> Error {
    error!(
        Invalid,
        "cannot read {}: {cause}; give a PEM file that is not encrypted",
        path.display()
    )
}

fn mismatch<E: std::fmt::Display>(certificate: &Path, key: &Path) -> impl Fn(E) -> Error {
    move |cause| {
        error!(Invalid, "{} is not the key of {}: {cause}", key.display(), certificate.display())
    }
}

fn unusable(cause: impl std::fmt::Display) -> Error {
    error!(Invalid, "TLS cannot be set up: {cause}; make new files with `rowhouse certificates`")
}
