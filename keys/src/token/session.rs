//! The calls into a token's library: finding a key, logging in, and signing.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use cryptoki::context::Pkcs11;
use cryptoki::error::{Error, RvError};
use cryptoki::mechanism::eddsa::{EddsaParams, EddsaSignatureScheme};
use cryptoki::mechanism::rsa::{PkcsMgfType, PkcsPssParams};
use cryptoki::mechanism::{Mechanism, MechanismType};
use cryptoki::object::{Attribute, AttributeType, ObjectClass, ObjectHandle};
use cryptoki::session::{Session, UserType};
use cryptoki::slot::{Slot, TokenInfo};
use cryptoki::types::AuthPin;
use files::FileError;
use rsa::pkcs1;
use rsa::pkcs8::der::Encode;
use rsa::pkcs8::der::asn1::UintRef;
use sha2::{Digest, Sha256};

use super::uri::Uri;
use crate::backend::Algorithm;
use crate::error::unsupported;
use crate::public::{ED25519, PRIME256V1, p256};
use crate::{KeyError, PublicKey, read_secret};

/// These errors may mean a wrong PIN. Not every token calls one by its name.
const MAY_HAVE_COST_A_TRY: [RvError; 6] = [
    RvError::PinIncorrect,
    RvError::PinInvalid,
    RvError::PinLenRange,
    RvError::PinExpired,
    RvError::FunctionFailed,
    RvError::ArgumentsBad,
];

pub(super) const ABSENT: &str = "the token is not present, or the URI's `token` is not its label";

pub(super) static HAS_REJECTED_PIN: AtomicBool = AtomicBool::new(false);

/// Whether the last PIN that was tried was rejected by a TPM.
pub(super) static MAY_BE_LOCKED_OUT: AtomicBool = AtomicBool::new(false);
/// The maker that tpm2-pkcs11 states. That library may call a lock-out a wrong PIN. A TPM locks out after a few power
/// cuts, and ends that by itself.
const TPM_LIBRARY: &str = "tpm2-software";
/// The pause before a TPM is given a rejected PIN again. Each is four times the last.
const FIRST_TPM_PAUSE: Duration = Duration::from_secs(60);
const LONGEST_TPM_PAUSE: Duration = Duration::from_hours(4);

/// What a token said to a PIN.
pub(super) struct Rejection {
    code: RvError,
    at: Instant,
    /// After this long it is tried again. With `None` it never is.
    pause: Option<Duration>,
}

/// The PINs that tokens have rejected, by a hash of the token's serial number and the PIN.
pub(super) type RejectedPins = BTreeMap<[u8; 32], Rejection>;

impl Rejection {
    fn error(&self, pin_file: &Path) -> KeyError {
        let next = match self.pause {
            Some(pause) => format!(
                "a TPM may be locked out for a while, so it is tried again after {} min",
                pause.as_secs() / 60
            ),
            None => "it is not tried again before a restart".to_owned(),
        };
        KeyError::new(format!(
            "the token has rejected the PIN in {} with {:?}; {next}",
            pin_file.display(),
            self.code
        ))
    }

    /// Whether the PIN may not be tried yet.
    fn holds(&self) -> bool {
        self.pause.is_none_or(|pause| self.at.elapsed() < pause)
    }
}

/// A key in a token that is logged in.
pub(super) struct OpenKey {
    session: Session,
    object: ObjectHandle,
    pub(super) public: PublicKey,
}

pub(super) fn failed(error: Error) -> KeyError {
    KeyError::new(match error {
        Error::Pkcs11(RvError::DeviceRemoved | RvError::TokenNotPresent, _) => {
            "the token is not present".to_owned()
        }
        Error::Pkcs11(RvError::PinLocked, _) => "the token is locked".to_owned(),
        Error::Pkcs11(code, function) => format!("the token failed at {function:?} with {code:?}"),
        Error::LibraryLoading(error) => format!("the token's library cannot be loaded: {error}"),
        other => format!("the token failed: {other}"),
    })
}

/// Whether a library is tpm2-pkcs11.
pub(super) fn is_tpm(module: &Pkcs11) -> bool {
    module.get_library_info().is_ok_and(|library| library.manufacturer_id().starts_with(TPM_LIBRARY))
}

