//! Fitting one slice.

use std::path::Path;
use std::sync::mpsc::channel;
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::{Context, Error, Result, anyhow, bail, ensure};
use burn::lr_scheduler::linear::LinearLrSchedulerConfig;
use burn::module::Module;
use burn::tensor::{Device, Tensor};
use burn::train::checkpoint::KeepLastNCheckpoints;
use burn::train::logger::InMemoryMetricLogger;
use burn::train::metric::LossMetric;
use burn::train::{ExecutionStrategy, Interrupter, Learner, MultiDeviceOptim, SupervisedTraining};

use super::SlicePlan;
use super::checkpoint::{self, Discard, SliceFile};
use super::optimiser::optimiser;
use super::renderer::Renderer;
use super::slice::{Lesson, Slice, Worker};
use crate::Backend;
use crate::config::{Config, Rule};
use crate::data::{Batch, Forward, Population, TrainingSet};
use crate::kernels::Wiring;
use crate::kernels::transfer::{download, download_f64, upload};
use crate::learning::exact::Quadratic;
use crate::learning::fastest_rate;
use crate::network::{Energy, Topology};
use crate::progress::Progress;
use crate::random::{Key, Purpose};
use crate::substrate::{Substrate, simulated};
use crate::unstable::Unstable;

pub(crate) struct Trainer {
    pub(super) config: Config,
    pub(super) data: Arc<TrainingSet>,
    pub(super) workers: Arc<[Worker]>,
    /// Whether the substrate is the user's.
    pub(super) external: bool,
    warned_of_delta: bool,
}

impl Trainer {
    pub fn new(
        config: &Config,
        data: Arc<TrainingSet>,
        topology: Arc<Topology>,
        backend: Backend,
        devices: &[Device],
        mut external: Option<Box<dyn Substrate>>,
    ) -> Self {
        let is_external = external.is_some();
        let worker = |device: &Device| {
            let wiring = Wiring::on(topology.clone(), backend, device.clone());
            let substrate = external
                .take()
                .unwrap_or_else(|| simulated(&wiring, config.process.kt, &config.device));
            Worker { wiring, substrate: Mutex::new(substrate) }
        };
        let workers = devices.iter().map(worker).collect();
        Self {
            config: config.clone(),
            data,
            workers,
            external: is_external,
            warned_of_delta: false,
        }
    }

    fn wiring(&self) -> &Wiring {
        &self.workers[0].wiring
    }

    /// The coefficients that the first slice starts from.
    pub fn start(&self) -> Energy {
        let topology = self.wiring().topology();
        Energy::from_fn(topology.clone(), |kind| {
            let value = self.config.train.start.get(&kind).copied().unwrap_or(0.0);
            Tensor::full([topology.count(kind)], value, &Device::flex())
        })
    }

