//! Requests to the console, and the role in a TLS client's certificate.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let _ = (console::parse_request(input), server_gw::Holder::of(input));
});
