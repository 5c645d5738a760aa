//! A MODEL argument, and the flags that say how to run it.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::Args;

use super::options::{LabLink, from_one_to, positive};
use crate::ground::Backend;
use crate::ground::progress::notice;
use crate::model::{LearnedOn, Protocol};
use crate::physics::dynamics::Integrator;
use crate::physics::sampling::{Sampler, Start};
use crate::work::config::{Config, Override};

pub(super) struct Model {
    pub protocol: Protocol,
    /// The config that made it, if that is known.
    pub config: Option<Config>,
}

impl Model {
    pub fn load(path: &Path, duration: Option<f64>) -> Result<Self> {
        let protocol = Protocol::load(path)?;
        let protocol = duration.map_or(Ok(protocol.clone()), |own| protocol.with_duration(own))?;
        Ok(Self { config: Config::of_model(path, &protocol)?, protocol })
    }

    /// The config that names the model's data, or the data in `path`.
    pub fn data_config(&self, path: Option<&Path>, changes: &[Override]) -> Result<Config> {
        let config = self
            .config
            .clone()
            .map_or_else(|| Config::guessed(&self.protocol, path.is_some()), Ok)?;
        config.overridden(changes).context("--set")?.with_data(path)
    }

    pub fn circuit(&self, changes: &[Override]) -> Result<Config> {
        Config::for_circuit(self.config.as_ref(), changes).context("--set")
    }

    /// A config with the `device` of that file or else the model's own, and these changes to it.
    pub fn host(&self, device: Option<&Path>, changes: &[Override]) -> Result<Config> {
        let mut host = Config::default();
        match (device, &self.protocol.setting().learned_on) {
            (Some(config), _) => host.device = Config::load(config)?.device,
            (None, LearnedOn::Simulator(device)) => host.device = device.clone(),
            (None, LearnedOn::External) => {}
        }
        host.overridden(changes).context("--set")
    }
}

#[derive(Args)]
pub(super) struct Dynamics {
    /// The same seed gives the same samples
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// Force evaluations per trajectory [default: chosen from the model]
    #[arg(long, value_name = "N", value_parser = from_one_to(10_000_000))]
    steps: Option<usize>,
    /// The laboratory time of a run: faster or slower, in the same bath [default: the model's own]
    #[arg(long, value_name = "TIME", value_parser = positive)]
    pub duration: Option<f64>,
    /// How to step through time [default: heun, or without --steps exponential for pools]
    #[arg(long, value_enum)]
    integrator: Option<Integrator>,
    /// Where trajectories begin
    #[arg(long, value_enum, default_value_t)]
    start: Start,
    /// Run on the [device] of this config [default: the device that the model learned on]
    #[arg(long, value_name = "CONFIG")]
    device: Option<PathBuf>,
    /// Override a key of the device, the circuit, or for `eval` the data, such as device.gain_mismatch=0.2
    #[arg(long = "set", value_name = "KEY=VALUE")]
    pub overrides: Vec<Override>,
}

pub(super) fn only_keys_of(overrides: &[Override], tables: &[&str]) -> Result<()> {
    for Override { key, .. } in overrides {
        let allowed = key.split_once('.').is_some_and(|(table, _)| tables.contains(&table));
        ensure!(
            allowed,
            "--set {key}: this command takes only keys of [{}]",
            tables.join("] and [")
        );
    }
    Ok(())
}

impl Dynamics {
    /// `tables` are those whose keys `--set` may change.
    pub fn sampler<'a>(
        &self,
        model: &'a Model,
        backend: Backend,
        tables: &[&str],
        lab: Option<&LabLink>,
    ) -> Result<Sampler<'a>> {
        let circuit = lab.is_some_and(|lab| lab.ngspice.is_some()).then_some(&"circuit");
        only_keys_of(&self.overrides, &Vec::from_iter(tables.iter().chain(circuit).copied()))?;
        let sampler = Sampler::new(&model.protocol)
            .backend(backend)
            .seed(self.seed)
            .steps(self.steps)
            .integrator_if_any(self.integrator)
            .start(self.start)
            .show_progress(true);
        let changes = self.overrides_of("device");
        let is_chosen = self.device.is_some() || !changes.is_empty();
        ensure!(
            !(is_chosen && lab.is_some_and(LabLink::is_set)),
            "--device and --set device.* describe a simulated device, so they cannot go with --device-command or --ngspice"
        );
        let host = model.host(self.device.as_deref(), &changes)?;
        let is_simulated = !lab.is_some_and(LabLink::is_set);
        if is_simulated && !host.device.is_ideal_at_rest() {
            notice("running on a simulated imperfect device");
        } else if is_simulated && host.device.hop_rate > 0.0 {
            notice(format!(
                "the pools hop, with {} attempts in a unit of time",
                host.device.hop_rate
            ));
        }
        Ok(if is_chosen { sampler.device(&host) } else { sampler })
    }

    pub fn overrides_of(&self, table: &str) -> Vec<Override> {
        self.overrides
            .iter()
            .filter(|set| set.key.split('.').next() == Some(table))
            .cloned()
            .collect()
    }
}
