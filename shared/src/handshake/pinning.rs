//! TLS configurations in which each side is a raw public key (RFC 7250) that the other has pinned.

use std::collections::BTreeSet;
use std::sync::Arc;

use keys::{PrivateKey, PublicKey, tls_provider};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{AlwaysResolvesClientRawPublicKeys, Resumption};
use rustls::pki_types::{CertificateDer, ServerName, SubjectPublicKeyInfoDer, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{AlwaysResolvesServerRawPublicKeys, NoServerSessionStorage};
use rustls::sign::CertifiedKey;
use rustls::version::TLS13;
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, DistinguishedName, Error, OtherError,
    ServerConfig, SignatureScheme,
};

use super::HandshakeError;

/// The protocol's version.
pub(super) const ALPN: &[u8] = b"modbus-s/1";

/// Makes the configuration of a client that takes any of these servers' keys.
pub fn client_config(own: &PrivateKey, servers: &[PublicKey]) -> Result<Arc<ClientConfig>, Error> {
    let mut config = ClientConfig::builder_with_provider(tls_provider())
        .with_protocol_versions(&[&TLS13])?
        .dangerous()
        .with_custom_certificate_verifier(Pinned::new(servers))
        .with_client_cert_resolver(Arc::new(AlwaysResolvesClientRawPublicKeys::new(identity(own))));
    config.alpn_protocols = vec![ALPN.to_vec()];
    config.resumption = Resumption::disabled();
    Ok(Arc::new(config))
}

/// Makes the configuration of a server that takes any of these clients' keys.
pub fn server_config<'a>(
    own: &PrivateKey,
    clients: impl IntoIterator<Item = &'a PublicKey>,
) -> Result<Arc<ServerConfig>, Error> {
    let mut config = ServerConfig::builder_with_provider(tls_provider())
        .with_protocol_versions(&[&TLS13])?
        .with_client_cert_verifier(Pinned::new(clients))
        .with_cert_resolver(Arc::new(AlwaysResolvesServerRawPublicKeys::new(identity(own))));
    config.alpn_protocols = vec![ALPN.to_vec()];
    config.session_storage = Arc::new(NoServerSessionStorage {});
    config.send_tls13_tickets = 0;
    Ok(Arc::new(config))
}

fn identity(key: &PrivateKey) -> Arc<CertifiedKey> {
    Arc::new(CertifiedKey::new(vec![key.public().spki().to_vec().into()], key.for_tls()))
}

/// The keys that a peer may have, as SubjectPublicKeyInfo.
#[derive(Debug)]
struct Pinned(BTreeSet<Vec<u8>>);

impl Pinned {
    fn new<'a>(keys: impl IntoIterator<Item = &'a PublicKey>) -> Arc<Self> {
        Arc::new(Self(keys.into_iter().map(|key| key.spki().to_vec()).collect()))
    }

    fn check(&self, spki: &[u8]) -> Result<(), Error> {
        if self.0.contains(spki) {
            return Ok(());
        }
        Err(CertificateError::Other(OtherError(Arc::new(HandshakeError::unknown_key(spki)))).into())
    }
}

/// Declares the methods that rustls' two verifier traits have in common.
macro_rules! verifies_signatures_of_raw_keys {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer<'_>,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            Err(Error::General("TLS 1.2 is not offered".into()))
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            key: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            let key = SubjectPublicKeyInfoDer::from(key.as_ref());
            let algorithms = &tls_provider().signature_verification_algorithms;
            rustls::crypto::verify_tls13_signature_with_raw_key(message, &key, signature, algorithms)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![
                SignatureScheme::ED25519,
                SignatureScheme::RSA_PSS_SHA256,
                SignatureScheme::ECDSA_NISTP256_SHA256,
            ]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

impl ServerCertVerifier for Pinned {
    fn verify_server_cert(
        &self,
        key: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.check(key).map(|()| ServerCertVerified::assertion())
    }

    verifies_signatures_of_raw_keys!();
}

impl ClientCertVerifier for Pinned {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        key: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.check(key).map(|()| ClientCertVerified::assertion())
    }

    verifies_signatures_of_raw_keys!();
}
