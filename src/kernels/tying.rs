//! The knobs that the pools learn, and the physical ones that follow from them.
//!
//! The learned knobs are one array: a [`Shelf`], and then a line each for α and f_ext. Wires, links
//! and biases are themselves. A level is tied to −|W|²/2, so that a unit's input measures a distance;
//! that needs its own wires only. With g, θ and p in the places of a group's drives, and
//! L = [`LEVEL_UNIT`] · g₀ + g₁ + … + gₛ, each drive at slice s is its natural size times
//!
//! ```text
//! gain: exp L      threshold: exp L · (1 + THRESHOLD_UNIT · θₛ)      weight: exp(pₛ − L)
//! ```

use std::ops::Range;

use burn::tensor::Tensor;
use rayon::prelude::*;

use super::shelf::Spot;
use super::{Kernels, Shelf};
use crate::ground::transfer::{upload, view};
use crate::model::terms::pools::{Part, levels};
use crate::model::{Energy, Kind, Values};

pub(crate) const LEVEL_UNIT: f64 = 10.0;
pub(crate) const THRESHOLD_UNIT: f64 = 0.1;
/// The kinds that one line each drives for all oscillators.
pub(crate) const VISIBLE: [Kind; 2] = [Kind::ModeAlpha, Kind::ModeFExt];

/// A value for each slice in every array.
#[derive(Clone)]
pub(crate) struct NaturalSizes {
    /// Each group's [`Part::DRIVES`] when its knobs are zero.
    pub drives: Vec<[Vec<f64>; 3]>,
    /// What a knob of 1 adds to each of [`VISIBLE`].
    pub visible: [Vec<f64>; 2],
    /// α when its knob is zero.
    pub alpha: Vec<f64>,
}

pub(crate) struct Tying {
    /// Of a stacked network.
    kernels: Kernels,
    pub shelf: Shelf,
    natural: NaturalSizes,
    /// The same on the device: laid out like the knobs from the first drive on, and then α.
    table: Tensor<1>,
}

impl Tying {
    pub fn new(kernels: &Kernels, natural: NaturalSizes) -> Self {
        let shelf = Shelf::new(kernels.topology());
        let drives = (0..3).flat_map(|drive| natural.drives.iter().map(move |own| &own[drive]));
        let mut table = Vec::new();
        for line in drives.chain(&natural.visible).chain([&natural.alpha]) {
            table.extend(line.iter().map(|&size| size as f32));
            table.resize(table.len().next_multiple_of(shelf.stride()), 0.0);
        }
        let length = table.len();
        let table = upload(table, [length], kernels.device());
        Self { kernels: kernels.clone(), shelf, natural, table }
    }

    /// The number of learned knobs, with the gaps between them.
    pub fn length(&self) -> usize {
        self.shelf.length + VISIBLE.len() * self.shelf.stride()
    }

    /// The knobs of one of [`VISIBLE`].
    pub fn visible(&self, index: usize) -> Range<usize> {
        let start = self.shelf.length + index * self.shelf.stride();
        start..start + self.shelf.lines
    }

    pub fn physical(&self, knobs: Tensor<1>) -> Energy {
        let (topology, device) = (self.kernels.topology(), self.kernels.device());
        let mut values = match self.kernels.fused_for(&knobs) {
            Some(fused) => fused.untie(knobs, self.table.clone()),
            None => self.untie(knobs),
        };
        Energy::build(topology.clone(), |parameter| {
            let zeros = || Tensor::zeros([parameter.count(topology)], device);
            values.remove(parameter.name()).unwrap_or_else(zeros)
        })
    }

    fn untie(&self, knobs: Tensor<1>) -> Values {
        let (topology, all) = (self.kernels.topology(), view(knobs.clone()));
        let (all, mut values): (&[f32], _) = (&all, Values::new());
        let mut put = |name: String, array: Vec<f32>| {
            let count = array.len();
            values.insert(name, upload(array, [count], self.kernels.device()));
        };
        for (index, kind) in VISIBLE.into_iter().enumerate() {
            let at_slice = |(slice, &knob): (usize, &f32)| {
                let resting = if kind == Kind::ModeAlpha { self.natural.alpha[slice] } else { 0.0 };
                (resting + self.natural.visible[index][slice] * f64::from(knob)) as f32
            };
            let line = Vec::from_iter(all[self.visible(index)].iter().enumerate().map(at_slice));
            put(kind.name().to_owned(), line.repeat(topology.oscillators()));
        }
        for (index, group) in topology.pools().iter().enumerate() {
            let wires = &all[self.shelf.range(Part::Wires, index)];
            put(Part::Level.of(index), levels(wires, group.width()));
            let drives = self.drives(all, index);
            for (drive, part) in Part::DRIVES.into_iter().enumerate() {
                put(part.of(index), drives.iter().map(|of_slice| of_slice[drive]).collect());
            }
        }
        for spot in &self.shelf.spots {
            let itself = || knobs.clone().narrow(0, spot.range.start, spot.range.len());
            values.entry(spot.name.clone()).or_insert_with(itself);
        }
        values
    }

