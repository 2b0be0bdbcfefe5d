//! Events as RFC 5424 messages; on TCP with the octet counting of RFC 6587. The message is the event's JSON.

use std::io::{self, ErrorKind, Read};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use shared::config::Syslog;
use shared::event::{Kind, Stamped};
use socket2::SockRef;
use tokio::io::{AsyncWriteExt, Interest};
use tokio::net::{TcpStream, UdpSocket, lookup_host};
use tokio::time::timeout;

use super::sink::{Output, Writing};

const PATIENCE: Duration = Duration::from_secs(5);
/// A datagram has at most this many bytes, which is the most that rsyslog takes unless it is told otherwise.
const MAX_DATAGRAM: usize = 8096;
const TIME_FOR_ICMP: Duration = Duration::from_millis(100);
const FACILITY_DAEMON: u8 = 3;

/// Sends events to a syslog collector.
pub(super) struct SyslogSender {
    collector: Syslog,
    origin: String,
    socket: Option<Socket>,
}

enum Socket {
    Tcp(TcpStream),
    Udp(UdpSocket),
}

impl SyslogSender {
    pub(super) fn new(collector: Syslog, program: &str) -> Self {
        Self { collector, origin: format!("{} {program} {}", host_name(), std::process::id()), socket: None }
    }

    async fn connect(&self) -> io::Result<Socket> {
        let (Syslog::Udp(name) | Syslog::Tcp(name)) = &self.collector;
        let mut error = io::Error::other("the name has no address");
        for address in lookup_host(name.host_and_port()).await? {
            match self.connect_to(address).await {
                Ok(socket) => return Ok(socket),
                Err(failure) => error = failure,
            }
        }
        Err(error)
    }

    async fn connect_to(&self, address: SocketAddr) -> io::Result<Socket> {
        if let Syslog::Tcp(_) = self.collector {
            return timeout(PATIENCE, TcpStream::connect(address)).await?.map(Socket::Tcp);
        }
        let any = if address.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        let socket = UdpSocket::bind(SocketAddr::new(any, 0)).await?;
        socket.connect(address).await.map(|()| Socket::Udp(socket))
    }

    async fn send(&mut self, event: Arc<Stamped>) -> io::Result<()> {
        let severity = match event.event.event {
            Kind::ReloadFailed => 3,
            kind if kind.is_trouble() => 4,
            _ => 6,
        };
        let priority = FACILITY_DAEMON * 8 + severity;
        let header = format!("<{priority}>1 {} {} {} - ", event.time, self.origin, event.event.event.name());
        let room = match self.collector {
            Syslog::Udp(_) => MAX_DATAGRAM.saturating_sub(header.len()),
            Syslog::Tcp(_) => usize::MAX,
        };
        let message = header + &json_within(&event, room)?;
        let known = self.socket.take().filter(Socket::is_still_open);
        let is_new = known.is_none();
        let mut socket = match known {
            Some(socket) => socket,
            None => self.connect().await?,
        };
        match &mut socket {
            Socket::Tcp(stream) => {
                timeout(PATIENCE, stream.write_all(format!("{} {message}", message.len()).as_bytes()))
                    .await??;
            }
            Socket::Udp(socket) => {
                timeout(PATIENCE, socket.send(message.as_bytes())).await??;
                // Only an ICMP error tells that nobody listens. One for a later datagram makes the socket new again.
                if is_new {
                    drop(timeout(TIME_FOR_ICMP, socket.ready(Interest::ERROR)).await);
                }
                if let Some(error) = socket.take_error()? {
                    return Err(error);
                }
            }
        }
        self.socket = Some(socket);
        Ok(())
    }
}

/// Returns an event as JSON of at most `room` bytes. Its reason is cut short, so that it stays JSON where that is
/// enough.
fn json_within(event: &Stamped, room: usize) -> io::Result<String> {
    let mut json = serde_json::to_string(event)?;
    if json.len() > room {
        let mut short = Stamped { time: event.time.clone(), event: event.event.clone() };
        // A byte of the reason may take six in JSON.
        let reason = &mut short.event.reason;
        reason.truncate(reason.floor_char_boundary(room / 8));
        reason.push_str(" [cut short]");
        json = serde_json::to_string(&short)?;
        json.truncate(json.floor_char_boundary(room));
    }
    Ok(json)
}

impl Output for SyslogSender {
    fn write(&mut self, event: Arc<Stamped>) -> Writing<'_> {
        Box::pin(self.send(event))
    }
}

impl Socket {
    /// Whether the collector has not closed the connection. The first write after a close would succeed, and be lost.
    fn is_still_open(&self) -> bool {
        let socket = match self {
            Self::Tcp(stream) => SockRef::from(stream),
            Self::Udp(socket) => SockRef::from(socket),
        };
        (&*socket).read(&mut [0]).is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
    }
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
