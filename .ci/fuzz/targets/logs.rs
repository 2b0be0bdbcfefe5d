//! Audit logs and event logs.
#![no_main]

use std::path::Path;

use keys::PublicKey;
use server_gw::audit::{Trust, Verifier};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let server = PublicKey::from_pem(include_str!("../../../tests/stored/audit-1/plant.pub")).unwrap();
    let client = PublicKey::from_pem(include_str!("../../../tests/stored/audit-1/hmi.pub")).unwrap();
    let mut verifier =
        Verifier::new(Trust { servers: vec![server], clients: vec![("hmi".parse().unwrap(), client)] });
    let _ = verifier.read(Path::new("f"), input);

    let mut lessons = survey::Lessons::default();
    if let (Ok(()), Ok(text)) = (lessons.study_events(input), lessons.policy()) {
        policy::Policy::parse(&files::Source::new(Path::new("f"), &text)).unwrap();
    }
});
