//! Each side's status tells what is wrong.

use crate::support::*;

fn await_status(pair: &Pair, side: &str, status: i32, text: &str) {
    wait_until(text, || {
        let ran = pair.site.run(MODBUS_S, &format!("status --config {side}.toml"));
        ran.status == status && ran.out.contains(text)
    });
}

#[test]
fn the_client_is_unhealthy_while_its_device_is_down() {
    let mut pair = Pair::start(PLAIN);
    wait_until("the state", || pair.status("client")["devices"][0]["up"] == true);
    pair.plc.switch_off();
    await_status(&pair, "client", 1, "device tank is down");
    pair.client.expect(json!({"event": "device_down", "device": "tank"}));
    pair.plc.switch_on();
    await_status(&pair, "client", 0, "In service");
    pair.server.kill();
    wait_until("the doubt", || pair.status("client")["devices"][0]["up"].is_null());
}

#[test]
fn the_second_line_names_the_present_cause() {
    let mut pair = Pair::start(PLAIN);
    let expect_cause = |pair: &Pair, side: &str, cause: &str| {
        wait_until(cause, || {
            let ran = pair.site.run(MODBUS_S, &format!("status --config {side}.toml"));
            ran.out.lines().nth(1).is_some_and(|line| line.contains(cause))
        });
    };
    pair.plc.switch_off();
    expect_cause(&pair, "server", &format!("device tank is down: cannot reach {}", pair.plc.address));
    pair.site.edit("client.toml", "tank", "tnak");
    pair.client.reload();
    expect_cause(&pair, "client", "there is no device tnak");
    pair.site.run(MODBUS_S, "revoke hmi").ok();
    expect_cause(&pair, "client", "does not accept our key");
    pair.server.kill();
    pair.client.reload();
    expect_cause(&pair, "client", "refused");
}

#[test]
fn a_device_that_is_dialled_for_each_hmi_stays_down_between_attempts() {
    let (mut pair, _) = crate::s7::start(crate::s7::S7);
    pair.plc.switch_off();
    let mut hmi = pair.hmi();
    hmi.send_raw(&bytes(crate::s7::CONNECT));
    while hmi.receive_raw().is_some() {}
    wait_until("its link's end", || pair.status("server")["links"].as_array().unwrap().len() == 1);
    ["server", "client"].iter().for_each(|side| await_status(&pair, side, 1, "device tank is down"));
    pair.plc.switch_on();
    let _hmi = crate::s7::connect(&pair);
    ["server", "client"].iter().for_each(|side| await_status(&pair, side, 0, "In service"));
}

#[test]
fn an_idle_hmi_does_not_keep_a_dead_device_green() {
    let mut pair = Pair::start(Setup { device: "connection = \"per-hmi\"", ..PLAIN });
    let (mut idle, mut polling) = (pair.hmi(), pair.hmi());
    assert_eq!([idle.ask(&read(1)), polling.ask(&read(1))], [value(1), value(1)]);
    // The device drops one connection and takes no new one, while the idle HMI's stays open.
    pair.plc.stop_listening();
    pair.plc.request(1).hang_up();
    polling.expect_closed();
    assert_eq!(pair.hmi().ask(&read(1)), exception(READ_HOLDING, PATH_UNAVAILABLE));
    await_status(&pair, "server", 1, "device tank is down");
    assert_eq!(idle.ask(&read(1)), value(1));
    await_status(&pair, "server", 0, "In service");
    assert_eq!(pair.hmi().ask(&read(1)), exception(READ_HOLDING, PATH_UNAVAILABLE));
    await_status(&pair, "server", 1, "device tank is down");
}

#[test]
fn the_client_shows_its_hmis_their_refusals_and_a_level_that_it_lacks() {
    let mut pair = Pair::start(Setup { role: READ_ONLY, route: "level = 30", ..PLAIN });
    let mut hmi = Hmi::connect_from(7, pair.route);
    (0..3).for_each(|value| {
        assert_eq!(hmi.ask(&write(10, value)), exception(WRITE_REGISTER, ILLEGAL_FUNCTION))
    });
    let status = pair.status("client");
    assert!(
        matches(&status["hmis"][0], &json!({"address": "127.0.0.7", "device": "tank", "connections": 1})),
        "{status}"
    );
    assert!(
        matches(
            &status["refusals"][0],
            &json!({"hmi": "127.0.0.7", "request": "write register (6) holding:10", "count": 3})
        ),
        "{status}"
    );
    pair.site.edit("policy.toml", "level = 30", "level = 20");
    pair.server.reload();
    await_status(&pair, "client", 1, "acts in Level 30, which this client does not hold");
}

#[test]
fn the_server_shows_a_client_that_has_gone() {
    let mut pair = Pair::start(PLAIN);
    pair.client.kill();
    await_status(&pair, "server", 0, "GONE since");
    pair.restart_client();
    wait_until("its return", || {
        pair.status("server")["clients"][0] == json!({"name": "hmi", "links": 1, "gone_since": null})
    });
}

#[test]
fn repeats_are_one_alarm_and_alarms_survive_a_restart() {
    let mut pair = Pair::start(Setup { role: READ_ONLY, ..PLAIN });
    pair.plc.switch_off();
    pair.server.expect(json!({"event": "device_down"}));
    (0..200)
        .for_each(|_| assert_eq!(pair.hmi().ask(&write(10, 1)), exception(WRITE_REGISTER, ILLEGAL_FUNCTION)));
    pair.plc.switch_on();
    pair.server.stop();
    pair.restart_server();
    let events = pair.status("server")["events"].as_array().unwrap().clone();
    let of_kind = |kind: &str| events.iter().filter(|event| event["event"] == kind).collect::<Vec<_>>();
    assert_eq!((of_kind("alert").len(), &of_kind("alert")[0]["count"]), (1, &json!(200)), "{events:?}");
    assert!(!of_kind("device_down").is_empty());
}
