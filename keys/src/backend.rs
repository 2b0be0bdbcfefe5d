//! The one file that knows which cryptographic library signs: aws-lc-rs, or ring by feature.

#![cfg_attr(
    feature = "ring",
    allow(deprecated, reason = "rustls warns that ring has no post-quantum key exchange")
)]

use std::sync::{Arc, LazyLock};

#[cfg(not(feature = "ring"))]
use aws_lc_rs as library;
use library::rand::SystemRandom;
use library::signature::{
    self, ECDSA_P256_SHA256_FIXED_SIGNING as P256, EcdsaKeyPair, Ed25519KeyPair, KeyPair, RsaKeyPair,
};
#[cfg(feature = "ring")]
use ring as library;
use rustls::crypto::CryptoProvider;
#[cfg(not(feature = "ring"))]
use rustls::crypto::aws_lc_rs::default_provider;
#[cfg(feature = "ring")]
use rustls::crypto::ring::default_provider;

use crate::KeyError;

/// Returns the cryptography that rustls is to use.
pub fn tls_provider() -> Arc<CryptoProvider> {
    static PROVIDER: LazyLock<Arc<CryptoProvider>> = LazyLock::new(|| Arc::new(default_provider()));
    PROVIDER.clone()
}

/// The kind of a key, and its size where that varies.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Algorithm {
    Rsa { bits: usize },
    Ed25519,
    P256,
}

/// A private key in memory, as the library holds it.
pub(crate) enum Signer {
    Rsa(RsaKeyPair),
    Ed25519(Ed25519KeyPair),
    P256(EcdsaKeyPair),
}

impl Signer {
    pub(crate) fn rsa(pkcs8: &[u8]) -> Result<Self, KeyError> {
        RsaKeyPair::from_pkcs8(pkcs8).map(Self::Rsa).map_err(rejected)
    }

    pub(crate) fn ed25519(pkcs8: &[u8]) -> Result<Self, KeyError> {
        Ed25519KeyPair::from_pkcs8_maybe_unchecked(pkcs8).map(Self::Ed25519).map_err(rejected)
    }

    pub(crate) fn p256(pkcs8: &[u8]) -> Result<Self, KeyError> {
        #[cfg(not(feature = "ring"))]
        let pair = EcdsaKeyPair::from_pkcs8(&P256, pkcs8);
        #[cfg(feature = "ring")]
        let pair = EcdsaKeyPair::from_pkcs8(&P256, pkcs8, &SystemRandom::new());
        pair.map(Self::P256).map_err(rejected)
    }

    /// Returns the public key as it stands in the bit string of a SubjectPublicKeyInfo.
    pub(crate) fn raw_public_key(&self) -> &[u8] {
        match self {
            Self::Rsa(pair) => pair.public_key().as_ref(),
            Self::Ed25519(pair) => pair.public_key().as_ref(),
            Self::P256(pair) => pair.public_key().as_ref(),
        }
    }

    pub(crate) fn sign(&self, message: &[u8], length: usize) -> Result<Vec<u8>, KeyError> {
        match self {
            Self::Ed25519(pair) => Ok(pair.sign(message).as_ref().to_vec()),
            Self::P256(pair) => pair
                .sign(&SystemRandom::new(), message)
                .map(|signature| signature.as_ref().to_vec())
                .map_err(|_| KeyError::new("the ECDSA signature failed")),
            Self::Rsa(pair) => {
                let mut signed = vec![0; length];
                pair.sign(&signature::RSA_PSS_SHA256, &SystemRandom::new(), message, &mut signed)
                    .map_err(|_| KeyError::new("the RSA signature failed"))?;
                Ok(signed)
            }
        }
    }
}

/// A public key, as the library holds it.
#[cfg(not(feature = "ring"))]
pub(crate) struct Verifier(signature::ParsedPublicKey);
#[cfg(feature = "ring")]
pub(crate) struct Verifier(signature::UnparsedPublicKey<Vec<u8>>);

impl Verifier {
    pub(crate) fn new(algorithm: Algorithm, raw: &[u8]) -> Result<Self, KeyError> {
        let scheme: &'static dyn signature::VerificationAlgorithm = match algorithm {
            Algorithm::Rsa { .. } => &signature::RSA_PSS_2048_8192_SHA256,
            Algorithm::Ed25519 => &signature::ED25519,
            Algorithm::P256 => &signature::ECDSA_P256_SHA256_FIXED,
        };
        let key = signature::UnparsedPublicKey::new(scheme, raw.to_vec());
        #[cfg(not(feature = "ring"))]
        let key = key.parse().map_err(rejected)?;
        Ok(Self(key))
    }

    pub(crate) fn verify(&self, message: &[u8], signed: &[u8]) -> bool {
        #[cfg(not(feature = "ring"))]
        let verdict = self.0.verify_sig(message, signed);
        #[cfg(feature = "ring")]
        let verdict = self.0.verify(message, signed);
        verdict.is_ok()
    }
}

/// Makes a new P-256 key, as PKCS#8.
pub(crate) fn generate_p256() -> Result<impl AsRef<[u8]>, KeyError> {
    EcdsaKeyPair::generate_pkcs8(&P256, &SystemRandom::new())
        .map_err(|_| KeyError::new("no key could be made"))
}

fn rejected(error: library::error::KeyRejected) -> KeyError {
    KeyError::new(format!("the key is not usable ({error}); make a new one with `modbus-s keygen`"))
}
