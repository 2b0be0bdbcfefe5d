//! Checks audit logs with nothing but public keys.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::io::{BufRead, Read};
use std::path::Path;
use std::time::Duration;

use files::{FileError, Name};
use keys::PublicKey;

use crate::chain::Chain;
use crate::lines::{is_unfinished, without_zeros};
use crate::proof;
use crate::record::{Body, Hash, MAX_LINE, Open, Record};
use crate::request::{Proof, RequestRecord};
use crate::server_keys::KeySpan;
use crate::trust::{Summary, Trust};
use crate::witness::Witness;

/// A client's clock may differ from the server's by this without a remark. Clocks that nobody sets drift so far in a
/// few weeks.
const CLOCK_TOLERANCE: Duration = Duration::from_secs(300);

/// A key, and a client that it has belonged to.
struct ClientKey {
    client: Name,
    key: PublicKey,
    /// How many requests rest on the log's word for whose key it is. It is `None` for a key that the reader has
    /// pinned.
    unpinned_uses: Option<u64>,
}

/// The requests whose two times differ by more than the tolerance.
#[derive(Default)]
struct Mistimed {
    count: u64,
    first_seq: u64,
}

/// The lines since the last record that a crash may have left unfinished.
#[derive(Default)]
struct Torn {
    bytes: Vec<u8>,
    first_line: usize,
}

/// Checks the files of one log, oldest first. `Verifier::default()` checks only the chain, and no signature.
#[derive(Default)]
pub struct Verifier {
    pub(crate) chain: Chain,
    /// The clients' keys by fingerprint. A key may have belonged to several clients in turn.
    client_keys: BTreeMap<String, Vec<ClientKey>>,
    believes_recorded_keys: bool,
    witness: Witness,
    summary: Summary,
    certified_requests: u64,
    mistimed: Mistimed,
    without_outcome: BTreeSet<u64>,
    /// The Syn of every frame so far, so that none is recorded twice.
    frames: HashSet<[u8; 16]>,
    /// Records of format 1 wait here for their checkpoint.
    held: Vec<Record>,
    last_passed: u64,
    /// The line that failed. It may be sound itself, and have failed for what is missing before it.
    failed_line: Vec<u8>,
    /// The number under which the witness saw another record. After a crash, a later file may yet bring that record.
    disputed: Option<u64>,
}

impl Verifier {
    /// Makes a verifier that checks signatures against these keys.
    pub fn new(Trust { servers, clients }: Trust) -> Self {
        let mut verifier = Self::default();
        verifier.chain.keys.given = Some(servers);
        for (client, key) in clients {
            verifier.client_keys.entry(key.fingerprint()).or_default().push(ClientKey {
                client,
                key,
                unpinned_uses: None,
            });
        }
        verifier
    }

    /// Takes the server's word for whose a key is, where the `Trust` does not say.
    pub fn believe_recorded_keys(&mut self) {
        self.believes_recorded_keys = true;
    }

    /// Reads the checkpoints in a copy of the gateway's events. Call it before the first file of the log.
    pub fn hear_witness(&mut self, path: &Path, file: impl BufRead) -> Result<(), FileError> {
        let keys: Vec<_> = self.chain.keys.given.iter().flatten().map(PublicKey::fingerprint).collect();
        match self.witness.read(file, &keys).map_err(|error| FileError::new(path, error))? {
            0 => Err(FileError::new(path, "it holds no `checkpoint` event of these server keys")),
            _ => Ok(()),
        }
    }

    /// Checks the next file of the log. It hands each record that has passed to `take`, until that returns false.
    pub fn read_each(
        &mut self,
        path: &Path,
        mut file: impl BufRead,
        mut take: impl FnMut(Record) -> bool,
    ) -> Result<(), FileError> {
        let mut line = Vec::new();
        let mut torn = Torn::default();
        let mut is_first = true;
        for number in 1.. {
            line.clear();
            (&mut file)
                .take(MAX_LINE as u64)
                .read_until(b'\n', &mut line)
                .map_err(|error| FileError::new(path, error))?;
            if line.is_empty() {
                break;
            }
            let is_at_end = line.len() < MAX_LINE;
            let text =
                line.strip_suffix(b"\n").unwrap_or(if is_at_end { without_zeros(&line) } else { &line });
            let Some(mut record) = Record::parse(text) else {
                if torn.bytes.is_empty() {
                    torn.first_line = number;
                }
                torn.bytes.extend(&line);
                if !is_unfinished(text) || torn.bytes.len() >= MAX_LINE {
                    return Err(not_a_record(path, number));
                }
                continue;
            };
            self.check_torn(path, number, &record, std::mem::take(&mut torn))?;
            if let Err(cause) = self.check(&mut record, text, is_first) {
                self.failed_line = [text, b"\n"].concat();
                return Err(FileError::at(path, number, cause));
            }
            is_first = false;
            record.is_verified = self.disputed.is_none();
            self.held.push(record);
            if self.chain.unsigned == 0 && !self.release().all(&mut take) {
                return Ok(());
            }
        }
        match torn.bytes.as_slice() {
            [] if is_first => Err(FileError::new(path, "the file holds no record")),
            [] => Ok(()),
            rest if is_first || rest.contains(&b'\n') => Err(not_a_record(path, torn.first_line)),
            _ => {
                self.remark_torn(path, torn.first_line);
                Ok(())
            }
        }
    }

