//! Lets a client's certificate mark its role extension as critical.
//!
//! rustls refuses every critical extension that it does not know, and cannot be told of one. So it
//! is shown a copy with that one flag cleared, and the issuer's signature is checked with the flag
//! set again. All else is verified as ever.

use std::sync::{Arc, LazyLock};

use rustls::client::danger::HandshakeSignatureValid;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::{
    AlgorithmIdentifier, CertificateDer, InvalidSignature, SignatureVerificationAlgorithm, UnixTime,
};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{DigitallySignedStruct, DistinguishedName, Error, SignatureScheme};

/// These bytes stand before the flag in DER: the role's identifier, 1.3.6.1.4.1.50316.802.1, and the head of a
/// boolean.
const BEFORE_FLAG: [u8; 15] = [6, 11, 0x2b, 6, 1, 4, 1, 0x83, 0x89, 0x0c, 0x86, 0x22, 1, 1, 1];
const CRITICAL: u8 = 0xff;
const NOT_CRITICAL: u8 = 0;

/// Returns a copy with the flag set to `value`, or `None` unless the flag stands in `der` exactly once, with the
/// other value.
fn with_flag(der: &[u8], value: u8) -> Option<Vec<u8>> {
    let mut places = der.windows(BEFORE_FLAG.len()).enumerate().filter(|(_, window)| *window == BEFORE_FLAG);
    let (Some((start, _)), None) = (places.next(), places.next()) else { return None };
    let mut changed = der.to_vec();
    *changed.get_mut(start + BEFORE_FLAG.len()).filter(|flag| **flag == !value)? = value;
    Some(changed)
}

fn without_flag<'a>(certificate: &CertificateDer<'a>) -> CertificateDer<'a> {
    with_flag(certificate, NOT_CRITICAL).map_or_else(|| certificate.clone(), CertificateDer::from)
}

/// An algorithm that also takes a signature made with the flag set.
#[derive(Debug)]
struct FlagRestoring(&'static dyn SignatureVerificationAlgorithm);

impl SignatureVerificationAlgorithm for FlagRestoring {
    fn verify_signature(&self, key: &[u8], message: &[u8], signature: &[u8]) -> Result<(), InvalidSignature> {
        self.0.verify_signature(key, message, signature).or_else(|invalid| {
            self.0.verify_signature(key, &with_flag(message, CRITICAL).ok_or(invalid)?, signature)
        })
    }

    fn public_key_alg_id(&self) -> AlgorithmIdentifier {
        self.0.public_key_alg_id()
    }

    fn signature_alg_id(&self) -> AlgorithmIdentifier {
        self.0.signature_alg_id()
    }
}

/// Returns cryptography that restores the flag. Only the algorithms for certificates are wrapped, not those for the
/// handshake.
pub(super) fn provider() -> Arc<CryptoProvider> {
    static WRAPPED: LazyLock<Vec<FlagRestoring>> = LazyLock::new(|| {
        keys::tls_provider()
            .signature_verification_algorithms
            .all
            .iter()
            .copied()
            .map(FlagRestoring)
            .collect()
    });
    static ALL: LazyLock<Vec<&'static dyn SignatureVerificationAlgorithm>> =
        LazyLock::new(|| WRAPPED.iter().map(|algorithm| algorithm as _).collect());
    let mut provider = CryptoProvider::clone(&keys::tls_provider());
    provider.signature_verification_algorithms.all = &ALL;
    Arc::new(provider)
}

/// Wraps a verifier so that it takes a critical role. It must have been built with `provider()`.
pub(super) fn tolerate(verifier: Arc<dyn ClientCertVerifier>) -> Arc<dyn ClientCertVerifier> {
    Arc::new(FlagClearing(verifier))
}

/// A verifier that is shown certificates with the flag cleared.
#[derive(Debug)]
struct FlagClearing(Arc<dyn ClientCertVerifier>);

impl ClientCertVerifier for FlagClearing {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.0.root_hint_subjects()
    }

    fn verify_client_cert(
        &self,
        own: &CertificateDer<'_>,
        issuers: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.0.verify_client_cert(&without_flag(own), issuers, now)
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.0.verify_tls12_signature(message, &without_flag(own), signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.0.verify_tls13_signature(message, &without_flag(own), signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.supported_verify_schemes()
    }
}
