//! A gateway's life as its log sees it: commands, reloads, rotations, new keys, failed writes and crashes.

use std::fs;
use std::path::PathBuf;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use fastrand::Rng;
use keys::PrivateKey;
use modbus_s_audit::{
    Asked, Batch, Entry, Outcome, Rules, Settings, Signed, Summary, Trust, Verifier, Writer,
};
use protocols::Protocol;
use shared::chain::Chain;
use shared::event::wall_clock;
use shared::frame::{self, Context, Direction, Evidence, Header};
use shared::provenance::Provenance;

static CLIENT: LazyLock<PrivateKey> = LazyLock::new(|| key(255));

static P256_KEY: LazyLock<PrivateKey> = LazyLock::new(|| keys::KeyType::P256.generate().unwrap());

/// The number of the one key whose signatures are ECDSA.
pub const P256: u8 = 40;

pub fn key(number: u8) -> PrivateKey {
    if number == P256 { P256_KEY.clone() } else { PrivateKey::from_ed25519_seed(&[number; 32]).unwrap() }
}

pub struct Gateway {
    folder: tempfile::TempDir,
    rotations: usize,
    writer: Option<Writer>,
    /// The keys before it are retired.
    pub key: u8,
    chain: Chain,
    requests: u64,
    gap: Option<u64>,
    witness: String,
    /// Each whole line that it wrote, and whether a witness saw it.
    pub lines: Vec<(String, bool)>,
    /// What its client sends in place of a Modbus write.
    pub other_command: Option<(Protocol, Vec<u8>)>,
}