    /// Checks the torn lines that stand before a record. Format 1 left such a line in the file, and named its hash
    /// in the next record.
    fn check_torn(&mut self, path: &Path, line: usize, record: &Record, torn: Torn) -> Result<(), FileError> {
        let admitted = match record.body {
            Body::Open(Open { torn, format: 1, .. }) => torn,
            _ => None,
        };
        match admitted {
            None if torn.bytes.is_empty() => Ok(()),
            Some(_) if torn.bytes.is_empty() => {
                Err(FileError::at(path, line, "a torn line before this one was removed"))
            }
            Some(hash) if hash == Hash::of(&torn.bytes) => {
                self.remark_torn(path, torn.first_line);
                Ok(())
            }
            _ => Err(not_a_record(path, torn.first_line)),
        }
    }

    /// Returns the records that `read_each` has held back. Call it after the last file.
    pub fn release(&mut self) -> impl Iterator<Item = Record> {
        let chain = &self.chain;
        self.held.drain(..).map(|record| Record {
            is_verified: record.is_verified && chain.keys.vouches_for(record.seq),
            ..record
        })
    }

    /// Reads the rest of the log after a finding. It hands each later record that bears the server's signature to
    /// `take`.
    pub fn read_on(
        &mut self,
        file: impl BufRead,
        mut take: impl FnMut(Record) -> bool,
    ) -> std::io::Result<()> {
        if !self.release().all(&mut take) {
            return Ok(());
        }
        let failed_line = std::mem::take(&mut self.failed_line);
        let mut line = Vec::new();
        let mut file = failed_line.as_slice().chain(file);
        while (&mut file).take(MAX_LINE as u64).read_until(b'\n', &mut line)? > 0 {
            let text = line.strip_suffix(b"\n").unwrap_or(&line);
            if let Some(mut record) = Record::parse(text).filter(|record| record.seq > self.last_passed)
                && self.chain.is_genuine(&mut record, text)
            {
                self.last_passed = record.seq;
                if !take(record) {
                    break;
                }
            }
            line.clear();
        }
        Ok(())
    }

    fn remark_torn(&mut self, path: &Path, line: usize) {
        self.chain.remarks.add(
            FileError::at(path, line, "a torn line, as a crash leaves it; nothing before it is lost")
                .to_string(),
        );
    }

    /// Compares the log's end with the witness, after the last file. Returns the last record that the witness saw.
    pub fn check_end(&self) -> Result<Option<u64>, String> {
        let end = self.chain.head.map_or(0, |(seq, _)| seq);
        if let Some(disputed) = self.disputed {
            return Err(rewritten(disputed));
        }
        match self.witness.last() {
            Some(seen) if seen > end => Err(format!(
                "the log ends at record {end}, but the witness saw record {seen}: its tail was cut off"
            )),
            Some(seen) if seen < self.chain.first_seq => {
                Err(format!("the witness saw none of these records: its last is record {seen}"))
            }
            seen => Ok(seen),
        }
    }

    /// Returns a line for each span of records that a key vouches for, and for each key that vouches for none.
    pub fn vouchers(&self) -> Vec<String> {
        let spans = &self.chain.keys.spans;
        let mut lines = Vec::new();
        for KeySpan { key, first, last } in spans {
            lines.push(format!("server key {key} vouches for records {first} to {last}"));
        }
        for key in self.chain.keys.given.iter().flatten().map(PublicKey::fingerprint) {
            if spans.iter().all(|span| span.key != key) {
                lines.push(format!("server key {key} vouches for NO record; if it is the current one, later records are missing"));
            }
        }
        lines
    }

    /// Ends the check, and returns the counts and remarks.
    pub fn finish(mut self) -> Summary {
        if self.witness.first().is_some_and(|seen| seen < self.chain.first_seq) {
            self.chain.remarks.add(
                "the witness saw earlier records, which are MISSING unless older files hold them".to_owned(),
            );
        }
        let Mistimed { count: mistimed, first_seq: first_mistimed } = self.mistimed;
        let counts = [
            (
                self.chain.unsigned as u64,
                "record(s) at the end have no checkpoint yet: only their clients' signatures vouch for them",
            ),
            (
                self.chain.missing_at_end() as u64,
                "record(s) of the last write are missing: it is under way, was torn by a crash, or was cut off",
            ),
            (self.certified_requests, "request(s) came over TLS and carry no client signature"),
            (self.without_outcome.len() as u64, "request(s) have no recorded outcome"),
            (
                mistimed,
                &format!(
                    "request(s) were recorded over 5 minutes from the time that their client signed, the first in record {first_mistimed}"
                ),
            ),
        ];
        let mut remarks = self.chain.remarks.0;
        for (count, what) in counts {
            if count > 0 {
                remarks.push(format!("{count} {what}"));
            }
        }
        for ClientKey { client, key, unpinned_uses } in self.client_keys.values().flatten() {
            if let Some(count @ 1..) = unpinned_uses {
                let key = key.fingerprint();
                remarks.push(format!("{count} request(s) rest on the server's word that key {key} was client {client}'s; to pin it, give --client-key {client}=FILE"));
            }
        }
        self.summary.remarks = remarks;
        self.summary
    }

