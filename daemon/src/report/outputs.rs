//! The destinations of events: standard error, a file of JSON lines, and syslog.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Seek, SeekFrom, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::PathBuf;
use std::time::Duration;

use shared::config::{Syslog, open_log};
use shared::event::{Kind, Stamped};
use socket2::{Domain, Socket, Type};

use super::sink::Output;

const SYSLOG_PATIENCE: Duration = Duration::from_secs(5);
const FACILITY_DAEMON: u8 = 3;

pub(super) struct StandardError;

impl Output for StandardError {
    fn write(&mut self, event: &Stamped) -> io::Result<()> {
        match io::stderr().write_all(format!("{} {}\n", event.time, event.event).as_bytes()) {
            Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
            result => result,
        }
    }
}

pub(super) struct EventFile {
    path: PathBuf,
    file: Option<File>,
}

impl EventFile {
    pub(super) fn new(path: PathBuf) -> Self {
        Self { path, file: None }
    }

    /// A line that a crash or a full disk cut short must not spoil the next.
    fn open(&self) -> io::Result<File> {
        let (mut file, mut last) = (open_log(&self.path)?, [0]);
        let has_last = file.metadata()?.is_file()
            && file.seek(SeekFrom::End(-1)).is_ok()
            && file.read_exact(&mut last).is_ok();
        if has_last && last != *b"\n" {
            file.write_all(b"\n")?;
        }
        Ok(file)
    }
}

impl Output for EventFile {
    fn write(&mut self, event: &Stamped) -> io::Result<()> {
        let mut line = serde_json::to_vec(event)?;
        line.push(b'\n');
        let mut file = self.file.take().map_or_else(|| self.open(), Ok)?;
        file.write_all(&line)?;
        self.file = Some(file);
        Ok(())
    }

    fn reopen(&mut self) {
        self.file = None;
    }
}

/// RFC 5424; on TCP with the octet counting of RFC 6587. The message is the event's JSON.
pub(super) struct SyslogSender {
    collector: Syslog,
    origin: String,
    socket: Option<Socket>,
}

impl SyslogSender {
    pub(super) fn new(collector: Syslog, program: &str) -> Self {
        Self { collector, origin: format!("{} {program} {}", host_name(), std::process::id()), socket: None }
    }

    fn connect(&self) -> io::Result<Socket> {
        let (Syslog::Udp(name) | Syslog::Tcp(name)) = &self.collector;
        let connect = |address: SocketAddr| match self.collector {
            Syslog::Tcp(_) => TcpStream::connect_timeout(&address, SYSLOG_PATIENCE).map(Socket::from),
            Syslog::Udp(_) => Socket::new(Domain::for_address(address), Type::DGRAM, None)
                .and_then(|socket| socket.connect(&address.into()).map(|()| socket)),
        };
        let socket = name.connect(connect)?;
        socket.set_write_timeout(Some(SYSLOG_PATIENCE))?;
        Ok(socket)
    }
}

impl Output for SyslogSender {
    fn write(&mut self, event: &Stamped) -> io::Result<()> {
        let severity = match event.event.event {
            Kind::ReloadFailed => 3,
            kind if kind.is_trouble() => 4,
            _ => 6,
        };
        let (priority, kind, json) =
            (FACILITY_DAEMON * 8 + severity, event.event.event.name(), serde_json::to_string(event)?);
        let mut message = format!("<{priority}>1 {} {} {kind} - {json}", event.time, self.origin);
        if let Syslog::Tcp(_) = self.collector {
            message = format!("{} {message}", message.len());
        }
        let mut socket = self.socket.take().filter(is_still_open).map_or_else(|| self.connect(), Ok)?;
        socket.write_all(message.as_bytes())?;
        self.socket = Some(socket);
        Ok(())
    }
}

/// The first write to a connection that the collector has closed would succeed, and be lost.
fn is_still_open(mut socket: &Socket) -> bool {
    let is_quiet = socket
        .set_nonblocking(true)
        .and_then(|()| socket.read(&mut [0]))
        .is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
    is_quiet && socket.set_nonblocking(false).is_ok()
}

fn host_name() -> String {
    #[cfg(unix)]
    let name = rustix::system::uname().nodename().to_string_lossy().into_owned();
    #[cfg(not(unix))]
    let name = std::env::var("COMPUTERNAME").unwrap_or_default();
    if !name.is_empty() && name.chars().all(|character| character.is_ascii_graphic()) {
        name
    } else {
        "-".to_owned()
    }
}
