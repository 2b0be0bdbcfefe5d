//! The server gateway's status.

use std::collections::BTreeMap;

use files::Name;
use shared::status::{ClientStatus, LinkStatus, Status};

use super::Running;

impl Running {
    pub(super) fn status(&self) -> Status {
        let Self { dispatch, sessions, signer, grants, departures, last_poll, calls, .. } = self;
        let mut links = Vec::new();
        let mut counts = BTreeMap::<&Name, usize>::new();
        for session in sessions.values() {
            let identity = session.identity();
            let channels = session.channels();
            *counts.entry(&identity.name).or_default() += channels.len().max(1);
            links.extend(channels.into_iter().map(|channel| LinkStatus {
                name: identity.name.to_string(),
                peer: identity.peer.to_string(),
                site: None,
                device: channel.sender.device.to_string(),
                up: true,
                cause: None,
                outstanding: channel.outstanding,
            }));
        }
        let clients = dispatch.settings.whitelist.policy.clients().map(|client| {
            let links = counts.get(&client.name).copied().unwrap_or_default();
            let gone_since = if links == 0 { departures.get(&client.name).cloned() } else { None };
            ClientStatus { name: client.name.to_string(), links, gone_since }
        });
        Status {
            name: dispatch.settings.name.as_ref().map(ToString::to_string),
            calls: calls.status(),
            clients: clients.collect(),
            access: grants.status(*last_poll),
            sign: Some(dispatch.settings.sign),
            monitored_roles: dispatch.settings.monitored_roles(),
            audit_ok: if dispatch.audit.is_on() { Some(dispatch.audit.is_healthy()) } else { None },
            key_failure: signer.failure(),
            links,
            devices: dispatch.devices.status(),
            ..dispatch.traffic.status()
        }
    }
}