    fn check(&mut self, record: &mut Record, line: &[u8], is_first: bool) -> Result<(), String> {
        let seq = record.seq;
        self.chain.check(record, line, is_first)?;
        self.disputed.take_if(|disputed| *disputed >= seq);
        if self.chain.head.is_some_and(|(_, hash)| self.witness.disputes(seq, hash)) {
            self.disputed.get_or_insert(seq);
        }
        if let Some(disputed) = self.disputed.filter(|disputed| !self.chain.may_number_again(*disputed)) {
            return Err(rewritten(disputed));
        }
        match &record.body {
            Body::Request(request) => {
                self.check_request(request)?;
                self.compare_times(seq, &record.time, request);
                self.without_outcome.insert(seq);
            }
            Body::Outcome { request, .. } => {
                if !self.without_outcome.remove(request) && *request >= self.chain.first_seq {
                    return Err(format!("record {request} is no request that awaits an outcome: the log was edited"));
                }
            }
            Body::Gap { unrecorded_requests: count } => self.chain.remarks.add(format!(
                "a GAP before record {seq}: the log could not be written, and {count} request(s) went on unrecorded"
            )),
            Body::ClientKey { client, key } if self.believes_recorded_keys => self.learn_key(client, key)?,
            Body::Open(_) | Body::Checkpoint { .. } | Body::Policy { .. } | Body::Map { .. } | Body::ClientKey { .. } | Body::Access { .. } => {}
        }
        self.summary.records += 1;
        self.last_passed = seq;
        Ok(())
    }

    fn learn_key(&mut self, client: &Name, spki: &[u8]) -> Result<(), String> {
        let key =
            PublicKey::from_spki(spki).map_err(|error| format!("the recorded key is not usable: {error}"))?;
        let owners = self.client_keys.entry(key.fingerprint()).or_default();
        // Whoever holds the server's key can record anything, and must not give a pinned key to another client.
        let is_pinned = owners.iter().any(|owner| owner.unpinned_uses.is_none());
        if !is_pinned && owners.iter().all(|owner| owner.client != *client) {
            owners.push(ClientKey { client: client.clone(), key, unpinned_uses: Some(0) });
        }
        Ok(())
    }

    fn compare_times(&mut self, seq: u64, time: &str, request: &RequestRecord) {
        let Some(signed) = &request.client_time else { return };
        let apart = match [time, signed].map(humantime::parse_rfc3339) {
            [Ok(time), Ok(signed)] => time.duration_since(signed).unwrap_or_else(|early| early.duration()),
            _ => Duration::MAX,
        };
        if apart > CLOCK_TOLERANCE {
            if self.mistimed.count == 0 {
                self.mistimed.first_seq = seq;
            }
            self.mistimed.count += 1;
        }
    }

    fn check_request(&mut self, request: &RequestRecord) -> Result<(), String> {
        match (&request.proof, request.client_signature, &request.certificate) {
            (Some(proof), true, None) => self.check_proof(request, proof),
            (None, false, Some(_)) if request.client.starts_with("tls.") && request.client_time.is_none() => {
                self.certified_requests += 1;
                Ok(())
            }
            _ => Err("the record has neither a client's signature nor a certificate".to_owned()),
        }
    }

    fn check_proof(&mut self, request: &RequestRecord, proof: &Proof) -> Result<(), String> {
        let Some(server) = self.chain.keys.find(&proof.server_key)? else { return Ok(()) };
        let client = &request.client;
        let fingerprint = &proof.client_key;
        let owner =
            self.client_keys.get_mut(fingerprint).into_iter().flatten().find(|owner| owner.client == *client);
        let owner = owner.ok_or_else(|| {
            format!("key {fingerprint} is not client {client}'s; if it once was, name it with --client-key {client}=FILE")
        })?;
        let proven = proof::check(request, proof, &owner.key, server, self.chain.format)?;
        let is_extended = request.client_time.is_some() || proven.is_batched;
        self.chain.check_link_key(&proof.server_key, is_extended, request.client_time.as_deref())?;
        if !self.frames.insert(proven.syn) {
            return Err("the same signed frame is recorded twice".to_owned());
        }
        owner.unpinned_uses = owner.unpinned_uses.map(|count| count + 1);
        self.summary.signed_requests += 1;
        Ok(())
    }
}

fn rewritten(seq: u64) -> String {
    format!("the witness saw another record {seq}: the log was rewritten")
}

fn not_a_record(path: &Path, line: usize) -> FileError {
    FileError::at(path, line, "not a record as the gateway writes it: the line was edited")
}
