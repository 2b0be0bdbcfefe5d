//! What a request reads and writes, in terms that no protocol owns.

use std::fmt;

use crate::function::Function;
use crate::operations::{fins, s7};
use crate::region::Region;

/// What one request does: its function, and the memory that it reads and writes.
#[derive(Debug, Clone, PartialEq)]
pub struct Account {
    /// The function that the request asks for.
    pub function: Function,
    /// The memory that the request is known to touch.
    pub accesses: Vec<Access>,
    /// Whether `accesses` is all that it touches. If not, no rule that names addresses matches.
    pub complete: bool,
    /// Where the device is asked to pass the request on to, in protocols that route.
    pub destination: Option<Destination>,
}

/// The FINS network and node that a request is addressed to. Zero means the local one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Destination {
    /// The network's number.
    pub network: u8,
    /// The node's number on that network.
    pub node: u8,
}

/// One read or write of a run of addresses.
#[derive(Debug, Clone, PartialEq)]
pub struct Access {
    /// The addresses that are touched.
    pub region: Region,
    /// The values that are written, or `None` for a read.
    pub written: Option<Values>,
    /// Another function whose grant covers this access too.
    pub also_granted_by: Option<Function>,
}

/// The values that a write puts into its region.
#[derive(Debug, Clone, PartialEq)]
pub enum Values {
    /// One value for each address of the region.
    Cells(Vec<u16>),
    /// A mask write. The result depends on what the cell held.
    Mask {
        /// The bits that are set here keep their value.
        and: u16,
        /// The other bits take their value from here.
        or: u16,
    },
    /// Single bits, which may run on into the following cells.
    Bits {
        /// The position of the first bit within the region's first cell.
        first_bit: u8,
        /// One value for each bit.
        bits: Vec<u16>,
    },
    /// The same value for every address.
    Fill(u16),
    /// Values for registers that hold 32 bits each.
    Wide {
        /// One value for each address.
        values: Vec<u32>,
        /// The run of 32-bit registers that the write lies in.
        bank: Region,
    },
    /// Values that the request does not hold, as in a copy within the device.
    Unknown,
}

impl Account {
    pub(crate) fn of(function: Function, accesses: Vec<Access>) -> Self {
        Self { function, accesses, complete: true, destination: None }
    }

    pub(crate) fn without_addresses(function: Function) -> Self {
        Self { complete: false, ..Self::of(function, Vec::new()) }
    }

    /// Whether the request is certain to change nothing in the device.
    pub fn is_pure_read(&self) -> bool {
        self.function.is_pure_read()
    }

    /// Returns the regions that are read.
    pub fn reads(&self) -> impl Iterator<Item = Region> {
        self.accesses.iter().filter(|access| access.written.is_none()).map(|access| access.region)
    }

    /// Returns the regions that are written.
    pub fn writes(&self) -> impl Iterator<Item = Region> {
        self.accesses.iter().filter(|access| access.written.is_some()).map(|access| access.region)
    }
}

impl Function {
    /// Returns the account of a request to the device itself, of which only this function is known.
    pub fn bare_account(self) -> Account {
        let harmless =
            [s7::CONNECT, s7::STATUS, s7::CLOCK_READ, fins::CONNECT, fins::STATUS, fins::CLOCK_READ];
        let is_routed = fins::OPERATIONS.contains(&self) && self != fins::CONNECT;
        Account {
            function: self,
            accesses: Vec::new(),
            complete: harmless.contains(&self),
            destination: if is_routed { Some(Destination { network: 0, node: 0 }) } else { None },
        }
    }
}

impl Access {
    /// Makes a read of a region.
    pub fn read(region: Region) -> Self {
        Self { region, written: None, also_granted_by: None }
    }

    pub(crate) fn write(region: Region, values: Values) -> Self {
        Self { written: Some(values), ..Self::read(region) }
    }
}

impl fmt::Display for Access {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let region = self.region;
        match &self.written {
            None => write!(f, "read {region:#}"),
            Some(Values::Cells(cells)) => write!(f, "write {region:#} = {cells:?}"),
            Some(Values::Wide { values, .. }) => write!(f, "write {region:#} = {values:?} (32 bits each)"),
            Some(Values::Mask { and, or }) => write!(f, "write {region:#} with AND mask {and}, OR mask {or}"),
            Some(Values::Bits { first_bit, bits }) => {
                write!(f, "write {region:#} from bit {first_bit} = {bits:?}")
            }
            Some(Values::Fill(value)) => write!(f, "fill {region:#} with {value}"),
            Some(Values::Unknown) => write!(f, "write {region:#}"),
        }
    }
}

impl fmt::Display for Account {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "function {} ({})", self.function, self.function.describe())?;
        for (index, access) in self.accesses.iter().enumerate() {
            write!(f, "{} {access}", if index == 0 { ':' } else { ';' })?;
        }
        Ok(())
    }
}
