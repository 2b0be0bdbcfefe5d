//! Whoever controls the network between the gateways can stop traffic, and nothing more.

use keys::KeyType;
use protocols::Level;
use shared::frame::{Header, Tid};

use crate::support::*;

const TAPPED: Setup<'static> = Setup { has_relay: true, ..PLAIN };
const ONLY_WRITES_SIGNED: Setup<'static> = Setup { server: "sign = \"writes\"", ..TAPPED };

#[test]
fn no_pdu_is_readable_on_the_link() {
    for setup in [Setup { uses_rsa: true, ..TAPPED }, ONLY_WRITES_SIGNED] {
        let pair = Pair::start(setup);
        let (command, poll) = (bytes("10 0001 0004 08 5345 4352 4554 2121"), bytes("03 4142 0004"));
        let mut hmi = pair.hmi();
        let secrets = [hmi.ask(&command), hmi.ask(&poll), command, poll, b"tank".to_vec()];
        let wire = [pair.relay.bytes(To::Server), pair.relay.bytes(To::Client)].concat();
        for piece in secrets.iter().flat_map(|secret| secret.windows(secret.len().min(5))) {
            assert!(!wire.windows(piece.len()).any(|window| window == piece));
        }
        assert_eq!(pair.plc.pdus().len(), 2);
    }
}

#[test]
fn a_replay_has_no_effect_in_its_link_in_the_next_or_after_a_restart() {
    let mut pair = Pair::start(TAPPED);
    let mut hmi = pair.hmi();
    assert_eq!(hmi.ask(&write(10, 1)), write(10, 1));
    let (request, reply) = (pair.relay.frame(To::Server, 0), pair.relay.frame(To::Client, 0));
    for round in 0..3 {
        if round == 2 {
            pair.restart_server();
            pair.client.expect(json!({"event": "link_up"}));
        }
        // In the later rounds it is the link's first frame, as it was in its own.
        pair.relay.inject(To::Server, &request);
        assert_eq!(pair.server.next_alert()["stage"], "sync");
        pair.client.expect(json!({"event": "link_up"}));
    }
    pair.relay.inject(To::Client, &reply);
    assert_eq!(pair.client.next_alert()["stage"], "sync");
    hmi.await_service();
    assert_eq!(pair.plc.commands(), [write(10, 1)]);
}

#[test]
fn a_whole_recorded_link_cannot_be_played_again() {
    let mut pair = Pair::start(TAPPED);
    pair.hmi().ask(&write(10, 1));
    Hmi::connect(pair.link).send_raw(&pair.relay.bytes(To::Server));
    assert_eq!(pair.server.next_alert()["stage"], "handshake");
    pair.hmi().await_service();
    assert_eq!(pair.plc.commands(), [write(10, 1)]);
}

#[test]
fn reordered_and_lost_frames_break_sync() {
    for (to, executed) in [(To::Server, 0), (To::Client, 2)] {
        let mut pair = Pair::start(TAPPED);
        let (mut first, mut is_done) = (None, false);
        pair.relay.meddle(to, move |frame| match &first {
            _ if is_done || is_control(&frame) && first.is_none() => frame,
            _ if is_control(&frame) => Vec::new(),
            None => first.replace(frame).unwrap_or_default(),
            Some(first) => {
                is_done = true;
                [&frame[..], first].concat()
            }
        });
        let mut hmi = pair.hmi();
        hmi.send_raw(&[mbap(1, 1, &write(10, 1)), mbap(2, 1, &write(10, 2))].concat());
        assert_eq!(
            [hmi.receive(), hmi.receive()],
            [
                (1, exception(WRITE_REGISTER, TARGET_SILENT).to_vec()),
                (2, exception(WRITE_REGISTER, TARGET_SILENT).to_vec())
            ]
        );
        let checker = if to == To::Server { &mut pair.server } else { &mut pair.client };
        assert_eq!(checker.next_alert()["stage"], "sync");
        hmi.await_service();
        assert_eq!(pair.plc.commands().len(), executed);
    }
}

#[test]
fn a_reflected_request_is_not_taken_for_its_echo() {
    let mut pair = Pair::start(TAPPED);
    let _held = pair.relay.hold(To::Server);
    let mut hmi = pair.hmi();
    hmi.send(1, &write(10, 1));
    pair.relay.inject(To::Client, &pair.relay.frame(To::Server, 0));
    assert_eq!(hmi.receive().1, exception(WRITE_REGISTER, TARGET_SILENT));
    assert_eq!(pair.client.next_alert()["stage"], "sync");
    assert!(pair.plc.bytes().is_empty());
}

#[test]
fn a_reflected_reply_is_not_taken_for_a_request() {
    let mut pair = Pair::start(TAPPED);
    pair.hmi().ask(&write(10, 1));
    pair.relay.inject(To::Server, &pair.relay.frame(To::Client, 0));
    assert_eq!(pair.server.next_alert()["stage"], "sync");
    assert_eq!(pair.plc.pdus(), [write(10, 1)]);
}

