//! Modbus parsing: worked exchanges, every way to be malformed, and seeded properties.
#![allow(clippy::unwrap_used, clippy::indexing_slicing)]

use modbus_s_protocols::{Account, Malformed, Message, Misfit, Protocol, Tag, UnitId, Variant};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

fn bytes(text: &str) -> Vec<u8> {
    hex::decode(text.replace(' ', "")).unwrap()
}

fn parse(pdu: &[u8]) -> Result<Account, Malformed> {
    Protocol::Modbus.dialect().parse(&Variant::STRICT, UnitId(1), pdu)
}

/// Request, reply, whether it is a pure read, and its account.
const EXCHANGES: &[(&str, &str, bool, &str)] = &[
    ("01 0013 000D", "01 02 D317", true, "read coil:19-31"),
    ("02 00C4 0016", "02 03 ACDB35", true, "read discrete:196-217"),
    ("03 02FC 0002", "03 04 0063 3030", true, "read holding:764-765"),
    ("04 006B 0003", "04 06 AE41 5652 4340", true, "read input:107-109"),
    ("05 000B FF00", "05 000B FF00", false, "write coil:11 = [1]"),
    ("06 006F 03E7", "06 006F 03E7", false, "write holding:111 = [999]"),
    ("07", "07 6D", true, "(read exception status)"),
    ("08 000B 0000", "08 000B 0021", true, "8/11 (diagnostics)"),
    ("08 0001 FF00", "08 0001 FF00", false, "8/1 (restart communications)"),
    ("08 0004 0000", "88 01", false, "8/4 (force listen-only mode)"),
    ("0B", "0B FFFF 0108", true, "(get event counter)"),
    ("0C", "0C 08 0000 0108 0121 2000", true, "(get event log)"),
    ("0F 0013 000A 02 CD01", "0F 0013 000A", false, "write coil:19-28 = [1, 0, 1, 1, 0, 0, 1, 1, 1, 0]"),
    ("10 0001 0002 04 000A 0102", "10 0001 0002", false, "write holding:1-2 = [10, 258]"),
    ("11", "11 02 41FF", true, "(report server id)"),
    ("14 07 06 0004 0001 0002", "14 06 05 06 0DFE 0020", true, "(read file record)"),
    ("15 09 06 0004 0007 0001 06AF", "15 09 06 0004 0007 0001 06AF", false, "(write file record)"),
    ("16 0004 00F2 0025", "16 0004 00F2 0025", false, "write holding:4 with AND mask 242, OR mask 37"),
    ("17 0003 0001 000E 0001 02 00FF", "17 02 00FE", false, "read holding:3; write holding:14 = [255]"),
    ("18 04DE", "18 0004 0001 01B8", true, "read holding:1246"),
    ("2B 0E 01 00", "2B 0E 01 01 00 00 01 00 02 4142", true, "43/14 (read device identification)"),
];

#[test]
fn every_public_function_is_understood_at_exactly_its_length() {
    let modbus = Protocol::Modbus.dialect();
    for &(request, reply, pure_read, words) in EXCHANGES {
        let (request, reply) = (bytes(request), bytes(reply));
        let account = parse(&request).unwrap();
        assert!(account.to_string().ends_with(words), "{account}");
        assert_eq!(account.is_pure_read(), pure_read, "{account}");
        assert_eq!(modbus.check_reply_as(&Variant::STRICT, &request, &reply), Ok(()), "{account}");
        for length in 0..request.len() {
            assert!(parse(&request[..length]).is_err(), "{account} cut to {length}");
        }
        assert!(parse(&[&request[..], &[0]].concat()).is_err(), "{account} with a byte more");
        assert_eq!(
            modbus.check_reply_as(&Variant::STRICT, &request, &reply[..reply.len() - 1]),
            Err(Misfit::Size),
            "{account}"
        );
    }
}

#[test]
fn a_part_of_an_identification_may_state_the_count_of_all_parts() {
    let check = |reply| {
        Protocol::Modbus.dialect().check_reply_as(&Variant::STRICT, &bytes("2B 0E 01 02"), &bytes(reply))
    };
    assert_eq!(check("2B 0E 01 01 00 00 03 02 05 5632 2E31 31"), Ok(()));
    assert_eq!(check("2B 0E 01 01 00 00 01 01 01 41 02 01 42"), Err(Misfit::Size));
}

