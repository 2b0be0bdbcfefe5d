//! Maps, and vendors' sheets. Whatever is imported must be a map that the gateway reads.
#![no_main]

use std::path::Path;

use files::Source;
use import::{Choices, Factor, Limits, WordOrder, Workbook};
use policy::Map;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let path = Path::new("f");
    let device = "d".parse().unwrap();
    match Source::table(path, input).and_then(|source| Map::parse(&device, source)) {
        Ok(map) => {
            drop(map.warnings());
            for point in map.points() {
                drop((point.bounds(), point.value_in(&vec![0xff; point.region().count()])));
            }
        }
        Err(error) => assert!(!error.to_string().contains(char::is_control)),
    }
    let Ok(workbook) = Workbook::from_bytes(path, input) else { return };
    let told = Choices {
        base: Some(1),
        table: "holding".parse().ok(),
        word_order: Some(WordOrder::LowFirst),
        factor: Some(Factor::Divides),
        limits: Some(Limits::Raw),
        ..Choices::default()
    };
    for choices in [Choices::default(), told] {
        if let Ok(imported) = import::import(&workbook, &choices) {
            let map = Map::parse(&device, Source::new(path, &imported.map)).unwrap();
            assert_eq!(map.points().len(), imported.points);
        }
    }
});
