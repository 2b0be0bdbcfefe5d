//! The one way to change a site: check the result, write all of it or none, and have every gateway confirm it.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;

use anyhow::{Context, ensure};
use files::{Name, Source};
use policy::Policy;

use super::draft::{Draft, quoted};
use super::edit::Site;
use super::reload::{self, Outcome};
use super::transaction::{Transaction, write_like};
use super::{Config, Side, history};

/// After Ctrl-C, gateways have this long to confirm that they have the old files again.
const LAST_WAIT: Duration = Duration::from_secs(5);

/// A change that is being planned. Nothing is in place before `apply`.
pub(super) struct Change<'a> {
    site: &'a Site,
    transaction: Transaction,
    drafts: Vec<Draft>,
    created: Vec<PathBuf>,
    /// The devices' new maps.
    maps: Vec<(Name, Source)>,
    /// The gateways that must load it.
    gateways: Vec<Config>,
    /// What the policy was warned of before. A command prints only the warnings that it has brought about.
    old_warnings: Vec<String>,
}

/// What happens to a change that a gateway has not confirmed.
pub(super) enum Unconfirmed<'a> {
    /// The files go back.
    TakeBack,
    /// The same. If they have been edited since, this takes the change out of them instead.
    TakeBackOr(&'a dyn Fn() -> anyhow::Result<()>),
    /// It stays written, as a revocation must.
    Keep,
}

/// How a change has ended.
pub(super) enum Applied {
    /// Every gateway that runs has loaded it. These configurations have none running.
    Confirmed { idle: Vec<PathBuf>, is_anywhere_in_force: bool },
    /// The files are as they were, and the gateways have confirmed that.
    TakenBack,
    /// The files are as they were, but a gateway may still run with the change.
    TakenOutOfFiles,
    /// It is written, and not in force.
    Kept,
}

/// What ends the wait for the gateways.
enum Wake {
    Answered(Vec<Outcome>),
    Interrupted,
}

impl<'a> Change<'a> {
    pub(super) fn new(site: &'a Site) -> Self {
        Self {
            site,
            transaction: Transaction::default(),
            drafts: Vec::new(),
            created: Vec::new(),
            maps: Vec::new(),
            gateways: Vec::new(),
            old_warnings: site.server.iter().flat_map(Config::policy_warnings).collect(),
        }
    }

    /// Adds a new file or folder, which `write` makes at the path that it is given.
    pub(super) fn create(
        &mut self,
        path: &Path,
        write: impl FnOnce(&Path) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        self.created.push(path.to_owned());
        self.transaction.create(path, write)
    }

    /// Adds a new text for a gateway's configuration.
    pub(super) fn edit_config(&mut self, config: &Config, draft: Draft) -> anyhow::Result<()> {
        // Another host's configuration may not load here at all, for want of its key.
        if config.check(&Source::read(&config.path)?).is_ok() {
            config.check(&self.with_staged_files(&draft))?;
        }
        if config.side == Side::Server {
            let (policy, devices) = server_gw::load_devices(&draft.source())?;
            if let Ok(policy) = Source::read(&policy).and_then(|source| Policy::parse(&source)) {
                server_gw::check_against_devices(&policy, &devices)?;
            }
        }
        self.concerns(config);
        self.edit(draft)
    }

    /// Returns a draft's text as it can be loaded now, when the files that this change creates are still elsewhere.
    fn with_staged_files(&self, draft: &Draft) -> Source {
        let mut text = draft.text.clone();
        for path in &self.created {
            if let Some((name, staged)) = path.file_name().zip(self.transaction.staged(path)) {
                text = text.replace(&quoted(name.display()), &quoted(staged.display()));
            }
        }
        Source::new(&draft.path, &text)
    }

    fn concerns(&mut self, config: &Config) {
        if self.gateways.iter().all(|known| known.path != config.path) {
            self.gateways.push(config.clone());
        }
    }

    /// Adds a device's map. A new file gets the owner and the mode of `model`. The policy's text must follow.
    pub(super) fn write_map(
        &mut self,
        device: &Name,
        path: &Path,
        text: &str,
        model: &Path,
    ) -> anyhow::Result<()> {
        self.maps.push((device.clone(), Source::new(path, text)));
        if !path.exists() {
            return self.create(path, |staged| Ok(write_like(model, staged, text.as_bytes())?));
        }
        let original = std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
        self.edit(Draft { path: path.to_owned(), text: text.to_owned(), original })
    }

