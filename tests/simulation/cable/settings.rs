//! The gateways' settings for a plant: the defaults at first, and then what events have named.

use std::collections::BTreeMap;
use std::time::Duration;

use files::Source;
use shared::event::Event;

use super::plant::{Ids, Plant, Quirk, Rhythm};
use crate::site::Files;

#[derive(Default, Debug)]
pub struct Settings {
    device: BTreeMap<&'static str, String>,
    route: BTreeMap<&'static str, String>,
}

fn quoted(text: impl std::fmt::Display) -> String {
    format!("\"{text}\"")
}

fn lines(table: &BTreeMap<&str, String>) -> String {
    table.iter().map(|(key, value)| format!("{key} = {value}\n")).collect()
}

impl Settings {
    /// What an engineer knows beforehand.
    pub fn new(plant: &Plant) -> Self {
        let mut settings = Self::default();
        match plant.quirk {
            Quirk::Serial => settings.device.insert("protocol", quoted("rtu-over-tcp")),
            Quirk::ForgetsLogins => settings.device.insert("connection", quoted("per-hmi")),
            _ => settings.device.insert("share_reads", plant.shares_reads.to_string()),
        };
        if plant.hmis[0].ids == Ids::None {
            settings.route.insert("protocol", quoted("rtu-over-tcp"));
        }
        settings
    }

    /// Takes up one more setting that an event names, with the value that fits the plant. Returns its name.
    pub fn follow_advice(&mut self, plant: &Plant, events: &[Event]) -> Option<&'static str> {
        let is_named = |text: &str| events.iter().any(|event| event.reason.contains(text));
        let never_pipelines = plant.hmis.iter().all(|hmi| hmi.rhythm == Rhythm::OneAtATime);
        let has_timer = plant.hmis[0].rhythm == Rhythm::Timer;
        if plant.quirk == Quirk::WantsIdZero
            && is_named("`transaction_id`")
            && !self.device.contains_key("transaction_id")
        {
            self.device.insert("connection", quoted("per-hmi"));
            self.device.insert("transaction_id", quoted("keep"));
            Some("transaction_id")
        } else if has_timer && is_named("pipelining = true") && !self.route.contains_key("pipelining") {
            self.route.insert("pipelining", true.to_string());
            Some("pipelining")
        } else if never_pipelines && is_named("pipelining = false") && !self.route.contains_key("pipelining")
        {
            self.route.insert("pipelining", false.to_string());
            Some("pipelining")
        } else if is_named("echo = false") && !self.route.contains_key("echo") {
            self.route.insert("echo", plant.master_echo.is_some().to_string());
            Some("echo")
        } else if is_named("raise `in_flight`") && !self.device.contains_key("in_flight") {
            self.device.insert("in_flight", 16.to_string());
            Some("in_flight")
        } else if is_named("`timeout`") && !self.device.contains_key("timeout") {
            // A serial unit is not asked for a second `timeout` after the first, so both must fit into the HMI's.
            let is_quick_line = plant.quirk == Quirk::Serial && !plant.has_delays();
            let timeout = if is_quick_line { Duration::from_millis(150) } else { plant.patience * 8 / 10 };
            self.device.insert("timeout", quoted(format_args!("{}ms", timeout.as_millis())));
            self.route.insert("timeout", quoted("20s"));
            Some("timeout")
        } else {
            None
        }
    }

    pub fn server(&self, files: &Files) -> Source {
        files.source(&format!(
            "listen = \"127.0.0.1:501\"\nkey = \"s0.key\"\npolicy = \"open.toml\"\nsign = \"writes\"\n\
             [device.tank]\naddress = \"127.0.0.1:502\"\n{}",
            lines(&self.device)
        ))
    }

    pub fn client(&self, files: &Files) -> Source {
        files.source(&format!(
            "key = \"c0.key\"\n[[route]]\nlisten = \"127.0.0.1:5020\"\nserver = \"127.0.0.1:501\"\n\
             server_key = \"s0.pub\"\ndevice = \"tank\"\n{}",
            lines(&self.route)
        ))
    }
}
