//! Hands a private key to the account that a gateway runs under.

use std::path::Path;
use std::process::Command;

use anyhow::{Context, ensure};

/// Gives a file to a user. `chown` does it, because only the system knows where its users are listed.
pub(crate) fn hand_over(path: &Path, user: &str) -> anyhow::Result<()> {
    let cannot = || format!("{} is written, but cannot be given to {user}", path.display());
    let output = Command::new("chown").args(["--", user]).arg(path).output().with_context(cannot)?;
    ensure!(output.status.success(), "{}: {}", cannot(), String::from_utf8_lossy(&output.stderr).trim());
    Ok(())
}
