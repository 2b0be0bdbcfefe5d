//! `modbus-s set`: changes one key of a gateway's configuration.

use anyhow::{Context, bail, ensure};
use toml_edit::{Item, Key, TableLike, Value};

use super::Location;
use super::change::{Change, Unconfirmed};
use super::draft::Draft;
use super::edit::Site;
use super::excision::remove_item;

#[derive(clap::Args)]
#[command(
    after_help = "Where a folder has both gateways' files, it edits server.toml, unless the key is a client's alone."
)]
pub(crate) struct Arguments {
    /// Such as syslog, device.tank.timeout or site.north.timeout
    key: String,
    /// A text, a number, true or false, or a list as TOML writes it
    #[arg(required_unless_present = "unset")]
    value: Option<String>,
    /// Take the key out, so that its default holds
    #[arg(long, conflicts_with = "value")]
    unset: bool,
    #[command(flatten)]
    location: Location,
}

/// Only `client.toml` has these keys.
const CLIENT_KEYS: [&str; 4] = ["site", "server", "server_key", "listen_for_sites"];

/// Reads a value as TOML would, and as a text if it is none of TOML's.
fn value_of(text: &str) -> Value {
    match text.parse() {
        Ok(Value::Float(_) | Value::Datetime(_)) | Err(_) => text.into(),
        Ok(value) => value,
    }
}

/// Sets a table's key. A comment beside it stays.
pub(super) fn set_value(table: &mut dyn TableLike, key: &str, mut value: Value) {
    match table.get_mut(key).and_then(Item::as_value_mut) {
        Some(present) => {
            *value.decor_mut() = present.decor().clone();
            *present = value;
        }
        None => drop(table.insert(key, Item::Value(value))),
    }
}

pub(crate) fn run(Arguments { key, value, location, .. }: &Arguments) -> crate::Verdict {
    let parts = Key::parse(key).ok().context("the key is none that TOML has")?;
    let (last, tables) = parts.split_last().context("name a key")?;
    let site = Site::open(location)?;
    let is_for_client = parts.first().is_some_and(|first| CLIENT_KEYS.contains(&first.get()));
    let config = match (&site.server, &site.clients[..]) {
        (Some(server), _) if !is_for_client => server,
        (_, [client]) => client,
        _ => bail!("name one client's configuration with --config"),
    };
    let path = config.path.display();
    let mut draft = Draft::open(&config.path)?;
    // A change is checked only if the file loads here. A misspelt key must not wait for the next start to show.
    config.check(&draft.source()).with_context(|| format!("{path} does not load on this host"))?;
    let mut document = draft.document()?;
    let mut table: &mut dyn TableLike = document.as_table_mut();
    for name in tables {
        let inner = table.get_mut(name.get()).and_then(Item::as_table_like_mut);
        table = inner.with_context(|| {
            format!("{path} has no table `{}` there; a [[route]] is edited by hand", name.get())
        })?;
    }
    if table.get(last.get()).is_some_and(|item| !item.is_value()) {
        bail!("`{key}` is a whole table of {path}");
    }
    if let Some(value) = value {
        set_value(table, last.get(), value_of(value));
        draft.text = document.to_string();
    } else {
        let parents: Vec<&str> = tables.iter().map(Key::get).collect();
        ensure!(remove_item(&mut draft, &parents, last.get())?, "{path} has no `{key}`");
    }
    let mut change = Change::new(&site);
    change.edit_config(config, draft)?;
    change.apply(Unconfirmed::TakeBack)?.report(|| {
        say!("{path} {} `{key}`.", if value.is_some() { "has the new" } else { "no longer has" });
        Ok(())
    })
}
