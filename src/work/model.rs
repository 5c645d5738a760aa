//! Loading what a run has left.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};

use super::config::{Config, Override};
use super::pretrained::{PRETRAINED, pretrained};
use super::training::{RunDir, finished_protocol};
use crate::ground::progress::notice;
use crate::ground::{FailureKind, Remedy, require};
use crate::model::{DeviceSettings, LearnedOn, Protocol, Term};

impl Protocol {
    /// Reads a protocol file, the protocol of a finished run directory or, if there is no such
    /// path, a pretrained model: `digits`, `zeros-and-ones` or `two-gaussians`.
    pub fn load(file_or_run: impl AsRef<Path>) -> Result<Self> {
        Self::load_with_terms(file_or_run, &[])
    }

    /// The same for an energy with added terms. A file holds their names and parameters, and
    /// `terms` their formulas.
    pub fn load_with_terms(file_or_run: impl AsRef<Path>, terms: &[Arc<dyn Term>]) -> Result<Self> {
        let path = file_or_run.as_ref();
        if let Some(bytes) = pretrained(path) {
            return Self::from_bytes(bytes, terms);
        }
        let is_name = path.extension().is_none() && path.components().count() == 1;
        require!(
            File,
            path.exists() || !is_name,
            "cannot read {}: it is no file, run directory or pretrained model ({})",
            path.display(),
            PRETRAINED.map(|(name, _)| name).join(", ")
        );
        let file = if path.is_dir() { finished_protocol(path)? } else { path.to_owned() };
        let protocol = Self::read(&file, terms)?;
        let learned_on = match &protocol.setting().learned_on {
            _ if path.is_dir() && RunDir::is_external(path)? => LearnedOn::External,
            LearnedOn::External => LearnedOn::External,
            LearnedOn::Simulator(_) if path.is_dir() => {
                LearnedOn::Simulator(RunDir::config(path)?.device)
            }
            LearnedOn::Simulator(_) => {
                let device = device_in(protocol.setting().config.as_deref().unwrap_or_default());
                LearnedOn::Simulator(
                    device.with_context(|| FailureKind::File.because(path.display()))?,
                )
            }
        };
        Ok(protocol.changed(|setting| setting.learned_on = learned_on))
    }

    /// The same protocol, meant for the simulated device in a config's `[device]` table. Sampling
    /// and the drive export then take that one.
    pub fn for_device(&self, config: &Config) -> Self {
        self.changed(|setting| setting.learned_on = LearnedOn::Simulator(config.device.clone()))
    }

    /// The config that made the protocol, without its folders, if the file has one that can be read.
    pub fn config(&self) -> Option<Config> {
        let parsed = Config::parse(self.setting().config.as_deref()?);
        parsed
            .inspect_err(|error| {
                notice(format!("warning: the file's config is ignored: {error:#}"))
            })
            .ok()
    }
}

/// Sampling needs the device alone, so the rest may come from a newer release or another program.
pub(crate) fn device_in(config: &str) -> Result<DeviceSettings> {
    let mut table: toml::Table = config.parse().unwrap_or_default();
    table.retain(|name, value| name == "device" && value.is_table());
    let parsed = Config::parse(&table.to_string());
    Ok(parsed.context("the device that the protocol learned on is not understood")?.device)
}

impl Config {
    /// The config that made a protocol file or a run directory. A run's knows where its data is.
    pub fn of_model(file_or_run: impl AsRef<Path>, protocol: &Protocol) -> Result<Option<Self>> {
        let path = file_or_run.as_ref();
        if path.is_dir() { RunDir::config(path).map(Some) } else { Ok(protocol.config()) }
    }

    /// A model's `[circuit]` table, with those of the `changes` that are its keys.
    pub(crate) fn for_circuit(own: Option<&Self>, changes: &[Override]) -> Result<Self> {
        let changes =
            Vec::from_iter(changes.iter().filter(|set| set.key.starts_with("circuit.")).cloned());
        Self {
            circuit: own.map(|config| config.circuit.clone()).unwrap_or_default(),
            ..Self::default()
        }
        .overridden(&changes)
    }

    /// For a file that another program wrote.
    pub(crate) fn guessed(protocol: &Protocol, has_data: bool) -> Result<Config> {
        let setting = protocol.setting();
        let (guess, config) = match (setting.layout.image_side(), has_data) {
            (Some(side), _) => {
                ("MNIST's 0 and 1", Config::load("mnist12")?.with("data.side", side)?)
            }
            (None, true) => {
                let readout = if setting.layout.table.is_some() { "fitted" } else { "plain" };
                ("the table given", Config::load("table")?.with("data.readout", readout)?)
            }
            (None, false) if setting.readout.width() == 2 => {
                ("the standard mixture", Config::default())
            }
            (None, false) => {
                let message = "the file does not say what data it models; name the data";
                return Err(FailureKind::Config.because(message).remedy(Remedy::NameData).into());
            }
        };
        notice(format!(
            "note: the file does not say what data it models; assuming {guess} (keys of [data] can change that)"
        ));
        Ok(config)
    }
}
