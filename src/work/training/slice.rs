//! One slice as the model of burn's learner.

use std::fmt;
use std::sync::Arc;

use anyhow::Result;
use burn::lr_scheduler::module_lr_scheduler::ModuleLearningRate;
use burn::module::Module;
use burn::optim::{GradientsParams, ModuleOptimizer};
use burn::tensor::Tensor;
use burn::train::{InferenceStep, TrainOutput, TrainStep};

use super::learner::{Loss, Session};
use crate::model::{Energy, Formula, Kind, NoiseLevel, Positions, Topology};
use crate::physics::rules::{Batch, Rule, denoising_loss, loss, measured_loss};

/// What a step needs besides the coefficients.
pub(super) struct SliceTask {
    pub session: Arc<Session>,
    pub rule: Box<dyn Rule>,
    pub level: NoiseLevel,
    pub gamma_floor: f64,
    pub stretch: f64,
    /// The slice before, and the forward time from it, if some knob has a limit.
    pub neighbour: Option<(Energy, f64)>,
}

impl fmt::Debug for SliceTask {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.level.fmt(f)
    }
}

impl SliceTask {
    pub fn loss(&self, knobs: &Energy, batch: &Batch) -> Result<Tensor<1>> {
        let (session, topology, noise) = (&self.session, knobs.topology(), self.level.noise);
        let (worker, kt) = (&session.workers[0], session.kt);
        let forces = |at: &Positions, seed: u64| session.forces(knobs, at, seed);
        if topology.hidden_units() > 0 || noise > 0.0 && topology.formulas().any(Formula::has_kink)
        {
            Ok(denoising_loss(
                forces(&batch.at, batch.key.seed())?,
                batch.epsilon.clone(),
                noise,
                kt,
            ))
        } else if session.measure.is_some() {
            // Short against the noise, and against the bath's own width where there is none yet.
            let step = 0.1 * noise.max(0.3 * kt.sqrt());
            measured_loss(&worker.kernels, &batch.at, [kt, step], batch.key, forces)
        } else {
            Ok(loss(&worker.kernels, &worker.substrate().realised(knobs), &batch.at, kt))
        }
    }

    pub fn limited(&self, energy: &Energy) -> Energy {
        energy.limited(self.stretch, self.neighbour.as_ref().map(|(slice, gap)| (slice, *gap)))
    }
}

/// Whether some limit is more than the optimiser's bounds can keep.
pub(super) fn needs_projection(topology: &Topology) -> bool {
    let limits_a_sum = |offset: &Kind| {
        offset.shifted().is_some_and(|kind| topology.knob(kind.name()).is_limited())
    };
    topology.knobs().values().any(|knob| knob.slew.is_some())
        || topology.offsets().iter().any(limits_a_sum)
}

#[derive(Module, Debug)]
pub(super) struct Slice {
    pub energy: Energy,
    #[module(skip)]
    pub task: Arc<SliceTask>,
}

/// A step reports nothing to the learner, so that a GPU is never waited for.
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
        let mut kept = (!is_kept).then(|| energy.with_gamma_floor(task.gamma_floor));
        if needs_projection(energy.topology()) {
            kept = Some(task.limited(kept.as_ref().unwrap_or(&energy)));
        }
        Self { energy: kept.iter().fold(energy, Energy::holding), task }
    }
}

impl Slice {
    fn gradients(&self, batch: Batch) -> GradientsParams {
        let (session, mut grads) = (&self.task.session, GradientsParams::new());
        session.curve.watch(&batch, |batch| {
            // A loss costs more than an update, so it takes a part of the batch.
            const ENOUGH: usize = 32;
            let part = batch.columns(0, (batch.at.len() / 4).max(ENOUGH).min(batch.at.len()));
            session.reported(self.task.loss(&self.energy, &part)).0.without_autodiff()
        });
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
        self.task.session.reported(self.task.loss(&self.energy, &batch))
    }
}
