//! Checkpoints that left the host as events, in an event file or wherever syslog put them.

use std::io::{self, BufRead, Read};

use serde::de::DeserializeOwned;
use shared::event::Checkpoint;

use crate::record::{Hash, MAX_LINE};

/// The events that a witness is read for are shorter than this.
const MAX_EVENT: usize = 16 * 1024;

/// Hands `take` each event of a witness that has the fields of `T`. One that stands at the limit of a very long line
/// may come twice.
pub fn read_events<T: DeserializeOwned>(mut file: impl BufRead, mut take: impl FnMut(T)) -> io::Result<()> {
    let mut line = Vec::new();
    while (&mut file).take(MAX_LINE as u64).read_until(b'\n', &mut line)? > 0 {
        let text = String::from_utf8_lossy(&line);
        // A collector puts its own words first, and a raw TCP stream has no line ends.
        for (start, _) in text.match_indices("{\"time\":") {
            let mut events =
                serde_json::Deserializer::from_str(text.get(start..).unwrap_or_default()).into_iter();
            if let Some(Ok(event)) = events.next() {
                take(event);
            }
        }
        // Where the limit has cut an event in two, its start is read again with the rest.
        let kept = if line.ends_with(b"\n") { 0 } else { MAX_EVENT };
        line.drain(..line.len().saturating_sub(kept));
    }
    Ok(())
}

/// The hashes that records were seen to have, sorted by `seq`. A log that was begun anew gives some numbers two
/// hashes.
#[derive(Default)]
pub(crate) struct Witness(Vec<(u64, Hash)>);

impl Witness {
    /// Takes the checkpoints of these keys, and says how many there were.
    pub(crate) fn read(&mut self, file: impl BufRead, keys: &[String]) -> io::Result<usize> {
        let mut count = 0;
        read_events(file, |Checkpoint { seq, hash, server_key }| {
            let mut bytes = [0; 32];
            if keys.contains(&server_key) && hex::decode_to_slice(hash, &mut bytes).is_ok() {
                self.0.push((seq, Hash(bytes)));
                count += 1;
            }
        })?;
        self.0.sort_unstable_by_key(|(seq, _)| *seq);
        self.0.dedup();
        Ok(count)
    }

    /// Whether a record of this number was seen with another hash.
    pub(crate) fn disputes(&self, seq: u64, hash: Hash) -> bool {
        let from = self.0.get(self.0.partition_point(|(seen, _)| *seen < seq)..).unwrap_or_default();
        from.iter().take_while(|(seen, _)| *seen == seq).any(|(_, seen)| *seen != hash)
    }

    pub(crate) fn first(&self) -> Option<u64> {
        self.0.first().map(|(seq, _)| *seq)
    }

    pub(crate) fn last(&self) -> Option<u64> {
        self.0.last().map(|(seq, _)| *seq)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_checkpoint_that_the_limit_on_lines_cuts_in_two_is_found() {
        let event = format!(r#"{{"time":"t","seq":7,"hash":"{}","server_key":"k"}}"#, "00".repeat(32));
        for before_limit in [1, 8, event.len() - 1] {
            let stream = " ".repeat(MAX_LINE - before_limit) + &event;
            let mut witness = Witness::default();
            witness.read(stream.as_bytes(), &["k".to_owned()]).unwrap();
            assert_eq!(witness.last(), Some(7));
        }
    }
}