/// Returns the one item of a list. The two texts are the errors for an empty list and for a longer one.
fn only<T>(mut found: Vec<T>, none: &str, several: &str) -> Result<T, KeyError> {
    let one = found.pop().ok_or_else(|| KeyError::new(none))?;
    if found.is_empty() { Ok(one) } else { Err(KeyError::new(several)) }
}

fn find_token(module: &Pkcs11, uri: &Uri) -> Result<(Slot, TokenInfo), KeyError> {
    let library = module.get_library_info().map_err(failed)?;
    let version = library.library_version();
    let is_library = uri.admits("library-manufacturer", library.manufacturer_id())
        && uri.admits("library-description", library.library_description())
        && (uri.admits("library-version", &format!("{}.{}", version.major(), version.minor()))
            || (version.minor() == 0 && uri.admits("library-version", &version.major().to_string())));
    if !is_library {
        return Err(KeyError::new(
            "the token's library is not the one that the URI's `library-` attributes name",
        ));
    }
    let is_slot = |slot: Slot| {
        module.get_slot_info(slot).is_ok_and(|info| {
            uri.admits("slot-manufacturer", info.manufacturer_id())
                && uri.admits("slot-description", info.slot_description())
        })
    };
    let slots = module.get_slots_with_token().map_err(failed)?;
    let tokens = slots.into_iter().filter_map(|slot| Some((slot, module.get_token_info(slot).ok()?)));
    let is_meant = |(slot, token): &(Slot, TokenInfo)| {
        token.token_initialized()
            && uri.admits("slot-id", &slot.id().to_string())
            && uri.admits("token", token.label())
            && uri.admits("serial", token.serial_number())
            && uri.admits("manufacturer", token.manufacturer_id())
            && uri.admits("model", token.model())
            && is_slot(*slot)
    };
    only(tokens.filter(is_meant).collect(), ABSENT, "several tokens fit the URI; add `token` or `serial`")
}

/// Logs in with the PIN that the URI names.
///
/// A token locks after a few wrong PINs. So none is tried twice, and none where the token tells that it is the last
/// try.
fn log_in(
    module: &Pkcs11,
    session: &Session,
    token: &TokenInfo,
    uri: &Uri,
    rejected: &mut RejectedPins,
) -> Result<(), KeyError> {
    let Some(path) = &uri.pin_file else {
        let needs_pin = KeyError::new("the token needs a PIN; name its file with &pin-source=file:PATH");
        return if token.login_required() { Err(needs_pin) } else { Ok(()) };
    };
    // The path is not quoted, since someone may have put the PIN itself there.
    let unreadable =
        |error: FileError| KeyError::new(format!("the file that `pin-source` names: {}", error.cause));
    let text = read_secret(path).map_err(unreadable)?;
    let pin = text.trim_end_matches(['\r', '\n']);
    let attempt =
        Sha256::new().chain_update(token.serial_number()).chain_update([0]).chain_update(pin).finalize();
    let earlier = rejected.get(&attempt.0);
    if let Some(rejection) = earlier
        && rejection.holds()
    {
        return Err(rejection.error(path));
    }
    if pin.is_empty() {
        return Err(KeyError::new(format!("{} holds no PIN", path.display())));
    }
    if token.user_pin_locked() {
        return Err(KeyError::new("the token is locked"));
    }
    if token.user_pin_final_try() {
        return Err(KeyError::new(
            "one more wrong PIN would lock the token; log in to it once with its own tool",
        ));
    }
    MAY_BE_LOCKED_OUT.store(false, Ordering::Relaxed);
    let is_tpm = is_tpm(module);
    let last_pause = earlier.and_then(|rejection| rejection.pause);
    match session.login(UserType::User, Some(&AuthPin::from(pin))) {
        Ok(()) | Err(Error::Pkcs11(RvError::UserAlreadyLoggedIn, _)) => {
            rejected.remove(&attempt.0);
            Ok(())
        }
        Err(Error::Pkcs11(code, _))
            if MAY_HAVE_COST_A_TRY.contains(&code) || (is_tpm && code == RvError::PinLocked) =>
        {
            let mut rejection = Rejection { code, at: Instant::now(), pause: None };
            if is_tpm {
                rejection.pause =
                    Some(last_pause.map_or(FIRST_TPM_PAUSE, |pause| LONGEST_TPM_PAUSE.min(4 * pause)));
                MAY_BE_LOCKED_OUT.store(true, Ordering::Relaxed);
            } else {
                HAS_REJECTED_PIN.store(true, Ordering::Relaxed);
            }
            let error = rejection.error(path);
            rejected.insert(attempt.0, rejection);
            Err(error)
        }
        Err(error) => Err(failed(error)),
    }
}

