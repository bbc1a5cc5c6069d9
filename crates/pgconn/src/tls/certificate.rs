//! What is read from a certificate here, and not by rustls.
//!
//! PostgreSQL's manual has its readers make certificates that libpq accepts and rustls does not: of
//! version 1, marked as their own authority, or with the host only as their common name.

use std::net::IpAddr;

use ring::digest;
use tokio_rustls::rustls::pki_types::{SignatureVerificationAlgorithm, UnixTime};
use x509_cert::certificate::Version;
use x509_cert::der::oid::{AssociatedOid, ObjectIdentifier};
use x509_cert::der::{self, Decode, Encode};
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::ext::pkix::{
    BasicConstraints, ExtendedKeyUsage, KeyUsage, NameConstraints, SubjectAltName,
};
use x509_cert::spki::AlgorithmIdentifierOwned;

const SERVER_AUTHENTICATION: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.6.1.5.5.7.3.1");

/// The extensions that are obeyed here. A certificate may insist on no other.
const OBEYED: [ObjectIdentifier; 4] =
    [BasicConstraints::OID, ExtendedKeyUsage::OID, KeyUsage::OID, SubjectAltName::OID];

pub(super) type Algorithms<'a> = &'a [&'static dyn SignatureVerificationAlgorithm];

#[derive(PartialEq)]
pub(super) struct Certificate(x509_cert::Certificate);

impl Certificate {
    pub fn read(bytes: &[u8]) -> der::Result<Self> {
        x509_cert::Certificate::from_der(bytes).map(Self)
    }

    /// Whether rustls refuses it as a server's, whoever has signed it.
    pub fn is_unusual(&self) -> bool {
        self.0.tbs_certificate().version() != Version::V3
            || self.extension::<BasicConstraints>().is_some_and(|it| it.ca)
    }

    pub fn is_valid_at(&self, now: UnixTime) -> bool {
        let validity = self.0.tbs_certificate().validity();
        let [start, end] =
            [validity.not_before, validity.not_after].map(|it| it.to_unix_duration());
        (start.as_secs()..=end.as_secs()).contains(&now.as_secs())
    }

    /// Whether it may be part of a server's chain, and has no restriction that is not checked here.
    pub fn is_fit_for_servers(&self) -> bool {
        let mut extensions = self.0.tbs_certificate().extensions().into_iter().flatten();
        extensions.all(|it| {
            OBEYED.contains(&it.extn_id) || !it.critical && it.extn_id != NameConstraints::OID
        }) && self
            .extension::<ExtendedKeyUsage>()
            .is_none_or(|it| it.0.contains(&SERVER_AUTHENTICATION))
    }

    /// Whether it may sign a chain that has this many other authorities below it. A root of version
    /// 1 has no way to say so, and is believed.
    pub fn may_issue(&self, below: usize, is_root: bool) -> bool {
        let allows = |it: BasicConstraints| {
            it.ca && it.path_len_constraint.is_none_or(|most| below <= most.into())
        };
        let is_old_root = is_root && self.0.tbs_certificate().version() == Version::V1;
        (is_old_root || self.extension().is_some_and(allows))
            && self.extension::<KeyUsage>().is_none_or(|it| it.key_cert_sign())
    }

    pub fn has_issued(&self, other: &Self, algorithms: Algorithms<'_>) -> bool {
        let named = spell(other.0.signature_algorithm());
        let named = algorithms.iter().filter(|it| *it.signature_alg_id() == named[..]);
        self.0.tbs_certificate().subject() == other.0.tbs_certificate().issuer()
            && other.0.tbs_certificate().to_der().is_ok_and(|signed| {
                let algorithms: Vec<_> = named.copied().collect();
                self.has_signed(&signed, other.0.signature().raw_bytes(), &algorithms)
            })
    }

    /// Whether its key has made a signature, by one of these algorithms.
    pub fn has_signed(&self, message: &[u8], signature: &[u8], algorithms: Algorithms<'_>) -> bool {
        let key = self.0.tbs_certificate().subject_public_key_info();
        let (kind, bits) = (spell(&key.algorithm), key.subject_public_key.raw_bytes());
        let mut fitting = algorithms.iter().filter(|it| *it.public_key_alg_id() == kind[..]);
        fitting.any(|algorithm| algorithm.verify_signature(bits, message, signature).is_ok())
    }

    pub fn public_key(&self) -> Vec<u8> {
        self.0.tbs_certificate().subject_public_key_info().to_der().unwrap_or_default()
    }

    /// The names that a host is compared with. As in libpq, the common name counts only if there is
    /// no alternative name of the host's kind.
    pub fn names_for(&self, host: &str, may_use_common_name: bool) -> Vec<String> {
        let (mut names, mut has_own_kind) = (Vec::new(), false);
        for name in self.extension::<SubjectAltName>().into_iter().flat_map(|it| it.0) {
            let (name, is_address) = match name {
                GeneralName::DnsName(name) => (Some(name.to_string()), false),
                GeneralName::IpAddress(bytes) => (address(bytes.as_bytes()), true),
                _ => continue,
            };
            has_own_kind |= is_address == host.parse::<IpAddr>().is_ok();
            names.extend(name);
        }
        if may_use_common_name && !has_own_kind {
            let common = self.0.tbs_certificate().subject().common_name().ok().flatten();
            names.extend(common.map(|name| name.value().into_owned()));
        }
        names
    }

    fn extension<'a, T: Decode<'a> + AssociatedOid>(&'a self) -> Option<T> {
        self.0.tbs_certificate().get_extension().ok().flatten().map(|(_, extension)| extension)
    }
}

/// Whether a certificate's name is that of a host. A leading `*` stands for one label.
pub(super) fn is_name_of(name: &str, host: &str) -> bool {
    match (host.parse::<IpAddr>(), name.strip_prefix("*.")) {
        (Ok(address), _) => name.parse() == Ok(address),
        (_, Some(domain)) => host
            .split_once('.')
            .is_some_and(|(label, rest)| !label.is_empty() && rest.eq_ignore_ascii_case(domain)),
        _ => name.eq_ignore_ascii_case(host),
    }
}

/// The hash by which SCRAM binds a login to a server's certificate (RFC 5929). It is the hash that
/// the certificate was signed with, but at least SHA-256. `None` if that is not known.
pub(crate) fn end_point_hash(certificate: &[u8]) -> Option<Vec<u8>> {
    let signed_by = Certificate::read(certificate).ok()?.0.signature_algorithm().oid.to_string();
    let by_rsa = signed_by.strip_prefix("1.2.840.113549.1.1.");
    let algorithm = match (by_rsa, signed_by.strip_prefix("1.2.840.10045.4.")) {
        (Some("4" | "5" | "11"), _) | (_, Some("1" | "3.2")) => &digest::SHA256,
        (Some("12"), _) | (_, Some("3.3")) => &digest::SHA384,
        (Some("13"), _) | (_, Some("3.4")) => &digest::SHA512,
        _ => return None,
    };
    Some(digest::digest(algorithm, certificate).as_ref().to_vec())
}

/// An algorithm's identifier as rustls has it: the encoded fields, with nothing around them.
fn spell(algorithm: &AlgorithmIdentifierOwned) -> Vec<u8> {
    [algorithm.oid.to_der(), algorithm.parameters.to_der()]
        .into_iter()
        .flatten()
        .flatten()
        .collect()
}

fn address(bytes: &[u8]) -> Option<String> {
    let short = <[u8; 4]>::try_from(bytes).map(IpAddr::from);
    short.or(<[u8; 16]>::try_from(bytes).map(IpAddr::from)).ok().map(|it| it.to_string())
}

#[cfg(test)]
mod tests {
    use super::is_name_of;

    #[test]
    fn a_wildcard_stands_for_one_label_of_a_name() {
        let fits = |host| is_name_of("*.db.test", host);
        assert!(
            fits("One.DB.test") && !["db.test", ".db.test", "a.b.db.test"].into_iter().any(fits)
        );
        assert!(is_name_of("::1", "0::1") && !is_name_of("*.0.0.1", "127.0.0.1"));
    }
}
