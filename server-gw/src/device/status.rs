//! The devices' part of the gateway's status.

use files::Name;
use shared::status::{DeviceState, DeviceStatus};

use super::addresses::Addresses;
use super::line::Line;
use super::{Devices, Entry};

impl Devices {
    /// Returns the best state that any of a device's lines has found.
    pub(crate) fn state(&self, device: &Name) -> DeviceState {
        let Some(entry) = self.entries.get(device) else { return DeviceState::Unknown };
        // An idle HMI's line knows only how things were.
        if entry.was_down && !entry.device.is_shared {
            return DeviceState::Down;
        }
        entry.lines.values().filter_map(|id| self.lines.get(id)).map(Line::state).max().unwrap_or_default()
    }

    pub(crate) fn status(&self) -> Vec<DeviceStatus> {
        let status = |Entry { device, lines, failover, .. }: &Entry| {
            let lines = lines.values().filter_map(|id| self.lines.get(id));
            let up = match self.state(&device.name) {
                DeviceState::Unknown if device.is_shared && !device.is_on_demand => Some(false),
                state => state.as_flag(),
            };
            let cause = if up == Some(false) { lines.clone().find_map(Line::cause_of_outage) } else { None };
            DeviceStatus {
                name: device.name.to_string(),
                site: None,
                address: Addresses::new(*failover).name(device),
                protocol: device.protocol.to_string(),
                up,
                cause,
                queued: lines.clone().map(|line| line.queue.len()).sum(),
                in_flight: lines.map(Line::in_flight).sum(),
            }
        };
        self.entries.values().map(status).collect()
    }
}
