//! Training: burn's learner over the slices or over the pools, and the run directory.

mod all_times;
mod batches;
mod checkpoint;
mod curves;
mod fidelity;
mod fit;
mod formulas;
mod health;
mod learner;
mod log;
mod network;
mod optimiser;
mod plan;
mod pools;
mod prefetch;
mod prune;
mod renderer;
mod run_dir;
mod schedule;
mod slice;
#[cfg(test)]
mod tests;
mod training_set;
mod warm_start;

use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use burn::data::dataset::Dataset;
use burn::tensor::Device;

use super::config::{Config, Rule};
use crate::files::data::{self, Examples};
use crate::files::formats::Header;
use crate::files::formats::npy::Array;
use crate::files::formats::source::Source;
use crate::ground::progress::notice;
use crate::ground::{Backend, Classify, FailureKind, Interrupt, require};
use crate::model::{Protocol, Term, Topology};
use crate::physics::substrate::{Checked, Substrate, blame};
pub(crate) use batches::Forward;
pub(crate) use fit::Trainer;
pub(crate) use log::LossRow;
pub(crate) use network::{topology_of, topology_without_training};
pub(crate) use plan::SlicePlan;
pub(crate) use pools::benchmark_round;
use run_dir::Identity;
pub(crate) use run_dir::{RunDir, finished_protocol, lock_folder};
pub(crate) use training_set::{Population, TrainingSet};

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
    terms: Vec<Arc<dyn Term>>,
    start: Option<Protocol>,
    interrupt: Interrupt,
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
            terms: Vec::new(),
            start: None,
            interrupt: Interrupt::default(),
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

    /// Adds a term to the energy. Its parameters are learned with the others.
    pub fn term(mut self, term: Arc<dyn Term>) -> Self {
        self.terms.push(term);
        self
    }

    /// Goes on from a trained model's knobs. It needs the same oscillators and pools; its times,
    /// couplings, modes and other terms may differ.
    pub fn start(self, model: &Protocol) -> Self {
        Self { start: Some(model.clone()), ..self }
    }

    /// Stops early if this is raised.
    pub fn interrupt(self, interrupt: &Interrupt) -> Self {
        Self { interrupt: interrupt.clone(), ..self }
    }

    /// Trains on these rows, in any units, instead of a file. Use it with the `table` config.
    pub fn dataset(self, rows: &dyn Dataset<Vec<f32>>) -> Result<Self> {
        let (mut values, mut width) = (Vec::new(), None);
        for index in 0..rows.len() {
            let row = Result::classify(rows.get(index).map_err(Into::into), FailureKind::Data)?;
            let width = *width.get_or_insert(row.len());
            require!(
                Data,
                row.len() == width,
                "row {index} has {} values, but row 0 has {width}",
                row.len()
            );
            require!(
                Data,
                row.iter().all(|x| x.is_finite()),
                "row {index} holds a value that is not finite"
            );
            values.extend(row);
        }
        require!(Data, !values.is_empty(), "the dataset is empty");
        let values = values.into_iter().map(f64::from).collect();
        let shape = vec![rows.len(), width.unwrap_or(0)];
        self.array(&Array { shape, values, is_single: true })
    }

    pub(crate) fn array(self, array: &Array) -> Result<Self> {
        let examples = data::from_array(array, &self.config.data).classify(FailureKind::Data)?;
        Ok(Self { examples: Some(examples), ..self })
    }

    /// Trains on the text of a CSV file with a header, instead of a file. Use it with the `table` config.
    pub fn csv(self, text: impl Into<String>) -> Result<Self> {
        let mut data = self.config.data.clone();
        require!(
            Config,
            data.header != Header::Absent,
            "data.header is \"absent\", but this text names its columns"
        );
        data.header = Header::Present;
        let source = Source::Delimited(text.into().replace("\r\n", "\n"));
        let examples = data::from_source(source, &data).classify(FailureKind::Data)?;
        Ok(Self { examples: Some(examples), ..self })
    }

    #[cfg(feature = "python")]
    pub(crate) fn examples(self, examples: Examples) -> Self {
        Self { examples: Some(examples), ..self }
    }

    /// Learns on the substrate that `connect` opens for the network, instead of the simulator. It
    /// is called once for each network that the run passes through: the stacked one on which pools
    /// learn, the one before pruning, and the final one.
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
        if self.resume {
            self.config = RunDir::config_to_resume(directory, self.config)?;
        }
        // Before the data is read, so that a refusal comes at once.
        if let Some(stored) = RunDir::check(directory, &self.config, self.resume)?
            && self.config.data.path.as_os_str().is_empty()
        {
            self.config.data.path = stored.data.path;
        }
        let devices = self.backend.devices(self.devices)?;
        network::check_early(&self.config)?;
        let examples = match self.examples.take() {
            Some(given) => Some(given.limited(self.config.data.limit)),
            None => TrainingSet::examples(&self.config)?,
        };
        let fingerprint = examples.as_ref().map_or(String::new(), Examples::fingerprint);
        examples.iter().flat_map(|examples| &examples.notes).for_each(notice);
        let data = Arc::new(TrainingSet::new(&self.config, examples)?.with_held_out(&self.config)?);
        if pools::design::complete(&mut self.config, &data) && self.show_progress {
            notice(pools::design::summary(&self.config));
        }
        if let Some(table) = data.layout.table.as_ref().filter(|_| self.show_progress) {
            notice(table.summary());
        }
        let topology = topology_of(&self.config, &data, &self.terms)?;
        pools::check_knobs(&topology)?;
        all_times::shared::is_needed(&self.config, &topology, self.devices)?;
        let kept_start = RunDir::start_in(directory);
        if self.start.is_none() && self.resume && kept_start.exists() {
            self.start = Some(Protocol::read(&kept_start, &self.terms)?);
        }
        self.start.iter().try_for_each(|model| warm_start::check(model, &topology))?;
        let idle_here = self.config.keys_idle_for(data.layout.image.is_some());
        for (key, reason) in self.config.idle_keys().into_iter().chain(idle_here) {
            notice(format!("warning: {key} has no effect, because {reason}"));
        }

        let open = |path: &Path, config: &Config| {
            let identity =
                Identity::new(&fingerprint, &topology, self.connect.is_some(), self.start.as_ref());
            RunDir::open(path, config, identity, self.resume)
        };
        let trainer_of = |topology: Topology| self.trainer(&data, topology, &devices);
        // A device that cannot be reached should leave no directory behind.
        let stacked = self.config.has_pools().then(|| topology.stacked(self.config.process.slices));
        let mut trainer = trainer_of(stacked.unwrap_or_else(|| topology.clone()))?;
        formulas::check(&self.config, &topology, data.amplitude)?;
        let run = open(directory, &self.config)?;
        self.start
            .iter()
            .filter(|_| !kept_start.exists())
            .try_for_each(|model| model.save(&kept_start))?;
        let budget = self.config.network.budget;
        let prunes = budget > 0 && topology.degrees().into_iter().any(|degree| degree > budget);
        let mut pooled = None;
        if trainer.kernels().topology().is_stacked() {
            if !run.is_finished() {
                pooled = Some(pools::train(&trainer, &run, self.show_progress)?);
            }
            // Hardware has one connection at a time.
            drop(trainer);
            trainer = trainer_of(topology.clone())?;
        } else if prunes && !run.is_finished() {
            let unpruned =
                open(&directory.join("unpruned"), &self.config.with("network.budget", 0)?)?;
            let dense = schedule::train(trainer, &unpruned, None, self.show_progress)?;
            trainer = trainer_of(prune::to_budget(&dense, &self.config, &data, budget))?;
        }
        schedule::train(trainer, &run, pooled, self.show_progress)
    }

    fn check(&self) -> Result<()> {
        let (config, devices) = (&self.config, self.devices);
        let train = &config.train;
        require!(
            Config,
            devices > 0 && train.batch.is_multiple_of(devices),
            "train.batch ({}) must be a multiple of the number of devices ({devices})",
            train.batch
        );
        pools::check(config, devices, self.connect.is_some())?;
        require!(
            Config,
            devices == 1 || train.rule != Rule::Exact,
            "the exact rule solves on one device"
        );
        require!(
            Config,
            self.terms.is_empty() && config.terms.is_empty() || config.network.budget == 0,
            "pruning judges the paper's couplings only, so an added term needs network.budget = 0"
        );
        require!(
            Config,
            self.examples.is_none() || config.data.holdout == 0,
            "data.holdout splits a file; leave those rows out of the dataset instead"
        );
        if self.connect.is_some() {
            require!(
                Config,
                matches!(train.rule, Rule::ForceMatching | Rule::Cd1),
                "only a local train.rule (\"force-matching\" or \"cd1\") can learn on an external device"
            );
            require!(
                Config,
                config.device.is_ideal(),
                "[device] describes a simulated device, so it cannot be used with an external one"
            );
            require!(Config, devices == 1, "an external device cannot share a run with others");
        }
        Ok(())
    }

    fn trainer(
        &self,
        data: &Arc<TrainingSet>,
        topology: Topology,
        devices: &[Device],
    ) -> Result<Trainer> {
        let topology = Arc::new(topology);
        let external = self.connect.as_ref().map(|connect| connect(&topology)).transpose();
        let external = external.map_err(blame("connect"))?;
        let external = external.map(|substrate| {
            Box::new(Checked::new(substrate, self.config.process.stretch())) as Box<dyn Substrate>
        });
        let mut trainer =
            Trainer::new(&self.config, data.clone(), topology, self.backend, devices, external)?;
        (trainer.interrupt, trainer.origin) = (self.interrupt.clone(), self.start.clone());
        Ok(trainer)
    }
}
