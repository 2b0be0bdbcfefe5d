//! Requests to the console, and the role in a TLS client's certificate.
#![no_main]

use std::sync::LazyLock;

use console::{Alarms, Console, Overviews};
use shared::status::Status;
use tokio::runtime::{Builder, Runtime};

static RUNTIME: LazyLock<Runtime> =
    LazyLock::new(|| Builder::new_current_thread().enable_time().build().unwrap());
static CONSOLE: LazyLock<Overviews> =
    LazyLock::new(|| Console::new("server-gw", Alarms::default(), || Some(Status::default())).overviews());

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let _ = server_gw::Holder::of(input);
    for token in [None, Some("a")] {
        RUNTIME.block_on(CONSOLE.serve(tokio::io::join(input, tokio::io::sink()), token));
    }
});