    /// Adds a new text for the policy. Returns the policy as it will be.
    pub(super) fn edit_policy(&mut self, draft: Draft) -> anyhow::Result<Policy> {
        let read_map = |device: &Name, path: &Path| match self.maps.iter().find(|(own, _)| own == device) {
            Some((_, map)) => Ok(map.clone()),
            None => Source::read_table(path),
        };
        let policy = Policy::parse_with(&draft.source(), read_map)?;
        let server = self.site.server()?;
        if !self.maps.is_empty() {
            server_gw::check_against_devices(
                &policy,
                &server_gw::load_devices(&Source::read(&server.path)?)?.1,
            )?;
        }
        self.concerns(server);
        self.edit(draft)?;
        Ok(policy)
    }

    /// Adds an earlier text for one of a gateway's files. One that is not `in_use` now may be another's by now, and is
    /// never overwritten.
    pub(super) fn restore(
        &mut self,
        config: &Config,
        path: &Path,
        text: &str,
        in_use: bool,
    ) -> anyhow::Result<()> {
        self.concerns(config);
        if !path.exists() {
            return self.create(path, |staged| Ok(write_like(&config.path, staged, text.as_bytes())?));
        }
        if !in_use {
            ensure!(
                Source::read_table(path)?.text() == text,
                "{} has been changed since, and is never overwritten",
                path.display()
            );
            return Ok(());
        }
        self.edit(Draft { path: path.to_owned(), text: text.to_owned(), original: std::fs::read(path)? })
    }

    fn edit(&mut self, draft: Draft) -> anyhow::Result<()> {
        self.transaction.replace(&draft.path, &draft.original, &draft.encoded())?;
        self.drafts.push(draft);
        Ok(())
    }

    /// Writes the change, and puts it in force. An error means that the files are unchanged, unless it says otherwise.
    pub(super) fn apply(self, unconfirmed: Unconfirmed<'_>) -> anyhow::Result<Applied> {
        let gateways = self.gateways.clone();
        let found = history::Snapshot::take(&gateways);
        let applied = self.apply_unrecorded(unconfirmed)?;
        if let Applied::Confirmed { .. } | Applied::Kept = applied {
            let edited = history::note_found(found);
            history::note_change(&gateways);
            let is_loaded =
                |path: &&PathBuf| matches!(&applied, Applied::Confirmed { idle, .. } if !idle.contains(path));
            for path in edited.iter().filter(is_loaded) {
                crate::warn(format_args!(
                    "an earlier edit to the files of {} has come into force too; `modbus-s history` shows it",
                    path.display()
                ));
            }
        }
        Ok(applied)
    }

    /// Applies the change, and leaves the history to the caller.
    pub(super) fn apply_unrecorded(mut self, unconfirmed: Unconfirmed<'_>) -> anyhow::Result<Applied> {
        let (sender, wakes) = mpsc::channel();
        let interrupt = sender.clone();
        daemon::on_signal(move |_| drop(interrupt.send(Wake::Interrupted)))?;
        std::mem::take(&mut self.transaction).commit(&self.site.folder)?;
        let answers = self.reload(&sender, &wakes, Duration::MAX);
        if let Some(outcomes) = &answers
            && !outcomes.contains(&Outcome::Refused)
            && (matches!(unconfirmed, Unconfirmed::Keep) || self.is_still_written())
        {
            return Ok(self.confirmed(outcomes));
        }
        // Left in the files, it would come into force unawares at some later reload.
        let taken_back = match unconfirmed {
            Unconfirmed::Keep => return Ok(Applied::Kept),
            Unconfirmed::TakeBack => self.take_back(),
            Unconfirmed::TakeBackOr(otherwise) => self.take_back().or_else(|_| otherwise()),
        };
        taken_back.context("the change is STILL in the files; take it out by hand")?;
        // Loading the old files again would bring in an edit by hand that was waiting in them.
        if answers.is_some() && self.has_only_a_waiting_edit_to_load() {
            return Ok(Applied::TakenBack);
        }
        // The gateways load the old files again, because one may have taken the change, and only its answer been lost.
        let outcomes = if answers.is_some() {
            self.reload(&sender, &wakes, Duration::MAX)
        } else {
            // The first wait was cut short, so its answers may still come, and need a channel apart.
            let (sender, wakes) = mpsc::channel();
            self.reload(&sender, &wakes, LAST_WAIT)
        };
        let is_confirmed = outcomes.is_some_and(|outcomes| !outcomes.contains(&Outcome::Refused));
        Ok(if is_confirmed { Applied::TakenBack } else { Applied::TakenOutOfFiles })
    }