#[test]
fn a_held_back_request_expires_and_the_link_stays() {
    let mut pair = Pair::start(Setup { route: "timeout = \"500ms\"", ..TAPPED });
    let held = pair.relay.hold(To::Server);
    let mut hmi = pair.hmi();
    assert_eq!(hmi.ask(&write(10, 1)), exception(WRITE_REGISTER, TARGET_SILENT));
    pair.relay.release(To::Server, &held);
    assert!(matches(&pair.server.next_alert(), &json!({"stage": "expired", "code": "late", "function": 6})));
    hmi.await_service();
    assert_eq!((pair.plc.commands().len(), pair.links_opened()), (0, 1));
}

#[test]
fn a_held_back_reply_answers_no_later_request() {
    let pair = Pair::start(Setup { route: "timeout = \"1s\"", ..TAPPED });
    let held = pair.relay.hold(To::Client);
    let mut hmi = pair.hmi();
    assert_eq!(hmi.ask(&read(1)), exception(READ_HOLDING, TARGET_SILENT));
    let id = hmi.send(1, &read(2));
    pair.relay.frame(To::Client, 1);
    pair.relay.release(To::Client, &held);
    assert_eq!(hmi.receive(), (id, value(2)));
}

#[test]
fn a_write_held_back_on_a_replaced_link_cannot_overtake_its_successors() {
    let mut pair = Pair::start(PLAIN);
    // Whoever relays the links may carry the later one over a connection that it opened first.
    let [first, second] = [(); 2].map(|()| std::net::TcpStream::connect(pair.link).unwrap());
    let (mut old, mut new) = (Rogue::over(second, &pair, 1), Rogue::over(first, &pair, 2));
    pair.server.expect(json!({"event": "link_down", "reason": "replaced"}));
    old.send(HONEST, &write(10, 1), true);
    new.send(HONEST, &write(10, 2), true);
    pair.plc.request(0);
    pair.hmi().await_service();
    assert_eq!(pair.plc.commands(), [write(10, 2)]);
}

fn flip_every_byte(setup: Setup<'_>, to: To, request: &[u8], later_stage: &str) {
    let mut pair = Pair::start(setup);
    pair.hmi().ask(request);
    let length = pair.relay.frame(to, 0).len();
    for position in 0..length {
        // A restart before the flood control sets in keeps one alert for each flip.
        if position % 40 == 39 {
            pair.client.kill();
            pair.restart_server();
            pair.restart_client();
            pair.client.expect(json!({"event": "link_up"}));
        }
        let bit = 1 << (position % 5);
        pair.relay.alter_next(to, move |frame| frame[position] ^= bit);
        assert_eq!(pair.hmi().ask(request), [request[0] | EXCEPTION, TARGET_SILENT], "byte {position}");
        let checker = if to == To::Server { &mut pair.server } else { &mut pair.client };
        let stage = match position {
            0..16 => "sync",
            21 | 22 | 24 | 25 => "frame",
            _ => later_stage,
        };
        assert_eq!(checker.next_alert()["stage"], stage, "byte {position}");
        pair.client.expect(json!({"event": "link_up"}));
    }
    pair.hmi().await_service();
    assert_eq!(pair.plc.commands(), vec![request; if to == To::Server { 1 } else { 1 + length }]);
}

#[test]
fn a_flip_in_any_byte_of_a_signed_request_has_no_effect() {
    flip_every_byte(TAPPED, To::Server, &write(10, 1), "signature");
}

#[test]
fn a_flip_in_any_byte_of_a_signed_reply_has_no_effect() {
    flip_every_byte(TAPPED, To::Client, &write(10, 1), "signature");
}

#[test]
fn a_flip_in_any_byte_of_an_unsigned_frame_has_no_effect() {
    flip_every_byte(ONLY_WRITES_SIGNED, To::Server, &read(10), "decrypt");
    flip_every_byte(ONLY_WRITES_SIGNED, To::Client, &read(10), "decrypt");
}

#[test]
fn a_frame_that_never_completes_closes_the_link() {
    let mut pair = Pair::start(TAPPED);
    let mut is_cut = false;
    pair.relay.meddle(To::Server, move |frame| match is_cut {
        true => Vec::new(),
        false if is_control(&frame) => frame,
        false => {
            is_cut = true;
            frame[..40].to_vec()
        }
    });
    assert_eq!(pair.hmi().ask(&write(10, 1)), exception(WRITE_REGISTER, TARGET_SILENT));
    pair.server.expect(json!({"event": "warning", "stage": "frame", "code": "incomplete"}));
    assert_eq!((pair.plc.bytes(), pair.server.count(json!({"event": "alert"}))), (vec![], 0));
}

