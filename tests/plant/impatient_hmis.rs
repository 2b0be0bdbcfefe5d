//! HMIs that give a request up before the gateways do.

use std::time::Duration;

use crate::fins;
use crate::support::*;

/// Lets an HMI's own time-out pass.
fn wait_in_vain(milliseconds: u64) {
    std::thread::sleep(Duration::from_millis(milliseconds));
}

fn ignore_register_1(pair: &Pair) {
    pair.plc.behave(|asked| {
        if asked.pdu() != read(1) {
            asked.answer();
        }
    });
}

#[test]
fn an_hmi_that_has_moved_on_gets_only_its_own_values_and_the_device_is_not_kept_idle() {
    let devices = ["", "in_flight = 4", "match_by = \"order\"", "connection = \"per-hmi\"\nin_flight = 4"];
    for (settings, step) in devices.into_iter().flat_map(|settings| [(settings, 0), (settings, 1)]) {
        let mut pair = Pair::start(Setup { device: &format!("timeout = \"1min\"\n{settings}"), ..PATIENT });
        ignore_register_1(&pair);
        let mut hmi = pair.hmi();
        hmi.send_raw(&mbap(7, 1, &read(1)));
        let ignored = pair.plc.request(0);
        wait_in_vain(500);
        for register in 2..6 {
            let id = 7 + step * register;
            assert_eq!(
                hmi.exchange(&mbap(id, 1, &read(register))),
                mbap(id, 1, &value(register)),
                "{settings}"
            );
            if register == 2 && !settings.contains("order") {
                ignored.answer();
            }
        }
        pair.client.expect(json!({"code": "gave_up", "reason": "less than the device's `timeout`"}));
    }
}

#[test]
fn an_hmi_that_reconnects_after_its_time_out_does_not_wait_for_its_old_request() {
    let pair = Pair::start(PATIENT);
    ignore_register_1(&pair);
    let mut hmi = pair.hmi();
    hmi.send(1, &read(1));
    pair.plc.request(0);
    wait_in_vain(500);
    drop(hmi);
    assert_eq!(pair.hmi().ask(&read(2)), value(2));
}

#[test]
fn an_hmi_with_one_id_finds_no_late_refusal_waiting_when_it_polls_again() {
    let mut pair = Pair::start(Setup { device: "timeout = \"400ms\"", ..PLAIN });
    ignore_register_1(&pair);
    let mut hmi = pair.hmi();
    assert_eq!(hmi.exchange(&mbap(0, 1, &read(2))), mbap(0, 1, &value(2)));
    hmi.send_raw(&mbap(0, 1, &read(1)));
    pair.server.expect(json!({"code": "timeout"}));
    // Another HMI's answer comes behind the refusal on the link.
    pair.hmi().await_arrival();
    assert_eq!(hmi.exchange(&mbap(0, 1, &read(3))), mbap(0, 1, &value(3)));
}

#[test]
fn a_given_up_read_is_withdrawn_from_the_queue_and_a_given_up_command_is_not() {
    let mut pair = Pair::start(PATIENT);
    pair.plc.hold();
    let (mut patient, mut hmi) = (pair.hmi(), pair.hmi());
    patient.send(1, &read(1));
    let blocking = pair.plc.request(0);
    for request in [read(2), write(3, 3)] {
        hmi.send(1, &request);
        wait_in_vain(1000);
    }
    let id = hmi.send(1, &read(4));
    pair.server.expect(json!({"code": "backlog", "reason": "`in_flight`"}));
    pair.hmi().await_arrival();
    pair.plc.behave(Asked::answer);
    blocking.answer();
    assert_eq!((patient.receive().1, hmi.receive()), (value(1), (id, value(4))));
    assert_eq!(pair.plc.pdus(), [read(1), write(3, 3), read(4)]);
}

