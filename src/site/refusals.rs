//! `modbus-s refusals`: the requests that the whitelist has refused, from the server's event log.

use std::collections::{BTreeSet, VecDeque};
use std::io::{BufRead, Read};

use anyhow::Context;
use files::{Name, Source};
use serde::Deserialize;
use shared::event::FunctionField;

use super::{Config, Location, Side};
use crate::table::{self, row};

const SHOWN: usize = 20;
/// No event is longer than this.
const MAX_LINE: u64 = 1024 * 1024;
/// This many links are remembered as a client gateway's.
const MAX_PEERS: usize = 100_000;

#[derive(clap::Args)]
#[command(
    after_help = "The numbers hold until the event log is rotated. `modbus-s allow NUMBER` lets that request through."
)]
pub(crate) struct Arguments {
    /// How many of the latest to list
    #[arg(long, value_name = "N", default_value_t = SHOWN)]
    last: usize,
    #[command(flatten)]
    location: Location,
}

/// An event of the log, as far as a refusal needs it.
#[derive(Deserialize, Default)]
#[serde(default)]
pub(super) struct Refusal {
    /// Its place among the refusals of the log, counted from 1.
    #[serde(skip)]
    pub(super) number: usize,
    /// Whether it came from a client gateway, and not from the holder of a certificate, who may have any name.
    #[serde(skip)]
    pub(super) is_from_a_key: bool,
    pub(super) time: String,
    event: String,
    stage: String,
    pub(super) code: String,
    pub(super) reason: String,
    peer: String,
    pub(super) client: Option<Name>,
    pub(super) hmi: Option<String>,
    pub(super) level: Option<u8>,
    pub(super) device: Option<Name>,
    pub(super) unit: Option<u8>,
    function: Option<FunctionField>,
    sub_function: Option<u16>,
    pub(super) reads: Vec<String>,
    pub(super) writes: Vec<String>,
    pub(super) unknown_addresses: bool,
    pub(super) network: Option<u8>,
    pub(super) node: Option<u8>,
    forwarded: bool,
    count: Option<u64>,
}

impl Refusal {
    /// Returns its function as a policy spells it.
    pub(super) fn function(&self) -> Option<String> {
        let sub_function = self.sub_function.map(|sub| format!("/{sub}")).unwrap_or_default();
        self.function.as_ref().map(|function| format!("{function}{sub_function}"))
    }

    pub(super) fn request(&self) -> String {
        let addresses: String =
            self.writes.iter().chain(&self.reads).map(|region| format!(" {region}")).collect();
        format!(
            "unit {}, function {}{addresses}",
            self.unit.unwrap_or_default(),
            self.function().unwrap_or_default()
        )
    }
}

/// Hands `take` each refusal in a server's event log, oldest first.
pub(super) fn read(server: &Config, mut take: impl FnMut(Refusal)) -> anyhow::Result<()> {
    #[derive(Deserialize)]
    struct Named {
        events: Option<String>,
    }
    let source = Source::read(&server.path)?;
    let events = source.parse::<Named>()?.events;
    let events = events
        .with_context(|| format!("{} has no `events`, so refusals are not kept", server.path.display()))?;
    let mut file = crate::reading::open(&source.resolve(&events))?;
    let mut keyed_peers = BTreeSet::new();
    let mut number = 0;
    let mut line = Vec::new();
    while file.by_ref().take(MAX_LINE).read_until(b'\n', &mut line)? > 0 {
        let event: Refusal = serde_json::from_slice(&std::mem::take(&mut line)).unwrap_or_default();
        match event.event.as_str() {
            "link_up" if event.reason.starts_with("key ") && keyed_peers.len() < MAX_PEERS => {
                keyed_peers.insert(event.peer);
            }
            "link_up" if event.reason.starts_with("certificate ") => {
                keyed_peers.remove(&event.peer);
            }
            "alert" if matches!(event.stage.as_str(), "coarse" | "fine") && !event.forwarded => {
                number += 1;
                // Only a client gateway tells which HMI has asked.
                let is_from_a_key = event.hmi.is_some() || keyed_peers.contains(&event.peer);
                take(Refusal { number, is_from_a_key, ..event });
            }
            _ => {}
        }
    }
    Ok(())
}

pub(crate) fn run(Arguments { last, location }: &Arguments) -> crate::Verdict {
    let server = location.configs()?.into_iter().find(|config| config.side == Side::Server);
    let server = server.context(
        "this needs the server's configuration; on a client's host, `modbus-s status` lists refusals",
    )?;
    let mut latest = VecDeque::new();
    read(&server, |refusal| {
        latest.push_back(refusal);
        latest.drain(..latest.len().saturating_sub(*last));
    })?;
    let mut rows = vec![row!["Number", "Time", "Times", "Client", "HMI", "Device", "Request", "Why"]];
    for refusal in &latest {
        let Refusal { number, time, count, client, hmi, device, reason, .. } = refusal;
        let [client, device] = [client, device].map(|name| name.as_deref().unwrap_or_default());
        rows.push(row![
            number,
            time,
            count.unwrap_or(1),
            client,
            hmi.as_deref().unwrap_or_default(),
            device,
            refusal.request(),
            reason
        ]);
    }
    say!(
        "{}",
        if latest.is_empty() { "The event log holds no refusal.".to_owned() } else { table::render(&rows) }
    );
    Ok(true)
}
