//! Modbus/TCP and RTU: framing, requests and replies.
#![no_main]

use protocols::Protocol;

libfuzzer_sys::fuzz_target!(|input: &[u8]| modbus_s_fuzz::exercise(
    &[Protocol::Modbus, Protocol::Rtu],
    input
));
