//! Process rules where a reply, or the lack of one, says less than it seems to.

use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use crate::process_rules::{READ_LEVEL, START, start};
use crate::support::*;

const FULL: [u8; 4] = [4, 2, 0, 200];

#[test]
fn a_late_reply_to_a_poll_that_was_sent_before_the_turn_is_not_taken_for_the_state() {
    let device = "protocol = 'rtu-over-tcp'\ntimeout = '3s'";
    let pair = start(Setup { device, framing: Framing::Segment, ..PATIENT });
    pair.plc.hold();
    let [mut poller, mut starter] = [(); 2].map(|()| pair.hmi());
    // The turn begins as the second poll goes out, and that one gets no reply in time.
    poller.send(1, &[4, 0, 8, 0, 1]);
    let first_poll = pair.plc.request(0);
    poller.send(1, &[4, 0, 9, 0, 1]);
    // The first read gets the poll's late reply, and every later one the true level of 0.
    let reads = AtomicU8::new(0);
    pair.plc.behave(move |asked| {
        if asked.bytes == rtu(1, &READ_LEVEL) {
            asked.send(&rtu(1, if reads.fetch_add(1, Relaxed) == 0 { &FULL } else { &[4, 2, 0, 0] }));
        }
    });
    starter.send(1, &START);
    wait_until("the queue", || pair.status("server")["devices"][0]["queued"] == 2);
    first_poll.send(&rtu(1, &FULL));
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
fn state_is_not_read_while_an_earlier_command_is_at_the_device() {
    let pair = start(Setup { device: "timeout = '1min'\nin_flight = 4", ..PATIENT });
    pair.plc.hold();
    let [mut writer, mut starter, mut poller] = [(); 3].map(|()| pair.hmi());
    writer.send(1, &write(1, 1));
    let earlier = pair.plc.request(0);
    starter.send(1, &START);
    wait_until("the start", || pair.status("server")["devices"][0]["queued"] == 1);
    poller.send(1, &read(9));
    assert_eq!(pair.plc.request(1).pdu(), read(9));
    earlier.answer();
    assert_eq!(pair.plc.request(2).pdu(), READ_LEVEL);
}
