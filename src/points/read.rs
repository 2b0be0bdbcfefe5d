//! `modbus-s points read`.

use std::net::ToSocketAddrs;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, anyhow, bail, ensure};
use files::{Name, Source};
use policy::{Map, Point, Policy};
use protocols::{Space, UnitId, Variant};
use shared::config::HostPort;

use crate::lab::Hmi;
use crate::site::{Location, Side};
use crate::table::{self, row};

#[derive(clap::Args)]
#[command(after_help = "It sends only reads. Exit status: 0 if every point was read, else 1.")]
pub(crate) struct Arguments {
    /// A device, or some of its points: tank, tank/dose or 'tank/pump*'
    #[arg(value_name = "DEVICE[/PATTERN]")]
    points: String,
    /// A route's port, or the device itself; either speaks Modbus/TCP
    #[arg(long, value_name = "HOST:PORT")]
    via: HostPort,
    /// The unit of the points for which the map names none
    #[arg(long, value_name = "N", default_value = "1")]
    unit: u8,
    /// The map, on a host that has no server gateway [default: as the site's policy names it]
    #[arg(long, value_name = "FILE")]
    map: Option<PathBuf>,
    #[command(flatten)]
    location: Location,
}

/// Returns the device's map, and how the device departs from the specification.
fn load(arguments: &Arguments, device: &Name) -> anyhow::Result<(Map, Variant)> {
    if let Some(path) = &arguments.map {
        return Ok((Map::parse(device, Source::read_table(path)?)?, Variant::STRICT));
    }
    let server = arguments.location.configs()?.into_iter().find(|config| config.side == Side::Server);
    let server =
        server.context("there is no server.toml here; name it with --config, or the map with --map")?;
    let (policy, devices) = server_gw::load_devices(&Source::read(&server.path)?)?;
    let policy = Policy::parse(&Source::read(&policy)?)?;
    let map = policy
        .maps()
        .of(device)
        .with_context(|| format!("device {device} has no map; `modbus-s points import` makes one"))?;
    let variant = devices.get(device).map(|device| device.variant().clone()).unwrap_or_default();
    Ok((Map::parse(device, map.source().clone())?, variant))
}

pub(crate) fn run(arguments: &Arguments) -> crate::Verdict {
    let (device, pattern) = arguments.points.split_once('/').unwrap_or((&arguments.points, "*"));
    let (map, variant) = load(arguments, &device.parse().map_err(|cause| anyhow!("`{device}`: {cause}"))?)?;
    let mut points: Vec<&Arc<Point>> = map.matching(pattern).collect();
    ensure!(!points.is_empty(), "`{}` matches no point", arguments.points);
    ensure!(points.iter().all(|point| point.reference().is_some()), "this reads only Modbus devices");
    points.sort_by_key(|point| (point.unit(), point.region(), point.address()));
    let address = arguments.via.as_str().to_socket_addrs()?.next().context("the host has no address")?;
    let mut hmi = Hmi::connect(address, None)?;
    let mut rows = vec![row!["Point", "Value", "Address", "Reference", "Raw", "Bounds"]];
    let mut unread = points.len();
    let mut ending = None;
    for point in points {
        let (value, raw, bounds) =
            match read(&mut hmi, point, point.unit().unwrap_or(UnitId(arguments.unit)), &variant) {
                Ok(Ok(cells)) => {
                    unread -= 1;
                    let raw: Vec<String> = cells.iter().map(|cell| format!("{cell:04X}")).collect();
                    let mark = if point.is_out_of_bounds(&cells) { "OUTSIDE " } else { "" };
                    (
                        point.value_in(&cells).unwrap_or_default(),
                        raw.join(" "),
                        format!("{mark}{}", point.bounds().unwrap_or_default()),
                    )
                }
                Ok(Err(code)) => {
                    (format!("exception 0x{code:02X}"), String::new(), point.bounds().unwrap_or_default())
                }
                Err(error) => {
                    ending = Some(format!("{}: {error:#}", point.name()));
                    break;
                }
            };
        rows.push(row![
            point.name(),
            value,
            point.address(),
            point.reference().unwrap_or_default(),
            raw,
            bounds
        ]);
    }
    say!("{}", table::render(&rows));
    if unread > 0 {
        let cause =
            ending.map(|cause| format!(" It stopped at {}.", files::printable(&cause))).unwrap_or_default();
        say!("\n{unread} point(s) could not be read.{cause}");
    }
    Ok(unread == 0)
}

/// Reads one point by itself, so that an address which the device lacks costs no other. Returns the contents of its
/// addresses, or the exception code.
fn read(
    hmi: &mut Hmi,
    point: &Point,
    unit: UnitId,
    variant: &Variant,
) -> anyhow::Result<Result<Vec<u16>, u8>> {
    let region = point.region();
    let function = match region.space {
        Space::Coil => 1,
        Space::Discrete => 2,
        Space::Input => 4,
        _ => 3,
    };
    let is_wide = function >= 3 && variant.wide_bank(region.first).is_some();
    let [first, count] =
        [region.first as u16, if is_wide { 1 } else { region.count() as u16 }].map(u16::to_be_bytes);
    match hmi.ask(unit, &[[function].as_slice(), &first, &count].concat())?.as_slice() {
        [0x80..=0xff, code] => Ok(Err(*code)),
        [1 | 2, 1, bits] if function <= 2 => Ok(Ok(vec![u16::from(bits & 1)])),
        [own @ (3 | 4), _, data @ ..] if *own == function && data.len() == 2 * region.count() => {
            Ok(Ok(data.as_chunks().0.iter().copied().map(u16::from_be_bytes).collect()))
        }
        _ => bail!("the reply does not fit the request"),
    }
}
