//! Process rules where a reply, or the lack of one, says less than it seems to.

use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use crate::process_rules::{READ_LEVEL, START, STOP, STOP_OTHER, start};
use crate::support::*;

const FULL: [u8; 4] = [4, 2, 0, 200];

#[test]
fn a_late_reply_to_a_poll_that_was_sent_before_the_turn_is_not_taken_for_the_state() {
    let device = "protocol = 'rtu-over-tcp'\ntimeout = '2s'";
    let pair = start(Setup { device, framing: Framing::Segment, ..PATIENT });
    pair.plc.hold();
    let [mut poller, mut starter] = [(); 2].map(|()| pair.hmi());
    poller.send(1, &[4, 0, 9, 0, 1]);
    pair.plc.request(0);
    starter.send(1, &START);
    // The first read gets the poll's late reply, and every later one the true level of 0.
    let first = pair.plc.request(1);
    pair.plc.behave(|asked| asked.send(&rtu(1, &[4, 2, 0, 0])));
    first.send(&rtu(1, &FULL));
    assert_eq!(starter.receive().1, exception(5, ILLEGAL_FUNCTION));
    assert!(pair.plc.requests().iter().all(|asked| asked.bytes[1] == 4));
}

#[test]
fn state_is_not_read_while_a_command_that_got_exception_5_or_11_may_still_be_executed() {
    for code in [5, 0x0b] {
        let mut pair = start(Setup { server: "audit = 'audit.jsonl'", device: "timeout = '1s'", ..PATIENT });
        pair.plc.behave(move |asked| match asked.pdu()[0] {
            4 => asked.reply(&FULL),
            6 => asked.reply(&[0x86, code]),
            _ => asked.answer(),
        });
        let mut hmi = pair.hmi();
        let before = Instant::now();
        assert_eq!(hmi.ask(&write(1, 1)), [0x86, code]);
        assert_eq!(hmi.ask(&START), START);
        assert!(pair.plc.request(1).at >= before + Duration::from_secs(1));
        pair.server.stop();
        pair.site.run(MODBUS_S, "audit show audit.jsonl --server-key plant.pub").expect(0, "  unknown  ");
    }
}

#[test]
fn a_start_that_waits_is_not_sent_after_a_later_stop_of_the_same_pump() {
    let mut pair = start(Setup { device: "timeout = '1min'\nin_flight = 4", ..PATIENT });
    pair.plc.hold();
    let mut starter = pair.hmi();
    starter.send(1, &START);
    let first_read = pair.plc.request(0);
    pair.plc.behave(|asked| if asked.pdu() == READ_LEVEL { asked.reply(&FULL) } else { asked.answer() });
    assert_eq!(pair.hmi().ask(&STOP), STOP);
    first_read.reply(&FULL);
    assert_eq!(starter.receive().1, exception(5, PATH_UNAVAILABLE));
    pair.server.expect(json!({"event": "warning", "reason": "a later stop"}));
    assert_eq!(pair.plc.pdus(), [READ_LEVEL, STOP]);
}

#[test]
fn a_start_whose_hmi_has_given_up_and_left_is_withdrawn() {
    let pair = start(Setup { device: "timeout = '1min'\nin_flight = 4", ..PATIENT });
    pair.plc.hold();
    let mut starter = pair.hmi();
    starter.send(1, &START);
    let read = pair.plc.request(0);
    let asked = Instant::now();
    wait_until("the HMI's patience to end", || asked.elapsed() > Duration::from_millis(500));
    drop(starter);
    wait_until("an empty queue", || pair.status("server")["devices"][0]["queued"] == 0);
    pair.plc.behave(|asked| asked.answer());
    read.reply(&FULL);
    assert_eq!(pair.hmi().ask(&write(1, 1)), write(1, 1));
    assert_eq!(pair.plc.pdus(), [&READ_LEVEL[..], &write(1, 1)]);
}

#[test]
fn a_start_whose_hmi_did_not_stay_for_the_answer_is_sent() {
    let pair = start(PLAIN);
    pair.plc.behave(|asked| if asked.pdu() == READ_LEVEL { asked.reply(&FULL) } else { asked.answer() });
    pair.hmi().send(1, &START);
    assert_eq!(pair.plc.request(1).pdu(), START);
}

