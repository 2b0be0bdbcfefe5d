//! The paper's eight rows and two attacks, judged by what the PLC received and by the alerts.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use protocols::UnitId;

use super::Plant;
use crate::lab::{Hmi, Lab};
use crate::sim::Plc;
use crate::table::{self, row};

const READ: &[u8] = &[3, 0, 10, 0, 1];
const WRITE: &[u8] = &[6, 0, 10, 0x1e, 0x6b];
const TIME_FOR_ALERT: Duration = Duration::from_secs(5);

/// The table of results, as far as it is played.
struct Judge<'a> {
    lab: &'a Lab,
    plc: &'a Plc,
    rows: Vec<Vec<String>>,
    is_right: bool,
}

/// Plays the experiment. Returns whether every row came out as it should.
pub(super) fn play(lab: &Lab, plant: &Plant, plc: &Plc) -> crate::Verdict {
    let heading = row!["Source", "Role", "Unit", "Request", "PLC received", "Alert", "Sender got", "Result"];
    let mut judge = Judge { lab, plc, rows: vec![heading], is_right: true };
    let senders = [
        (100, "root", 9, plant.root, [None, None]),
        (60, "not listed", 6, plant.server, [Some("handshake"); 2]),
        (50, "admin", 5, plant.admin, [None, None]),
        (10, "monitor", 1, plant.monitor, [None, Some("fine")]),
    ];
    for (host, role, unit, address, alerts) in senders {
        for ((words, request), alert) in [("3 read", READ), ("6 write", WRITE)].into_iter().zip(alerts) {
            let words = if address == plant.server { format!("{words}, plain") } else { words.to_owned() };
            judge.row(row![format!("127.0.0.{host}"), role, unit, words], alert, || {
                ask(address, host, unit, request)
            });
        }
    }
    ask(plant.tapped, 100, 9, WRITE)?;
    judge.row(row!["127.0.0.100", "root", 9, "6 write, replayed"], Some("sync"), || {
        plant.intruder.replay().map(|()| "link closed".to_owned())
    });
    // The first read after the replay waits for the new link.
    for _ in 0..2 {
        ask(plant.tapped, 100, 9, READ)?;
    }
    plant.intruder.alter_next();
    judge.row(row!["127.0.0.100", "root", 9, "6 write, altered"], Some("signature"), || {
        ask(plant.tapped, 100, 9, WRITE)
    });
    say!("{}\n", table::render(&judge.rows));
    say!("{}", if judge.is_right { "Every row came out as it should." } else { "A row came out WRONG." });
    Ok(judge.is_right)
}

fn ask(address: SocketAddr, host: u8, unit: u8, request: &[u8]) -> anyhow::Result<String> {
    Ok(match Hmi::connect(address, Some([127, 0, 0, host].into()))?.ask(UnitId(unit), request).as_deref() {
        Ok([3, 2, high, low]) => format!("value {}", u16::from_be_bytes([*high, *low])),
        Ok([0x80..=0xff, code]) => format!("exception 0x{code:02X}"),
        Ok(echo) if echo == request => "confirmation".to_owned(),
        Ok(other) => anyhow::bail!("a wrong reply, {}", hex::encode(other)),
        Err(_) => "no reply".to_owned(),
    })
}

impl Judge<'_> {
    fn alerts(&self) -> Vec<String> {
        self.lab.events("server").into_iter().filter_map(|event| event.stage).collect()
    }

    /// Plays one row. With an `expected` alert nothing may reach the PLC. Without one, exactly one request must, and
    /// be answered.
    fn row(
        &mut self,
        mut cells: Vec<String>,
        expected: Option<&str>,
        act: impl FnOnce() -> anyhow::Result<String>,
    ) {
        let requests_before = self.plc.requests_received();
        let alerts_before = self.alerts().len();
        let got = act().unwrap_or_else(|error| format!("{error:#}"));
        let limit = Instant::now() + TIME_FOR_ALERT;
        while expected.is_some() && self.alerts().len() == alerts_before && Instant::now() < limit {
            std::thread::sleep(Duration::from_millis(5));
        }
        let alerts: Vec<String> = self.alerts().into_iter().skip(alerts_before).collect();
        let requests = self.plc.requests_received() - requests_before;
        let is_answered = got.starts_with("value") || got == "confirmation";
        let is_right = alerts == expected.as_slice()
            && requests == u64::from(expected.is_none())
            && is_answered == expected.is_none();
        let received = if requests == 0 { "nothing".to_owned() } else { format!("{requests} request") };
        let alerts = if alerts.is_empty() { "none".to_owned() } else { alerts.join(", ") };
        cells.extend(row![received, alerts, got, if is_right { "ok" } else { "WRONG" }]);
        self.rows.push(cells);
        self.is_right &= is_right;
    }
}
