//! TLS to the server, from the files that libpq would use.

mod certificate;
mod verifier;

use std::io;
use std::net::Ipv4Addr;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use parking_lot::Mutex;
use rowhouse_runtime::net::Socket;
use rowhouse_runtime::tls::{POSTGRES_PROTOCOL, chain, private_key, provider, unreadable};
use rowhouse_types::{Error, Result, error};
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::client::Resumption;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, CertificateRevocationListDer, ServerName};
use tokio_rustls::rustls::sign::{CertifiedKey, SingleCertAndKey};
use tokio_rustls::rustls::{self, ClientConfig, version};

use self::certificate::Certificate;
pub(crate) use self::certificate::end_point_hash;
use self::verifier::{Trust, Verifier};
use crate::config::Host;

/// The values of `sslmode`, from the weakest.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Mode {
    Disable,
    Allow,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

/// The authorities that are trusted.
#[derive(Clone)]
pub(crate) enum Roots {
    System,
    /// If the file exists, the server's certificate is checked in every mode.
    File(PathBuf),
}

#[derive(Clone)]
pub(crate) struct TlsOptions {
    pub mode: Mode,
    /// Whether the handshake starts at once, with no request before it.
    pub is_direct: bool,
    pub sends_name: bool,
    /// The versions 1.x that are allowed.
    pub minor_versions: RangeInclusive<usize>,
    pub roots: Roots,
    pub revocations: Option<PathBuf>,
    pub revocations_folder: Option<PathBuf>,
    /// The client's certificate and its key, which are used if the first exists.
    pub identity: Option<(PathBuf, PathBuf)>,
}

/// Keeps what has been read from the files, until one of them changes.
#[derive(Default)]
pub(crate) struct Tls(Mutex<Option<Loaded>>);

#[derive(Clone)]
struct Loaded {
    /// When each file had last been modified.
    stamps: Vec<Option<SystemTime>>,
    trust: Option<Arc<Trust>>,
    identity: Option<Arc<CertifiedKey>>,
}

/// A connection whose TLS handshake is over.
pub(crate) struct Encrypted {
    pub socket: Box<dyn Socket>,
    pub server_certificate: CertificateDer<'static>,
    pub has_offered_certificate: bool,
}

impl Tls {
    pub async fn start(
        &self,
        options: &TlsOptions,
        host: &Host,
        socket: Box<dyn Socket>,
        may_identify: bool,
    ) -> Result<Encrypted> {
        let Loaded { trust, identity, .. } = self.current(options)?;
        let identity = identity.filter(|_| may_identify);
        let has_offered_certificate = identity.is_some();
        let name = (options.mode == Mode::VerifyFull).then(|| host.name.clone());
        let config = options.client_config(Verifier { trust, name }, identity)?;
        // No name is sent for an address, and the verifier has its own copy of the name.
        let name = ServerName::try_from(host.name.clone()).unwrap_or(Ipv4Addr::UNSPECIFIED.into());
        let connector = TlsConnector::from(Arc::new(config));
        let stream = connector.connect(name, socket).await.map_err(failed_handshake)?;
        let server_certificate = stream.get_ref().1.peer_certificates().and_then(<[_]>::first);
        let server_certificate = server_certificate
            .cloned()
            .ok_or_else(|| error!(Denied, "the server has shown no certificate"))?;
        Ok(Encrypted { socket: Box::new(stream), server_certificate, has_offered_certificate })
    }

    fn current(&self, options: &TlsOptions) -> Result<Loaded> {
        let modified = |file: &PathBuf| file.metadata().and_then(|it| it.modified()).ok();
        let stamps: Vec<_> = options.files().map(modified).collect();
        let mut last = self.0.lock();
        if let Some(loaded) = last.as_ref().filter(|loaded| loaded.stamps == stamps) {
            return Ok(loaded.clone());
        }
        let (trust, identity) = (options.trust()?.map(Arc::new), options.identity()?.map(Arc::new));
        Ok(last.insert(Loaded { stamps, trust, identity }).clone())
    }
}

