//! The files that a gateway has run with since its start.
//!
//! A gateway may not write beside its configuration. So it keeps them until `modbus-s` fetches them for the history.

use std::collections::{BTreeMap, VecDeque};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use files::Source;
use serde::{Deserialize, Serialize};

/// At most this many loads are kept, with at most `MAX_BYTES` of text together. The oldest go first.
const MAX_LOADS: usize = 64;
const MAX_BYTES: usize = 4 * 1024 * 1024;

/// The files that came into force at one start or reload.
#[derive(Clone, Serialize, Deserialize)]
pub struct Load {
    /// When they did.
    pub time: SystemTime,
    /// Whether it was at the start.
    pub is_start: bool,
    /// The policy's path, if the gateway is a server.
    pub policy: Option<PathBuf>,
    /// Each file's text. A path starts at the configuration's folder, unless the file lies elsewhere.
    pub texts: BTreeMap<PathBuf, String>,
}

impl Load {
    /// Takes a configuration and the files that it names, of which the policy is the first.
    pub(crate) fn of(config: &Source, named: &[Source]) -> Self {
        let folder = config.path().parent().unwrap_or(Path::new(""));
        let short = |source: &Source| source.path().strip_prefix(folder).unwrap_or(source.path()).to_owned();
        Self {
            time: SystemTime::now(),
            is_start: false,
            policy: named.first().map(short),
            texts: named
                .iter()
                .chain([config])
                .map(|source| (short(source), source.text().to_owned()))
                .collect(),
        }
    }

    fn bytes(&self) -> usize {
        self.texts.values().map(String::len).sum()
    }
}

/// The files in force, and the earlier loads that no command has put in the history.
#[derive(Default)]
pub(super) struct Loads {
    in_force: Option<Load>,
    /// Oldest first.
    pub(super) kept: VecDeque<Load>,
}

impl Loads {
    /// Notes a load, unless it has changed nothing. It is kept unless a command `has_asked` for it.
    pub(super) fn note(&mut self, load: Load, has_asked: bool) {
        if self.in_force.as_ref().is_some_and(|in_force| in_force.texts == load.texts) {
            return;
        }
        self.in_force = if load.bytes() <= MAX_BYTES { Some(load) } else { None };
        if !has_asked {
            self.keep_latest();
        }
    }

    /// Keeps the load that is in force.
    pub(super) fn keep_latest(&mut self) {
        let Some(latest) = &self.in_force else { return };
        if self.kept.back().is_none_or(|kept| kept.time != latest.time) {
            self.kept.push_back(latest.clone());
        }
        while self.kept.len() > MAX_LOADS || self.kept.iter().map(Load::bytes).sum::<usize>() > MAX_BYTES {
            self.kept.pop_front();
        }
    }
}
