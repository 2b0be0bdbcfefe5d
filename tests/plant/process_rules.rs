//! Steps, interlocks and a key switch, on the real programs.

use crate::points::dose;
use crate::s7;
use crate::support::*;

const MAP: &str = "name,address,type,word_order,scale,eng_unit\ndose,holding:200,f32,high-first,,mg/L
level,input:4,u16,,0.1,%\npump,coil:3,bool\npump2,coil:4,bool\nremote,discrete:0,bool\n";
const RULES: &str = r#"allow = [{ functions = "all" }]
[points]
tank = "tank.csv"
[[limit]]
point = "tank/dose"
max_step = 0.5
per = "1h"
[[limit]]
point = "tank/pump*"
writing = [1]
only_if = [{ point = "tank/level", min = 20 }]"#;
pub const START: [u8; 5] = [5, 0, 3, 0xff, 0];
pub const STOP: [u8; 5] = [5, 0, 3, 0, 0];
pub const STOP_OTHER: [u8; 5] = [5, 0, 4, 0, 0];
pub const READ_LEVEL: [u8; 5] = [4, 0, 4, 0, 1];

pub fn start(setup: Setup<'_>) -> Pair {
    let site = Site::new();
    site.write("tank.csv", MAP);
    Pair::start_at(site, Setup { role: if setup.role == ALLOW_ALL { RULES } else { setup.role }, ..setup })
}

/// Has the PLC answer every read with these bytes.
fn hold(pair: &Pair, data: &'static [u8]) {
    pair.plc.behave(move |asked| match asked.pdu()[0] {
        function @ 1..=4 => asked.reply(&[&[function, data.len() as u8], data].concat()),
        _ => asked.answer(),
    });
}

#[test]
fn a_pump_does_not_start_dry_and_a_stop_needs_no_read() {
    let mut pair = start(PLAIN);
    let mut hmi = pair.hmi();
    hold(&pair, &[0, 150]);
    assert_eq!(hmi.ask(&START), exception(5, ILLEGAL_FUNCTION));
    let words = "tank/pump may start only if tank/level is at least 20 %; it is 15 %";
    pair.server.expect(json!({"event": "alert", "code": "condition", "reason": words}));
    assert_eq!(hmi.ask(&STOP), STOP);
    hold(&pair, &[0, 200]);
    assert_eq!(hmi.ask(&START), START);
    assert_eq!(pair.plc.pdus(), [READ_LEVEL, STOP, READ_LEVEL, START]);
    let explain = |state: &str| {
        pair.site.run(MODBUS_S, &format!("policy explain policy.toml --client hmi write tank/pump 1 {state}"))
    };
    explain("").expect(1, "DEPENDS on the present value of tank/level");
    explain("--state tank/level=15").expect(1, words);
    explain("--state tank/level=20").expect(0, "ALLOWED");
}

#[test]
fn a_failed_read_refuses_only_the_command_that_needs_it() {
    let mut pair = start(PLAIN);
    pair.plc.behave(|asked| if asked.pdu()[0] == 4 { asked.reply(&[0x84, 2]) } else { asked.answer() });
    let mut hmi = pair.hmi();
    assert_eq!(hmi.ask(&START), exception(5, 0x0a));
    pair.server.expect(json!({"code": "state", "reason": "tank/level (30005), which cannot be read: device tank answers with exception 0x02"}));
    assert_eq!(hmi.ask(&write(1, 1)), write(1, 1));
    assert_eq!(pair.plc.pdus(), [&READ_LEVEL[..], &write(1, 1)]);
}

