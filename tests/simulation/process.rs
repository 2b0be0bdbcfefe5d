//! A gateway's process, which starts, reloads, stops, is killed, or is suspended with its host.

use std::time::Duration;

use files::Source;
use shared::gateway::Gateway;
use shared::host::{Handle, Input};

use crate::network::{Network, News, Node, View};

#[derive(Default)]
pub struct Process<G> {
    pub gateway: Option<G>,
    pub life: u32,
    started: Duration,
    pub due: Option<Duration>,
    pub is_stopping: bool,
    /// While it is suspended: what waits in its sockets.
    unread: Option<Vec<(Handle, News)>>,
}

fn hand_over(gateway: &mut impl Gateway, view: &mut View<'_>, handle: Handle, news: News) {
    match news {
        News::Accepted(listener) => {
            gateway.handle(view, handle, Input::Accepted { listener, peer: ([127, 0, 0, 1], 1).into() })
        }
        News::Connected => gateway.handle(view, handle, Input::Connected),
        News::Data(bytes) => gateway.handle(view, handle, Input::Data(&bytes)),
        News::Ended => gateway.handle(view, handle, Input::Ended("closed")),
        News::Done(done) => gateway.handle(view, handle, Input::Done(done)),
    }
}

impl<G: Gateway> Process<G> {
    fn act(&mut self, network: &mut Network, node: Node, action: impl FnOnce(&mut G, &mut View<'_>)) {
        let Some(gateway) = &mut self.gateway else { return };
        let view = &mut View { network, node, started: self.started };
        for (handle, news) in self.unread.take().unwrap_or_default() {
            if matches!(news, News::Done(_)) || view.network.is_open(handle) {
                hand_over(gateway, view, handle, news);
            }
        }
        action(gateway, view);
        self.due = gateway.settle(view).map(|due| due + self.started);
        if self.is_stopping && gateway.has_stopped() {
            self.kill(network, node, false);
        }
    }

    pub fn wake(&mut self, network: &mut Network, node: Node) {
        self.act(network, node, |_, _| {});
    }

    /// Starts it if it is down.
    pub fn configure(&mut self, network: &mut Network, node: Node, source: &Source) {
        self.configure_with(network, node, G::load(source).unwrap().settings);
    }

    pub fn configure_with(&mut self, network: &mut Network, node: Node, settings: G::Settings) {
        if self.gateway.is_none() {
            (self.gateway, self.started) = (Some(G::default()), network.now);
        }
        self.act(network, node, |gateway, view| gateway.configure(view, settings).unwrap());
    }

    pub fn kill(&mut self, network: &mut Network, node: Node, silently: bool) {
        network.close_all(node, silently);
        *self = Self { life: self.life + 1, ..Self::default() };
    }

    pub fn stop(&mut self, network: &mut Network, node: Node) {
        if self.gateway.is_some() && !std::mem::replace(&mut self.is_stopping, true) {
            self.act(network, node, |gateway, view| gateway.stop(view));
        }
    }

    pub fn suspend(&mut self, until: Duration) {
        if self.gateway.is_some() {
            self.unread.get_or_insert_default();
            self.due = Some(until);
        }
    }

    pub fn tell(&mut self, network: &mut Network, node: Node, handle: Handle, news: News) {
        match &mut self.unread {
            Some(unread) => unread.push((handle, news)),
            None => self.act(network, node, |gateway, view| hand_over(gateway, view, handle, news)),
        }
    }
}
