//! The pools over all times as the model of burn's learner.
//!
//! Drives are learned in their natural [`Units`], gains and pulls by their logarithms. A unit's
//! level is tied to −|W|²/2, so that its input measures a distance; that needs its own wires only.

use std::fmt;
use std::sync::Arc;

use burn::module::{Module, Param};
use burn::optim::GradientsParams;
use burn::tensor::{Device, Tensor};
use burn::train::{InferenceStep, TrainOutput, TrainStep};
use rayon::prelude::*;

use super::Units;
use crate::ground::transfer::{download, upload, view};
use crate::model::terms::pools::Part;
use crate::model::{Energy, Kind, Values};
use crate::physics::rules::{Batch, hebbian};
use crate::work::config::PoolsConfig;
use crate::work::training::learner::{Loss, Session};
use crate::work::training::optimiser::UNBOUNDED;

/// Beyond this a link changes nothing that could be sampled.
const STRONGEST_LINK: f32 = 15.0;
/// A gain's logarithm departs from its natural course by at most this from one slice to the next.
/// Drives are linear between slices, so a gain that fell steeply while its weight rose would give
/// a force there thousands of times the one that was learned.
const STEEPEST_GAIN: f32 = 0.35;
/// A gain's knobs are those steps, but for the first, which sets its level in units of this.
const LEVEL_UNIT: f64 = 10.0;
/// The threshold's knob moves it by this share of the gain.
const THRESHOLD_UNIT: f64 = 0.1;

pub(super) struct PoolTask {
    pub session: Session,
    pub units: Arc<Units>,
}

impl fmt::Debug for PoolTask {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.session.workers[0].kernels.topology().fmt(f)
    }
}

/// One group: static wires, biases and links, and three drives with a value for each slice.
#[derive(Module, Debug)]
struct GroupKnobs {
    wires: Param<Tensor<1>>,
    bias: Param<Tensor<1>>,
    links: Option<Param<Tensor<1>>>,
    gain: Param<Tensor<1>>,
    threshold: Param<Tensor<1>>,
    pull: Param<Tensor<1>>,
}

#[derive(Module, Debug)]
pub(super) struct PoolKnobs {
    groups: Vec<GroupKnobs>,
    /// These two drive α and f_ext of all oscillators.
    linear: Param<Tensor<1>>,
    offset: Param<Tensor<1>>,
    #[module(skip)]
    pub task: Arc<PoolTask>,
}

fn values(param: &Param<Tensor<1>>) -> Tensor<1> {
    param.val().without_autodiff()
}

impl PoolKnobs {
    /// From the static values that are given. All else starts at its natural size.
    pub fn new(task: &Arc<PoolTask>, mut start: Values) -> Self {
        let kernels = &task.session.workers[0].kernels;
        let (topology, device) = (kernels.topology(), kernels.device());
        let line = || Param::from_tensor(Tensor::zeros([topology.modes()], device));
        let mut array = |part: Part, group: usize| {
            let name = part.of(group);
            let parameter =
                topology.parameters().iter().find(|parameter| parameter.name() == name)?;
            let zeros = || Tensor::zeros([parameter.count(topology)], device);
            Some(Param::from_tensor(start.remove(&name).unwrap_or_else(zeros)))
        };
        let groups = (0..topology.pools().len()).filter_map(|group| {
            let (wires, bias, links) =
                (array(Part::Wires, group)?, array(Part::Bias, group)?, array(Part::Links, group));
            Some(GroupKnobs { wires, bias, links, gain: line(), threshold: line(), pull: line() })
        });
        Self { groups: groups.collect(), linear: line(), offset: line(), task: task.clone() }
    }

    pub fn device(&self) -> &Device {
        self.task.session.workers[0].kernels.device()
    }