#[test]
fn only_a_stop_comes_between_the_read_and_the_command_and_then_the_read_is_repeated() {
    for device in ["in_flight = 4", "connection = \"per-hmi\""] {
        let pair = start(Setup { device: &format!("timeout = \"1min\"\n{device}"), ..PATIENT });
        pair.plc.hold();
        let [mut starter, mut writer, mut stopper] = [(); 3].map(|()| pair.hmi());
        starter.send(1, &START);
        let first_read = pair.plc.request(0);
        stopper.send(1, &STOP_OTHER);
        pair.plc.request(1).answer();
        assert_eq!(stopper.receive().1, STOP_OTHER);
        first_read.reply(&[4, 2, 0, 200]);
        let second_read = pair.plc.request(2);
        writer.send(1, &write(1, 1));
        stopper.await_arrival();
        second_read.reply(&[4, 2, 0, 200]);
        pair.plc.request(3).answer();
        pair.plc.request(4).answer();
        assert_eq!(pair.plc.pdus(), [&READ_LEVEL[..], &STOP_OTHER, &READ_LEVEL, &START, &write(1, 1)]);
        assert_eq!(starter.receive().1, START);
    }
}

#[test]
fn stops_that_keep_coming_do_not_starve_a_command() {
    let pair = start(Setup { device: "timeout = \"1min\"\nin_flight = 8", ..PATIENT });
    pair.plc.hold();
    let [mut starter, mut stopper] = [(); 2].map(|()| pair.hmi());
    starter.send(1, &START);
    for round in 0..3 {
        assert_eq!(pair.plc.request(2 * round).pdu(), READ_LEVEL);
        stopper.send(1, &STOP_OTHER);
        pair.plc.request(2 * round + 1).answer();
        assert_eq!(stopper.receive().1, STOP_OTHER);
    }
    pair.plc.request(4).reply(&[4, 2, 0, 200]);
    assert_eq!(pair.plc.request(6).pdu(), START);
}

#[test]
fn a_step_whose_outcome_is_unknown_counts_through_a_reload_and_the_log_holds_what_was_read() {
    let mut pair = start(Setup {
        server: "audit = \"audit.jsonl\"",
        device: "timeout = \"500ms\"",
        route: "timeout = \"20s\"",
        ..PLAIN
    });
    pair.plc.behave(|asked| {
        if asked.pdu()[0] == 3 {
            asked.reply(&bytes("03 04 4000 0000"));
        }
    });
    assert_eq!(pair.hmi().ask(&dose(2.5)), exception(16, 0x0b));
    pair.server.reload();
    assert_eq!(pair.hmi().ask(&dose(2.25)), exception(16, ILLEGAL_FUNCTION));
    pair.server.expect(
        json!({"code": "step", "reason": "from 2 mg/L to 2.25 mg/L; it may move by at most 0.5 mg/L in 1h"}),
    );
    assert_eq!(pair.plc.pdus().iter().filter(|pdu| pdu[0] == 16).count(), 1);
    pair.server.stop();
    let shown = pair.site.run(MODBUS_S, "audit show audit.jsonl --server-key plant.pub").ok();
    assert!(shown.contains("unknown     2 mg/L    tank/dose = 2.5 mg/L"), "{shown}");
}

#[test]
fn a_role_with_a_key_switch_reads_on_and_monitor_mode_only_reports() {
    let role = format!(
        "only_if = [{{ point = \"tank/remote\", is = 1 }}]\n{ALLOW_ALL}\n[points]\ntank = \"tank.csv\""
    );
    let mut pair = start(Setup { role: &role, ..PLAIN });
    let mut hmi = pair.hmi();
    hold(&pair, &[0]);
    assert_eq!(hmi.ask(&[1, 0, 3, 0, 1]), [1, 1, 0]);
    assert_eq!(hmi.ask(&write(1, 1)), exception(WRITE_REGISTER, ILLEGAL_FUNCTION));
    hold(&pair, &[1]);
    assert_eq!(hmi.ask(&write(1, 2)), write(1, 2));
    hold(&pair, &[0]);
    pair.set_role(&format!("mode = \"monitor\"\n{role}"));
    assert_eq!(hmi.ask(&write(1, 3)), write(1, 3));
    pair.server.expect(json!({"code": "condition", "forwarded": true, "reason": "role operator may give commands only if tank/remote is 1; it is 0"}));
    assert_eq!(
        pair.plc.pdus().into_iter().filter(|pdu| pdu[0] == 6).collect::<Vec<_>>(),
        [write(1, 2), write(1, 3)]
    );
}

