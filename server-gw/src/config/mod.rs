//! `server.toml`.

mod agreement;
mod audit;
mod critical_role;
mod device;
mod device_text;
mod tls;

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use files::{FileError, List, Name, Place, Source, Spanned, Text};
use keys::PrivateKey;
use serde::Deserialize;
use sha2::{Digest, Sha256};
use shared::config::{self, HostPort, ListenText, Outputs, OutputsText, Syslog};
use shared::event::PolicyStamp;
use shared::frame::SignMode;
use shared::gateway::Loaded;
use shared::handshake;

pub use self::agreement::check_against_devices;
pub(crate) use self::audit::{AuditSettings, OnAuditFailure};
pub use self::device::Device;
pub(crate) use self::device::{MatchBy, Relax};
use self::device_text::DeviceText;
pub(crate) use self::tls::TlsPort;
use self::tls::TlsText;
use crate::whitelist::Whitelist;

/// `server.toml` as the file has it.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ConfigText {
    name: Option<Name>,
    listen: Option<ListenText>,
    connect_to: Option<List<Text<HostPort>>>,
    key: Spanned<String>,
    policy: Spanned<String>,
    events: Option<Spanned<String>>,
    syslog: Option<Text<Syslog>>,
    console: Option<ListenText>,
    console_token: Option<Spanned<String>>,
    audit: Option<Spanned<String>>,
    on_audit_failure: Option<Spanned<OnAuditFailure>>,
    #[serde(default)]
    sign: SignMode,
    #[serde(default)]
    on_deny: OnDeny,
    #[serde(default)]
    device: BTreeMap<Name, DeviceText>,
    #[serde(default)]
    tls: Vec<TlsText>,
}

/// What the sender of a refused request gets.
#[derive(Clone, Copy, PartialEq, Default, Deserialize)]
#[serde(remote = "Self", rename_all = "lowercase")]
pub(crate) enum OnDeny {
    #[default]
    Exception,
    Drop,
}

files::any_case!(OnDeny);

/// All that a server gateway runs with.
pub struct Settings {
    pub(crate) name: Option<Name>,
    /// The port for links, and where the file names it.
    pub(crate) listen: Option<(SocketAddr, Place)>,
    pub(crate) connect_to: Vec<HostPort>,
    pub(crate) policy_hash: [u8; 32],
    /// Whether a client's offer of channels is accepted.
    pub(crate) takes_channels: bool,
    pub(crate) key: PrivateKey,
    pub(crate) link_tls: Arc<rustls::ServerConfig>,
    pub(crate) whitelist: Whitelist,
    pub(crate) sign: SignMode,
    pub(crate) on_deny: OnDeny,
    pub(crate) devices: BTreeMap<Name, Arc<Device>>,
    pub(crate) tls_ports: BTreeMap<SocketAddr, TlsPort>,
    /// The audit log's settings, until the recorder has taken them.
    pub(crate) audit: Option<AuditSettings>,
    /// The policy's file and its maps, until the daemon has taken them.
    pub(crate) sources: Vec<Source>,
}

impl Settings {
    /// Makes the server pass over the offer of channels, as an older one does. It is for the simulation.
    #[doc(hidden)]
    pub fn decline_channels(&mut self) {
        self.takes_channels = false;
    }

    pub(crate) fn policy_stamp(&self) -> PolicyStamp {
        let marks: BTreeSet<_> = self.whitelist.keys().map(|(_, key)| PolicyStamp::mark_of(key)).collect();
        PolicyStamp {
            policy: hex::encode(self.policy_hash),
            server_key: self.key.public().fingerprint(),
            client_keys: if marks.len() <= PolicyStamp::MAX_KEYS { Some(marks) } else { None },
        }
    }

    pub(crate) fn monitored_roles(&self) -> Vec<String> {
        self.whitelist
            .policy
            .roles()
            .filter(|role| role.monitored)
            .map(|role| role.name.to_string())
            .collect()
    }

    fn summary(&self) -> String {
        let devices = self.devices.len();
        let clients = self.whitelist.policy.clients().count();
        let signed = if self.sign == SignMode::All { "all frames" } else { "writes" };
        let mode = if self.monitored_roles().is_empty() { "enforcing" } else { "MONITOR MODE" };
        let key = self.key.public().fingerprint();
        let mut ways = Vec::new();
        if let Some((address, _)) = &self.listen {
            ways.push(format!("listening on {address}"));
        }
        ways.extend(self.connect_to.iter().map(|address| format!("dialling {address}")));
        format!(
            "{}, {devices} device(s), {clients} client(s), {mode}, {signed} signed; key {key}",
            ways.join(", ")
        )
    }

    fn warnings(&self) -> Vec<String> {
        let unknown = self.whitelist.policy.unknown_devices(|name| self.devices.contains_key(name));
        let mut warnings: Vec<String> =
            self.whitelist.warnings.iter().chain(&unknown).map(ToString::to_string).collect();
        for (name, device) in &self.devices {
            for (first, last) in device.variant.wide() {
                if first > 40_000 && last < 50_000 {
                    let meant = first - 40_001;
                    warnings.push(format!("device {name}: `wide` takes addresses on the wire, and {first} looks like a manual's reference for {meant}"));
                }
            }
        }
        warnings
    }
}

