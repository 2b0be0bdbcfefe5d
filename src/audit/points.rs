//! Reads each command of a log by the policy and the maps of its time.

use std::collections::{BTreeMap, VecDeque};
use std::io::{BufRead, Read};
use std::path::Path;

use audit::{Body, Record, Row};
use files::{FileError, Name, Source};
use policy::{Point, Policy};
use protocols::{Access, UnitId, Values};
use serde::Serialize;

/// This many policies are kept for commands that still await their outcome.
const MAX_KEPT: usize = 16;
/// A policy and its maps are kept up to this size together. Only a forged log holds more.
const MAX_BYTES: usize = 256 * 1024 * 1024;

/// A policy and its maps, as a log holds them.
#[derive(Default)]
pub(super) struct Recorded {
    /// The number of its first record.
    seq: u64,
    /// The policy's text, once all its parts have come.
    pub(super) policy: Option<String>,
    parts: String,
    pub(super) maps: BTreeMap<Name, String>,
    bytes: usize,
    parsed: std::cell::OnceCell<Option<Policy>>,
}

/// The policies that a log has held lately, oldest first.
#[derive(Default)]
pub(super) struct Policies(VecDeque<Recorded>);

/// What a command has done to one point.
#[derive(Serialize)]
pub(super) struct PointWrite {
    /// The point's name, or its address if only a limit gives it a type.
    pub(super) point: String,
    /// The value with its unit, unless the command writes only a part of it.
    pub(super) value: Option<String>,
    pub(super) previous: Option<String>,
    #[serde(skip)]
    pub(super) region: protocols::Region,
    /// Whether it is one bit of a register or a byte.
    #[serde(skip)]
    pub(super) is_bit: bool,
}

impl Recorded {
    fn parsed(&self) -> Option<&Policy> {
        let parse = || {
            let map = |device: &Name, path: &Path| {
                self.maps
                    .get(device)
                    .map(|text| Source::new(path, text))
                    .ok_or(FileError::new(path, "not in the log"))
            };
            Policy::parse_with(&Source::new(Path::new(""), self.policy.as_ref()?), map).ok()
        };
        self.parsed.get_or_init(parse).as_ref()
    }
}

impl Policies {
    /// Takes the next record of the log.
    pub(super) fn take(&mut self, record: &Record) {
        if let Body::Policy { part: 1, .. } = record.body {
            self.0.drain(..self.0.len().saturating_sub(MAX_KEPT));
            self.0.push_back(Recorded { seq: record.seq, ..Recorded::default() });
        }
        let Some(latest) = self.0.back_mut().filter(|latest| latest.bytes < MAX_BYTES) else { return };
        match &record.body {
            Body::Policy { part, parts, text, .. } => {
                latest.bytes += text.len();
                latest.parts += text;
                latest.policy = if part == parts { Some(std::mem::take(&mut latest.parts)) } else { None };
            }
            Body::Map { device, text, .. } => {
                latest.bytes += text.len();
                *latest.maps.entry(device.clone()).or_default() += text;
            }
            _ => {}
        }
    }

    pub(super) fn latest(&self) -> Option<&Recorded> {
        self.0.back()
    }

    /// Returns the policy before the latest, and the latest.
    pub(super) fn latest_two(&self) -> (Option<&Policy>, Option<&Policy>) {
        let mut newest_first = self.0.iter().rev().map(Recorded::parsed);
        let latest = newest_first.next().flatten();
        (newest_first.next().flatten(), latest)
    }

    /// Whether a name or a pattern stands for a point in the latest policy.
    pub(super) fn knows(&self, pattern: &str) -> bool {
        self.latest().and_then(Recorded::parsed).is_some_and(|policy| policy.maps().find(pattern).is_ok())
    }

    fn at(&self, row: &Row) -> Option<&Recorded> {
        self.0.iter().rev().find(|recorded| recorded.seq < row.seq)
    }

    /// Whether a row's device had a map at its time.
    pub(super) fn had_map(&self, row: &Row) -> bool {
        self.at(row).is_some_and(|recorded| recorded.maps.contains_key(&row.device))
    }

    /// Returns what a row has written to the points that match any of `patterns`, or to all if there are none.
    pub(super) fn writes(&self, row: &Row, patterns: &[String]) -> Vec<PointWrite> {
        let policy = self.at(row).and_then(Recorded::parsed);
        let Some((policy, write)) = policy.zip(row.write.as_ref()) else { return Vec::new() };
        let mut points = policy.points_written(&row.device, UnitId(row.unit), write);
        points.retain(|point| patterns.is_empty() || patterns.iter().any(|pattern| point.matches(pattern)));
        let told = |point: &Point| PointWrite {
            point: if point.name().is_empty() { point.address() } else { point.name().to_owned() },
            value: point.value_from(write),
            previous: previous(point, row, write),
            region: point.region(),
            is_bit: point.address().contains('.'),
        };
        points.into_iter().map(told).collect()
    }
}

/// Looks ahead in a log's file for a map. A pipe can be read only once, and so counts as having none.
pub(super) fn holds_a_map(path: &Path) -> bool {
    const MARK: &str = "\"record\":\"map\"";
    // The mark stands within this many bytes of its line's start.
    const HEAD: u64 = 128;
    if !path.is_file() {
        return false;
    }
    let Ok(mut file) = crate::reading::open(path) else { return false };
    let mut head = Vec::new();
    while file.by_ref().take(HEAD).read_until(b'\n', &mut head).is_ok_and(|count| count > 0) {
        if String::from_utf8_lossy(&head).contains(MARK) {
            return true;
        }
        if !head.ends_with(b"\n") && file.skip_until(b'\n').is_err() {
            break;
        }
        head.clear();
    }
    false
}

/// Returns the value that a point had before a write, if the log knows all its addresses.
fn previous(point: &Point, row: &Row, write: &Access) -> Option<String> {
    let offset = point.region().first.checked_sub(write.region.first)? as usize;
    if let Some(Values::Wide { .. }) = write.written {
        let bits = (*row.previous.get(offset)?)?;
        return point.value_in(&[(bits >> 16) as u16, bits as u16]);
    }
    let cells = row.previous.get(offset..offset + point.region().count())?.iter();
    point.value_in(&cells.map(|cell| u16::try_from((*cell)?).ok()).collect::<Option<Vec<_>>>()?)
}
