//! Private keys in a PKCS#11 token.

use crate::audit::verify;
use crate::support::*;

const PIN: &str = "pin-73519";
const IN_TOKEN: Setup<'static> = Setup { uses_token: true, ..PLAIN };

fn site_with_token(key_type: &str) -> Site {
    let site = Site::new();
    site.shell(&format!("'{}' {key_type} plant hmi", repository("tests/peers/make_token").display())).ok();
    for name in ["plant", "hmi"] {
        site.run(MODBUS_S, &format!("keygen {name} --from {}", token_uri(name)))
            .expect(0, "goes to the other gateway");
    }
    site
}

fn assert_pin_is_nowhere(site: &Site) {
    assert_eq!(site.shell(&format!("grep -rl -e {PIN} -e wrong-pin . --exclude=pin || true")).ok(), "");
}

#[test]
#[ignore = "needs SoftHSM and OpenSC"]
fn a_token_signs_the_handshake_the_frames_and_the_log() {
    for key_type in ["rsa:2048", "EC:prime256v1", "EC:edwards25519"] {
        let setup = Setup { server: "audit = \"audit.jsonl\"", uses_token: true, ..crate::batches::BUSY };
        let mut pair = Pair::start_at(site_with_token(key_type), setup);
        crate::batches::burst(&pair);
        pair.server.reload();
        pair.client.reload();
        assert_eq!((pair.hmi().ask(&write(10, 1)), pair.links_opened()), (write(10, 1), 1));
        pair.server.stop();
        verify(&pair.site, "audit.jsonl").expect(0, "17 request(s) are exactly what their clients signed");
        assert_eq!(
            pair.site.shell("openssl pkey -pubin -in hmi.pub; find . -name '*.key'").ok(),
            pair.site.read("hmi.pub")
        );
        assert_pin_is_nowhere(&pair.site);
    }
}

#[test]
#[ignore = "needs SoftHSM and OpenSC"]
fn an_unplugged_token_is_named_and_picked_up_again() {
    let mut pair = Pair::start_at(site_with_token("EC:prime256v1"), IN_TOKEN);
    let mut hmi = pair.hmi();
    pair.site.write("token.absent", "");
    assert_eq!(hmi.ask(&write(10, 1))[0], 0x86);
    pair.client.expect(json!({"event": "warning", "code": "token", "reason": "not present"}));
    pair.site.run(MODBUS_S, "status --config client.toml").expect(1, "the key does not sign");
    pair.site.shell("rm token.absent").ok();
    pair.client.expect(json!({"code": "token", "reason": "signs again"}));
    assert_eq!(pair.status("client")["key_failure"], json!(null));
    hmi.await_service();
    assert_eq!((hmi.ask(&write(10, 2)), pair.plc.commands()), (write(10, 2), vec![write(10, 2)]));
    assert_eq!([&pair.server, &pair.client].map(|daemon| daemon.count(json!({"event": "alert"}))), [0, 0]);
}

#[test]
#[ignore = "needs SoftHSM and OpenSC"]
fn a_reload_tries_the_token_and_the_status_says_how_that_went() {
    let pair = Pair::start_at(site_with_token("EC:prime256v1"), IN_TOKEN);
    pair.site.write("token.absent", "");
    pair.site.run(MODBUS_S, "reload server.toml").ok();
    pair.site.run(MODBUS_S, "status --config server.toml").expect(1, "the key does not sign");
    pair.site.shell("rm token.absent").ok();
    wait_until("the token's return", || {
        pair.site.run(MODBUS_S, "reload server.toml").ok();
        pair.status("server")["key_failure"].is_null()
    });
}

#[test]
#[ignore = "needs SoftHSM and OpenSC"]
fn a_hanging_token_holds_up_nothing_that_needs_no_signature() {
    let mut pair =
        Pair::start_at(site_with_token("EC:prime256v1"), Setup { server: "sign = \"writes\"", ..IN_TOKEN });
    let listen = pair.site.port();
    pair.site.write("client.toml", pair.site.read("client.toml") + &route(listen, pair.link, "tank"));
    pair.client.reload();
    let mut poller = Hmi::connect(listen);
    poller.await_service();
    pair.site.write("token.delay", "600000");
    let mut writer = pair.hmi();
    writer.send_raw(&mbap(1, 1, &write(10, 1)));
    wait_until("the event", || {
        assert_eq!(poller.ask(&read(3)), value(3));
        pair.client.count(json!({"code": "token", "reason": "does not answer"})) > 0
    });
    assert_eq!(writer.receive().1[0], 0x86);
    assert_eq!(poller.ask(&read(4)), value(4));
    assert!(!pair.plc.pdus().contains(&write(10, 1)));
    pair.client.stop();
}

