//! TLS, from a folder with `ca.crt`, `tls.crt` and `tls.key`.
//!
//! Nodes' addresses come and go, so a node proves only that it is one: its certificate is signed
//! by the cluster's own authority, is for a server, and has the name [`NODE_NAME`].
//!
//! The files may be replaced while a process runs. Each handshake uses the last ones that were found
//! usable, and a connection that is open is not disturbed.

use std::io;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::StreamExt;
use tokio_rustls::rustls::client::WebPkiServerVerifier;
use tokio_rustls::rustls::client::danger::ServerCertVerifier;
use tokio_rustls::rustls::crypto::CryptoProvider;
use tokio_rustls::rustls::pki_types::pem::{self, PemObject};
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::{ClientConfig, RootCertStore, ServerConfig, crypto};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use crate::net::{Incoming, Network, Socket};
use crate::watched::Watched;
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
    side: Side,
}

enum Side {
    Client(Watched<TlsConnector>),
    Node(Arc<Watched<NodeTls>>),
}

/// All that a node makes of its folder. It is replaced as a whole, so every port shows one certificate.
pub struct NodeTls {
    connector: TlsConnector,
    grpc: TlsAcceptor,
    /// For the HTTP port.
    pub https: TlsAcceptor,
    /// For the SQL port, unless that has a certificate of its own.
    pub sql: SqlServer,
    /// Whether a peer with the same authorities would have accepted the certificate when it was read.
    is_trusted: bool,
}

/// TLS for the SQL port.
#[derive(Clone)]
pub struct SqlServer {
    /// It takes the clients' handshakes.
    pub acceptor: TlsAcceptor,
    /// The certificate that clients are shown, in DER.
    pub certificate: CertificateDer<'static>,
}

impl Secured {
    /// Adds TLS to a client's network. A client has a certificate of its own only if its folder has
    /// one. The folder is looked at again before each connection.
    pub fn client(inner: Arc<dyn Network>, folder: &Path) -> Result<Self> {
        let (files, folder) = (files_in(folder), folder.to_owned());
        let connector = Watched::new("certificates", files, move |_| connector(&folder))?;
        Ok(Self { inner, side: Side::Client(connector) })
    }

    /// Adds TLS to a node's network. The node must refresh `tls` itself.
    pub fn node(inner: Arc<dyn Network>, tls: Arc<Watched<NodeTls>>) -> Self {
        Self { inner, side: Side::Node(tls) }
    }
}

#[async_trait]
impl Network for Secured {
    async fn dial(&self, address: &str) -> io::Result<Box<dyn Socket>> {
        let connector = match &self.side {
            Side::Client(connector) => {
                connector.refresh().await;
                TlsConnector::clone(&connector.get())
            }
            Side::Node(tls) => tls.get().connector.clone(),
        };
        let socket = self.inner.dial(address).await?;
        let failed = |cause| {
            io::Error::other(format!(
                "TLS failed, so the node has none or another authority's: {cause}"
            ))
        };
        Ok(Box::new(connector.connect(node_name(), socket).await.map_err(failed)?))
    }

    async fn listen(&self, address: SocketAddr) -> io::Result<Incoming> {
        let Side::Node(tls) = &self.side else { return Err(io::ErrorKind::Unsupported.into()) };
        let tls = tls.clone();
        let handshake = move |accepted: io::Result<Box<dyn Socket>>| {
            let accept = accepted.map(|socket| {
                tokio::time::timeout(HANDSHAKE_TIMEOUT, tls.get().grpc.accept(socket))
            });
            async { Some(Ok(Box::new(accept.ok()?.await.ok()?.ok()?) as Box<dyn Socket>)) }
        };
        let handshakes =
            self.inner.listen(address).await?.map(handshake).buffer_unordered(HANDSHAKES_MAX);
        Ok(handshakes.filter_map(std::future::ready).boxed())
    }
}

impl NodeTls {
    /// Reads a node's folder. If it `is_mutual`, every gRPC caller needs a certificate from one of the
    /// same authorities.
    pub fn watch(folder: &Path, is_mutual: bool) -> Result<Watched<Self>> {
        let (files, folder) = (files_in(folder), folder.to_owned());
        Watched::new("certificates", files, move |old| Self::read(&folder, is_mutual, old))
    }

    /// A certificate that the other nodes would turn away never takes the place of one that they accept.
    /// The node would go on over its open links, and be cut off at some later time.
    fn read(folder: &Path, is_mutual: bool, old: Option<&Self>) -> Result<Self> {
        let (certificate, key) = (folder.join(CERTIFICATE), folder.join(KEY));
        let callers = is_mutual.then(|| authorities(folder)).transpose()?;
        Ok(Self {
            grpc: server(&certificate, &key, callers, b"h2")?,
            https: server(&certificate, &key, None, b"http/1.1")?,
            sql: SqlServer::read(&certificate, &key)?,
            connector: connector(folder)?,
            is_trusted: match check_as_peer(folder) {
                Err(error) if old.is_some_and(|old| old.is_trusted) => return Err(error),
                checked => checked.is_ok(),
            },
        })
    }
}

impl SqlServer {
    /// Reads a certificate chain and a key that are for the SQL port alone.
    pub fn watch(certificate: PathBuf, key: PathBuf) -> Result<Watched<Self>> {
        let files = vec![certificate.clone(), key.clone()];
        Watched::new("SQL port's certificate", files, move |_| Self::read(&certificate, &key))
    }

    fn read(certificate: &Path, key: &Path) -> Result<Self> {
        let acceptor = server(certificate, key, None, POSTGRES_PROTOCOL)?;
        Ok(Self { acceptor, certificate: chain(certificate)?.swap_remove(0) })
    }
}

fn files_in(folder: &Path) -> Vec<PathBuf> {
    [AUTHORITY, CERTIFICATE, KEY].map(|name| folder.join(name)).into()
}

fn node_name() -> ServerName<'static> {
    ServerName::try_from(NODE_NAME).expect("it is a DNS name")
}

fn connector(folder: &Path) -> Result<TlsConnector> {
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
    Ok(Arc::new(config).into())
}

/// Judges a folder's certificate as another node with the same authorities would.
fn check_as_peer(folder: &Path) -> Result<()> {
    let (path, roots) = (folder.join(CERTIFICATE), authorities(folder)?);
    let verifier = WebPkiServerVerifier::builder_with_provider(roots.into(), provider());
    let (verifier, chain) = (verifier.build().map_err(unusable)?, chain(&path)?);
    let verdict =
        verifier.verify_server_cert(&chain[0], &chain[1..], &node_name(), &[], UnixTime::now());
    verdict.map(drop).map_err(|cause| {
        error!(
            Invalid,
            "other nodes would not accept {}: {cause}; give one that is in date, has the name \
             {NODE_NAME}, and is signed by an authority in {AUTHORITY}",
            path.display()
        )
    })
}

/// Serves one application protocol. With `callers`, each needs a certificate from one of those.
fn server(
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
        error!(
            Invalid,
            "{} is not the key of {}: {cause}; copy the two together",
            key.display(),
            certificate.display()
        )
    }
}

fn unusable(cause: impl std::fmt::Display) -> Error {
    error!(Invalid, "TLS cannot be set up: {cause}; make new files with `rowhouse certificates`")
}
