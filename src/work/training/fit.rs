//! Fitting one slice.

use std::path::Path;
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result};
use burn::tensor::{Device, Tensor};
use burn::train::Interrupter;

use super::curves::{Curve, Recorder};
use super::health::{Losses, gaussian_loss};
use super::learner::{Epoch, Session, Worker};
use super::optimiser::{Pace, optimiser};
use super::prefetch::Prefetch;
use super::slice::{Slice, SliceTask};
use super::{Forward, Population, SlicePlan, TrainingSet, checkpoint};
use crate::ground::progress::Progress;
use crate::ground::random::{Key, Purpose};
use crate::ground::transfer::download_f64;
use crate::ground::{Backend, Interrupt};
use crate::kernels::Kernels;
use crate::model::{Energy, NoiseLevel, Parameter, Protocol, Topology};
use crate::physics::rules::autodiff::Autodiff;
use crate::physics::rules::{self, Cd1, ForceMatching};
use crate::physics::substrate::{Imperfect, Substrate};
use crate::work::config::{Config, Rule};

/// A network on its devices, with the data that it learns from.
pub(crate) struct Trainer {
    pub(super) config: Config,
    pub(super) data: Arc<TrainingSet>,
    pub(super) workers: Arc<[Worker]>,
    pub(super) backend: Backend,
    /// Whether the substrate is the user's.
    pub(super) external: bool,
    pub(super) interrupt: Interrupt,
    /// The model that training goes on from.
    pub(super) origin: Option<Protocol>,
    /// About the slices that have fitted badly.
    pub(super) complaints: Vec<String>,
    /// Of the last slice.
    pub(super) curve: Curve,
    has_warned_of_bias: bool,
}

/// The coefficients that the first slice starts from.
pub(super) fn start_of(config: &Config, topology: &Arc<Topology>) -> Energy {
    Energy::build(topology.clone(), |parameter| {
        let given = parameter.kind().and_then(|kind| config.train.start.get(&kind));
        let value =
            topology.knob(parameter.name()).start.or(given.copied()).unwrap_or(parameter.start);
        Tensor::full([parameter.count(topology)], value, &Device::flex())
    })
}

impl Trainer {
    pub fn new(
        config: &Config,
        data: Arc<TrainingSet>,
        topology: Arc<Topology>,
        backend: Backend,
        devices: &[Device],
        mut external: Option<Box<dyn Substrate>>,
    ) -> Result<Self> {
        let is_external = external.is_some();
        // burn's workers would use the global pool, which ignores the caller's and dies in a fork.
        let threads = rayon::ThreadPoolBuilder::new().num_threads(rayon::current_num_threads());
        let threads = (devices.len() > 1).then(|| threads.build()).transpose()?.map(Arc::new);
        let worker = |device: &Device| {
            let kernels = Kernels::on(topology.clone(), backend, device.clone());
            let train = &config.train;
            let copies = if train.rule == Rule::Cd1 {
                3 * train.repeats
            } else {
                1 + usize::from(config.pools.nudge > 0.0)
            };
            kernels
                .check_batch(copies * train.batch / devices.len())
                .context("train.batch is too large")?;
            let substrate = match external.take() {
                Some(external) => external,
                None => Box::new(Imperfect::new(
                    &kernels,
                    config.process.kt,
                    config.process.stretch(),
                    &config.device,
                )?),
            };
            Ok(Worker { kernels, substrate: Mutex::new(substrate), threads: threads.clone() })
        };
        Ok(Self {
            config: config.clone(),
            data,
            workers: devices.iter().map(worker).collect::<Result<_>>()?,
            backend,
            external: is_external,
            interrupt: Interrupt::default(),
            origin: None,
            complaints: Vec::new(),
            curve: Default::default(),
            has_warned_of_bias: false,
        })
    }

    pub(super) fn kernels(&self) -> &Kernels {
        &self.workers[0].kernels
    }

    pub fn start(&self) -> Energy {
        start_of(&self.config, self.kernels().topology())
    }