#[test]
fn what_was_read_from_a_plc_does_not_count_for_the_twin_that_takes_over() {
    let site = Site::new();
    site.write("tank.csv", MAP);
    let [mut first, twin, panel] = [(); 3].map(|()| Plc::start(site.port(), Framing::Mbap));
    let role = format!(
        "{ALLOW_ALL}\nlimit = [{{ point = \"tank/dose\", max_step = 0.5, only_if = [{{ point = \"panel/remote\", is = 1 }}] }}]\n\
         [points]\ntank = \"tank.csv\"\npanel = \"tank.csv\""
    );
    let device =
        format!("timeout = \"1min\"\n[device.panel]\naddress = \"{}\"\ntimeout = \"1min\"", panel.address);
    let addresses = format!("address = [\"{}\", \"{}\"]", first.address, twin.address);
    let mut pair = Pair::start_at(site, Setup { role: &role, device: &device, ..PATIENT });
    pair.site.edit("server.toml", &format!("address = \"{}\"", pair.plc.address), &addresses);
    pair.server.reload();
    first.behave(|asked| asked.reply(&bytes("03 04 4000 0000")));
    twin.behave(|asked| asked.reply(&bytes("03 04 4100 0000")));
    panel.hold();
    let mut hmi = pair.hmi();
    hmi.send(1, &dose(2.5));
    let slow_read = panel.request(0);
    // This read stands behind the gateway's own, so that one has been answered.
    first.request(0);
    pair.hmi().ask(&bytes("03 0000 0002"));
    first.switch_off();
    wait_until("the failover", || twin.connections() > 0);
    panel.behave(|asked| asked.reply(&[2, 1, 1]));
    slow_read.reply(&[2, 1, 1]);
    assert_eq!(hmi.receive().1, exception(16, ILLEGAL_FUNCTION));
    assert_eq!(twin.pdus(), [bytes("03 00c8 0002")]);
}

#[test]
fn an_s7_command_waits_for_a_key_switch_on_a_modbus_device() {
    let site = Site::new();
    site.write("panel.csv", MAP);
    let panel = Plc::start(site.port(), Framing::Mbap);
    let role = format!(
        "only_if = [{{ point = \"panel/remote\", is = 1 }}]\n{ALLOW_ALL}\n[points]\npanel = \"panel.csv\""
    );
    let device = format!("protocol = \"s7\"\n[device.panel]\naddress = \"{}\"", panel.address);
    let pair = Pair::start_at(site, Setup { role: &role, device: &device, ..s7::S7 });
    pair.plc.behave(|asked| asked.send(&s7::reply_to(&asked.bytes)));
    let mut hmi = s7::connect(&pair);
    let command = s7::write_job(s7::item(2, 1, 1, 0, 0), "0004 0008 01");
    for switch in [0, 1] {
        panel.behave(move |asked| asked.reply(&[2, 1, switch]));
        assert_eq!(hmi.exchange(&command) == s7::reply_to(&command), switch == 1);
        assert_eq!(pair.plc.requests().len(), 2 + usize::from(switch));
    }
    assert_eq!(panel.pdus(), [[2, 0, 0, 0, 1]; 2]);
}

#[test]
fn a_condition_that_the_gateway_cannot_read_is_refused_by_policy_check() {
    let pair = start(PLAIN);
    pair.site.edit("policy.toml", "tank = ", "well = \"tank.csv\"\ntank = ");
    pair.site.edit("policy.toml", "tank/level", "well/level");
    let ran = pair.site.run(MODBUS_S, "policy check policy.toml");
    assert!(
        ran.status != 0 && ran.err.contains("cannot read well/level: it has no device `well`"),
        "{}",
        ran.err
    );
}

#[test]
fn the_dosing_example_is_sound() {
    let site = Site::new();
    for name in ["dosing.toml", "dosing.csv"] {
        std::fs::copy(repository("policy/examples").join(name), site.path(name)).unwrap();
    }
    ["control-room", "vendor"].iter().for_each(|name| site.key(name));
    site.run(MODBUS_S, "policy check dosing.toml --strict").ok();
}

