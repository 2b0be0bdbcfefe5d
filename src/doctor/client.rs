//! What `doctor` finds on a client gateway's host: each route, from its link to its device's answer.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use console::Overview;
use files::{List, Network, Source, Text};
use protocols::UnitId;
use shared::config::Listen;
use shared::status::{LinkStatus, SiteStatus};

use super::{Report, check_key};
use crate::lab::Hmi;
use crate::site::Config;

/// A clock that is further off than this makes timed roles end at the wrong time, and logs hard to compare.
const MAX_CLOCK_ERROR_SECONDS: i64 = 60;
/// The first holding register. Any answer of the device's own will do, even an exception.
const READ: [u8; 5] = [3, 0, 0, 0, 1];

const NOT_YET: &str = "the link is not up yet";

/// One route under test.
struct Route<'a> {
    config: &'a Config,
    overview: &'a Overview,
    link: &'a LinkStatus,
    gates: &'a [Gate],
}

/// Whom a route takes, as the configuration says.
#[derive(serde::Deserialize)]
struct Gate {
    listen: String,
    allow_from: Option<List<Text<Network>>>,
}

#[derive(serde::Deserialize)]
struct Gates {
    route: Vec<Gate>,
}

/// Returns the address at which this host reaches a port of its own.
fn reached_at(mut listen: SocketAddr) -> SocketAddr {
    match listen.ip() {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => listen.set_ip(Ipv4Addr::LOCALHOST.into()),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => listen.set_ip(Ipv6Addr::LOCALHOST.into()),
        IpAddr::V4(_) | IpAddr::V6(_) => {}
    }
    listen
}

/// Returns the address that a connection from this host would come from. Nothing is sent.
fn source_for(address: SocketAddr) -> std::io::Result<IpAddr> {
    let any: IpAddr =
        if address.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((any, 0))?;
    socket.connect(address)?;
    Ok(socket.local_addr()?.ip())
}

pub(super) fn check(
    report: &mut Report,
    config: &Config,
    overview: &Overview,
    unit: u8,
) -> anyhow::Result<()> {
    check_key(report, &config.path, overview)?;
    for site in &overview.status.sites {
        if let Some(seconds) =
            site.clock_ahead_seconds.filter(|seconds| seconds.abs() > MAX_CLOCK_ERROR_SECONDS)
        {
            let way = if seconds > 0 { "ahead of" } else { "behind" };
            report.fault(
                format!("the clock of site {} is {} s {way} this host's", site.name, seconds.abs()),
                "set the wrong clock, best by NTP; timed roles end by the server's",
            )?;
        }
    }
    let mut links: Vec<&LinkStatus> = overview.status.links.iter().collect();
    links.sort_by_key(|link| (&link.name, !link.up));
    links.dedup_by_key(|link| &link.name);
    // A file that does not load has been reported already.
    let gates = Source::read(&config.path).and_then(|source| source.parse::<Gates>());
    let gates = gates.map(|gates| gates.route).unwrap_or_default();
    for link in links {
        Route { config, overview, link, gates: &gates }.check(report, unit)?;
    }
    Ok(())
}

