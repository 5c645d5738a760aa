//! The pools on the CPU. Lanes run across the batch, in strips of sixteen columns, so each column
//! may have drives of its own.

// Indexed loops over a few registers unroll, where iterators and closures may not be inlined.
#![allow(clippy::needless_range_loop)]

mod correlate;
mod forest;
mod lanes;
mod products;
mod settle;
mod spare;

use fearless_simd::{Level, dispatch, prelude::*};
use rayon::prelude::*;

use super::Instructions;
use crate::model::PoolGroup;
pub(crate) use correlate::GroupSums;
use forest::{Grove, Node};
use lanes::{Jet, LANES, Line};
use settle::Settled;
use spare::Spare;

pub(crate) struct PoolKernels {
    groups: Vec<PoolGroup>,
    groves: Vec<Grove>,
    instructions: Instructions,
    spare: Spare,
}

/// One group's static parameters. `links` is empty for a group without a parent.
#[derive(Clone, Copy)]
pub(crate) struct StaticValues<'a> {
    pub wires: &'a [f32],
    pub level: &'a [f32],
    pub bias: &'a [f32],
    pub links: &'a [f32],
}

/// One group's drives, for each column of a batch.
#[derive(Clone, Default)]
pub(crate) struct Drives {
    pub gain: Vec<f32>,
    pub threshold: Vec<f32>,
    pub weight: Vec<f32>,
}

impl Drives {
    pub fn constant(batch: usize, values: [f32; 3]) -> Self {
        let [gain, threshold, weight] = values.map(|value| vec![value; batch]);
        Self { gain, threshold, weight }
    }
}

#[derive(Clone, Copy, Default)]
struct StripDrives {
    gain: Line,
    threshold: Line,
    weight: Line,
}

impl StripDrives {
    fn strength(&self) -> Line {
        Line(std::array::from_fn(|lane| self.weight.0[lane] * self.gain.0[lane]))
    }

    fn of(groups: &[Drives], first: usize) -> Vec<Self> {
        let of_group = |drives: &Drives| Self {
            gain: Line::padded(&drives.gain[first..], 0.0),
            threshold: Line::padded(&drives.threshold[first..], 0.0),
            // Weights divide.
            weight: Line::padded(&drives.weight[first..], 1.0),
        };
        groups.iter().map(of_group).collect()
    }
}

/// Columns `first..` of arrays that have `batch` of them.
fn strip_of<const D: usize>(arrays: [&[f32]; D], batch: usize, first: usize) -> Vec<[Line; D]> {
    let row =
        |start: usize| arrays.map(|all| Line::padded(&all[start + first..start + batch], 0.0));
    (0..arrays[0].len()).step_by(batch).map(row).collect()
}

struct Statics<'a> {
    wires: &'a [f32],
    level: &'a [f32],
    bias: &'a [f32],
    /// exp V
    odds: Vec<f32>,
    /// A unit this far below its pool's leader counts for nothing, whatever the links say.
    cutoff: f32,
}

/// The pools with their static parameters in place.
pub(crate) struct Circuit<'a> {
    kernels: &'a PoolKernels,
    level: Level,
    statics: Vec<Statics<'a>>,
}

impl PoolKernels {
    pub fn new(groups: &[PoolGroup], instructions: Instructions) -> Self {
        let groves = forest::groves(groups);
        Self { groups: groups.to_vec(), groves, instructions, spare: Spare::default() }
    }

    pub fn circuit<'a>(&'a self, groups: &[StaticValues<'a>]) -> Circuit<'a> {
        const NEGLIGIBLE: f32 = -20.0;
        const SMALLEST_NORMAL: f32 = -86.0;
        const PER_TASK: usize = 1 << 14;
        let level = self.instructions.level;
        let of_group = |&StaticValues { wires, level: levels, bias, links }: &StaticValues<'a>| {
            let mut odds = vec![0.0; links.len()];
            let tasks = links.par_chunks(PER_TASK).zip(odds.par_chunks_mut(PER_TASK));
            let largest = tasks
                .map(|(links, odds)| dispatch!(level, simd => exponentials(simd, links, odds)))
                .reduce(|| 0.0, f32::max);
            let cutoff = (NEGLIGIBLE - 2.0 * largest).max(SMALLEST_NORMAL);
            Statics { wires, level: levels, bias, odds, cutoff }
        };
        Circuit { kernels: self, level, statics: groups.iter().map(of_group).collect() }
    }
}

/// Returns the largest magnitude among `values`.
#[inline(always)]
fn exponentials<S: Simd>(simd: S, values: &[f32], powers: &mut [f32]) -> f32 {
    let mut largest = Line::default().load(simd);
    for (values, powers) in values.chunks(LANES).zip(powers.chunks_mut(LANES)) {
        let line = Line::padded(values, 0.0).load(simd);
        largest = largest.max(line.abs());
        let power = Jet([line]).exp(simd, -80.0).value().to_array();
        match powers.first_chunk_mut() {
            Some(whole) => *whole = power,
            None => powers.copy_from_slice(&power[..values.len()]),
        }
    }
    largest.to_array().into_iter().fold(0.0, f32::max)
}

