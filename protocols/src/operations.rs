//! The named operations of S7 and FINS.

use crate::function::{Function, Operation};

/// Declares a constant for each of a protocol's operations, and `OPERATIONS` with them all.
macro_rules! operations {
    ($($constant:ident = $name:literal, $nature:ident, $words:literal;)*) => {
        $(pub(crate) const $constant: crate::function::Function = crate::function::Function::Named(&crate::function::Operation {
            name: $name,
            words: $words,
            nature: crate::function::Nature::$nature,
        });)*
        pub(crate) const OPERATIONS: &[crate::function::Function] = &[$($constant),*];
    };
}

pub(crate) mod s7 {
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
}

pub(crate) mod fins {
    operations! {
        CONNECT = "fins.connect", Read, "exchange node addresses";
        READ = "fins.read", Read, "read memory";
        STATUS = "fins.status", Read, "read identity, status or the error log";
        CLOCK_READ = "fins.clock-read", Read, "read the clock";
        WRITE = "fins.write", Command, "write, fill or copy memory";
        CLOCK_WRITE = "fins.clock-write", Command, "set the clock";
        FORCE = "fins.force", Command, "force bits, or release them";
        CONTROL = "fins.control", Command, "run, stop or reset";
        MAINTAIN = "fins.maintain", Command, "clear errors and counters, or take the access right";
        PROGRAM_READ = "fins.program-read", Command, "read the program or parameters";
        PROGRAM_WRITE = "fins.program-write", Command, "change the program or parameters";
        FILE_READ = "fins.file-read", Command, "read files";
        FILE_WRITE = "fins.file-write", Command, "change files";
        OTHER = "fins.other", Opaque, "not understood";
    }
}

impl Operation {
    /// Returns every operation of S7 and FINS.
    pub fn all() -> impl Iterator<Item = &'static Self> {
        s7::OPERATIONS.iter().chain(fins::OPERATIONS).filter_map(|function| match function {
            Function::Named(operation) => Some(*operation),
            Function::Modbus { .. } => None,
        })
    }

    /// Finds an operation by its name, in any case.
    pub fn named(name: &str) -> Option<&'static Self> {
        Self::all().find(|operation| operation.name.eq_ignore_ascii_case(name))
    }
}
