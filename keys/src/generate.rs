//! Makes new keys.

use std::fmt;
use std::str::FromStr;

use rsa::pkcs8::der::Encode;
use rsa::pkcs8::der::asn1::OctetStringRef;
use rsa::pkcs8::{EncodePrivateKey, PrivateKeyInfoRef};
use zeroize::Zeroizing;

use crate::backend::generate_p256;
use crate::public::ED25519;
use crate::{KeyError, PrivateKey};

/// The kinds of key that can be made.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum KeyType {
    /// RSA with 2048 bits.
    Rsa2048,
    /// RSA with 3072 bits.
    Rsa3072,
    /// RSA with 4096 bits.
    Rsa4096,
    /// EdDSA on Curve25519.
    Ed25519,
    /// ECDSA on the NIST curve P-256.
    P256,
}

impl KeyType {
    /// Makes a new key from the system's source of randomness.
    pub fn generate(self) -> Result<PrivateKey, KeyError> {
        let bits = match self {
            Self::Rsa2048 => 2048,
            Self::Rsa3072 => 3072,
            Self::Rsa4096 => 4096,
            Self::P256 => return PrivateKey::from_pkcs8(generate_p256()?.as_ref()),
            Self::Ed25519 => {
                let mut seed = Zeroizing::new([0; 32]);
                getrandom::fill(seed.as_mut()).map_err(KeyError::new)?;
                return PrivateKey::from_ed25519_seed(&seed);
            }
        };
        let key = rsa::PrivateKey::new(&mut getrandom::SysRng, bits).map_err(KeyError::new)?;
        PrivateKey::from_pkcs8(key.to_pkcs8_der().map_err(KeyError::new)?.as_bytes())
    }
}

impl PrivateKey {
    /// Makes the Ed25519 key that a seed stands for.
    pub fn from_ed25519_seed(seed: &[u8; 32]) -> Result<Self, KeyError> {
        let encode = || {
            let inner = Zeroizing::new(OctetStringRef::new(seed)?.to_der()?);
            PrivateKeyInfoRef::new(ED25519, OctetStringRef::new(&inner)?).to_der().map(Zeroizing::new)
        };
        Self::from_pkcs8(&encode().map_err(KeyError::new)?)
    }
}

impl fmt::Display for KeyType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

impl FromStr for KeyType {
    type Err = &'static str;
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        [Self::Rsa2048, Self::Rsa3072, Self::Rsa4096, Self::Ed25519, Self::P256]
            .into_iter()
            .find(|kind| kind.to_string().eq_ignore_ascii_case(text))
            .ok_or("expected rsa2048, rsa3072, rsa4096, ed25519 or p256")
    }
}
