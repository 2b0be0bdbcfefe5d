//! Cellular, radio and satellite lines between the gateways.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use keys::PrivateKey;
use shared::handshake::{self, Notice};

use crate::support::*;

#[test]
#[ignore = "takes half a minute"]
fn one_setting_serves_a_slow_radio_with_rsa_keys_through_a_stall() {
    let line = Some(Speed { round_trip: Duration::from_millis(2500), bits_per_second: 9600 });
    let pair = Pair::start(Setup { line, route: "timeout = \"30s\"", uses_rsa: true, ..PLAIN });
    let mut hmi = pair.hmi();
    assert_eq!(hmi.ask(&read(7)), value(7));
    pair.slow_line.as_ref().unwrap().stall(Duration::from_secs(10));
    assert_eq!(hmi.ask(&write(10, 1)), write(10, 1));
    assert_eq!((pair.plc.pdus(), pair.links_opened()), (vec![read(7), write(10, 1)], 1));
    for daemon in [&pair.server, &pair.client] {
        assert_eq!(
            ["alert", "warning", "link_down"].map(|kind| daemon.count(json!({"event": kind}))),
            [0; 3]
        );
    }
}

#[test]
#[ignore = "takes ten seconds"]
fn a_reload_that_replaces_a_distant_link_loses_no_request() {
    let line = Some(Speed { round_trip: Duration::from_millis(600), bits_per_second: 10_000_000 });
    let pair = Pair::start(Setup { line, ..PLAIN });
    let (mut hmi, mut written) = (pair.hmi(), Vec::new());
    let links = || pair.client.count(json!({"event": "link_up"}));
    pair.site.edit("server.toml", "listen", "sign = \"writes\"\nlisten");
    pair.server.signal(Signal::HUP);
    while links() < 2 {
        written.push(write(10, written.len() as u16));
        assert_eq!(&hmi.ask(written.last().unwrap()), written.last().unwrap());
    }
    assert_eq!(pair.plc.pdus(), written);
}

#[test]
#[ignore = "takes twenty seconds"]
fn a_command_that_is_held_back_on_a_patient_link_still_expires() {
    let mut pair = Pair::start(Setup { has_relay: true, route: "timeout = \"20s\"", ..PLAIN });
    let (mut hmi, held) = (pair.hmi(), pair.relay.hold(To::Server));
    hmi.send(1, &write(10, 1));
    assert_eq!(hmi.receive().1, exception(WRITE_REGISTER, TARGET_SILENT));
    pair.relay.release(To::Server, &held);
    pair.server.expect(json!({"stage": "expired", "writes": ["holding:10"]}));
    assert_eq!((hmi.ask(&read(1)), pair.plc.pdus(), pair.links_opened()), (value(1), vec![read(1)], 1));
}

#[test]
#[ignore = "takes five seconds"]
fn only_a_known_keys_mark_buys_time_for_a_handshake() {
    let mut pair = Pair::start(PLAIN);
    pair.site.key("stranger");
    let [mut known, mut stranger] = ["hmi", "stranger"].map(|name| {
        let key = PrivateKey::load(&pair.site.path(&format!("{name}.key"))).unwrap();
        let name = format!("{}.600000ms.invalid", Notice::mark_of(key.public()));
        let config = handshake::client_config(&key, &[]).unwrap();
        let mut tls = rustls::ClientConnection::new(config, name.try_into().unwrap()).unwrap();
        let mut stream = TcpStream::connect(pair.link).unwrap();
        tls.write_tls(&mut stream).unwrap();
        stream.flush().unwrap();
        stream
    });
    let peer =
        |stream: &TcpStream| json!({"code": "timeout", "peer": stream.local_addr().unwrap().to_string()});
    pair.server.expect(peer(&stranger));
    stranger.read_to_end(&mut Vec::new()).unwrap();
    known.set_nonblocking(true).unwrap();
    assert_eq!(known.read_to_end(&mut Vec::new()).unwrap_err().kind(), std::io::ErrorKind::WouldBlock);
    assert_eq!(pair.server.count(peer(&known)), 0);
}
