//! One `allow` rule.

use std::collections::{BTreeMap, BTreeSet};
use std::str::FromStr;
use std::sync::Arc;

use files::{FileError, List, Name, Source, Spanned, Text};
use protocols::{Destination, Function, Region, Space, UnitId};
use serde::Deserialize;

use crate::coverage::reach;
use crate::points::{Maps, Point};
use crate::selector::{
    Area, ByteSet, FunctionGroup, Functions, Numbers, Reference, misread_reference, named_writers,
};

/// The value of `units`, `networks` or `nodes`, if the key is there.
pub(crate) type ByteRanges = Option<List<Text<Numbers<255>>>>;

/// A rule as the policy's file has it.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a rule such as { functions = \"read\" }")]
pub(crate) struct RuleText {
    functions: List<Text<FunctionGroup>>,
    points: Option<List<String>>,
    devices: Option<List<Name>>,
    units: ByteRanges,
    networks: ByteRanges,
    nodes: ByteRanges,
    addresses: Option<List<Text<Numbers<65535>>>>,
    references: Option<List<Text<Reference>>>,
    areas: Option<List<Text<SpeltArea>>>,
}

/// One entry of `areas`, with a note on how it was spelt.
struct SpeltArea {
    region: Region,
    /// Whether it is `em10` to `em12`, which count in decimal where Omron's E10 to E12 are hexadecimal.
    is_misleading: bool,
}

impl FromStr for SpeltArea {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        let Area(region) = text.parse()?;
        let is_decimal = text.trim().to_ascii_lowercase().starts_with("em");
        Ok(Self { region, is_misleading: is_decimal && matches!(region.space, Space::FinsExtended(10..)) })
    }
}

/// The devices and units that a rule or a limit speaks of.
#[derive(Clone)]
pub(crate) struct Scope {
    /// The devices, sorted, or `None` for all.
    pub(crate) devices: Option<Vec<Name>>,
    pub(crate) units: ByteSet,
}

/// Something that a role is allowed.
#[derive(Clone)]
pub(crate) struct Rule {
    pub(crate) line: usize,
    pub(crate) scope: Scope,
    pub(crate) functions: Vec<Functions>,
    pub(crate) networks: ByteSet,
    pub(crate) nodes: ByteSet,
    /// The addresses, merged, or `None` if the rule names none.
    pub(crate) regions: Option<Vec<Region>>,
    /// The points that the regions come from, if the rule names points.
    pub(crate) points: Vec<Arc<Point>>,
    /// The registers and bytes of which it grants only some bits, each with those bits.
    pub(crate) bits: BTreeMap<Region, u16>,
    /// Why its addresses may not be the ones that were meant.
    pub(crate) doubts: Vec<String>,
}

/// All that decides which rules apply to a request, short of its addresses.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Target {
    pub(crate) device: Name,
    pub(crate) unit: UnitId,
    pub(crate) function: Function,
    pub(crate) destination: Option<Destination>,
}

fn byte_set(ranges: ByteRanges, default: ByteSet) -> ByteSet {
    let Some(ranges) = ranges else { return default };
    let members = ranges.into_values().into_iter().flat_map(|Numbers(range)| range);
    ByteSet::of(members.map(|member| member as u8))
}

impl Scope {
    pub(crate) fn new(devices: Option<List<Name>>, units: ByteRanges) -> Self {
        let sorted =
            |List(names): List<Name>| names.into_iter().collect::<BTreeSet<_>>().into_iter().collect();
        Self { devices: devices.map(sorted), units: byte_set(units, ByteSet::ALL) }
    }

    pub(crate) fn has_device(&self, device: &Name) -> bool {
        self.devices.as_ref().is_none_or(|devices| devices.binary_search(device).is_ok())
    }
}

impl Rule {
    /// Returns the rules that one entry of `allow` stands for: one for its addresses, and one for each device and unit
    /// that its points lie in.
    pub(crate) fn load(
        source: &Source,
        maps: &Maps,
        text: Spanned<RuleText>,
    ) -> Result<Vec<Self>, FileError> {
        let line = source.line(&text);
        let mut text = text.into_inner();
        let patterns = text.points.take();
        let rule = Self::new(line, text);
        let Some(List(patterns)) = patterns else { return Ok(vec![rule]) };
        let error = |cause: String| FileError::at(source.path(), line, cause);
        if patterns.is_empty() {
            return Err(error("`points` names no point".into()));
        }
        let mut groups = BTreeMap::<(&Name, Option<UnitId>), Vec<Arc<Point>>>::new();
        for pattern in &patterns {
            let mut found = maps.find(pattern).map_err(error)?;
            found.retain(|(device, point)| {
                rule.scope.has_device(device)
                    && point.unit.is_none_or(|unit| rule.scope.units.contains(unit.0))
            });
            if found.is_empty() {
                return Err(error(format!(
                    "`{pattern}` matches no point within the rule's `devices` and `units`"
                )));
            }
            for (device, point) in found {
                groups.entry((device, point.unit)).or_default().push(point.clone());
            }
        }
        let mut rules: Vec<Self> = groups
            .into_iter()
            .map(|((device, unit), points)| rule.for_points(device, unit, points))
            .collect();
        if rule.regions.is_some() {
            rules.push(rule);
        }
        Ok(rules)
    }

