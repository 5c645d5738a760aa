//! The pools on the CPU. Lanes run across the batch, in strips of sixteen columns, so each column
//! may have drives of its own.

// Indexed loops over a few registers unroll, where iterators and closures may not be inlined.
#![allow(clippy::needless_range_loop)]

mod buffers;
mod correlate;
mod force;
mod forest;
mod lanes;
mod products;
mod settle;

use fearless_simd::{Level, dispatch, prelude::*};
use rayon::prelude::*;

use super::Instructions;
use crate::model::PoolGroup;
pub(crate) use correlate::GroupSums;
use forest::Node;
use lanes::{Jet, LANES, Lanes};

use buffers::BufferPool;

pub(crate) struct PoolKernels {
    groups: Vec<PoolGroup>,
    roots: Vec<Node>,
    scratch_rows: usize,
    instructions: Instructions,
    buffers: BufferPool,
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
    gain: Lanes,
    threshold: Lanes,
    weight: Lanes,
}

impl StripDrives {
    fn strength(&self) -> Lanes {
        Lanes(std::array::from_fn(|lane| self.weight.0[lane] * self.gain.0[lane]))
    }

    fn of(groups: &[Drives], first: usize) -> Vec<Self> {
        let of_group = |drives: &Drives| Self {
            gain: Lanes::padded(&drives.gain[first..], 0.0),
            threshold: Lanes::padded(&drives.threshold[first..], 0.0),
            // Weights divide.
            weight: Lanes::padded(&drives.weight[first..], 1.0),
        };
        groups.iter().map(of_group).collect()
    }
}

/// Sixteen columns of a batch.
struct Strip<const D: usize> {
    /// For each oscillator.
    x: Vec<[Lanes; D]>,
    /// For each group.
    drives: Vec<StripDrives>,
}

impl<const D: usize> Strip<D> {
    /// Columns `first..` of arrays that are `[oscillators, batch]`.
    fn new(arrays: [&[f32]; D], drives: &[Drives], first: usize) -> Self {
        let batch = drives[0].gain.len();
        let row =
            |start: usize| arrays.map(|all| Lanes::padded(&all[start + first..start + batch], 0.0));
        Self {
            x: (0..arrays[0].len()).step_by(batch).map(row).collect(),
            drives: StripDrives::of(drives, first),
        }
    }
}

struct Statics<'a> {
    wires: &'a [f32],
    level: &'a [f32],
    bias: &'a [f32],
    /// exp V
    exp_links: Vec<f32>,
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
        let (roots, widths) =
            (forest::roots(groups), Vec::from_iter(groups.iter().map(PoolGroup::width)));
        let scratch_rows =
            roots.iter().map(|root| force::scratch_rows(root, &widths)).max().unwrap_or(0);
        Self {
            groups: groups.to_vec(),
            roots,
            scratch_rows,
            instructions,
            buffers: BufferPool::new(),
        }
    }

    pub fn circuit<'a>(&'a self, groups: &[StaticValues<'a>]) -> Circuit<'a> {
        const NEGLIGIBLE: f32 = -20.0;
        const SMALLEST_NORMAL: f32 = -86.0;
        const PER_TASK: usize = 1 << 14;
        let level = self.instructions.level;
        let of_group = |&StaticValues { wires, level: levels, bias, links }: &StaticValues<'a>| {
            let mut exp_links = vec![0.0; links.len()];
            let tasks = links.par_chunks(PER_TASK).zip(exp_links.par_chunks_mut(PER_TASK));
            let largest = tasks
                .map(|(links, exp_links)| dispatch!(level, simd => exponentials(simd, links, exp_links)))
                .reduce(|| 0.0, f32::max);
            let cutoff = (NEGLIGIBLE - 2.0 * largest).max(SMALLEST_NORMAL);
            Statics { wires, level: levels, bias, exp_links, cutoff }
        };
        Circuit { kernels: self, level, statics: groups.par_iter().map(of_group).collect() }
    }
}

/// Returns the largest magnitude among `values`.
#[inline(always)]
fn exponentials<S: Simd>(simd: S, values: &[f32], powers: &mut [f32]) -> f32 {
    let mut largest = Lanes::default().load(simd);
    for (values, powers) in values.chunks(LANES).zip(powers.chunks_mut(LANES)) {
        let line = Lanes::padded(values, 0.0).load(simd);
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

    fn exp_links(&self, node: &Node) -> &[f32] {
        own(&self.statics[node.group].exp_links, node, node.parent_units)
    }
}

/// One pool's part of its group's values, of which each unit has `per_unit`.
fn own<'a>(values: &'a [f32], node: &Node, per_unit: usize) -> &'a [f32] {
    let length = node.units * per_unit;
    &values[node.pool * length..][..length]
}
