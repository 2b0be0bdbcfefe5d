//! A daemon's life: start, reload, stop.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::time::Duration;

use files::{FileError, Source};
use shared::config::open_log;
use shared::event::{Code, Event, Kind};
use shared::gateway::{Gateway, Loaded};
use shared::host::Host;
use shared::timers::earliest;
use shared::work::Results;
use tokio::sync::oneshot;

use crate::control::{ControlServer, InForce, Load};
use crate::instruction::{Instruction, Reloaded};
use crate::reactor::Reactor;
use crate::report::Reporter;
use crate::signals::{Signal, on_signal};
use crate::supervisor::{self, Watchdog};

/// A stop may take this long. That is ten default device time-outs, and well within systemd's 90 s.
const TIME_TO_STOP: Duration = Duration::from_secs(30);
/// A loop that has not turned for this long is not healthy.
const TIME_TO_ANSWER: Duration = Duration::from_secs(2);

/// How often the files are read while a TPM may be locked out. The PIN is tried far less often.
const LOCK_OUT_POLL: Duration = Duration::from_secs(5);

/// Those who await the result of a reload.
type Waiters = Vec<oneshot::Sender<Reloaded>>;

/// Settings that have been loaded, and are not in force yet.
struct Candidate<Settings> {
    loaded: Loaded<Settings>,
    files: InForce,
    load: Load,
}

/// A gateway that runs, and all that it runs on.
struct Service<'a, G: Gateway> {
    config: &'a Path,
    gateway: G,
    reactor: Reactor,
    console: console::Console,
    control: ControlServer,
    /// The logs in use.
    logs: Vec<PathBuf>,
    /// Who awaits the reload that is under way, if one is.
    reloading: Option<Waiters>,
    /// Who awaits a reload that was asked for meanwhile, since the files may have changed again.
    next_reload: Option<Waiters>,
    candidates: Results<Result<Candidate<G::Settings>, FileError>>,
    stop_by: Option<Duration>,
}

/// Runs a gateway until it is stopped.
pub(crate) fn run<G: Gateway>(config: &Path) -> Result<(), FileError> {
    let failed = |error| FileError::new(config, format!("cannot run: {error}"));
    let reporter = Reporter::new(G::NAME).map_err(failed)?;
    let alarms = reporter.alarms();
    let mut reactor = Reactor::new(reporter).map_err(failed)?;
    let mailbox = reactor.mailbox();
    let obey = move |signal| match signal {
        Signal::Hangup => mailbox.instruct(Instruction::Reload(None)),
        Signal::Stop => mailbox.instruct(Instruction::Stop),
    };
    on_signal(obey).map_err(failed)?;
    let mailbox = reactor.mailbox();
    let console = console::Console::new(G::NAME, alarms, move || {
        let (sender, receiver) = mpsc::sync_channel(1);
        mailbox.instruct(Instruction::Status(sender));
        receiver.recv_timeout(TIME_TO_ANSWER).ok()
    });
    // The channel opens before the files are read, so that whoever changes them later finds the gateway.
    let control = ControlServer::new(reactor.mailbox(), console.overviews());
    let opened = control.open(config);
    let Some(candidate) = load_at_start::<G>(config, &mut reactor)? else { return Ok(()) };
    let mut service = Service {
        config,
        gateway: G::default(),
        reactor,
        console,
        control,
        logs: Vec::new(),
        reloading: None,
        next_reload: None,
        candidates: Results::default(),
        stop_by: None,
    };
    if let Some(events) = &candidate.loaded.outputs.events {
        service.reactor.reporter.alarms().restore(events);
    }
    service.apply(candidate, Kind::Start)?;
    if let Err(error) = opened {
        service.reactor.emit(Event::new(
            Kind::Warning,
            Code::Control,
            format!("`modbus-s reload` cannot reach this gateway: {error}"),
        ));
    }
    let result = service.serve().map_err(failed);
    service.reactor.emit(Event::new(Kind::Stop, Code::None, G::NAME));
    service.reactor.reporter.finish();
    result
}

/// Loads the files, and waits out a TPM's lock-out. Returns `None` if the gateway is stopped meanwhile.
fn load_at_start<G: Gateway>(
    config: &Path,
    reactor: &mut Reactor,
) -> Result<Option<Candidate<G::Settings>>, FileError> {
    let mut idle = G::default();
    let mut told = String::new();
    loop {
        let cause = match load::<G>(config, None) {
            Err(error) if keys::may_be_locked_out() => error.to_string(),
            loaded => return loaded.map(Some),
        };
        if cause != told {
            reactor.emit(Event::new(Kind::Warning, Code::Token, &cause));
            told = cause;
        }
        supervisor::still_starting();
        let due = reactor.now() + LOCK_OUT_POLL;
        let instructions = reactor
            .turn(&mut idle, Some(due))
            .map_err(|error| FileError::new(config, format!("cannot run: {error}")))?;
        for instruction in instructions {
            match instruction {
                Instruction::Stop => return Ok(None),
                Instruction::Reload(Some(waiter)) => {
                    drop(waiter.send(Err(format!("the gateway has not started: {told}"))))
                }
                Instruction::Reload(None) | Instruction::Loaded | Instruction::Status(_) => {}
            }
        }
    }
}

