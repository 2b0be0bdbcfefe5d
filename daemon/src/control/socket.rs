//! The channel on Linux: an abstract socket, which needs no folder that the gateway may write.
//!
//! Anyone can take such a name, so it ends in a random part, and each side checks who the other is.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use tokio::net::{UnixListener, UnixStream};

use super::ACCEPT_SPACING;

/// This many strangers are turned away without a pause, so that a crowd of them cannot keep the queue full.
const VISITORS_AT_ONCE: usize = 256;
/// A gateway whose queue is full is tried this often.
const ATTEMPTS: usize = 400;

/// Opens the channel under a name, and hands each visitor who has the right to `serve`.
pub(super) fn listen(name: &str, serve: impl Fn(UnixStream) + Send + 'static) -> io::Result<()> {
    let mut random = [0; 8];
    keys::fill_random(&mut random).map_err(io::Error::other)?;
    let port = UnixListener::bind(format!("\0{name}-{}", hex::encode(random)))?;
    // These are the users who could send the gateway a signal.
    let users = [0, rustix::process::getuid().as_raw()];
    tokio::spawn(async move {
        loop {
            for _ in 0..VISITORS_AT_ONCE {
                let Ok((visitor, _)) = port.accept().await else { break };
                if visitor.peer_cred().is_ok_and(|peer| users.contains(&peer.uid())) {
                    serve(visitor);
                    break;
                }
            }
            tokio::time::sleep(ACCEPT_SPACING).await;
        }
    });
    Ok(())
}

/// Connects to every gateway that has this name, and that belongs to a user who may run `config`.
pub(super) async fn connect(name: &str, config: &Path) -> io::Result<Vec<UnixStream>> {
    let table = std::fs::read("/proc/self/net/unix")?;
    let table = String::from_utf8_lossy(&table);
    let names = table.split_whitespace().filter_map(|word| word.strip_prefix('@'));
    let mut untried: BTreeSet<_> = names.filter(|found| found.starts_with(name)).collect();
    let users = gateway_users(config);
    let mut gateways = Vec::new();
    let mut stranger = None;
    for _ in 0..ATTEMPTS {
        for found in std::mem::take(&mut untried) {
            let connected = UnixStream::connect(format!("\0{found}")).await;
            match connected.and_then(|gateway| Ok((gateway.peer_cred()?, gateway))) {
                Ok((peer, _)) if !sees_the_same_folder(peer.pid(), config) => {}
                Ok((peer, gateway)) if users.contains(&peer.uid()) => gateways.push(gateway),
                Ok((peer, _)) => stranger = Some(peer.uid()),
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    untried.insert(found);
                }
                Err(_) => {}
            }
        }
        if untried.is_empty() || !gateways.is_empty() {
            break;
        }
        tokio::time::sleep(ACCEPT_SPACING).await;
    }
    match stranger {
        _ if !gateways.is_empty() => Ok(gateways),
        Some(user) => Err(io::Error::new(
            ErrorKind::PermissionDenied,
            format!(
                "what answers is user {user}'s, who does not own the key; if it is the gateway, send it SIGHUP"
            ),
        )),
        None if untried.is_empty() => Ok(gateways),
        None => Err(io::Error::other("the gateway is crowded with visitors; send it SIGHUP")),
    }
}

/// Returns the users who could run a gateway with this configuration. Only root and its owner can read a key or a
/// PIN. The text is searched, since it may not parse.
fn gateway_users(config: &Path) -> Vec<u32> {
    let mut users = vec![0, rustix::process::getuid().as_raw()];
    let Ok(source) = files::Source::read(config) else { return users };
    let key = source
        .text()
        .lines()
        .find_map(|line| line.trim_start().strip_prefix("key")?.trim_start().strip_prefix('='));
    let key = key.and_then(|value| value.split(['"', '\'']).nth(1)).unwrap_or_default();
    let pin = key.split(['?', '&']).find_map(|part| part.strip_prefix("pin-source="));
    let secret = pin.map_or(key, |pin| {
        pin.trim_start_matches("file://localhost").trim_start_matches("file://").trim_start_matches("file:")
    });
    users.extend(
        [config, &source.resolve(secret)].iter().filter_map(|path| Some(path.metadata().ok()?.uid())),
    );
    users
}

/// Whether a process has the same folder at the configuration's path. Containers on the host's network share the
/// channel's names, and have other files there.
fn sees_the_same_folder(process: Option<i32>, config: &Path) -> bool {
    let Some(process) = process.filter(|process| *process > 0) else { return false };
    let identity = |path: &Path| path.metadata().ok().map(|folder| (folder.dev(), folder.ino()));
    let Ok(folder) = config.with_file_name(".").canonicalize() else { return false };
    let theirs = identity(Path::new(&format!("/proc/{process}/root{}", folder.display())));
    theirs.is_none() || theirs == identity(&folder)
}
