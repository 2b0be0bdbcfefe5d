//! Modbus, after the Modbus Application Protocol Specification V1.1b3.

mod mbap;
mod reply;
mod request;
mod rtu;

pub(crate) use mbap::Mbap;
pub(crate) use rtu::Rtu;

use crate::{Account, Dialect, Function, Malformed, Misfit, Refusal, UnitId};

/// The specification's limit, which holds for every public function.
const MAX_PDU: usize = 253;
/// Vendor functions are known to exceed it.
const MAX_VENDOR_PDU: usize = 2048;
const EXCEPTION: u8 = 0x80;

pub(crate) struct Modbus;

impl Dialect for Modbus {
    fn pid(&self) -> u16 {
        0
    }

    fn account(&self, _: UnitId, request: &[u8]) -> Result<Account, Malformed> {
        request::parse(request)
    }

    fn claimed_function(&self, request: &[u8]) -> Option<Function> {
        request.first().copied().map(Function::modbus)
    }

    fn refusal(&self, request: &[u8], why: Refusal) -> Option<Vec<u8>> {
        let code = match why {
            Refusal::Denied => 0x01,
            Refusal::Malformed => 0x03,
            Refusal::Busy => 0x06,
            Refusal::Unreachable => 0x0a,
            Refusal::NoReply => 0x0b,
        };
        Some(vec![request.first()? | EXCEPTION, code])
    }

    fn check_reply(&self, request: &[u8], reply: &[u8]) -> Result<(), Misfit> {
        reply::check(request, reply)
    }

    fn error_code(&self, reply: &[u8]) -> Option<u16> {
        match reply {
            [EXCEPTION..=u8::MAX, code] => Some((*code).into()),
            _ => None,
        }
    }

    fn values_read(&self, account: &Account, reply: &[u8]) -> Vec<Vec<u16>> {
        reply::values_read(account, reply)
    }
}

pub fn is_public(code: u8) -> bool {
    matches!(code, 1..=8 | 11 | 12 | 15..=17 | 20..=24 | 43)
}

fn max_pdu(code: u8) -> usize {
    if is_public(code) { MAX_PDU } else { MAX_VENDOR_PDU }
}

pub(crate) fn is_pure_read(code: u8, sub: Option<u16>) -> bool {
    matches!(
        (code, sub),
        (1..=4 | 7 | 11 | 12 | 17 | 20 | 24, _) | (8, Some(0 | 2 | 11..=18)) | (43, Some(14))
    )
}

pub(crate) fn describe(code: u8, sub: Option<u16>) -> &'static str {
    match (code, sub) {
        (1, _) => "read coils",
        (2, _) => "read discrete inputs",
        (3, _) => "read holding registers",
        (4, _) => "read input registers",
        (5, _) => "write coil",
        (6, _) => "write register",
        (7, _) => "read exception status",
        (8, Some(1)) => "restart communications",
        (8, Some(4)) => "force listen-only mode",
        (8, _) => "diagnostics",
        (11, _) => "get event counter",
        (12, _) => "get event log",
        (15, _) => "write coils",
        (16, _) => "write registers",
        (17, _) => "report server id",
        (20, _) => "read file record",
        (21, _) => "write file record",
        (22, _) => "mask write register",
        (23, _) => "read and write registers",
        (24, _) => "read FIFO queue",
        (43, Some(14)) => "read device identification",
        (43, _) => "encapsulated interface",
        _ => "vendor function",
    }
}

fn bits(bytes: &[u8], count: usize) -> Vec<u16> {
    bytes.iter().flat_map(|byte| (0..8).map(move |bit| u16::from(byte >> bit & 1))).take(count).collect()
}