#[test]
#[ignore = "needs SoftHSM and OpenSC"]
fn a_wrong_pin_is_tried_once() {
    let mut pair = Pair::start_at(site_with_token("EC:prime256v1"), IN_TOKEN);
    pair.server.stop();
    pair.site.write("pin", "wrong-pin");
    pair.site.run(SERVER_GW, "--config server.toml").expect(78, "has rejected the PIN in");
    pair.site.write("typo.toml", pair.site.read("server.toml").replace("file:pin", PIN));
    let ran = pair.site.run(SERVER_GW, "--check --config typo.toml").expect(1, "`pin-source` names");
    assert!(!ran.err.contains(PIN));
    pair.site.shell("rm typo.toml").ok();
    pair.site.write("pin", PIN);
    pair.restart_server();
    let mut hmi = pair.hmi();
    hmi.await_service();

    pair.site.write("token.absent", "");
    hmi.ask(&read(1));
    pair.client.expect(json!({"code": "token", "reason": "not present"}));
    pair.site.shell("echo wrong-pin > pin; rm token.logins token.absent").ok();
    pair.client.expect(json!({"code": "token", "reason": "has rejected the PIN"}));
    for _ in 0..3 {
        pair.client.reload();
    }
    // Each gateway may have tried it.
    assert!(pair.site.read("token.logins").lines().count() <= 2);
    pair.site.write("pin", PIN);
    hmi.await_service();
    assert_pin_is_nowhere(&pair.site);
}

#[test]
#[ignore = "needs SoftHSM and OpenSC"]
fn a_policy_is_put_in_force_while_the_token_is_away() {
    let mut pair = Pair::start_at(site_with_token("EC:prime256v1"), IN_TOKEN);
    pair.site.write("token.absent", "");
    pair.set_role(READ_ONLY);
    pair.server.expect(json!({"code": "token", "reason": "not present"}));
    pair.site.shell("rm token.absent").ok();
    let mut hmi = pair.hmi();
    hmi.await_service();
    assert_eq!(
        (hmi.ask(&write(10, 1)), pair.plc.commands()),
        (exception(WRITE_REGISTER, ILLEGAL_FUNCTION).to_vec(), vec![])
    );
}

#[test]
#[ignore = "needs SoftHSM and OpenSC"]
fn more_routes_come_up_than_a_slow_token_can_greet_at_once() {
    let mut pair = Pair::start_at(site_with_token("EC:prime256v1"), IN_TOKEN);
    let routes: String = (0..39).map(|_| route(pair.site.port(), pair.link, "tank")).collect();
    pair.site.write("client.toml", pair.site.read("client.toml") + &routes);
    pair.site.write("token.delay", "100");
    pair.restart_client();
    wait_until("all links", || pair.client.count(json!({"event": "link_up"})) > 40);
}

#[test]
fn a_faulty_uri_is_explained_without_being_quoted() {
    let site = Site::new();
    site.key("plant");
    for (uri, cause) in [
        (format!("pkcs11:object=a?module-path=a.so&pin-value={PIN}"), "pin-source=file:PATH"),
        (format!("pkcs11:object=a;{PIN}?module-path=a.so"), "may have only these"),
        (format!("pkcs11;object=a?pin-value={PIN}"), "starts with `pkcs11:`"),
        ("pkcs11:object=a".to_owned(), "module-path"),
        ("pkcs11:object=%z?module-path=a.so".to_owned(), "two hex digits"),
        ("pkcs11:object=a?module-path=a.so".to_owned(), "library cannot be loaded"),
    ] {
        site.write("client.toml", format!("key = \"{uri}\"\n{}", route(site.port(), site.port(), "tank")));
        let ran = site.run(CLIENT_GW, "--check --config client.toml").expect(1, cause);
        assert!(!(ran.out + &ran.err).contains(PIN));
    }
}

/// Reloads the server with another key.
fn use_key(pair: &mut Pair, old: &str, new: &str) {
    pair.site.edit("server.toml", old, new);
    pair.server.reload();
}

