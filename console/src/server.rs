//! The console's port: a bounded number of short-lived connections, and the routes.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use shared::listeners::Census;
use zeroize::Zeroizing;

use crate::http::{Request, Response, parse_request};
use crate::observer::Observer;
use crate::{metrics, overview};

const MAX_CONNECTIONS: usize = 32;
const MAX_FROM_ONE_SOURCE: usize = 16;
const MAX_REQUEST: usize = 16 * 1024;
/// For a request, and again for its response.
const PATIENCE: Duration = Duration::from_secs(3);
/// At most 200 connections a second, so that the console cannot take a core from the traffic.
const ACCEPT_SPACING: Duration = Duration::from_millis(5);

type Token = Option<Zeroizing<String>>;

/// Its threads end when it is dropped.
pub(crate) struct Server {
    site: Arc<Site>,
    address: SocketAddr,
}

struct Site {
    observer: Arc<Observer>,
    token: Mutex<Token>,
    connections: Mutex<Census>,
    is_closed: AtomicBool,
}

impl Server {
    pub(crate) fn start(port: TcpListener, observer: Arc<Observer>, token: Token) -> io::Result<Self> {
        let (connections, is_closed) = Default::default();
        let site = Arc::new(Site { observer, token: Mutex::new(token), connections, is_closed });
        let (accepting, sampling) = (site.clone(), site.clone());
        let server = Self { site, address: port.local_addr()? };
        thread::Builder::new().name("console".to_owned()).spawn(move || accept(&port, &accepting))?;
        thread::Builder::new().name("history".to_owned()).spawn(move || {
            while !sampling.is_closed() {
                sampling.observer.take_sample();
                thread::sleep(Duration::from_secs(1));
            }
        })?;
        Ok(server)
    }

    pub(crate) fn set_token(&self, token: Token) {
        if let Ok(mut held) = self.site.token.lock() {
            *held = token;
        }
    }
}

impl Drop for Server {
    /// Only a connection wakes the accepting thread, which then lets go of the port.
    fn drop(&mut self) {
        self.site.is_closed.store(true, Ordering::SeqCst);
        let mut address = self.address;
        match address.ip() {
            IpAddr::V4(ip) if ip.is_unspecified() => address.set_ip(Ipv4Addr::LOCALHOST.into()),
            IpAddr::V6(ip) if ip.is_unspecified() => address.set_ip(Ipv6Addr::LOCALHOST.into()),
            _ => {}
        }
        drop(thread::Builder::new().spawn(move || drop(TcpStream::connect_timeout(&address, PATIENCE))));
    }
}

fn accept(port: &TcpListener, site: &Arc<Site>) {
    for stream in port.incoming().take_while(|_| !site.is_closed()) {
        if let Ok((peer, stream)) = stream.and_then(|stream| Ok((stream.peer_addr()?.ip(), stream)))
            && let Some(seat) = Seat::take(site.clone(), peer)
        {
            drop(thread::Builder::new().spawn(move || drop(seat.site.serve(stream))));
        }
        thread::sleep(ACCEPT_SPACING);
    }
}

/// One of the limited connections.
struct Seat {
    site: Arc<Site>,
    peer: IpAddr,
}

impl Seat {
    fn take(site: Arc<Site>, peer: IpAddr) -> Option<Self> {
        let mut connections = site.connections.lock().ok()?;
        connections
            .refusal(peer, MAX_CONNECTIONS, MAX_FROM_ONE_SOURCE)
            .is_none()
            .then(|| connections.add(peer))?;
        drop(connections);
        Some(Self { site, peer })
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        if let Ok(mut connections) = self.site.connections.lock() {
            connections.remove(self.peer);
        }
    }
}

impl Site {
    fn is_closed(&self) -> bool {
        self.is_closed.load(Ordering::SeqCst)
    }

    fn serve(&self, mut stream: TcpStream) -> io::Result<()> {
        let (mut received, mut chunk, deadline) =
            (Zeroizing::new(Vec::new()), [0; 2048], Instant::now() + PATIENCE);
        let response = loop {
            stream.set_read_timeout(Some(deadline.saturating_duration_since(Instant::now())))?;
            let count = stream.read(&mut chunk)?;
            received.extend(chunk.iter().take(count));
            match parse_request(&received) {
                _ if self.is_closed() => return Ok(()),
                Ok(Some(request)) => break self.answer(&request).encode(request.method != "HEAD"),
                Ok(None) if count > 0 && received.len() < MAX_REQUEST => {}
                _ => {
                    break Response::text("400 Bad Request", "not an HTTP request of up to 16 KB")
                        .encode(true);
                }
            }
        };
        let (mut unsent, deadline) = (response.as_bytes(), Instant::now() + PATIENCE);
        while !unsent.is_empty() {
            stream.set_write_timeout(Some(deadline.saturating_duration_since(Instant::now())))?;
            unsent = unsent.get(stream.write(unsent)?..).ok_or(ErrorKind::WriteZero)?;
        }
        Ok(())
    }

    fn answer(&self, request: &Request) -> Response {
        let Ok(token) = self.token.lock().map(|token| token.clone()) else {
            return Response::text("500 Internal Server Error", "");
        };
        if let Some(refusal) = request.refusal(token.as_deref().map(String::as_str)) {
            return refusal;
        }
        if !matches!(request.method.as_str(), "GET" | "HEAD") {
            return Response::text("405 Method Not Allowed", "the console is read-only");
        }
        match request.path.as_str() {
            "/" => Response::ok("text/html", include_str!("../page/index.html")),
            "/page.css" => Response::ok("text/css", include_str!("../page/page.css")),
            "/page.js" => Response::ok("text/javascript", include_str!("../page/page.js")),
            path @ ("/status.json" | "/metrics" | "/healthz") => self.report(path),
            _ => Response::text("404 Not Found", "there are /, /status.json, /metrics and /healthz"),
        }
    }

    fn report(&self, path: &str) -> Response {
        const UNAVAILABLE: &str = "503 Service Unavailable";
        let Some(status) = self.observer.status() else {
            return Response::text(UNAVAILABLE, "the gateway does not answer");
        };
        match path {
            "/metrics" => Response::ok("text/plain; version=0.0.4", metrics::render(&self.observer, &status)),
            "/status.json" => Response::ok(
                "application/json",
                serde_json::to_string(&self.observer.overview(&status)).unwrap_or_default(),
            ),
            _ => match overview::problems(&status).join("\n").as_str() {
                "" => Response::text("200 OK", "ok"),
                problems => Response::text(UNAVAILABLE, problems),
            },
        }
    }
}
