//! A public key, parsed once and shared.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use files::FileError;
use rsa::pkcs1::{self, DecodeRsaPublicKey};
use rsa::pkcs8::der::asn1::BitStringRef;
use rsa::pkcs8::der::{Decode, Encode};
use rsa::pkcs8::{AlgorithmIdentifierRef, ObjectIdentifier, SubjectPublicKeyInfoRef};
use rsa::traits::PublicKeyParts;
use sha2::{Digest, Sha256};

use crate::KeyError;
use crate::backend::{Algorithm, Verifier};
use crate::store::{MAX_KEY_FILE, decode_pem, encode_pem};

/// id-Ed25519, RFC 8410.
pub(crate) const ED25519: AlgorithmIdentifierRef<'static> =
    AlgorithmIdentifierRef { oid: ObjectIdentifier::new_unwrap("1.3.101.112"), parameters: None };

#[derive(Clone)]
pub struct PublicKey(Arc<Parsed>);

struct Parsed {
    spki: Vec<u8>,
    algorithm: Algorithm,
    verifier: Verifier,
}

impl PublicKey {
    pub fn load(path: &Path) -> Result<Self, FileError> {
        Self::from_pem(&files::read_text(path, MAX_KEY_FILE)?).map_err(|error| FileError::new(path, error))
    }

    pub fn from_pem(text: &str) -> Result<Self, KeyError> {
        let (label, der) = decode_pem(text)?;
        match label.as_str() {
            "PUBLIC KEY" => {
                let info = SubjectPublicKeyInfoRef::from_der(&der).map_err(|_| damaged())?;
                Self::from_raw(info.algorithm.oid, info.subject_public_key.raw_bytes())
            }
            "RSA PUBLIC KEY" => Self::from_raw(pkcs1::ALGORITHM_OID, &der),
            label if label.contains("PRIVATE") => {
                Err(KeyError::new("this is a private key, where a public key belongs; name the .pub file"))
            }
            _ => Err(KeyError::new(
                "not a public key; `openssl x509 -pubkey -noout -in FILE` takes one out of a certificate",
            )),
        }
    }

    pub(crate) fn from_raw(oid: ObjectIdentifier, raw: &[u8]) -> Result<Self, KeyError> {
        let (identifier, algorithm) = if oid == ED25519.oid && raw.len() == 32 {
            (ED25519, Algorithm::Ed25519)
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
        Ok(Self(Arc::new(Parsed { spki, algorithm, verifier: Verifier::new(algorithm, raw)? })))
    }

    pub fn to_pem(&self) -> Result<String, KeyError> {
        encode_pem("PUBLIC KEY", self.spki())
    }

    /// The DER SubjectPublicKeyInfo, which is the key's identity.
    pub fn spki(&self) -> &[u8] {
        &self.0.spki
    }

    pub fn fingerprint(&self) -> String {
        Self::fingerprint_of(self.spki())
    }

    pub fn fingerprint_of(spki: &[u8]) -> String {
        format!("sha256:{}", hex::encode(Sha256::digest(spki)))
    }

    pub fn signature_len(&self) -> usize {
        match self.0.algorithm {
            Algorithm::Rsa { bits } => bits.div_ceil(8),
            Algorithm::Ed25519 => 64,
        }
    }

    pub fn is_rsa(&self) -> bool {
        self.0.algorithm != Algorithm::Ed25519
    }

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

pub(crate) fn damaged() -> KeyError {
    KeyError::new("the key is damaged; copy the file again")
}

pub(crate) fn unsupported() -> KeyError {
    KeyError::new("only plain RSA and Ed25519 keys are supported; make one with `modbus-s keygen`")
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
