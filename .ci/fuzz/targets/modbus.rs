//! Modbus on every transport: framing from either side, requests and replies, strict and relaxed.
#![no_main]

use protocols::{Decoder, Protocol, Tag, UnitId, Variant, Wiring};

const PROTOCOLS: [Protocol; 4] = [Protocol::Modbus, Protocol::ModbusUdp, Protocol::Rtu, Protocol::Ascii];

/// An error always takes bytes or ends the connection, so neither loop can spin.
fn listen(mut decoder: Decoder, bytes: &[u8], piece: usize, can_go_on: bool) {
    for (index, piece) in bytes.chunks(piece).enumerate() {
        decoder.push(piece);
        while let Some(decoded) = decoder.next_message().transpose() {
            if decoded.is_err() && !can_go_on {
                return;
            }
        }
        while index % 2 == 1 && decoder.message_at_silence().transpose().is_some() {}
    }
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    modbus_s_fuzz::exercise(&PROTOCOLS, input);
    let [choice, cut, bytes @ ..] = input else { return };
    let (protocol, modbus) = (PROTOCOLS[usize::from(choice % 4)], Protocol::Modbus.dialect());
    let (request, reply) = bytes.split_at(usize::from(*cut).min(bytes.len()));
    let mut wiring = Wiring::default();
    wiring.variant.takes_any_length = choice & 4 != 0;
    wiring.variant.takes_any_request = choice & 8 != 0;
    wiring.variant.widen((choice & 16 != 0).then_some((0x100, 0xffff)));
    if let Ok(account) = modbus.parse(&wiring.variant, UnitId(1), request) {
        assert!(account.reads().chain(account.writes()).all(|region| region.first <= region.last));
        drop(modbus.embedded(&wiring.variant, UnitId(1), request));
    }
    let _ = modbus.check_reply_as(&wiring.variant, request, reply);
    drop(modbus.missing_tolerance(&Variant::STRICT, request, Some(reply)));

    let mut master = protocol.decoder_with(wiring);
    master.codec.encode(Tag(1), UnitId(1), request, &mut Vec::new());
    for decoder in [master, protocol.station_decoder()] {
        listen(decoder, reply, 1 + usize::from(choice >> 5) * 9, protocol != Protocol::Modbus);
    }
});
