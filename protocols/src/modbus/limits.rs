//! What the specification fixes for all functions.

use crate::variant::Variant;

/// The specification's limit, which holds for every public function.
pub(crate) const MAX_PDU: usize = 253;
/// The limit for vendor functions, which are known to exceed the specification's.
pub(crate) const MAX_VENDOR_PDU: usize = 2048;
/// This bit of a function code marks an exception reply.
pub(crate) const EXCEPTION: u8 = 0x80;

/// Whether the specification defines this function code.
pub fn is_public(code: u8) -> bool {
    matches!(code, 1..=8 | 11 | 12 | 15..=17 | 20..=24 | 43)
}

pub(super) fn max_pdu(variant: &Variant, code: u8) -> usize {
    if is_public(code) && !variant.takes_any_request { MAX_PDU } else { MAX_VENDOR_PDU }
}
