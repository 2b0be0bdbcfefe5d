//! Modbus, after the Modbus Application Protocol Specification V1.1b3.

pub(crate) mod crc;
mod embedded;
pub(crate) mod length;
pub(crate) mod limits;
pub(crate) mod reply;
pub(crate) mod request;
mod tolerance;

use self::limits::EXCEPTION;
pub use self::limits::is_public;
use crate::account::Account;
use crate::dialect::{Dialect, Embedded};
use crate::function::Function;
use crate::message::{Malformed, Misfit, Refusal, UnitId};
use crate::variant::Variant;

/// The exception with which a device says that it has begun something long.
const ACKNOWLEDGE: u8 = 5;
/// The exception of a gateway whose target has not answered.
const NO_RESPONSE: u8 = 0x0b;

/// The Modbus dialect.
pub(crate) struct Modbus;

impl Dialect for Modbus {
    fn pid(&self) -> u16 {
        0
    }

    fn parse(&self, variant: &Variant, _: UnitId, request: &[u8]) -> Result<Account, Malformed> {
        request::parse(variant, request)
    }

    fn embedded(&self, variant: &Variant, unit: UnitId, request: &[u8]) -> Vec<Embedded> {
        embedded::find(variant, unit, request)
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
            Refusal::NoReply => NO_RESPONSE,
        };
        Some(vec![request.first()? | EXCEPTION, code])
    }

    fn check_reply_as(&self, variant: &Variant, request: &[u8], reply: &[u8]) -> Result<(), Misfit> {
        reply::check(variant, request, reply)
    }

    fn trim_reply(&self, variant: &Variant, request: &[u8], reply: &mut Vec<u8>) {
        reply.truncate(reply::without_spare_bytes(variant, request, reply).len());
    }

    fn missing_tolerance(&self, variant: &Variant, request: &[u8], reply: Option<&[u8]>) -> Option<Variant> {
        tolerance::missing(variant, request, reply)
    }

    fn is_reply_only(&self, pdu: &[u8]) -> bool {
        matches!(pdu, [EXCEPTION..=u8::MAX, ..])
    }

    fn repeats_unit(&self) -> bool {
        true
    }

    fn is_inconclusive(&self, reply: &[u8]) -> bool {
        matches!(reply, [EXCEPTION..=u8::MAX, ACKNOWLEDGE | NO_RESPONSE])
    }

    fn is_provisional(&self, reply: &[u8]) -> bool {
        matches!(reply, [EXCEPTION..=u8::MAX, ACKNOWLEDGE])
    }

    fn is_broadcast(&self, unit: UnitId) -> bool {
        unit == UnitId::BROADCAST
    }

    /// A read of the last input register. Only writes count as broadcasts.
    fn idle_broadcast(&self) -> &'static [u8] {
        &[4, 0xff, 0xff, 0, 1]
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