impl Route<'_> {
    fn title(&self) -> String {
        let site = self.link.site.as_ref().map(|site| format!("{site}/")).unwrap_or_default();
        format!("route {} to {site}{}", self.link.name, self.link.device)
    }

    fn site(&self) -> Option<&SiteStatus> {
        let sites = &self.overview.status.sites;
        let is_its = |site: &&SiteStatus| {
            self.link.site.as_ref().map_or(site.peer == self.link.peer, |label| site.id == *label)
        };
        sites.iter().find(is_its)
    }

    fn check(&self, report: &mut Report, unit: u8) -> anyhow::Result<()> {
        let title = self.title();
        let status = &self.overview.status;
        if !self.link.up {
            return self.explain_missing_link(report);
        }
        if status.routes.iter().any(|route| route.name == self.link.name && !route.level_held) {
            return report.fault(
                format!("{title}: this client does not hold the role that the route acts in; a grant may have expired"),
                format!("on the server's host, run `modbus-s grant`; or change the route's `level` in {}", self.config.path.display()),
            );
        }
        let device = status
            .devices
            .iter()
            .find(|device| device.name == self.link.device && device.site == self.link.site);
        let obstacle = match self.link.name.parse::<SocketAddr>() {
            Ok(listen) if device.is_some_and(|device| device.protocol == "modbus") => {
                let address = reached_at(listen);
                let source = source_for(address).unwrap_or(address.ip());
                if !self.shuts_out(listen, source) {
                    return self.ask(report, address, unit);
                }
                format!("to have it tried with a read, add {source} to its `allow_from`")
            }
            _ => "only a Modbus/TCP route is tried with a read".to_owned(),
        };
        if device.is_some_and(|device| device.up == Some(false)) {
            return self.explain_dead_device(report);
        }
        report.untested += 1;
        report.note(format!("{title}: the link is up; {obstacle}"))
    }

    /// Whether the route's `allow_from` lacks an address. A read from there would only raise an alert.
    fn shuts_out(&self, listen: SocketAddr, source: IpAddr) -> bool {
        let is_this_route = |route: &&Gate| route.listen.parse().is_ok_and(|Listen(own)| own == listen);
        let networks = self.gates.iter().find(is_this_route).and_then(|route| route.allow_from.as_ref());
        networks.is_some_and(|networks| !networks.iter().any(|Text(network)| network.contains(source)))
    }

    fn explain_missing_link(&self, report: &mut Report) -> anyhow::Result<()> {
        let path = self.config.path.display();
        let cause = self.link.cause.as_deref().unwrap_or(NOT_YET);
        let cure = if cause.contains("does not accept our key") {
            format!(
                "the server's policy has revoked this client, or lacks the public half of `key` in {path}; on the server's host, run `modbus-s reinstate` or `modbus-s add client`, and then reload here"
            )
        } else if cause.contains("not among the pinned keys") {
            format!(
                "`server_key` in {path} names the wrong key; copy the server's public key here, and reload"
            )
        } else if cause.contains("there is no device") {
            format!(
                "give `device` in {path} the name of a [device.NAME] in the server's server.toml, and reload"
            )
        } else if cause.contains("serial port") {
            format!("plug the adapter in, or correct the route's `listen` in {path}")
        } else if cause == NOT_YET {
            "run this again, since a link takes longer on a slow line. If it stays so, run `modbus-s doctor` on the server's host".to_owned()
        } else if cause.contains("refuses the link") {
            format!("make the route in {path} agree with the server's server.toml, and reload")
        } else if self.site().is_some_and(|site| site.dials_in) {
            format!(
                "check that the site's server-gw runs, and that its `connect_to` reaches `listen_for_sites` in {path}"
            )
        } else {
            format!(
                "the port {} is closed or out of reach; start server-gw, open the firewall, or correct `server` in {path}",
                self.link.peer
            )
        };
        report.fault(format!("{} has no link: {cause}", self.title()), cure)
    }

    fn explain_dead_device(&self, report: &mut Report) -> anyhow::Result<()> {
        let device = &self.link.device;
        report.fault(
            format!("{}: the link is up, and the server cannot reach the PLC", self.title()),
            format!("check the PLC's power and cable, and `address` under [device.{device}] in the server's server.toml"),
        )
    }

    /// Sends one read through the route.
    fn ask(&self, report: &mut Report, address: SocketAddr, unit: u8) -> anyhow::Result<()> {
        let title = self.title();
        let answer = Hmi::connect(address, None).and_then(|mut hmi| hmi.ask(UnitId(unit), &READ));
        let after = self.config.overviews()?.into_iter().flatten().next();
        let refusal = after.as_ref().and_then(|after| self.new_refusal(after));
        let wrong_unit = format!(
            "try other unit ids with --unit N, and set the right one in the HMI. If none answers, the PLC hangs, or `protocol` under [device.{}] in server.toml is wrong",
            self.link.device
        );
        match (answer.as_deref(), refusal) {
            (_, Some(reason)) => report.fault(
                format!("{title}: the server refuses a read of holding:0 from unit {unit}: {reason}"),
                "if this client is to read there, run `modbus-s refusals` and `modbus-s allow` on the server's host; else try --unit N",
            ),
            (Ok([0x83, 0x0a]), None) if self.is_device_down(after.as_ref()) => self.explain_dead_device(report),
            (Ok([0x83, 0x0a | 0x0b]), None) => report.fault(format!("{title}: unit {unit} does not answer"), wrong_unit),
            (Ok([0x83, 6]), None) => report.fault(format!("{title}: the device or its queue is busy"), "poll less, and run this again"),
            (Ok([0x83, code]), None) => report.well(format!("{title}: unit {unit} answers, with exception 0x{code:02X} for holding:0")),
            (Ok(_), None) => report.well(format!("{title}: unit {unit} answers")),
            (Err(_), None) if self.is_device_down(after.as_ref()) => self.explain_dead_device(report),
            (Err(error), None) => report.fault(
                format!("{title}: a read from this host got no answer: {error:#}"),
                "try --unit N; if that fails too, `modbus-s status` lists the latest alerts",
            ),
        }
    }

    fn is_device_down(&self, overview: Option<&Overview>) -> bool {
        let mut devices = overview.into_iter().flat_map(|overview| &overview.status.devices);
        devices.any(|device| {
            device.name == self.link.device && device.site == self.link.site && device.up == Some(false)
        })
    }

    /// Returns why the server has refused the read, if the route has more refused reads than before.
    fn new_refusal(&self, after: &Overview) -> Option<String> {
        let refusals = |overview: &Overview| {
            let all = overview
                .status
                .refusals
                .iter()
                .filter(|refusal| refusal.device == self.link.device && refusal.site == self.link.site);
            all.filter(|refusal| refusal.request.contains("holding:0"))
                .map(|refusal| (refusal.time.clone(), refusal.count, refusal.reason.clone()))
                .max()
        };
        let (.., reason) =
            refusals(after).filter(|latest| Some(latest) != refusals(self.overview).as_ref())?;
        Some(reason.unwrap_or("it gives no reason".to_owned()))
    }
}
