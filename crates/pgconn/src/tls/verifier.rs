//! Checks a server's certificate as far as `sslmode` asks.
//!
//! The chain is left to rustls, unless the server's own certificate is one that rustls never takes
//! and the roots are the user's own. The name is compared by libpq's rules.

use std::fmt;
use std::sync::Arc;

use rowhouse_runtime::tls::provider;
use tokio_rustls::rustls::client::danger::{
    HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier,
};
use tokio_rustls::rustls::client::{VerifierBuilderError, WebPkiServerVerifier};
use tokio_rustls::rustls::crypto::{
    WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key,
};
use tokio_rustls::rustls::pki_types::{
    CertificateDer, CertificateRevocationListDer, ServerName, UnixTime,
};
use tokio_rustls::rustls::{
    CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
};

use super::certificate::{Certificate, is_name_of};

/// The most authorities between an unusual certificate and its root.
const INTERMEDIATES_MAX: usize = 4;

/// The authorities that may have signed a server's certificate.
pub(super) struct Trust {
    standard: Arc<WebPkiServerVerifier>,
    /// The roots under which an unusual certificate is taken. There are none if there are lists of
    /// revocations, which only rustls checks.
    lenient_roots: Vec<Certificate>,
    /// Whether they are the system's, which are held to the web's rules.
    is_public: bool,
}

pub(super) struct Verifier {
    /// With none, any certificate is taken.
    pub trust: Option<Arc<Trust>>,
    /// The host that the certificate must be for.
    pub name: Option<String>,
}

impl Trust {
    pub fn new(
        roots: Vec<CertificateDer<'static>>,
        revocations: Vec<CertificateRevocationListDer<'static>>,
        is_public: bool,
    ) -> Result<Self, VerifierBuilderError> {
        let lenient_roots = roots.iter().filter(|_| !is_public && revocations.is_empty());
        let lenient_roots = lenient_roots.filter_map(|root| Certificate::read(root).ok()).collect();
        let mut store = RootCertStore::empty();
        store.add_parsable_certificates(roots);
        let builder = WebPkiServerVerifier::builder_with_provider(store.into(), provider());
        Ok(Self { standard: builder.with_crls(revocations).build()?, lenient_roots, is_public })
    }

    /// Follows the signatures from a server's certificate up to a root.
    fn check_unusual(
        &self,
        own: &Certificate,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<(), Error> {
        let intermediates: Vec<_> =
            intermediates.iter().map(|it| read(it)).collect::<Result<_, _>>()?;
        let is_usable = |it: &Certificate| it.is_valid_at(now) && it.is_fit_for_servers();
        if !own.is_valid_at(now) {
            return Err(CertificateError::Expired.into());
        }
        if !own.is_fit_for_servers() {
            return Err(CertificateError::InvalidPurpose.into());
        }
        if self.lenient_roots.contains(own) {
            return Ok(());
        }
        let mut last = own;
        for below in 0..=INTERMEDIATES_MAX {
            let is_issuer = |it: &Certificate, is_root| {
                is_usable(it)
                    && it.may_issue(below, is_root)
                    && it.has_issued(last, algorithms().all)
            };
            if self.lenient_roots.iter().any(|root| is_issuer(root, true)) {
                return Ok(());
            }
            let Some(issuer) = intermediates.iter().find(|it| is_issuer(it, false)) else { break };
            last = issuer;
        }
        Err(CertificateError::UnknownIssuer.into())
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        end_entity: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let Some(trust) = &self.trust else { return Ok(ServerCertVerified::assertion()) };
        let own = read(end_entity)?;
        let chain = match own.is_unusual() && !trust.lenient_roots.is_empty() {
            true => trust.check_unusual(&own, intermediates, now),
            false => trust
                .standard
                .verify_server_cert(end_entity, intermediates, name, ocsp, now)
                .map(drop),
        };
        match chain {
            // rustls compares the name last, so the chain is sound.
            Ok(())
            | Err(Error::InvalidCertificate(
                CertificateError::NotValidForName | CertificateError::NotValidForNameContext { .. },
            )) => {}
            Err(Error::InvalidCertificate(CertificateError::UnknownIssuer)) => {
                return Err(Error::General(
                    "the server's certificate is not signed by a trusted authority; give \
                     sslrootcert the file of the one that has signed it"
                        .into(),
                ));
            }
            Err(other) => return Err(other),
        }
        if let Some(host) = &self.name {
            let names = own.names_for(host, !trust.is_public);
            if !names.iter().any(|name| is_name_of(name, host)) {
                return Err(Error::General(format!(
                    "the server's certificate is for {names:?}, and not for {host}; connect by \
                     such a name, with hostaddr if need be, or use sslmode=verify-ca"
                )));
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let mut schemes =
            algorithms().mapping.iter().filter(|(scheme, _)| *scheme == signed.scheme);
        let own = read(certificate)?;
        match schemes.any(|(_, algorithms)| own.has_signed(message, signed.signature(), algorithms))
        {
            true => Ok(HandshakeSignatureValid::assertion()),
            false => Err(CertificateError::BadSignature.into()),
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let key = read(certificate)?.public_key().into();
        verify_tls13_signature_with_raw_key(message, &key, signed, &algorithms())
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        algorithms().supported_schemes()
    }
}

impl fmt::Debug for Verifier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Verifier").field("name", &self.name).finish_non_exhaustive()
    }
}

fn algorithms() -> WebPkiSupportedAlgorithms {
    provider().signature_verification_algorithms
}

fn read(certificate: &[u8]) -> Result<Certificate, Error> {
    Certificate::read(certificate).map_err(|_| CertificateError::BadEncoding.into())
}
