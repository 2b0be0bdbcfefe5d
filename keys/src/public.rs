//! A public key, parsed once and shared.

use std::collections::VecDeque;
use std::fmt;
use std::path::Path;
use std::sync::{Arc, Mutex};

use files::FileError;
use rsa::pkcs1::{self, DecodeRsaPublicKey};
use rsa::pkcs8::der::asn1::BitStringRef;
use rsa::pkcs8::der::{Decode, Encode};
use rsa::pkcs8::{AlgorithmIdentifierRef, ObjectIdentifier, SubjectPublicKeyInfoRef};
use rsa::traits::PublicKeyParts;
use sha2::{Digest, Sha256};

use crate::KeyError;
use crate::backend::{Algorithm, Verifier};
use crate::error::{damaged, unsupported};
use crate::store::{MAX_KEY_FILE, create_public, decode_pem, encode_pem};

/// id-Ed25519, RFC 8410.
pub(crate) const ED25519: AlgorithmIdentifierRef<'static> =
    AlgorithmIdentifierRef { oid: ObjectIdentifier::new_unwrap("1.3.101.112"), parameters: None };

/// id-ecPublicKey and prime256v1, RFC 5480.
const ELLIPTIC: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.10045.2.1");
pub(crate) static PRIME256V1: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.10045.3.1.7");
/// This many verified signatures are remembered. One batch is signed at a time, but the links that carry it are read
/// in any order.
const SIGNATURES_KEPT: usize = 4;

pub(crate) fn p256() -> AlgorithmIdentifierRef<'static> {
    AlgorithmIdentifierRef { oid: ELLIPTIC, parameters: Some((&PRIME256V1).into()) }
}

/// A key that verifies signatures. Copies share it.
#[derive(Clone)]
pub struct PublicKey(Arc<Parsed>);

struct Parsed {
    spki: Vec<u8>,
    algorithm: Algorithm,
    verifier: Verifier,
    /// Messages and their signatures that have verified, newest first.
    remembered: Mutex<VecDeque<(Vec<u8>, Vec<u8>)>>,
}

impl PublicKey {
    /// Reads a key from a PEM file.
    pub fn load(path: &Path) -> Result<Self, FileError> {
        let key = files::read_text(path, MAX_KEY_FILE)
            .and_then(|text| Self::from_pem(&text).map_err(|error| FileError::new(path, error)));
        key.map_err(|error| crate::mistakes::explain(error, path, false))
    }

    /// Writes a new file that anyone can read.
    pub fn save(&self, path: &Path) -> Result<(), FileError> {
        create_public(path, &self.to_pem().map_err(|error| FileError::new(path, error))?)
    }

    /// Parses a SubjectPublicKeyInfo or a PKCS#1 key in PEM.
    pub fn from_pem(text: &str) -> Result<Self, KeyError> {
        let (label, der) = decode_pem(text)?;
        match label.as_str() {
            "PUBLIC KEY" => Self::from_spki(&der),
            "RSA PUBLIC KEY" => Self::from_raw(pkcs1::ALGORITHM_ID, &der),
            label if label.contains("PRIVATE") => {
                Err(KeyError::new("this is a private key, where a public key belongs; name the .pub file"))
            }
            _ => Err(KeyError::new(
                "not a public key; `openssl x509 -pubkey -noout -in FILE` takes one out of a certificate",
            )),
        }
    }

    /// Parses a SubjectPublicKeyInfo in DER.
    pub fn from_spki(der: &[u8]) -> Result<Self, KeyError> {
        let info = SubjectPublicKeyInfoRef::from_der(der).map_err(|_| damaged())?;
        Self::from_raw(info.algorithm, info.subject_public_key.raw_bytes())
    }

