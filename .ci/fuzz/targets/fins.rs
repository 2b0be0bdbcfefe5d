//! FINS on TCP and on UDP.
#![no_main]

use protocols::Protocol;

libfuzzer_sys::fuzz_target!(|input: &[u8]| modbus_s_fuzz::exercise(
    &[Protocol::FinsTcp, Protocol::FinsUdp],
    input
));
