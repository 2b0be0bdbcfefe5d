//! A policy's clients as the commands see them: by name, and with the routes of theirs that are on this host.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use anyhow::Context;
use files::{List, Name, Source, Text};
use keys::PublicKey;
use policy::{Client, Policy};
use protocols::LevelChoice;
use serde::Deserialize;

/// The parts of a `client.toml` that tell how its routes act.
#[derive(Deserialize)]
struct ClientText {
    key: String,
    server_key: Option<List<String>>,
    #[serde(default)]
    site: BTreeMap<Name, SiteText>,
    route: Vec<RouteText>,
}

#[derive(Deserialize)]
struct SiteText {
    key: Option<String>,
    server_key: List<String>,
}

#[derive(Deserialize)]
struct RouteText {
    site: Option<Name>,
    server_key: Option<List<String>>,
    /// A route for the gateway's status has none.
    device: Option<Name>,
    level: Option<Text<LevelChoice>>,
}

/// The routes that the configurations beside a policy have to its site.
pub(crate) struct Routes(Vec<Route>);

struct Route {
    /// The name of its key's file, without the ending.
    key: String,
    device: Name,
    level: LevelChoice,
}

/// Finds a client. The error says which clients there are.
pub(crate) fn client_in<'a>(policy: &'a Policy, name: &Name) -> anyhow::Result<&'a Client> {
    policy.client(name).with_context(|| {
        let names: Vec<&str> = policy.clients().map(|client| &*client.name).collect();
        if policy.revoked_clients().any(|client| client.name == *name) {
            format!("client {name} is revoked; `modbus-s reinstate {name}` lets it in again")
        } else {
            format!("the policy has no client {name}; it has {}", names.join(", "))
        }
    })
}

/// Returns the client configurations in a folder as `init` lays it out.
pub(crate) fn configs_in(folder: &Path) -> Vec<PathBuf> {
    let entries = folder.join("clients").read_dir().into_iter().flatten().flatten();
    let others: BTreeSet<PathBuf> = entries.map(|entry| entry.path()).collect();
    let folders = [folder.to_owned(), folder.join("client")].into_iter().chain(others);
    folders.map(|folder| folder.join("client.toml")).filter(|path| path.is_file()).collect()
}

fn stem(file: &str) -> String {
    Path::new(file).file_stem().unwrap_or_default().to_string_lossy().into_owned()
}

/// Returns the public key of the server whose configuration stands beside a policy, if that is at hand.
fn server_key(policy: &Path) -> Option<PublicKey> {
    #[derive(Deserialize)]
    struct Named {
        key: String,
    }
    let source = Source::read(&policy.with_file_name("server.toml")).ok()?;
    PublicKey::load(&source.resolve(&source.parse::<Named>().ok()?.key).with_extension("pub")).ok()
}

impl Routes {
    /// Reads the routes of the site that a policy belongs to. A configuration that cannot be read tells nothing.
    pub(crate) fn beside(policy: &Path) -> Self {
        let folder = std::path::absolute(policy).unwrap_or_default().with_file_name("");
        let mut configs = configs_in(&folder);
        if folder.ends_with("server") {
            configs.extend(configs_in(&folder.join("..")));
        }
        let site_key = server_key(policy);
        let mut routes = Vec::new();
        for source in configs.iter().filter_map(|path| Source::read(path).ok()) {
            let Ok(text) = source.parse::<ClientText>() else { continue };
            for RouteText { site, server_key, device, level } in text.route {
                let Some(device) = device else { continue };
                let site = site.and_then(|name| text.site.get(&name));
                let pinned =
                    site.map(|site| &site.server_key).or(server_key.as_ref()).or(text.server_key.as_ref());
                let may_be_ours = |file: &String| match (PublicKey::load(&source.resolve(file)), &site_key) {
                    (Ok(key), Some(ours)) => key == *ours,
                    _ => true,
                };
                if pinned.is_some_and(|files| files.iter().any(may_be_ours)) {
                    let key = stem(site.and_then(|site| site.key.as_ref()).unwrap_or(&text.key));
                    routes.push(Route {
                        key,
                        device,
                        level: level.map(|Text(level)| level).unwrap_or_default(),
                    });
                }
            }
        }
        Self(routes)
    }

    /// Returns each `level` that a client's routes have, to one device or to any. It is empty if none is known.
    pub(crate) fn levels(&self, client: &Client, device: Option<&Name>) -> BTreeSet<LevelChoice> {
        let is_its_key = |key: &str| {
            key == &*client.name || client.key_files.get_ref().iter().any(|file| stem(file) == key)
        };
        let own = self.0.iter().filter(|route| is_its_key(&route.key));
        own.filter(|route| device.is_none_or(|device| route.device == *device))
            .map(|route| route.level)
            .collect()
    }

    /// Returns the levels of a client's routes, or where none is known, every word that a route may have.
    pub(crate) fn possible_levels(&self, client: &Client) -> BTreeSet<LevelChoice> {
        let known = self.levels(client, None);
        if known.is_empty() {
            [LevelChoice::Any, LevelChoice::Highest, LevelChoice::Lowest].into()
        } else {
            known
        }
    }
}
