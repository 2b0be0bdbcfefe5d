//! The server's end of one channel.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use protocols::{Level, LevelChoice, Protocol, Transport, UnitId};
use shared::channel::Channel;
use shared::event::{Code, Event, Stage};
use shared::facts::Facts;
use shared::signal::Purpose;
use shared::status::DeviceState;

use crate::checks::Binding;
use crate::config::Settings;
use crate::request::{ChannelId, Identity, Sender};
use crate::session::subscriptions::Subscriptions;

/// A way to one device, and what the client has been told of that device.
pub(super) struct ChannelEnd {
    pub(super) binding: Binding,
    wants_units: bool,
    pub(super) facts: Facts,
    pub(super) device_state: DeviceState,
    pub(super) subscriptions: Subscriptions,
    pub(super) outstanding: usize,
    /// The HMI's own transaction id for the next request, if the client has told.
    pub(super) next_id: u16,
    /// Until when it takes requests, once the client has been told to retire it.
    pub(super) open_until: Option<Duration>,
    /// Whether what the device sends unasked is dropped.
    pub(super) is_muted: bool,
}

impl ChannelEnd {
    /// Opens a channel. The error is the alert that says why the server has no such device.
    pub(super) fn new(
        settings: &Settings,
        identity: &Arc<Identity>,
        id: ChannelId,
        purpose: Purpose,
        choice: LevelChoice,
    ) -> Result<Self, Box<Event>> {
        let Purpose { device, pid, wants_units } = purpose;
        let refuse = |reason: String| {
            identity.about(Event::alert(Stage::Handshake, Code::Device, reason)).device(&device)
        };
        let config =
            settings.devices.get(&device).ok_or_else(|| refuse(format!("there is no device {device}")))?;
        let protocol = Protocol::from_pid(pid).filter(|protocol| config.speaks(*protocol));
        let protocol = protocol.ok_or_else(|| {
            refuse(format!("a route to device {device} needs protocol = \"{}\"", config.protocol.hmi_side()))
        })?;
        let sender = Arc::new(Sender { identity: identity.clone(), device, protocol });
        let mut end = Self {
            binding: Binding { id, sender, choice },
            wants_units,
            facts: Facts::default(),
            device_state: DeviceState::Unknown,
            subscriptions: Subscriptions::default(),
            outstanding: 0,
            next_id: 0,
            open_until: None,
            is_muted: false,
        };
        end.facts = end.facts_under(settings).unwrap_or_default();
        Ok(end)
    }

    /// Returns the device's facts, or `None` if the settings no longer have the device with this protocol.
    pub(super) fn facts_under(&self, settings: &Settings) -> Option<Facts> {
        let Binding { id, sender, choice } = &self.binding;
        let policy = &settings.whitelist.policy;
        let device = settings.devices.get(&sender.device).filter(|device| device.speaks(sender.protocol))?;
        let mut facts = Facts::default();
        facts.variant = device.variant.clone();
        facts.is_per_hmi = !device.is_shared && device.protocol.transport() == Transport::Tcp;
        facts.keeps_ids = device.keeps_ids;
        facts.takes_probes = true;
        if !self.wants_units {
            return Some(facts);
        }
        let held = &policy.client(&sender.identity.name)?.roles;
        for (level, role) in held {
            let role = policy.role(role)?;
            let is_reached =
                |unit: &UnitId| role.reaches(&device.name, *unit) && device.wire_unit(*unit).is_some();
            facts.units.insert(*level, (0..=u8::MAX).map(UnitId).filter(is_reached).collect());
        }
        // A channel has told its choice of role, so it gets the one set that holds for it.
        if id.number != Channel::LINK {
            let levels = choice.candidates(choice.stated(held.keys().copied()), held.keys().copied());
            let sets: Vec<BTreeSet<UnitId>> =
                levels.iter().filter_map(|level| facts.units.remove(level)).collect();
            facts.units.clear();
            for units in sets {
                facts.units.entry(Level::default()).or_default().extend(units);
            }
        }
        Some(facts)
    }
}
