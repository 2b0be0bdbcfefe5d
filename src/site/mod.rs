//! The configurations that are on this host, and the commands that change them.

pub mod access;
pub mod add;
mod change;
mod client;
mod device;
mod draft;
mod edit;
pub mod init;
pub mod reload;
mod routes;
mod transaction;

use std::path::{Path, PathBuf};

use anyhow::ensure;
use files::Source;

/// Where the Debian package and the container image have them.
const USUAL_FOLDER: &str = "/etc/modbus-s";

#[derive(clap::Args)]
pub struct Location {
    /// A gateway's configuration, or a folder as `init` lays it out [default: this folder, else /etc/modbus-s]
    #[arg(long, value_name = "FILE_OR_DIR", visible_alias = "dir")]
    pub config: Option<PathBuf>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Side {
    Server,
    Client,
}

#[derive(Clone)]
pub struct Config {
    pub path: PathBuf,
    pub side: Side,
}

impl Location {
    /// The server's comes first. There is at least one.
    pub fn configs(&self) -> anyhow::Result<Vec<Config>> {
        let found = match &self.config {
            Some(path) if path.is_dir() => in_folder(path),
            Some(path) => vec![Config { side: side_of(&Source::read(path)?), path: path.clone() }],
            None => Some(in_folder(Path::new("")))
                .filter(|found| !found.is_empty())
                .unwrap_or_else(|| in_folder(Path::new(USUAL_FOLDER))),
        };
        ensure!(
            !found.is_empty(),
            "there is no server.toml or client.toml here; name one, or its folder, with --config"
        );
        Ok(found)
    }

    /// Someone who works in a site's `server` folder means the site, with its clients.
    fn widened(&self) -> Self {
        let is_in_server = std::env::current_dir().is_ok_and(|here| here.ends_with("server"))
            && Path::new("server.toml").is_file();
        let site = Path::new("..");
        let others = ["../server.toml", "../client.toml", "client.toml"];
        let is_of_a_site = is_in_server && !others.iter().any(|path| Path::new(path).exists());
        Self { config: self.config.clone().or(is_of_a_site.then(|| site.to_owned())) }
    }
}

fn in_folder(folder: &Path) -> Vec<Config> {
    let mut others: Vec<_> =
        folder.join("clients").read_dir().into_iter().flatten().flatten().map(|entry| entry.path()).collect();
    others.sort();
    let servers =
        [folder.to_owned(), folder.join("server")].map(|folder| (folder.join("server.toml"), Side::Server));
    let clients = [folder.to_owned(), folder.join("client")].into_iter().chain(others);
    let all = servers.into_iter().chain(clients.map(|folder| (folder.join("client.toml"), Side::Client)));
    all.filter(|(path, _)| path.is_file()).map(|(path, side)| Config { path, side }).collect()
}

/// By its text, since it may not parse.
fn side_of(source: &Source) -> Side {
    let has_routes =
        source.text().lines().any(|line| line.trim_start_matches(['[', ' ', '\t']).starts_with("route"));
    if has_routes { Side::Client } else { Side::Server }
}
