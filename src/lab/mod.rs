//! Real gateway processes with throw-away files, for the demo and the benchmark.

mod hmi;

use std::fs::File;
use std::net::{SocketAddr, TcpListener};
use std::path::PathBuf;
use std::process::{Child, Command, ExitCode, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use keys::{KeyType, PrivateKey};
use shared::gateway::Gateway;
use tempfile::TempDir;

pub(crate) use self::hmi::Hmi;

const TIME_TO_START: Duration = Duration::from_secs(60);

/// A temporary folder, and the gateways that run in it. They end when it is dropped.
pub(crate) struct Lab {
    daemons: Vec<(String, Child)>,
    folder: TempDir,
    ports: Vec<SocketAddr>,
    interrupted: Arc<AtomicBool>,
}

/// Runs a daemon that does not outlive the demo or benchmark that started it.
pub(crate) fn serve<G: Gateway>(arguments: &daemon::Arguments) -> ExitCode {
    #[cfg(target_os = "linux")]
    let _ = rustix::process::set_parent_process_death_signal(Some(rustix::process::Signal::TERM));
    daemon::run::<G>(arguments)
}

impl Lab {
    pub(crate) fn new() -> anyhow::Result<Self> {
        let interrupted = Arc::new(AtomicBool::new(false));
        // A signal only sets a flag, because dying on the spot would leave the keys behind.
        let flag = interrupted.clone();
        daemon::on_signal(move |_| flag.store(true, Ordering::Relaxed))?;
        let folder = TempDir::with_prefix("modbus-s-").context("cannot make a temporary folder")?;
        Ok(Self { daemons: Vec::new(), folder, ports: Vec::new(), interrupted })
    }

    pub(crate) fn is_interrupted(&self) -> bool {
        self.interrupted.load(Ordering::Relaxed)
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub(crate) fn write(&self, name: &str, text: &str) -> anyhow::Result<()> {
        Ok(std::fs::write(self.path(name), text)?)
    }

    pub(crate) fn make_key(&self, name: &str, key_type: KeyType) -> anyhow::Result<PrivateKey> {
        let key = key_type.generate()?;
        key.save(self.folder.path(), name)?;
        Ok(key)
    }

    /// Returns a port below those that the system hands to outgoing connections, so that none of ours takes it first.
    pub(crate) fn free_port(&mut self) -> anyhow::Result<SocketAddr> {
        let first =
            self.ports.last().map_or(10_000 + (std::process::id() % 400 * 40) as u16, |last| last.port() + 1);
        let free = (first..32_768).find_map(|port| TcpListener::bind(("127.0.0.1", port)).ok());
        let address = free.context("there is no free port on loopback")?.local_addr()?;
        self.ports.push(address);
        Ok(address)
    }

    /// Starts `program` with `NAME.toml`, and waits until it serves.
    pub(crate) fn start(&mut self, program: &str, name: &str, config: &str) -> anyhow::Result<()> {
        self.write(&format!("{name}.toml"), &format!("events = \"{name}.jsonl\"\n{config}"))?;
        // Under an emulator that the kernel does not know of, the program cannot start itself.
        let this = std::env::var_os("MODBUS_S_PROGRAM")
            .map_or_else(std::env::current_exe, |path| Ok(path.into()))?;
        let mut command = Command::new(this);
        command
            .args([program, "--config"])
            .arg(self.path(&format!("{name}.toml")))
            .env_remove("NOTIFY_SOCKET");
        command
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(File::create(self.path(&format!("{name}.log")))?);
        self.daemons
            .push((name.to_owned(), command.spawn().with_context(|| format!("cannot start {program}"))?));
        self.await_event(name, if program == "server-gw" { "start" } else { "link_up" }, 1)
    }

    /// Waits until a gateway has logged `count` events of a kind.
    pub(crate) fn await_event(&mut self, name: &str, kind: &str, count: u64) -> anyhow::Result<()> {
        let limit = Instant::now() + TIME_TO_START;
        loop {
            let events = self.events(name);
            let seen: u64 =
                events.iter().filter(|event| event.event == kind).map(|event| event.count.unwrap_or(1)).sum();
            if seen >= count {
                return Ok(());
            }
            self.check()?;
            ensure!(Instant::now() < limit, "gateway {name} did not come up: {}", self.log(name).trim());
            std::thread::sleep(Duration::from_millis(10));
        }
    }

    /// Fails if a daemon has ended or the user wants to.
    pub(crate) fn check(&mut self) -> anyhow::Result<()> {
        ensure!(!self.is_interrupted(), "interrupted");
        let ended =
            self.daemons.iter_mut().find_map(|(name, child)| child.try_wait().ok()?.map(|_| name.clone()));
        match ended {
            Some(name) => {
                bail!("gateway {name} has ended: {}", self.log(&name).lines().last().unwrap_or_default())
            }
            None => Ok(()),
        }
    }

    pub(crate) fn log(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(&format!("{name}.log"))).unwrap_or_default()
    }

    pub(crate) fn events(&self, name: &str) -> Vec<LoggedEvent> {
        let text = std::fs::read_to_string(self.path(&format!("{name}.jsonl"))).unwrap_or_default();
        text.lines().filter_map(|line| serde_json::from_str(line).ok()).collect()
    }

    /// Returns a gateway's resident memory, or `None` where the system does not tell.
    pub(crate) fn resident_kilobytes(&self, name: &str) -> Option<u64> {
        let (_, child) = self.daemons.iter().find(|(other, _)| other == name)?;
        let status = std::fs::read_to_string(format!("/proc/{}/status", child.id())).ok()?;
        status.lines().find_map(|line| line.strip_prefix("VmRSS:")?.split_whitespace().next()?.parse().ok())
    }
}

/// The fields of an event that the demo and the benchmark look at.
#[derive(serde::Deserialize)]
pub(crate) struct LoggedEvent {
    pub event: String,
    pub stage: Option<String>,
    #[serde(default)]
    pub reason: String,
    count: Option<u64>,
}

impl Drop for Lab {
    fn drop(&mut self) {
        for (_, child) in &mut self.daemons {
            drop(child.kill().and_then(|()| child.wait()));
        }
    }
}
