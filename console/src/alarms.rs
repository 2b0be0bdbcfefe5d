//! The latest events with their repeats grouped, and a count of all.

use std::collections::{BTreeMap, VecDeque};
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom};
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use serde_json::{Map, Value};
use shared::event::{Event, Kind, Stage, Stamped};

/// This many events of each kind and stage are kept, so that a flood of one pushes no other off the page.
const KEPT: usize = 40;
/// There are fewer kinds and stages than this. Only a damaged file could bring more.
const MAX_BUCKETS: usize = 64;
/// This much of each event file's end is read at a start. A flood fills it in some hours.
const RESTORED_BYTES: u64 = 4 * 1024 * 1024;
const MAX_LINE: u64 = 16 * 1024;
/// Events that differ in nothing else are repeats.
const CHANGING: [&str; 3] = ["time", "first_time", "count"];

type Group = (Kind, Option<Stage>);

/// The events that the page shows. Copies share them.
#[derive(Clone, Default)]
pub struct Alarms(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    counts: BTreeMap<Group, u64>,
    latest: BTreeMap<[String; 2], VecDeque<Alarm>>,
    pushed: u64,
}

/// An event and its repeats.
struct Alarm {
    number: u64,
    identity: String,
    /// The fields of the last repeat, with the count of all.
    fields: Arc<Map<String, Value>>,
}

/// Returns a text that is the same for an event and its repeats.
fn identity(fields: &Map<String, Value>) -> String {
    let mut identity = String::new();
    for (name, value) in fields.iter().filter(|(name, _)| !CHANGING.contains(&name.as_str())) {
        identity += &match value.as_str().and_then(|text| text.parse::<std::net::SocketAddr>().ok()) {
            // A peer comes back from another port.
            Some(address) => format!("{name}=\"{}\";", address.ip()),
            None => format!("{name}={value};"),
        };
    }
    identity
}

impl State {
    fn push(&mut self, mut fields: Map<String, Value>) {
        let bucket = ["event", "stage"]
            .map(|name| fields.get(name).and_then(Value::as_str).unwrap_or_default().to_owned());
        if self.latest.len() >= MAX_BUCKETS && !self.latest.contains_key(&bucket) {
            return;
        }
        let latest = self.latest.entry(bucket).or_default();
        let identity = identity(&fields);
        let earlier =
            latest.iter().position(|alarm| alarm.identity == identity).and_then(|index| latest.remove(index));
        if let Some(Alarm { fields: earlier, .. }) = earlier {
            let [before, now] =
                [&*earlier, &fields].map(|fields| fields.get("count").and_then(Value::as_u64).unwrap_or(1));
            fields.insert("count".to_owned(), before.saturating_add(now).into());
            if let Some(time) = earlier.get("first_time").or(earlier.get("time")) {
                fields.insert("first_time".to_owned(), time.clone());
            }
        }
        self.pushed += 1;
        latest.truncate(KEPT - 1);
        latest.push_front(Alarm { number: self.pushed, identity, fields: Arc::new(fields) });
    }
}

impl Alarms {
    /// Counts an event. Call it for every event, before floods are folded.
    pub fn count(&self, event: &Event) {
        *self.state().counts.entry((event.event, event.stage)).or_default() += 1;
    }

    /// Adds an event to those that the page shows.
    pub fn push(&self, event: Arc<Stamped>) {
        if let Ok(Value::Object(fields)) = serde_json::to_value(&*event) {
            self.state().push(fields);
        }
    }

    /// Takes up what an earlier run wrote to an event file, and to the one that was rotated before it.
    #[doc(hidden)]
    pub fn restore(&self, events: &Path) {
        for path in [&events.with_added_extension("1"), events].into_iter().filter(|path| path.is_file()) {
            drop(self.read(path));
        }
    }

    fn read(&self, path: &Path) -> io::Result<()> {
        let mut file = File::open(path)?;
        file.seek(SeekFrom::Start(file.metadata()?.len().saturating_sub(RESTORED_BYTES)))?;
        let mut lines = BufReader::new(file.take(RESTORED_BYTES));
        let mut line = Vec::new();
        while (&mut lines).take(MAX_LINE).read_until(b'\n', &mut line)? > 0 {
            let fields = serde_json::from_slice::<Map<String, Value>>(&line).unwrap_or_default();
            if ["time", "event", "reason"].iter().all(|name| fields.get(*name).is_some_and(Value::is_string))
            {
                self.state().push(fields);
            }
            line.clear();
        }
        Ok(())
    }

    pub(crate) fn counts(&self) -> BTreeMap<Group, u64> {
        self.state().counts.clone()
    }

    /// Returns the events that are kept, newest first.
    pub(crate) fn latest(&self) -> Vec<Value> {
        let mut alarms: Vec<_> = self
            .state()
            .latest
            .values()
            .flatten()
            .map(|alarm| (alarm.number, alarm.fields.clone()))
            .collect();
        alarms.sort_unstable_by_key(|(number, _)| std::cmp::Reverse(*number));
        alarms.into_iter().map(|(_, fields)| Map::clone(&fields).into()).collect()
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
