//! pcap and pcapng files. Whatever is learned from one must load.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Ok(report) = survey::survey(input, &[]) else { return };
    let mut lessons = survey::Lessons::default();
    if let (Ok(()), Ok(text)) = (lessons.study_capture(&report), lessons.policy()) {
        policy::Policy::parse(&files::Source::new("f".as_ref(), &text)).unwrap();
    }
});
