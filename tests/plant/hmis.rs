//! What real HMIs do.

use std::io::Read;

use crate::support::*;

#[test]
fn seven_pipelined_requests_are_executed_and_answered_in_order() {
    let pair = Pair::start(PLAIN);
    let requests: Vec<_> =
        (0..7).map(|number| if number == 3 { write(1, 1) } else { read(number) }).collect();
    let framed: Vec<_> = (0..).zip(&requests).map(|(id, pdu)| mbap(id, 255, pdu)).collect();
    let mut hmi = pair.hmi();
    hmi.send_raw(&framed[..6].concat());
    framed[6].iter().for_each(|byte| hmi.send_raw(&[*byte]));
    (0..).zip(&requests).for_each(|(id, pdu)| assert_eq!(hmi.receive(), (id, proper_reply(pdu))));
    assert_eq!(pair.plc.pdus(), requests);
}

#[test]
fn hmis_with_one_and_the_same_transaction_id_get_their_own_replies() {
    let pair = Pair::start(Setup { device: "in_flight = 4", ..PLAIN });
    pair.plc.hold();
    let mut hmis = [(pair.hmi(), 10), (pair.hmi(), 20)];
    for (hmi, first) in &mut hmis {
        hmi.send_raw(&[mbap(0, 1, &read(*first)), mbap(0, 1, &read(*first + 1))].concat());
    }
    (0..4).rev().for_each(|number| pair.plc.request(number).answer());
    for (hmi, first) in &mut hmis {
        assert_eq!([hmi.receive(), hmi.receive()], [(0, value(*first)), (0, value(*first + 1))]);
    }
}

#[test]
fn a_connection_for_every_request_needs_no_new_key_agreement() {
    let pair = Pair::start(PLAIN);
    (0..200).for_each(|address| assert_eq!(pair.hmi().ask(&read(address)), value(address)));
    assert_eq!((pair.links_opened(), pair.plc.connections()), (1, 1));
}

#[test]
fn a_reply_comes_in_one_piece_however_the_device_sent_it() {
    let pair = Pair::start(PLAIN);
    pair.plc.behave(|asked| {
        mbap(asked.id(), 1, &proper_reply(asked.pdu())).chunks(3).for_each(|piece| asked.send(piece))
    });
    let mut hmi = pair.hmi();
    for _ in 0..20 {
        hmi.send(1, &bytes("03 0000 007D"));
        assert_eq!(hmi.stream.read(&mut [0; 1000]).unwrap(), 259);
    }
}

#[test]
fn an_hmi_that_speaks_rtu_is_closed_and_told_so() {
    let mut pair = Pair::start(PLAIN);
    for frame in ["01 03 0000 000A C5CD", "11 03 006B 0003 7687"] {
        let mut hmi = pair.hmi();
        hmi.send_raw(&bytes(frame));
        hmi.expect_closed();
        pair.client.expect(json!({"reason": "this is Modbus RTU"}));
    }
    assert!(pair.plc.bytes().is_empty());
}

#[test]
fn queued_requests_of_an_hmi_that_left_are_cancelled() {
    let pair = Pair::start(PATIENT);
    pair.plc.hold();
    let mut hmi = pair.hmi();
    (1..=5).for_each(|number| _ = hmi.send(1, &write(10, number)));
    hmi.await_arrival();
    drop(hmi);
    let mut other = pair.hmi();
    other.await_arrival();
    other.await_arrival();
    pair.plc.behave(Asked::answer);
    pair.plc.request(0).answer();
    (0..5).for_each(|_| other.await_service());
    assert_eq!(pair.plc.commands(), [write(10, 1)]);
}

#[test]
fn an_hmi_that_half_closes_after_asking_still_gets_its_reply() {
    let pair = Pair::start(PLAIN);
    pair.hmi().await_service();
    let mut hmi = pair.hmi();
    hmi.send(1, &read(1));
    hmi.stream.shutdown(std::net::Shutdown::Write).unwrap();
    assert_eq!(hmi.receive().1, value(1));
}

#[test]
fn a_write_whose_hmi_closes_at_once_is_not_lost_to_the_gateways_own_waits() {
    for setup in [
        Setup { server: "audit = \"audit.jsonl\"", ..PLAIN },
        Setup { device: "connection = \"per-hmi\"", ..PLAIN },
    ] {
        let pair = Pair::start(setup);
        pair.hmi().await_service();
        for number in 0..20 {
            let mut hmi = pair.hmi();
            hmi.send(1, &write(10, number));
            hmi.stream.shutdown(std::net::Shutdown::Write).unwrap();
            assert_eq!(hmi.receive().1, write(10, number));
        }
        assert_eq!(pair.plc.commands().len(), 20);
        wait_until("own connections to close", || {
            pair.plc.open_connections() == usize::from(setup.device.is_empty())
        });
    }
}
