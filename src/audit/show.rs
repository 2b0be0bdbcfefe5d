//! `modbus-s audit show`: which commands are asked for.

use std::time::{Duration, SystemTime};

use audit::{Body, History, Record, Row};
use files::Name;
use policy::{Area, Reference};
use protocols::Region;

use super::Log;
use super::output::{Form, Output};
use super::points::{Policies, holds_a_map};

/// This many of the latest timed roles are listed.
const GRANTS_SHOWN: usize = 1000;

#[derive(clap::Args)]
#[command(
    after_help = "With --server-key the log is verified as it is read. Exit status: 1 if it was tampered with."
)]
pub(crate) struct ShowArguments {
    #[command(flatten)]
    log: Log,
    /// Only this client's commands; may be repeated, as may the next four
    #[arg(long)]
    client: Vec<Name>,
    /// Only commands to this device
    #[arg(long)]
    device: Vec<Name>,
    /// Only writes to this point, by the map of their time: tank/dose, or 'tank/pump*'
    #[arg(long)]
    point: Vec<String>,
    /// Only writes to these registers or coils, numbered as in manuals: 40011, or 40011-40020
    #[arg(long, value_parser = reference)]
    reference: Vec<Region>,
    /// Only writes to this memory: holding:10, db1:0-3, dm
    #[arg(long, value_parser = area)]
    area: Vec<Region>,
    /// From this day or time on, in UTC unless it has an offset: 2027-03-01, or 2027-03-01T16:00:00Z
    #[arg(long, value_name = "TIME", value_parser = moment)]
    since: Option<(SystemTime, Duration)>,
    /// Up to and including this day or time
    #[arg(long, value_name = "TIME", value_parser = moment)]
    until: Option<(SystemTime, Duration)>,
    /// Print CSV
    #[arg(long, conflicts_with = "json")]
    csv: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

fn reference(text: &str) -> Result<Region, &'static str> {
    text.parse().map(|Reference(region)| region)
}

fn area(text: &str) -> Result<Region, String> {
    text.parse().map(|Area(region)| region)
}

/// Parses a day or a time. Returns its start, and the length of the day, minute or second that it names.
pub(super) fn moment(text: &str) -> Result<(SystemTime, Duration), &'static str> {
    const FORM: &str =
        "expected a day or a time, such as 2027-03-01, 2027-03-01T16:00:00Z or 2027-03-01T18:00+02:00";
    let text = text.trim().trim_end_matches(['Z', 'z']);
    let offset_at = text.rfind(['+', '-']).filter(|index| *index >= "2027-03-01".len());
    let (text, offset) = text.split_at(offset_at.unwrap_or(text.len()));
    // The parser would pass over anything else after a fraction.
    if !text.chars().all(|character| character.is_ascii_digit() || "-:. T".contains(character)) {
        return Err(FORM);
    }
    let (rest, length) = match text.len() {
        10 => ("T00:00:00", Duration::from_secs(86_400)),
        16 => (":00", Duration::from_secs(60)),
        19 => ("", Duration::from_secs(1)),
        _ => ("", Duration::from_millis(1)),
    };
    let local = humantime::parse_rfc3339_weak(&format!("{text}{rest}")).map_err(|_| FORM)?;
    Ok((in_utc(local, offset).ok_or(FORM)?, length))
}

/// Takes an offset such as `+02:00` away from a local time.
fn in_utc(local: SystemTime, offset: &str) -> Option<SystemTime> {
    let Some((sign, offset)) = offset.split_at_checked(1) else { return Some(local) };
    let (hours, minutes) = offset.split_once(':')?;
    let shift = Duration::from_hours(hours.parse::<u8>().ok()?.into())
        + Duration::from_mins(minutes.parse::<u8>().ok()?.into());
    if sign == "+" { local.checked_sub(shift) } else { local.checked_add(shift) }
}

impl ShowArguments {
    fn names_memory(&self) -> bool {
        !self.reference.is_empty() || !self.area.is_empty()
    }

    /// Whether a `--point` may be one of this device's.
    fn names_points_of(&self, device: &Name) -> bool {
        let mut devices = self.point.iter().filter_map(|pattern| pattern.split('/').next());
        devices.any(|named| named == &**device || named.contains(['*', '?']))
    }

