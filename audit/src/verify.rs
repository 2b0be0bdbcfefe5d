//! Checks audit logs with nothing but public keys.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::io::{BufRead, Read};
use std::path::Path;
use std::time::Duration;

use files::{FileError, Name};
use keys::PublicKey;

use crate::chain::{Chain, Reign};
use crate::lines::{is_unfinished, without_zeros};
use crate::proof;
use crate::record::{Body, Hash, MAX_LINE, Open, Record};
use crate::request::{Proof, RequestRecord};
use crate::witness::Witness;

/// Clocks that nobody sets drift by this in a few weeks.
const CLOCK_TOLERANCE: Duration = Duration::from_secs(300);

/// The keys, current and retired, that records may be signed with.
pub struct Trust {
    pub servers: Vec<PublicKey>,
    pub clients: Vec<(Name, PublicKey)>,
}

#[derive(Default)]
pub struct Summary {
    pub records: u64,
    /// Requests whose client signed exactly the readable command.
    pub signed_requests: u64,
    /// What is no sign of tampering, but limits what the log proves.
    pub remarks: Vec<String>,
}

struct ClientKey {
    client: Name,
    key: PublicKey,
    /// `Some` if only the log says whose it is: how many requests rest on that.
    unpinned_uses: Option<u64>,
}

#[derive(Default)]
pub struct Verifier {
    chain: Chain,
    /// By fingerprint. A key may have belonged to several clients in turn.
    client_keys: BTreeMap<String, Vec<ClientKey>>,
    believes_recorded_keys: bool,
    witness: Witness,
    summary: Summary,
    certified_requests: u64,
    /// Requests whose two times differ, and the first of them.
    mistimed: Option<(u64, u64)>,
    without_outcome: BTreeSet<u64>,
    frames: HashSet<[u8; 16]>,
    /// Records of format 1 wait here for their checkpoint.
    held: Vec<Record>,
    last_passed: u64,
    /// It may be sound itself, and fail for what is missing before it.
    failed_line: Vec<u8>,
    /// The witness saw another record of this number. After a crash, a later file may yet bring it.
    disputed: Option<u64>,
}

