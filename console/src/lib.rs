//! A gateway's read-only console: a status page, `/status.json`, `/metrics` and `/healthz`.
//!
//! It runs on hyper, off the thread that carries traffic, and asks the gateway for a copy of its state at a bounded rate.

mod alarms;
mod background;
mod compat;
mod http;
mod metrics;
mod observer;
mod overview;
mod server;

use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;

use files::FileError;
use shared::config;
use shared::listeners::cannot_listen;
use shared::status::Status;

pub use self::alarms::Alarms;
#[doc(hidden)]
pub use self::background::background;
#[allow(deprecated)]
pub use self::compat::parse_request;
use self::observer::Observer;
pub use self::overview::Overview;
use self::server::{Server, Token};

/// A gateway's console, which listens where the settings say, or nowhere.
pub struct Console {
    observer: Arc<Observer>,
    server: Option<(SocketAddr, Server)>,
    /// The address and token of a port that has made way for new settings, in case that those fail.
    displaced: Option<(SocketAddr, Token)>,
}

/// Settings whose port is secured, so that putting them in force cannot fail.
pub struct Prepared(Option<(config::Console, Option<Server>)>);

impl Drop for Prepared {
    /// Frees the port of settings that were not put in force, before the old port is opened again.
    fn drop(&mut self) {
        if let Some((_, Some(server))) = self.0.take() {
            server.close();
        }
    }
}

/// Hands out what `/status.json` has, whether or not there is a port.
#[doc(hidden)]
#[derive(Clone)]
pub struct Overviews(Arc<Observer>);

impl Overviews {
    /// Returns the gateway's overview, or `None` if the gateway does not answer.
    pub async fn take(&self) -> Option<Overview> {
        self.0.status().await.map(|status| self.0.overview(&status))
    }

    /// Answers one HTTP request on any stream, as the console's port does.
    pub async fn serve(
        &self,
        stream: impl tokio::io::AsyncRead + tokio::io::AsyncWrite + Unpin,
        token: Option<&str>,
    ) {
        let site = server::Site::new(self.0.clone(), token.map(|token| token.to_owned().into()));
        drop(site.serve(stream).await);
    }
}

impl Console {
    /// Makes a console that listens nowhere yet. `ask` gets the gateway's status, or `None` if the gateway does not
    /// answer.
    pub fn new(
        program: &'static str,
        alarms: Alarms,
        ask: impl Fn() -> Option<Status> + Send + Sync + 'static,
    ) -> Self {
        Self {
            observer: Arc::new(Observer::new(program, alarms, Arc::new(ask))),
            server: None,
            displaced: None,
        }
    }

    /// Closes the port if it is in the way of new settings, as 127.0.0.1:9501 is of 0.0.0.0:9501. Call it before `prepare`.
    pub fn make_way(&mut self, settings: Option<&config::Console>) {
        let Some(wanted) = settings.map(|settings| settings.listen) else { return };
        let is_in_the_way =
            |(address, _): &mut (SocketAddr, Server)| *address != wanted && address.port() == wanted.port();
        if let Some((address, server)) = self.server.take_if(is_in_the_way) {
            self.displaced = Some((address, server.close()));
        }
    }

    /// Opens the port that new settings name, unless it is open already.
    pub fn prepare(&self, settings: Option<config::Console>) -> Result<Prepared, FileError> {
        let Some(settings) = settings else { return Ok(Prepared(None)) };
        if self.server.as_ref().is_some_and(|(address, _)| *address == settings.listen) {
            return Ok(Prepared(Some((settings, None))));
        }
        let server = self.listen(settings.listen, settings.token.clone());
        let server = server.map_err(|error| settings.place.error(cannot_listen(settings.listen, &error)))?;
        Ok(Prepared(Some((settings, Some(server)))))
    }

    fn listen(&self, address: SocketAddr, token: Token) -> std::io::Result<Server> {
        Server::start(TcpListener::bind(address)?, self.observer.clone(), token)
    }

    /// Puts prepared settings in force.
    pub fn commit(&mut self, mut prepared: Prepared) {
        self.observer.note_reload(true);
        self.displaced = None;
        match prepared.0.take() {
            None => self.server = None,
            Some((settings, Some(server))) => self.server = Some((settings.listen, server)),
            Some((settings, None)) => {
                if let Some((_, server)) = &self.server {
                    server.set_token(settings.token);
                }
            }
        }
    }

    /// Returns the source of overviews for the control channel.
    #[doc(hidden)]
    pub fn overviews(&self) -> Overviews {
        Overviews(self.observer.clone())
    }

    /// Notes that the old settings stay in force, and opens their port again if it has made way.
    pub fn note_failed_reload(&mut self) {
        self.observer.note_reload(false);
        if let Some((address, token)) = self.displaced.take() {
            self.server = self.listen(address, token).ok().map(|server| (address, server));
        }
    }
}
