//! `share_reads`: identical reads that wait together go to the device once.

use crate::support::*;

const SHARING: Setup<'static> = Setup { device: "timeout = \"1min\"\nshare_reads = true", ..PATIENT };

/// Holds a read of register 1 at the device, so that all which follows is queued.
fn block(pair: &Pair) -> (Hmi, Asked) {
    pair.plc.hold();
    let mut hmi = pair.hmi();
    hmi.send(1, &read(1));
    (hmi, pair.plc.request(0))
}

fn queue(pair: &Pair, unit: u8, requests: &[Vec<u8>]) -> Hmi {
    let mut hmi = pair.hmi();
    hmi.send_raw(&requests.iter().zip(100..).flat_map(|(pdu, id)| mbap(id, unit, pdu)).collect::<Vec<_>>());
    hmi.await_arrival();
    hmi
}

#[test]
fn waiting_reads_share_one_reply_that_is_no_older_than_any_of_them() {
    let pair = Pair::start(SHARING);
    let (mut first, held) = block(&pair);
    let mut same: Vec<_> = (0..5).map(|_| queue(&pair, 1, &[read(1)])).collect();
    let (mut other_unit, mut other_register) = (queue(&pair, 2, &[read(1)]), queue(&pair, 1, &[read(2)]));
    pair.plc.behave(Asked::answer);
    held.reply(&value(999));
    assert_eq!(first.receive().1, value(999));
    for hmi in same.iter_mut().chain([&mut other_unit]) {
        assert_eq!(hmi.receive(), (100, value(1)));
    }
    assert_eq!(other_register.receive().1, value(2));
    assert_eq!(pair.plc.requests().iter().map(Asked::unit).collect::<Vec<_>>(), [1, 1, 2, 1]);
}

#[test]
fn a_read_stays_behind_its_own_hmis_write_and_no_command_is_shared() {
    let pair = Pair::start(SHARING);
    let (_first, held) = block(&pair);
    let mut reader = queue(&pair, 1, &[read(5)]);
    let mut writers = [0, 1].map(|_| queue(&pair, 1, &[read(5), write(5, 1), read(5)]));
    pair.plc.behave(Asked::answer);
    held.answer();
    reader.receive();
    for writer in &mut writers {
        assert_eq!([(); 3].map(|()| writer.receive().0), [100, 101, 102]);
    }
    assert_eq!(pair.plc.pdus(), [read(1), read(5), write(5, 1), read(5), write(5, 1), read(5)]);
}

#[test]
fn one_hmis_leaving_costs_the_others_nothing() {
    let pair = Pair::start(SHARING);
    let (_first, held) = block(&pair);
    let (early, leader, mut follower) =
        (queue(&pair, 1, &[read(5)]), queue(&pair, 1, &[read(5)]), queue(&pair, 1, &[read(5)]));
    std::thread::sleep(std::time::Duration::from_millis(500));
    drop(early);
    pair.hmi().await_arrival();
    held.answer();
    let shared = pair.plc.request(1);
    drop(leader);
    let mut next = queue(&pair, 1, &[read(6)]);
    // Had the shared read been cut short, the next one would be at the device by now.
    std::thread::sleep(std::time::Duration::from_millis(1000));
    assert_eq!(pair.plc.pdus(), [read(1), read(5)]);
    pair.plc.behave(Asked::answer);
    shared.answer();
    assert_eq!([follower.receive().1, next.receive().1], [value(5), value(6)]);
}

#[test]
fn without_the_setting_nothing_is_shared_and_an_event_suggests_it() {
    let mut pair = Pair::start(PATIENT);
    let (_first, held) = block(&pair);
    let mut same: Vec<_> = (0..5).map(|_| queue(&pair, 1, &[read(5)])).collect();
    std::thread::sleep(std::time::Duration::from_millis(50));
    pair.plc.behave(Asked::answer);
    held.answer();
    for hmi in &mut same {
        assert_eq!(hmi.receive().1, value(5));
    }
    assert_eq!(pair.plc.pdus().len(), 6);
    pair.server.expect(json!({"code": "share_reads", "reason": "share_reads = true"}));
}