impl Verifier {
    /// The default checks only the chain, and no signature.
    pub fn new(Trust { servers, clients }: Trust) -> Self {
        let mut verifier = Self::default();
        verifier.chain.keys = Some(servers);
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

    /// Must come before `read`.
    pub fn hear_witness(&mut self, path: &Path, file: impl BufRead) -> Result<(), FileError> {
        let keys: Vec<_> = self.chain.keys.iter().flatten().map(PublicKey::fingerprint).collect();
        match self.witness.read(file, &keys).map_err(|error| FileError::new(path, error))? {
            0 => Err(FileError::new(path, "it holds no `checkpoint` event of these server keys")),
            _ => Ok(()),
        }
    }

    /// Files of one log are read oldest first.
    pub fn read(&mut self, path: &Path, file: impl BufRead) -> Result<(), FileError> {
        self.read_each(path, file, |_| true)
    }

    /// As `read`, handing over each record that has passed, for as long as `take` says yes.
    pub fn read_each(
        &mut self,
        path: &Path,
        mut file: impl BufRead,
        mut take: impl FnMut(Record) -> bool,
    ) -> Result<(), FileError> {
        let (mut line, mut torn, mut torn_from, mut is_first) = (Vec::new(), Vec::new(), 0, true);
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
                torn_from = if torn.is_empty() { number } else { torn_from };
                torn.extend(&line);
                if !is_unfinished(text) || torn.len() >= MAX_LINE {
                    return Err(not_a_record(path, number));
                }
                continue;
            };
            // Format 1 left a torn line in the file, and named it in the next record.
            let admitted =
                if let Body::Open(Open { torn, format: 1, .. }) = record.body { torn } else { None };
            match (admitted, torn.is_empty()) {
                (None, true) => {}
                (Some(hash), false) if hash == Hash::of(&torn) => self.remark_torn(path, torn_from),
                (Some(_), true) => {
                    return Err(FileError::at(path, number, "a torn line before this one was removed"));
                }
                (_, false) => return Err(not_a_record(path, torn_from)),
            }
            torn.clear();
            self.check(&mut record, text, std::mem::take(&mut is_first))
                .inspect_err(|_| self.failed_line = [text, b"\n"].concat())
                .map_err(|cause| FileError::at(path, number, cause))?;
            record.is_verified = self.disputed.is_none();
            self.held.push(record);
            if self.chain.unsigned == 0 && !self.release().all(&mut take) {
                return Ok(());
            }
        }
        match torn.as_slice() {
            [] if is_first => Err(FileError::new(path, "the file holds no record")),
            [] => Ok(()),
            rest if is_first || rest.contains(&b'\n') => Err(not_a_record(path, torn_from)),
            _ => {
                self.remark_torn(path, torn_from);
                Ok(())
            }
        }
    }

    /// The records that `read_each` has held back. Call it after the last file.
    pub fn release(&mut self) -> impl Iterator<Item = Record> {
        let chain = &self.chain;
        self.held.drain(..).map(|record| Record {
            is_verified: record.is_verified && chain.vouches_for(record.seq),
            ..record
        })
    }

    /// After a finding, for the rest of the log: hands over each later record that bears the server's signature.
    pub fn read_on(
        &mut self,
        file: impl BufRead,
        mut take: impl FnMut(Record) -> bool,
    ) -> std::io::Result<()> {
        if !self.release().all(&mut take) {
            return Ok(());
        }
        let (failed_line, mut line) = (std::mem::take(&mut self.failed_line), Vec::new());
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
        self.chain.remark(
            FileError::at(path, line, "a torn line, as a crash leaves it; nothing before it is lost")
                .to_string(),
        );
    }

    /// After the last file: fails if a witness saw more. Else says up to which record one saw it.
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

    /// Which of the server's keys vouches for which records, and which for none.
    pub fn vouchers(&self) -> Vec<String> {
        let reigns = &self.chain.reigns;
        let idle = self.chain.keys.iter().flatten().map(PublicKey::fingerprint);
        let idle = idle.filter(|key| reigns.iter().all(|reign| reign.key != *key));
        let reigns = reigns.iter().map(|Reign { key, first, last }| {
            format!("server key {key} vouches for records {first} to {last}")
        });
        reigns.chain(idle.map(|key| format!("server key {key} vouches for NO record; if it is the current one, later records are missing"))).collect()
    }

    pub fn finish(mut self) -> Summary {
        if self.witness.first().is_some_and(|seen| seen < self.chain.first_seq) {
            self.chain.remark(
                "the witness saw earlier records, which are MISSING unless older files hold them".to_owned(),
            );
        }
        let (mistimed, first_mistimed) = self.mistimed.unwrap_or_default();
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
        let counts =
            counts.into_iter().filter(|(count, _)| *count > 0).map(|(count, what)| format!("{count} {what}"));
        let unpinned = self.client_keys.values().flatten().filter_map(|ClientKey { client, key, unpinned_uses }| {
            let (count, key) = (unpinned_uses.filter(|count| *count > 0)?, key.fingerprint());
            Some(format!("{count} request(s) rest on the server's word that key {key} was client {client}'s; to pin it, give --client-key {client}=FILE"))
        });
        self.summary.remarks = self.chain.remarks.into_iter().chain(counts).chain(unpinned).collect();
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
            Body::Gap { unrecorded_requests: count } => self.chain.remark(format!(
                "a GAP before record {seq}: the log could not be written, and {count} request(s) went on unrecorded"
            )),
            Body::ClientKey { client, key } if self.believes_recorded_keys => self.learn_key(client, key)?,
            Body::Open(_) | Body::Checkpoint { .. } | Body::Policy { .. } | Body::ClientKey { .. } | Body::Access { .. } => {}
        }
        (self.summary.records, self.last_passed) = (self.summary.records + 1, seq);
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
            self.mistimed.get_or_insert((0, seq)).0 += 1;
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
        let Some(server) = self.chain.key(&proof.server_key)? else { return Ok(()) };
        let (client, fingerprint) = (&request.client, &proof.client_key);
        let owner =
            self.client_keys.get_mut(fingerprint).into_iter().flatten().find(|owner| owner.client == *client);
        let owner = owner.ok_or_else(|| {
            format!("key {fingerprint} is not client {client}'s; if it once was, name it with --client-key {client}=FILE")
        })?;
        let syn = proof::check(request, proof, &owner.key, server, self.chain.format)?;
        let is_extended = request.client_time.is_some() || proof::has_path(proof, &owner.key);
        self.chain.check_link_key(&proof.server_key, is_extended, request.client_time.as_deref())?;
        if !self.frames.insert(syn) {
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
