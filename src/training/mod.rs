//! Training: burn's learner over the slices, and the run directory.

mod checkpoint;
mod learner;
mod optimiser;
mod plan;
mod prune;
mod renderer;
mod run_dir;
mod schedule;
mod slice;
#[cfg(test)]
mod tests;
mod wires;

use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, ensure};
use burn::data::dataset::Dataset;
use nalgebra::DMatrix;

use crate::Backend;
use crate::config::{Config, Rule};
use crate::data::{Examples, TrainingSet};
use crate::network::{Protocol, Topology};
use crate::substrate::Substrate;
pub(crate) use learner::Trainer;
pub(crate) use plan::SlicePlan;
pub(crate) use run_dir::{LossRow, RunDir, finished_protocol, lock_folder};
pub(crate) use wires::{topology_of, topology_without_training};

/// Opens a substrate for a network.
type Connect = Box<dyn Fn(&Arc<Topology>) -> Result<Box<dyn Substrate>>>;

/// A training run that has not started yet.
pub struct Training {
    config: Config,
    backend: Backend,
    devices: usize,
    resume: bool,
    show_progress: bool,
    examples: Option<Examples>,
    connect: Option<Connect>,
}

impl Training {
    /// A quiet run on the default backend.
    pub fn new(config: Config) -> Self {
        Self {
            config,
            backend: Backend::default(),
            devices: 1,
            resume: false,
            show_progress: false,
            examples: None,
            connect: None,
        }
    }

    /// Where to compute.
    pub fn backend(self, backend: Backend) -> Self {
        Self { backend, ..self }
    }

    /// Shares each batch among this many of the backend's devices.
    pub fn devices(self, devices: usize) -> Self {
        Self { devices, ..self }
    }

    /// Continues the run in the directory, if there is one, instead of refusing to touch it.
    pub fn resume(self, resume: bool) -> Self {
        Self { resume, ..self }
    }

    /// Reports progress on stderr.
    pub fn show_progress(self, show_progress: bool) -> Self {
        Self { show_progress, ..self }
    }

    /// Trains on these rows, in any units, instead of a file. Use it with the `table` config.
    pub fn dataset(self, rows: &dyn Dataset<Vec<f32>>) -> Result<Self> {
        let (mut values, mut width) = (Vec::new(), None);
        for index in 0..rows.len() {
            let row = rows.get(index)?;
            let width = *width.get_or_insert(row.len());
            ensure!(
                row.len() == width,
                "row {index} has {} values, but row 0 has {width}",
                row.len()
            );
            ensure!(
                row.iter().all(|x| x.is_finite()),
                "row {index} holds a value that is not finite"
            );
            values.extend(row);
        }
        ensure!(!values.is_empty(), "the dataset is empty");
        let values = DMatrix::from_vec(values.len() / rows.len(), rows.len(), values);
        Ok(Self { examples: Some(Examples { values, ..Examples::default() }), ..self })
    }

    /// Learns on the substrate that `connect` opens for the network, instead of the simulator.
    pub fn substrate(
        self,
        connect: impl Fn(&Arc<Topology>) -> Result<Box<dyn Substrate>> + 'static,
    ) -> Self {
        Self { connect: Some(Box::new(connect)), ..self }
    }

    /// Trains into a run directory, and returns the protocol that it leaves there.
    pub fn run(mut self, directory: impl AsRef<Path>) -> Result<Protocol> {
        let directory = directory.as_ref();
        self.check()?;
        // Before the data is read, so that a refusal comes at once.
        if let Some(stored) = RunDir::check(directory, &self.config, self.resume)?
            && self.config.data.path.as_os_str().is_empty()
        {
            self.config.data.path = stored.data.path;
        }
        let devices = self.backend.devices(self.devices)?;
        wires::check_early(&self.config)?;
        let examples = self
            .examples
            .take()
            .map_or_else(|| TrainingSet::examples(&self.config), |given| Ok(Some(given)))?;
        let fingerprint = examples.as_ref().map_or(String::new(), Examples::fingerprint);
        let data = Arc::new(TrainingSet::new(&self.config, examples)?);
        let topology = topology_of(&self.config, &data)?;

        let open = |path: &Path, config: &Config| {
            let identity = run_dir::Identity::new(&fingerprint, &topology, self.connect.is_some());
            RunDir::open(path, config, identity, self.resume)
        };
        let budget = self.config.network.budget;
        let prunes = budget > 0 && topology.degrees().into_iter().any(|degree| degree > budget);
        // A device that cannot be reached should leave no directory behind.
        let mut trainer = self.trainer(&data, topology.clone(), &devices)?;
        let mut run = open(directory, &self.config)?;
        if prunes && !run.is_finished() {
            let mut unpruned =
                open(&directory.join("unpruned"), &self.config.with("network.budget", 0)?)?;
            let dense = schedule::train(trainer, &mut unpruned, self.show_progress)?;
            trainer = self.trainer(
                &data,
                prune::to_budget(&dense, &self.config, &data, budget),
                &devices,
            )?;
        }
        schedule::train(trainer, &mut run, self.show_progress)
    }

    fn check(&self) -> Result<()> {
        let (train, devices) = (&self.config.train, self.devices);
        ensure!(
            devices > 0 && train.batch.is_multiple_of(devices),
            "train.batch ({}) must be a multiple of the number of devices ({devices})",
            train.batch
        );
        if self.connect.is_some() {
            ensure!(
                matches!(train.rule, Rule::ForceMatching | Rule::Cd1),
                "only a local train.rule (\"force-matching\" or \"cd1\") can learn on an external device"
            );
            ensure!(
                self.config.device.is_ideal(),
                "[device] describes a simulated device, so it cannot be used with an external one"
            );
            ensure!(devices == 1, "an external device cannot share a run with others");
        }
        Ok(())
    }

    fn trainer(
        &self,
        data: &Arc<TrainingSet>,
        topology: Topology,
        devices: &[burn::tensor::Device],
    ) -> Result<Trainer> {
        let topology = Arc::new(topology);
        let external = self.connect.as_ref().map(|connect| connect(&topology)).transpose()?;
        Ok(Trainer::new(&self.config, data.clone(), topology, self.backend, devices, external))
    }
}