    /// Whether no gateway has taken the change, and the files without it differ from what one of them runs with.
    fn has_only_a_waiting_edit_to_load(&self) -> bool {
        let texts: Vec<Source> = self.drafts.iter().map(Draft::source).collect();
        let runs_with_others =
            |config: &Config| config.runs_with_its_files().is_ok_and(|is_loaded| !is_loaded);
        self.gateways.iter().all(|config| config.has_loaded_none_of(&texts))
            && self.gateways.iter().any(runs_with_others)
    }

    fn confirmed(&self, outcomes: &[Outcome]) -> Applied {
        let idle = self.gateways.iter().zip(outcomes).filter(|(_, outcome)| **outcome != Outcome::InForce);
        Applied::Confirmed {
            idle: idle.map(|(config, _)| config.path.clone()).collect(),
            is_anywhere_in_force: outcomes.iter().any(|outcome| *outcome != Outcome::NotRunning),
        }
    }

    /// Returns each gateway's outcome, or `None` if the wait was cut short.
    fn reload(
        &self,
        sender: &Sender<Wake>,
        wakes: &Receiver<Wake>,
        patience: Duration,
    ) -> Option<Vec<Outcome>> {
        let gateways = self.gateways.clone();
        let sender = sender.clone();
        let old_warnings = self.old_warnings.clone();
        std::thread::spawn(move || {
            let outcomes = gateways.iter().map(|config| put_in_force(config, &old_warnings)).collect();
            drop(sender.send(Wake::Answered(outcomes)));
        });
        match wakes.recv_timeout(patience) {
            Ok(Wake::Answered(outcomes)) => Some(outcomes),
            Ok(Wake::Interrupted) | Err(_) => {
                drop(writeln!(std::io::stderr(), "modbus-s: the gateways have not answered"));
                None
            }
        }
    }

    /// Whether the bytes that the gateways have confirmed are this change's, and not a later edit's.
    fn is_still_written(&self) -> bool {
        let has_its_text =
            |draft: &&Draft| std::fs::read(&draft.path).is_ok_and(|bytes| bytes == draft.encoded());
        let overwritten = self.drafts.iter().find(|draft| !has_its_text(draft));
        if let Some(draft) = overwritten {
            drop(writeln!(std::io::stderr(), "modbus-s: {} was changed meanwhile", draft.path.display()));
        }
        overwritten.is_none()
    }

    /// Undoes the change in the files, unless that would undo someone else's too.
    fn take_back(&self) -> anyhow::Result<()> {
        let mut transaction = Transaction::default();
        for draft in self.drafts.iter().rev() {
            let written = draft.encoded();
            ensure!(std::fs::read(&draft.path)? == written, "{} was edited meanwhile", draft.path.display());
            transaction.replace(&draft.path, &written, &draft.original)?;
        }
        for path in self.created.iter().rev() {
            transaction.remove(path)?;
        }
        transaction.commit(&self.site.folder)
    }
}

/// Reloads the gateway of one configuration, and all that share its policy. Any doubt counts as a refusal.
fn put_in_force(config: &Config, old_warnings: &[String]) -> Outcome {
    reload::with_all_that_share(config, reload::Proof::Required, old_warnings).unwrap_or_else(|error| {
        let cause = files::printable(&format!("{error:#}"));
        drop(writeln!(std::io::stderr(), "modbus-s: the change may not be in force: {cause}"));
        Outcome::Refused
    })
}

impl Applied {
    /// Has `tell` print what was changed, if it was. The last line then says what is not in force.
    pub(super) fn report(self, tell: impl FnOnce() -> anyhow::Result<()>) -> crate::Verdict {
        match self {
            Self::Confirmed { idle, is_anywhere_in_force } => {
                tell()?;
                if !idle.is_empty() {
                    let what = if is_anywhere_in_force { "Not all is" } else { "Nothing is" };
                    let idle: Vec<_> = idle.iter().map(|path| path.display().to_string()).collect();
                    say!(
                        "No gateway here runs with {}. {what} in force yet: the change holds from its next start or reload.",
                        idle.join(" or ")
                    );
                }
                return Ok(true);
            }
            Self::TakenBack => say!("Nothing was changed."),
            Self::TakenOutOfFiles => say!(
                "The change is out of the file again, so no signal will bring it in. `modbus-s status` shows whether a gateway took it."
            ),
            Self::Kept => {
                say!("The policy is changed but NOT IN FORCE. Mend that, and run `modbus-s reload`.")
            }
        }
        Ok(false)
    }
}