impl Gateway {
    pub fn start() -> Self {
        let (folder, chain) = (tempfile::tempdir().unwrap(), Chain::new(&[1; 32], &[2; 32]));
        let mut gateway = Self {
            folder,
            rotations: 0,
            writer: None,
            key: 0,
            chain,
            requests: 0,
            gap: None,
            witness: String::new(),
            lines: Vec::new(),
            other_command: None,
        };
        gateway.load(None);
        gateway
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Oldest first.
    pub fn files(&self) -> Vec<PathBuf> {
        let names =
            (0..self.rotations).map(|number| format!("audit.{number}")).chain(["audit.jsonl".to_owned()]);
        names.map(|name| self.path(&name)).filter(|path| path.is_file()).collect()
    }

    pub fn is_running(&self) -> bool {
        self.writer.is_some()
    }

    pub fn step(&mut self, rng: &mut Rng) {
        let choice = rng.u8(..12);
        if choice == 0 || choice == 1 {
            self.rotate();
        }
        let predecessor = (choice == 1 || choice == 2).then(|| key(self.key));
        self.key += u8::from(predecessor.is_some());
        match choice {
            _ if !self.is_running() => self.load(None),
            0..=3 => self.load(predecessor),
            4 => self.stop(),
            5 => self.crash(rng),
            6 => self.lose_the_disk(),
            _ => self.command(rng.usize(1..4)),
        }
    }

    pub fn command(&mut self, count: usize) {
        let entries = (0..count).map(|_| self.request()).collect();
        self.write(self.batch(entries));
        let outcomes = (0..count as u64)
            .map(|back| Entry::Outcome(self.requests - back, wall_clock(), Outcome::Done, None));
        self.write(self.batch(outcomes.collect()));
    }

    pub fn rotate(&mut self) {
        if fs::rename(self.path("audit.jsonl"), self.path(&format!("audit.{}", self.rotations))).is_ok() {
            self.rotations += 1;
        }
    }

    /// Reloads with another key, to which the one so far hands over.
    pub fn switch_to(&mut self, number: u8) {
        let predecessor = key(std::mem::replace(&mut self.key, number));
        self.load(Some(predecessor));
    }

    /// Ends without a word, between two writes.
    pub fn kill(&mut self) {
        self.writer = None;
    }

    fn load(&mut self, predecessor: Option<PrivateKey>) {
        let rules = Rules {
            text: format!("# \"{}\"\n", self.requests / 4),
            clients: vec![("hmi".parse().unwrap(), CLIENT.public().clone())],
        };
        let mut batch =
            Batch { reopen: true, ..self.batch(vec![Entry::Rules(wall_clock(), Arc::new(rules))]) };
        batch.settings.predecessor = predecessor;
        self.write(batch);
    }

    pub fn stop(&mut self) {
        self.write(Batch { close: true, ..self.batch(Vec::new()) });
        self.writer = None;
    }

    /// In the middle of a write.
    pub fn crash(&mut self, rng: &mut Rng) {
        let (log, head) = (self.path("audit.jsonl"), self.path("audit.jsonl.head"));
        let (before, old_head) = (fs::read(&log).unwrap_or_default().len(), fs::read(&head).unwrap());
        // After a failure the first write only opens the log.
        let entries = if self.gap.is_some() { Vec::new() } else { vec![self.request(), self.request()] };
        let batch = self.batch(entries);
        let is_written = self.writer.take().unwrap().write(batch).result.is_ok();
        let bytes = fs::read(&log).unwrap_or_default();
        if is_written && bytes.len() > before {
            let line_ends: Vec<_> = (before..bytes.len()).filter(|at| bytes[*at] == b'\n').collect();
            let end = if rng.bool() {
                rng.usize(before..bytes.len())
            } else {
                rng.choice(line_ends).unwrap() + rng.usize(..2)
            };
            // A power cut may leave zeros for the rest.
            fs::write(&log, [&bytes[..end], &vec![0; rng.usize(..2) * (bytes.len() - end)]].concat())
                .unwrap();
            fs::write(&head, old_head).unwrap();
            self.note(&bytes[before..end], false);
        }
    }

    pub fn lose_the_disk(&mut self) {
        let (log, aside) = (self.path("audit.jsonl"), self.path("aside"));
        if fs::rename(&log, &aside).is_ok() {
            fs::create_dir(&log).unwrap();
            let entries = vec![self.request()];
            self.write(Batch { reopen: true, ..self.batch(entries) });
            fs::remove_dir(&log).and_then(|()| fs::rename(&aside, &log)).unwrap();
        }
    }

    fn batch(&self, entries: Vec<Entry>) -> Batch {
        let settings = Settings { path: self.path("audit.jsonl"), key: key(self.key), predecessor: None };
        Batch { settings, entries, gap: self.gap, reopen: false, close: false }
    }

    fn write(&mut self, batch: Batch) {
        let log = self.path("audit.jsonl");
        let before = fs::read(&log).unwrap_or_default();
        let written = self.writer.get_or_insert_default().write(batch).result;
        self.gap = written.is_err().then_some(1);
        let Ok(checkpoint) = written else { return };
        self.witness +=
            &format!("host {{\"time\":\"\",{}\n", &serde_json::to_string(&checkpoint).unwrap()[1..]);
        // An unfinished line may have been cut off first.
        let after = fs::read(&log).unwrap_or_default();
        let same = before.iter().zip(&after).take_while(|(old, new)| old == new).count();
        let start = after[..same].iter().rposition(|byte| *byte == b'\n').map_or(0, |end| end + 1);
        self.note(&after[if after.get(same) == Some(&b'\n') { same } else { start }..], true);
    }

    fn note(&mut self, bytes: &[u8], is_witnessed: bool) {
        self.lines.extend(json_lines(bytes).into_iter().map(|line| (line, is_witnessed)));
    }

    fn request(&mut self) -> Entry {
        self.requests += 1;
        let (server, provenance) =
            (key(self.key), Provenance::at(std::time::SystemTime::now(), Some(([127, 0, 0, 1], 9).into())));
        let write = (Protocol::Modbus, vec![6, 0, 10, 0, self.requests as u8]);
        let (protocol, pdu) = self.other_command.clone().unwrap_or(write);
        let header = Header { pid: protocol.dialect().pid(), ..Header::default() };
        let (flagged, contents) = provenance.attach(header, &pdu).unwrap();
        let frame_key = self.chain.next_key();
        let key = shared::chain::FrameKey::disclosed(frame_key.disclose());
        let mut frame = frame::seal(frame_key, flagged, Duration::ZERO, &contents, 64).unwrap();
        let context = Context::new(CLIENT.public(), server.public(), "tank", Direction::ToServer);
        frame.extend(CLIENT.sign(&context.message(&frame)).unwrap());
        let [client_key, server_key] = [&*CLIENT, &server].map(|key| key.public().fingerprint());
        let asked = Asked {
            client: &"hmi".parse().unwrap(),
            peer: ([127, 0, 0, 1], 8).into(),
            device: &"tank".parse().unwrap(),
            header,
            provenance: Some(provenance),
            account: &protocol.dialect().parse(&protocols::Variant::STRICT, header.unit, &pdu).unwrap(),
            is_monitored: false,
            signed: Some(Signed {
                client_key: &client_key,
                server_key: &server_key,
                evidence: Evidence { frame, key },
            }),
            certificate: None,
        };
        Entry::Request(self.requests, wall_clock(), Box::new(asked.into()))
    }

    pub fn verify(&self, has_witness: bool) -> Result<Summary, String> {
        let servers = (0..=self.key.max(1)).map(|number| key(number).public().clone()).collect();
        let mut verifier = Verifier::new(Trust {
            servers,
            clients: vec![("hmi".parse().unwrap(), CLIENT.public().clone())],
        });
        verifier.believe_recorded_keys();
        if has_witness {
            verifier.hear_witness(&self.path("events"), self.witness.as_bytes()).unwrap();
        }
        for path in self.files() {
            verifier
                .read_each(&path, &fs::read(&path).unwrap()[..], |_| true)
                .map_err(|error| error.to_string())?;
        }
        verifier.check_end()?;
        Ok(verifier.finish())
    }

    /// What a JSON reader finds in the files.
    pub fn found(&self) -> Vec<String> {
        self.files().iter().flat_map(|path| json_lines(&fs::read(path).unwrap())).collect()
    }
}

fn json_lines(bytes: &[u8]) -> Vec<String> {
    let is_json = |line: &&str| serde_json::from_str::<serde_json::Value>(line).is_ok();
    String::from_utf8_lossy(bytes)
        .trim_end_matches('\0')
        .split(['\n', '\r'])
        .filter(is_json)
        .map(str::to_owned)
        .collect()
}