    /// Fits slice `index` from `start`, and writes its checkpoint. Returns it, on the host, with
    /// its loss on fresh data.
    pub fn fit(
        &mut self,
        index: usize,
        start: &Energy,
        checkpoint: &Path,
        progress: &Arc<Progress>,
    ) -> Result<(Energy, f64)> {
        const VALIDATION_POSITIONS: usize = 1 << 17;
        const VALIDATION_BATCHES: usize = 2;
        let config = self.config.clone();
        let (train, time) = (&config.train, config.process.times()[index]);
        let plan = SlicePlan::new(&config, time, self.data.amplitude);
        let key = Key::new(train.seed).child(index);
        let wirings: Vec<Wiring> =
            self.workers.iter().map(|worker| worker.wiring.clone()).collect();
        let forward = |purpose: Purpose, steps: usize, batch: usize| Forward {
            data: self.data.clone(),
            moment: plan.moment,
            key: key.of(purpose),
            steps,
            batch,
        };
        let examples = forward(Purpose::Training, train.steps, train.batch);
        let fresh = forward(
            Purpose::Validation,
            VALIDATION_BATCHES,
            (VALIDATION_POSITIONS / self.data.oscillators()).clamp(16, 4096),
        );
        let lesson = Arc::new(Lesson {
            workers: self.workers.clone(),
            train: train.clone(),
            kt: config.process.kt,
            moment: plan.moment,
            gamma_floor: plan.gamma_floor(),
            interrupter: Interrupter::new(),
            failure: Mutex::default(),
        });
        let probe = fresh.first(self.wiring())?;
        let loss_of = |energy: &Energy| download_f64(lesson.loss(energy, &probe))[0];
        let start = start.moved_to(self.wiring().device());
        let loss_before = loss_of(&start);

        let (energy, loss) = if train.rule == Rule::Exact {
            let energy = self.solve(&examples, plan.gamma_floor())?;
            checkpoint::save(checkpoint, &energy)?;
            progress.advance(train.steps * train.batch);
            (energy.clone(), loss_of(&energy))
        } else {
            let optimiser =
                optimiser(&start, &plan, train.weight_decay, self.wiring().instructions());
            let schedule =
                LinearLrSchedulerConfig::new(1.0, 0.0, train.steps).init().map_err(Error::msg)?;
            let devices = wirings.iter().map(|wiring| wiring.device().clone()).collect();
            let (sender, losses) = channel();
            // The rules bring their own gradients, so the learner need not track any.
            let model = Slice { energy: start.train().no_grad(), lesson: lesson.clone() };
            let outcome = SupervisedTraining::new(
                checkpoint,
                examples.loader(&wirings),
                fresh.loader(&wirings[..1]),
            )
            .with_training_strategy(
                ExecutionStrategy::multi(devices, MultiDeviceOptim::OptimMainDevice).into(),
            )
            .metric_valid_numeric(LossMetric::new())
            .with_metric_logger(InMemoryMetricLogger::new())
            .with_application_logger(None)
            .renderer(Box::new(Renderer::new(progress.clone(), sender)))
            .with_interrupter(lesson.interrupter.clone())
            .with_custom_checkpointers(SliceFile(checkpoint.to_owned()), Discard, Discard)
            .with_checkpointing_strategy(KeepLastNCheckpoints::new(1))
            .launch(Learner::new(model, optimiser, schedule));
            if let Some(failure) =
                lesson.failure.lock().unwrap_or_else(PoisonError::into_inner).take()
            {
                return Err(failure);
            }
            outcome.error.map_or(Ok(()), |error| Err(anyhow!("{error}")))?;
            ensure!(outcome.interrupted.is_none(), "training was interrupted");
            (
                outcome.model.energy,
                losses.try_iter().last().context("the learner reported no loss")?,
            )
        };

        let on_host = energy.moved_to(&Device::flex());
        self.check_convergence(&on_host, loss_before, loss)?;
        if train.rule == Rule::Cd1 && !self.warned_of_delta {
            self.check_delta(&energy, &probe, progress);
        }
        Ok((on_host, loss))
    }

    fn solve(&self, examples: &Forward, gamma_floor: f64) -> Result<Energy> {
        let (wiring, topology) = (self.wiring(), self.wiring().topology());
        let mut quadratic = Quadratic::new(topology);
        let integrated = match &self.data.population {
            Population::Mixture(mixture) => quadratic.add_mixture(&mixture.at(examples.moment)),
            Population::Points(..) => false,
        };
        if !integrated {
            for batch in examples.loader(std::slice::from_ref(wiring)).iter() {
                let at = batch?.at;
                let positions = download_f64(at.x.transpose());
                for (x, &mode) in positions.chunks(topology.oscillators()).zip(&at.modes) {
                    quadratic.add(x, mode as usize, 1.0);
                }
            }
        }
        let optimum = quadratic.solve(self.config.process.kt, gamma_floor)?;
        Ok(Energy::from_fn(topology.clone(), |kind| {
            upload(
                optimum[&kind].iter().map(|&value| value as f32).collect(),
                [topology.count(kind)],
                wiring.device(),
            )
        }))
    }

    fn check_convergence(&self, energy: &Energy, loss_before: f64, loss: f64) -> Result<()> {
        // No force at all has loss 0, and a fit to the bath alone −N/2kT.
        let hopeless =
            100.0 * (loss_before.abs() + self.data.oscillators() as f64 / self.config.process.kt);
        let finite = energy
            .coefficients()
            .into_values()
            .all(|values| download(values).iter().all(|x| x.is_finite()));
        if !(finite && loss.is_finite() && loss < hopeless) {
            let train = &self.config.train;
            let or_delta = if train.rule == Rule::Cd1 { " or train.delta" } else { "" };
            bail!(Unstable(format!(
                "training diverged: the loss went from {loss_before:.3e} to {loss:.3e}. Try a smaller \
                 train.rate (now {}){or_delta}, a larger train.batch, or a larger process.earliest",
                train.rate
            )));
        }
        Ok(())
    }

    fn check_delta(&mut self, energy: &Energy, probe: &Batch, progress: &Progress) {
        const SHORT: f64 = 0.1;
        let (delta, relaxation) =
            (self.config.train.delta, fastest_rate(self.wiring(), energy, &probe.at).recip());
        if delta > SHORT * relaxation {
            self.warned_of_delta = true;
            progress.notice(format!(
                "warning: train.delta = {delta} is not short against the fastest relaxation time, \
                 {relaxation:.2e}, so CD1 is biased. Try {:.0e} or less",
                0.5 * SHORT * relaxation
            ));
        }
    }
}