#[test]
fn a_frame_that_was_lengthened_to_swallow_the_next_is_an_alert() {
    let mut pair = Pair::start(TAPPED);
    // L and L1 both grow by 4096, so that they still agree.
    pair.relay.alter_next(To::Server, |frame| [21, 24].into_iter().for_each(|at| frame[at] += 0x10));
    assert_eq!(pair.hmi().ask(&write(10, 1)), exception(WRITE_REGISTER, TARGET_SILENT));
    assert!(matches(&pair.server.next_alert(), &json!({"stage": "frame", "code": "incomplete"})));
    assert!(pair.plc.bytes().is_empty());
}

#[test]
fn a_wrong_key_on_either_side_gets_no_link() {
    for (own, is_client_wrong) in [("hmi.key", true), ("plant.pub", false)] {
        let mut pair = Pair::start(PLAIN);
        pair.site.key("other");
        pair.site.edit("client.toml", own, if is_client_wrong { "other.key" } else { "other.pub" });
        pair.restart_client();
        assert_eq!(pair.hmi().ask(&write(10, 1)), exception(WRITE_REGISTER, PATH_UNAVAILABLE));
        let checker = if is_client_wrong { &mut pair.server } else { &mut pair.client };
        checker.expect(json!({"stage": "handshake", "code": "key"}));
        // TLS itself must refuse the key, although it is looked up again afterwards.
        let refused = if is_client_wrong { &mut pair.client } else { &mut pair.server };
        refused.expect(json!({"reason": "does not accept our key"}));
        assert!(pair.plc.bytes().is_empty());
    }
}

#[test]
fn a_genuine_client_cannot_claim_another_level() {
    let role = format!("{READ_ONLY}\n[role.root]\nlevel = 100\nmode = \"monitor\"\n{ALLOW_ALL}");
    let mut pair = Pair::start(Setup { role: &role, route: "level = 100", ..PLAIN });
    assert_eq!(pair.hmi().ask(&write(10, 1)), exception(WRITE_REGISTER, ILLEGAL_FUNCTION));
    assert!(matches(&pair.server.next_alert(), &json!({"stage": "coarse", "code": "level", "level": 100})));
    let mut rogue = Rogue::connect(&pair);
    rogue.send(Header { level: Level(100), ..HONEST }, &write(10, 2), true);
    rogue.send(HONEST, &read(5), true);
    assert_eq!(pair.plc.request(0).pdu(), read(5));
}

#[test]
fn what_is_not_a_pure_read_never_passes_unsigned() {
    for server in ["sign = \"writes\"", "sign = \"all\""] {
        let mut pair = Pair::start(Setup { server, role: "mode = \"monitor\"", ..PLAIN });
        let commands = [
            "06 000A 0001",
            "41 00",
            "08 0001 0000",
            "2B 0D 00",
            "17 0000 0001 0000 0001 02 0001",
            "03 0000 0001 00",
        ];
        let poll = (server == "sign = \"all\"").then_some("03 0000 0001");
        for request in commands.into_iter().chain(poll) {
            let mut rogue = Rogue::connect(&pair);
            rogue.send(HONEST, &bytes(request), false);
            assert!(
                matches(&pair.server.next_alert(), &json!({"stage": "signature", "code": "missing"})),
                "{request}"
            );
        }
        let mut rogue = Rogue::connect(&pair);
        rogue.send(HONEST, &read(5), poll.is_some());
        assert_eq!(pair.plc.request(0).pdu(), read(5));
    }
}

#[test]
fn with_only_writes_signed_reads_and_their_replies_carry_no_signature() {
    let pair = Pair::start(ONLY_WRITES_SIGNED);
    let mut hmi = pair.hmi();
    let requests = [read(1), write(1, 1), bytes("41 00")];
    let replies = requests.each_ref().map(|request| hmi.ask(request));
    for (to, pdus, origin) in [(To::Server, requests, 15), (To::Client, replies, 0)] {
        let signatures = [0, 1, 2].map(|number| pair.relay.frame(to, number).len() - 50 - pdus[number].len());
        assert_eq!(signatures, [0, origin + 64, origin + 64]);
    }
}

#[test]
fn a_sound_seal_does_not_make_up_for_a_wrong_signature_or_header() {
    let mut pair = Pair::start(PLAIN);
    let mut rogue = Rogue::connect(&pair);
    rogue.key = KeyType::Ed25519.generate().unwrap();
    rogue.send(HONEST, &write(10, 1), true);
    assert_eq!(pair.server.next_alert()["stage"], "signature");
    let mut rogue = Rogue::connect(&pair);
    rogue.context.0[0] ^= 1;
    rogue.send(HONEST, &write(10, 1), true);
    assert_eq!(pair.server.next_alert()["stage"], "signature");
    for header in [Header { pid: 1, ..HONEST }, Header { tid: Tid::NONE, ..HONEST }] {
        let mut rogue = Rogue::connect(&pair);
        rogue.send(header, &write(10, 1), true);
        assert_eq!(pair.server.next_alert()["stage"], "frame");
    }
    pair.hmi().await_service();
    assert!(pair.plc.commands().is_empty());
}
