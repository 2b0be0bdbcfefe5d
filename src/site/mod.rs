//! The configurations that are on this host, and the commands that change them.

pub(crate) mod access;
pub(crate) mod add;
mod add_site;
mod add_status;
pub(crate) mod allow;
mod change;
mod client;
mod device;
mod draft;
mod edit;
mod excision;
pub(crate) mod history;
pub(crate) mod init;
mod lists;
pub(crate) mod maps;
pub(crate) mod mode;
pub(crate) mod recover;
pub(crate) mod refusals;
pub(crate) mod reload;
pub(crate) mod remove;
mod remove_rule;
mod routes;
pub(crate) mod set;
mod transaction;

use std::path::{Path, PathBuf};

use anyhow::ensure;
use files::{List, Name, RoleName, Source};

/// The folder in which the Debian package and the container image have their configurations.
pub(crate) const USUAL_FOLDER: &str = "/etc/modbus-s";

#[derive(clap::Args)]
pub(crate) struct Location {
    /// A gateway's configuration, or a folder as `init` lays it out [default: this folder, else /etc/modbus-s]
    #[arg(long, value_name = "FILE_OR_DIR", visible_alias = "dir")]
    pub config: Option<PathBuf>,
}

/// Which of the two gateways a configuration is for.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Side {
    Server,
    Client,
}

/// A gateway's configuration on this host.
#[derive(Clone)]
pub(crate) struct Config {
    pub path: PathBuf,
    pub side: Side,
}

impl Location {
    /// Returns the configurations that are meant, with the server's first. There is at least one.
    pub(crate) fn configs(&self) -> anyhow::Result<Vec<Config>> {
        let found = match &self.config {
            Some(path) if path.is_dir() => in_folder(path),
            Some(path) => vec![Config { side: side_of(&Source::read(path)?), path: path.clone() }],
            None => match in_folder(Path::new("")) {
                here if here.is_empty() => in_folder(Path::new(USUAL_FOLDER)),
                here => here,
            },
        };
        ensure!(
            !found.is_empty(),
            "there is no server.toml or client.toml here; name one, or its folder, with --config"
        );
        Ok(found)
    }

    /// Returns the whole site for someone who works in its `server` folder, so that the clients are found too.
    fn widened(&self) -> Self {
        let is_in_server = std::env::current_dir().is_ok_and(|here| here.ends_with("server"))
            && Path::new("server.toml").is_file();
        let others = ["../server.toml", "../client.toml", "client.toml"];
        let is_of_a_site = is_in_server && !others.iter().any(|path| Path::new(path).exists());
        if self.config.is_none() && is_of_a_site {
            return Self { config: Some("..".into()) };
        }
        Self { config: self.config.clone() }
    }
}

/// Returns each Modbus/TCP Security port of a server's configuration, with each role that its certificates may name.
fn tls_roles(config: &str) -> Vec<(String, Name)> {
    #[derive(serde::Deserialize)]
    struct Port {
        listen: String,
        roles: List<RoleName>,
    }
    #[derive(serde::Deserialize)]
    struct Named {
        tls: Vec<Port>,
    }
    let ports =
        Source::new(Path::new(""), config).parse::<Named>().map(|named| named.tls).unwrap_or_default();
    let mut roles = Vec::new();
    for port in ports {
        roles.extend(port.roles.iter().map(|RoleName(role)| (port.listen.clone(), role.clone())));
    }
    roles
}

impl Config {
    /// Returns the clients of the site's folder that this client's configuration lies in.
    fn neighbours(&self) -> Vec<Self> {
        let Ok(own) = self.path.canonicalize() else { return Vec::new() };
        // The path is `SITE/client/client.toml`, or `SITE/clients/NAME/client.toml`.
        let mut sites = own.ancestors().skip(2).take(2).map(in_folder);
        let mut configs =
            sites.find(|configs| configs.iter().any(|config| config.path == own)).unwrap_or_default();
        configs.retain(|config| config.side == Side::Client);
        configs
    }
}

fn in_folder(folder: &Path) -> Vec<Config> {
    let servers = [folder.to_owned(), folder.join("server")].map(|folder| folder.join("server.toml"));
    let servers =
        servers.into_iter().filter(|path| path.is_file()).map(|path| Config { path, side: Side::Server });
    let clients =
        crate::clients::configs_in(folder).into_iter().map(|path| Config { path, side: Side::Client });
    servers.chain(clients).collect()
}

/// Tells which gateway a configuration is for. It goes by the text, since that may not parse.
fn side_of(source: &Source) -> Side {
    let has_routes =
        source.text().lines().any(|line| line.trim_start_matches(['[', ' ', '\t']).starts_with("route"));
    if has_routes { Side::Client } else { Side::Server }
}