    /// Every parameter, always in this order, with the factor on its learning rate.
    pub fn params(&self, rates: &PoolsConfig) -> Vec<(&Param<Tensor<1>>, f64)> {
        let mut params =
            vec![(&self.linear, 0.3 * rates.drive_rate), (&self.offset, 0.3 * rates.drive_rate)];
        for group in &self.groups {
            params.extend([(&group.wires, rates.wire_rate), (&group.bias, 2.0)]);
            params.extend(group.links.iter().map(|links| (links, rates.link_rate)));
            params.push((&group.gain, rates.drive_rate / LEVEL_UNIT));
            params.extend([&group.threshold, &group.pull].map(|drive| (drive, rates.drive_rate)));
        }
        params
    }

    /// What the optimiser holds a parameter's values between.
    pub fn bounds(&self, param: &Param<Tensor<1>>) -> [f32; 2] {
        let is = |own: &Param<Tensor<1>>| own.id == param.id;
        if self.groups.iter().flat_map(|group| &group.links).any(is) {
            [-STRONGEST_LINK, STRONGEST_LINK]
        } else if self.groups.iter().map(|group| &group.gain).any(is) {
            [-STEEPEST_GAIN, STEEPEST_GAIN]
        } else {
            UNBOUNDED
        }
    }

    fn tensor(&self, values: Vec<f32>) -> Tensor<1> {
        let count = values.len();
        upload(values, [count], self.device())
    }

    fn per_slice(&self, value: impl Fn(usize) -> f64) -> Vec<f32> {
        self.task.units.slices().map(|slice| value(slice) as f32).collect()
    }

    /// ∂α/∂linear and ∂f_ext/∂offset.
    fn visible_units(&self, slice: usize) -> [f64; 2] {
        let units = &self.task.units;
        let (s, stretch) = (units.noise(slice), units.stretch(slice));
        let force = -units.kt * stretch / (s * s);
        [force * stretch / (1.0 + s * s), force]
    }

    /// The knobs of the stacked network.
    pub fn physical(&self) -> Energy {
        let (units, topology) = (&self.task.units, self.task.session.workers[0].kernels.topology());
        let mut all = Values::new();
        let [linear, offset] = [&self.linear, &self.offset].map(|line| view(values(line)));
        let alpha = self.per_slice(|slice| {
            units.kt / units.moments[slice].noise.powi(2)
                + self.visible_units(slice)[0] * f64::from(linear[slice])
        });
        let f_ext = self.per_slice(|slice| self.visible_units(slice)[1] * f64::from(offset[slice]));
        for (kind, line) in [(Kind::ModeAlpha, alpha), (Kind::ModeFExt, f_ext)] {
            all.insert(kind.name().to_owned(), self.tensor(line.repeat(topology.oscillators())));
        }
        for (index, (knobs, group)) in self.groups.iter().zip(topology.pools()).enumerate() {
            let [gain, threshold, pull] =
                [&knobs.gain, &knobs.threshold, &knobs.pull].map(|line| view(values(line)));
            let steps = |slice: usize| f64::from(gain[1..=slice].iter().sum::<f32>());
            let gain = |slice: usize| {
                units.gain(index, slice) * (LEVEL_UNIT * f64::from(gain[0]) + steps(slice)).exp()
            };
            let pull = |slice: usize| units.pull(index, slice) * f64::from(pull[slice]).exp();
            let drives = [
                self.per_slice(|slice| gain(slice) * units.stretch(slice)),
                self.per_slice(|slice| {
                    gain(slice) * (1.0 + THRESHOLD_UNIT * f64::from(threshold[slice]))
                }),
                self.per_slice(|slice| {
                    units.kt * pull(slice) / (units.noise(slice).powi(2) * gain(slice))
                }),
            ];
            all.extend(
                Part::DRIVES
                    .into_iter()
                    .zip(drives)
                    .map(|(part, line)| (part.of(index), self.tensor(line))),
            );
            all.insert(
                Part::Level.of(index),
                self.tensor(hebbian::levels(&view(values(&knobs.wires)), group.width())),
            );
            all.insert(Part::Wires.of(index), values(&knobs.wires));
            all.insert(Part::Bias.of(index), values(&knobs.bias));
            all.extend(knobs.links.iter().map(|links| (Part::Links.of(index), values(links))));
        }
        Energy::build(topology.clone(), |parameter| {
            let zeros = || Tensor::zeros([parameter.count(topology)], self.device());
            all.remove(parameter.name()).unwrap_or_else(zeros)
        })
    }