    pub(crate) fn from_raw(kind: AlgorithmIdentifierRef<'_>, raw: &[u8]) -> Result<Self, KeyError> {
        let oid = kind.oid;
        let (identifier, algorithm) = if oid == ED25519.oid && raw.len() == 32 {
            (ED25519, Algorithm::Ed25519)
        } else if kind == p256() && matches!(raw, [4, point @ ..] if point.len() == 64) {
            (p256(), Algorithm::P256)
        } else if oid == pkcs1::ALGORITHM_OID {
            let key = rsa::PublicKey::from_pkcs1_der(raw).map_err(|_| damaged())?;
            (pkcs1::ALGORITHM_ID, rsa_algorithm(&key)?)
        } else {
            return Err(unsupported());
        };
        let subject_public_key = BitStringRef::from_bytes(raw).map_err(|_| damaged())?;
        let spki = SubjectPublicKeyInfoRef { algorithm: identifier, subject_public_key }
            .to_der()
            .map_err(|_| damaged())?;
        let verifier = Verifier::new(algorithm, raw)?;
        Ok(Self(Arc::new(Parsed { spki, algorithm, verifier, remembered: Mutex::default() })))
    }

    /// Returns the key as the text of a `.pub` file.
    pub fn to_pem(&self) -> Result<String, KeyError> {
        encode_pem("PUBLIC KEY", self.spki())
    }

    /// Returns the DER SubjectPublicKeyInfo, which is the key's identity.
    pub fn spki(&self) -> &[u8] {
        &self.0.spki
    }

    /// Returns the name that logs and events give the key: `sha256:` and a hash in hex.
    pub fn fingerprint(&self) -> String {
        Self::fingerprint_of(self.spki())
    }

    /// Returns the fingerprint of a key that has not been parsed.
    pub fn fingerprint_of(spki: &[u8]) -> String {
        format!("sha256:{}", hex::encode(Sha256::digest(spki)))
    }

    /// Returns the length of each of its signatures, in bytes.
    pub fn signature_len(&self) -> usize {
        match self.0.algorithm {
            Algorithm::Rsa { bits } => bits.div_ceil(8),
            Algorithm::Ed25519 | Algorithm::P256 => 64,
        }
    }

    /// Whether it is an RSA key, whose signatures are slow to make.
    pub fn is_rsa(&self) -> bool {
        matches!(self.0.algorithm, Algorithm::Rsa { .. })
    }

    pub(crate) fn algorithm(&self) -> Algorithm {
        self.0.algorithm
    }

    /// Verifies a short message that comes many times with the same signature, and remembers the result.
    #[must_use]
    pub fn verify_repeated(&self, message: &[u8], signature: &[u8]) -> bool {
        let Ok(mut remembered) = self.0.remembered.lock() else { return self.verify(message, signature) };
        // The signature must be the same too, or a frame would pass that proves nothing by itself.
        if remembered.iter().any(|(known, its_signature)| known == message && its_signature == signature) {
            return true;
        }
        let holds = self.verify(message, signature);
        if holds {
            remembered.truncate(SIGNATURES_KEPT - 1);
            remembered.push_front((message.to_vec(), signature.to_vec()));
        }
        holds
    }

    /// Whether `signature` is this key's for `message`.
    #[must_use]
    pub fn verify(&self, message: &[u8], signature: &[u8]) -> bool {
        self.0.verifier.verify(message, signature)
    }
}

pub(crate) fn rsa_algorithm(key: &impl PublicKeyParts) -> Result<Algorithm, KeyError> {
    match key.n().bit_width_vartime() as usize {
        bits @ 2048..=8192 => Ok(Algorithm::Rsa { bits }),
        bits => Err(KeyError::new(format!(
            "an RSA key of {bits} bits is refused; make one of 2048 bits or more (8192 at most) with `modbus-s keygen`"
        ))),
    }
}

impl PartialEq for PublicKey {
    fn eq(&self, other: &Self) -> bool {
        self.spki() == other.spki()
    }
}

impl fmt::Debug for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.fingerprint())
    }
}