/// Reads all files. At a reload, `logs_in_use` are the logs so far: a new one must be writable.
fn load<G: Gateway>(
    config: &Path,
    logs_in_use: Option<&[PathBuf]>,
) -> Result<Candidate<G::Settings>, FileError> {
    let source = Source::read(config)?;
    let mut loaded = G::load(&source)?;
    loaded.outputs.check_folders(logs_in_use.unwrap_or_default())?;
    let named = G::take_sources(&mut loaded.settings);
    let files = InForce::of(&source, &named);
    let load = Load { is_start: logs_in_use.is_none(), ..Load::of(&source, &named) };
    for (path, place) in &loaded.outputs.files {
        let Err(error) = open_log(path) else { continue };
        let cause = place.error(format!("cannot write {}: {error}", path.display()));
        // A sick disk must keep neither the plant from starting, nor a revocation from coming into force.
        let is_mistake = matches!(
            error.kind(),
            ErrorKind::PermissionDenied
                | ErrorKind::NotFound
                | ErrorKind::IsADirectory
                | ErrorKind::NotADirectory
        );
        let is_fatal = match logs_in_use {
            Some(logs) => !logs.contains(path),
            None => is_mistake,
        };
        if is_fatal {
            return Err(cause);
        }
        loaded.warnings.push(cause.to_string());
    }
    Ok(Candidate { loaded, files, load })
}

impl<G: Gateway> Service<'_, G> {
    fn serve(&mut self) -> std::io::Result<()> {
        let mut watchdog = Watchdog::new();
        supervisor::ready();
        loop {
            let due = self.gateway.settle(&mut self.reactor);
            self.reactor.flush_all();
            let now = self.reactor.now();
            if self.stop_by.is_some_and(|limit| now >= limit || self.gateway.has_stopped()) {
                return Ok(());
            }
            let due = earliest([due, self.stop_by, self.reactor.reporter.settle(now), watchdog.feed(now)]);
            for instruction in self.reactor.turn(&mut self.gateway, due)? {
                self.obey(instruction);
            }
        }
    }

    fn obey(&mut self, instruction: Instruction) {
        match instruction {
            Instruction::Status(answer) => drop(answer.try_send(self.gateway.status())),
            Instruction::Stop if self.stop_by.is_some() => self.stop_by = Some(Duration::ZERO),
            Instruction::Stop => {
                supervisor::stopping();
                self.stop_by = Some(self.reactor.now() + TIME_TO_STOP);
                self.gateway.stop(&mut self.reactor);
            }
            _ if self.stop_by.is_some() => {}
            Instruction::Reload(waiter) => {
                // Rotation must work even while the configuration is broken.
                self.reactor.reporter.reopen();
                self.next_reload.get_or_insert_default().extend(waiter);
                self.start_loading();
            }
            Instruction::Loaded => {
                if let Some(loaded) = self.candidates.take() {
                    self.finish_loading(loaded);
                }
            }
        }
    }

    /// Reads the files on another thread, since the disk may be slow and the policy long.
    fn start_loading(&mut self) {
        if self.reloading.is_some() || self.next_reload.is_none() {
            return;
        }
        self.reloading = self.next_reload.take();
        supervisor::reloading();
        let logs = self.logs.clone();
        let config = self.config.to_owned();
        let job = self.candidates.job(move || load::<G>(&config, Some(&logs)));
        let mailbox = self.reactor.mailbox();
        self.reactor.background.spawn_blocking(move || {
            job();
            mailbox.instruct(Instruction::Loaded);
        });
    }

    fn finish_loading(&mut self, loaded: Result<Candidate<G::Settings>, FileError>) {
        // Only now is it known where the gateway's log is. Reopening a moved one earlier would fork it.
        self.gateway.reopen();
        let result = loaded.and_then(|loaded| self.apply(loaded, Kind::Reload));
        let result = result.map_err(|error| format!("{error}; the old settings stay in force"));
        if let Err(reason) = &result {
            self.reactor.emit(Event::new(Kind::ReloadFailed, Code::None, reason));
            self.console.note_failed_reload();
        }
        for waiter in self.reloading.take().unwrap_or_default() {
            drop(waiter.send(result.clone()));
        }
        supervisor::ready();
        self.start_loading();
    }

    /// Puts settings in force, and returns their summary and warnings. Everything that can fail comes before anything
    /// that changes.
    fn apply(&mut self, candidate: Candidate<G::Settings>, kind: Kind) -> Result<Vec<String>, FileError> {
        let Loaded { settings, mut outputs, summary, warnings } = candidate.loaded;
        self.console.make_way(outputs.console.as_ref());
        let console = self.console.prepare(outputs.console.take())?;
        // Events that the new settings raise belong in the new logs.
        self.reactor.reporter.hold();
        let configured = self.gateway.configure(&mut self.reactor, settings);
        if configured.is_ok() {
            self.logs = outputs.files.iter().map(|(path, _)| path.clone()).collect();
            self.reactor.reporter.set_outputs(outputs);
            self.reactor.reporter.site = self.gateway.site();
        }
        self.reactor.reporter.release();
        configured?;
        self.console.commit(console);
        self.control.note(candidate.files);
        let has_asked = self.reloading.as_ref().is_some_and(|waiters| !waiters.is_empty());
        self.control.note_load(candidate.load, has_asked);
        let policy = self.gateway.policy_stamp().map(Box::new);
        self.reactor.emit(Event { policy, ..Event::new(kind, Code::None, &summary) });
        for warning in &warnings {
            self.reactor.emit(Event::new(Kind::Warning, Code::Settings, warning));
        }
        Ok([vec![summary], warnings].concat())
    }
}
