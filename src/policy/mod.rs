//! `modbus-s policy`: `check` and `explain` are here.

mod judge;
mod replay;
mod review;
mod words;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, anyhow, bail};
use files::{Name, Source};
use policy::{Mac, Objection, Policy, State};
use protocols::{LevelChoice, Protocol, UnitId};
use server_gw::{Device, Whitelist};

use self::judge::{Question, Ruling, origin_for};
pub(crate) use self::replay::{TestArguments, test};
pub(crate) use self::review::{DiffArguments, ShowArguments, diff, show};

use crate::clients::{Routes, client_in};

const ANY_DEVICE: &str = "any";

pub(crate) type Devices = BTreeMap<Name, Arc<Device>>;

/// Loads a policy as it is in force now, with no need of its keys.
fn load(path: &Path) -> anyhow::Result<Policy> {
    Ok(Policy::parse(&Source::read(path)?)?.at(std::time::SystemTime::now()))
}

/// Returns the devices of `config`, or of a server.toml beside the policy that names it.
pub(crate) fn devices_for(policy: &Path, config: Option<&Path>) -> anyhow::Result<Devices> {
    let load = |path: &Path| server_gw::load_devices(&Source::read(path)?);
    let Some(config) = config else {
        let is_this = |named: &Path| named.canonicalize().ok() == policy.canonicalize().ok();
        let beside = load(&policy.with_file_name("server.toml")).ok().filter(|(named, _)| is_this(named));
        return Ok(beside.map(|(_, devices)| devices).unwrap_or_default());
    };
    Ok(load(config)?.1)
}

#[derive(clap::Args)]
pub(crate) struct CheckArguments {
    /// The policy; the keys that it names are loaded too
    file: PathBuf,
    /// Exit with status 1 if there is a warning
    #[arg(long)]
    strict: bool,
}

