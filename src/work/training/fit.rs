//! Fitting one slice.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::{Arc, Mutex};

use anyhow::Result;
use burn::tensor::{Device, Tensor};
use burn::train::Interrupter;

use super::ahead::Ahead;
use super::health::{Losses, gaussian_loss};
use super::learner::{Course, Session, Worker};
use super::optimiser::optimiser;
use super::slice::{Slice, SliceTask};
use super::{Forward, Population, SlicePlan, TrainingSet, checkpoint};
use crate::ground::progress::Progress;
use crate::ground::random::{Key, Purpose};
use crate::ground::transfer::{download_f64, upload};
use crate::ground::{Backend, Interrupt};
use crate::kernels::Kernels;
use crate::model::{Energy, Kind, Parameter, Term, Topology};
use crate::physics::rules::autodiff::Autodiff;
use crate::physics::rules::exact::Quadratic;
use crate::physics::rules::{self, Cd1, ForceMatching};
use crate::physics::substrate::{Substrate, simulated};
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
    /// About the slices that have fitted badly.
    pub(super) complaints: Vec<String>,
    has_doubted: bool,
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
        let worker = |device: &Device| {
            let kernels = Kernels::on(topology.clone(), backend, device.clone());
            let simulator = || simulated(&kernels, config.process.kt, &config.device);
            let substrate = external.take().map_or_else(simulator, Ok)?;
            Ok(Worker { kernels, substrate: Mutex::new(substrate) })
        };
        Ok(Self {
            config: config.clone(),
            data,
            workers: devices.iter().map(worker).collect::<Result<_>>()?,
            backend,
            external: is_external,
            interrupt: Interrupt::default(),
            complaints: Vec::new(),
            has_doubted: false,
        })
    }

    pub(super) fn kernels(&self) -> &Kernels {
        &self.workers[0].kernels
    }

    /// The coefficients that the first slice starts from.
    pub fn start(&self) -> Energy {
        let topology = self.kernels().topology();
        Energy::build(topology.clone(), |parameter| {
            let given = parameter.kind.and_then(|kind| self.config.train.start.get(&kind));
            let value = given.copied().unwrap_or(parameter.start);
            Tensor::full([parameter.count(topology)], value, &Device::flex())
        })
    }

    /// Updates per slice.
    pub(super) fn steps(&self) -> usize {
        if self.config.has_pools() {
            self.config.pools.coupling_steps
        } else {
            self.config.train.steps
        }
    }

    pub(super) fn session(&self, rule: Box<dyn rules::Rule>) -> Session {
        let rates = &self.config.train.relative_rates;
        Session {
            workers: self.workers.clone(),
            rule,
            kt: self.config.process.kt,
            springs_only: rates[&Kind::Chi] == 0.0 && rates[&Kind::Omega] == 0.0,
            interrupt: self.interrupt.clone(),
            stop: Interrupter::new(),
            ahead: Ahead::default(),
            failure: Mutex::default(),
        }
    }

    fn task(&self, plan: &SlicePlan) -> SliceTask {
        let (train, topology) = (&self.config.train, self.kernels().topology());
        let rule: Box<dyn rules::Rule> = match train.rule {
            Rule::Cd1 => {
                Box::new(Cd1 { delta: train.delta, repeats: train.repeats, paired: train.paired })
            }
            Rule::ForceMatching => Box::new(ForceMatching {
                measure: train.measure,
                estimator: train.estimator,
                sigma: plan.moment.noise,
            }),
            Rule::Autodiff | Rule::Exact => Box::new(Autodiff),
        };
        let of_pools = topology.pool_term().map_or(Vec::new(), Term::parameters);
        let learns = |p: &&Parameter| !of_pools.contains(p) && plan.rate(p, topology) > 0.0;
        SliceTask {
            session: self.session(rule),
            learned: topology
                .parameters()
                .iter()
                .filter(learns)
                .map(|p| p.name().to_owned())
                .collect(),
            moment: plan.moment,
            gamma_floor: plan.gamma_floor(),
        }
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
        self.interrupt.check()?;
        let config = self.config.clone();
        let (train, time) = (&config.train, config.process.times()[index]);
        let plan = SlicePlan::new(&config, time, self.data.amplitude);
        let forward = |purpose: Purpose, steps: usize, batch: usize| Forward {
            data: self.data.clone(),
            moment: plan.moment,
            key: Key::new(train.seed).child(index).of(purpose),
            steps,
            batch,
        };
        let examples = forward(Purpose::Training, self.steps(), train.batch);
        let fresh_batch = (VALIDATION_POSITIONS / self.data.oscillators()).clamp(16, 4096);
        let fresh = forward(Purpose::Validation, VALIDATION_BATCHES, fresh_batch);
        let task = Arc::new(self.task(&plan));
        let probe = fresh.first(self.kernels())?;
        let loss_of = |energy: &Energy| download_f64(task.loss(energy, &probe))[0];
        let start = start.moved_to(self.kernels().device());
        let before = loss_of(&start);

        let (energy, loss) = if train.rule == Rule::Exact {
            let energy = self.solve(&examples, &start, &task)?;
            checkpoint::save(checkpoint, &energy)?;
            progress.advance(examples.steps * train.batch);
            (energy.clone(), loss_of(&energy))
        } else {
            let all_kernels: Vec<Kernels> =
                self.workers.iter().map(|worker| worker.kernels.clone()).collect();
            let course = Course {
                examples: examples.loader_with(&all_kernels, Some(&task.session.ahead)),
                fresh: fresh.loader(&all_kernels[..1]),
                rates: [1.0, 0.0],
                steps: examples.steps,
                batch: examples.batch,
                checkpoint: Some(checkpoint),
                progress,
            };
            let optimiser = optimiser(&start, &plan, train.weight_decay, self.kernels());
            let (slice, loss) = task.session.launch(
                Slice { energy: start, task: task.clone() },
                optimiser,
                course,
            )?;
            (slice.energy, loss)
        };

        let on_host = energy.moved_to(&Device::flex());
        let losses = Losses { before, after: loss_of(&energy), gaussian: gaussian_loss(&probe.at) };
        losses.check(&on_host, self.data.oscillators() as f64 / config.process.kt, train)?;
        // An external device's losses are those of the ideal network at its knob settings.
        let complaint = losses.complaint().filter(|_| !self.external);
        self.complaints
            .extend(complaint.map(|what| format!("in slice {index} (t = {time:.3}) {what}")));
        if !self.has_doubted
            && let Some(doubt) = task.session.rule.doubt(self.kernels(), &energy, &probe.at)
        {
            self.has_doubted = true;
            progress.notice(format!("warning: {doubt}"));
        }
        Ok((on_host, loss))
    }

    fn solve(&self, examples: &Forward, start: &Energy, task: &SliceTask) -> Result<Energy> {
        let (kernels, topology) = (self.kernels(), self.kernels().topology());
        let mut quadratic = Quadratic::new(topology);
        let rule = match &self.data.population {
            Population::Mixture(mixture) => mixture.at(examples.moment).quadrature(),
            Population::Points(..) => None,
        };
        if let Some((points, weights)) = rule {
            quadratic.add(&points, &vec![0; weights.len()], &weights)?;
        } else {
            for batch in examples.loader(std::slice::from_ref(kernels)).iter() {
                self.interrupt.check()?;
                let at = batch?.at;
                quadratic.add(
                    &download_f64(at.x.clone().transpose()),
                    &at.modes,
                    &vec![1.0; at.len()],
                )?;
            }
        }
        let frozen = start
            .coefficients()
            .into_iter()
            .filter(|(kind, _)| !task.learned.iter().any(|name| name == kind.name()));
        let frozen: BTreeMap<Kind, Vec<f64>> =
            frozen.map(|(kind, values)| (kind, download_f64(values))).collect();
        let tensor = |(kind, values): (Kind, Vec<f64>)| {
            (
                kind,
                upload(
                    values.iter().map(|&value| value as f32).collect(),
                    [values.len()],
                    kernels.device(),
                ),
            )
        };
        let optimum = quadratic.solve(self.config.process.kt, task.gamma_floor, &frozen)?;
        Energy::new(topology.clone(), optimum.into_iter().map(tensor).collect(), kernels.device())
    }
}
