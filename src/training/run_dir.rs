//! The run directory. docs/formats.md describes it.
//!
//! Every file is replaced atomically, in an order that a kill cannot confuse: the identity, the
//! config, then for each slice its checkpoint and only then its row of losses.

use std::fs::{File, TryLockError};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};

use crate::config::Config;
use crate::formats::{self, atomic};
use crate::network::Topology;
use crate::progress::notice;
use crate::random::fingerprint;

const FORMAT: &str = "oscillon-run";
const VERSION: u64 = 1;
const IDENTITY: &str = "run.json";
const CONFIG: &str = "config.toml";
const PROTOCOL: &str = "protocol.safetensors";
const LOSSES: &str = "loss.csv";
const CHECKPOINTS: &str = "checkpoints";
const LOCK: &str = ".lock";

/// What a resumed run must share with the first, beyond the config.
#[derive(Serialize, Deserialize)]
pub(super) struct Identity {
    format: String,
    version: u64,
    data: String,
    edges: String,
    external_device: bool,
}

impl Identity {
    pub fn new(data: &str, topology: &Topology, external_device: bool) -> Self {
        let edges = fingerprint(topology.edges().iter().flatten().map(|&end| end as f32));
        Self {
            format: FORMAT.to_owned(),
            version: VERSION,
            data: data.to_owned(),
            edges,
            external_device,
        }
    }

