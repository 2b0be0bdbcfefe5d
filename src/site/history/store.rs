//! The versions of one gateway's files that have been put in force, kept beside its configuration.

use std::collections::BTreeMap;
use std::io::Write;
use std::path::{Component, Path, PathBuf};

use anyhow::Context;
use files::{FileError, Source};
use policy::Policy;
use serde::{Deserialize, Serialize};
use toml_edit::{DocumentMut, Item};

use crate::site::Config;

/// At most this many versions are kept.
const MAX_KEPT: usize = 200;

/// One version of a gateway's files.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Version {
    /// When it was put in force, in RFC 3339. The gateways of one change have the same.
    pub(super) time: String,
    pub(super) account: String,
    /// The command that made it.
    pub(super) cause: String,
    /// The time of the version that it has brought back, if it is an undo.
    pub(super) restores: Option<String>,
    pub(super) files: Files,
}

/// A configuration, and the policy and the maps that it names.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Files {
    /// The policy's path, if it is a server's.
    pub(super) policy: Option<PathBuf>,
    /// Each file's text. A path starts at the configuration's folder, unless the file lies elsewhere.
    pub(super) texts: BTreeMap<PathBuf, String>,
}

impl Files {
    /// Reads a gateway's files as they are now.
    pub(super) fn of(config: &Config) -> Result<Self, FileError> {
        let folder = config.path.parent().unwrap_or(Path::new(""));
        let short = |path: &Path| path.strip_prefix(folder).unwrap_or(path).to_owned();
        let sources: Vec<Source> = config.sources().into_iter().collect::<Result<_, _>>()?;
        let texts = sources.iter().map(|source| (short(source.path()), source.text().to_owned())).collect();
        Ok(Self { policy: config.policy_path().as_deref().map(short), texts })
    }

    /// Returns the text of the gateway's configuration.
    pub(super) fn configuration(&self, config: &Config) -> &str {
        self.texts.get(Path::new(config.path.file_name().unwrap_or_default())).map_or("", String::as_str)
    }

    /// Returns a file's text, also by a path that begins with `./`, or that is absolute though the file is in the folder.
    fn text_at(&self, path: &Path) -> Option<&String> {
        let plain = |path: &Path| -> PathBuf {
            path.components().filter(|part| *part != Component::CurDir).collect()
        };
        let wanted = plain(path);
        let is_meant =
            |kept: &PathBuf| plain(kept) == wanted || (wanted.is_absolute() && wanted.ends_with(plain(kept)));
        let found = self.texts.iter().filter(|(kept, _)| is_meant(kept));
        found.max_by_key(|(kept, _)| plain(kept).components().count()).map(|(_, text)| text)
    }

    /// Returns the same files, with no client revoked.
    pub(super) fn with_all_reinstated(&self) -> Self {
        let mut files = self.clone();
        if let Some(text) = self.policy.as_ref().and_then(|path| files.texts.get_mut(path))
            && let Ok(mut document) = text.parse::<DocumentMut>()
        {
            let clients = document.get_mut("client").and_then(Item::as_table_like_mut);
            for (_, client) in clients.into_iter().flat_map(|clients| clients.iter_mut()) {
                client.as_table_like_mut().and_then(|client| client.remove("revoked"));
            }
            *text = document.to_string();
        }
        files
    }

    /// Returns the policy that the files hold, if they hold one that loads.
    pub(super) fn policy(&self) -> Option<Policy> {
        let source = |path: &Path| {
            self.text_at(path).map(|text| Source::new(path, text)).ok_or(FileError::new(path, "not kept"))
        };
        Policy::parse_with(&source(self.policy.as_ref()?).ok()?, |_, path| source(path)).ok()
    }
}

fn folder_of(config: &Config) -> PathBuf {
    config.path.with_file_name(".modbus-s-history").join(config.path.file_name().unwrap_or_default())
}

/// Returns the numbers and the paths of a gateway's versions, oldest first.
fn paths(config: &Config) -> anyhow::Result<BTreeMap<u64, PathBuf>> {
    let folder = folder_of(config);
    let entries = match folder.read_dir() {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => return Ok(BTreeMap::new()),
        entries => entries.with_context(|| format!("cannot read {}", folder.display()))?,
    };
    let numbered = |path: PathBuf| Some((path.file_stem()?.to_str()?.parse().ok()?, path));
    Ok(entries.flatten().filter_map(|entry| numbered(entry.path())).collect())
}

fn read(path: &Path) -> anyhow::Result<Version> {
    let cannot = || format!("cannot read {}", path.display());
    serde_json::from_slice(&std::fs::read(path).with_context(cannot)?).with_context(cannot)
}

/// Returns a gateway's versions, oldest first.
pub(super) fn load(config: &Config) -> anyhow::Result<Vec<Version>> {
    paths(config)?.values().map(|path| read(path)).collect()
}

pub(super) fn latest(config: &Config) -> anyhow::Result<Option<Version>> {
    paths(config)?.values().next_back().map(|path| read(path)).transpose()
}

/// Keeps a version. Only the owner can read it, because a configuration may hold a token's PIN.
pub(super) fn add(config: &Config, version: &Version) -> anyhow::Result<()> {
    let folder = folder_of(config);
    std::fs::create_dir_all(&folder)?;
    let earlier = paths(config)?;
    let mut file = tempfile::NamedTempFile::new_in(&folder)?;
    file.write_all(&serde_json::to_vec(version)?)?;
    file.as_file().sync_all()?;
    let number = earlier.keys().next_back().map_or(1, |last| last.saturating_add(1));
    file.persist_noclobber(folder.join(format!("{number:06}.json")))?;
    for path in earlier.values().rev().skip(MAX_KEPT - 1) {
        std::fs::remove_file(path)?;
    }
    Ok(())
}
