//! TPKT, COTP and S7.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| modbus_s_fuzz::exercise(&[protocols::Protocol::S7], input));
