//! Finds whom an earlier configuration trusts that the present one does not.

use std::collections::{BTreeMap, BTreeSet};

use files::printable;
use toml_edit::{DocumentMut, Item, Value};

use super::without_pin;
use crate::site::routes::strings;

/// These keys name what a gateway trusts.
const TRUST: [&str; 4] = ["key", "server_key", "client_ca", "allow_from"];

/// The texts of each key of one table.
type Texts = BTreeMap<String, BTreeSet<String>>;

/// Adds a value's tables to `found`. A table in a list goes by its `listen`, since its position may change.
fn collect(name: &str, value: &Value, found: &mut BTreeMap<String, Texts>) {
    if let Some(table) = value.as_inline_table() {
        let texts_of = |value| strings(value).into_iter().map(str::to_owned).collect();
        found
            .entry(name.to_owned())
            .or_default()
            .extend(table.iter().map(|(key, value)| (key.to_owned(), texts_of(value))));
        for (key, inner) in table {
            collect(&format!("{name}.{key}"), inner, found);
        }
    }
    for entry in value.as_array().into_iter().flatten() {
        let text = |key| entry.as_inline_table()?.get(key)?.as_str();
        let [listen, protocol] = ["listen", "protocol"].map(|key| text(key).unwrap_or_default());
        collect(&format!("{name} {listen} {protocol}"), entry, found);
    }
}

fn tables_of(configuration: &str) -> BTreeMap<String, Texts> {
    let document: DocumentMut = configuration.parse().unwrap_or_default();
    let mut found = BTreeMap::new();
    if let Ok(value) = Item::Table(document.into_table()).into_value() {
        collect("", &value, &mut found);
    }
    found
}

/// Says which keys, authorities and HMIs `before` would trust again, and which revocation lists it would drop.
pub(super) fn trusted_again(now: &str, before: &str) -> Vec<String> {
    let now = tables_of(now);
    let mut deeds = BTreeSet::new();
    let before = tables_of(before);
    for (name, earlier) in &before {
        let present = now.get(name);
        // A table that comes back whole, such as a route, is held against all that are there.
        let peers: Vec<&Texts> = present.map_or_else(|| now.values().collect(), |present| vec![present]);
        for key in TRUST {
            let is_lost = |text: &&String| {
                !peers.iter().any(|peer| peer.get(key).is_some_and(|texts| texts.contains(*text)))
            };
            // A table that loses its own value falls back on the one at the top of the file.
            let is_overridden = present.is_some_and(|present| present.contains_key(key));
            let inherited = if is_overridden { before.get("").and_then(|top| top.get(key)) } else { None };
            let lost = earlier.get(key).or(inherited).into_iter().flatten().filter(is_lost);
            deeds.extend(lost.map(|text| format!("bring {} back into `{key}`", without_pin(text))));
        }
        let Some(present) = present else { continue };
        if present.contains_key("allow_from") && !earlier.contains_key("allow_from") {
            deeds.insert("drop an `allow_from`, and so admit every program on this host".to_owned());
        }
        let is_dropped = |file: &&String| earlier.get("crl").is_none_or(|files| !files.contains(*file));
        let dropped = present.get("crl").into_iter().flatten().filter(is_dropped);
        deeds.extend(dropped.map(|file| format!("drop the revocation list {file}")));
    }
    deeds.iter().map(|deed| printable(deed)).collect()
}

#[cfg(test)]
mod tests {
    use super::trusted_again;

    #[test]
    fn each_table_is_held_against_its_own_present_self() {
        let ports = |first: &str, second: &str| {
            format!("[[x]]\nlisten = 'a'\n{first}\n[[x]]\nlisten = 'b'\n{second}")
        };
        let hmis = "allow_from = ['1', '2']";
        for (now, before, deed) in [
            (
                format!("key = 'old'\n{}", ports("key = 'new'", "")),
                format!("key = 'old'\n{}", ports("", "")),
                "bring old back into `key`",
            ),
            (ports("crl = 'c'", "crl = 'c'"), ports("crl = 'c'", ""), "drop the revocation list c"),
            (ports(hmis, "allow_from = '1'"), ports(hmis, hmis), "bring 2 back into `allow_from`"),
            (
                ports(hmis, hmis),
                ports(hmis, ""),
                "drop an `allow_from`, and so admit every program on this host",
            ),
            (
                "[site.a]\nkey = 'k'".to_owned(),
                "[site.b]\nkey = 'pkcs11:pin'".to_owned(),
                "bring (a token) back into `key`",
            ),
        ] {
            assert_eq!(trusted_again(&now, &before), [deed]);
        }
        assert!(trusted_again(&format!("[[x]]\nlisten = 'b'\n{hmis}"), &ports(hmis, hmis)).is_empty());
    }
}