    fn read(directory: &Path) -> Result<Self> {
        let path = directory.join(IDENTITY);
        ensure!(
            path.exists(),
            "{} is not a run directory: it has no {IDENTITY}",
            directory.display()
        );
        let read = |bytes: &[u8]| {
            let json: serde_json::Value = serde_json::from_slice(bytes)?;
            ensure!(json["format"] == FORMAT, "its `format` is not {FORMAT:?}");
            ensure!(
                json["version"] == VERSION,
                "the run has format version {}, and this oscillon reads version {VERSION}; a newer one may read it",
                json["version"]
            );
            Ok(serde_json::from_value(json)?)
        };
        read(&formats::read(&path, 1.0)?).with_context(|| path.display().to_string())
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct LossRow {
    pub slice: usize,
    pub time: f32,
    pub loss: f64,
    pub checksum: String,
}

/// A run directory that this process has to itself.
pub(crate) struct RunDir {
    path: PathBuf,
    _lock: File,
}

/// Creates a folder and keeps other processes out of it for as long as the file is held. The
/// system drops the lock when its process ends, however that happens.
pub(crate) fn lock_folder(path: &Path) -> Result<File> {
    atomic::create_folder(path)?;
    let lock = File::create(path.join(LOCK))
        .with_context(|| format!("cannot write in {}", path.display()))?;
    match lock.try_lock() {
        Err(TryLockError::WouldBlock) => {
            bail!("another oscillon process is working in {}", path.display())
        }
        Err(TryLockError::Error(error)) => {
            notice(format!("warning: cannot lock {}: {error}", path.display()))
        }
        Ok(()) => {}
    }
    Ok(lock)
}

fn entries(path: &Path) -> impl Iterator<Item = (String, PathBuf)> + use<> {
    let entries = std::fs::read_dir(path).into_iter().flatten().flatten();
    entries.map(|entry| (entry.file_name().to_string_lossy().into_owned(), entry.path()))
}

impl RunDir {
    /// Checks that the run may start or continue here, changing nothing. Returns the stored config.
    pub(super) fn check(path: &Path, config: &Config, resume: bool) -> Result<Option<Config>> {
        let shown = path.display();
        ensure!(!path.is_file(), "{shown} is a file, but a run needs a directory");
        if !path.join(IDENTITY).exists() {
            let empty =
                entries(path).all(|(name, _)| name == LOCK || name.starts_with(atomic::PARTIAL));
            ensure!(
                empty,
                "{shown} holds other files and is not a run directory; choose another --out"
            );
            return Ok(None);
        }
        Identity::read(path)?;
        ensure!(
            resume,
            "{shown} already holds a run. Add --resume to continue it, or choose another --out"
        );
        if !path.join(CONFIG).exists()
            && entries(path).all(|(name, _)| name == IDENTITY || name.starts_with('.'))
        {
            return Ok(None);
        }
        let stored = Self::config(path)?;
        if let Some((key, before, now)) = stored.difference(config) {
            bail!(
                "cannot resume {shown} with another config: `{key}` was {before} and is now {now}"
            );
        }
        Ok(Some(stored))
    }

    pub(super) fn open(
        path: &Path,
        config: &Config,
        identity: Identity,
        resume: bool,
    ) -> Result<Self> {
        let lock = lock_folder(path)?;
        let stored = Self::check(path, config, resume)?;
        if stored.is_some() {
            let (stored, shown) = (Identity::read(path)?, path.display());
            ensure!(
                stored.data == identity.data,
                "cannot resume {shown}: the data (--data, data.path) is not what it started with"
            );
            ensure!(
                stored.edges == identity.edges,
                "cannot resume {shown}: network.edges_file has changed"
            );
            let with = if stored.external_device { "with" } else { "without" };
            ensure!(
                stored.external_device == identity.external_device,
                "cannot resume {shown}: it started {with} --device-command"
            );
        } else {
            atomic::write_json(&path.join(IDENTITY), &identity)?;
        }
        // On resuming, only the folder of the data can have changed.
        if stored.as_ref() != Some(config) {
            atomic::write(&path.join(CONFIG), config.to_toml())?;
        }
        atomic::create_folder(&path.join(CHECKPOINTS))?;
        for (name, leftover) in entries(path).chain(entries(&path.join(CHECKPOINTS))) {
            if name.starts_with(atomic::PARTIAL) {
                let _ = std::fs::remove_file(leftover);
            }
        }
        Ok(Self { path: path.to_owned(), _lock: lock })
    }

    pub fn config(path: &Path) -> Result<Config> {
        Config::load(path.join(CONFIG))
    }

    pub fn losses_in(path: &Path) -> Vec<LossRow> {
        let rows = csv::Reader::from_path(path.join(LOSSES))
            .into_iter()
            .flat_map(csv::Reader::into_deserialize);
        rows.map_while(Result::ok).collect()
    }

    pub(super) fn losses(&self) -> Vec<LossRow> {
        Self::losses_in(&self.path)
    }

    pub(super) fn record(&mut self, rows: &[LossRow]) -> Result<()> {
        atomic::write_with(&self.path.join(LOSSES), |file| {
            let mut csv = csv::Writer::from_writer(file);
            rows.iter().try_for_each(|row| csv.serialize(row))?;
            Ok(csv.flush()?)
        })
    }

    pub(super) fn is_finished(&self) -> bool {
        self.protocol().exists()
    }

    pub(super) fn checkpoint(&self, slice: usize) -> PathBuf {
        self.path.join(CHECKPOINTS).join(format!("slice-{slice:04}.bpk"))
    }

    pub(super) fn protocol(&self) -> PathBuf {
        self.path.join(PROTOCOL)
    }

    pub(super) fn picture(&self) -> PathBuf {
        Self::picture_in(&self.path)
    }

    pub fn picture_in(path: &Path) -> PathBuf {
        path.join("samples.png")
    }
}

/// The protocol file of a run, or why it has none.
pub(crate) fn finished_protocol(path: &Path) -> Result<PathBuf> {
    Identity::read(path)?;
    if !path.join(PROTOCOL).exists() {
        let (done, all) = (RunDir::losses_in(path).len(), RunDir::config(path)?.process.slices);
        let shown = path.display();
        bail!(
            "the run in {shown} is unfinished, with {done} of {all} slices. Finish it with: \
             oscillon train {} --out {shown} --resume",
            path.join(CONFIG).display()
        );
    }
    Ok(path.join(PROTOCOL))
}
