//! Public items that are superseded, and kept for programs written against an earlier release.

use hyper::header::{HeaderName, HeaderValue};

use crate::http::Request;

/// Reads a request's head without a connection. `Ok(None)` means that more bytes are needed.
#[deprecated(note = "the console no longer uses this; `Overviews::serve` answers any stream")]
pub fn parse_request(bytes: &[u8]) -> Result<Option<Request>, httparse::Error> {
    let mut headers = [httparse::EMPTY_HEADER; 64];
    let mut request = httparse::Request::new(&mut headers);
    if !request.parse(bytes)?.is_complete() {
        return Ok(None);
    }
    let convert = |header: &httparse::Header<'_>| {
        Some((header.name.parse::<HeaderName>().ok()?, HeaderValue::from_bytes(header.value).ok()?))
    };
    Ok(Some(Request::new(&request.headers.iter().filter_map(convert).collect())))
}