    pub(super) fn plan(&self, slice: usize) -> SlicePlan<'_> {
        SlicePlan::new(&self.config, self.config.process.times()[slice], self.data.amplitude)
    }

    /// Batches for every device.
    pub(crate) fn forward(&self, levels: Vec<NoiseLevel>, key: Key, batch: usize) -> Forward {
        let devices = self.workers.iter().map(|worker| worker.kernels.clone()).collect();
        Forward { data: self.data.clone(), levels, probabilities: None, key, batch, devices }
    }

    pub(super) fn session(&self, learns: impl Fn(&Parameter) -> bool) -> Arc<Session> {
        Arc::new(Session {
            workers: self.workers.clone(),
            kernels: self.workers.iter().map(|worker| worker.kernels.learning(&learns)).collect(),
            kt: self.config.process.kt,
            measure: Some(self.config.train.measure)
                .filter(|_| self.external && self.config.train.rule == Rule::ForceMatching),
            interrupt: self.interrupt.clone(),
            stop: Interrupter::new(),
            prefetch: Prefetch::default(),
            curve: Recorder::default(),
            failure: Mutex::default(),
        })
    }

    pub(super) fn task(&self, plan: &SlicePlan, session: Arc<Session>) -> SliceTask {
        let train = &self.config.train;
        let rule: Box<dyn rules::Rule> = match train.rule {
            Rule::Cd1 => {
                Box::new(Cd1 { delta: train.delta, repeats: train.repeats, paired: train.paired })
            }
            Rule::ForceMatching => Box::new(ForceMatching {
                measure: train.measure,
                estimator: train.estimator,
                sigma: plan.level.noise,
            }),
            Rule::Autodiff | Rule::Exact => Box::new(Autodiff),
        };
        let stretch = self.config.process.stretch();
        SliceTask {
            session,
            rule,
            level: plan.level,
            gamma_floor: plan.gamma_floor(),
            stretch,
            neighbour: None,
        }
    }

    /// Fits slice `index` from `start`, within reach of a finished `neighbour` and its number, and
    /// writes its checkpoint. Returns it, on the host, with its validation loss.
    pub fn fit(
        &mut self,
        index: usize,
        start: &Energy,
        neighbour: Option<(&Energy, usize)>,
        checkpoint: &Path,
        progress: &Arc<Progress>,
    ) -> Result<(Energy, f64)> {
        const VALIDATION_POSITIONS: usize = 1 << 17;
        const VALIDATION_BATCHES: usize = 2;
        self.interrupt.check()?;
        let config = self.config.clone();
        let (train, time) = (&config.train, config.process.times()[index]);
        let plan = SlicePlan::new(&config, time, self.data.amplitude);
        let (key, steps) = (Key::new(train.seed).child(index), config.visible_steps());
        let examples = self.forward(vec![plan.level], key.of(Purpose::Training), train.batch);
        let size = (VALIDATION_POSITIONS / self.data.oscillators()).clamp(16, 4096);
        // Measurements are dear, and a device need take no larger batch than it trains on.
        let (size, batches) =
            if self.external { (train.batch.max(4), 1) } else { (size, VALIDATION_BATCHES) };
        let mut validation = self.forward(vec![plan.level], key.of(Purpose::Validation), size);
        validation.devices.truncate(1);
        let session = self.session(|own| plan.rate(own, self.kernels().topology()) > 0.0);
        let placed = |(slice, other): (&Energy, usize)| {
            (slice.moved_to(self.kernels().device()), (config.process.times()[other] - time).abs())
        };
        let neighbour = neighbour.filter(|_| config.knobs.values().any(|knob| knob.is_limited()));
        let task =
            Arc::new(SliceTask { neighbour: neighbour.map(placed), ..self.task(&plan, session) });
        let probe = validation.batch(0, 0);
        let loss_of = |energy: &Energy| anyhow::Ok(download_f64(task.loss(energy, &probe)?)[0]);
        let start = task.limited(&start.moved_to(self.kernels().device()));
        let before = loss_of(&start)?;

        if !self.external && train.rule != Rule::Exact {
            // Closer at the start, where the loss falls.
            task.session.curve.begin(
                Forward { batch: size.min(train.batch), ..validation.clone() }.held_out(),
                0..steps,
                vec![0, steps / 8, steps / 4, steps / 2, steps - 1],
            );
        }
        let (energy, loss) = if train.rule == Rule::Exact {
            let energy = self.solve(&examples, &start, &task, &plan)?;
            checkpoint::save(checkpoint, &energy)?;
            progress.advance(steps * train.batch);
            (energy.clone(), loss_of(&energy)?)
        } else {
            let epoch = Epoch {
                examples: &examples,
                steps: 0..steps,
                validation: (&validation, batches),
                rates: [1.0, 0.0],
                checkpoint: Some(checkpoint).filter(|_| !self.external),
                progress,
            };
            let pace = match self.origin {
                Some(_) => Pace::Eased,
                None if config.knobs.values().any(|knob| knob.is_limited() && !knob.absent) => {
                    Pace::Held
                }
                None => Pace::Falling,
            };
            let optimiser = optimiser(&start, &plan, train.weight_decay, pace, self.kernels());
            let (slice, loss) = task.session.launch(
                Slice { energy: start.clone(), task: task.clone() },
                optimiser,
                epoch,
            )?;
            (slice.energy, loss)
        };
        let energy = match self.external {
            true => task.limited(&self.unwound([&start, &energy], &task, &probe)?),
            false => energy,
        };

        let on_host = energy.moved_to(&Device::flex());
        let losses =
            Losses { before, after: loss_of(&energy)?, gaussian: gaussian_loss(&probe.at) };
        self.curve = task.session.curve.end(&[(0, before), (steps, losses.after)]);
        // With releases alone, a device's losses are only those of the ideal network at its settings.
        let is_known = !self.external || task.session.measure.is_some();
        let bath = if is_known {
            self.data.oscillators() as f64 / config.process.kt
        } else {
            f64::INFINITY
        };
        losses.check(&on_host, bath, train)?;
        if self.external {
            checkpoint::save(checkpoint, &on_host)?;
        }
        let complaint = losses.complaint().filter(|_| is_known);
        self.complaints
            .extend(complaint.map(|what| format!("in slice {index} (t = {time:.3}) {what}")));
        if !self.has_warned_of_bias
            && let Some(bias_warning) = task.rule.bias_warning(self.kernels(), &energy, &probe.at)
        {
            self.has_warned_of_bias = true;
            progress.notice(format!("warning: {bias_warning}"));
        }
        Ok((on_host, loss))
    }

    fn unwound(
        &self,
        ends: [&Energy; 2],
        task: &SliceTask,
        probe: &rules::Batch,
    ) -> Result<Energy> {
        rules::unwound(&task.session.kernels[0], ends, &probe.at, |knobs, draw| {
            let substrate = &mut **self.workers[0].substrate();
            substrate.set(knobs)?;
            let seed = probe.key.child(draw as usize).seed();
            task.rule
                .measure(substrate, &probe.at, seed)
                .context("only a local rule learns on a device")?
        })
    }

    fn solve(
        &self,
        examples: &Forward,
        start: &Energy,
        task: &SliceTask,
        plan: &SlicePlan,
    ) -> Result<Energy> {
        let quadrature = match &self.data.population {
            Population::Mixture(mixture) => mixture.at(task.level).quadrature(),
            Population::Points(..) => None,
        };
        let batch = |step: usize| self.interrupt.check().map(|()| examples.batch(step, 0).at);
        let window = |parameter: &Parameter| {
            let learns = task.session.kernels[0].learns(parameter.name());
            learns.then(|| plan.window(parameter, start.topology()))
        };
        let optimum = rules::exact::optimum(
            &start.with_gamma_floor(task.gamma_floor),
            self.config.process.kt,
            window,
            task.neighbour.as_ref().map(|(slice, gap)| (slice, *gap)),
            quadrature,
            (0..self.config.train.steps).map(batch),
        )?;
        Ok(task.limited(&optimum.moved_to(self.kernels().device())))
    }
}
