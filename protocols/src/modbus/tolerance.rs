//! Finds the setting that would make an exchange sound.

use super::{reply, request};
use crate::variant::Variant;

/// Returns the least addition to `variant` that makes the exchange sound, if it needs one and one helps.
pub(super) fn missing(variant: &Variant, request: &[u8], reply: Option<&[u8]>) -> Option<Variant> {
    let cures = |addition: &Variant| {
        let mut wider = variant.clone();
        wider.include(addition);
        request::parse(&wider, request).is_ok()
            && reply.is_none_or(|reply| reply::check(&wider, request, reply).is_ok())
    };
    let mut wide = Variant::STRICT;
    wide.widen(registers(request));
    let relaxed = |takes_any_length, takes_any_request| Variant {
        takes_any_length,
        takes_any_request,
        ..Variant::STRICT
    };
    let candidates = [Variant::STRICT, wide, relaxed(false, true), relaxed(true, false), relaxed(true, true)];
    candidates.into_iter().find(cures).filter(|addition| *addition != Variant::STRICT)
}

/// Returns the first and the last register of each range that a request names.
fn registers(request: &[u8]) -> Vec<(u16, u16)> {
    let range = |at: usize| {
        let &[first_high, first_low, high, low] = request.get(at..)?.first_chunk()?;
        let first = u16::from_be_bytes([first_high, first_low]);
        let more =
            if request.first() == Some(&6) { 0 } else { u16::from_be_bytes([high, low]).checked_sub(1)? };
        Some((first, first.checked_add(more)?))
    };
    match request {
        [3 | 4 | 6 | 16, ..] => range(1).into_iter().collect(),
        [23, ..] => range(1).into_iter().chain(range(5)).collect(),
        _ => Vec::new(),
    }
}