impl Circuit<'_> {
    /// The pools' force at `x`. Both are `[oscillators, batch]`.
    pub fn force(&self, x: &[f32], drives: &[Drives]) -> Vec<f32> {
        self.over_strips(x, drives, 1, |drives, _| (0, drives.strength()))
    }

    /// Σₖ hₖ Wₖ of each group: `[groups, oscillators, batch]`.
    pub fn pulls(&self, x: &[f32], drives: &[Drives]) -> Vec<f32> {
        self.over_strips(x, drives, drives.len(), |_, group| (group, Line([1.0; LANES])))
    }

    /// The pools' energy in each state.
    pub fn energy(&self, x: &[f32], drives: &[Drives]) -> Vec<f32> {
        let batch = drives[0].gain.len();
        let on_strip = |first: usize| {
            let (drives, mut energy) = (StripDrives::of(drives, first), [0.0f64; LANES]);
            self.visit(&strip_of([x], batch, first), &drives, |index, node, state| {
                let terms = state.total[index][0].0.iter().zip(drives[node.group].weight.0);
                for (sum, (total, weight)) in energy.iter_mut().zip(terms) {
                    *sum -= f64::from(total * weight);
                }
            });
            energy.map(|sum| sum as f32).into_iter().take(batch - first)
        };
        (0..batch).into_par_iter().step_by(LANES).flat_map_iter(on_strip).collect()
    }

    /// Adds each pool's pull to one of `layers` arrays like `x`. `route` gives the layer and a
    /// factor, from a group's drives and its number.
    fn over_strips(
        &self,
        x: &[f32],
        drives: &[Drives],
        layers: usize,
        route: impl Fn(&StripDrives, usize) -> (usize, Line) + Sync,
    ) -> Vec<f32> {
        let batch = drives[0].gain.len();
        let rows = x.len() / batch;
        let on_strip = |first: usize| {
            let drives = StripDrives::of(drives, first);
            let routes: Vec<_> =
                drives.iter().zip(0..).map(|(own, group)| route(own, group)).collect();
            let (mut sums, mut pulls) = (vec![Line::default(); layers * rows], Vec::new());
            self.visit(&strip_of([x], batch, first), &drives, |_, node, state| {
                let (sites, (layer, factor)) = (self.sites(node), &routes[node.group]);
                pulls.resize(sites.len(), [Line::default()]);
                let activity = &state.activity[node.units.clone()];
                self.multiply::<1, true>(self.wires(node), activity, &mut pulls);
                let sums = &mut sums[layer * rows..];
                dispatch!(self.level, simd => add_pulls(simd, &pulls, sites, factor, sums));
            });
            sums
        };
        let strips: Vec<Vec<Line>> =
            (0..batch).into_par_iter().step_by(LANES).with_max_len(1).map(on_strip).collect();
        let mut joined = Vec::with_capacity(layers * x.len() + LANES);
        for row in 0..layers * rows {
            strips.iter().for_each(|strip| joined.extend_from_slice(&strip[row].0));
            joined.truncate((row + 1) * batch);
        }
        joined
    }

    /// Settles each grove on a strip, and shows `each` its pools with their numbers.
    fn visit(
        &self,
        x: &[[Line; 1]],
        drives: &[StripDrives],
        mut each: impl FnMut(usize, &Node, &Settled<1>),
    ) {
        let groves = &self.kernels.groves;
        let mut memory =
            self.kernels.spare.take(groves.iter().map(Settled::<1>::lines).max().unwrap_or(0));
        for grove in groves {
            let mut state = Settled::within(&mut memory, grove);
            self.settle(grove, x, drives, &mut state);
            grove.nodes.iter().enumerate().for_each(|(index, node)| each(index, node, &state));
        }
    }

    fn sites(&self, node: &Node) -> &[u32] {
        self.kernels.groups[node.group].sites_of(node.pool)
    }

    fn wires(&self, node: &Node) -> &[f32] {
        own(self.statics[node.group].wires, node, self.sites(node).len())
    }

    fn level_of(&self, node: &Node) -> &[f32] {
        own(self.statics[node.group].level, node, 1)
    }

    fn bias(&self, node: &Node) -> &[f32] {
        own(self.statics[node.group].bias, node, 1)
    }

    fn odds(&self, node: &Node) -> &[f32] {
        own(&self.statics[node.group].odds, node, node.supports.len())
    }

    fn cutoff(&self, node: &Node) -> f32 {
        self.statics[node.group].cutoff
    }
}

/// One pool's part of its group's values, of which each unit has `per_unit`.
fn own<'a>(values: &'a [f32], node: &Node, per_unit: usize) -> &'a [f32] {
    let length = node.units.len() * per_unit;
    &values[node.pool * length..][..length]
}

#[inline(always)]
fn add_pulls<S: Simd>(
    simd: S,
    pulls: &[[Line; 1]],
    sites: &[u32],
    factor: &Line,
    force: &mut [Line],
) {
    let strength = factor.load(simd);
    for ([pull], &site) in pulls.iter().zip(sites) {
        let total = &mut force[site as usize];
        pull.load(simd).mul_add(strength, total.load(simd)).store_array(&mut total.0);
    }
}
