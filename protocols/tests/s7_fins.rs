//! Seeded properties of the S7 and FINS parsers.
#![allow(clippy::unwrap_used, clippy::indexing_slicing)]

use modbus_s_protocols::{Message, Protocol, Refusal, Region, Space, Tag, UnitId, Variant};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

const REQUESTS: &[(Protocol, &str)] = &[
    (Protocol::S7, "11E0 0000 0001 00 C0010A C1020100 C2020102"),
    (Protocol::S7, "02F080 3201 0000 0009 0008 0000 F000 0001 0001 01E0"),
    (Protocol::S7, "02F080 3201 0000 0009 000E 0000 0401 120A10 02 0004 0001 84 000050"),
    (Protocol::S7, "02F080 3201 0000 0009 000E 0006 0501 120A10 04 0001 0001 84 000050 0004 0010 ABCD"),
    (Protocol::S7, "02F080 3207 0000 0009 0008 0008 000112 04 11 44 01 00 FF09 0004 0011 0000"),
    (Protocol::FinsUdp, "800002 000100 006300 2A 0101 82 0064 00 0002"),
    (Protocol::FinsUdp, "800002 000100 006300 2A 0102 02 0064 0F 0002 0100"),
    (Protocol::FinsUdp, "800002 000100 006300 2A 2301 0001 0001 30 0000 00"),
    (Protocol::FinsTcp, "00000002 00000000 800002 000100 006300 2A 0105 82 0064 00 B0 0001 00 0002"),
];

fn bytes(text: &str) -> Vec<u8> {
    hex::decode(text.replace(' ', "")).unwrap()
}

fn requests() -> impl Strategy<Value = (Protocol, Vec<u8>)> {
    select(REQUESTS).prop_map(|(protocol, text)| (protocol, bytes(text)))
}

/// The cells that hold a run of bits, found one bit at a time.
fn holding(space: Space, first_bit: u32, bits: u32, cell_bits: u32) -> Option<Region> {
    let cells = || (first_bit..first_bit + bits).map(|bit| bit / cell_bits);
    Some(Region { space, first: cells().min()?, last: cells().max()? })
        .filter(|region| region.last <= space.last_address())
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(102), cases: 3000, failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn a_request_parses_at_its_own_length_only((protocol, pdu) in requests(), cut: Index, added in vec(any::<u8>(), 1..9)) {
        let parse = |pdu: &[u8]| protocol.dialect().parse(&Variant::STRICT, UnitId(0), pdu);
        prop_assert!(parse(&pdu).unwrap().complete);
        prop_assert!(parse(&pdu[..cut.index(pdu.len())]).is_err());
        prop_assert!(parse(&[pdu, added].concat()).is_err());
    }

    #[test]
    fn whatever_a_changed_request_means_its_refusal_fits_it((protocol, mut pdu) in requests(), changes in vec(any::<(Index, u8)>(), 0..4)) {
        let (dialect, length) = (protocol.dialect(), pdu.len());
        changes.iter().for_each(|(at, byte)| pdu[at.index(length)] = *byte);
        let Ok(account) = dialect.parse(&Variant::STRICT, UnitId(0), &pdu) else { return Ok(()) };
        prop_assert!(!account.is_pure_read() || account.writes().next().is_none());
        if let Some(refusal) = dialect.refusal(&pdu, Refusal::Denied).filter(|_| protocol.decoder().codec.reply_tag(1, UnitId(0), &pdu).is_some()) {
            prop_assert_eq!(dialect.check_reply_as(&Variant::STRICT, &pdu, &refusal), Ok(()));
            prop_assert!(dialect.error_code(&refusal).is_some() || account.function.to_string().ends_with("connect") || refusal.len() == 7);
        }
    }

    #[test]
    fn an_s7_item_covers_just_its_bytes_or_else_its_whole_block(
        (element, width) in select(&[(1u8, 1u32), (2, 8), (3, 8), (4, 16), (5, 16), (6, 32), (7, 32), (8, 32)][..]),
        count in 0..40u32, block: u16, start in prop_oneof![0..200u32, 0xff_ff00..0x100_0000u32],
    ) {
        let pdu = bytes(&format!("02F080 3201 0000 0009 000E 0000 0401 120A10 {element:02X} {count:04X} {block:04X} 84 {start:06X}"));
        let account = Protocol::S7.dialect().parse(&Variant::STRICT, UnitId(0), &pdu).unwrap();
        let is_plain = if width == 1 { count == 1 } else { start % 8 == 0 };
        let wanted = holding(Space::S7Block(block), start, count * width, 8).filter(|_| is_plain);
        let wanted = wanted.unwrap_or(Region::whole(Space::S7Block(block)));
        prop_assert_eq!((account.complete, account.reads().next()), (true, Some(wanted)));
    }

    #[test]
    fn a_fins_read_covers_just_its_words_or_is_unknown(is_bits: bool, word in prop_oneof![0..9u32, 65_500..65_536u32], bit in 0..20u32, count in 0..60u32) {
        let pdu = bytes(&format!("800002 000100 006300 2A 0101 {} {word:04X} {bit:02X} {count:04X}", if is_bits { "02" } else { "82" }));
        let account = Protocol::FinsUdp.dialect().parse(&Variant::STRICT, UnitId(0), &pdu).unwrap();
        let wanted = holding(Space::FinsData, word * 16 + bit, count * if is_bits { 1 } else { 16 }, 16);
        let wanted = wanted.filter(|_| bit < if is_bits { 16 } else { 1 });
        prop_assert_eq!((account.complete, account.reads().next()), (wanted.is_some(), wanted));
    }

    #[test]
    fn streams_give_the_same_messages_however_they_are_cut(is_s7: bool, bodies in vec(vec(any::<u8>(), 1..700), 1..4), segment in 1..300usize) {
        let (protocol, head) = if is_s7 { (Protocol::S7, "02F080") } else { (Protocol::FinsTcp, "00000002 00000000") };
        // The confirmation sets fragments of 128 bytes.
        let confirmation = is_s7.then(|| bytes("09D0 0001 0007 00 C00107"));
        let pdus: Vec<_> = confirmation.into_iter().chain(bodies.iter().map(|body| [&bytes(head)[..], body].concat())).collect();
        let (mut sender, mut receiver, mut wire, mut received) = (protocol.decoder(), protocol.decoder(), Vec::new(), Vec::new());
        pdus.iter().for_each(|pdu| sender.codec.encode(Tag(0), UnitId(0), pdu, &mut wire));
        for piece in wire.chunks(segment) {
            receiver.push(piece);
            received.extend(std::iter::from_fn(|| receiver.next_message().unwrap()).map(|Message { pdu, .. }| pdu));
        }
        prop_assert_eq!(received, pdus);
        prop_assert!(!receiver.is_mid_message());
    }
}

#[test]
fn endless_fragments_are_refused() {
    let mut decoder = Protocol::S7.decoder();
    decoder.push(&[&bytes("0300 03EF 02F000")[..], &[0; 1000]].concat().repeat(9));
    assert!(decoder.next_message().is_err());
}