#[derive(clap::Args)]
#[command(after_help = words::HELP)]
pub(crate) struct ExplainArguments {
    /// The policy; its keys are not needed
    file: PathBuf,
    /// The request, in words or as a PDU in hex
    #[arg(required = true, allow_negative_numbers = true)]
    request: Vec<String>,
    /// Who asks
    #[arg(long)]
    client: Name,
    /// The device [default: the only one that the policy names]
    #[arg(long)]
    device: Option<Name>,
    /// The unit [default: 1 for Modbus, else 0 or what the PDU says]
    #[arg(long)]
    unit: Option<u8>,
    /// The route's `level`: a number, any, lowest or highest [default: as the client's routes here have it, else lowest]
    #[arg(long)]
    level: Option<LevelChoice>,
    /// The link's source address [default: one that the policy allows]
    #[arg(long, value_name = "IP")]
    from: Option<IpAddr>,
    /// The link's source MAC address [default: one that the policy allows]
    #[arg(long)]
    mac: Option<Mac>,
    /// A value that the plant has now, such as tank/level=15 or holding:10=500; may be repeated
    #[arg(long, value_name = "POINT=VALUE")]
    state: Vec<String>,
    /// The protocol of a PDU in hex
    #[arg(long, default_value = "modbus")]
    protocol: Protocol,
    /// The server's configuration, for the device's settings [default: a server.toml beside the policy that names it]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

pub(crate) fn check(arguments: &CheckArguments) -> crate::Verdict {
    let Whitelist { policy, warnings, .. } = Whitelist::load(&Source::read(&arguments.file)?)?;
    let mut warnings: Vec<String> = warnings.iter().map(ToString::to_string).collect();
    let devices = devices_for(&arguments.file, None)?;
    if !devices.is_empty() {
        warnings.extend(server_gw::check_against_devices(&policy, &devices)?);
    }
    for warning in &warnings {
        crate::warn(warning);
    }
    let roles = policy.roles().count();
    let clients = policy.clients().count();
    say!(
        "{} is sound: {roles} role(s), {clients} client(s), {} warning(s)",
        arguments.file.display(),
        warnings.len()
    );
    Ok(warnings.is_empty() || !arguments.strict)
}

pub(crate) fn explain(arguments: &ExplainArguments) -> crate::Verdict {
    let policy = load(&arguments.file)?;
    let client = client_in(&policy, &arguments.client)?;
    let point = match arguments.request.as_slice() {
        [_, name, ..] if name.contains('/') => {
            Some(policy.maps().find_one(name).map_err(anyhow::Error::msg)?)
        }
        _ => None,
    };
    let device = match (point, &arguments.device) {
        (Some((own, point)), Some(device)) if own != device => {
            bail!("{} is no point of device {device}", point.name())
        }
        (Some((device, _)), _) | (None, Some(device)) => device.clone(),
        (None, None) => only_device(&policy)?,
    };
    let is_named = &*device != ANY_DEVICE;
    let known = Routes::beside(&arguments.file).levels(client, if is_named { Some(&device) } else { None });
    let choice = arguments.level.or(known.first().copied()).unwrap_or_default();
    let settings = device_settings(arguments, &device)?;
    let variant = settings.as_ref().map(|settings| settings.variant().clone()).unwrap_or_default();
    let unit = arguments.unit.map(UnitId);
    let words::Parsed { unit, account, pdu } = match (point, arguments.request.as_slice()) {
        (None, request) => words::parse(&request.join(" "), arguments.protocol, &variant, unit)?,
        (Some((_, point)), [verb, _]) if verb == "read" => words::for_point(point, None, &variant, unit)?,
        (Some((_, point)), [verb, _, value]) if verb == "write" => {
            words::for_point(point, Some(value), &variant, unit)?
        }
        (Some(_), _) => bail!("with a point, the request is `read POINT` or `write POINT VALUE`"),
    };
    let dialect = arguments.protocol.dialect();
    let level = match choice {
        LevelChoice::Any => "any of its roles".to_owned(),
        _ => format!("Level {}", choice.stated(client.roles.keys().copied())),
    };
    say!("Client {}, {level}, device {device}, unit {unit}", client.name);
    let account = match account {
        Ok(account) => account,
        Err(malformed) => {
            say!("DENIED at stage fine: the request is malformed: {malformed}");
            if let Some(missing) = dialect.missing_tolerance(&variant, &pdu, None) {
                say!("  It is sound for a device with {}; see --config", missing.settings().join(" and "));
            }
            return Ok(false);
        }
    };
    say!("Request: {account}");
    if let Some(deed) = policy.maps().tell(&device, unit, &account) {
        say!("That is: {deed}");
    }
    let question = Question {
        policy: &policy,
        client,
        origin: origin_for(client, arguments.from, arguments.mac),
        device: &device,
        settings: settings.as_deref(),
        unit,
        account: &account,
        protocol: arguments.protocol,
        pdu: &pdu,
        state: &assumed_state(&policy, &device, &arguments.state)?,
    };
    let (level, ruling) = question.ask(choice, None);
    let stage = |objection: &Objection| if objection.denial().is_coarse() { "coarse" } else { "fine" };
    match &ruling {
        Ruling::Allowed
            if choice == LevelChoice::Any
                && let Some(role) = client.roles.get(&level) =>
        {
            say!("ALLOWED by role {role}")
        }
        Ruling::Allowed => say!("ALLOWED"),
        Ruling::Waived(denial) => {
            say!("FORWARDED by monitor mode, with an alert at stage {}: {denial}", stage(denial))
        }
        Ruling::Denied(denial) => say!("DENIED at stage {}: {denial}", stage(denial)),
        Ruling::Depends(points) => {
            say!("DEPENDS on the present value of {}; give each as --state POINT=VALUE", points.join(", "));
            return Ok(false);
        }
    }
    let file = ruling.objection().and_then(Objection::map).unwrap_or(&arguments.file);
    for (line, what) in question.lines(level, ruling.objection()) {
        say!("  {}:{line}: {what}", file.display());
    }
    if ruling != Ruling::Allowed {
        for (level, role) in question.roles_that_allow() {
            say!("  The client's role {role} would allow it: its route needs level = {level}, or \"any\"");
        }
    } else if arguments.level.is_none() {
        let others = if known.is_empty() { [LevelChoice::Highest].into() } else { known };
        for other in others {
            if let (_, Ruling::Denied(denial)) = question.ask(other, None) {
                say!("  A route with level = {other} is DENIED it: {denial}");
            }
        }
    }
    Ok(!matches!(ruling, Ruling::Denied(_)))
}

/// Reads the values of `--state`. One that names an address is for the request's own device.
fn assumed_state(policy: &Policy, device: &Name, values: &[String]) -> anyhow::Result<State> {
    let mut state = State::default();
    for text in values {
        let (name, value) =
            text.rsplit_once('=').context("--state takes POINT=VALUE, such as tank/level=15")?;
        if name.contains('/') {
            let (device, point) = policy.maps().find_one(name).map_err(anyhow::Error::msg)?;
            state.assume(device, point, value).map_err(anyhow::Error::msg)?;
        } else {
            let (region, contents) = words::cell(name, value)?;
            state.assume_cell(device, region.space, region.first, contents);
        }
    }
    Ok(state)
}

fn device_settings(arguments: &ExplainArguments, name: &Name) -> anyhow::Result<Option<Arc<Device>>> {
    let mut devices = devices_for(&arguments.file, arguments.config.as_deref())?;
    // A policy that names no device applies to the only one.
    let is_only = devices.len() == 1 && arguments.device.is_none() && &**name == ANY_DEVICE;
    let found = if is_only { devices.into_values().next() } else { devices.remove(name) };
    if found.is_none()
        && let Some(config) = &arguments.config
    {
        return Err(anyhow!("{} has no device {name}; say which with --device", config.display()));
    }
    Ok(found)
}

fn only_device(policy: &Policy) -> anyhow::Result<Name> {
    let mut named = policy.devices().into_keys();
    match (named.next(), named.next()) {
        (None, _) => ANY_DEVICE.parse().map_err(anyhow::Error::msg),
        (Some(only), None) => Ok(only.clone()),
        _ => Err(anyhow!("the policy names several devices; say which with --device")),
    }
}
