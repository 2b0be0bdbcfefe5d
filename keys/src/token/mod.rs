//! A private key in a PKCS#11 token or a TPM.

mod session;
mod uri;
mod worker;

use std::fmt;
use std::path::Path;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use rsa::pkcs8::der::Encode;
use rsa::pkcs8::der::asn1::UintRef;
use rustls::sign::{Signer, SigningKey};
use rustls::{OtherError, SignatureAlgorithm, SignatureScheme};

use self::uri::Uri;
pub(crate) use self::uri::is_uri;
use crate::backend::Algorithm;
use crate::{KeyError, PublicKey};

const TRIAL: &[u8] = b"modbus-s trial";
/// A network HSM or a TPM may take seconds to log in.
const TIME_TO_OPEN: Duration = Duration::from_secs(20);
/// A request waits 5 s by default, and the event must come before its link is found silent.
const TIME_TO_SIGN: Duration = Duration::from_secs(3);
/// A token that takes longer is reported as slow. With two signatures to a request, and one under way before each, it
/// makes requests time out.
const SLOW: Duration = Duration::from_secs(1);

/// Whether a token has rejected a PIN. Starting the program again would try it again.
pub fn has_rejected_pin() -> bool {
    session::HAS_REJECTED_PIN.load(Ordering::Relaxed)
}

/// Whether a TPM has rejected the last PIN, which it also does during a lock-out that will end.
pub fn may_be_locked_out() -> bool {
    session::MAY_BE_LOCKED_OUT.load(Ordering::Relaxed)
}

/// A private key in a token, with the result of its last use.
pub(crate) struct TokenKey {
    uri: Arc<Uri>,
    pub(crate) public: PublicKey,
    trouble: Mutex<Option<Trouble>>,
}

impl TokenKey {
    /// Finds a key in its token, and has it sign once.
    ///
    /// A key that is in use stays in use while its token is away, so that a reload can still revoke a client.
    pub(crate) fn open(uri: &str, folder: &Path) -> Result<Arc<Self>, KeyError> {
        static IN_USE: Mutex<Vec<Weak<TokenKey>>> = Mutex::new(Vec::new());
        let uri = Arc::new(Uri::parse(uri, folder)?);
        let mut in_use = IN_USE.lock().map_err(KeyError::new)?;
        in_use.retain(|key| key.strong_count() > 0);
        let known = in_use.iter().filter_map(Weak::upgrade).rfind(|key| key.uri == uri);
        let patience = if known.is_some() { TIME_TO_SIGN } else { TIME_TO_OPEN };
        let place = uri.clone();
        let tried = worker::run(patience, move |tokens| tokens.look_for_key(&place, try_key));
        match (tried, known) {
            (Ok(public), Some(known)) if public == known.public => {
                known
                    .trouble
                    .lock()
                    .map_err(KeyError::new)?
                    .take_if(|last| matches!(last, Trouble::Fails(_)));
                Ok(known)
            }
            (Ok(public), _) => {
                let key = Arc::new(Self { uri, public, trouble: Mutex::default() });
                in_use.push(Arc::downgrade(&key));
                Ok(key)
            }
            (Err(error), Some(known)) => {
                *known.trouble.lock().map_err(KeyError::new)? = Some(Trouble::Fails(error.to_string()));
                Ok(known)
            }
            (Err(error), None) => Err(error),
        }
    }

    pub(crate) fn trouble(&self) -> Option<Trouble> {
        self.trouble.lock().ok()?.clone()
    }

    pub(crate) fn sign(&self, message: &[u8]) -> Result<Vec<u8>, KeyError> {
        let start = Instant::now();
        let uri = self.uri.clone();
        let copy = message.to_vec();
        let mut signed =
            worker::run(TIME_TO_SIGN, move |tokens| tokens.with_key(&uri, |key| key.sign(&copy)));
        // Another token may have been plugged in, and a faulty signature can give an RSA key away.
        if signed.as_ref().is_ok_and(|signature| !self.public.verify(message, signature)) {
            signed = Err(KeyError::new("the token signs with another key than before, or signs wrongly"));
        }
        if let Ok(mut trouble) = self.trouble.lock() {
            *trouble = match &signed {
                Err(error) => Some(Trouble::Fails(error.to_string())),
                Ok(_) if start.elapsed() > SLOW => {
                    Some(Trouble::Slow(format!("the token is slow: it takes over {SLOW:?} to sign")))
                }
                Ok(_) => None,
            };
        }
        signed
    }
}

/// Has a key sign once. Returns its public half if that verifies the signature.
fn try_key(key: &session::OpenKey) -> Result<PublicKey, KeyError> {
    if !key.public.verify(TRIAL, &key.sign(TRIAL)?) {
        return Err(KeyError::new("the token's public key does not belong to its private key"));
    }
    Ok(key.public.clone())
}

/// How a token's last signature went wrong, in words.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Trouble {
    /// The token signed, but so slowly that requests may time out.
    Slow(String),
    /// The token did not sign.
    Fails(String),
}

/// A token's key, in the form that rustls signs with.
#[derive(Clone)]
pub(crate) struct TlsKey(pub(crate) Arc<TokenKey>);

impl fmt::Debug for TlsKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.public.fmt(f)
    }
}

impl SigningKey for TlsKey {
    fn choose_scheme(&self, offered: &[SignatureScheme]) -> Option<Box<dyn Signer>> {
        if offered.contains(&self.scheme()) { Some(Box::new(self.clone())) } else { None }
    }

    fn algorithm(&self) -> SignatureAlgorithm {
        match self.0.public.algorithm() {
            Algorithm::Rsa { .. } => SignatureAlgorithm::RSA,
            Algorithm::Ed25519 => SignatureAlgorithm::ED25519,
            Algorithm::P256 => SignatureAlgorithm::ECDSA,
        }
    }
}

impl Signer for TlsKey {
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, rustls::Error> {
        let signature = self.0.sign(message).and_then(|signature| match self.0.public.algorithm() {
            // TLS wants the two halves as integers in DER.
            Algorithm::P256 => {
                let halves: Result<Vec<_>, _> = signature.chunks(32).map(UintRef::new).collect();
                halves.and_then(|halves| halves.to_der()).map_err(KeyError::new)
            }
            Algorithm::Rsa { .. } | Algorithm::Ed25519 => Ok(signature),
        });
        signature.map_err(|error| OtherError(Arc::new(error)).into())
    }

    fn scheme(&self) -> SignatureScheme {
        match self.0.public.algorithm() {
            Algorithm::Rsa { .. } => SignatureScheme::RSA_PSS_SHA256,
            Algorithm::Ed25519 => SignatureScheme::ED25519,
            Algorithm::P256 => SignatureScheme::ECDSA_NISTP256_SHA256,
        }
    }
}
