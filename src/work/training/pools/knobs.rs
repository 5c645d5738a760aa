//! The pools over all times as the model of burn's learner.
//!
//! All knobs are one parameter, laid out by their [`Tying`], so that an update is one pass.

use std::fmt;
use std::sync::Arc;

use burn::module::{Module, Param};
use burn::optim::GradientsParams;
use burn::tensor::Tensor;
use burn::train::{InferenceStep, TrainOutput, TrainStep};

use super::Units;
use crate::ground::transfer::{upload, view};
use crate::kernels::tying::LEVEL_UNIT;
use crate::kernels::{Kernels, Tying};
use crate::model::terms::pools::Part;
use crate::model::{Energy, Values};
use crate::physics::rules::Batch;
use crate::work::config::Config;
use crate::work::training::learner::{Loss, Session};
use crate::work::training::optimiser::{Section, UNBOUNDED};

/// Beyond this a link changes nothing that could be sampled.
const STRONGEST_LINK: f32 = 15.0;
/// A gain's logarithm departs from its natural course by at most this from one slice to the next.
/// Drives are linear between slices, so a gain that fell steeply while its weight rose would give
/// a force there thousands of times the one that was learned.
const STEEPEST_GAIN: f32 = 0.35;

pub(super) struct PoolTask {
    pub session: Session,
    pub units: Arc<Units>,
    pub tying: Tying,
}

impl fmt::Debug for PoolTask {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.kernels().topology().fmt(f)
    }
}

impl PoolTask {
    pub fn kernels(&self) -> &Kernels {
        &self.session.workers[0].kernels
    }

    /// An array like the knobs, on their device.
    pub fn tensor(&self, values: Vec<f32>) -> Tensor<1> {
        upload(values, [self.tying.length()], self.kernels().device())
    }

    /// The learning rate and the bounds of each part of the knobs.
    pub fn sections(&self, config: &Config) -> Vec<Section> {
        let (shelf, rates) = (&self.tying.shelf, &config.pools);
        let parts = [
            (shelf.start(Part::Wires), rates.link_rate, [-STRONGEST_LINK, STRONGEST_LINK]),
            (shelf.start(Part::Bias), rates.wire_rate, UNBOUNDED),
            (shelf.start(Part::Gain), 2.0, UNBOUNDED),
            (
                shelf.start(Part::Threshold),
                rates.drive_rate / LEVEL_UNIT,
                [-STEEPEST_GAIN, STEEPEST_GAIN],
            ),
            (shelf.length, rates.drive_rate, UNBOUNDED),
            (self.tying.length(), 0.3 * rates.drive_rate, UNBOUNDED),
        ];
        let section =
            |(end, factor, bounds)| Section { end, rate: config.train.rate * factor, bounds };
        parts.into_iter().filter(|(end, ..)| *end > 0).map(section).collect()
    }
}

#[derive(Module, Debug)]
pub(super) struct PoolKnobs {
    values: Param<Tensor<1>>,
    #[module(skip)]
    pub task: Arc<PoolTask>,
}

impl PoolKnobs {
    pub fn new(task: &Arc<PoolTask>, values: Vec<f32>) -> Self {
        Self { values: Param::from_tensor(task.tensor(values)), task: task.clone() }
    }

    /// From the static values that are given. All else starts at its natural size.
    pub fn starting_at(task: &Arc<PoolTask>, mut start: Values) -> Self {
        let mut values = vec![0.0; task.tying.length()];
        for spot in &task.tying.shelf.spots {
            if let Some(given) = start.remove(&spot.name) {
                values[spot.range.clone()].copy_from_slice(&view(given));
            }
        }
        Self::new(task, values)
    }

    pub fn values(&self) -> Tensor<1> {
        self.values.val().without_autodiff()
    }

    /// The knobs of the stacked network.
    pub fn physical(&self) -> Energy {
        self.task.tying.physical(self.values())
    }
}

impl TrainStep for PoolKnobs {
    type Input = Batch;
    type Output = ();

    fn step(&self, batch: Batch) -> TrainOutput<()> {
        let mut grads = GradientsParams::new();
        if let Some(gradient) = self.task.session.gradient(&self.physical(), batch) {
            grads.register(self.values.id, self.task.tying.pull_back(self.values(), &gradient));
        }
        TrainOutput { grads, item: () }
    }
}

impl InferenceStep for PoolKnobs {
    type Input = Batch;
    type Output = Loss;

    fn step(&self, Batch { at, epsilon, .. }: Batch) -> Loss {
        let (worker, units) = (&self.task.session.workers[0], &self.task.units);
        let forces = worker.kernels.force(&worker.substrate().realised(&self.physical()), &at);
        Loss(units.times().loss(&at, forces, epsilon, units.kt) / at.len() as f64)
    }
}