    /// Whether any of a record's times lies in the period. Either clock counts, so that a wrong one hides nothing.
    fn is_in_time<'a>(&self, times: impl IntoIterator<Item = &'a String>) -> bool {
        let is_inside = |time: &String| {
            humantime::parse_rfc3339(time).ok().is_none_or(|time| {
                self.since.is_none_or(|(start, _)| time >= start)
                    && self.until.is_none_or(|(start, length)| time < start + length)
            })
        };
        times.into_iter().any(is_inside)
    }

    fn concerns(&self, row: &Row) -> bool {
        let is_among = |names: &[Name], name| names.is_empty() || names.contains(name);
        is_among(&self.client, &row.client)
            && is_among(&self.device, &row.device)
            && self.is_in_time([&row.time].into_iter().chain(&row.client_time))
    }

    /// Returns the line for a record of a timed role, if it is one that is asked for.
    fn grant_in(&self, Record { seq, time, body, .. }: &Record) -> Option<String> {
        let Body::Access { change, client, role, until, purpose } = body else { return None };
        let at = |text: &String| humantime::parse_rfc3339(text).ok();
        // A grant that began earlier counts if it reaches into the period, and so does its early end.
        let reaches_in =
            self.since.is_some_and(|(start, _)| at(time) < Some(start) && at(until) > Some(start));
        let is_wanted = (self.client.is_empty() || self.client.contains(client))
            && (self.is_in_time([time]) || reaches_in);
        if !is_wanted {
            return None;
        }
        // The log has one word for a grant that is taken away, and for one that another takes the place of.
        let change = if change == "revoked" { "revoked, or replaced" } else { change };
        Some(format!(
            "timed access: record {seq}, {time}, {change}: client {client}, role {role} until {until}: {purpose}"
        ))
    }

    /// Returns the part of a write from the first address that is asked for to the last.
    fn part_of(&self, written: Region) -> Option<Region> {
        let shared = self.reference.iter().chain(&self.area).filter(|wanted| {
            wanted.space.may_be(written.space) && wanted.overlaps(Region { space: wanted.space, ..written })
        });
        let first = shared.clone().map(|wanted| wanted.first.max(written.first)).min()?;
        Some(Region { first, last: shared.map(|wanted| wanted.last.min(written.last)).max()?, ..written })
    }
}

pub(crate) fn show(arguments: &ShowArguments) -> crate::Verdict {
    let form = match (arguments.csv, arguments.json) {
        (true, _) => Form::Csv,
        (_, true) => Form::Json,
        _ => Form::Table,
    };
    let verifier = arguments.log.verifier()?;
    let mut output = Output::new(form, !arguments.log.server_key.is_empty());
    output.has_points = form == Form::Csv
        && (!arguments.point.is_empty() || arguments.log.files.iter().any(|path| holds_a_map(path)));
    let mut history = History::default();
    let mut opaque = 0u64;
    let mut unmapped = 0u64;
    let mut unknown_clients = arguments.client.clone();
    let mut policies = Policies::default();
    let mut unknown_points = arguments.point.clone();
    let mut print_settled = |history: &mut History, policies: &Policies| -> anyhow::Result<()> {
        for row in std::iter::from_fn(|| history.next_rows()).flatten().filter(|row| arguments.concerns(row))
        {
            let mut points = policies.writes(&row, &arguments.point);
            let part = match row.region {
                None if arguments.names_memory() || !arguments.point.is_empty() => {
                    opaque += 1;
                    continue;
                }
                _ if !arguments.point.is_empty() && points.is_empty() => {
                    unmapped += u64::from(arguments.names_points_of(&row.device) && !policies.had_map(&row));
                    continue;
                }
                Some(written) if arguments.names_memory() => {
                    let Some(part) = arguments.part_of(written) else { continue };
                    points.retain(|point| point.region.first <= part.last && part.first <= point.region.last);
                    Some(part)
                }
                whole => whole,
            };
            output.row(&row, part, &points)?;
        }
        Ok(())
    };
    let mut grants = std::collections::VecDeque::new();
    let mut verdict = arguments.log.read(verifier, |record| {
        grants.extend(record.as_ref().and_then(|record| arguments.grant_in(record)));
        grants.drain(..grants.len().saturating_sub(GRANTS_SHOWN));
        match record {
            Some(record) => {
                if let Body::Policy { part: 1, .. } = record.body {
                    unknown_points.retain(|pattern| !policies.knows(pattern));
                }
                if let Body::ClientKey { client, .. } = &record.body {
                    unknown_clients.retain(|name| name != client);
                }
                policies.take(&record);
                history.take(record);
            }
            None => history.distrust(),
        }
        print_settled(&mut history, &policies)
    })?;
    history.end();
    print_settled(&mut history, &policies)?;
    verdict.lines.extend(grants);
    if opaque > 0 {
        verdict.lines.push(format!(
            "note: {opaque} command(s) name no address, such as a vendor function, and are not shown"
        ));
    }
    if unmapped > 0 {
        verdict.lines.push(format!(
            "note: {unmapped} write(s) came while the device had no map, and are not shown; ask for them with --reference"
        ));
    }
    // A client with a certificate has no key in the log.
    for client in unknown_clients.iter().filter(|client| !client.starts_with("tls.")) {
        verdict.lines.push(format!("note: these files hold no key of a client {client}; is it spelt right?"));
    }
    output.finish(&verdict)?;
    if let Some(pattern) = unknown_points.iter().find(|pattern| !policies.knows(pattern))
        && verdict.finding.is_none()
    {
        anyhow::bail!("`{pattern}` matches no point in any map that the log holds");
    }
    Ok(verdict.finding.is_none())
}
