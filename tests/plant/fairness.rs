//! Sharing a device.

use crate::support::*;

#[test]
fn hmis_take_turns_each_in_its_order_and_a_write_waits_behind_few_polls() {
    let pair = Pair::start(PATIENT);
    pair.plc.hold();
    let mut hmis: Vec<Hmi> = (0..10).map(|_| pair.hmi()).collect();
    for (number, hmi) in (1..).zip(&mut hmis) {
        (0..12).for_each(|index| _ = hmi.send(1, &read(number * 256 + index)));
        hmi.await_arrival();
    }
    let mut operator = pair.hmi();
    operator.send(1, &write(10, 1));
    operator.await_arrival();
    pair.plc.behave(Asked::answer);
    pair.plc.request(0).answer();
    pair.plc.request(120);
    let order = pair.plc.pdus();
    assert_eq!(order[1], write(10, 1));
    for number in 1..=10 {
        assert!(order[..12].contains(&read(number * 256)));
        let own: Vec<_> = order.iter().filter(|pdu| pdu[1] == number as u8).map(|pdu| pdu[2]).collect();
        assert_eq!(own, (0..12).collect::<Vec<_>>());
    }
}

#[test]
fn a_write_does_not_overtake_its_own_hmis_reads() {
    let pair = Pair::start(PATIENT);
    let requests = [read(1), read(2), write(1, 1), read(3), write(1, 2)];

    let mut hmi = pair.hmi();
    hmi.send_raw(&requests.iter().flat_map(|pdu| mbap(1, 1, pdu)).collect::<Vec<_>>());
    pair.plc.request(4);
    assert_eq!(pair.plc.pdus(), requests);
}

#[test]
fn a_dead_unit_polled_for_ever_does_not_starve_the_others_and_may_come_back() {
    let mut pair = Pair::start(Setup { device: "timeout = \"300ms\"", ..PLAIN });
    pair.plc.behave(|asked| {
        if asked.unit() != 7 {
            asked.answer()
        }
    });
    let mut hmi = pair.hmi();
    for _ in 0..100 {
        assert_eq!(
            [hmi.ask_unit(1, &read(1)), hmi.ask_unit(7, &read(1))],
            [value(1), exception(READ_HOLDING, TARGET_SILENT).to_vec()]
        );
    }
    pair.server.expect(json!({"code": "dead_unit", "unit": 7}));
    assert!(pair.plc.requests().iter().filter(|asked| asked.unit() == 7).count() < 20);
    pair.plc.behave(Asked::answer);
    wait_until("the unit's return", || hmi.ask_unit(7, &read(1)) == value(1));
}
