//! One slice as the model of burn's learner.

use std::fmt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::{Error, Result};
use burn::lr_scheduler::module_lr_scheduler::ModuleLearningRate;
use burn::module::Module;
use burn::optim::{GradientsParams, ModuleOptimizer};
use burn::tensor::{ExecutionError, Tensor};
use burn::train::metric::{Adaptor, LossInput};
use burn::train::{InferenceStep, Interrupter, ItemLazy, TrainOutput, TrainStep};

use crate::config::{Estimator, Rule, TrainConfig};
use crate::data::{Batch, Moment};
use crate::kernels::Wiring;
use crate::learning::{autodiff, cd1, denoising, force_matching, loss, measured_force, released};
use crate::network::{Coefficients, Energy, Kind};
use crate::substrate::{Release, Substrate};

/// One device's share of the work.
pub(super) struct Worker {
    pub wiring: Wiring,
    pub substrate: Mutex<Box<dyn Substrate>>,
}

impl Worker {
    pub fn substrate(&self) -> MutexGuard<'_, Box<dyn Substrate>> {
        self.substrate.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// What a step needs besides the coefficients.
pub(super) struct Lesson {
    pub workers: Arc<[Worker]>,
    pub train: TrainConfig,
    pub kt: f64,
    pub moment: Moment,
    pub gamma_floor: f64,
    pub interrupter: Interrupter,
    /// A step cannot return an error, so it leaves it here and stops the learner.
    pub failure: Mutex<Option<Error>>,
}

impl fmt::Debug for Lesson {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} at {:?}", self.train.rule, self.moment)
    }
}

impl Lesson {
    fn learns(&self, kind: Kind) -> bool {
        self.train.relative_rates[&kind] > 0.0
    }

    fn gradient(&self, knobs: &Energy, batch: Batch) -> Result<Coefficients> {
        let (Batch { at, epsilon, key, shard }, train, kt) = (batch, &self.train, self.kt);
        if train.rule == Rule::Autodiff {
            return Ok(autodiff::gradient(knobs, &at, kt));
        }
        let (worker, springs_only) =
            (&self.workers[shard], !self.learns(Kind::Chi) && !self.learns(Kind::Omega));
        let wiring =
            &if springs_only { worker.wiring.for_springs_only() } else { worker.wiring.clone() };
        let mut substrate = worker.substrate();
        substrate.set(knobs)?;
        if train.rule == Rule::Cd1 {
            let release = Release { duration: train.delta, paired: train.paired, seed: key.seed() };
            let (starts, displacements) = released(&mut **substrate, &at, train.repeats, release)?;
            return Ok(cd1(wiring, &starts, displacements, train.delta, kt));
        }
        let forces = measured_force(&mut **substrate, &at, train.measure, key.seed())?;
        Ok(match train.estimator {
            Estimator::Laplacian => force_matching(wiring, &at, forces, kt),
            Estimator::Denoising => denoising(wiring, &at, forces, epsilon, self.moment.noise, kt),
        })
    }

    pub fn loss(&self, knobs: &Energy, batch: &Batch) -> Tensor<1> {
        let worker = &self.workers[0];
        loss(&worker.wiring, &worker.substrate().realised(knobs), &batch.at, self.kt)
    }
}

#[derive(Module, Debug)]
pub(super) struct Slice {
    pub energy: Energy,
    #[module(skip)]
    pub lesson: Arc<Lesson>,
}

/// A step reports nothing, so that a GPU is never waited for. The loss comes from validation.
impl TrainStep for Slice {
    type Input = Batch;
    type Output = ();

    fn step(&self, batch: Batch) -> TrainOutput<()> {
        let (lesson, mut grads) = (&self.lesson, GradientsParams::new());
        match lesson.gradient(&self.energy, batch) {
            Ok(mut gradient) => {
                for (kind, param) in self.energy.params().filter(|(kind, _)| lesson.learns(*kind)) {
                    let Some(slope) = gradient.remove(&kind) else { continue };
                    // The learner adds up the devices' gradients.
                    let shards = lesson.workers.len();
                    grads
                        .register(param.id, if shards > 1 { slope / shards as f64 } else { slope });
                }
            }
            Err(error) => {
                lesson.failure.lock().unwrap_or_else(PoisonError::into_inner).get_or_insert(error);
                lesson.interrupter.stop(None);
            }
        }
        TrainOutput { grads, item: () }
    }

    fn optimize(
        self,
        optimiser: &mut ModuleOptimizer,
        rate: ModuleLearningRate,
        grads: GradientsParams,
    ) -> Self {
        let Self { energy, lesson } = optimiser.step(rate, self, grads);
        Self { energy: energy.with_gamma_floor(lesson.gamma_floor), lesson }
    }
}

pub(super) struct Loss(Tensor<1>);

impl InferenceStep for Slice {
    type Input = Batch;
    type Output = Loss;

    fn step(&self, batch: Batch) -> Loss {
        Loss(self.lesson.loss(&self.energy, &batch))
    }
}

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
