//! Reads what is left of a dead gateway: a copy of its audit log, and its events on another host.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use audit::{Trust, Verifier, recovery};
use keys::PublicKey;
use serde::Deserialize;
use shared::event::Checkpoint;

use super::trail::{Announcement, LogReader, Trail};
use crate::reading;

/// What the log and the witnesses tell.
#[derive(Default)]
pub(super) struct Evidence {
    pub(super) trail: Trail,
    /// The time of the last record or event that is known to be the gateway's.
    pub(super) last_heard: Option<String>,
    /// The last record in the copy of the log.
    pub(super) end_of_copy: Option<Checkpoint>,
    /// The record with the highest number that a witness saw.
    pub(super) last_witnessed: Option<Checkpoint>,
    /// Whether a witness saw records that the copy lacks, or has otherwise.
    pub(super) is_copy_disputed: bool,
    /// Other keys that came in with one of this server's policies after it was last heard.
    pub(super) possible_successors: BTreeSet<String>,
}

/// An event that names the server's key.
#[derive(Deserialize)]
#[serde(untagged)]
enum Witnessed {
    Policy(Announcement),
    Record {
        time: String,
        #[serde(flatten)]
        checkpoint: Checkpoint,
    },
}

fn verifier_for(keys: &[PublicKey]) -> Verifier {
    let mut verifier = Verifier::new(Trust { servers: keys.to_vec(), clients: Vec::new() });
    verifier.believe_recorded_keys();
    verifier
}

/// Returns the log, unless it is empty or missing. Then it returns the rotated file that was written last.
fn newest_file(log: &Path) -> Option<PathBuf> {
    let age = |file: &PathBuf| {
        let metadata = file.metadata().ok().filter(|metadata| metadata.len() > 0)?;
        Some((file == log, metadata.modified().ok()?))
    };
    let files = super::log::old_files(log).unwrap_or_default();
    files.into_iter().filter(|file| age(file).is_some()).max_by_key(age)
}

impl Evidence {
    /// Reads the log, if there is one, and the witnesses. `keys` are those that the server has had.
    pub(super) fn gather(
        log: Option<&Path>,
        witnesses: &[PathBuf],
        keys: &[PublicKey],
    ) -> anyhow::Result<Self> {
        let mut evidence = Self::default();
        // Rotation while the gateway was down leaves the last records in a rotated file.
        let newest = log.and_then(newest_file);
        let log = log.filter(|log| newest.as_deref() == Some(log));
        if let Some(file) = &newest {
            evidence.read_log(file, keys).with_context(|| {
                format!(
                    "{} does not verify; if that cannot be mended, move it away and run this again",
                    file.display()
                )
            })?;
        }
        if log.is_none() {
            evidence.last_witnessed = evidence.end_of_copy.take();
        }
        let mut with_checkpoints = Vec::new();
        for witness in witnesses {
            if evidence.hear(witness, keys)? {
                with_checkpoints.push(witness);
            }
        }
        if let Some(log) = log
            && !with_checkpoints.is_empty()
        {
            let mut verifier = verifier_for(keys);
            for witness in with_checkpoints {
                verifier.hear_witness(witness, reading::open(witness)?)?;
            }
            let agrees = verifier.read_each(log, reading::open(log)?, |_| true).is_ok()
                && verifier.check_end().is_ok();
            let is_witness_older = evidence
                .last_witnessed
                .as_ref()
                .is_some_and(|last| last.seq < recovery::first_seq(&verifier));
            evidence.is_copy_disputed = !agrees && !is_witness_older;
        }
        Ok(evidence)
    }

    fn read_log(&mut self, log: &Path, keys: &[PublicKey]) -> anyhow::Result<()> {
        let mut verifier = verifier_for(keys);
        let mut reader = LogReader::default();
        verifier.read_each(log, reading::open(log)?, |record| {
            reader.take(&record);
            self.last_heard = Some(record.time);
            true
        })?;
        self.trail = reader.finish(recovery::is_torn(&verifier));
        self.end_of_copy = recovery::end_of(&verifier);
        Ok(())
    }

    /// Reads one witness. Returns whether it holds a checkpoint of the log.
    fn hear(&mut self, witness: &Path, keys: &[PublicKey]) -> anyhow::Result<bool> {
        let fingerprints: Vec<String> = keys.iter().map(PublicKey::fingerprint).collect();
        let mut trail = Trail::default();
        let mut has_checkpoint = false;
        // This holds the policy and the time of each other key's first event.
        let mut strangers = BTreeMap::new();
        let take = |event| match event {
            Witnessed::Policy(announcement) if fingerprints.contains(&announcement.stamp.server_key) => {
                let sighting = super::trail::Sighting::from(announcement);
                self.last_heard = self.last_heard.take().max(Some(sighting.time.clone()));
                trail.push(sighting);
            }
            Witnessed::Record { time, checkpoint } if fingerprints.contains(&checkpoint.server_key) => {
                has_checkpoint = true;
                self.last_heard = self.last_heard.take().max(Some(time));
                if self.last_witnessed.as_ref().is_none_or(|last| last.seq <= checkpoint.seq) {
                    self.last_witnessed = Some(checkpoint);
                }
            }
            Witnessed::Policy(Announcement { time, stamp, .. }) => {
                strangers.entry(stamp.server_key).or_insert((stamp.policy, time));
            }
            Witnessed::Record { .. } => {}
        };
        recovery::read_events(reading::open(witness)?, take)
            .with_context(|| format!("cannot read {}", witness.display()))?;
        ensure!(
            has_checkpoint || !trail.is_empty(),
            "{} holds no `start`, `reload` or `checkpoint` event of this server's key",
            witness.display()
        );
        self.trail = std::mem::take(&mut self.trail).merge(trail);
        for (key, (policy, time)) in strangers {
            if self.trail.holds(&policy) && Some(time) >= self.last_heard {
                self.possible_successors.insert(key);
            }
        }
        Ok(has_checkpoint)
    }
}
