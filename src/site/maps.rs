//! Puts a device's new map in force.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, ensure};
use files::{Name, Source};
use policy::Policy;

use super::Location;
use super::change::{Change, Unconfirmed};
use super::draft::Draft;
use super::edit::Site;
use super::set::set_value;

/// At most this many changes of rights are printed.
const MAX_CHANGES: usize = 20;

/// A map that has been made from a sheet.
pub(crate) struct NewMap<'a> {
    pub(crate) text: String,
    /// Where the user wants it.
    pub(crate) out: Option<&'a Path>,
    pub(crate) sheet: &'a Path,
}

/// The part of a policy that names its maps. It can be read even if a map cannot.
#[derive(serde::Deserialize)]
struct Named {
    #[serde(default)]
    points: BTreeMap<Name, String>,
}

/// Returns the path of each map that a policy names.
pub(super) fn paths_in(policy: &Source) -> BTreeMap<Name, PathBuf> {
    let named = policy.parse::<Named>().map(|named| named.points).unwrap_or_default();
    named.into_iter().map(|(device, file)| (device, policy.resolve(&file))).collect()
}

fn is_same_file(one: &Path, other: &Path) -> bool {
    one.canonicalize().is_ok_and(|one| other.canonicalize().is_ok_and(|other| one == other))
}

pub(crate) fn put_in_force(
    location: &Location,
    device: &Name,
    map: NewMap<'_>,
    summary: &str,
) -> crate::Verdict {
    let site = Site::open(location).context("to print the map and touch no site, give `--out -`")?;
    let (_, devices) = server_gw::load_devices(&Source::read(&site.server()?.path)?)?;
    let names: Vec<&str> = devices.keys().map(|name| &**name).collect();
    ensure!(devices.contains_key(device), "the server has no device {device}; it has {}", names.join(", "));
    let mut policy = site.policy()?;
    let old = Policy::parse(&policy.source());
    let mut paths = paths_in(&policy.source());
    let current = paths.remove(device);
    let path = map.out.map(Path::to_owned).or(current.clone());
    let path = path.unwrap_or_else(|| policy.path.with_file_name(format!("{device}.csv")));
    let is_current = current.as_ref().is_some_and(|current| is_same_file(current, &path));
    let is_shared = paths.values().any(|other| is_same_file(other, &path));
    ensure!(
        !path.exists() || (is_current && !is_shared && !is_same_file(&path, map.sheet)),
        "{} is not the map of {device} alone, and is never overwritten; name another file with --out",
        path.display()
    );
    if !is_current {
        name_map(&mut policy, device, &path)?;
    }
    let mut change = Change::new(&site);
    change.write_map(device, &path, &map.text, &policy.path)?;
    let new = change.edit_policy(policy)?;
    let now = SystemTime::now();
    // A first map only takes rights away, and the summary says enough about that.
    if current.is_some() && old.is_err() {
        crate::warn(
            "the policy does not load with the old map, so what this allows or denies cannot be told",
        );
    }
    let changes = match old {
        Ok(old) if current.is_some() => old.at(now).diff(&new.at(now)),
        _ => Vec::new(),
    };
    change.apply(Unconfirmed::TakeBack)?.report(|| {
        say!("{} is the map of {device}: {summary}.", path.display());
        for change in changes.iter().take(MAX_CHANGES) {
            say!("  {}: {change}", change.who);
        }
        if changes.len() > MAX_CHANGES {
            say!("  ... and {} more changes", changes.len() - MAX_CHANGES);
        }
        say!("Check it against the device: modbus-s points read {device} --via HOST:PORT");
        Ok(())
    })
}

/// Enters a map under the policy's `[points]`, by its path from the policy's folder if it lies in that.
fn name_map(policy: &mut Draft, device: &Name, path: &Path) -> anyhow::Result<()> {
    let folder = policy.path.with_file_name(".").canonicalize()?;
    let name = path.file_name().context("--out names no file")?;
    let whole = path
        .with_file_name(".")
        .canonicalize()
        .with_context(|| format!("cannot write {}", path.display()))?
        .join(name);
    let file =
        whole.strip_prefix(&folder).unwrap_or(&whole).to_str().context("the map's path is not UTF-8")?;
    let mut document = policy.document()?;
    match document.get_mut("points").and_then(toml_edit::Item::as_table_like_mut) {
        Some(points) => {
            set_value(points, device, file.into());
            policy.text = document.to_string();
        }
        None => policy.append(&format!(
            "[points]\n{} = {}\n",
            toml_edit::Key::new(&**device),
            super::draft::quoted(file)
        )),
    }
    Ok(())
}
