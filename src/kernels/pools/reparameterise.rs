//! The arithmetic between the knobs that the pools learn and the physical ones, both ways.
//!
//! The learned knobs are one array: a [`ParameterLayout`], and then a line each for α and f_ext. Wires, links
//! and biases are themselves. A level is tied to −|W|²/2, so that a unit's input measures a distance;
//! that needs its own wires only. With g, θ and p in the places of a group's drives, and
//! L = [`LEVEL_UNIT`] · g₀ + g₁ + … + gₛ, each drive at slice s is its natural size times
//!
//! ```text
//! gain: exp L      threshold: exp L · (1 + THRESHOLD_UNIT · θₛ)      weight: exp(pₛ − L)
//! ```
//!
//! The weights of thermal pools stay at their natural size.

use burn::tensor::Tensor;
use rayon::prelude::*;

use super::{ParameterLayout, Segment};
use crate::ground::transfer::{download_f64, upload, view};
use crate::kernels::Kernels;
use crate::model::terms::pools::{Part, levels};
use crate::model::{Energy, Kind, Values};

pub(crate) const LEVEL_UNIT: f64 = 10.0;
pub(crate) const THRESHOLD_UNIT: f64 = 0.1;
/// The kinds that one line each drives for all oscillators.
pub(crate) const VISIBLE: [Kind; 2] = [Kind::ModeAlpha, Kind::ModeFExt];

pub(crate) struct PoolKnobMap {
    /// Of a stacked network.
    kernels: Kernels,
    pub layout: ParameterLayout,
    /// Laid out like the knobs from the first drive on: each drive at a knob of zero, and what a
    /// knob of 1 adds to each of [`VISIBLE`]. Then comes α at a knob of zero.
    natural: Vec<f32>,
    on_device: Tensor<1>,
}

impl PoolKnobMap {
    /// `lines` are the natural sizes in their order, each with a value for every slice.
    pub fn new(kernels: &Kernels, lines: impl IntoIterator<Item = Vec<f64>>) -> Self {
        let (layout, mut natural) = (ParameterLayout::new(kernels.topology()), Vec::new());
        for line in lines {
            natural.extend(line.iter().map(|&size| size as f32));
            natural.resize(natural.len().next_multiple_of(layout.stride()), 0.0);
        }
        let on_device = upload(natural.clone(), [natural.len()], kernels.device());
        Self { kernels: kernels.clone(), layout, natural, on_device }
    }

    /// The natural size that belongs to a place among the knobs.
    pub fn natural(&self, line: std::ops::Range<usize>, slice: usize) -> f64 {
        self.natural[line.start - self.layout.start(Part::Gain) + slice].into()
    }

    fn is_thermal(&self) -> bool {
        self.kernels.topology().is_thermal()
    }

    pub fn forward(&self, knobs: Tensor<1>) -> Energy {
        let values = match self.kernels.fused_for(&knobs).filter(|_| !self.is_thermal()) {
            Some(fused) => fused.physical_knobs(knobs, self.on_device.clone()),
            None => self.forward_on_host(knobs),
        };
        Energy::with_zeros(self.kernels.topology().clone(), values, self.kernels.device())
    }

