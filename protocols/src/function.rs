//! What a request asks for: a Modbus code, or a named operation of another protocol.

use std::fmt;

/// The function of a request.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Function {
    /// A Modbus function.
    Modbus {
        /// The function code.
        code: u8,
        /// The sub-function of 8, if it has the usual two bytes of data, or the MEI type of 43.
        sub: Option<u16>,
    },
    /// An operation of S7 or FINS.
    Named(&'static Operation),
}

/// A group of S7 or FINS commands that a policy grants together.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Operation {
    /// The name, as policies and events spell it.
    pub name: &'static str,
    pub(crate) words: &'static str,
    pub(crate) nature: Nature,
}

/// What an operation can do to a device.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Nature {
    /// It changes nothing, and discloses no program.
    Read,
    /// It may change the device, or disclose its program.
    Command,
    /// The gateway cannot tell what it does.
    Opaque,
}

impl Operation {
    /// Whether the gateway cannot tell what it does, so that only its own name grants it.
    pub fn is_opaque(&self) -> bool {
        self.nature == Nature::Opaque
    }
}

impl Function {
    /// Makes a Modbus function without a sub-function.
    pub const fn modbus(code: u8) -> Self {
        Self::Modbus { code, sub: None }
    }

    /// Whether it is certain to change nothing in the device.
    pub fn is_pure_read(self) -> bool {
        match self {
            Self::Modbus { code, sub } => is_pure_read(code, sub),
            Self::Named(operation) => operation.nature == Nature::Read,
        }
    }

    /// Returns what the function does, in a few words.
    pub fn describe(self) -> &'static str {
        match self {
            Self::Modbus { code, sub } => describe(code, sub),
            Self::Named(operation) => operation.words,
        }
    }
}

/// Prints the function as a policy spells it: `3`, `43/14`, `s7.write`.
impl fmt::Display for Function {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Modbus { code, sub: None } => write!(f, "{code}"),
            Self::Modbus { code, sub: Some(sub) } => write!(f, "{code}/{sub}"),
            Self::Named(operation) => f.write_str(operation.name),
        }
    }
}

fn is_pure_read(code: u8, sub: Option<u16>) -> bool {
    matches!(
        (code, sub),
        (1..=4 | 7 | 11 | 12 | 17 | 20 | 24, _) | (8, Some(0 | 2 | 11..=18)) | (43, Some(14))
    )
}

fn describe(code: u8, sub: Option<u16>) -> &'static str {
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
