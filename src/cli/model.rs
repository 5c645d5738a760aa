//! A MODEL argument, and the flags that say how to run it.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::Args;

use super::options::from_one_to;
use crate::Backend;
use crate::config::{Config, Override};
use crate::network::Protocol;
use crate::progress::notice;
use crate::sampling::{Integrator, Sampler, Start};
use crate::training::RunDir;

pub(super) struct Model {
    pub protocol: Protocol,
    /// The config that made it, if that is known.
    pub config: Option<Config>,
}

impl Model {
    pub fn load(path: &Path) -> Result<Self> {
        let protocol = Protocol::load(path)?;
        if path.is_dir() {
            return Ok(Self { protocol, config: Some(RunDir::config(path)?) });
        }
        // Sampling needs no config, so one from a newer release or another program is no obstacle.
        let config = protocol.setting().config.as_deref().and_then(|text| {
            Config::parse(text)
                .inspect_err(|error| {
                    notice(format!("warning: the file's config is ignored: {error:#}"))
                })
                .ok()
        });
        Ok(Self { protocol, config })
    }
}

#[derive(Args)]
pub(super) struct Dynamics {
    /// The same seed gives the same samples
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// Force evaluations per trajectory [default: 400, or more for a stiff protocol]
    #[arg(long, value_name = "N", value_parser = from_one_to(10_000_000))]
    steps: Option<usize>,
    /// How to step through time
    #[arg(long, value_enum, default_value_t)]
    integrator: Integrator,
    /// Where trajectories begin
    #[arg(long, value_enum, default_value_t)]
    start: Start,
    /// Run on the [device] of this config [default: the device that the model learned on]
    #[arg(long, value_name = "CONFIG")]
    device: Option<PathBuf>,
    /// Override a key of the device, or for `eval` of the data, such as device.gain_mismatch=0.2
    #[arg(long = "set", value_name = "KEY=VALUE")]
    pub overrides: Vec<Override>,
}

impl Dynamics {
    /// `tables` are those whose keys `--set` may change.
    pub fn sampler<'a>(
        &self,
        model: &'a Model,
        backend: Backend,
        tables: &[&str],
    ) -> Result<Sampler<'a>> {
        for Override { key, .. } in &self.overrides {
            let allowed = key.split_once('.').is_some_and(|(table, _)| tables.contains(&table));
            ensure!(
                allowed,
                "--set {key}: this command takes only keys of [{}]",
                tables.join("] and [")
            );
        }
        let mut host = Config::default();
        if let Some(config) =
            self.device.as_ref().map(Config::load).transpose()?.or_else(|| model.config.clone())
        {
            host.device = config.device;
        }
        let mut sampler = Sampler::new(&model.protocol)
            .backend(backend)
            .seed(self.seed)
            .steps(self.steps)
            .integrator(self.integrator)
            .start(self.start);
        sampler.device = host.overridden(&self.overrides_of("device")).context("--set")?.device;
        sampler.show_progress = true;
        if !sampler.device.is_ideal() {
            notice("running on a simulated imperfect device");
        }
        Ok(sampler)
    }

    pub fn overrides_of(&self, table: &str) -> Vec<Override> {
        self.overrides
            .iter()
            .filter(|set| set.key.split('.').next() == Some(table))
            .cloned()
            .collect()
    }
}
