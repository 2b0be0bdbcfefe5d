//! A link that is up: what its server has told, and which uplink has each of its channels.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use protocols::{Level, LevelChoice};
use shared::channel::Channel;
use shared::config::HostPort;
use shared::event::Event;
use shared::frame::Tid;
use shared::host::{Handle, Host};
use shared::link::Link;
use shared::signal::{Purpose, Signal, SiteNews};

use crate::config::Site;

/// The number of an uplink. Numbers are not used twice.
pub(crate) type UplinkId = u64;

/// The client's end of a link.
pub(crate) struct Established {
    pub(crate) connection: Handle,
    pub(crate) link: Link,
    /// The site's settings when the link was made.
    pub(crate) site: Arc<Site>,
    /// The address that was dialled, or `None` if the site has dialled in.
    pub(crate) dialled: Option<HostPort>,
    /// The server's address, as events show it.
    pub(crate) peer: String,
    /// The number that the server drew at its start. A server without channels tells none.
    pub(crate) instance: Option<u64>,
    /// The attempt that this side's hello stated.
    pub(crate) attempt: u64,
    /// The Levels that the client holds, sorted.
    pub(crate) levels: Vec<Level>,
    pub(crate) takes_origin: bool,
    /// The server's clock as last seen, and ours at that moment.
    pub(crate) clocks: (Duration, Duration),
    pub(crate) news: Option<SiteNews>,
    /// How far the server's time of day was ahead of ours when it told that.
    pub(crate) clock_ahead_seconds: Option<i64>,
    /// Each channel's uplink. One that has none is closed, and its number is free when the server has confirmed that.
    pub(crate) channels: BTreeMap<Channel, Option<UplinkId>>,
    pub(crate) last_channel: Channel,
    /// How many requests of all its channels the server has not answered.
    pub(crate) outstanding: usize,
    /// New requests wait for the next link.
    pub(crate) is_retiring: bool,
}

impl Established {
    /// Adds to an event which site and which server it is about.
    pub(crate) fn about(&self, event: Event) -> Event {
        let own_name = || Some(self.news.as_ref()?.name.as_ref()?.to_string());
        let site = event.site.clone().or_else(own_name);
        Event { peer: Some(self.peer.clone()), site, ..event }
    }

    /// Returns the Level that the requests of a route with this `level` state.
    pub(crate) fn level_for(&self, choice: LevelChoice) -> Level {
        choice.stated(self.levels.iter().copied())
    }

    /// Queues a control frame. A client's carry no time.
    pub(crate) fn tell(&mut self, channel: Channel, tid: Tid, contents: &[u8]) {
        self.link.tell(channel, tid, Duration::ZERO, contents);
    }

    /// Asks the server for a channel. Returns `None` if all numbers are in use.
    pub(crate) fn open_channel(
        &mut self,
        owner: UplinkId,
        purpose: Purpose,
        choice: LevelChoice,
    ) -> Option<Channel> {
        let channel = self.last_channel.following().find(|channel| !self.channels.contains_key(channel))?;
        self.last_channel = channel;
        self.channels.insert(channel, Some(owner));
        self.link.open_channel(channel, &purpose.device);
        self.tell(channel, Tid::NONE, &Signal::Open(purpose, choice).encode());
        Some(channel)
    }

    /// Closes a channel. A link without channels ends with its one device.
    pub(crate) fn close_channel(&mut self, channel: Channel) {
        self.channels.insert(channel, None);
        if self.link.has_channels() {
            self.tell(channel, Tid::NONE, &Signal::Close(String::new()).encode());
        } else {
            self.is_retiring = true;
        }
    }

    /// Takes what the server tells of its site, and of the client's rights.
    pub(crate) fn take_news(&mut self, host: &dyn Host, news: SiteNews) {
        let ours = host.time_of_day().duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as i128;
        self.clock_ahead_seconds = i64::try_from((i128::from(news.milliseconds) - ours) / 1000).ok();
        self.levels.clone_from(&news.levels);
        self.levels.sort_unstable();
        self.news = Some(news);
    }

    /// Whether new settings would make this link too, their `timeout` apart.
    pub(crate) fn suits(&self, site: &Site) -> bool {
        let is_listed =
            self.dialled.as_ref().map_or(site.dials_in(), |address| site.servers.contains(address));
        is_listed && self.site.key == site.key && self.site.bind == site.bind && self.is_trusted_by(site)
    }

    /// Whether new settings pin the server's key.
    pub(crate) fn is_trusted_by(&self, site: &Site) -> bool {
        site.server_keys.contains(self.link.peer_key())
    }
}
