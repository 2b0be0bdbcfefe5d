//! Tells what a crash can leave at a file's end from what only an editor can.

use serde::de::IgnoredAny;

const START: &[u8] = b"{\"seq\":";

/// Whether `bytes` can be the beginning of a line, which no JSON reader would take for a record.
pub(crate) fn is_unfinished(bytes: &[u8]) -> bool {
    let written = without_zeros(bytes);
    written.iter().all(|byte| *byte >= b' ')
        && (written.starts_with(START) || START.starts_with(written))
        && serde_json::from_slice::<IgnoredAny>(written).is_err_and(|error| error.is_eof())
}

/// Returns `bytes` without the zeros that a power cut may leave at a file's end.
pub(crate) fn without_zeros(bytes: &[u8]) -> &[u8] {
    bytes.iter().rposition(|byte| *byte != 0).and_then(|last| bytes.get(..=last)).unwrap_or_default()
}
