//! TLS between SQL clients and the port.

use std::path::Path;
use std::sync::Arc;

use rowhouse_proto::{Result, error};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::pki_types::pem::{self, PemObject};
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::{ServerConfig, crypto};

use crate::Options;

pub(super) fn acceptor(options: &Options) -> Result<Option<TlsAcceptor>> {
    let (certificate, key) = match (&options.sql_certificate, &options.sql_key) {
        (Some(certificate), Some(key)) => (certificate, key),
        (None, None) => return Ok(None),
        _ => return Err(error!(Invalid, "TLS needs both --sql-certificate and --sql-key")),
    };
    let unreadable = |flag, path: &Path, cause: pem::Error| {
        error!(
            Invalid,
            "cannot read {flag} {}: {cause}; give a PEM file that is not encrypted",
            path.display()
        )
    };
    let chain = CertificateDer::pem_file_iter(certificate)
        .and_then(Iterator::collect::<Result<Vec<_>, _>>)
        .and_then(|chain| if chain.is_empty() { Err(pem::Error::NoItemsFound) } else { Ok(chain) })
        .map_err(|cause| unreadable("--sql-certificate", certificate, cause))?;
    let key =
        PrivateKeyDer::from_pem_file(key).map_err(|cause| unreadable("--sql-key", key, cause))?;
    #[allow(
        deprecated,
        reason = "it has no post-quantum key exchange, but needs only a C compiler"
    )]
    let provider = crypto::ring::default_provider();
    let mut config = ServerConfig::builder_with_provider(provider.into())
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key))
        .map_err(|cause| {
            error!(Invalid, "--sql-key is not the key of --sql-certificate: {cause}")
        })?;
    config.alpn_protocols = vec![b"postgresql".to_vec()];
    Ok(Some(Arc::new(config).into()))
}
