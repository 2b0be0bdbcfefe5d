//! Operators' files: encodings, policies, keys, and the values of the configurations.
#![no_main]

use std::path::Path;

use files::{Interval, Source};
use shared::config::{HostPort, Syslog};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Ok(text) = files::read_text_from(input, Path::new("f"), 1 << 16) else { return };
    match policy::Policy::parse(&Source::new(Path::new("f"), &text)) {
        Ok(policy) => drop(policy.warnings()),
        Err(error) => assert!(!error.to_string().contains(char::is_control)),
    }
    let _ = (keys::PublicKey::from_pem(&text), keys::PrivateKey::from_pem(&text));
    let _ = (text.parse::<HostPort>(), text.parse::<Syslog>(), text.parse::<Interval>());
});
