//! The chain and the frame: the published vectors, and seeded properties.
// The superseded `measure` forwards to the function that the gateways use, which is private.
#![allow(deprecated, clippy::unwrap_used, clippy::indexing_slicing)]

use std::time::Duration;

use keys::{PrivateKey, PublicKey};
use modbus_s_shared::chain::{Chain, FrameKey};
use modbus_s_shared::channel::Channel;
use modbus_s_shared::frame::{self, Context, Direction, Fault, Header, Opened, SignMode, Synced, Tid};
use modbus_s_shared::handshake::{Greeting, Lineage, Welcome};
use modbus_s_shared::provenance::Provenance;
use modbus_s_shared::signal::{Purpose, Signal};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use protocols::{Level, UnitId};
use serde_json::{Value, json};

fn bytes(field: &Value) -> Vec<u8> {
    hex::decode(field.as_str().unwrap()).unwrap()
}

fn secret(field: &Value) -> [u8; 32] {
    bytes(field).try_into().unwrap()
}

fn build(
    key: FrameKey,
    header: Header,
    time: u64,
    pdu: &[u8],
    signer: Option<(&PrivateKey, &Context)>,
) -> Vec<u8> {
    let length = signer.map_or(0, |(key, _)| key.public().signature_len());
    let mut frame = frame::seal(key, header, Duration::from_micros(time), pdu, length).unwrap();
    frame
        .extend(signer.map(|(key, context)| key.sign(&context.message(&frame)).unwrap()).unwrap_or_default());
    frame
}

fn check(frame: &[u8], key: FrameKey, sender: &PublicKey, context: &Context) -> Result<Opened, Fault> {
    Synced::whole(frame, key, sender.signature_len())?.verify(sender, context, SignMode::Writes)?.open()
}

#[test]
fn the_published_vectors_hold() {
    let vectors: Value = serde_json::from_str(include_str!("../../docs/vectors.json")).unwrap();
    let [client, server] = ["client_seed", "server_seed"]
        .map(|name| PrivateKey::from_ed25519_seed(&secret(&vectors[name])).unwrap());
    let mut chain = Chain::new(&secret(&vectors["a"]), &secret(&vectors["b"]));
    assert_eq!(vectors["frames"].as_array().unwrap().len(), 10);
    for vector in vectors["frames"].as_array().unwrap() {
        let key = chain.next_key();
        assert_eq!((key.disclose(), key.syn().0.to_vec()), (secret(&vector["key"]), bytes(&vector["syn"])));
        let number = |name: &str| vector[name].as_u64().unwrap();
        let (level, unit) = (Level(number("level") as u8), UnitId(number("unit") as u8));
        let header = Header { level, tid: Tid(number("tid") as u16), pid: number("pid") as u16, unit };
        let (direction, signer) = if number("direction") == 0 {
            (Direction::ToServer, &client)
        } else {
            (Direction::ToClient, &server)
        };
        let rsa = (vector["signature"] == "rsa")
            .then(|| PublicKey::from_pem(vectors["rsa_client"].as_str().unwrap()).unwrap());
        let context =
            Context::new(rsa.as_ref().unwrap_or(client.public()), server.public(), "tank", direction);
        assert_eq!(context.0, secret(&vector["context"]));

        let (frame, pdu) = (bytes(&vector["frame"]), bytes(&vector["pdu"]));
        let opened = check(
            &frame,
            FrameKey::disclosed(key.disclose()),
            rsa.as_ref().unwrap_or(signer.public()),
            &context,
        )
        .unwrap();
        assert_eq!(
            (opened.header(), opened.time().as_micros() as u64, opened.pdu()),
            (header, number("time"), &pdu[..])
        );
        assert_eq!(
            Channel::LINK
                .following()
                .position(|channel| channel == Channel::of(header))
                .map(|index| index as u64 + 1),
            vector["channel"].as_u64()
        );
        if header.pid == frame::CONTROL_PID
            && let Some(signal) = Signal::decode(&pdu)
        {
            let purpose = Purpose { device: "tank".parse().unwrap(), pid: 0, wants_units: false };
            assert_eq!(
                (signal.encode(), signal),
                (pdu.clone(), Signal::Open(purpose, protocols::LevelChoice::Any))
            );
        }
        let (_, origin, request) = Provenance::detach(header, &pdu).unwrap();
        let origin = origin
            .map(|origin| json!({"time": origin.time(), "hmi": origin.hmi, "pdu": hex::encode(request)}));
        assert_eq!(origin.unwrap_or_default(), vector["origin"]);
        // RSA-PSS and batches are randomised, so those frames can be checked but not made again.
        if rsa.is_none() && vector["signature"] != "batch" {
            assert_eq!(
                build(
                    key,
                    header,
                    number("time"),
                    &pdu,
                    (vector["signature"] == "ed25519").then_some((signer, &context))
                ),
                frame
            );
        }
    }
}