#[test]
#[ignore = "needs SoftHSM and OpenSC"]
fn a_write_that_no_token_can_sign_stops_no_reads() {
    for side in ["client", "server"] {
        let site = site_with_token("EC:prime256v1");
        let mut pair = Pair::start_at(site, Setup { server: "sign = \"writes\"", ..IN_TOKEN });
        if side == "server" {
            // Only the server's key stays in the token.
            pair.site.key("soft");
            pair.site.edit("policy.toml", "\"hmi.pub\"", "\"soft.pub\"");
            pair.site.edit("client.toml", &token_uri("hmi"), "soft.key");
            pair.server.reload();
            pair.restart_client();
        }
        let mut hmi = pair.hmi();
        hmi.await_service();
        pair.site.write("token.absent", "");
        let refusal = if side == "server" { 0x0b } else { 0x0a };
        hmi.send_raw(&[mbap(1, 1, &write(10, 1)), mbap(2, 1, &read(3))].concat());
        assert_eq!(
            [hmi.receive().1, hmi.receive().1, hmi.ask(&read(4))],
            [vec![0x86, refusal], value(3), value(4)]
        );
        assert_eq!(pair.plc.pdus().contains(&write(10, 1)), side == "server");
        pair.site.shell("rm token.absent").ok();
        wait_until("the token", || hmi.ask(&write(10, 2)) == write(10, 2));
    }
}

#[test]
#[ignore = "needs SoftHSM and OpenSC"]
fn an_honest_log_verifies_after_its_token_has_died() {
    for next in ["first", "third"] {
        let site = Site::new();
        site.shell(&format!("'{}' EC:prime256v1 second", repository("tests/peers/make_token").display()))
            .ok();
        site.run(MODBUS_S, &format!("keygen second --from {}", token_uri("second"))).ok();
        site.key("third");
        let server = "audit = \"audit.jsonl\"\nsign = \"writes\"";
        let mut pair = Pair::start_at(site, Setup { server, has_relay: true, ..PATIENT });
        pair.site.shell("cp plant.pub first.pub; cp -p plant.key first.key").ok();
        pair.site.edit("client.toml", "\"plant.pub\"", "[\"first.pub\", \"second.pub\", \"third.pub\"]");
        pair.client.reload();
        pair.hmi().ask(&write(10, 1));
        use_key(&mut pair, "plant.key", &token_uri("second"));
        pair.client.expect(json!({"event": "link_up"}));
        let mut hmi = pair.hmi();
        assert_eq!(hmi.ask(&write(10, 2)), write(10, 2));

        // A write that was signed for the token's key is under way when that is replaced.
        pair.site.write("token.absent", "");
        let held = pair.relay.hold(To::Server);
        hmi.send(1, &write(10, 3));
        wait_until("the write", || held.lock().unwrap().len() > 120);
        use_key(&mut pair, &token_uri("second"), &format!("{next}.key"));
        pair.relay.release(To::Server, &held);
        hmi.receive();
        pair.server.stop();
        let keys = "--server-key first.pub --server-key second.pub --server-key third.pub";
        let verified = pair
            .site
            .run(MODBUS_S, &format!("audit verify audit.jsonl {keys}"))
            .expect(0, "3 request(s) are exactly");
        assert_eq!(verified.out.contains("could not hand over"), next == "third", "{}", verified.out);
    }
}

#[test]
#[ignore = "needs SoftHSM and OpenSC"]
fn a_uri_may_have_all_of_rfc_7512_and_a_key_that_wants_its_pin_each_time_is_refused_by_name() {
    let site = site_with_token("EC:prime256v1");
    let rest = format!("?module-name=softhsm2&pin-source=file://localhost{}", site.path("pin").display());
    let from = |name: &str, path: &str| {
        site.run(MODBUS_S, &format!("keygen {name} --from pkcs11:token=plant;{path}{rest}"))
    };
    from("again", "object=hmi;library-manufacturer=SoftHSM;slot-manufacturer=SoftHSM%20project").ok();
    assert_eq!(site.read("again.pub"), site.read("hmi.pub"));
    from("other", "object=hmi;library-version=99").expect(2, "`library-` attributes");
    let tool = "pkcs11-tool --module /usr/lib/softhsm/libsofthsm2.so --token-label plant --login";
    site.shell(&format!(
        "{tool} --pin {PIN} --keypairgen --key-type EC:prime256v1 --label strict --id 99 --always-auth"
    ))
    .ok();
    from("strict", "object=strict").expect(2, "CKA_ALWAYS_AUTHENTICATE");
}
