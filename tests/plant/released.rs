//! Both promises: today's gateways link with the released ones, and open what those stored.

use crate::audit::verify;
use crate::support::*;
use crate::{batches, fins, s7};

const AUDIT: &str = "audit = \"audit.jsonl\"";

/// The first release has no extensions of the link, and knows fewer commands.
const FIRST: &str = "a1d0a37";
const RELEASES: [&str; 2] = [FIRST, "24f8110"];

/// `.ci/released` prints the folder that `RELEASED` must name.
fn released(commit: &str, program: &str) -> String {
    format!("{}/{commit}/target/debug/{program}", std::env::var("RELEASED").expect("RELEASED is not set"))
}

fn with_release(commit: &str, setup: Setup<'_>, test: impl Fn(Setup<'_>)) {
    test(Setup { server_gw: &released(commit, "server-gw"), ..setup });
    test(Setup { client_gw: &released(commit, "client-gw"), ..setup });
}

fn in_both_directions(setup: Setup<'_>, test: impl Fn(Setup<'_>)) {
    for commit in RELEASES {
        with_release(commit, setup, &test);
    }
}

fn assert_no_link_trouble(pair: &Pair) {
    for stage in ["handshake", "sync", "frame", "signature", "decrypt"] {
        let alerts = [&pair.server, &pair.client].map(|daemon| daemon.count(json!({"stage": stage})));
        assert_eq!(alerts, [0, 0], "{stage}");
    }
}

#[test]
#[ignore = "needs the released programs"]
fn modbus_crosses_between_the_releases_in_every_mode() {
    let role = r#"allow = [{ functions = "read" }, { functions = 6, addresses = 10 }]"#;
    for (server, uses_rsa) in [("", true), ("", false), ("sign = \"writes\"", true)] {
        in_both_directions(Setup { server, uses_rsa, role, device: "in_flight = 8", ..PLAIN }, |setup| {
            let mut pair = Pair::start(setup);
            let mut hmi = pair.hmi();
            assert_eq!(
                [hmi.ask(&write(10, 1)), hmi.ask(&write(11, 1))],
                [write(10, 1), exception(WRITE_REGISTER, ILLEGAL_FUNCTION).to_vec()]
            );
            assert_eq!(pair.plc.pdus(), [write(10, 1)]);
            hmi.send_raw(&(0..64).flat_map(|id| mbap(id, 1, &read(id))).collect::<Vec<_>>());
            (0..64).for_each(|id| assert_eq!(hmi.receive(), (id, value(id))));
            // Without channels, a new Level replaces the link.
            pair.site.edit("policy.toml", "level = 30", "level = 31");
            pair.server.reload();
            pair.client.expect(json!({"event": "link_up"}));
            assert_eq!(hmi.ask(&read(7)), value(7));
            assert_no_link_trouble(&pair);
        });
    }
}

#[test]
#[ignore = "needs the released programs"]
fn a_peer_of_the_first_release_gets_a_signature_for_each_frame_and_no_origin() {
    with_release(FIRST, Setup { uses_rsa: true, ..batches::BUSY }, |setup| {
        let pair = Pair::start(setup);
        for frame in batches::burst(&pair).into_iter().chain(pair.relay.frames(To::Client)) {
            assert_eq!((&frame[19..21], frame.len()), (&[0, 0][..], 50 + 5 + 256));
        }
    });
}

#[test]
#[ignore = "needs the released programs"]
fn an_idle_link_between_the_releases_stays_up_whatever_the_timeout() {
    // Later releases agree on the pace of keep-alives.
    with_release(FIRST, Setup { has_relay: true, ..PATIENT }, |setup| {
        let pair = Pair::start(setup);
        // Six keep-alives of 51 bytes each way take longer than the released silence limit.
        let before = [To::Server, To::Client].map(|to| (to, pair.relay.bytes(to).len()));
        wait_until("keep-alives", || {
            before.iter().all(|(to, sent)| pair.relay.bytes(*to).len() >= sent + 6 * 51)
        });
        assert_eq!((pair.hmi().ask(&read(1)), pair.links_opened()), (value(1), 1));
    });
}

#[test]
#[ignore = "needs the released programs"]
fn a_released_server_gets_a_link_for_each_route_until_it_is_upgraded() {
    for commit in RELEASES {
        let mut pair = Pair::start(Setup { server_gw: &released(commit, "server-gw"), ..PLAIN });
        let ports = [(); 3].map(|()| pair.site.port());
        let devices = ["missing", "tank", "tank"];
        let routes: String = ports
            .iter()
            .zip(devices)
            .map(|(port, device)| route(port, pair.link, device) + "level = \"any\"\n")
            .collect();
        pair.site.write("client.toml", client_config("client", "hmi", &routes));
        pair.restart_client();
        let peers = |pair: &Pair| {
            for port in &ports[1..] {
                Hmi::connect(*port).await_service();
            }
            let ups = pair.server.events().into_iter().filter(|event| event["event"] == "link_up");
            ups.rev()
                .take(2)
                .map(|event| event["peer"].to_string())
                .collect::<std::collections::BTreeSet<_>>()
                .len()
        };
        assert_eq!(peers(&pair), 2);
        pair.client.expect(json!({"code": "old_server", "reason": "acts as with \"highest\""}));
        pair.restart_server();
        wait_until("one link", || peers(&pair) == 1);
    }
}