    fn for_points(&self, device: &Name, unit: Option<UnitId>, mut points: Vec<Arc<Point>>) -> Self {
        points.sort_by_key(|point| (point.layout, point.line));
        points.dedup_by_key(|point| point.line);
        let whole = points.iter().filter(|point| point.layout.bit.is_none());
        let whole = Region::merge(whole.map(|point| point.layout.region).collect());
        let mut bits = BTreeMap::<Region, u16>::new();
        for point in points.iter().filter(|point| reach(&whole, point.layout.region).is_none()) {
            *bits.entry(point.layout.region).or_default() |= point.layout.bit.map_or(0, |bit| 1 << bit);
        }
        let units = unit.map_or(self.scope.units, |unit| ByteSet::of([unit.0]));
        Self {
            line: self.line,
            scope: Scope { devices: Some(vec![device.clone()]), units },
            functions: self.functions.clone(),
            networks: self.networks,
            nodes: self.nodes,
            regions: Some(Region::merge(points.iter().map(|point| point.layout.region).collect())),
            points,
            bits,
            doubts: Vec::new(),
        }
    }

    /// Returns the bits of one address that the rule names.
    pub(crate) fn bits_of(&self, cell: Region) -> u16 {
        let is_named = self.regions.as_ref().is_none_or(|regions| reach(regions, cell).is_some());
        if is_named { self.bits.get(&cell).copied().unwrap_or(u16::MAX) } else { 0 }
    }

    /// Whether the rule names a register that holds 32 bits. Such a register is a whole point, so the second address of
    /// a point is another value there.
    pub(crate) fn names_wide(&self, cell: Region) -> bool {
        let begins_here = || {
            let index = self.points.partition_point(|point| point.layout.region < cell);
            self.points.get(index).is_some_and(|point| point.layout.place() == (cell.space, cell.first))
        };
        self.bits_of(cell) == u16::MAX && (self.points.is_empty() || begins_here())
    }

    fn new(line: usize, text: RuleText) -> Self {
        let names_addresses = text.addresses.is_some() || text.references.is_some() || text.areas.is_some();
        let addresses = text.addresses.unwrap_or_default().into_values();
        let mut doubts: Vec<_> = addresses
            .iter()
            .filter_map(|Numbers(range)| misread_reference(range, "references", "areas"))
            .collect();
        let addresses = addresses.into_iter().flat_map(|Numbers(range)| {
            Space::MODBUS.map(|space| Region { space, first: *range.start(), last: *range.end() })
        });
        let references =
            text.references.unwrap_or_default().into_values().into_iter().map(|Reference(region)| region);
        let areas = text.areas.unwrap_or_default().into_values();
        for bank in areas.iter().filter(|area| area.is_misleading).map(|area| area.region.space) {
            let hexadecimal = bank.to_string().replace("em", "e");
            doubts.push(format!(
                "{bank} is Omron's bank {bank:#}, not {hexadecimal}; write the name that you mean"
            ));
        }
        let areas = areas.into_iter().map(|area| area.region);
        let regions = Region::merge(addresses.chain(references).chain(areas).collect());
        Self {
            line,
            doubts,
            scope: Scope::new(text.devices, text.units),
            functions: text.functions.into_values().into_iter().flat_map(|group| group.0).collect(),
            points: Vec::new(),
            bits: BTreeMap::new(),
            // Network 0 is the device's own. Any other makes it a relay, which must be asked for.
            networks: byte_set(text.networks, ByteSet::ONLY_ZERO),
            nodes: byte_set(text.nodes, ByteSet::ALL),
            regions: if names_addresses { Some(regions) } else { None },
        }
    }

    pub(crate) fn has_function(&self, function: Function) -> bool {
        self.functions.iter().any(|functions| functions.contains(function))
    }

    /// Whether it grants a function that writes values to this memory.
    pub(crate) fn writes(&self, space: Space) -> bool {
        match space.named_functions() {
            Some(_) => named_writers(space).any(|writer| self.has_function(writer)),
            None if space == Space::Coil => {
                [5, 15].into_iter().any(|code| self.has_function(Function::modbus(code)))
            }
            None => [6, 16, 22, 23].into_iter().any(|code| self.has_function(Function::modbus(code))),
        }
    }

    pub(crate) fn applies_to(&self, target: &Target) -> bool {
        self.scope.units.contains(target.unit.0)
            && self.scope.has_device(&target.device)
            && self.has_function(target.function)
            && target
                .destination
                .is_none_or(|to| self.networks.contains(to.network) && self.nodes.contains(to.node))
    }
}
