//! `modbus-s survey` and `modbus-s learn`.

mod html;
pub(crate) mod keep;
mod points;
mod tables;

use std::io::BufRead;
use std::path::PathBuf;

use anyhow::Context;
use files::FileError;
use survey::{Lessons, Survey};

use crate::{reading, table};

/// A table in the terminal has this many rows, unless --all is given.
const SHORT: usize = 40;

#[derive(clap::Args)]
pub(crate) struct Ports {
    /// A server's port besides 502, 102 and 9600; on TCP most are found without it
    #[arg(long = "port", value_name = "PORT")]
    pub ports: Vec<u16>,
}

#[derive(clap::Args)]
pub(crate) struct SurveyArguments {
    /// A pcap or pcapng file, also in gzip; `-` for standard input; or a ring of files, oldest first
    #[arg(required = true, value_name = "CAPTURE")]
    captures: Vec<PathBuf>,
    /// Print everything as JSON
    #[arg(long)]
    json: bool,
    /// Also write a report with charts, as one file
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// A policy whose maps name the points, and give their values in units
    #[arg(long, value_name = "FILE")]
    policy: Option<PathBuf>,
    /// Do not shorten long tables
    #[arg(long)]
    all: bool,
    #[command(flatten)]
    ports: Ports,
}

#[derive(clap::Args)]
pub(crate) struct LearnArguments {
    /// Captures, or event logs of monitor mode
    #[arg(required = true, value_name = "CAPTURE_OR_EVENTS")]
    files: Vec<PathBuf>,
    /// Add to this policy, and take nothing away from it
    #[arg(long, value_name = "POLICY")]
    keep: Option<PathBuf>,
    /// A policy whose maps name the points in each rule [default: the one of --keep]
    #[arg(long, value_name = "FILE")]
    policy: Option<PathBuf>,
    #[command(flatten)]
    ports: Ports,
}

/// A survey as JSON has it.
#[derive(serde::Serialize)]
struct WithPoints<'a> {
    #[serde(flatten)]
    report: &'a survey::Report,
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    points: &'a [points::Seen],
}

pub(crate) fn survey(arguments: &SurveyArguments) -> crate::Verdict {
    let mut survey = Survey::new(&arguments.ports.ports);
    for path in &arguments.captures {
        survey.read(reading::open(path)?).map_err(|cause| FileError::new(path, cause))?;
    }
    let report = survey.finish();
    let site = arguments.policy.as_deref().map(points::Site::load).transpose()?;
    let points = site.map(|site| site.points_in(&report)).unwrap_or_default();
    if let Some(page) = &arguments.html {
        let is_page = |path: &PathBuf| page.exists() && page.canonicalize().ok() == path.canonicalize().ok();
        anyhow::ensure!(!arguments.captures.iter().any(is_page), "--html would overwrite the capture");
        let names: Vec<_> = arguments
            .captures
            .iter()
            .map(|path| path.file_name().unwrap_or_default().to_string_lossy())
            .collect();
        let name = names.join(", ");
        std::fs::write(page, html::page(&name, &report, &points))
            .with_context(|| format!("cannot write {}", page.display()))?;
    }
    if arguments.json {
        say!("{}", serde_json::to_string_pretty(&WithPoints { report: &report, points: &points })?);
        return Ok(true);
    }
    say!("{}", tables::headline(&report));
    for table in tables::all(&report, &points, if arguments.all { usize::MAX } else { SHORT }) {
        say!("\n{}\n{}", table.title, table::render(&table.rows));
        if table.left_out > 0 {
            say!("... and {} more; see --all", table.left_out);
        }
    }
    if !report.notes.is_empty() {
        say!("\n{}", report.notes.join("\n"));
    }
    Ok(true)
}

pub(crate) fn learn(arguments: &LearnArguments) -> crate::Verdict {
    let mut policy = study(&arguments.files, &arguments.ports)?.policy().map_err(anyhow::Error::msg)?;
    if let Some(named) = arguments.policy.as_ref().or(arguments.keep.as_ref()) {
        policy = points::Site::load(named)?.annotate(&policy)?;
    }
    if let Some(kept) = &arguments.keep {
        let kept = files::Source::read(kept)?;
        policy = keep::merge(&kept, &policy)?;
        for warning in keep::lifted_limits(&kept, &policy)? {
            let warning = files::printable(&warning);
            policy += &format!("\n# WARNING: {warning}\n");
            crate::warn(warning);
        }
    }
    say!("{}", policy.trim_end());
    Ok(true)
}

pub(crate) fn study(files: &[PathBuf], Ports { ports }: &Ports) -> anyhow::Result<Lessons> {
    let mut lessons = Lessons::default();
    for path in files {
        let mut file = reading::open(path)?;
        let studied = if survey::is_capture(file.fill_buf().map_err(|error| FileError::new(path, error))?) {
            survey::survey(file, ports).and_then(|report| {
                for note in &report.notes {
                    crate::warn(FileError::new(path, note));
                }
                lessons.study_capture(&report)
            })
        } else {
            lessons.study_events(file)
        };
        studied.map_err(|cause| FileError::new(path, cause))?;
    }
    Ok(lessons)
}
