//! Settings that both daemons have.

use std::fmt;
use std::fs::File;
use std::io;
use std::io::Read;
use std::net::{Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use files::{FileError, Interval, Place, Source, Spanned, Text};
use zeroize::Zeroizing;

/// The console's token has at least this many characters, which is short enough to type and too long to guess.
const MIN_TOKEN_LEN: usize = 16;

/// An address to connect to: a name or an IP address, and a port.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct HostPort(String);

impl HostPort {
    /// Returns the address as it was written.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Returns the port.
    pub fn port(&self) -> u16 {
        self.0.rsplit(':').next().and_then(|port| port.parse().ok()).unwrap_or_default()
    }

    /// Returns the form that a resolver takes. An IPv6 address has no brackets there, or its zone would not be
    /// understood.
    pub fn host_and_port(&self) -> (&str, u16) {
        let host = self.0.rsplit_once(':').map_or("", |(host, _)| host);
        (host.trim_matches(['[', ']']), self.port())
    }

    /// Tries each of the name's addresses. It blocks, so it is not for the thread that carries traffic.
    pub fn connect<T>(&self, attempt: impl Fn(SocketAddr) -> io::Result<T>) -> io::Result<T> {
        let mut result = Err(io::Error::other("the name has no address"));
        for address in self.host_and_port().to_socket_addrs()? {
            result = result.or_else(|_| attempt(address));
        }
        result
    }

    /// Returns the address if it is an IP address, and `None` if it is a name.
    pub fn literal(&self) -> Option<SocketAddr> {
        self.0.parse().ok()
    }
}

impl FromStr for HostPort {
    type Err = &'static str;
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let is_name = |name: &str| {
            // Resolvers read "10.1.1" and "010.1.1.1" as addresses that nobody meant.
            let is_numeric = name.chars().all(|character| character.is_ascii_digit() || character == '.');
            !is_numeric
                && name
                    .chars()
                    .all(|character| character.is_ascii_alphanumeric() || "-._".contains(character))
        };
        let has_named_zone = |host: &str| {
            let inside = host.strip_prefix('[').and_then(|host| host.strip_suffix(']'));
            let parts = inside.and_then(|inside| inside.split_once('%'));
            parts.is_some_and(|(address, zone)| address.parse::<Ipv6Addr>().is_ok() && is_name(zone))
        };
        match text.rsplit_once(':') {
            Some((host, port))
                if port.parse::<u16>().is_ok_and(|port| port != 0)
                    && (text.parse::<SocketAddr>().is_ok() || is_name(host) || has_named_zone(host)) =>
            {
                Ok(Self(text.to_owned()))
            }
            _ => Err("expected HOST:PORT, such as 192.168.1.55:502, plc1:502 or [fd00::1]:502"),
        }
    }
}

impl fmt::Display for HostPort {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// An address to listen on.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Listen(pub SocketAddr);

impl FromStr for Listen {
    type Err = &'static str;
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let address = text.parse::<SocketAddr>().ok().filter(|address| address.port() != 0);
        address.map(Self).ok_or("expected IP:PORT, such as 0.0.0.0:501, 127.0.0.1:5020 or [::]:501")
    }
}

/// An address to listen on, with its place in the file.
pub type ListenText = Spanned<Text<Listen>>;

/// Returns the address that a `listen` setting names.
pub fn listen_address(text: &ListenText) -> SocketAddr {
    let Text(Listen(address)) = text.get_ref();
    *address
}

/// Whether only this host can reach an address.
pub fn is_loopback(address: SocketAddr) -> bool {
    address.ip().to_canonical().is_loopback()
}

/// Fails with `cause` if a setting is there `when` it would be ignored, or do harm.
pub fn forbid<T>(
    source: &Source,
    setting: &Option<Spanned<T>>,
    when: bool,
    cause: &str,
) -> Result<(), FileError> {
    match setting {
        Some(setting) if when => Err(source.error(setting, cause)),
        _ => Ok(()),
    }
}

/// Returns the value of a `timeout` setting, or `default` if there is none.
pub fn timeout(
    source: &Source,
    text: Option<Spanned<Text<Interval>>>,
    default: Duration,
) -> Result<Duration, FileError> {
    let Some(text) = text else { return Ok(default) };
    match text.get_ref() {
        Text(Interval(length)) if *length >= Duration::from_millis(1) => Ok(*length),
        _ => Err(source.error(&text, "a timeout must be at least 1ms")),
    }
}

/// A syslog collector.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Syslog {
    /// It takes datagrams.
    Udp(HostPort),
    /// It takes a TCP connection.
    Tcp(HostPort),
}

impl FromStr for Syslog {
    type Err = &'static str;
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.split_once("://") {
            Some(("udp", address)) => address.parse().map(Self::Udp),
            Some(("tcp", address)) => address.parse().map(Self::Tcp),
            _ => Err("expected udp://HOST:PORT or tcp://HOST:PORT"),
        }
    }
}

/// The settings of the status page and the metrics.
pub struct Console {
    /// The address to listen on.
    pub listen: SocketAddr,
    /// Where that address stands in the configuration.
    pub place: Place,
    /// The secret that a visitor must give, if there is one.
    pub token: Option<Zeroizing<String>>,
}

