//! The kernel's IPv4 neighbour table. Where it cannot be read it is empty, so `mac` fails closed.

use std::net::IpAddr;
use std::time::Duration;

const TABLE: &str = "/proc/self/net/arp";
/// A copy of the table is used for this long, which spares a busy link a file read for every request.
const MAX_AGE: Duration = Duration::from_millis(100);
const COMPLETE: u32 = 0x2;

/// A recent copy of the table.
#[derive(Default)]
pub(super) struct Neighbours {
    table: String,
    read_at: Duration,
}

impl Neighbours {
    /// Drops the copy, so that a new connection is not judged by what was known before it came.
    pub(super) fn forget(&mut self) {
        self.table.clear();
    }

    pub(super) fn look_up(&mut self, address: IpAddr, now: Duration) -> Option<String> {
        if now < self.read_at + MAX_AGE
            && let Some(mac) = find(&self.table, address)
        {
            return Some(mac);
        }
        self.table = std::fs::read_to_string(TABLE).unwrap_or_default();
        self.read_at = now;
        find(&self.table, address)
    }
}

/// Returns an address's MAC. An address with different entries on several interfaces has no one MAC.
fn find(table: &str, address: IpAddr) -> Option<String> {
    let mut macs = table.lines().filter_map(|line| {
        let fields: Vec<&str> = line.split_whitespace().collect();
        let [entry, _, flags, mac, ..] = fields[..] else { return None };
        let is_complete = files::parse_number(flags)? & COMPLETE != 0;
        if entry.parse() == Ok(address) && is_complete { Some(mac) } else { None }
    });
    let mac = macs.next()?;
    if macs.all(|other| other == mac) { Some(mac.to_owned()) } else { None }
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_a_complete_and_unambiguous_entry_counts() {
        let table = "IP address HW type Flags HW address Mask Device\n\
                     10.0.0.1 0x1 0x2 02:00:00:00:00:01 * a\n\
                     10.0.0.2 0x1 0x0 02:00:00:00:00:02 * a\n\
                     10.0.0.3 0x1 0x2 02:00:00:00:00:03 * a\n\
                     10.0.0.3 0x1 0x2 02:00:00:00:00:04 * b\n";
        let found = [1, 2, 3, 4].map(|host| super::find(table, [10, 0, 0, host].into()));
        assert_eq!(found, [Some("02:00:00:00:00:01".to_owned()), None, None, None]);
    }
}
