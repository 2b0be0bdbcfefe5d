//! Puts a site's point names to what a capture or an event log holds.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::Path;

use files::{Name, Source};
use policy::{Map, Policy};
use protocols::{Region, Space, UnitId};
use serde::Serialize;
use survey::{Cell, Report, learned_name};

use crate::policy::{Devices, devices_for};

/// A site's maps, and its devices' addresses.
pub(super) struct Site {
    policy: Policy,
    devices: Devices,
}

/// What a capture has shown of one point.
#[derive(Serialize)]
pub(super) struct Seen {
    pub(super) server: SocketAddr,
    pub(super) unit: u8,
    pub(super) point: String,
    pub(super) address: String,
    /// The latest value with its unit, if all its addresses were seen.
    pub(super) last: Option<String>,
    pub(super) reads: u64,
    pub(super) writes: u64,
}

impl Site {
    pub(super) fn load(policy: &Path) -> anyhow::Result<Self> {
        Ok(Self { policy: Policy::parse(&Source::read(policy)?)?, devices: devices_for(policy, None)? })
    }

    /// Returns the map of the first device that `is_meant` picks. If `is_alone`, the only map stands in for it.
    fn map(&self, is_meant: impl Fn(&Name) -> bool, is_alone: bool) -> Option<(&Name, &Map)> {
        let maps = self.policy.maps();
        let only = if is_alone && maps.iter().count() == 1 { maps.iter().next() } else { None };
        maps.iter().find(|(name, _)| is_meant(name)).or(only)
    }

    /// Returns the points whose values a capture holds, those with most writes first.
    pub(super) fn points_in(&self, report: &Report) -> Vec<Seen> {
        let mut units = BTreeMap::<(SocketAddr, u8), BTreeMap<(Space, u32), &Cell>>::new();
        for cell in &report.values {
            let Ok(space) = cell.area.parse() else { continue };
            units.entry((cell.server, cell.unit)).or_default().insert((space, cell.address), cell);
        }
        let mut seen = Vec::new();
        for ((server, unit), cells) in units {
            let is_there = |name: &Name| {
                **name == learned_name("plc", server.ip())
                    || self.devices.get(name).is_some_and(|device| device.has_address(server))
            };
            let Some((_, map)) = self.map(is_there, report.servers.len() == 1) else { continue };
            for point in
                map.points().iter().filter(|point| point.unit().is_none_or(|own| own == UnitId(unit)))
            {
                let Region { space, first, last } = point.region();
                let own: Vec<&&Cell> =
                    cells.range((space, first)..=(space, last)).map(|(_, cell)| cell).collect();
                let Some(Cell { reads, writes, .. }) = own.first().map(|cell| **cell) else { continue };
                let last = point.value_in(&own.iter().map(|cell| cell.last).collect::<Vec<_>>());
                seen.push(Seen {
                    server,
                    unit,
                    point: point.name().to_owned(),
                    address: point.address(),
                    last,
                    reads: *reads,
                    writes: *writes,
                });
            }
        }
        seen.sort_by_key(|point| std::cmp::Reverse(point.writes));
        seen
    }

    /// Puts a comment with the points' names above each rule of a learned policy.
    pub(super) fn annotate(&self, learned: &str) -> anyhow::Result<String> {
        let policy = Policy::parse(&Source::new(Path::new("the learned policy"), learned))?;
        let is_alone = policy.devices().len() <= 1;
        let mut comments = BTreeMap::new();
        for (line, device, regions) in policy.roles().flat_map(|role| role.addressed_rules()) {
            let Some((name, _)) = self.map(|name| Some(name) == device, is_alone) else { continue };
            comments.insert(line, self.policy.maps().names_in(name, regions));
        }
        let mut text = String::new();
        for (number, line) in (1..).zip(learned.lines()) {
            if let Some(names) = comments.get(&number).filter(|names| !names.is_empty()) {
                text += &format!("  # {names}\n");
            }
            text += &format!("{line}\n");
        }
        Ok(text)
    }
}
