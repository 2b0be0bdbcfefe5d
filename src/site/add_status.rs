//! `modbus-s add status`: a port on which HMIs read the client gateway's own state.

use std::net::SocketAddr;

use anyhow::{Context, bail, ensure};
use toml_edit::Item;

use super::Location;
use super::change::{Change, Unconfirmed};
use super::edit::Site;
use super::routes::{ClientFile, listen_of, local_ports, written};

/// The port below the first one that `init` gives to a route.
const USUAL_PORT: u16 = 5019;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// [default: the first that is free, from 5019]
    #[arg(long)]
    port: Option<u16>,
    #[command(flatten)]
    location: Location,
}

pub(super) fn run(Arguments { port, location }: &Arguments) -> crate::Verdict {
    let site = Site::open(location)?;
    let [config] = &site.clients[..] else { bail!("name one client's configuration with --config") };
    let path = config.path.display();
    let file = ClientFile::open(&config.path)?;
    let present = file.all_routes().filter(|route| route.contains_key("status")).find_map(listen_of);
    if let Some(listen) = present {
        bail!("HMIs read the gateway's state at {listen} already");
    }
    // It listens as the last route does, and so admits no further HMI.
    let model = file.routes().filter_map(|route| Some((route, listen_of(route)?))).last();
    let (model, last) = model.with_context(|| format!("{path} has no [[route]] with a port to follow"))?;
    let free = local_ports(&site)?.take(port.unwrap_or(USUAL_PORT))?;
    ensure!(port.is_none_or(|port| port == free), "a route has that port, or has had it");
    let listen = SocketAddr::new(last.ip(), free);
    let mut table = format!("[[route]]\nlisten = \"{listen}\"\nstatus = true\n");
    if let Some(hmis) = model.get("allow_from").and_then(Item::as_value) {
        table += &format!("allow_from = {}\n", written(hmis));
    }
    let mut draft = file.draft;
    draft.append(&table);
    let mut change = Change::new(&site);
    change.edit_config(config, draft)?;
    change.apply(Unconfirmed::TakeBack)?.report(|| {
        say!("HMIs read the gateway's state at {listen}.");
        Ok(())
    })
}
