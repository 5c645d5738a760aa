//! One launch of burn's learner, and what its steps share.

use std::ops::Range;
use std::path::Path;
use std::sync::mpsc::channel;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Error, Result};
use burn::lr_scheduler::linear::LinearLrSchedulerConfig;
use burn::module::Module;
use burn::optim::ModuleOptimizer;
use burn::tensor::{Device, ExecutionError, Tensor};
use burn::train::checkpoint::KeepLastNCheckpoints;
use burn::train::logger::InMemoryMetricLogger;
use burn::train::metric::{Adaptor, LossInput, LossMetric};
use burn::train::{
    ExecutionStrategy, InferenceStep, Interrupter, ItemLazy, Learner, MultiDeviceOptim,
    SupervisedTraining, TrainStep,
};

use super::Forward;
use super::checkpoint::{Discard, SliceFile};
use super::curves::Recorder;
use super::prefetch::Prefetch;
use super::renderer::Renderer;
use crate::ground::progress::Progress;
use crate::ground::{FailureKind, Interrupt};
use crate::kernels::Kernels;
use crate::model::{Energy, Positions, Values};
use crate::physics::dynamics::Measure;
use crate::physics::rules::{Apparatus, Batch, Rule, measured_force};
use crate::physics::substrate::Substrate;

/// One device's share of the work.
pub(super) struct Worker {
    pub kernels: Kernels,
    pub substrate: Mutex<Box<dyn Substrate>>,
    /// Set if burn gives the worker a thread of its own.
    pub threads: Option<Arc<rayon::ThreadPool>>,
}

impl Worker {
    pub fn install<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        match &self.threads {
            Some(threads) => threads.install(work),
            None => work(),
        }
    }
    pub fn substrate(&self) -> MutexGuard<'_, Box<dyn Substrate>> {
        self.substrate.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The devices on which some parameters learn.
pub(super) struct Session {
    pub workers: Arc<[Worker]>,
    /// Each worker's, for those parameters.
    pub kernels: Vec<Kernels>,
    pub kt: f64,
    /// Set on a user's device that can be clamped.
    pub measure: Option<Measure>,
    pub interrupt: Interrupt,
    pub stop: Interrupter,
    pub prefetch: Prefetch,
    pub curve: Recorder,
    /// A step cannot return an error, so it leaves it here and stops the learner.
    pub failure: Mutex<Option<Error>>,
}

/// What one launch learns from.
pub(super) struct Epoch<'a> {
    pub examples: &'a Forward,
    pub steps: Range<usize>,
    /// With the number of its batches.
    pub validation: (&'a Forward, usize),
    /// The factor on the learning rates runs linearly from the first to the second.
    pub rates: [f64; 2],
    /// Where the model goes at the end, if anywhere.
    pub checkpoint: Option<&'a Path>,
    pub progress: &'a Arc<Progress>,
}

impl Session {
    /// The rule's gradient, or none after a failure.
    pub fn gradient(&self, rule: &dyn Rule, knobs: &Energy, batch: Batch) -> Option<Values> {
        let (worker, kernels) = (&self.workers[batch.shard], &self.kernels[batch.shard]);
        let substrate = &mut **worker.substrate();
        let ready = self.interrupt.check().and_then(|()| substrate.set(knobs));
        let apparatus = Apparatus { kernels, substrate, knobs, kt: self.kt };
        let gradient = ready.and_then(|()| rule.gradient(apparatus, batch));
        self.prefetch.begin();
        gradient.map_err(|error| self.fail(error)).ok()
    }

    fn fail(&self, error: Error) {
        self.failure.lock().unwrap_or_else(PoisonError::into_inner).get_or_insert(error);
        self.stop.stop(None);
    }

    /// For a validation step, which cannot return an error either.
    pub fn reported(&self, loss: Result<Tensor<1>>) -> Loss {
        Loss(loss.unwrap_or_else(|error| {
            self.fail(error);
            Tensor::zeros([1], self.kernels[0].device())
        }))
    }

    /// The forces by which a fit is judged. On a user's device, only a measurement knows them.
    pub fn forces(&self, knobs: &Energy, at: &Positions, seed: u64) -> Result<Tensor<2>> {
        let (worker, substrate) = (&self.workers[0], &mut **self.workers[0].substrate());
        let Some(measure) = self.measure else {
            return Ok(worker.kernels.force(&substrate.realised(knobs), at));
        };
        // A link that has failed is not asked again.
        anyhow::ensure!(!self.stop.should_stop(), "the device has failed");
        substrate.set(knobs)?;
        measured_force(substrate, at, measure, seed)
    }

    /// The model after the course, and its validation loss.
    pub fn launch<M>(&self, model: M, optimiser: ModuleOptimizer, epoch: Epoch) -> Result<(M, f64)>
    where
        M: Module
            + TrainStep<Input = Batch, Output = ()>
            + InferenceStep<Input = Batch, Output = Loss>,
        M: std::fmt::Display + 'static,
    {
        let [first, last] = epoch.rates;
        let schedule = LinearLrSchedulerConfig::new(first, last, epoch.steps.len())
            .init()
            .map_err(Error::msg)?;
        let devices = self.workers.iter().map(|worker| worker.kernels.device().clone()).collect();
        let (sender, losses) = channel();
        let folder = epoch.checkpoint.unwrap_or(Path::new(""));
        let examples = epoch.examples.loader(epoch.steps, Some(&self.prefetch));
        let validation = epoch.validation.0.loader(0..epoch.validation.1, None);
        let mut training = SupervisedTraining::new(folder, examples, validation)
            .with_training_strategy(
                ExecutionStrategy::multi(devices, MultiDeviceOptim::OptimMainDevice).into(),
            )
            .metric_valid_numeric(LossMetric::new())
            .with_metric_logger(InMemoryMetricLogger::new())
            .with_application_logger(None)
            .renderer(Box::new(Renderer::new(
                epoch.progress.clone(),
                sender,
                epoch.examples.batch / self.workers.len(),
            )))
            .with_interrupter(self.stop.clone())
            .with_checkpointing_strategy(KeepLastNCheckpoints::new(1));
        if let Some(path) = epoch.checkpoint {
            training =
                training.with_custom_checkpointers(SliceFile(path.to_owned()), Discard, Discard);
        }
        // The rules bring their own gradients, so the learner need not track any.
        let outcome = training.launch(Learner::new(model.train().no_grad(), optimiser, schedule));
        // Each launch leaves autodiff graphs, which burn frees only after a backward pass.
        Tensor::<1>::zeros([1], &Device::flex().autodiff()).require_grad().backward();
        if let Some(failure) = self.failure.lock().unwrap_or_else(PoisonError::into_inner).take() {
            return Err(failure);
        }
        if let Some(error) = outcome.error {
            let message = error.to_string();
            let kind = if message.contains("cannot write") {
                FailureKind::File
            } else {
                FailureKind::Device
            };
            return Err(kind.because(message).into());
        }
        anyhow::ensure!(
            outcome.interrupted.is_none(),
            FailureKind::Interrupted.because("training was interrupted")
        );
        Ok((outcome.model, losses.try_iter().last().context("the learner reported no loss")?))
    }
}

pub(super) struct Loss(pub Tensor<1>);

impl ItemLazy for Loss {
    fn sync(self) -> Result<Self, ExecutionError> {
        Ok(self)
    }
}

impl Adaptor<LossInput> for Loss {
    fn adapt(&self) -> LossInput {
        LossInput::new(self.0.clone())
    }
}