fn first_key(seed: [u8; 32]) -> FrameKey {
    Chain::new(&seed, &[7; 32]).next_key()
}

fn headers() -> impl Strategy<Value = Header> {
    any::<(u8, u16, u16, u8)>().prop_map(|(level, tid, pid, unit)| Header {
        level: Level(level),
        tid: Tid(tid),
        pid,
        unit: UnitId(unit),
    })
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(501), cases: 1000, failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn a_frame_opens_as_it_was_sealed_and_in_no_other_form(
        seed: [u8; 32], header in headers(), time: u64, pdu in vec(any::<u8>(), 1..300), signed: bool, at: prop::sample::Index, change in 1..=255u8,
    ) {
        let key = PrivateKey::from_ed25519_seed(&[1; 32]).unwrap();
        let context = Context::new(key.public(), key.public(), "tank", Direction::ToServer);
        let mut frame = build(first_key(seed), header, time, &pdu, signed.then_some((&key, &context)));
        let opened = check(&frame, first_key(seed), key.public(), &context).unwrap();
        prop_assert_eq!((opened.header(), opened.time(), opened.pdu(), opened.is_signed()), (header, Duration::from_micros(time), &pdu[..], signed));

        let position = at.index(frame.len());
        prop_assert!(matches!(frame::measure(&frame[..position], first_key(seed).syn(), 64), Ok(None)));
        frame[position] ^= change;
        prop_assert!(check(&frame, first_key(seed), key.public(), &context).is_err());
    }

    #[test]
    fn no_length_is_believed_without_syn_or_beyond_the_limit(seed: [u8; 32], syn: [u8; 16], header: [u8; 10]) {
        let (expected, filler) = (first_key(seed).syn(), [0; 9000]);
        prop_assert!(matches!(frame::measure(&[&syn[..], &header].concat(), expected, 64), Err(Fault::Sync)));
        let measured = frame::measure(&[&expected.0[..], &header, &filler].concat(), expected, 64);
        prop_assert!(matches!(measured, Ok(Some(_)) | Err(Fault::Lengths)));
    }

    #[test]
    fn an_origin_comes_off_as_it_was_put_on(header in headers(), hmi: Option<(std::net::IpAddr, u16)>, milliseconds: u64, pdu in vec(any::<u8>(), 1..40)) {
        let header = Header { pid: header.pid % 4, ..header };
        let origin = Provenance { hmi: hmi.map(Into::into), milliseconds };
        let (flagged, contents) = origin.attach(header, &pdu).unwrap();
        prop_assert_eq!(Provenance::detach(flagged, &contents), Ok((header, Some(origin), &pdu[..])));
        prop_assert_eq!(Provenance::detach(header, &contents), Ok((header, None, &contents[..])));
        prop_assert!((0..=contents.len() - pdu.len()).all(|cut| Provenance::detach(flagged, &contents[..cut]).is_err()));
        prop_assert!(origin.time().ends_with('Z'));
    }

    #[test]
    fn hellos_survive_the_wire_and_later_additions(pid: u16, device in "[a-z][a-z0-9-]{0,40}", clock: u64, levels: Vec<u8>, added: Vec<u8>) {
        let greeting = Greeting { pid, lineage: Lineage { id: clock, attempt: !clock }, device: device.parse().unwrap() };
        prop_assert_eq!(Greeting::split(&[greeting.encode(), added.clone()].concat()).map(|(greeting, _)| greeting), Ok(greeting));
        let welcome = Welcome { mode: SignMode::Writes, clock: Duration::from_micros(clock), levels: levels.into_iter().map(Level).collect() };
        let encoded = welcome.encode();
        prop_assert!(Welcome::split(&encoded[..encoded.len() - 1]).is_err());
        prop_assert_eq!(Welcome::split(&[encoded, added].concat()).map(|(welcome, _)| welcome), Ok(welcome));
    }
}

#[test]
fn a_full_link_still_takes_a_channel_that_has_few_requests() {
    use modbus_s_shared::link::{MAX_OUTSTANDING, is_full};
    assert!(is_full(MAX_OUTSTANDING, MAX_OUTSTANDING) && is_full(2 * MAX_OUTSTANDING, 0));
    assert!(!is_full(MAX_OUTSTANDING, 0));
}
