//! `modbus-s add site`: a further site for a client gateway, from the folder that the site's `init` wrote.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use files::Name;
use keys::{PrivateKey, PublicKey};
use shared::config::is_loopback;
use toml_edit::{Item, Table};

use super::Location;
use super::change::{Change, Unconfirmed};
use super::draft::{heading, quoted, quoted_list};
use super::edit::Site;
use super::routes::{ClientFile, listen_of, local_ports, written};
use super::transaction::write_like;
use crate::table::{self, row};

/// These keys of a route say how its site is reached, or where it listens. All others are copied as they are.
const REPLACED: [&str; 6] = ["listen", "allow_from", "site", "server", "server_key", "bind"];

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The name that the site is to have here
    name: Name,
    /// The client/ folder that the site's `init` or `add client` wrote
    folder: PathBuf,
    #[command(flatten)]
    location: Location,
}

pub(super) fn run(Arguments { name, folder, location }: &Arguments) -> crate::Verdict {
    let site = Site::open(location)?;
    let [config] = &site.clients[..] else { bail!("name one client's configuration with --config") };
    let own = ClientFile::open(&config.path)?;
    let is_taken = own.document.get("site").is_some_and(|sites| sites.get(&**name).is_some());
    ensure!(!is_taken, "{} has a site {name} already", config.path.display());
    let theirs = ClientFile::open(&their_config(folder)?)?;
    let routes =
        theirs.routes_to_site(None, None).ok().context("the folder's routes lead to several sites")?;
    let first = *routes.first().context("the folder's configuration has no [[route]]")?;
    let server_keys = theirs.keys_of(first)?;
    for route in own.routes() {
        let is_known = own.keys_of(route).is_ok_and(|keys| keys.iter().any(|key| server_keys.contains(key)));
        let known_as = route.get("site").and_then(Item::as_str).map_or(own.server_of(route), str::to_owned);
        ensure!(!is_known, "that is the key of site {known_as}, which has routes here already");
    }

    let mut change = Change::new(&site);
    let mut table = heading("site", name);
    for key in ["server", "bind", "timeout"] {
        table.extend(theirs.setting(first, key).map(|value| format!("{key} = {}\n", written(value))));
    }
    table += &copy_server_keys(&mut change, &own, name, &server_keys)?;
    let key_line = copy_client_key(&mut change, &own, &theirs, first, name)?;
    table += &key_line;
    let (route_tables, directions) = new_routes(&site, &own, &routes, name)?;
    let port_for_sites = if theirs.server_of(first).is_empty() { theirs.port_for_sites() } else { None };
    let ClientFile { mut draft, mut document } = ClientFile::open(&config.path)?;
    match (port_for_sites, own.port_for_sites()) {
        (Some(wanted), None) => {
            document.insert("listen_for_sites", toml_edit::value(wanted.to_string()));
            draft.text = document.to_string();
        }
        (Some(wanted), Some(open))
            if wanted.port() != open.port() || (is_loopback(open) && wanted != open) =>
        {
            crate::warn(format_args!(
                "site {name} expects this gateway at {wanted}, and it listens for sites on {open}"
            ))
        }
        _ => {}
    }
    draft.append(&table);
    for route in &route_tables {
        draft.append(route);
    }
    change.edit_config(config, draft)?;
    change.apply(Unconfirmed::TakeBack)?.report(|| {
        say!("{} now has site {name}.\n\n  {}\n", config.path.display(), directions.replace('\n', "\n  "));
        if key_line.is_empty() {
            say!("The site must know this gateway's own key.");
        } else {
            say!("The site's private key for this gateway was copied. Delete it from {}.", folder.display());
        }
        if port_for_sites.is_some() {
            say!("A site that was refused dials again within 8 minutes, or at once after `modbus-s reload` there.");
        }
        Ok(())
    })
}

/// Returns the configuration in a client's folder. The whole of a site's folder will do too.
fn their_config(folder: &Path) -> anyhow::Result<PathBuf> {
    let places = [folder.to_owned(), folder.join("client.toml"), folder.join("client/client.toml")];
    places
        .into_iter()
        .find(|path| path.is_file())
        .with_context(|| format!("{} has no client.toml", folder.display()))
}

