//! One slice as the model of burn's learner.

use std::fmt;
use std::sync::Arc;

use burn::lr_scheduler::module_lr_scheduler::ModuleLearningRate;
use burn::module::Module;
use burn::optim::{GradientsParams, ModuleOptimizer};
use burn::tensor::Tensor;
use burn::train::{InferenceStep, TrainOutput, TrainStep};

use super::learner::{Loss, Session};
use crate::model::{Energy, Kind, NoiseLevel};
use crate::physics::rules::{Batch, Rule, denoising_loss, loss};

/// What a step needs besides the coefficients.
pub(super) struct SliceTask {
    pub session: Arc<Session>,
    pub rule: Box<dyn Rule>,
    pub level: NoiseLevel,
    pub gamma_floor: f64,
}

impl fmt::Debug for SliceTask {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.level.fmt(f)
    }
}

impl SliceTask {
    pub fn loss(&self, knobs: &Energy, batch: &Batch) -> Tensor<1> {
        let (worker, kt) = (&self.session.workers[0], self.session.kt);
        let (kernels, energy) = (&worker.kernels, worker.substrate().realised(knobs));
        if knobs.topology().hidden_units() == 0 {
            return loss(kernels, &energy, &batch.at, kt);
        }
        denoising_loss(
            kernels.force(&energy, &batch.at),
            batch.epsilon.clone(),
            self.level.noise,
            kt,
        )
    }
}

#[derive(Module, Debug)]
pub(super) struct Slice {
    pub energy: Energy,
    #[module(skip)]
    pub task: Arc<SliceTask>,
}

/// A step reports nothing, so that a GPU is never waited for. The loss comes from validation.
impl TrainStep for Slice {
    type Input = Batch;
    type Output = ();

    fn step(&self, batch: Batch) -> TrainOutput<()> {
        let grads = self.task.session.workers[batch.shard].install(|| self.gradients(batch));
        TrainOutput { grads, item: () }
    }

    fn optimize(
        self,
        optimiser: &mut ModuleOptimizer,
        rate: ModuleLearningRate,
        grads: GradientsParams,
    ) -> Self {
        let Self { energy, task } = optimiser.step(rate, self, grads);
        // The optimiser keeps the floor of a γ that it moves.
        let is_kept = task.session.kernels[0].learns(Kind::Gamma.name());
        Self {
            energy: if is_kept { energy } else { energy.with_gamma_floor(task.gamma_floor) },
            task,
        }
    }
}

impl Slice {
    fn gradients(&self, batch: Batch) -> GradientsParams {
        let (session, mut grads) = (&self.task.session, GradientsParams::new());
        for (name, gradient) in
            session.gradient(&*self.task.rule, &self.energy, batch).unwrap_or_default()
        {
            let Some(param) = self.energy.named(&name).filter(|_| session.kernels[0].learns(&name))
            else {
                continue;
            };
            // The learner adds up the devices' gradients.
            let shards = session.workers.len();
            grads.register(param.id, if shards > 1 { gradient / shards as f64 } else { gradient });
        }
        grads
    }
}

impl InferenceStep for Slice {
    type Input = Batch;
    type Output = Loss;

    fn step(&self, batch: Batch) -> Loss {
        Loss(self.task.loss(&self.energy, &batch))
    }
}
