//! A `[[tls]]` table: a port for Modbus/TCP Security.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use files::{FileError, Interval, List, Name, Place, RoleName, Source, Spanned, Text};
use policy::Policy;
use protocols::Protocol;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, CertificateRevocationListDer, PrivateKeyDer};
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::{RootCertStore, ServerConfig};
use serde::Deserialize;
use shared::config::{self, ListenText};

use super::critical_role;
use super::device::Device;

/// The default `timeout` is the same as a route's.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);
/// The largest file that is read, which holds a revocation list of 100,000 certificates.
const MAX_PEM_FILE: usize = 8 * 1024 * 1024;

/// A `[[tls]]` table.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [[tls]] table")]
pub(super) struct TlsText {
    listen: ListenText,
    device: Spanned<Name>,
    cert: Spanned<String>,
    key: Spanned<String>,
    client_ca: Spanned<List<String>>,
    crl: Option<Spanned<List<String>>>,
    roles: Spanned<List<RoleName>>,
    timeout: Option<Spanned<Text<Interval>>>,
}

/// A port for Modbus/TCP Security clients, and the device that it leads to.
pub(crate) struct TlsPort {
    pub(crate) listen: SocketAddr,
    pub(crate) place: Place,
    pub(crate) device: Name,
    pub(crate) roles: Vec<Name>,
    pub(crate) timeout: Duration,
    pub(crate) verifier: Arc<dyn ClientCertVerifier>,
    pub(crate) config: Arc<ServerConfig>,
}

impl TlsPort {
    pub(super) fn new(
        source: &Source,
        text: TlsText,
        devices: &BTreeMap<Name, Arc<Device>>,
        policy: &Policy,
    ) -> Result<Self, FileError> {
        if !devices.get(text.device.get_ref()).is_some_and(|device| device.speaks(Protocol::Modbus)) {
            return Err(
                source.error(&text.device, format!("there is no Modbus device `{}`", text.device.get_ref()))
            );
        }
        let roles: Vec<Name> = text.roles.get_ref().iter().map(|RoleName(role)| role.clone()).collect();
        if let Some(role) = roles.iter().find(|role| policy.role(role).is_none()) {
            return Err(source.error(&text.roles, format!("the policy has no role `{role}`")));
        }
        let verifier = verifier(source, &text)?;
        let chain = source.follow(&text.cert, read_all::<CertificateDer<'static>>)?;
        let config = ServerConfig::builder_with_provider(keys::tls_provider())
            .with_safe_default_protocol_versions()
            .map_err(|error| source.error(&text.listen, error))?
            .with_client_cert_verifier(verifier.clone())
            .with_single_cert(chain, source.follow(&text.key, read_key)?);
        let mut config = config
            .map_err(|error| source.error(&text.key, format!("`key` and `cert` cannot be used: {error}")))?;
        // A resumed session would skip the revocation check.
        config.session_storage = Arc::new(NoServerSessionStorage {});
        config.send_tls13_tickets = 0;
        Ok(Self {
            listen: config::listen_address(&text.listen),
            place: source.place(&text.listen),
            device: text.device.into_inner(),
            roles,
            timeout: config::timeout(source, text.timeout, DEFAULT_TIMEOUT)?,
            verifier,
            config: Arc::new(config),
        })
    }
}

fn verifier(source: &Source, text: &TlsText) -> Result<Arc<dyn ClientCertVerifier>, FileError> {
    let mut authorities = RootCertStore::empty();
    for certificate in source.follow_all(&text.client_ca, read_all::<CertificateDer<'static>>)?.concat() {
        authorities.add(certificate).map_err(|error| source.error(&text.client_ca, error))?;
    }
    let lists = text
        .crl
        .as_ref()
        .map(|names| source.follow_all(names, read_all::<CertificateRevocationListDer<'static>>));
    WebPkiClientVerifier::builder_with_provider(authorities.into(), critical_role::provider())
        .with_crls(lists.transpose()?.unwrap_or_default().concat())
        .build()
        .map(critical_role::tolerate)
        .map_err(|error| {
            let cause = format!("{error}; a revocation list must be of version 2, with a CRL number");
            source.error(text.crl.as_ref().unwrap_or(&text.client_ca), cause)
        })
}

fn read_all<T: PemObject>(path: &Path) -> Result<Vec<T>, FileError> {
    let items: Result<Vec<T>, _> =
        T::pem_slice_iter(files::read_text(path, MAX_PEM_FILE)?.as_bytes()).collect();
    items.ok().filter(|items| !items.is_empty()).ok_or_else(|| {
        FileError::new(path, "it holds no sound PEM block of the kind that this setting needs")
    })
}

fn read_key(path: &Path) -> Result<PrivateKeyDer<'static>, FileError> {
    // The parser's own error could quote the key.
    PrivateKeyDer::from_pem_slice(keys::read_secret(path)?.as_bytes())
        .map_err(|_| FileError::new(path, "not an unencrypted private key in PEM"))
}
