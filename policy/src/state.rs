//! What the devices hold now. A policy says what it needs of that, and is handed the values.

use std::collections::BTreeMap;

use files::Name;
use protocols::{Region, Space, UnitId};

use crate::points::Point;
use crate::points::layout::{Layout, Raw};

/// Some addresses of a Modbus device that must be read before a command can be judged.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub struct Need {
    /// The device.
    pub device: Name,
    /// The unit, as the policy knows it.
    pub unit: UnitId,
    /// The addresses of one value.
    pub region: Region,
}

/// The values that were read for one command.
#[derive(Clone, Default)]
pub struct State {
    /// The contents of each need's addresses, or why they could not be read.
    read: BTreeMap<Need, Result<Vec<u16>, String>>,
    assumed: BTreeMap<(Name, Layout), Raw>,
    assumed_cells: BTreeMap<(Name, Space, u32), u16>,
}

/// What a state knows of one value.
pub(crate) enum Known<'a> {
    Value(Raw),
    /// The read has failed, for this reason.
    Unreadable(&'a str),
    NotRead,
}

impl State {
    /// Notes the contents of a need's addresses, or why they could not be read.
    pub fn set(&mut self, need: Need, contents: Result<Vec<u16>, String>) {
        self.read.insert(need, contents);
    }

    /// Takes a point to have an engineering value, in every unit.
    pub fn assume(&mut self, device: &Name, point: &Point, value: &str) -> Result<(), String> {
        self.assumed.insert((device.clone(), point.layout), point.raw(value)?);
        Ok(())
    }

    /// Takes one address to have some contents, in every unit.
    pub fn assume_cell(&mut self, device: &Name, space: Space, address: u32, contents: u16) {
        self.assumed_cells.insert((device.clone(), space, address), contents);
    }

    /// Returns all that was read.
    pub fn contents(&self) -> impl Iterator<Item = (&Need, &[u16])> {
        self.read.iter().filter_map(|(need, contents)| Some((need, contents.as_deref().ok()?)))
    }

    pub(crate) fn get(&self, need: &Need, layout: Layout) -> Known<'_> {
        match self.read.get(need) {
            Some(Ok(cells)) => {
                layout.decode(cells).map_or(Known::Unreadable("its width is not its type's"), Known::Value)
            }
            Some(Err(cause)) => Known::Unreadable(cause),
            None => self.assumption(&need.device, layout).map_or(Known::NotRead, Known::Value),
        }
    }

    fn assumption(&self, device: &Name, layout: Layout) -> Option<Raw> {
        if let Some(raw) = self.assumed.get(&(device.clone(), layout)) {
            return Some(*raw);
        }
        let Region { space, first, last } = layout.region;
        let cell = |address: u32| self.assumed_cells.get(&(device.clone(), space, address)).copied();
        layout.decode(&(first..=last).map(cell).collect::<Option<Vec<_>>>()?)
    }
}