impl TlsOptions {
    fn files(&self) -> impl Iterator<Item = &PathBuf> {
        let roots = if let Roots::File(file) = &self.roots { Some(file) } else { None };
        let identity = self.identity.iter().flat_map(|(certificate, key)| [certificate, key]);
        roots.into_iter().chain(&self.revocations).chain(&self.revocations_folder).chain(identity)
    }

    fn client_config(
        &self,
        verifier: Verifier,
        identity: Option<Arc<CertifiedKey>>,
    ) -> Result<ClientConfig> {
        let versions = [(2, &version::TLS12), (3, &version::TLS13)].into_iter();
        let versions = versions.filter(|(minor, _)| self.minor_versions.contains(minor));
        let builder = ClientConfig::builder_with_provider(provider())
            .with_protocol_versions(&versions.map(|(_, version)| version).collect::<Vec<_>>())
            .map_err(|cause| error!(Invalid, "TLS cannot be set up: {cause}"))?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));
        let mut config = match identity {
            Some(identity) => {
                builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(identity)))
            }
            None => builder.with_no_client_auth(),
        };
        config.alpn_protocols = vec![POSTGRES_PROTOCOL.to_vec()];
        (config.enable_sni, config.resumption) = (self.sends_name, Resumption::disabled());
        Ok(config)
    }

    fn trust(&self) -> Result<Option<Trust>> {
        let remedy =
            "give sslrootcert the file of the authority that has signed the server's certificate";
        let (roots, is_public) = match &self.roots {
            Roots::System => (rustls_native_certs::load_native_certs().certs, true),
            Roots::File(file) if file.exists() => (chain(file)?, false),
            Roots::File(_) if self.mode < Mode::VerifyCa => return Ok(None),
            Roots::File(file) => {
                let file = file.display();
                return Err(error!(
                    Invalid,
                    "there is no root certificate in {file}; {remedy}, or the word system"
                ));
            }
        };
        let trust = Trust::new(roots, self.revocation_lists()?, is_public);
        trust.map(Some).map_err(|cause| {
            error!(Invalid, "the root certificates cannot be used: {cause}; {remedy}")
        })
    }

    fn revocation_lists(&self) -> Result<Vec<CertificateRevocationListDer<'static>>> {
        let mut files: Vec<_> = self.revocations.iter().filter(|it| it.exists()).cloned().collect();
        if let Some(folder) = &self.revocations_folder {
            let entries = folder.read_dir().map_err(|cause| unreadable(folder, cause))?;
            files.extend(entries.flatten().map(|entry| entry.path()));
        }
        let mut lists = Vec::new();
        for file in &files {
            let found = CertificateRevocationListDer::pem_file_iter(file)
                .and_then(Iterator::collect::<Result<Vec<_>, _>>);
            lists.extend(found.map_err(|cause| unreadable(file, cause))?);
        }
        Ok(lists)
    }

    /// The key is compared with the certificate here, because rustls cannot read one of version 1.
    fn identity(&self) -> Result<Option<CertifiedKey>> {
        let Some((file, key_file)) = self.identity.as_ref().filter(|(file, _)| file.exists())
        else {
            return Ok(None);
        };
        let certificates = chain(file)?;
        let key = provider().key_provider.load_private_key(private_key(key_file)?);
        let key = key.map_err(|cause| unreadable(key_file, cause))?;
        let own = Certificate::read(&certificates[0]).map_err(|cause| unreadable(file, cause))?;
        match key.public_key() {
            Some(public) if *public != own.public_key()[..] => Err(mismatch(file, key_file)),
            _ => Ok(Some(CertifiedKey::new(certificates, key))),
        }
    }
}

fn mismatch(certificate: &Path, key: &Path) -> Error {
    let (certificate, key) = (certificate.display(), key.display());
    error!(Invalid, "{key} is not the key of {certificate}; correct sslkey or sslcert")
}

fn failed_handshake(cause: io::Error) -> Error {
    match cause.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(rustls::Error::General(problem)) => error!(Denied, "{problem}"),
        Some(other) => error!(Denied, "TLS failed: {other}; check sslmode and the certificates"),
        None => error!(Unavailable, "TLS failed: {cause}"),
    }
}
