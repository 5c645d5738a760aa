//! How a user asks for a model to be run. The command and Python both fill this in.

use std::path::PathBuf;

use anyhow::Result;

use super::{External, Model, keys_of, only_keys_of};
use crate::ground::{Backend, Interrupt};
use crate::physics::dynamics::Integrator;
use crate::physics::sampling::{Sampler, Start};
use crate::work::config::Override;

/// Most fields are explained by the [`Sampler`] method of the same name.
#[derive(Default)]
pub(crate) struct SamplingOptions {
    pub backend: Backend,
    pub seed: u64,
    pub steps: Option<usize>,
    pub integrator: Option<Integrator>,
    pub start: Start,
    pub equilibrium: bool,
    pub class: Option<String>,
    pub given: Option<Vec<Vec<f64>>>,
    pub particles: Option<usize>,
    /// Rows, and the deviation of their noise.
    pub noisy: Option<(Vec<Vec<f64>>, f64)>,
    pub estimate: bool,
    /// A config, whose `[device]` takes the place of the model's own.
    pub device: Option<PathBuf>,
    pub overrides: Vec<Override>,
    pub external: Option<External>,
    pub interrupt: Interrupt,
}

impl SamplingOptions {
    /// The sampler on the simulated device. `tables` are those whose keys may be overridden.
    pub fn sampler<'a>(self, model: &'a Model, tables: &[&str]) -> Result<Sampler<'a>> {
        let circuit = matches!(self.external, Some(External::Ngspice(..))).then_some("circuit");
        only_keys_of(&self.overrides, &Vec::from_iter(tables.iter().copied().chain(circuit)))?;
        let mut sampler = Sampler::new(&model.protocol)
            .backend(self.backend)
            .seed(self.seed)
            .steps(self.steps)
            .integrator_if_any(self.integrator)
            .start(self.start)
            .equilibrium(self.equilibrium)
            .particles(self.particles)
            .estimate(self.estimate)
            .interrupt(&self.interrupt)
            .show_progress(true);
        sampler = self.class.iter().fold(sampler, Sampler::class);
        sampler = self.given.as_deref().into_iter().try_fold(sampler, Sampler::given_f64)?;
        if let Some((rows, deviation)) = &self.noisy {
            sampler = sampler.noisy_f64(rows, *deviation)?;
        }
        let changes = keys_of(&self.overrides, "device");
        if self.device.is_some() || !changes.is_empty() {
            sampler = sampler.device(&model.host(self.device.as_deref(), &changes)?);
        }
        Ok(sampler)
    }

    /// Hands `work` the sampler, connected to the external device if there is one.
    pub fn run<T>(
        self,
        model: &Model,
        tables: &[&str],
        work: impl FnOnce(Sampler) -> Result<T>,
    ) -> Result<T> {
        let external = self.external.clone();
        let overrides = self.overrides.clone();
        let sampler = self.sampler(model, tables)?;
        let Some(external) = external else { return work(sampler) };
        let circuit = model.circuit(&overrides)?;
        let mut device =
            external.connect(model.protocol.topology(), model.protocol.kt(), &circuit)?;
        work(sampler.substrate(&mut *device))
    }
}