    fn forward_on_host(&self, knobs: Tensor<1>) -> Values {
        let (topology, all) = (self.kernels.topology(), view(knobs.clone()));
        let (all, mut values): (&[f32], _) = (&all, Values::new());
        let mut put = |name: String, array: Vec<f32>| {
            let count = array.len();
            values.insert(name, upload(array, [count], self.kernels.device()));
        };
        for (index, kind) in VISIBLE.into_iter().enumerate() {
            let at_slice = |(slice, &knob): (usize, &f32)| {
                let [alpha, unit] =
                    [2, index].map(|line| self.natural(self.layout.visible(line), slice));
                (if kind == Kind::ModeAlpha { alpha } else { 0.0 } + unit * f64::from(knob)) as f32
            };
            let line =
                Vec::from_iter(all[self.layout.visible(index)].iter().enumerate().map(at_slice));
            put(kind.name().to_owned(), line.repeat(topology.oscillators()));
        }
        for (index, group) in topology.pools().iter().enumerate() {
            let wires = &all[self.layout.range(Part::Wires, index)];
            put(Part::Level.of(index), levels(wires, group.width()));
            let drives = self.drives(all, index);
            for (drive, part) in Part::DRIVES.into_iter().enumerate() {
                put(part.of(index), drives.iter().map(|of_slice| of_slice[drive]).collect());
            }
        }
        for segment in &self.layout.segments {
            let itself = || knobs.clone().narrow(0, segment.range.start, segment.range.len());
            values.entry(segment.name.clone()).or_insert_with(itself);
        }
        values
    }

    /// A group's three drives at each slice.
    fn drives(&self, knobs: &[f32], group: usize) -> Vec<[f32; 3]> {
        let [steps, shifts, pulls] =
            Part::DRIVES.map(|part| &knobs[self.layout.range(part, group)]);
        let at_slice = |slice: usize| {
            let [gain, threshold, weight] =
                Part::DRIVES.map(|part| self.natural(self.layout.range(part, group), slice));
            let since_first: f32 = steps[1..=slice].iter().sum();
            let factor = (LEVEL_UNIT * f64::from(steps[0]) + f64::from(since_first)).exp();
            let drives = [
                gain * factor,
                threshold * factor * (1.0 + THRESHOLD_UNIT * f64::from(shifts[slice])),
                if self.is_thermal() {
                    weight
                } else {
                    weight * f64::from(pulls[slice]).exp() / factor
                },
            ];
            drives.map(|drive| drive as f32)
        };
        (0..self.layout.lines).map(at_slice).collect()
    }

    /// The knobs whose [`forward`](Self::forward) gives these slices. α and f_ext are taken at their means.
    pub fn inverse(&self, slices: &[Energy]) -> Vec<f32> {
        let mut knobs = vec![0.0; self.layout.knobs()];
        for Segment { name, range, .. } in self
            .layout
            .segments
            .iter()
            .filter(|own| [Part::Links, Part::Wires, Part::Bias].contains(&own.part))
        {
            knobs[range.clone()].copy_from_slice(&view(slices[0].value(name)));
        }
        let mut last_logs = vec![0.0; self.layout.groups()];
        for (slice, energy) in slices.iter().enumerate() {
            let mean =
                |name: &str| crate::ground::statistics::mean(&download_f64(energy.value(name)));
            for (index, kind) in [Kind::Alpha, Kind::FExt].into_iter().enumerate() {
                let [alpha, unit] =
                    [2, index].map(|line| self.natural(self.layout.visible(line), slice));
                knobs[self.layout.visible(index)][slice] =
                    ((mean(kind.name()) - if index == 0 { alpha } else { 0.0 }) / unit) as f32;
            }
            for (group, last_log) in last_logs.iter_mut().enumerate() {
                let [gain, threshold, weight] = Part::DRIVES.map(|part| {
                    mean(&part.of(group)) / self.natural(self.layout.range(part, group), slice)
                });
                let step = (gain.ln() - *last_log) / if slice == 0 { LEVEL_UNIT } else { 1.0 };
                *last_log = gain.ln();
                for (part, knob) in Part::DRIVES.into_iter().zip([
                    step,
                    (threshold / gain - 1.0) / THRESHOLD_UNIT,
                    (weight * gain).ln(),
                ]) {
                    knobs[self.layout.range(part, group)][slice] = knob as f32;
                }
            }
        }
        knobs
    }