#[test]
fn state_is_not_read_while_a_broadcast_may_still_be_executed() {
    let pair = start(Setup { device: "broadcast = true\nin_flight = 4\ntimeout = \"1s\"", ..PATIENT });
    let times = std::sync::Arc::new(std::sync::Mutex::new(Vec::new()));
    let noted = times.clone();
    pair.plc.behave(move |asked| {
        noted.lock().unwrap().push(std::time::Instant::now());
        match asked.pdu()[0] {
            _ if asked.unit() == 0 => {}
            4 => asked.reply(&[4, 2, 0, 200]),
            _ => asked.answer(),
        }
    });
    let mut broadcaster = pair.hmi();
    let before = std::time::Instant::now();
    broadcaster.send(0, &write(1, 1));
    pair.plc.request(0);
    assert_eq!(pair.hmi().ask(&START), START);
    assert!(times.lock().unwrap()[1] >= before + std::time::Duration::from_secs(1));
}

#[test]
fn a_stop_does_not_wait_for_a_command_at_another_device_unless_it_changes_what_was_read() {
    let site = Site::new();
    let pit = Plc::start(site.port(), Framing::Mbap);
    pit.behave(|asked| if asked.pdu()[0] == 1 { asked.reply(&[1, 1, 1]) } else { asked.answer() });
    site.write("pit.csv", "name,address,type\nvalve,coil:2,bool\npump,coil:3,bool\n");
    let role = format!(
        "{ALLOW_ALL}\n[points]\npit = \"pit.csv\"\n[[limit]]\npoint = \"pit/*\"\nwriting = [1]\nwrite_rate = \"9/s\"\n\
         [[limit]]\ndevices = \"tank\"\naddress = 1\ntype = \"u16\"\nonly_if = [{{ point = \"pit/valve\", is = 1 }}]"
    );
    let device = format!("timeout = \"1min\"\n[device.pit]\naddress = \"{}\"", pit.address);
    let mut pair = Pair::start_at(site, Setup { role: &role, device: &device, ..PATIENT });
    let to_pit = pair.site.port();
    pair.site.write(
        "client.toml",
        pair.site.read("client.toml") + &route(to_pit, pair.link, "pit") + PATIENT.route,
    );
    pair.client.reload();
    pair.plc.hold();
    let mut commander = pair.hmi();
    commander.send(1, &write(1, 1));
    let command = pair.plc.request(0);
    let mut stopper = Hmi::connect(to_pit);
    assert_eq!(stopper.ask(&STOP), STOP);
    let close_valve = [5, 0, 2, 0, 0];
    stopper.send(1, &close_valve);
    wait_until("the queue", || pair.status("server")["devices"][0]["queued"] == 1);
    assert_eq!(pit.pdus()[1..], [STOP]);
    command.answer();
    assert_eq!(stopper.receive().1, close_valve);
}

#[test]
fn rounding_excuses_no_step_that_is_far_too_large() {
    let pair = start(PLAIN);
    for (from, to, status) in [("1.1", "1.6", 0), ("5000000", "5000001", 1)] {
        let request = format!("write tank/dose {to} --state tank/dose={from}");
        pair.site
            .run(MODBUS_S, &format!("policy explain policy.toml --client hmi {request}"))
            .expect(status, "");
    }
}

#[test]
fn a_broadcast_cannot_start_two_stations_that_lock_each_other_out() {
    let site = Site::new();
    site.write("bus.csv", "name,address,type,unit_id\nduty,holding:0,u16,1\nspare,holding:0,u16,2\n");
    let role = format!(
        "{ALLOW_ALL}\n[points]\ntank = 'bus.csv'\n[[limit]]\npoint = 'tank/duty'\nwriting = [1]\n\
         only_if = [{{ point = 'tank/spare', is = 0 }}]"
    );
    let mut pair = Pair::start_at(site, Setup { role: &role, device: "broadcast = true", ..PLAIN });
    let mut hmi = pair.hmi();
    hmi.send(0, &write(0, 1));
    pair.server.expect(json!({"code": "condition", "reason": "this very write breaks that"}));
    assert_eq!(pair.hmi().ask(&write(0, 1)), write(0, 1));
    assert_eq!(pair.plc.requests().iter().map(Asked::unit).collect::<Vec<_>>(), [2, 1]);
}