/// Returns the public key that an object's attributes hold, if they hold one.
fn public_key(session: &Session, object: ObjectHandle) -> Option<Result<PublicKey, KeyError>> {
    let both = |first, second| session.get_attributes(object, &[first, second]).unwrap_or_default();
    if let [Attribute::Modulus(modulus), Attribute::PublicExponent(exponent)] =
        &both(AttributeType::Modulus, AttributeType::PublicExponent)[..]
    {
        let key = vec![UintRef::new(modulus).ok()?, UintRef::new(exponent).ok()?].to_der().ok()?;
        return Some(PublicKey::from_raw(pkcs1::ALGORITHM_ID, &key));
    }
    let [Attribute::EcParams(curve), Attribute::EcPoint(point)] =
        &both(AttributeType::EcParams, AttributeType::EcPoint)[..]
    else {
        return None;
    };
    // Most tokens wrap the point in an OCTET STRING.
    let raw =
        |length: usize| point.get(point.len().checked_sub(length).filter(|head| matches!(head, 0 | 2))?..);
    Some(match curve {
        _ if PRIME256V1.to_der().ok()? == *curve => PublicKey::from_raw(p256(), raw(65)?),
        _ if ED25519.oid.to_der().ok()? == *curve || curve.ends_with(b"edwards25519") => {
            PublicKey::from_raw(ED25519, raw(32)?)
        }
        _ => Err(unsupported()),
    })
}

impl OpenKey {
    pub(super) fn find(module: &Pkcs11, uri: &Uri, rejected: &mut RejectedPins) -> Result<Self, KeyError> {
        let (slot, token) = find_token(module, uri)?;
        let session = module.open_ro_session(slot).map_err(failed)?;
        log_in(module, &session, &token, uri, rejected)?;
        let named = [
            uri.get("object").map(|label| Attribute::Label(label.into())),
            uri.get("id").map(|id| Attribute::Id(id.into())),
        ];
        let find = |class, named: &[Attribute]| {
            session.find_objects(&[named, &[Attribute::Class(class)]].concat()).map_err(failed)
        };
        let object = only(
            find(ObjectClass::PRIVATE_KEY, &named.into_iter().flatten().collect::<Vec<_>>())?,
            "the token has no private key that fits the URI's `object` and `id`",
            "several keys in the token fit the URI; add `object` or `id`",
        )?;
        let guards = session.get_attributes(object, &[AttributeType::AlwaysAuthenticate]).unwrap_or_default();
        if matches!(guards[..], [Attribute::AlwaysAuthenticate(true)]) {
            return Err(KeyError::new(
                "the key wants its PIN for every signature (CKA_ALWAYS_AUTHENTICATE); make one without that, as in slot 9a of a YubiKey",
            ));
        }
        let names =
            session.get_attributes(object, &[AttributeType::Id, AttributeType::Label]).map_err(failed)?;
        let twins = [&names[..], names.get(..1).unwrap_or_default()]
            .map(|names| find(ObjectClass::PUBLIC_KEY, names));
        let mut holders = [object].into_iter().chain(twins.into_iter().flatten().flatten());
        let public = holders.find_map(|holder| public_key(&session, holder));
        let public = public
            .ok_or_else(|| KeyError::new("the token has no public key with the private key's id"))??;
        Ok(Self { session, object, public })
    }

    /// Signs a message. The hash is made here, because every token takes a hash and not every one a message.
    pub(super) fn sign(&self, message: &[u8]) -> Result<Vec<u8>, KeyError> {
        let hash = Sha256::digest(message);
        let pss = PkcsPssParams {
            hash_alg: MechanismType::SHA256,
            mgf: PkcsMgfType::MGF1_SHA256,
            s_len: 32.into(),
        };
        let (mechanism, data) = match self.public.algorithm() {
            Algorithm::Rsa { .. } => (Mechanism::RsaPkcsPss(pss), &hash[..]),
            Algorithm::P256 => (Mechanism::Ecdsa, &hash[..]),
            Algorithm::Ed25519 => (Mechanism::Eddsa(EddsaParams::new(EddsaSignatureScheme::Pure)), message),
        };
        self.session.sign(&mechanism, self.object, data).map_err(failed)
    }
}