/// Returns the path of a configuration's policy, and its devices. No other file is read.
pub fn load_devices(source: &Source) -> Result<(PathBuf, BTreeMap<Name, Arc<Device>>), FileError> {
    let text: ConfigText = source.parse()?;
    Ok((source.resolve(text.policy.get_ref()), device_text::load_all(source, text.device)?))
}

pub(crate) fn load(source: &Source) -> Result<Loaded<Settings>, FileError> {
    let text: ConfigText = source.parse()?;
    let ConfigText { events, syslog, console, console_token, .. } = text;
    let mut warnings = Vec::new();
    let names_audit = text.audit.is_some();
    let events = config::log_setting(source, events, &mut warnings);
    let audit = config::log_setting(source, text.audit, &mut warnings);
    let mut outputs = Outputs::new(source, OutputsText { events, syslog, console, console_token })?;
    let key = PrivateKey::named(source, &text.key)?;
    let policy = source.follow(&text.policy, Source::read)?;
    let mut whitelist = Whitelist::load(&policy)?;
    whitelist.name_stray_keys();
    if !cfg!(target_os = "linux") {
        config::forbid(source, &audit, true, "the audit log is supported on Linux only")?;
        if let Some(client) = whitelist.policy.clients().find(|client| client.macs.is_some()) {
            return Err(FileError::at(policy.path(), client.line, "`mac` is supported on Linux only"));
        }
    }
    let link_tls = handshake::server_config(&key, whitelist.keys().map(|(_, key)| key));
    let link_tls = link_tls.map_err(|error| source.error(&text.key, error))?;
    let devices = device_text::load_all(source, text.device)?;
    if cfg!(windows) {
        expect_own_ports(source, &devices)?;
    }
    warnings.extend(check_against_devices(&whitelist.policy, &devices)?);
    let listen = text.listen.map(|listen| (config::listen_address(&listen), source.place(&listen)));
    let connect_to = text.connect_to.map(List::into_values).unwrap_or_default();
    if listen.is_none() && connect_to.is_empty() {
        let cause = "missing key `listen`, or `connect_to` for a site that dials out";
        return Err(FileError::at(source.path(), 1, cause));
    }
    let mut tls_ports = BTreeMap::new();
    for port in text.tls {
        let port = TlsPort::new(source, port, &devices, &whitelist.policy)?;
        if listen.as_ref().is_some_and(|(address, _)| *address == port.listen)
            || tls_ports.contains_key(&port.listen)
        {
            return Err(port.place.error(format!("{} is listened on twice", port.listen)));
        }
        tls_ports.insert(port.listen, port);
    }
    let audit = match (audit, text.on_audit_failure) {
        (None, Some(choice)) if !names_audit => {
            return Err(source.error(&choice, "`on_audit_failure` needs `audit`"));
        }
        (None, _) => None,
        (Some(name), choice) => Some(AuditSettings {
            log: ::audit::Settings {
                path: outputs.add_file(source, &name)?,
                key: key.clone(),
                predecessor: None,
            },
            rules: Arc::new(::audit::Rules {
                text: policy.text().to_owned(),
                clients: whitelist.keys().cloned().collect(),
            }),
            maps: whitelist
                .policy
                .maps()
                .iter()
                .map(|(device, map)| (device.clone(), map.source().text().to_owned()))
                .collect(),
            on_failure: choice.map(Spanned::into_inner).unwrap_or_default(),
        }),
    };
    let mut sources = vec![policy];
    sources.extend(whitelist.policy.maps().iter().map(|(_, map)| map.source().clone()));
    let policy_hash =
        sources.iter().fold(Sha256::new(), |hash, source| hash.chain_update(source.text())).finalize();
    let settings = Settings {
        name: text.name,
        listen,
        connect_to,
        takes_channels: true,
        policy_hash: policy_hash.into(),
        key,
        link_tls,
        whitelist,
        sign: text.sign,
        on_deny: text.on_deny,
        devices,
        tls_ports,
        audit,
        sources,
    };
    warnings.extend(settings.warnings());
    Ok(Loaded { summary: settings.summary(), warnings, settings, outputs })
}

/// Fails if two devices send from one port. Windows gives all replies for a port to one socket.
fn expect_own_ports(source: &Source, devices: &BTreeMap<Name, Arc<Device>>) -> Result<(), FileError> {
    let mut owners = BTreeMap::new();
    for device in devices.values() {
        if let Some(address) = device.tuning.source.filter(|address| address.port() != 0)
            && let Some(other) = owners.insert(address, &device.name)
        {
            let cause = format!(
                "on Windows, devices {other} and {} cannot both have `bind` = {address}",
                device.name
            );
            return Err(FileError::new(source.path(), cause));
        }
    }
    Ok(())
}
