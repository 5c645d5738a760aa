//! What the pools learn: their static values, and their drives in natural units.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use burn::tensor::{Device, Tensor};

use super::{Preconditioning, stored};
use crate::ground::transfer::{upload, view};
use crate::kernels::pools::reparameterise::{LEVEL_UNIT, PoolKnobMap};
use crate::model::terms::pools::Part;
use crate::model::{Energy, Topology, Values};
use crate::physics::rules::{Batch, PoolRule};
use crate::work::config::Config;
use crate::work::training::all_times::{Arrays, Reparameterisation};
use crate::work::training::health::Losses;
use crate::work::training::learner::{Loss, Session};
use crate::work::training::optimiser::{Section, UNBOUNDED};

/// A gain's logarithm departs from its natural course by at most this from one slice to the next.
/// Drives are linear between slices, so a gain that fell steeply while its weight rose would give
/// a force there thousands of times the one that was learned.
const STEEPEST_GAIN: f32 = 0.35;
/// A factor on the rate. A bias is a logarithm of a probability, and so has further to go than a wire.
const BIAS_RATE: f64 = 2.0;
/// A factor on the drives' rate. α and f_ext move every oscillator at once.
const VISIBLE_RATE: f64 = 0.3;

pub(super) struct PoolKnobs {
    pub config: Config,
    pub session: Arc<Session>,
    pub rule: PoolRule,
    pub preconditioning: Preconditioning,
    pub map: PoolKnobMap,
    /// The network of the pools alone.
    pub alone: Arc<Topology>,
}

impl PoolKnobs {
    /// On the host, and within the knobs' limits.
    pub fn slices(&self, values: Tensor<1>) -> Vec<Energy> {
        let (stacked, process) =
            (self.map.forward(values).moved_to(&Device::flex()), &self.config.process);
        let slices = Vec::from_iter(
            self.preconditioning.slices().map(|slice| stacked.unstacked(&self.alone, slice)),
        );
        Energy::limited_in_turn(slices.iter().zip(&process.times()), process.stretch())
    }

    /// From the static values that are given. All else starts at its natural size.
    pub fn starting_at(&self, mut start: Values) -> Vec<f32> {
        let mut values = vec![0.0; self.map.layout.knobs()];
        for segment in &self.map.layout.segments {
            if let Some(given) = start.remove(&segment.name) {
                values[segment.range.clone()].copy_from_slice(&view(given));
            }
        }
        values
    }
}

impl Reparameterisation for PoolKnobs {
    fn name(&self) -> &'static str {
        "pools"
    }

    fn sections(&self) -> Vec<Section> {
        let (layout, rates) = (&self.map.layout, &self.config.pools);
        let of_part = |part: Part| match part {
            Part::Links => (rates.link_rate, UNBOUNDED),
            Part::Wires => (rates.wire_rate, UNBOUNDED),
            Part::Level => (0.0, UNBOUNDED),
            Part::Bias => (BIAS_RATE, UNBOUNDED),
            Part::Gain => (rates.drive_rate / LEVEL_UNIT, [-STEEPEST_GAIN, STEEPEST_GAIN]),
            Part::Threshold | Part::Weight => (rates.drive_rate, UNBOUNDED),
        };
        let section = |range: Range<usize>, (factor, bounds)| Section {
            range,
            rate: self.config.train.rate * factor,
            bounds,
        };
        let links = layout.segments.iter().filter(|own| own.part == Part::Links).map(|own| {
            let limit = rates.groups[own.group].link_limit.unwrap_or(rates.link_limit) as f32;
            section(own.with_gap(), (rates.link_rate, [-limit, limit]))
        });
        let others = layout.parts().filter(|(part, _)| *part != Part::Links);
        let parts = links.chain(others.map(|(part, range)| section(range, of_part(part))));
        let visible = (VISIBLE_RATE * rates.drive_rate, UNBOUNDED);
        parts.chain([section(layout.length..layout.knobs(), visible)]).collect()
    }

    fn betas(&self) -> [f32; 2] {
        self.config.pools.betas.map(|beta| beta as f32)
    }

    fn gradient(&self, values: Tensor<1>, batch: Batch) -> Option<Tensor<1>> {
        let gradient =
            self.session.gradient(&self.rule, &self.map.forward(values.clone()), batch)?;
        Some(self.map.backward(values, &gradient))
    }

    fn loss(&self, values: Tensor<1>, batch: Batch) -> Loss {
        let forces = self.session.forces(&self.map.forward(values), &batch.at, batch.key.seed());
        let loss = |forces| {
            self.rule.weights.loss(&batch, forces, self.preconditioning.kt) / batch.at.len() as f64
        };
        self.session.reported(forces.map(loss))
    }

    fn constrain(&self, values: Tensor<1>) -> Tensor<1> {
        if !self.alone.parameters().iter().any(|own| self.alone.knob(own.name()).is_limited()) {
            return values;
        }
        upload(self.map.inverse(&self.slices(values.clone())), values.dims(), &values.device())
    }

    fn check(&self, values: Tensor<1>, loss: f64) -> Result<()> {
        let losses = Losses {
            before: self.preconditioning.loss_of_nothing(),
            after: loss,
            gaussian: f64::INFINITY,
        };
        losses.check(&self.map.forward(values), 0.0, &self.config.train)
    }

    fn save(&self, path: &Path, arrays: [&[f32]; 3]) -> Result<String> {
        stored::save(path, &self.map.layout, arrays)
    }

    fn load(&self, path: &Path, checksum: &str) -> Result<Arrays> {
        stored::load(path, &self.map.layout, checksum)
    }
}
