//! Events on their way out: folded, then handed to a task for each destination.

#[cfg(windows)]
pub(crate) mod event_log;
mod fold;
mod outputs;
mod sink;
mod syslog;

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use console::Alarms;
use shared::config::Outputs;
use shared::event::{Event, Stamped};

use self::fold::FloodFilter;
use self::outputs::{EventFile, StandardError};
use self::sink::{Output, Sink};
use self::syslog::SyslogSender;

/// How long a blocked destination may hold up the daemon's exit.
const TIME_TO_FLUSH: Duration = Duration::from_secs(2);

/// Takes the gateway's events, and passes them to every destination.
pub(crate) struct Reporter {
    program: &'static str,
    floods: FloodFilter,
    terminal: Sink,
    file: Sink,
    syslog: Sink,
    alarms: Alarms,
    /// The events that are kept back while the destinations may be about to change.
    held: Option<Vec<Event>>,
    /// The site that every event is about, on a server gateway that has a `name`.
    pub(crate) site: Option<String>,
}

impl Reporter {
    pub(crate) fn new(program: &'static str) -> io::Result<Self> {
        let terminal = Sink::start("stderr", Vec::new())?;
        terminal.set_output(Some(Box::new(StandardError)));
        let file = Sink::start("events", vec![terminal.clone()])?;
        let syslog = Sink::start("syslog", vec![terminal.clone(), file.clone()])?;
        Ok(Self {
            program,
            floods: FloodFilter::default(),
            terminal,
            file,
            syslog,
            alarms: Alarms::default(),
            held: None,
            site: None,
        })
    }

    pub(crate) fn alarms(&self) -> Alarms {
        self.alarms.clone()
    }

    /// Sends later events to the destinations of new settings.
    pub(crate) fn set_outputs(&mut self, outputs: Outputs) {
        self.file.set_output(outputs.events.map(|path| Box::new(EventFile::new(path)) as Box<dyn Output>));
        self.syslog.set_output(
            outputs.syslog.map(|to| Box::new(SyslogSender::new(to, self.program)) as Box<dyn Output>),
        );
    }

    /// Keeps events back until `release`.
    pub(crate) fn hold(&mut self) {
        self.held.get_or_insert_default();
    }

    pub(crate) fn release(&mut self) {
        for event in self.held.take().unwrap_or_default() {
            self.publish(event);
        }
    }

    pub(crate) fn reopen(&self) {
        self.file.reopen();
    }

    pub(crate) fn report(&mut self, event: Event, now: Duration) {
        self.alarms.count(&event);
        if let Some(event) = self.floods.admit(event, now) {
            self.publish(event);
        }
    }

    /// Publishes the counts that are due, and says when more will be.
    pub(crate) fn settle(&mut self, now: Duration) -> Option<Duration> {
        while let Some(event) = self.floods.next_count(now) {
            self.publish(event);
        }
        self.floods.due()
    }

    /// Publishes all counts, and gives the destinations a moment to take what is queued.
    pub(crate) fn finish(&mut self) {
        self.settle(Duration::MAX);
        let limit = Instant::now() + TIME_TO_FLUSH;
        for sink in [&self.file, &self.syslog, &self.terminal] {
            sink.wait_until_empty(limit);
        }
    }

    fn publish(&mut self, mut event: Event) {
        if let Some(held) = &mut self.held {
            return held.push(event);
        }
        if event.site.is_none() {
            event.site.clone_from(&self.site);
        }
        let event = Arc::new(Stamped::now(event));
        for sink in [&self.terminal, &self.file, &self.syslog] {
            sink.push(&event);
        }
        self.alarms.push(event);
    }
}