#[test]
fn an_hmi_that_pipelines_gets_every_answer_however_late() {
    for (route, opens_with_burst) in
        [("timeout = \"1min\"", true), ("timeout = \"1min\"\npipelining = true", false)]
    {
        let pair = Pair::start(Setup { route, ..PATIENT });
        let mut hmi = pair.hmi();
        if opens_with_burst {
            hmi.send_raw(&[mbap(0, 1, &read(8)), mbap(0, 1, &read(9))].concat());
            assert_eq!([hmi.receive().1, hmi.receive().1], [value(8), value(9)]);
        }
        let before = pair.plc.requests().len();
        pair.plc.hold();
        hmi.send_raw(&mbap(0, 1, &read(1)));
        let slow = pair.plc.request(before);
        wait_in_vain(1000);
        hmi.send_raw(&mbap(0, 1, &read(2)));
        pair.hmi().await_arrival();
        pair.plc.behave(Asked::answer);
        slow.answer();
        assert_eq!([hmi.receive().1, hmi.receive().1], [value(1), value(2)]);
    }
}

#[test]
fn a_fins_hmi_that_polls_during_its_write_gets_both_answers() {
    let (pair, plc) = fins::over_udp(fins::FINS_UDP);
    let hmi = fins::udp_socket(([127, 0, 0, 1], 0).into());
    let mut requests =
        ["0102 82 0064 00 0001 1234", "0101 82 0064 00 0001"].map(|command| fins::frame("000100", command));
    requests[1][9] += 1;
    hmi.send_to(&requests[0], pair.route).unwrap();
    let (command, gateway) = fins::receive(&plc);
    wait_in_vain(410);
    hmi.send_to(&requests[1], pair.route).unwrap();
    for (arrived, request) in [fins::receive(&plc).0, command].iter().zip(requests.iter().rev()) {
        plc.send_to(&fins::reply_to(arrived), gateway).unwrap();
        assert_eq!(fins::receive(&hmi).0, fins::reply_to(request));
    }
}

#[test]
#[ignore = "needs mbpoll"]
fn mbpoll_reads_the_living_units_in_every_round() {
    let on_tcp = "protocol = \"rtu-over-tcp\"";
    for (device, framing) in [("", Framing::Mbap), (on_tcp, Framing::Segment)] {
        let pair = Pair::start(Setup { device, framing, ..PLAIN });
        pair.plc.behave(move |asked| match (framing, &asked.bytes[..]) {
            (Framing::Segment, &[unit, ref pdu @ .., _, _]) if unit != 2 => {
                asked.send(&rtu(unit, &proper_reply(pdu)))
            }
            (Framing::Mbap, _) if asked.unit() != 2 => asked.answer(),
            _ => {}
        });
        let (ip, port) = (pair.route.ip(), pair.route.port());
        let ran = pair
            .site
            .shell(&format!("timeout -s INT 12 mbpoll -0 -a 1,2,3 -r 77 -l 100 -p {port} {ip} 2>&1 || true"));
        // A late exception would stand before the next reply, and mbpoll would call that invalid.
        assert!(!ran.out.contains("Invalid"), "{}", ran.out);
        let rounds: Vec<_> = ran.out.split("Polling slave ").skip(1).collect();
        let living: Vec<_> =
            rounds[..rounds.len() - 1].iter().filter(|poll| !poll.starts_with('2')).collect();
        assert!(living.len() >= 10 && living.iter().all(|poll| poll.contains("[77]: \t77")), "{}", ran.out);
    }
}

#[test]
fn no_command_overlaps_a_request_that_another_hmi_gave_up_or_overtakes_its_own() {
    for (settings, is_own) in [("", false), ("match_by = \"order\"", true)] {
        let pair = Pair::start(Setup { device: &format!("timeout = \"1min\"\n{settings}"), ..PATIENT });
        pair.plc.hold();
        let mut hmi = pair.hmi();
        hmi.send(1, &write(1, 111));
        let slow = pair.plc.request(0);
        let mut other = pair.hmi();
        if is_own {
            wait_in_vain(500);
            hmi.send(1, &write(1, 222));
        } else {
            other.send(1, &write(1, 222));
            wait_in_vain(500);
            drop(std::mem::replace(&mut hmi, other));
        }
        wait_in_vain(1000);
        assert_eq!(pair.plc.pdus(), [write(1, 111)], "{settings}");
        pair.plc.behave(Asked::answer);
        slow.answer();
        assert_eq!(hmi.receive().1, write(1, 222));
    }
}
