//! Why key agreement fails.

use keys::{KeyError, PublicKey};
use protocols::{Function, UnitId};
use rustls::{AlertDescription, CertificateError};

use crate::event::{Event, Kind, Stage};

/// Why a handshake has failed.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum HandshakeError {
    /// The peer has sent a Modbus/TCP request.
    #[error("plain Modbus/TCP on the secure port")]
    PlainModbus {
        /// The request's unit.
        unit: u8,
        /// The request's function code.
        function: u8,
    },
    /// The peer has sent something that is not TLS.
    #[error("the bytes are not a TLS handshake")]
    Noise,
    /// The peer has shown a key with this fingerprint, which is not pinned.
    #[error("the peer's key {0} is not among the pinned keys")]
    UnknownKey(String),
    /// The peer has not pinned this side's key.
    #[error("the peer does not accept our key; give it our public key")]
    Rejected,
    /// The server's hello refuses the link, for this reason.
    #[error("the server refuses the link: {0}")]
    Refused(String),
    /// The peer's hello does not parse.
    #[error("the peer's hello is malformed")]
    BadHello,
    /// The peer has sent too many bytes.
    #[error("the handshake is larger than any real one")]
    Oversized,
    /// The peer has taken too long.
    #[error("the handshake did not finish in time")]
    TimedOut,
    /// The connection has ended, for this reason.
    #[error("the connection ended during the handshake: {0}")]
    Ended(String),
    /// TLS has failed in some other way.
    #[error("TLS failed: {0}")]
    Tls(String),
}

impl HandshakeError {
    /// Returns the `code` field of its event.
    pub fn code(&self) -> &'static str {
        match self {
            Self::PlainModbus { .. } => "plain",
            Self::Noise | Self::Oversized | Self::BadHello => "noise",
            Self::UnknownKey(_) => "key",
            Self::Rejected | Self::Refused(_) => "refused",
            Self::TimedOut => "timeout",
            Self::Ended(_) => "ended",
            Self::Tls(_) => "tls",
        }
    }

    /// Whether the same attempt will fail until someone changes a gateway's files. A limit that was reached passes.
    pub fn needs_new_settings(&self) -> bool {
        match self {
            Self::UnknownKey(_) | Self::Rejected => true,
            Self::Refused(reason) => !reason.starts_with("the limit of"),
            _ => false,
        }
    }

    pub(super) fn unknown_key(spki: &[u8]) -> Self {
        Self::UnknownKey(PublicKey::fingerprint_of(spki))
    }
}

impl From<rustls::Error> for HandshakeError {
    fn from(error: rustls::Error) -> Self {
        match &error {
            rustls::Error::InvalidCertificate(CertificateError::Other(other))
                if let Some(own) = other.0.downcast_ref::<Self>() =>
            {
                own.clone()
            }
            rustls::Error::AlertReceived(AlertDescription::CertificateUnknown) => Self::Rejected,
            // A token that fails is no fault of the peer's.
            rustls::Error::Other(own) if own.0.is::<KeyError>() => Self::Ended(own.0.to_string()),
            // rustls passes this one on with no variant of its own.
            _ if error.to_string().contains("CaUsedAsEndEntity") => Self::Tls(format!(
                "{error}; the client's certificate is marked as an authority's: issue one with basicConstraints=CA:FALSE"
            )),
            _ => Self::Tls(error.to_string()),
        }
    }
}

impl From<&HandshakeError> for Event {
    fn from(error: &HandshakeError) -> Self {
        let alert = Self::alert(Stage::Handshake, error.code(), error);
        match *error {
            HandshakeError::PlainModbus { unit, function } => {
                alert.unit(UnitId(unit)).function(Function::modbus(function))
            }
            // A peer that gives up, or a slow line, has done nothing wrong.
            HandshakeError::Ended(_) => Self { event: Kind::LinkDown, ..alert },
            HandshakeError::TimedOut => Self { event: Kind::Warning, ..alert },
            _ => alert,
        }
    }
}