/// Where a daemon reports.
pub struct Outputs {
    /// The file of events, if there is one.
    pub events: Option<PathBuf>,
    /// The syslog collector, if there is one.
    pub syslog: Option<Syslog>,
    /// The console, if there is one.
    pub console: Option<Console>,
    /// Every file that the daemon will append to.
    pub files: Vec<(PathBuf, Place)>,
}

/// The keys that make up [`Outputs`]. Each configuration lists them itself, because flattening
/// would cost the line numbers and the check for unknown keys.
pub struct OutputsText {
    /// The value of `events`.
    pub events: Option<Spanned<String>>,
    /// The value of `syslog`.
    pub syslog: Option<Text<Syslog>>,
    /// The value of `console`.
    pub console: Option<ListenText>,
    /// The value of `console_token`.
    pub console_token: Option<Spanned<String>>,
}

impl Outputs {
    /// Checks the settings, and reads the console's token.
    pub fn new(source: &Source, text: OutputsText) -> Result<Self, FileError> {
        let token = text.console_token.as_ref().map(|name| source.follow(name, read_token)).transpose()?;
        let console = match &text.console {
            Some(listen) if token.is_none() && !is_loopback(listen_address(listen)) => {
                return Err(source
                    .error(listen, "a console off loopback needs `console_token`, a file with a secret"));
            }
            Some(listen) => {
                Some(Console { listen: listen_address(listen), place: source.place(listen), token })
            }
            None => None,
        };
        let syslog = text.syslog.map(|Text(syslog)| syslog);
        let mut outputs = Self { events: None, syslog, console, files: Vec::new() };
        outputs.events = text.events.map(|name| outputs.add_file(source, &name)).transpose()?;
        Ok(outputs)
    }

    /// Adds a log to the files that the daemon appends to, and returns its path.
    pub fn add_file(&mut self, source: &Source, name: &Spanned<String>) -> Result<PathBuf, FileError> {
        let path = source.resolve(name.get_ref());
        if name.get_ref().is_empty() || path.is_dir() {
            return Err(source.error(name, not_a_file(&path)));
        }
        if holds_settings(&path) {
            return Err(
                source.error(name, format!("{} holds settings or a key, and is no log", path.display()))
            );
        }
        if self.files.iter().any(|(other, _)| *other == path) {
            return Err(source.error(name, "two logs cannot share a file"));
        }
        self.files.push((path.clone(), source.place(name)));
        Ok(path)
    }

    /// Checks that the folder of each log exists.
    ///
    /// The logs in `in_use` are left out. A folder that has vanished must not keep a revocation from coming into force.
    pub fn check_folders(&self, in_use: &[PathBuf]) -> Result<(), FileError> {
        for (path, place) in &self.files {
            if !in_use.contains(path) && !path.with_file_name(".").is_dir() {
                return Err(place.error(not_a_file(path)));
            }
        }
        Ok(())
    }
}

/// Whether a file is named as settings, keys and maps are, and does not begin as a log does.
fn holds_settings(path: &Path) -> bool {
    let is_named_so =
        ["toml", "key", "pub", "pem", "crt", "csv"].iter().any(|end| path.extension() == Some(end.as_ref()));
    let mut first = [0];
    is_named_so
        && path.is_file()
        && File::open(path).and_then(|mut file| file.read_exact(&mut first)).is_ok()
        && first != *b"{"
}

fn not_a_file(path: &Path) -> String {
    format!("{} is not a file in a folder that exists", path.display())
}

/// Returns a log's setting, or `None` if it says "off". A name that reads like a switch gets a warning.
pub fn log_setting(
    source: &Source,
    name: Option<Spanned<String>>,
    warnings: &mut Vec<String>,
) -> Option<Spanned<String>> {
    let name = name?;
    let word = name.get_ref().trim().to_ascii_lowercase();
    let is_off = ["off", "no", "none", "false", "disabled"].contains(&&*word);
    if is_off || ["on", "yes", "true", "enabled"].contains(&&*word) {
        let meaning = if is_off {
            "turns this log off, as leaving the key out does"
        } else {
            "is taken for the log's file"
        };
        warnings.push(
            source
                .error(&name, format!("`{word}` {meaning}; for a file of that name, write \"./{word}\""))
                .to_string(),
        );
    }
    if is_off { None } else { Some(name) }
}

/// Reads the console's token from a file that only its owner can read.
pub fn read_token(path: &Path) -> Result<Zeroizing<String>, FileError> {
    let token = Zeroizing::new(keys::read_secret(path)?.trim().to_owned());
    if token.len() < MIN_TOKEN_LEN || !token.chars().all(|character| character.is_ascii_graphic()) {
        let cause = "a token is one word of 16 or more ASCII characters; `openssl rand -hex 16` makes one";
        return Err(FileError::new(path, cause));
    }
    Ok(token)
}

/// Opens a log for appending; only its owner and group may read a new one.
pub fn open_log(path: &Path) -> std::io::Result<std::fs::File> {
    let mut options = std::fs::OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o640);
    options.read(true).append(true).create(true).open(path)
}
