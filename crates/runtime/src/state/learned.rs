//! Keeps what the mediator has learned beside its flows over a restart and an upgrade.
//!
//! None of it must agree with the checkpoint, so each kind is a file of its own, which is replaced whole.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam::channel::{Receiver, RecvTimeoutError};
use flowfold_config::Config;
use flowfold_engine::{Program, SessionTable};
use flowfold_io::{Disk, LocalDisk, OutputFolder};
use flowfold_routes::BmpStation;
use flowfold_sys::{Throttle, wall_clock};

use super::frames::Draft;
use crate::handover::Handover;
use crate::shared::SharedState;

const TICK: Duration = Duration::from_secs(1);
/// After a file is written, it rests for this many times as long as that took.
const REST_FACTOR: u32 = 50;
const NAMES: &str = "names";
/// How the name of a station's file begins.
const ROUTES: &str = "routes-";

enum Learned {
    Names,
    KnownKeys,
    /// Routes are saved with the time, and are held for this long from then.
    Routes(Arc<BmpStation>, Duration),
}

impl Learned {
    /// Each kind, with its name in `state_dir` and in a handover.
    fn all(shared: &SharedState) -> Vec<(String, Self)> {
        let routes = shared.routes.lock().clone();
        let stations = routes.all().filter_map(|(map, station)| {
            let name = OutputFolder::name_for(&map.name.to_ascii_lowercase());
            Some((format!("{ROUTES}{name}"), Self::Routes(station?.clone(), map.bmp.as_ref()?.hold)))
        });
        [(NAMES.to_owned(), Self::Names), ("known-keys".to_owned(), Self::KnownKeys)]
            .into_iter()
            .chain(stations)
            .collect()
    }

    /// This is zero until there is something to save.
    fn revision(&self, shared: &SharedState) -> u64 {
        match self {
            Self::Names => shared.sessions.names_revision(),
            Self::KnownKeys => shared.known_keys.revision(),
            Self::Routes(station, _) => station.revision(),
        }
    }

    fn save(&self, shared: &SharedState) -> Vec<u8> {
        match self {
            Self::Names => shared.sessions.save_names(),
            Self::KnownKeys => shared.known_keys.save(),
            Self::Routes(station, _) => station.save(),
        }
    }

    fn restore(&self, saved: &[u8], shared: &SharedState, program: &Program) -> Result<(), String> {
        match self {
            Self::Names => shared.sessions.restore_names(saved, shared.clock.wall()),
            Self::KnownKeys => shared.known_keys.restore(saved, program),
            Self::Routes(station, _) => station.restore(saved),
        }
    }
}

struct LastWrite {
    /// This is `None` if the write has failed.
    revision: Option<u64>,
    ended: Instant,
    took: Duration,
}

pub(crate) struct LearnedFiles {
    shared: Arc<SharedState>,
    state_dir: Option<PathBuf>,
    written: BTreeMap<String, LastWrite>,
}

impl LearnedFiles {
    /// What an upgrade has handed over goes before the files. What cannot be read is logged, and learned anew.
    pub(crate) fn restore(
        shared: &Arc<SharedState>,
        program: &Program,
        state_dir: Option<&Path>,
        inherited: &Handover,
    ) -> Self {
        for (name, learned) in Learned::all(shared) {
            let handed = inherited.take(&name).map(|handed| Ok(File::from(handed.descriptor)));
            let Some(file) = handed.or_else(|| Some(File::open(state_dir?.join(&name)))) else { continue };
            let mut saved = Vec::new();
            let restored = match file.and_then(|mut file| file.read_to_end(&mut saved)) {
                Ok(_) => learned.restore(&saved, shared, program),
                Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
                Err(error) => Err(error.to_string()),
            };
            if let Err(why) = restored {
                tracing::error!(
                    "cannot restore all of the saved {name}, so what is missing must be learned anew: {why}"
                );
            }
        }
        Self { shared: shared.clone(), state_dir: state_dir.map(Path::to_owned), written: BTreeMap::new() }
    }

