//! `modbus-s status`: the console's facts in a terminal.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, ensure};
use console::Overview;
use files::printable;
use shared::config::{HostPort, read_token};
use shared::frame::SignMode;

use crate::table::{self, row};

const PATIENCE: Duration = Duration::from_secs(5);
const MAX_RESPONSE: u64 = 32 * 1024 * 1024;
const ALERTS_SHOWN: usize = 10;

#[derive(clap::Args)]
#[command(
    after_help = "Exit status: 0 if all is well, 1 if something needs attention, 2 if the gateway does not answer."
)]
pub struct Arguments {
    /// The gateway's `console`
    #[arg(value_name = "HOST:PORT", default_value = "127.0.0.1:9501", value_parser = console_address)]
    console: HostPort,
    /// The file that `console_token` names
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

fn console_address(text: &str) -> Result<HostPort, &'static str> {
    text.trim_start_matches("http://").trim_end_matches('/').parse()
}

pub fn run(arguments: &Arguments) -> crate::Verdict {
    let body = fetch(arguments).with_context(|| format!("no status from {}", arguments.console))?;
    let overview: Overview = serde_json::from_str(&body).context("the answer is not a gateway's status")?;
    if arguments.json {
        say!("{}", serde_json::to_string_pretty(&overview)?);
    } else {
        print(&overview)?;
    }
    Ok(overview.problems.is_empty())
}

fn fetch(Arguments { console, token_file, .. }: &Arguments) -> anyhow::Result<String> {
    let token = token_file.as_deref().map(read_token).transpose()?;
    let authorization =
        token.map(|token| format!("Authorization: Bearer {}\r\n", *token)).unwrap_or_default();
    let stream = console.connect(|address| TcpStream::connect_timeout(&address, PATIENCE));
    let mut stream = stream.context("is the gateway running, with `console` set?")?;
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.write_all(
        format!("GET /status.json HTTP/1.0\r\nHost: {}\r\n{authorization}\r\n", stream.peer_addr()?)
            .as_bytes(),
    )?;
    let mut response = String::new();
    stream.take(MAX_RESPONSE).read_to_string(&mut response)?;
    let (head, body) = response.split_once("\r\n\r\n").context("the answer is not HTTP")?;
    let status = head.split(' ').nth(1);
    ensure!(status != Some("401"), "the console needs its token; give the right one with --token-file");
    ensure!(status == Some("200"), "{}", body.lines().next().unwrap_or_default());
    Ok(body.to_owned())
}

fn print(
    Overview { program, version, uptime_seconds, problems, status, events, .. }: &Overview,
) -> anyhow::Result<()> {
    let signed = status
        .sign
        .map_or("", |mode| if mode == SignMode::All { ", all frames signed" } else { ", writes signed" });
    say!("{}", printable(&format!("{program} {version}, up {uptime_seconds} s{signed}")));
    match problems.as_slice() {
        [] => say!("In service."),
        _ => say!("NEEDS ATTENTION: {}", printable(&problems.join("; "))),
    }
    if !status.monitored_roles.is_empty() {
        say!("MONITOR MODE for {}", printable(&status.monitored_roles.join(", ")));
    }
    let counts: Vec<String> = status
        .requests
        .iter()
        .filter(|requests| requests.count > 0)
        .map(|requests| match requests.stage.as_str() {
            "none" => format!("{} {}", requests.count, requests.verdict),
            stage => format!("{} {} ({stage})", requests.count, requests.verdict),
        })
        .collect();
    say!("Requests: {}", if counts.is_empty() { "none".to_owned() } else { printable(&counts.join(", ")) });
    if let Some(mean) = status.latency.sum_micros.checked_div(status.latency.buckets.iter().sum()) {
        say!("Mean time to reply: {:.2} ms", mean as f64 / 1000.0);
    }
    let state = |up: Option<bool>| up.map_or("idle", |up| if up { "up" } else { "DOWN" });
    let mut devices = vec![row!["Device", "State", "Address", "Protocol", "Queued", "In flight"]];
    devices.extend(status.devices.iter().map(|device| {
        row![device.name, state(device.up), device.address, device.protocol, device.queued, device.in_flight]
    }));
    let mut links = vec![row!["Link", "State", "Peer", "Device", "Waiting"]];
    links.extend(
        status
            .links
            .iter()
            .map(|link| row![link.name, state(Some(link.up)), link.peer, link.device, link.outstanding]),
    );
    let text = |event: &serde_json::Value, field: &str| {
        event.get(field).and_then(|value| value.as_str()).unwrap_or_default().to_owned()
    };
    let latest = events.iter().filter(|event| text(event, "event") == "alert").take(ALERTS_SHOWN);
    let mut alerts = vec![row!["Latest alerts", "Stage", "Client", "Peer", "Reason"]];
    alerts.extend(latest.map(|alert| {
        ["time", "stage", "client", "peer", "reason"].map(|field| printable(&text(alert, field))).to_vec()
    }));
    for rows in [devices, links, alerts].iter().filter(|rows| rows.len() > 1) {
        say!("\n{}", table::render(rows));
    }
    Ok(())
}
