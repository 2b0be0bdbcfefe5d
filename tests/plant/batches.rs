//! One signature for the frames that wait together.

use keys::KeyType;

use crate::audit::verify;
use crate::support::*;

pub const BUSY: Setup<'static> = Setup { has_relay: true, device: "in_flight = 16", ..PLAIN };

/// What follows the sealed part: the signature, and any path.
pub fn proof(frame: &[u8]) -> &[u8] {
    &frame[26 + usize::from(u16::from_be_bytes([frame[24], frame[25]]))..]
}

/// Sends 16 writes in one segment, and returns their frames.
pub fn burst(pair: &Pair) -> Vec<Vec<u8>> {
    let mut hmi = pair.hmi();
    hmi.send_raw(&(0..16).flat_map(|id| mbap(id, 1, &write(id, 7))).collect::<Vec<_>>());
    (0..16).for_each(|id| assert_eq!(hmi.receive(), (id, write(id, 7))));
    (0..16).map(|number| pair.relay.frame(To::Server, number)).collect()
}

#[test]
fn frames_that_wait_together_share_a_signature_and_verify_alone_in_the_log() {
    for (key_type, length) in [(KeyType::Rsa2048, 256), (KeyType::P256, 64), (KeyType::Ed25519, 64)] {
        let site = Site::new();
        for name in ["plant", "hmi"] {
            key_type.generate().unwrap().save(site.folder.path(), name).unwrap();
        }
        let mut pair = Pair::start_at(site, Setup { server: "audit = \"audit.jsonl\"", ..BUSY });
        let frames = burst(&pair);
        assert!(frames.iter().all(
            |frame| proof(frame).len() > length && proof(frame)[..length] == proof(&frames[0])[..length]
        ));
        assert_eq!(pair.hmi().ask(&read(1)), value(1));
        assert_eq!(proof(&pair.relay.frame(To::Server, 16)).len(), length);
        pair.server.stop();
        assert_eq!(pair.plc.pdus()[..16], (0..16).map(|id| write(id, 7)).collect::<Vec<_>>());
        verify(&pair.site, "audit.jsonl").expect(0, "16 request(s) are exactly what their clients signed");
    }
}

#[test]
fn a_batch_spans_the_links_of_a_key() {
    let mut pair = Pair::start(Setup { uses_rsa: true, ..BUSY });
    let listen = pair.site.port();
    pair.site
        .write("client.toml", pair.site.read("client.toml") + &route(listen, pair.relay.address, "tank"));
    pair.client.reload();
    let mut hmis = [pair.hmi(), Hmi::connect(listen)];
    hmis.iter_mut().for_each(Hmi::await_service);
    let before = pair.relay.frames(To::Server).len();
    pair.client.pause();
    hmis.iter_mut().for_each(|hmi| hmi.send_raw(&mbap(1, 1, &read(9))));
    pair.client.signal(Signal::CONT);
    hmis.iter_mut().for_each(|hmi| assert_eq!(hmi.receive(), (1, value(9))));
    let [one, other] =
        [before, before + 1].map(|number| proof(&pair.relay.frame(To::Server, number)).to_vec());
    assert_eq!((&one[..256], one.len(), pair.links_opened()), (&other[..256], 256 + 66, 2));
}

#[test]
fn a_frame_with_another_frames_path_or_a_changed_signature_never_reaches_the_plc() {
    let with_earlier_path: fn(&mut [u8], &[u8]) = |proof, earlier| proof.copy_from_slice(earlier);
    for change in [with_earlier_path, |proof, _| proof[0] ^= 1] {
        let mut pair = Pair::start(Setup { uses_rsa: true, ..BUSY });
        let mut earlier = Vec::new();
        pair.relay.meddle(To::Server, move |mut frame| {
            let at = frame.len() - proof(&frame).len();
            if is_control(&frame) {
                return frame;
            } else if earlier.is_empty() {
                earlier = frame[at..].to_vec();
            } else if proof(&frame).len() == earlier.len() {
                change(&mut frame[at..], &earlier);
            }
            frame
        });
        let mut hmi = pair.hmi();
        hmi.send_raw(&[mbap(1, 1, &read(1)), mbap(2, 1, &write(10, 1))].concat());
        assert!(matches(&pair.server.next_alert(), &json!({"stage": "signature", "code": "invalid"})));
        hmi.receive();
        assert_eq!(hmi.receive(), (2, exception(WRITE_REGISTER, TARGET_SILENT).to_vec()));
        pair.hmi().await_service();
        assert!(!pair.plc.pdus().contains(&write(10, 1)));
    }
}
