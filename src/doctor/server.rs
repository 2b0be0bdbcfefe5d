//! What `doctor` finds on a server gateway's host.

use std::time::SystemTime;

use console::Overview;
use files::Source;
use policy::Policy;

use super::{Report, check_key};
use crate::site::Config;

pub(super) fn check(report: &mut Report, config: &Config, overview: &Overview) -> anyhow::Result<()> {
    let path = config.path.display();
    let status = &overview.status;
    check_key(report, &config.path, overview)?;
    if status.audit_ok == Some(false) {
        report.fault(
            "the audit log cannot be written",
            format!("make room on the disk of `audit` in {path}"),
        )?;
    }
    for call in &status.calls {
        match &call.cause {
            Some(cause) if !call.up => report.fault(
                format!("there is no link to the client gateway at {}: {cause}", call.address),
                format!(
                    "check that it runs, has this site's key, and is not revoked here. If the address is wrong or no longer needed, run `modbus-s set connect_to`, which edits {path}"
                ),
            )?,
            _ if call.up => report.well(format!("the client gateway at {} answers", call.address))?,
            _ => report
                .fault(format!("{} is still being dialled", call.address), "run this again in a moment")?,
        }
    }
    for device in &status.devices {
        let name = &device.name;
        match device.up {
            Some(true) => report.well(format!("device {name} is connected, at {}", device.address))?,
            Some(false) => report.fault(
                format!("device {name} is down: {}", device.cause.as_deref().unwrap_or("it does not answer")),
                format!("check the PLC's power and cable. If the address in {path} is wrong, run `modbus-s set device.{name}.address HOST:PORT`"),
            )?,
            None => report.note(format!("device {name} is dialled only when an HMI asks"))?,
        }
    }
    if !status.monitored_roles.is_empty() {
        report.note(format!(
            "MONITOR MODE for {}; `modbus-s mode enforce` ends it",
            status.monitored_roles.join(", ")
        ))?;
    }
    match config.policy_path().and_then(|path| Policy::parse(&Source::read(&path).ok()?).ok()) {
        Some(policy) => check_clients(report, policy, overview),
        None => Ok(()),
    }
}

fn check_clients(report: &mut Report, policy: Policy, overview: &Overview) -> anyhow::Result<()> {
    let now = SystemTime::now();
    let path = policy.path().display().to_string();
    for grant in policy.grants().iter().filter(|grant| grant.until.left_at(now).is_zero()) {
        let policy::Grant { client, role, until, .. } = grant;
        report.note(format!(
            "the grant of role {role} to client {client} in {path} has expired, at {until}; `modbus-s grant {client} {role} --for 2h` renews it"
        ))?;
    }
    for client in policy.revoked_clients() {
        report.note(format!(
            "client {0} is revoked in {path}; `modbus-s reinstate {0}` lets it in again",
            client.name
        ))?;
    }
    for client in policy.at(now).clients().filter(|client| client.roles.is_empty()) {
        report.note(format!(
            "client {} holds no role in {path}, so all is refused; `modbus-s grant` gives it one",
            client.name
        ))?;
    }
    for client in &overview.status.clients {
        match client.links {
            0 => report
                .note(format!("client {} has no link; run `modbus-s doctor` on its host", client.name))?,
            _ => report.well(format!("client {} has a link", client.name))?,
        }
    }
    Ok(())
}