#[test]
#[ignore = "needs the released programs"]
fn s7_and_fins_cross_between_the_releases() {
    in_both_directions(s7::S7, |setup| {
        let (pair, mut hmi) = s7::start(setup);
        let poll = s7::read_job(&[s7::item(4, 1, 1, 0, 0)]);
        assert_eq!(hmi.exchange(&poll), s7::reply_to(&poll));
        assert_no_link_trouble(&pair);
    });
    let role = r#"allow = [{ functions = ["all", "fins.other"] }]"#;
    in_both_directions(Setup { server: "sign = \"writes\"", role, ..fins::FINS_TCP }, |setup| {
        let pair = fins::over_tcp(setup);
        let mut hmi = pair.hmi();
        // Only one of the releases knows the second to be a pure read.
        for request in
            ["0101 82 0064 00 0002", "2140 0000 0001"].map(|command| fins::frame("000100", command))
        {
            assert_eq!(
                hmi.exchange(&fins::envelope(2, &request)),
                fins::envelope(2, &fins::reply_to(&request))
            );
        }
        assert_no_link_trouble(&pair);
    });
}

#[test]
#[ignore = "needs the released programs"]
fn a_site_that_the_release_made_runs_unchanged() {
    for (commit, key_type) in
        RELEASES.into_iter().flat_map(|commit| [(commit, "rsa2048"), (commit, "ed25519")])
    {
        let site = Site::new();
        let (plc, link, listen) = (Plc::start(site.port(), Framing::Mbap), site.port(), site.port());
        let init =
            format!("init . --plc {} --server {link} --listen {listen} --type {key_type}", plc.address);
        site.run(&released(commit, "modbus-s"), &init).ok();
        site.run(MODBUS_S, "policy check --strict server/policy.toml").expect(0, "is sound");
        let _daemons = [(SERVER_GW, "server"), (CLIENT_GW, "client")].map(|(program, side)| {
            let config = format!("{side}/{side}.toml");
            site.run(program, &format!("--check --config {config}")).expect(0, "is sound");
            Daemon::spawn(&site, side, std::process::Command::new(program).args(["--config", &config]))
                .saying("started")
        });
        let mut hmi = Hmi::connect(listen);
        hmi.await_service();
        assert_eq!(
            (hmi.ask(&write(10, 1)), plc.commands()),
            (exception(WRITE_REGISTER, ILLEGAL_FUNCTION).to_vec(), vec![])
        );
    }
}

/// The released server records `commands`. Today's must verify that log, and go on from it.
fn the_log_is_continued(setup: Setup<'_>, commands: &[Vec<u8>]) {
    for commit in RELEASES {
        the_log_of_one_release_is_continued(commit, setup, commands);
    }
}

fn the_log_of_one_release_is_continued(commit: &str, setup: Setup<'_>, commands: &[Vec<u8>]) {
    let mut pair = Pair::start(Setup { server: AUDIT, server_gw: &released(commit, "server-gw"), ..setup });
    pair.plc.hold();
    for run in 1..=2 {
        for command in commands {
            let (mut hmi, before) = (pair.hmi(), pair.plc.requests().len());
            hmi.send_raw(command);
            pair.plc.request(before).hang_up();
            hmi.receive_raw();
        }
        pair.server.stop();
        verify(&pair.site, "audit.jsonl")
            .expect(0, &format!("{} request(s) are exactly", run * commands.len()));
        pair.restart_server();
        pair.restart_client();
        pair.client.expect(json!({"event": "link_up"}));
    }
}

#[test]
#[ignore = "needs the released programs"]
fn audit_logs_of_the_release_verify_though_more_is_understood_now() {
    let modbus = ["06 000A 0001", "17 0003 0001 000E 0001 02 00FF", "08 0001 0000", "5A 0001"];
    the_log_is_continued(Setup { uses_rsa: true, ..PLAIN }, &modbus.map(|pdu| mbap(1, 1, &bytes(pdu))));

    let items = [s7::item(2, 2, 1, 0, 0), s7::item(0x13, 1, 4, 2, 0), s7::item(0x77, 1, 4, 2, 0)];
    let items = items.into_iter().chain(["120A10 1F 0001 0000 1F 000025".to_owned()]);
    let writes = items.map(|item| s7::write_job(item, "0004 0010 0107")).chain([s7::ambiguous_write()]);
    the_log_is_continued(s7::S7, &writes.collect::<Vec<_>>());

    let commands = [
        "0102 AA 000000 0001 1234",
        "0102 60 000000 0001 1234",
        "0105 90 000000 82 000000 0001",
        "2215 8000",
        "2141",
    ];
    let role = r#"allow = [{ functions = ["all", "fins.other"] }]"#;
    the_log_is_continued(
        Setup { role, ..fins::FINS_TCP },
        &commands.map(|command| fins::envelope(2, &fins::frame("000100", command))),
    );
}

#[test]
#[ignore = "needs the released programs"]
fn the_releases_events_and_policies_mean_what_they_meant() {
    let mut pair = fins::over_tcp(Setup {
        role: "mode = \"monitor\"",
        server_gw: &released(FIRST, "server-gw"),
        ..fins::FINS_TCP
    });
    pair.hmi().exchange(&fins::envelope(2, &fins::frame("000100", "0102 AA 000000 0001 1234")));
    pair.server.stop();
    for learner in [&released(FIRST, "modbus-s"), MODBUS_S] {
        pair.site.write("learned.toml", pair.site.run(learner, "learn server.jsonl").ok());
        for (bank, status) in [("AA", 0), ("60", 1)] {
            let request = hex::encode(fins::frame("000100", &format!("0102 {bank} 000000 0001 1234")));
            let explain = format!("policy explain learned.toml --client hmi --protocol fins-udp {request}");
            pair.site.run(MODBUS_S, &explain).expect(status, "Request");
        }
    }
}
