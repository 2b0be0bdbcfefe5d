//! A private key, parsed once and shared.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use files::{FileError, Source, Spanned};
use rsa::pkcs1::{self, DecodeRsaPrivateKey};
use rsa::pkcs8::der::asn1::OctetStringRef;
use rsa::pkcs8::der::{Decode, Encode};
use rsa::pkcs8::{EncodePrivateKey, PrivateKeyInfoRef};
use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::sign::SigningKey;
use zeroize::Zeroizing;

use crate::backend::Signer;
use crate::error::{damaged, unsupported};
use crate::public::{ED25519, p256, rsa_algorithm};
use crate::store::{decode_pem, encode_pem};
use crate::token::{self, TlsKey, TokenKey, Trouble};
use crate::{KeyError, PublicKey, create_file, read_secret, tls_provider};

/// A key that signs, in memory or in a token. Copies share it.
#[derive(Clone)]
pub struct PrivateKey(Arc<Parsed>);

struct Parsed {
    secret: Secret,
    tls: Arc<dyn SigningKey>,
    public: PublicKey,
}

/// Where the secret part of a key is.
enum Secret {
    InMemory { pkcs8: Zeroizing<Vec<u8>>, signer: Box<Signer> },
    InToken(Arc<TokenKey>),
}

impl PrivateKey {
    /// Opens the key that a configuration names: a file, or a PKCS#11 URI.
    pub fn named(source: &Source, name: &Spanned<String>) -> Result<Self, FileError> {
        if !token::is_uri(name.get_ref()) {
            return source.follow(name, Self::load);
        }
        Self::in_token(name.get_ref(), &source.resolve("")).map_err(|error| source.error(name, error))
    }

    /// Opens a key in a token. Paths in the URI are relative to `folder`.
    pub fn in_token(uri: &str, folder: &Path) -> Result<Self, KeyError> {
        let key = TokenKey::open(uri, folder)?;
        let tls = Arc::new(TlsKey(key.clone()));
        let public = key.public.clone();
        Ok(Self(Arc::new(Parsed { secret: Secret::InToken(key), tls, public })))
    }

    /// Whether the key is in a token, where a signature may take seconds or fail.
    pub fn is_in_token(&self) -> bool {
        matches!(self.0.secret, Secret::InToken(_))
    }

    /// Returns what was wrong with the token when it was last used.
    pub fn trouble(&self) -> Option<Trouble> {
        if let Secret::InToken(key) = &self.0.secret { key.trouble() } else { None }
    }

    /// Reads a key from a PEM file that only its owner can read.
    pub fn load(path: &Path) -> Result<Self, FileError> {
        let key = read_secret(path)
            .and_then(|text| Self::from_pem(&text).map_err(|error| FileError::new(path, error)));
        key.map_err(|error| crate::mistakes::explain(error, path, true))
    }

    /// Parses a key in PKCS#8, PKCS#1 or SEC1 form.
    pub fn from_pem(text: &str) -> Result<Self, KeyError> {
        if text.contains("ENCRYPTED PRIVATE KEY") || text.contains("4,ENCRYPTED") {
            return Err(KeyError::new(
                "the key has a passphrase, which a daemon cannot type; remove it with `openssl pkey -in OLD -out NEW`",
            ));
        }
        let (label, der) = decode_pem(text)?;
        match label.as_str() {
            "PRIVATE KEY" => Self::from_pkcs8(&der),
            "RSA PRIVATE KEY" => {
                let key = rsa::PrivateKey::from_pkcs1_der(&der).map_err(|_| damaged())?;
                Self::from_pkcs8(key.to_pkcs8_der().map_err(|_| damaged())?.as_bytes())
            }
            "EC PRIVATE KEY" => {
                let wrap = || {
                    PrivateKeyInfoRef::new(p256(), OctetStringRef::new(&der)?).to_der().map(Zeroizing::new)
                };
                Self::from_pkcs8(&wrap().map_err(|_| damaged())?)
            }
            label if label.contains("PUBLIC") => {
                Err(KeyError::new("this is a public key, where a private key belongs; name the .key file"))
            }
            _ => Err(unsupported()),
        }
    }

    pub(crate) fn from_pkcs8(pkcs8: &[u8]) -> Result<Self, KeyError> {
        let info = PrivateKeyInfoRef::from_der(pkcs8).map_err(|_| damaged())?;
        let kind = info.algorithm;
        let signer = if kind.oid == ED25519.oid {
            Signer::ed25519(pkcs8)?
        } else if kind == p256() {
            Signer::p256(pkcs8)?
        } else if kind.oid == pkcs1::ALGORITHM_OID {
            rsa_algorithm(&rsa::PrivateKey::try_from(info).map_err(|_| damaged())?)?;
            Signer::rsa(pkcs8)?
        } else {
            return Err(unsupported());
        };
        let public = PublicKey::from_raw(kind, signer.raw_public_key())?;
        let tls = (tls_provider().key_provider)
            .load_private_key(PrivatePkcs8KeyDer::from(pkcs8.to_vec()).into())
            .map_err(KeyError::new)?;
        let secret = Secret::InMemory { pkcs8: Zeroizing::new(pkcs8.to_vec()), signer: Box::new(signer) };
        Ok(Self(Arc::new(Parsed { secret, tls, public })))
    }

    /// Writes `NAME.key` and `NAME.pub`, or neither if one of them exists.
    pub fn save(&self, dir: &Path, name: &str) -> Result<[PathBuf; 2], FileError> {
        let private = dir.join(format!("{name}.key"));
        let public = dir.join(format!("{name}.pub"));
        let Secret::InMemory { pkcs8, .. } = &self.0.secret else {
            return Err(FileError::new(&private, "a key cannot be taken out of its token"));
        };
        let secret = encode_pem("PRIVATE KEY", pkcs8).map(Zeroizing::new);
        let secret = secret.map_err(|error| FileError::new(&private, error))?;
        self.public().save(&public)?;
        create_file(&private, &secret, 0o600).inspect_err(|_| drop(std::fs::remove_file(&public)))?;
        Ok([private, public])
    }

    /// Returns the public half.
    pub fn public(&self) -> &PublicKey {
        &self.0.public
    }

    /// Returns the key in the form that rustls signs with.
    pub fn for_tls(&self) -> Arc<dyn SigningKey> {
        self.0.tls.clone()
    }

    /// Signs a message. RSA keys use PSS with SHA-256.
    pub fn sign(&self, message: &[u8]) -> Result<Vec<u8>, KeyError> {
        match &self.0.secret {
            Secret::InMemory { signer, .. } => signer.sign(message, self.public().signature_len()),
            Secret::InToken(key) => key.sign(message),
        }
    }
}

impl PartialEq for PrivateKey {
    fn eq(&self, other: &Self) -> bool {
        self.public() == other.public()
    }
}

impl fmt::Debug for PrivateKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "private key of {:?}", self.public())
    }
}
