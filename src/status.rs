//! `modbus-s status`: the console's facts in a terminal.

use std::collections::BTreeSet;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, ensure};
use console::Overview;
use files::printable;
use http_body_util::{BodyExt, Limited};
use hyper::{Request, StatusCode, header};
use hyper_util::rt::TokioIo;
use shared::config::{HostPort, read_token};
use shared::frame::SignMode;
use shared::status::{AccessStatus, DeviceState, Status};
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::site::Location;
use crate::table::{self, row};

const USUAL_CONSOLE: &str = "127.0.0.1:9501";
const PATIENCE: Duration = Duration::from_secs(5);
const MAX_RESPONSE: usize = 32 * 1024 * 1024;
const ALERTS_SHOWN: usize = 10;
const PROBLEMS_SHOWN: usize = 20;

/// A table, with its heading first.
type Rows = Vec<Vec<String>>;

#[derive(clap::Args)]
#[command(
    after_help = "Exit status: 0 if all is well, 1 if something needs attention, 2 if the gateway does not answer."
)]
pub(crate) struct Arguments {
    /// The gateway's `console` [default: 127.0.0.1:9501, else the gateways of this folder or of /etc/modbus-s]
    #[arg(value_name = "HOST:PORT", value_parser = console_address)]
    console: Option<HostPort>,
    /// Ask the gateways on this host that run with this configuration or folder; they need no console
    #[arg(long, value_name = "FILE_OR_DIR", conflicts_with_all = ["console", "token_file"])]
    config: Option<PathBuf>,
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

pub(crate) fn run(arguments: &Arguments) -> crate::Verdict {
    let overviews = match &arguments.config {
        Some(config) => ask_locally(&Location { config: Some(config.clone()) })?,
        None => match ask_console(arguments) {
            Ok(overview) => vec![overview],
            Err(error) if arguments.console.is_some() => return Err(error),
            Err(error) => ask_locally(&Location { config: None }).map_err(|_| error)?,
        },
    };
    for (index, overview) in overviews.iter().enumerate() {
        if index > 0 {
            say!();
        }
        if arguments.json {
            say!("{}", serde_json::to_string_pretty(overview)?);
        } else {
            print(overview)?;
        }
    }
    Ok(overviews.iter().all(|overview| overview.problems.is_empty()))
}

fn ask_locally(location: &Location) -> anyhow::Result<Vec<Overview>> {
    let mut overviews = Vec::new();
    let mut absent = Vec::new();
    for config in location.configs()? {
        let found = config.overviews()?;
        if found.is_empty() {
            absent.push(config.path);
        }
        overviews.extend(found);
    }
    ensure!(!overviews.is_empty(), "no gateway on this host runs with that configuration");
    for path in absent {
        writeln!(std::io::stderr(), "{}: no gateway on this host runs with it", path.display())?;
    }
    overviews.into_iter().collect::<Option<_>>().context("the gateway does not answer")
}

fn ask_console(arguments: &Arguments) -> anyhow::Result<Overview> {
    let console = match &arguments.console {
        Some(named) => named.clone(),
        None => USUAL_CONSOLE.parse().map_err(anyhow::Error::msg)?,
    };
    let fetched = async { timeout(3 * PATIENCE, fetch(&console, arguments.token_file.as_deref())).await? };
    console::background()?.block_on(fetched).with_context(|| format!("no status from {console}"))
}

async fn fetch(console: &HostPort, token_file: Option<&Path>) -> anyhow::Result<Overview> {
    let mut request = Request::get("/status.json");
    if let Some(path) = token_file {
        request = request.header(header::AUTHORIZATION, format!("Bearer {}", *read_token(path)?));
    }
    let connect = async { timeout(PATIENCE, TcpStream::connect(console.host_and_port())).await? };
    let stream: TcpStream = connect.await.context("is the gateway running, with `console` set?")?;
    // Without a token the console takes no host name.
    let request = request.header(header::HOST, stream.peer_addr()?.to_string()).body(String::new())?;
    let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    let (head, body) = sender.send_request(request).await.context("the answer is not HTTP")?.into_parts();
    ensure!(
        head.status != StatusCode::UNAUTHORIZED,
        "the console needs its token; give the right one with --token-file"
    );
    let body = Limited::new(body, MAX_RESPONSE).collect().await.map_err(anyhow::Error::msg)?.to_bytes();
    ensure!(
        head.status == StatusCode::OK,
        "{}",
        String::from_utf8_lossy(&body).lines().next().unwrap_or_default()
    );
    serde_json::from_slice(&body).context("the answer is not a gateway's status")
}

fn print(
    Overview { program, version, uptime_seconds, problems, status, events, .. }: &Overview,
) -> anyhow::Result<()> {
    let signed = status
        .sign
        .map_or("", |mode| if mode == SignMode::All { ", all frames signed" } else { ", writes signed" });
    let name = status.name.as_ref().map(|name| format!(" of {name}")).unwrap_or_default();
    say!("{}", printable(&format!("{program} {version}{name}, up {uptime_seconds} s{signed}")));
    match problems.as_slice() {
        [] => say!("In service."),
        [first, ..] => say!("NEEDS ATTENTION: {}", printable(first)),
    }
    for problem in problems.iter().take(PROBLEMS_SHOWN).skip(1) {
        say!("                 {}", printable(problem));
    }
    if problems.len() > PROBLEMS_SHOWN {
        say!("                 and {} more", problems.len() - PROBLEMS_SHOWN);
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
    let tables = [
        access(status),
        sites(status),
        devices(status),
        links(status),
        hmis(status),
        refusals(status),
        alerts(events),
    ];
    for rows in tables.iter().filter(|rows| rows.len() > 1) {
        say!("\n{}", table::render(rows));
    }
    Ok(())
}

fn state(state: DeviceState) -> &'static str {
    match state {
        DeviceState::Unknown => "unknown",
        DeviceState::Down => "DOWN",
        DeviceState::Up => "up",
    }
}

fn access(status: &Status) -> Rows {
    let mut rows = vec![row!["Timed access", "Role", "Left", "Until", "Reason"]];
    for AccessStatus { client, term, seconds_left } in &status.access {
        let left = humantime::format_duration(Duration::from_secs(*seconds_left));
        rows.push(row![client, term.role, left, term.until, term.purpose]);
    }
    rows
}

fn sites(status: &Status) -> Rows {
    let mut rows = vec![row!["Site", "State", "Peer", "Version", "Clock", "Policy"]];
    let dead_devices = status.devices.iter().filter(|device| device.up == Some(false));
    let dead_links = status.links.iter().filter(|link| !link.up);
    let troubled: BTreeSet<&String> =
        dead_devices.flat_map(|device| &device.site).chain(dead_links.flat_map(|link| &link.site)).collect();
    let mut sick_first: Vec<_> = status.sites.iter().collect();
    sick_first.sort_by_key(|site| (site.up, !troubled.contains(&site.id)));
    for site in sick_first {
        let state = match (site.up, site.standby) {
            (false, _) => "AWAY".to_owned(),
            (true, _) if troubled.contains(&site.id) => "TROUBLE".to_owned(),
            (true, 0) => "up".to_owned(),
            (true, standby) => format!("up, {standby} standing by"),
        };
        let clock = site.clock_ahead_seconds.map(|seconds| format!("{seconds:+} s")).unwrap_or_default();
        let policy: String = site.policy.iter().flat_map(|hash| hash.chars().take(12)).collect();
        rows.push(row![
            site.name,
            state,
            site.peer,
            site.version.as_deref().unwrap_or_default(),
            clock,
            policy
        ]);
    }
    rows
}

/// Returns a device's name, behind that of its site if it has one.
fn at_site(site: &Option<String>, device: &str) -> String {
    site.as_ref().map_or(device.to_owned(), |site| format!("{site}/{device}"))
}

fn devices(status: &Status) -> Rows {
    let mut rows = vec![row!["Device", "State", "Address", "Protocol", "Queued", "In flight"]];
    for device in &status.devices {
        let state = state(DeviceState::from_flag(device.up));
        rows.push(row![
            at_site(&device.site, &device.name),
            state,
            device.address,
            device.protocol,
            device.queued,
            device.in_flight
        ]);
    }
    rows
}

fn links(status: &Status) -> Rows {
    let mut rows = vec![row!["Link", "State", "Peer", "Device", "Waiting"]];
    for link in &status.links {
        let state = if link.up { "up" } else { "DOWN" };
        rows.push(row![link.name, state, link.peer, at_site(&link.site, &link.device), link.outstanding]);
    }
    for client in status.clients.iter().filter(|client| client.links == 0) {
        let state =
            client.gone_since.as_ref().map_or("not seen yet".to_owned(), |time| format!("GONE since {time}"));
        rows.push(row![client.name, state, "", "", ""]);
    }
    rows
}

fn hmis(status: &Status) -> Rows {
    let mut rows = vec![row!["HMI", "Route", "Device", "Connections"]];
    for hmi in &status.hmis {
        rows.push(row![hmi.address, hmi.route, hmi.device, hmi.connections]);
    }
    rows
}

fn refusals(status: &Status) -> Rows {
    let mut rows = vec![row!["Latest refusals", "Times", "HMI", "Device", "Request", "Why"]];
    for last in status.refusals.iter().take(ALERTS_SHOWN) {
        let why = last.reason.as_deref().unwrap_or_default();
        rows.push(row![
            last.time,
            last.count,
            last.hmi,
            at_site(&last.site, &last.device),
            last.request,
            why
        ]);
    }
    rows
}

/// Lists the latest alerts.
fn alerts(events: &[serde_json::Value]) -> Rows {
    let text = |event: &serde_json::Value, field: &str| {
        event.get(field).and_then(|value| value.as_str()).unwrap_or_default().to_owned()
    };
    let mut rows = vec![row!["Latest alerts", "Times", "Stage", "Client", "Peer", "Reason"]];
    for alert in events.iter().filter(|event| text(event, "event") == "alert").take(ALERTS_SHOWN) {
        let count = alert.get("count").and_then(|count| count.as_u64()).unwrap_or(1);
        let [time, stage, client, peer, reason] =
            ["time", "stage", "client", "peer", "reason"].map(|field| text(alert, field));
        rows.push(row![time, count, stage, client, peer, reason]);
    }
    rows
}
