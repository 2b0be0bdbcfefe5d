//! What building and checking one request's frame costs, stage by stage, in the gateways' own code.

use std::hint::black_box;
use std::path::Path;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context as _, ensure};
use files::{Name, Source};
use keys::PrivateKey;
use policy::{Origin, Policy};
use protocols::{Level, Protocol, Variant};
use serde::Serialize;
use shared::chain::Chain;
use shared::frame::{self, Context, Direction, Header, SignMode, Synced};
use shared::provenance::Provenance;

use super::load::{Probe, percentile};

const FRAMES_A_ROUND: usize = 101;
const POLICY: &str = "[role.a]\nlevel = 0\nallow = [{ functions = 3, addresses = \"0-65535\" }]\n[client.a]\nkey = \"a\"\nroles = \"a\"";

/// The median time of each stage, in microseconds.
#[derive(Serialize)]
pub(super) struct Stages {
    pub(super) chain: f64,
    pub(super) seal: f64,
    pub(super) sign: f64,
    pub(super) sync: f64,
    pub(super) signature: f64,
    pub(super) coarse: f64,
    pub(super) decrypt: f64,
    pub(super) fine: f64,
}

/// The times of each stage. They are taken in every round, since a machine's speed wanders.
#[derive(Default)]
pub(super) struct Laps([Vec<Duration>; 8]);

impl Laps {
    pub(super) fn run(&mut self, probe: &Probe, key: &PrivateKey, signed: bool) -> anyhow::Result<()> {
        let policy = Policy::parse(&Source::new(Path::new(""), POLICY))?;
        let name: Name = "a".parse().map_err(anyhow::Error::msg)?;
        let mut sending = Chain::new(&[1; 32], &[2; 32]);
        let mut receiving = Chain::new(&[1; 32], &[2; 32]);
        let context = Context::new(key.public(), key.public(), &name, Direction::ToServer);
        let header = Header { unit: probe.unit, ..Header::default() };
        let origin = Origin { address: [127, 0, 0, 1].into(), mac: None };
        let signature_len = if signed { key.public().signature_len() } else { 0 };
        for _ in 0..FRAMES_A_ROUND {
            let [chain, seal, sign, sync, signature, coarse, decrypt, fine] = &mut self.0;
            let frame_key = timed(chain, || sending.next_key());
            let mut bytes =
                timed(seal, || frame::seal(frame_key, header, Duration::ZERO, &probe.request, signature_len))
                    .context("cannot seal")?;
            let proof =
                timed(sign, || if signed { key.sign(&context.message(&bytes)) } else { Ok(Vec::new()) })?;
            bytes.extend(proof);
            let synced = timed(sync, || Synced::whole(&bytes, receiving.next_key(), signature_len))?;
            let verified = timed(signature, || synced.verify(key.public(), &context, SignMode::Writes))?;
            let admitted =
                timed(coarse, || policy.identify(&name, Level(0), origin)?.coarse(&name, probe.unit))?;
            let opened = timed(decrypt, || verified.open())?;
            let account = || Protocol::Modbus.dialect().parse(&Variant::STRICT, probe.unit, opened.pdu());
            ensure!(
                timed(fine, || account().is_ok_and(|account| admitted
                    .judge(&account, &[], Some, &policy::State::default(), None)
                    .is_ok())),
                "the read was denied"
            );
        }
        Ok(())
    }

    pub(super) fn medians(self) -> Stages {
        let [chain, seal, sign, sync, signature, coarse, decrypt, fine] = self.0.map(|mut times| {
            times.sort_unstable();
            percentile(&times, 0.5)
        });
        Stages { chain, seal, sign, sync, signature, coarse, decrypt, fine }
    }
}

/// Returns the size of a lone request's frame and its reply's together.
pub(super) fn wire_bytes(probe: &Probe, key: &PrivateKey, signed: bool) -> usize {
    let signature_len = if signed { key.public().signature_len() } else { 0 };
    let origin = Provenance::at(SystemTime::now(), Some(([127, 0, 0, 1], 1).into()));
    let request = match origin.attach(Header::default(), &probe.request) {
        Some((_, contents)) if signed => contents,
        _ => probe.request.clone(),
    };
    let size = |pdu: &Vec<u8>| {
        let frame_key = Chain::new(&[1; 32], &[2; 32]).next_key();
        frame::seal(frame_key, Header::default(), Duration::ZERO, pdu, signature_len)
            .map_or(0, |frame| frame.len() + signature_len)
    };
    size(&request) + size(&probe.reply)
}

fn timed<T>(times: &mut Vec<Duration>, stage: impl FnOnce() -> T) -> T {
    let start = Instant::now();
    let result = black_box(stage());
    times.push(start.elapsed());
    result
}
