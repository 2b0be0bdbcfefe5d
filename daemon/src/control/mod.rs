//! The local channel through which `modbus-s` reloads a running gateway, or asks for its state.
//!
//! A gateway is found by the path of its configuration, or of its policy. A request is one byte, and the answer one JSON value.

#[cfg_attr(target_os = "linux", path = "socket.rs")]
#[cfg_attr(windows, path = "pipe.rs")]
#[cfg_attr(not(any(target_os = "linux", windows)), path = "none.rs")]
mod channel;
mod loads;
mod server;

use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};

use std::time::Duration;

use console::Overview;
use files::Source;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::time::timeout;

pub use self::loads::Load;
pub(crate) use self::server::ControlServer;
pub use crate::instruction::Reloaded;

const RELOAD: u8 = b'r';
const STATUS: u8 = b's';
const FILES: u8 = b'f';
const LOADS: u8 = b'l';
const KEEP: u8 = b'k';
/// A gateway has this long to answer. That is enough for two reloads, each of which may wait 20 s for a token.
const TIME_TO_ANSWER: Duration = Duration::from_secs(60);
const MAX_ANSWER: u64 = 32 * 1024 * 1024;
/// Visitors are taken this far apart, so that they cannot take a core from the traffic.
const ACCEPT_SPACING: Duration = Duration::from_millis(5);

/// Returns the channel's name for a configuration. The file itself may be a link that is replaced, so only its folder
/// is resolved.
fn name_for(config: &Path) -> io::Result<String> {
    let config = std::path::absolute(config)?;
    let folder = config.parent().unwrap_or(&config).canonicalize()?;
    let path = folder.join(config.file_name().unwrap_or_default()).into_os_string();
    let path = if cfg!(windows) { path.to_ascii_lowercase() } else { path };
    let hash = Sha256::digest(path.as_encoded_bytes());
    Ok(format!("modbus-s-{}", hex::encode(hash.first_chunk::<16>().copied().unwrap_or_default())))
}

/// Returns the channel's names for a file that gateways may share: as the file is named, and where its links lead.
fn shared_names_for(file: &Path) -> BTreeSet<String> {
    let paths = file.canonicalize().into_iter().chain([file.to_owned()]);
    paths.filter_map(|path| Some(name_for(&path).ok()?.replacen("modbus-s-", "modbus-s-file-", 1))).collect()
}

/// Returns the hash that identifies the text of a file.
pub fn digest(source: &Source) -> String {
    hex::encode(Sha256::digest(source.text()))
}

/// The files that a gateway runs with.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct InForce {
    /// The absolute path of its configuration.
    pub config: String,
    /// The digests of that file, and of those that it names.
    pub digests: BTreeSet<String>,
    /// The names under which it shares those.
    shared_names: BTreeSet<String>,
}

impl InForce {
    pub(crate) fn of(config: &Source, named: &[Source]) -> Self {
        let path = std::path::absolute(config.path()).unwrap_or_default();
        Self {
            config: path.to_string_lossy().into_owned(),
            digests: named.iter().chain([config]).map(digest).collect(),
            shared_names: named.iter().flat_map(|source| shared_names_for(source.path())).collect(),
        }
    }
}

/// Returns one answer from each gateway with this name. Only those are believed whose users may run `config`.
fn ask<T: DeserializeOwned>(name: &str, config: &Path, request: u8) -> io::Result<Vec<T>> {
    let exchange = async {
        let mut answers = Vec::new();
        for mut gateway in channel::connect(name, config).await? {
            let mut line = String::new();
            if gateway.write_u8(request).await.is_ok() {
                drop(BufReader::new(gateway.take(MAX_ANSWER)).read_line(&mut line).await);
            }
            if line.is_empty() {
                return Err(io::Error::new(
                    io::ErrorKind::UnexpectedEof,
                    "the gateway hung up: only root and its own user may ask it",
                ));
            }
            answers.push(serde_json::from_str(&line)?);
        }
        Ok(answers)
    };
    let silence = |_| io::Error::other("the gateway does not answer, so the outcome is unknown");
    console::background()?.block_on(async { timeout(TIME_TO_ANSWER, exchange).await.map_err(silence)? })
}

/// Reloads each gateway that runs with this configuration. The list is empty if none does.
pub fn reload(config: &Path) -> io::Result<Vec<Reloaded>> {
    ask(&name_for(config)?, config, RELOAD)
}

/// Returns the overview of each gateway that runs with this configuration. `None` stands for one that is stuck.
pub fn overview(config: &Path) -> io::Result<Vec<Option<Overview>>> {
    ask(&name_for(config)?, config, STATUS)
}

/// Returns the files in force of each gateway that runs with this configuration. One of an earlier release hangs up.
pub fn in_force(config: &Path) -> io::Result<Vec<InForce>> {
    ask(&name_for(config)?, config, FILES)
}

/// Returns what each gateway that runs with this configuration has loaded at its start or by a signal, oldest first.
pub fn loads(config: &Path) -> io::Result<Vec<Vec<Load>>> {
    ask(&name_for(config)?, config, LOADS)
}

/// Has each such gateway count the files in force among its [`loads`], for a command that cannot write the history.
pub fn keep_load(config: &Path) -> io::Result<Vec<()>> {
    ask(&name_for(config)?, config, KEEP)
}

/// Returns the configurations of the running gateways that use `file`, which `config` names too.
pub fn sharing(file: &Path, config: &Path) -> io::Result<Vec<PathBuf>> {
    let mut configs = Vec::new();
    for name in shared_names_for(file) {
        let mut gateways: Vec<InForce> = ask(&name, config, FILES)?;
        gateways.retain(|gateway| gateway.shared_names.contains(&name));
        configs.extend(gateways.into_iter().map(|gateway| PathBuf::from(gateway.config)));
    }
    Ok(configs)
}
