//! Siemens S7comm over ISO-on-TCP (RFC 1006). A PDU here is one whole COTP message.

pub(crate) mod cotp;
pub(crate) mod header;
mod items;
mod reply;
mod request;

use crate::account::Account;
use crate::dialect::Dialect;
use crate::function::Function;
use crate::message::{Malformed, Misfit, Refusal, UnitId};
use crate::operations::s7::CONNECT;
use crate::reader::require;
use crate::variant::Variant;

/// The S7 dialect.
pub(crate) struct S7;

impl Dialect for S7 {
    fn pid(&self) -> u16 {
        1
    }

    fn parse(&self, variant: &Variant, unit: UnitId, request: &[u8]) -> Result<Account, Malformed> {
        require(unit == UnitId(0), "S7 has only unit 0")?;
        request::parse(variant, request)
    }

    fn refusal(&self, request: &[u8], why: Refusal) -> Option<Vec<u8>> {
        reply::refusal(request, why)
    }

    fn check_reply_as(&self, _: &Variant, request: &[u8], reply: &[u8]) -> Result<(), Misfit> {
        reply::check(request, reply)
    }

    fn error_code(&self, reply: &[u8]) -> Option<u16> {
        reply::error_code(reply)
    }

    fn values_read(&self, account: &Account, reply: &[u8]) -> Vec<Vec<u16>> {
        reply::values_read(account, reply).unwrap_or_default()
    }

    fn subscribes(&self, request: &[u8]) -> bool {
        request::subscribes(request)
    }

    fn opener(&self) -> Option<Function> {
        Some(CONNECT)
    }
}