    /// Writes what changes, until the sender of `stop` is dropped.
    pub(crate) fn run(mut self, stop: &Receiver<()>) -> Self {
        while self.state_dir.is_some() && stop.recv_timeout(TICK) == Err(RecvTimeoutError::Timeout) {
            for (name, learned) in Learned::all(&self.shared) {
                if self.is_due(&name, &learned) {
                    _ = self.write(&name, &learned);
                }
            }
        }
        self
    }

    fn is_due(&self, name: &str, learned: &Learned) -> bool {
        let revision = learned.revision(&self.shared);
        let Some(last) = self.written.get(name) else { return revision != 0 };
        let is_old = matches!(learned, Learned::Routes(_, hold) if last.ended.elapsed() > (*hold / 3).max(last.took));
        is_old || last.revision != Some(revision) && last.ended.elapsed() > last.took * REST_FACTOR
    }

    /// Returns what could not be written to `state_dir`, if there is none or it fails.
    fn write(&mut self, name: &str, learned: &Learned) -> Option<Vec<u8>> {
        static THROTTLE: Throttle = Throttle::new();
        let (began, revision) = (Instant::now(), learned.revision(&self.shared));
        let saved = learned.save(&self.shared);
        let Some(folder) = &self.state_dir else { return Some(saved) };
        let outcome = replace_file(folder, name, &saved);
        if let Err(error) = &outcome
            && THROTTLE.admits(wall_clock())
        {
            tracing::warn!(
                "cannot write {}, so a restart would have to learn it anew: {error}",
                folder.join(name).display()
            );
        }
        let last =
            LastWrite { revision: outcome.is_ok().then_some(revision), ended: Instant::now(), took: began.elapsed() };
        self.written.insert(name.to_owned(), last);
        outcome.is_err().then_some(saved)
    }

    /// Writes all for the last time. At an upgrade, what `state_dir` does not take goes into the `handover`.
    pub(crate) fn finish(mut self, handover: Option<&Handover>) {
        let all = Learned::all(&self.shared);
        let has_use = self.state_dir.is_some() || handover.is_some();
        for (name, learned) in all.iter().filter(|_| has_use) {
            let is_empty = learned.revision(&self.shared) == 0 && self.state_dir.is_some();
            if let Some((saved, handover)) = (!is_empty).then(|| self.write(name, learned)).flatten().zip(handover)
                && let Err(error) = handover.add_bytes(name.clone(), &saved)
            {
                tracing::error!("cannot hand the {name} over: {error}");
            }
        }
        // The routes of a map that is gone would stay for ever.
        for file in self.state_dir.iter().flat_map(fs::read_dir).flatten().flatten() {
            let name = file.file_name().to_string_lossy().into_owned();
            if name.starts_with(ROUTES) && all.iter().all(|(used, _)| *used != name) {
                _ = LocalDisk.remove(&file.path());
            }
        }
    }
}

/// A table without sessions, with the names that a mediator has left in `state_dir`.
pub fn saved_names(config: &Config) -> Arc<SessionTable> {
    let table = SessionTable::new(config.engine.limits);
    if let Some(Ok(saved)) = config.state_dir.as_ref().map(|folder| fs::read(folder.join(NAMES)))
        && let Err(why) = table.restore_names(&saved, wall_clock())
    {
        tracing::warn!("cannot read all of the saved names, so some rows may have numbers: {why}");
    }
    table
}

fn replace_file(folder: &Path, name: &str, bytes: &[u8]) -> io::Result<()> {
    let disk: Arc<dyn Disk> = Arc::new(LocalDisk);
    let mut draft = Draft::empty(&disk, folder.join(format!("{name}.new")))?;
    draft.write(bytes)?;
    draft.finish(&folder.join(name)).map(drop)
}
