//! Which operation each FINS command is.

use super::frame::MAX_PDU;
use super::memory;
use crate::account::Account;
use crate::message::Malformed;
use crate::operations::fins::*;
use crate::reader::require;
use crate::variant::Variant;

/// Returns the account of a FINS command, given its code and the bytes after it.
pub(super) fn parse(variant: &Variant, command: u16, body: &[u8]) -> Result<Account, Malformed> {
    // These touch no memory, so a rule that names areas has no reason to refuse them.
    let harmless = |function, most: usize| {
        require(body.len() <= most, "it is longer than its command allows")?;
        Ok(Account::of(function, Vec::new()))
    };
    let function = match (command, body) {
        (0x0101..=0x0105 | 0x2301, _) => return memory::parse(variant, command, body),
        (0x0601..=0x0603 | 0x2603, _) => return harmless(STATUS, 0),
        (0x0501 | 0x0502, _) | (0x0620, [1]) | (0x0920, [0..0x40 | 0x80..0xc0, _]) => {
            return harmless(STATUS, 2);
        }
        (0x2102, _) => return harmless(STATUS, 4),
        (0x0801, _) => return harmless(STATUS, MAX_PDU),
        (0x0701, _) => return harmless(CLOCK_READ, 0),
        (0x230a, [_, _, _, _, _, _]) => STATUS,
        (0x0702, _) => CLOCK_WRITE,
        (0x2302, _) => FORCE,
        (0x0401..=0x0403, _) => CONTROL,
        (0x0620 | 0x0802 | 0x0803 | 0x0920 | 0x0c01..=0x0c03 | 0x2101 | 0x2103 | 0x2601 | 0x2602, _) => {
            MAINTAIN
        }
        (0x0201 | 0x0220 | 0x0306, _) => PROGRAM_READ,
        // A transfer from a file can replace the program, the parameters or any memory.
        (0x0202 | 0x0203 | 0x0221 | 0x0304 | 0x0305 | 0x0307 | 0x0308 | 0x220a..=0x220c, _) => PROGRAM_WRITE,
        (0x2201 | 0x2202 | 0x2209 | 0x220f | 0x2210, _) => FILE_READ,
        (0x2203..=0x2208 | 0x2211, _) => FILE_WRITE,
        _ if variant.has_first_tables => OTHER,
        (0x2140, _) => return harmless(STATUS, 4),
        (0x2141, _) => MAINTAIN,
        (0x2215, _) => FILE_WRITE,
        _ => OTHER,
    };
    Ok(Account::without_addresses(function))
}
