//! What a request asks for: a Modbus code, or a named operation of another protocol.

use std::fmt;

use crate::{Account, Destination, fins, modbus, s7};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Function {
    /// `sub` is the sub-function of 8, if it has the usual two bytes of data, or the MEI type of 43.
    Modbus {
        code: u8,
        sub: Option<u16>,
    },
    Named(&'static Operation),
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Operation {
    /// As policies and events spell it.
    pub name: &'static str,
    pub(crate) words: &'static str,
    pub(crate) nature: Nature,
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Nature {
    /// Changes nothing, and discloses no program.
    Read,
    Command,
    Opaque,
}

/// Declares a constant for each of a protocol's operations, and `OPERATIONS` with them all.
macro_rules! operations {
    ($($constant:ident = $name:literal, $nature:ident, $words:literal;)*) => {
        $(pub(crate) const $constant: crate::Function = crate::Function::Named(&crate::Operation {
            name: $name,
            words: $words,
            nature: crate::function::Nature::$nature,
        });)*
        pub(crate) const OPERATIONS: &[crate::Function] = &[$($constant),*];
    };
}
pub(crate) use operations;

impl Operation {
    pub fn all() -> impl Iterator<Item = &'static Self> {
        s7::OPERATIONS.iter().chain(fins::OPERATIONS).filter_map(|function| match function {
            Function::Named(operation) => Some(*operation),
            Function::Modbus { .. } => None,
        })
    }

    /// Whether the gateway cannot tell what it does, so that only its own name grants it.
    pub fn is_opaque(&self) -> bool {
        self.nature == Nature::Opaque
    }

    pub fn named(name: &str) -> Option<&'static Self> {
        Self::all().find(|operation| operation.name.eq_ignore_ascii_case(name))
    }
}

impl Function {
    pub const fn modbus(code: u8) -> Self {
        Self::Modbus { code, sub: None }
    }

    /// Whether it is certain to change nothing in the device.
    pub fn is_pure_read(self) -> bool {
        match self {
            Self::Modbus { code, sub } => modbus::is_pure_read(code, sub),
            Self::Named(operation) => operation.nature == Nature::Read,
        }
    }

    /// The account of a request of which nothing else is known, sent to the device itself.
    pub fn bare_account(self) -> Account {
        let harmless =
            [s7::CONNECT, s7::STATUS, s7::CLOCK_READ, fins::CONNECT, fins::STATUS, fins::CLOCK_READ];
        let is_routed = fins::OPERATIONS.contains(&self) && self != fins::CONNECT;
        Account {
            function: self,
            accesses: Vec::new(),
            complete: harmless.contains(&self),
            destination: is_routed.then_some(Destination { network: 0, node: 0 }),
        }
    }

    pub fn describe(self) -> &'static str {
        match self {
            Self::Modbus { code, sub } => modbus::describe(code, sub),
            Self::Named(operation) => operation.words,
        }
    }
}

/// As a policy spells it: `3`, `43/14`, `s7.write`.
impl fmt::Display for Function {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Modbus { code, sub: None } => write!(f, "{code}"),
            Self::Modbus { code, sub: Some(sub) } => write!(f, "{code}/{sub}"),
            Self::Named(operation) => f.write_str(operation.name),
        }
    }
}
