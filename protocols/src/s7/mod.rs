//! Siemens S7comm over ISO-on-TCP (RFC 1006). A PDU here is one whole COTP message.

mod header;
mod items;
mod reply;
mod request;
mod tpkt;

pub(crate) use tpkt::Tpkt;

use crate::function::operations;
use crate::reader::require;
use crate::{Account, Dialect, Malformed, Misfit, Refusal, UnitId};

operations! {
    CONNECT = "s7.connect", Read, "set up a connection";
    READ = "s7.read", Read, "read or subscribe to memory";
    STATUS = "s7.status", Read, "read system status or alarms";
    BLOCKS = "s7.blocks", Read, "list blocks";
    CLOCK_READ = "s7.clock-read", Read, "read the clock";
    WRITE = "s7.write", Command, "write memory";
    CLOCK_WRITE = "s7.clock-write", Command, "set the clock";
    ALARM = "s7.alarm", Command, "acknowledge or lock alarms";
    UPLOAD = "s7.upload", Command, "copy a block out of the PLC";
    DOWNLOAD = "s7.download", Command, "load or delete a block";
    CONTROL = "s7.control", Command, "run, stop or compress";
    DEBUG = "s7.debug", Command, "programmer commands: watch, modify, force";
    PASSWORD = "s7.password", Command, "log in or out";
    ROUTE = "s7.route", Opaque, "connect through the PLC to another";
    PLUS = "s7.plus", Opaque, "S7comm-Plus";
    OTHER = "s7.other", Opaque, "not understood";
}

const CONNECT_REQUEST: u8 = 0xe0;
const CONNECT_CONFIRM: u8 = 0xd0;
const DISCONNECT_REQUEST: u8 = 0x80;
const TRANSPORT_ERROR: u8 = 0x70;
/// The COTP header of a message's last, or only, fragment.
const DATA: [u8; 3] = [2, 0xf0, 0x80];

pub(crate) struct S7;

impl Dialect for S7 {
    fn pid(&self) -> u16 {
        1
    }

    fn account(&self, unit: UnitId, request: &[u8]) -> Result<Account, Malformed> {
        require(unit == UnitId(0), "S7 has only unit 0")?;
        request::parse(request)
    }

    fn refusal(&self, request: &[u8], why: Refusal) -> Option<Vec<u8>> {
        reply::refusal(request, why)
    }

    fn check_reply(&self, request: &[u8], reply: &[u8]) -> Result<(), Misfit> {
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

    fn is_stateful(&self) -> bool {
        true
    }
}
