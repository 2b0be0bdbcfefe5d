//! Modbus exception replies, by the names of their functions and codes.

pub const READ_HOLDING: u8 = 0x03;
pub const READ_INPUT: u8 = 0x04;
pub const WRITE_REGISTER: u8 = 0x06;
pub const DIAGNOSTICS: u8 = 0x08;
pub const WRITE_REGISTERS: u8 = 0x10;
pub const READ_FILE: u8 = 0x14;
pub const WRITE_FILE: u8 = 0x15;

/// The bit that marks a reply as an exception.
pub const EXCEPTION: u8 = 0x80;

/// The gateways send this for a request that the whitelist refuses.
pub const ILLEGAL_FUNCTION: u8 = 0x01;
pub const ILLEGAL_ADDRESS: u8 = 0x02;
pub const ILLEGAL_VALUE: u8 = 0x03;
pub const DEVICE_FAILURE: u8 = 0x04;
pub const ACKNOWLEDGE: u8 = 0x05;
pub const BUSY: u8 = 0x06;
/// The gateways send this for a request that was not executed.
pub const PATH_UNAVAILABLE: u8 = 0x0a;
/// The gateways send this for a request whose outcome is unknown.
pub const TARGET_SILENT: u8 = 0x0b;

pub const fn exception(function: u8, code: u8) -> [u8; 2] {
    [function | EXCEPTION, code]
}