    /// The chain rule: the gradient in the knobs, from that in [`forward`](Self::forward)'s result.
    pub fn backward(&self, knobs: Tensor<1>, gradient: &Values) -> Tensor<1> {
        if let Some(fused) = self.kernels.fused_for(&knobs).filter(|_| !self.is_thermal()) {
            return fused.learned_gradient(knobs, self.on_device.clone(), gradient);
        }
        let (knobs, mut gradients) = (view(knobs), vec![0.0; self.layout.knobs()]);
        let fetch = |part: Part, group: usize| view(gradient[&part.of(group)].clone());
        for (index, kind) in VISIBLE.into_iter().enumerate() {
            let by_site = view(gradient[kind.name()].clone());
            for (slice, derivative) in gradients[self.layout.visible(index)].iter_mut().enumerate()
            {
                let terms = by_site[slice..].iter().step_by(self.layout.lines);
                let total: f64 = terms.map(|&term| f64::from(term)).sum();
                *derivative = (total * self.natural(self.layout.visible(index), slice)) as f32;
            }
        }
        let of_statics = |(segment, own): (&Segment, &mut [f32])| match segment.part {
            Part::Links | Part::Bias => own.copy_from_slice(&fetch(segment.part, segment.group)),
            Part::Wires => {
                let [direct, of_levels] =
                    [Part::Wires, Part::Level].map(|p| fetch(p, segment.group));
                through_levels(own, [&knobs[segment.range.clone()], &direct], &of_levels);
            }
            _ => {}
        };
        self.layout.split_mut(&mut gradients).into_par_iter().for_each(of_statics);
        for group in 0..self.kernels.topology().pools().len() {
            let of_drives = Part::DRIVES.map(|part| fetch(part, group));
            let lines = self.through_drives(&knobs, group, of_drives.each_ref().map(|v| &v[..]));
            for (part, line) in Part::DRIVES.into_iter().zip(lines) {
                gradients[self.layout.range(part, group)].copy_from_slice(&line);
            }
        }
        upload(gradients, [self.layout.knobs()], self.kernels.device())
    }

    fn through_drives(&self, knobs: &[f32], group: usize, gradients: [&[f32]; 3]) -> [Vec<f32>; 3] {
        let (drives, slices) = (self.drives(knobs, group), 0..self.layout.lines);
        let natural = |part: Part, at: usize| self.natural(self.layout.range(part, group), at);
        let in_log = |drive: usize, at: usize| match Part::DRIVES[drive] {
            Part::Weight if self.is_thermal() => 0.0,
            _ => f64::from(gradients[drive][at] * drives[at][drive]),
        };
        let of_factor = |at: usize| (in_log(0, at) + in_log(1, at) - in_log(2, at)) as f32;
        let of_step = |at: usize| {
            let from_here_on: f64 = (at..slices.end).map(|later| f64::from(of_factor(later))).sum();
            (from_here_on * if at == 0 { LEVEL_UNIT } else { 1.0 }) as f32
        };
        let of_shift = |at: usize| {
            let per_shift =
                THRESHOLD_UNIT * f64::from(drives[at][0]) * natural(Part::Threshold, at)
                    / natural(Part::Gain, at);
            (f64::from(gradients[1][at]) * per_shift) as f32
        };
        [
            slices.clone().map(of_step).collect(),
            slices.clone().map(of_shift).collect(),
            slices.clone().map(|at| in_log(2, at) as f32).collect(),
        ]
    }
}

/// A wire acts directly, and through its unit's level.
fn through_levels(gradients: &mut [f32], [wires, direct]: [&[f32]; 2], of_levels: &[f32]) {
    const PER_TASK: usize = 1 << 15;
    let width = wires.len() / of_levels.len();
    let inputs = wires.par_chunks(width).zip(direct.par_chunks(width)).zip(of_levels);
    let by_unit = gradients.par_chunks_mut(width).zip(inputs).with_min_len(PER_TASK / width + 1);
    by_unit.for_each(|(gradients, ((wires, direct), of_level))| {
        for (derivative, (wire, direct)) in gradients.iter_mut().zip(wires.iter().zip(direct)) {
            *derivative = direct - of_level * wire;
        }
    });
}
