//! Past a limit comes a clear refusal, and those who are being served notice nothing.

use std::io::Write;

use crate::support::*;

#[test]
fn strangers_compete_only_with_each_other() {
    let mut pair = Pair::start(PLAIN);
    let mut hmi = pair.hmi();
    let mut crowd: Vec<Hmi> = (0..300).map(|_| Hmi::connect_from(66, pair.link)).collect();
    pair.server
        .expect(json!({"event": "limit", "code": "handshakes", "reason": "256 connections from one source"}));
    crowd[0].expect_closed();
    assert_eq!(hmi.ask(&read(1)), value(1));
    assert_eq!(pair.links_opened(), 1);
    pair.restart_client();
    pair.hmi().await_service();
    crowd[299].expect_closed();
    pair.server.expect(json!({"stage": "handshake", "code": "timeout"}));
}

#[test]
fn an_endless_handshake_is_cut_off() {
    let mut pair = Pair::start(PLAIN);
    let mut stranger = Hmi::connect(pair.link);
    drop(stranger.stream.write_all(&[&bytes("16 0303 FFFF")[..], &[0; 40_000]].concat()));
    pair.server.expect(json!({"stage": "handshake", "reason": "larger than any real one"}));
}

#[test]
fn running_short_of_descriptors_is_survived() {
    let mut pair = Pair::start(PLAIN);
    pair.client.kill();
    pair.server.kill();
    pair.server = Daemon::start_under(&pair.site, "prlimit --nofile=64", SERVER_GW, "server");
    pair.client = Daemon::start_under(&pair.site, "prlimit --nofile=64", CLIENT_GW, "client");
    let mut hmi = pair.hmi();
    hmi.await_service();
    let crowd: Vec<Hmi> =
        (0..200).map(|number| Hmi::connect(if number % 2 == 0 { pair.link } else { pair.route })).collect();
    pair.client.expect(json!({"event": "limit", "code": "connections"}));
    pair.server.expect(json!({"event": "limit", "code": "handshakes"}));
    pair.plc.request(0).hang_up();
    hmi.await_service();
    drop(crowd);

    // With none at all, `accept` itself fails.
    let limit = |count: u32| {
        pair.site.run("prlimit", &format!("--pid {} --nofile={count}:64", pair.client.child.id())).ok()
    };
    limit(3);
    let mut waiting = pair.hmi();
    pair.client.expect_ever(json!({"event": "limit", "code": "accept"}));
    assert_eq!(hmi.ask(&read(1)), value(1));
    limit(64);
    assert_eq!(waiting.ask(&read(2)), value(2));
}

#[test]
fn an_hmi_that_pipelines_without_end_is_told_busy() {
    let mut pair = Pair::start(Setup { server: "sign = \"writes\"", ..PATIENT });
    pair.plc.hold();
    let mut hmi = pair.hmi();
    hmi.send_raw(&(0..300).flat_map(|id| mbap(id, 1, &read(id))).collect::<Vec<_>>());
    pair.client.expect(json!({"event": "limit", "code": "pipeline"}));
    let first = pair.plc.request(0);
    pair.plc.behave(Asked::answer);
    first.answer();
    (0..300).for_each(|id| {
        assert_eq!(
            hmi.receive(),
            (id, if id < 256 { value(id) } else { exception(READ_HOLDING, BUSY).to_vec() })
        )
    });
    assert_eq!(pair.plc.pdus().len(), 256);
}

#[test]
fn half_a_request_is_not_awaited_for_ever() {
    let mut pair = Pair::start(PLAIN);
    let mut hmi = pair.hmi();
    hmi.send_raw(&mbap(1, 1, &write(10, 1))[..9]);
    hmi.expect_closed();
    pair.client.expect(json!({"stage": "frame", "reason": "not completed within 10 s"}));
    assert!(pair.plc.bytes().is_empty());
}

#[test]
fn a_key_used_from_the_wrong_place_gets_few_links() {
    let mut pair = Pair::start(PLAIN);
    pair.site.edit("policy.toml", "roles =", "from = \"127.0.0.1\"\nroles =");
    pair.server.reload();
    // Routes with different time-outs share no link.
    let stolen = |number| {
        route(pair.site.port(), pair.link, "tank")
            + &format!("bind = \"127.0.0.66\"\ntimeout = \"{}s\"\n", 5 + number)
    };
    let routes: String = (0..70).map(stolen).collect();
    pair.site.write("thief.toml", client_config("thief", "hmi", &routes));
    let _thief = Daemon::start(&pair.site, CLIENT_GW, "thief");
    pair.server.expect(json!({"stage": "coarse", "code": "source"}));
    wait_until("the links to be counted", || pair.links_opened() == 1 + 64);
    pair.restart_client();
    pair.hmi().await_service();
}