/// Adds a file beside the configuration, under a name that is free.
fn create_beside(
    change: &mut Change<'_>,
    own: &ClientFile,
    file: &str,
    write: impl FnOnce(&Path) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let path = own.draft.source().resolve(file);
    ensure!(
        path.symlink_metadata().is_err(),
        "{} holds another key, and is never overwritten; move it away",
        path.display()
    );
    change.create(&path, write)
}

/// Copies the site's public keys. Returns the line that names them.
fn copy_server_keys(
    change: &mut Change<'_>,
    own: &ClientFile,
    name: &Name,
    keys: &[PublicKey],
) -> anyhow::Result<String> {
    let mut files = Vec::new();
    for (number, key) in (1..).zip(keys) {
        let file = if number == 1 { format!("site-{name}.pub") } else { format!("site-{name}-{number}.pub") };
        // A site that was removed has left its key.
        if !PublicKey::load(&own.draft.source().resolve(&file)).is_ok_and(|present| present == *key) {
            create_beside(change, own, &file, |path| Ok(key.save(path)?))?;
        }
        files.push(file);
    }
    let value = if let [only] = &files[..] { quoted(only) } else { quoted_list(&files) };
    Ok(format!("server_key = {value}\n"))
}

/// Copies the private key that the site has made for its client, unless it has enrolled this gateway's own. Returns
/// the line that names it, or nothing.
fn copy_client_key(
    change: &mut Change<'_>,
    own: &ClientFile,
    theirs: &ClientFile,
    route: &Table,
    name: &Name,
) -> anyhow::Result<String> {
    let key_file =
        |file: &ClientFile, item: Option<&Item>| Some(file.draft.source().resolve(item?.as_str()?));
    let of_site = theirs.site_of(route).and_then(|site| site.get("key"));
    let their_file = key_file(theirs, of_site.or(theirs.document.get("key"))).filter(|path| path.is_file());
    let Some(their_file) = their_file else { return Ok(String::new()) };
    let own_file = key_file(own, own.document.get("key")).filter(|path| path.is_file());
    let contents = std::fs::read(&their_file).with_context(|| their_file.display().to_string())?;
    if own_file.as_ref().is_some_and(|path| std::fs::read(path).is_ok_and(|own| own == contents)) {
        return Ok(String::new());
    }
    let file = format!("site-{name}-client.key");
    let line = format!("key = {}\n", quoted(&file));
    if std::fs::read(own.draft.source().resolve(&file)).is_ok_and(|present| present == contents) {
        return Ok(line);
    }
    create_beside(change, own, &file, |path| {
        match &own_file {
            // The gateway may run as another user, who owns its present key.
            Some(model) => write_like(model, path, &contents)?,
            None => keys::create_file(path, str::from_utf8(&contents)?, 0o600)?,
        }
        PrivateKey::load(path)
            .map(drop)
            .with_context(|| format!("{} is no private key", their_file.display()))
    })?;
    Ok(line)
}

/// Returns the tables of the new routes, and where to point the HMIs. They listen as the last route here does.
fn new_routes(
    site: &Site,
    own: &ClientFile,
    routes: &[&Table],
    name: &Name,
) -> anyhow::Result<(Vec<String>, String)> {
    let mut ports = local_ports(site)?;
    let model = own.routes().filter_map(|route| Some((route, listen_of(route)?))).last();
    let mut tables = Vec::new();
    let mut rows = vec![row!["Point the HMI at", "For device"]];
    for &route in routes {
        let wanted = listen_of(route).context("the folder has a route on a serial port; add that by hand")?;
        // Who may use this gateway is for its own operator to say, and not for a site's folder.
        let first = model.map_or((Ipv4Addr::LOCALHOST, wanted.port()).into(), |(_, listen)| listen);
        let listen = SocketAddr::new(first.ip(), ports.take(first.port())?);
        let mut table = format!("[[route]]\nlisten = \"{listen}\"\n");
        if let Some(hmis) = model.and_then(|(model, _)| model.get("allow_from")?.as_value()) {
            table += &format!("allow_from = {}\n", written(hmis));
        }
        table += &format!("site = {}\n", quoted(name));
        for (key, item) in route.iter().filter(|(key, _)| !REPLACED.contains(key)) {
            table.extend(
                item.as_value().map(|value| format!("{} = {}\n", toml_edit::Key::new(key), written(value))),
            );
        }
        tables.push(table);
        rows.push(row![listen, route.get("device").and_then(Item::as_str).unwrap_or_default()]);
    }
    Ok((tables, table::render(&rows)))
}
