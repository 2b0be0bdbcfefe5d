//! The console's port: a bounded number of short-lived connections, and the routes.

use std::io;
use std::net::IpAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Response, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use shared::listeners::Census;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use zeroize::Zeroizing;

use crate::background::background;
use crate::http::{Request, content, text};
use crate::observer::Observer;
use crate::{metrics, overview};

const MAX_CONNECTIONS: usize = 32;
const MAX_FROM_ONE_SOURCE: usize = 16;
const MAX_REQUEST: usize = 16 * 1024;
/// A visitor has this long for its request's head. The gateway's answer and the response each get as much again.
const PATIENCE: Duration = Duration::from_secs(3);
/// Connections are taken this far apart, so that the console cannot take a core from the traffic.
const ACCEPT_SPACING: Duration = Duration::from_millis(5);

/// The secret that a visitor must give, if there is one.
pub(crate) type Token = Option<Zeroizing<String>>;

/// An open port. Its tasks end when it is dropped.
pub(crate) struct Server {
    site: Arc<Site>,
    tasks: JoinSet<()>,
}

/// What answers the console's requests.
pub(crate) struct Site {
    observer: Arc<Observer>,
    /// The token. The outer `None` means that the console is closed.
    token: Mutex<Option<Token>>,
}

impl Server {
    pub(crate) fn start(
        port: std::net::TcpListener,
        observer: Arc<Observer>,
        token: Token,
    ) -> io::Result<Self> {
        let _inside = background()?.enter();
        port.set_nonblocking(true)?;
        let site = Arc::new(Site::new(observer.clone(), token));
        let mut tasks = JoinSet::new();
        tasks.spawn(accept(TcpListener::from_std(port)?, site.clone()));
        tasks.spawn(async move {
            loop {
                observer.take_sample().await;
                sleep(Duration::from_secs(1)).await;
            }
        });
        Ok(Self { site, tasks })
    }

    /// Closes the port, and waits until it is free. Returns the token that it had.
    pub(crate) fn close(mut self) -> Token {
        if let Ok(background) = background() {
            background.block_on(self.tasks.shutdown());
        }
        self.site.token.lock().ok()?.clone()?
    }

    pub(crate) fn set_token(&self, token: Token) {
        if let Ok(mut held) = self.site.token.lock() {
            *held = Some(token);
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if let Ok(mut held) = self.site.token.lock() {
            *held = None;
        }
    }
}

async fn accept(port: TcpListener, site: Arc<Site>) {
    let mut connections = JoinSet::<IpAddr>::new();
    let mut counts = Census::default();
    loop {
        let accepted = port.accept().await;
        while let Some(Ok(peer)) = connections.try_join_next() {
            counts.remove(peer);
        }
        if let Ok((stream, peer)) = accepted
            && counts.refusal(peer.ip(), MAX_CONNECTIONS, MAX_FROM_ONE_SOURCE).is_none()
        {
            counts.add(peer.ip());
            let site = site.clone();
            connections.spawn(async move {
                drop(timeout(3 * PATIENCE, site.serve(stream)).await);
                peer.ip()
            });
        }
        sleep(ACCEPT_SPACING).await;
    }
}

impl Site {
    pub(crate) fn new(observer: Arc<Observer>, token: Token) -> Self {
        Self { observer, token: Mutex::new(Some(token)) }
    }

    pub(crate) async fn serve(&self, stream: impl AsyncRead + AsyncWrite + Unpin) -> hyper::Result<()> {
        http1::Builder::new()
            .keep_alive(false)
            .half_close(true)
            .title_case_headers(true)
            .max_buf_size(MAX_REQUEST)
            .timer(TokioTimer::new())
            .header_read_timeout(PATIENCE)
            .serve_connection(TokioIo::new(stream), service_fn(|request| self.answer(request)))
            .await
    }

    async fn answer(&self, request: hyper::Request<Incoming>) -> Result<Response<String>, &'static str> {
        let token = self.token.lock().ok().and_then(|token| token.clone()).ok_or("the console is closed")?;
        if let Some(refusal) = Request::new(request.headers()).refusal(token.as_deref().map(String::as_str)) {
            return Ok(refusal);
        }
        if !matches!(*request.method(), Method::GET | Method::HEAD) {
            return Ok(text(StatusCode::METHOD_NOT_ALLOWED, "the console is read-only"));
        }
        Ok(match request.uri().path() {
            "/" => content("text/html", include_str!("../page/index.html")),
            "/page.css" => content("text/css", include_str!("../page/page.css")),
            "/page.js" => content("text/javascript", include_str!("../page/page.js")),
            path @ ("/status.json" | "/metrics" | "/healthz") => self.report(path).await,
            _ => text(StatusCode::NOT_FOUND, "there are /, /status.json, /metrics and /healthz"),
        })
    }

    async fn report(&self, path: &str) -> Response<String> {
        let Some(status) = self.observer.status().await else {
            return text(StatusCode::SERVICE_UNAVAILABLE, "the gateway does not answer");
        };
        match path {
            "/metrics" => content("text/plain; version=0.0.4", metrics::render(&self.observer, &status)),
            "/status.json" => content(
                "application/json",
                serde_json::to_string(&self.observer.overview(&status)).unwrap_or_default(),
            ),
            _ => match overview::problems(&status).join("\n").as_str() {
                "" => text(StatusCode::OK, "ok"),
                problems => text(StatusCode::SERVICE_UNAVAILABLE, problems),
            },
        }
    }
}