#[test]
fn quantities_and_counts_hold_at_their_edges() {
    let registers = |count: usize| format!("{count:04x} {:02x} {}", count * 2, "0000".repeat(count));
    let coils =
        |count: usize| format!("{count:04x} {:02x} {}", count.div_ceil(8), "00".repeat(count.div_ceil(8)));
    for (good, bad) in [
        ("01 0000 07D0".into(), "01 0000 07D1".into()),
        ("03 0000 007D".into(), "03 0000 007E".into()),
        ("04 0000 0001".into(), "04 0000 0000".into()),
        ("03 FFFF 0001".into(), "03 FFFF 0002".into()),
        ("05 0000 0000".into(), "05 0000 0001".into()),
        (format!("0F 0000 {}", coils(1968)), format!("0F 0000 {}", coils(1969))),
        (format!("10 0000 {}", registers(123)), format!("10 0000 {}", registers(124))),
        (format!("17 0000 0001 0000 {}", registers(121)), format!("17 0000 0001 0000 {}", registers(122))),
        ("10 0000 0001 02 0001".into(), "10 0000 0001 04 0001 0002".into()),
        ("14 07 06 0001 270F 0001".into(), "14 07 06 0001 270F 0002".into()),
        ("14 07 06 0001 0000 0001".into(), "14 00".into()),
        ("2B 0E 04 00".into(), "2B 0E 05 00".into()),
        ("7F".into(), "83 0000 0001".into()),
        (format!("5A {}", "00".repeat(2047)), format!("5A {}", "00".repeat(2048))),
        (format!("2B 0D {}", "00".repeat(251)), format!("2B 0D {}", "00".repeat(252))),
    ] as [(String, String); _]
    {
        assert!(parse(&bytes(&good)).is_ok(), "{good}");
        assert!(parse(&bytes(&bad)).is_err(), "{bad}");
    }
}

#[test]
fn an_rtu_request_on_the_tcp_port_is_called_that() {
    for frame in
        ["01 03 0000 0001 840A", "01 03 0000 0002 C40B", "01 03 0000 000A C5CD", "11 03 006B 0003 7687"]
    {
        let mut decoder = Protocol::Modbus.decoder();
        decoder.push(&bytes(frame));
        assert!(decoder.next_message().unwrap_err().0.contains("RTU"), "{frame}");
    }
}

#[test]
fn rtu_replies_are_framed_byte_by_byte() {
    for &(_, reply, ..) in EXCHANGES.iter().chain(&[("", "41 010203", false, "")]) {
        let (mut decoder, mut wire) = (Protocol::Rtu.decoder(), Vec::new());
        decoder.codec.encode(Tag(7), UnitId(9), &bytes(reply), &mut wire);
        let mut found = Vec::new();
        for byte in wire {
            decoder.push(&[byte]);
            found.extend(decoder.next_message().unwrap());
        }
        found.extend(decoder.message_at_silence().unwrap());
        assert_eq!(found, [Message { tag: Tag(7), unit: UnitId(9), pdu: bytes(reply) }]);
    }
}

/// Valid requests with a few bytes changed reach deeper than noise does.
fn near_valid() -> impl Strategy<Value = Vec<u8>> {
    (0..EXCHANGES.len(), vec(any::<(usize, u8)>(), 0..3)).prop_map(|(index, changes)| {
        let mut pdu = bytes(EXCHANGES[index].0);
        let length = pdu.len();
        changes.into_iter().for_each(|(at, byte)| pdu[at % length] = byte);
        pdu
    })
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 4000, rng_seed: RngSeed::Fixed(502), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn what_parses_is_consistent(pdu in prop_oneof![near_valid(), vec(any::<u8>(), 0..300)], reply in near_valid()) {
        if let Ok(account) = parse(&pdu) {
            prop_assert!(!account.is_pure_read() || account.writes().next().is_none());
            for access in &account.accesses {
                prop_assert!(access.region.first <= access.region.last && access.region.last <= 0xffff);
                if let Some(modbus_s_protocols::Values::Cells(cells)) = &access.written {
                    prop_assert_eq!(cells.len(), access.region.count());
                }
            }
            if !account.accesses.is_empty() {
                let smuggling = [&pdu[..], &reply[..]].concat();
                prop_assert!(parse(&smuggling).is_err());
            }
        }
        if Protocol::Modbus.dialect().check_reply_as(&Variant::STRICT, &pdu, &reply).is_ok() {
            prop_assert_eq!(pdu[0] | 0x80, reply[0] | 0x80);
        }
    }

    #[test]
    fn framing_does_not_depend_on_how_the_stream_is_cut(
        sent in vec((any::<u16>(), any::<u8>(), vec(any::<u8>(), 1..40)), 1..6),
        cut in 1..50_usize,
    ) {
        let sent: Vec<Message> =
            sent.into_iter().map(|(tag, unit, pdu)| Message { tag: Tag(tag.into()), unit: UnitId(unit), pdu }).collect();
        let (mut decoder, mut wire, mut received) = (Protocol::Modbus.decoder(), Vec::new(), Vec::new());
        sent.iter().for_each(|message| decoder.codec.encode(message.tag, message.unit, &message.pdu, &mut wire));
        for piece in wire.chunks(cut) {
            decoder.push(piece);
            received.extend(std::iter::from_fn(|| decoder.next_message().unwrap()));
        }
        prop_assert_eq!(received, sent);
        prop_assert!(!decoder.is_mid_message());
    }
}