#[test]
fn a_bridges_answer_for_unit_0_is_not_the_state_for_a_broadcast() {
    let mut pair = start(Setup { device: "broadcast = true", ..PLAIN });
    pair.plc.behave(|asked| asked.reply(&FULL));
    let mut hmi = pair.hmi();
    hmi.send(0, &START);
    pair.server.expect(json!({"code": "state", "reason": "broadcast address"}));
    assert!(pair.plc.pdus().is_empty());
}

#[test]
fn a_limit_that_moves_into_a_role_keeps_its_count() {
    let limit = "point = 'tank/pump', write_rate = '1/h'";
    let points = "[points]\ntank = 'tank.csv'";
    let at_the_top = format!("{ALLOW_ALL}\n{points}\n[[limit]]\n{}", limit.replace(", ", "\n"));
    let mut pair = start(Setup { role: &at_the_top, ..PLAIN });
    assert_eq!(pair.hmi().ask(&START), START);
    pair.set_role(&format!("{ALLOW_ALL}\nlimit = [{{ {limit} }}]\n{points}"));
    assert_eq!(pair.hmi().ask(&START), exception(5, ILLEGAL_FUNCTION));
    assert_eq!(pair.plc.pdus(), [START]);
}

#[test]
fn a_backlog_of_late_replies_is_not_taken_for_the_state() {
    let device = "protocol = 'rtu-over-tcp'\ntimeout = '1s'";
    let pair = start(Setup { device, framing: Framing::Segment, ..PATIENT });
    pair.plc.hold();
    let mut hmi = pair.hmi();
    for _ in 0..2 {
        assert_eq!(hmi.ask(&[4, 0, 9, 0, 1]), exception(4, 0x0b));
    }
    // Each read gets the reply that is two behind.
    let owed = AtomicU8::new(2);
    pair.plc.behave(move |asked| {
        let is_late = owed.fetch_update(Relaxed, Relaxed, |count| count.checked_sub(1)).is_ok();
        asked.send(&rtu(1, if is_late { &FULL } else { &[4, 2, 0, 0] }));
    });
    assert_eq!(hmi.ask(&START), exception(5, ILLEGAL_FUNCTION));
    assert!(pair.plc.requests().iter().all(|asked| asked.bytes[1] == 4));
}

#[test]
fn a_stop_for_another_unit_withdraws_nothing() {
    let pair = start(Setup { device: "timeout = '1min'\nin_flight = 4", ..PATIENT });
    pair.plc.hold();
    let mut starter = pair.hmi();
    starter.send(1, &START);
    let first_read = pair.plc.request(0);
    pair.plc.behave(|asked| if asked.pdu() == READ_LEVEL { asked.reply(&FULL) } else { asked.answer() });
    assert_eq!(pair.hmi().ask_unit(2, &STOP), STOP);
    first_read.reply(&FULL);
    assert_eq!(starter.receive().1, START);
}

#[test]
fn stops_of_which_one_always_waits_do_not_starve_a_command() {
    let pair = start(Setup { device: "timeout = '1min'", ..PATIENT });
    pair.plc.hold();
    let [mut starter, mut stopper] = [(); 2].map(|()| pair.hmi());
    let queued = |count: usize| {
        wait_until("the queue", || {
            pair.status("server")["devices"][0]["queued"].as_u64() >= Some(count as u64)
        })
    };
    stopper.send(1, &STOP_OTHER);
    pair.plc.request(0);
    starter.send(1, &START);
    let mut stoppers = Vec::new();
    for number in 0..12 {
        let asked = pair.plc.request(number);
        if asked.pdu() == START {
            return;
        }
        for _ in 0..2 {
            stoppers.push(pair.hmi());
            stoppers.last_mut().unwrap().send(1, &STOP_OTHER);
        }
        queued(3);
        if asked.pdu() == READ_LEVEL { asked.reply(&FULL) } else { asked.answer() }
    }
    panic!("the start was never sent: {:?}", pair.plc.pdus());
}