    /// The chain rule, from the gradient in the physical knobs.
    fn pulled_back(&self, physical: &Energy, mut gradient: Values) -> Option<GradientsParams> {
        let (units, mut grads) = (&self.task.units, GradientsParams::new());
        for (index, (line, kind)) in
            [(&self.linear, Kind::ModeAlpha), (&self.offset, Kind::ModeFExt)]
                .into_iter()
                .enumerate()
        {
            let slopes = view(gradient.remove(kind.name())?);
            let total = |slice: usize| {
                slopes[slice..]
                    .iter()
                    .step_by(units.moments.len())
                    .map(|&slope| f64::from(slope))
                    .sum::<f64>()
            };
            grads.register(
                line.id,
                self.tensor(
                    self.per_slice(|slice| total(slice) * self.visible_units(slice)[index]),
                ),
            );
        }
        for (index, (knobs, group)) in
            self.groups.iter().zip(physical.topology().pools()).enumerate()
        {
            let mut take = |part: Part| gradient.remove(&part.of(index));
            let slopes = [take(Part::Gain)?, take(Part::Threshold)?, take(Part::Weight)?].map(view);
            let drives = Part::DRIVES.map(|part| view(physical.value(&part.of(index))));
            let in_log =
                |drive: usize, slice: usize| f64::from(slopes[drive][slice] * drives[drive][slice]);
            let of_gain =
                self.per_slice(|slice| in_log(0, slice) + in_log(1, slice) - in_log(2, slice));
            let from_here_on =
                |slice: usize| of_gain[slice..].iter().map(|&x| f64::from(x)).sum::<f64>();
            let per_threshold =
                |slice: usize| THRESHOLD_UNIT * f64::from(drives[0][slice]) / units.stretch(slice);
            for (line, slope) in [
                (
                    &knobs.gain,
                    self.per_slice(|slice| {
                        from_here_on(slice) * if slice == 0 { LEVEL_UNIT } else { 1.0 }
                    }),
                ),
                (
                    &knobs.threshold,
                    self.per_slice(|slice| f64::from(slopes[1][slice]) * per_threshold(slice)),
                ),
                (&knobs.pull, self.per_slice(|slice| in_log(2, slice))),
            ] {
                grads.register(line.id, self.tensor(slope));
            }
            let (mut slopes, levels, wires) = (
                download(take(Part::Wires)?),
                view(take(Part::Level)?),
                view(values(&knobs.wires)),
            );
            let by_unit = slopes
                .par_chunks_mut(group.width())
                .zip(wires.par_chunks(group.width()))
                .zip(&*levels);
            by_unit.with_min_len((1 << 15) / group.width() + 1).for_each(
                |((slopes, wires), level)| {
                    slopes.iter_mut().zip(wires).for_each(|(slope, wire)| *slope -= level * wire);
                },
            );
            grads.register(knobs.wires.id, slopes.upload::<1>(self.device()));
            grads.register(knobs.bias.id, take(Part::Bias)?);
            if let Some(links) = &knobs.links {
                grads.register(links.id, take(Part::Links)?);
            }
        }
        Some(grads)
    }
}

impl TrainStep for PoolKnobs {
    type Input = Batch;
    type Output = ();

    fn step(&self, batch: Batch) -> TrainOutput<()> {
        let physical = self.physical();
        let gradient = self.task.session.gradient(&physical, batch);
        let grads = gradient.and_then(|gradient| self.pulled_back(&physical, gradient));
        TrainOutput { grads: grads.unwrap_or_default(), item: () }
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