    /// A group's three drives at each slice.
    fn drives(&self, knobs: &[f32], group: usize) -> Vec<[f32; 3]> {
        let [steps, shifts, pulls] = Part::DRIVES.map(|part| &knobs[self.shelf.range(part, group)]);
        let [gain, threshold, weight] = &self.natural.drives[group];
        let at_slice = |slice: usize| {
            let since_first: f32 = steps[1..=slice].iter().sum();
            let factor = (LEVEL_UNIT * f64::from(steps[0]) + f64::from(since_first)).exp();
            let drives = [
                gain[slice] * factor,
                threshold[slice] * factor * (1.0 + THRESHOLD_UNIT * f64::from(shifts[slice])),
                weight[slice] * f64::from(pulls[slice]).exp() / factor,
            ];
            drives.map(|drive| drive as f32)
        };
        (0..self.shelf.lines).map(at_slice).collect()
    }

    /// The chain rule: the gradient in the knobs, from that in [`physical`](Self::physical).
    pub fn pull_back(&self, knobs: Tensor<1>, gradient: &Values) -> Tensor<1> {
        if let Some(fused) = self.kernels.fused_for(&knobs) {
            return fused.pull_back(knobs, self.table.clone(), gradient);
        }
        let (knobs, mut slopes) = (view(knobs), vec![0.0; self.length()]);
        let fetch = |part: Part, group: usize| view(gradient[&part.of(group)].clone());
        for (index, kind) in VISIBLE.into_iter().enumerate() {
            let by_site = view(gradient[kind.name()].clone());
            for (slice, slope) in slopes[self.visible(index)].iter_mut().enumerate() {
                let terms = by_site[slice..].iter().step_by(self.shelf.lines);
                let total: f64 = terms.map(|&term| f64::from(term)).sum();
                *slope = (total * self.natural.visible[index][slice]) as f32;
            }
        }
        let of_statics = |(spot, own): (&Spot, &mut [f32])| match spot.part {
            Part::Links | Part::Bias => own.copy_from_slice(&fetch(spot.part, spot.group)),
            Part::Wires => {
                let [direct, of_levels] = [Part::Wires, Part::Level].map(|p| fetch(p, spot.group));
                through_levels(own, [&knobs[spot.range.clone()], &direct], &of_levels);
            }
            _ => {}
        };
        self.shelf.deal(&mut slopes).into_par_iter().for_each(of_statics);
        for group in 0..self.natural.drives.len() {
            let of_drives = Part::DRIVES.map(|part| fetch(part, group));
            let lines = self.through_drives(&knobs, group, of_drives.each_ref().map(|v| &v[..]));
            for (part, line) in Part::DRIVES.into_iter().zip(lines) {
                slopes[self.shelf.range(part, group)].copy_from_slice(&line);
            }
        }
        upload(slopes, [self.length()], self.kernels.device())
    }

    fn through_drives(&self, knobs: &[f32], group: usize, slopes: [&[f32]; 3]) -> [Vec<f32>; 3] {
        let (drives, slices) = (self.drives(knobs, group), 0..self.shelf.lines);
        let [gain, threshold, _] = &self.natural.drives[group];
        let in_log = |drive: usize, at: usize| f64::from(slopes[drive][at] * drives[at][drive]);
        let of_factor = |at: usize| (in_log(0, at) + in_log(1, at) - in_log(2, at)) as f32;
        let of_step = |at: usize| {
            let from_here_on: f64 = (at..slices.end).map(|later| f64::from(of_factor(later))).sum();
            (from_here_on * if at == 0 { LEVEL_UNIT } else { 1.0 }) as f32
        };
        let of_shift = |at: usize| {
            let per_shift = THRESHOLD_UNIT * f64::from(drives[at][0]) * threshold[at] / gain[at];
            (f64::from(slopes[1][at]) * per_shift) as f32
        };
        [
            slices.clone().map(of_step).collect(),
            slices.clone().map(of_shift).collect(),
            slices.clone().map(|at| in_log(2, at) as f32).collect(),
        ]
    }
}

/// A wire acts directly, and through its unit's level.
fn through_levels(slopes: &mut [f32], [wires, direct]: [&[f32]; 2], of_levels: &[f32]) {
    const PER_TASK: usize = 1 << 15;
    let width = wires.len() / of_levels.len();
    let inputs = wires.par_chunks(width).zip(direct.par_chunks(width)).zip(of_levels);
    let by_unit = slopes.par_chunks_mut(width).zip(inputs).with_min_len(PER_TASK / width + 1);
    by_unit.for_each(|(slopes, ((wires, direct), of_level))| {
        for (slope, (wire, direct)) in slopes.iter_mut().zip(wires.iter().zip(direct)) {
            *slope = direct - of_level * wire;
        }
    });
}
