//! Stops, and the commands that wait for their state meanwhile.

use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use crate::process_rules::{READ_LEVEL, START, STOP, STOP_OTHER, start};
use crate::support::*;

const FULL: [u8; 4] = [4, 2, 0, 200];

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

const MOTORS: &str = "allow = [{ functions = 'all' }]\n[points]\ntank = 'motors.csv'\n\
    [[limit]]\npoint = 'tank/*'\nwriting = [1]\nwrite_rate = '100/s'\n\
    [[limit]]\npoint = 'tank/belt'\nwriting = [1]\nonly_if = [{ point = 'tank/fan', is = 1 }]\n\
    [[limit]]\npoint = 'tank/left'\nwriting = [1]\nonly_if = [{ point = 'tank/fan', is = 1 }]";

/// A belt and the bit `left` start only while the fan runs. The PLC holds its replies.
fn motors(device: &str) -> Pair {
    let site = Site::new();
    site.write("motors.csv", "name,address,type\nbelt,holding:1,u16\nfan,holding:2,u16\nmill,holding:3,u16\nleft,holding:4.0,bool\nright,holding:4.1,bool\n");
    let pair = Pair::start_at(
        site,
        Setup { role: MOTORS, device: &format!("timeout = '1min'\n{device}"), ..PATIENT },
    );
    pair.plc.hold();
    pair
}

/// Has the PLC answer from now on, with a fan that runs until it is written.
fn release(pair: &Pair) {
    let fan = AtomicU8::new(1);
    pair.plc.behave(move |asked| match *asked.pdu() {
        [3, ..] => asked.reply(&[3, 2, 0, fan.load(Relaxed)]),
        [6, 0, 2, 0, value] => {
            fan.store(value, Relaxed);
            asked.answer();
        }
        _ => asked.answer(),
    });
}

fn await_queued(pair: &Pair, count: usize) {
    wait_until("the queue", || pair.status("server")["devices"][0]["queued"] == count);
}

#[test]
fn the_last_of_several_pipelined_stops_counts_for_the_state() {
    let pair = motors("");
    let [mut starter, mut stopper] = [(); 2].map(|()| pair.hmi());
    stopper.send(1, &write(3, 0));
    let first = pair.plc.request(0);
    starter.send(1, &write(1, 1));
    await_queued(&pair, 1);
    for address in [3, 3, 3, 2] {
        stopper.send(1, &write(address, 0));
    }
    await_queued(&pair, 5);
    release(&pair);
    first.answer();
    assert_eq!(starter.receive().1, exception(WRITE_REGISTER, ILLEGAL_FUNCTION));
    assert!(!pair.plc.pdus().contains(&write(1, 1)));
}

#[test]
fn a_stop_withdraws_by_the_point_and_the_value_also_behind_another_command() {
    let start_left = bytes("16 0004 fffe 0001");
    let start_mill_and_stop_right = bytes("10 0003 0002 04 0001 0000");
    for (waiting, stop, is_withdrawn) in [
        (vec![start_left], bytes("16 0004 fffd 0000"), false),
        (vec![write(1, 1), start_mill_and_stop_right], write(3, 0), true),
    ] {
        let pair = motors("in_flight = 4");
        let mut starter = pair.hmi();
        for command in &waiting {
            starter.send(1, command);
        }
        let read = pair.plc.request(0);
        await_queued(&pair, waiting.len());
        release(&pair);
        assert_eq!(pair.hmi().ask(&stop), stop);
        read.reply(&[3, 2, 0, 1]);
        let last = waiting.iter().map(|_| starter.receive().1).last().unwrap();
        assert_eq!(last[1..] == [PATH_UNAVAILABLE], is_withdrawn, "{last:?}");
        assert_eq!(pair.plc.pdus().contains(waiting.last().unwrap()), !is_withdrawn);
    }
}

#[test]
fn a_start_and_its_stop_stay_together_when_their_hmi_leaves() {
    let pair = motors("");
    let mut hmi = pair.hmi();
    hmi.send(1, &write(1, 1));
    hmi.send(1, &write(1, 0));
    let read = pair.plc.request(0);
    // An HMI that closes sooner counts as still listening.
    let asked = Instant::now();
    wait_until("a moment", || asked.elapsed() > Duration::from_millis(120));
    drop(hmi);
    pair.hmi().await_arrival();
    release(&pair);
    read.reply(&[3, 2, 0, 1]);
    await_queued(&pair, 0);
    pair.hmi().ask(&write(3, 0));
    // On a busy host the close may come too late for both, and then neither is sent.
    let belt: Vec<_> = pair.plc.pdus().into_iter().filter(|pdu| pdu[..3] == [6, 0, 1]).collect();
    assert!(belt.is_empty() || belt.last() == Some(&write(1, 0)), "{belt:?}");
}

#[test]
fn a_stop_withdraws_a_queued_start_that_no_rule_holds_back_yet() {
    let pair = motors("");
    let [mut poller, mut starter, mut stopper] = [(); 3].map(|()| pair.hmi());
    poller.send(1, &read(9));
    let poll = pair.plc.request(0);
    starter.send(1, &write(3, 1));
    await_queued(&pair, 1);
    stopper.send(1, &write(3, 0));
    assert_eq!(starter.receive().1, exception(WRITE_REGISTER, PATH_UNAVAILABLE));
    release(&pair);
    poll.answer();
    assert_eq!(stopper.receive().1, write(3, 0));
    assert_eq!(pair.plc.pdus(), [read(9), write(3, 0)]);
}

#[test]
fn a_block_cannot_start_a_motor_and_stop_what_it_depends_on() {
    let pair = motors("");
    release(&pair);
    let [with_fan, without] = ["0001", "0000"].map(|fan| bytes(&format!("10 0001 0002 04 0001 {fan}")));
    assert_eq!(pair.hmi().ask(&without), exception(16, ILLEGAL_FUNCTION));
    pair.hmi().ask(&with_fan);
    assert_eq!(pair.plc.pdus(), [read(2), with_fan]);
}

#[test]
fn a_write_that_turns_out_to_be_a_stop_withdraws_an_earlier_start() {
    // One becomes a stop when its state has been read, and the other by a reload.
    let stop_mill_and_start_left = bytes("10 0003 0002 04 0000 0001");
    for (stop, needs_reload) in [(stop_mill_and_start_left, false), (write(3, 0), true)] {
        let mut pair = motors("");
        if needs_reload {
            pair.set_role(ALLOW_ALL);
        }
        let [mut starter, mut stopper] = [(); 2].map(|()| pair.hmi());
        starter.send(1, &read(9));
        let poll = pair.plc.request(0);
        starter.send(1, &read(8));
        starter.send(1, &write(3, 1));
        await_queued(&pair, 2);
        stopper.send(1, &stop);
        wait_until("the stop", || pair.status("server")["devices"][0]["queued"].as_u64() > Some(2));
        if needs_reload {
            pair.set_role(MOTORS);
        }
        pair.plc.behave(|asked| match *asked.pdu() {
            [3, 0, 2, 0, 1] => asked.reply(&[3, 2, 0, 1]),
            [3, 0, 4, 0, 1] => asked.reply(&[3, 2, 0, 0]),
            [16, ..] => asked.reply(&asked.pdu()[..5]),
            _ => asked.answer(),
        });
        poll.answer();
        assert_eq!(stopper.receive().1, stop[..5]);
        assert_eq!([(); 3].map(|()| starter.receive().1)[2], exception(WRITE_REGISTER, PATH_UNAVAILABLE));
        assert!(!pair.plc.pdus().contains(&write(3, 1)));
    }
}
