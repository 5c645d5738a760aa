//! The order in which the kernels visit the edges.

use std::borrow::Cow;
use std::ops::Range;

use crate::model::Topology;

/// Edges are taken in batches of this many, whose coefficients and sums fit the L2 cache.
pub(super) const BATCH: usize = 8192;

/// Consecutive slots whose edges share their first oscillator, which stays in registers.
#[derive(Clone, Copy)]
pub(super) struct Run {
    pub owner: u32,
    start: u32,
    length: u32,
}

impl Run {
    #[inline(always)]
    pub fn slots(self) -> Range<usize> {
        self.start as usize..(self.start + self.length) as usize
    }
}

/// Each batch of the sorted edges fills the slots with the same numbers, in an order of its own.
pub(super) struct Plan {
    /// In ascending order.
    pub edges: Vec<[u32; 2]>,
    /// Where each of those is in the topology's list, unless that list is sorted already.
    origins: Option<Vec<u32>>,
    pub batches: Vec<Vec<Run>>,
    /// The second oscillator of the edge in each slot.
    pub partners: Vec<u32>,
    pub edge_in_slot: Vec<u32>,
}

impl Plan {
    pub fn new(topology: &Topology) -> Self {
        // Partners are visited in blocks whose rows stay in the L1 cache. But blocks cut a sparse
        // network's runs so short that their overhead outweighs that.
        const BLOCK: u32 = 64;
        const SHORTEST_USEFUL_RUN: usize = 12;
        let listed = topology.edges();
        let origins = (!listed.is_sorted()).then(|| {
            let mut origins: Vec<u32> = (0..listed.len() as u32).collect();
            origins.sort_unstable_by_key(|&edge| listed[edge as usize]);
            origins
        });
        let edges =
            origins.as_ref().map_or_else(|| listed.to_vec(), |origins| gathered(listed, origins));
        let (mut batches, mut edge_in_slot) = (Vec::new(), Vec::with_capacity(edges.len()));
        for first in (0..edges.len()).step_by(BATCH) {
            let batch = first..edges.len().min(first + BATCH);
            let (mut runs, mut order) = in_blocks(&edges, batch.clone(), BLOCK);
            if runs.len() * SHORTEST_USEFUL_RUN > batch.len() {
                (runs, order) = in_blocks(&edges, batch, u32::MAX);
            }
            batches.push(runs);
            edge_in_slot.extend(order);
        }
        let partners = edge_in_slot.iter().map(|&edge| edges[edge as usize][1]).collect();
        Self { edges, origins, batches, partners, edge_in_slot }
    }

    /// From the topology's order to that of [`edges`](Self::edges).
    pub fn sorted<'a>(&self, values: &'a [f32]) -> Cow<'a, [f32]> {
        self.origins.as_ref().map_or(values.into(), |origins| gathered(values, origins).into())
    }

    /// The reverse of [`sorted`](Self::sorted).
    pub fn listed(&self, values: Vec<f32>) -> Vec<f32> {
        let Some(origins) = &self.origins else { return values };
        let mut listed = vec![0.0; values.len()];
        origins.iter().zip(values).for_each(|(&origin, value)| listed[origin as usize] = value);
        listed
    }
}

fn gathered<T: Copy>(values: &[T], indices: &[u32]) -> Vec<T> {
    indices.iter().map(|&index| values[index as usize]).collect()
}

/// A batch's runs, and the edge in each of its slots.
fn in_blocks(edges: &[[u32; 2]], batch: Range<usize>, block: u32) -> (Vec<Run>, Vec<u32>) {
    let group = |edge: u32| (edges[edge as usize][1] / block, edges[edge as usize][0]);
    let mut order: Vec<u32> = (batch.start as u32..batch.end as u32).collect();
    order.sort_by_key(|&edge| group(edge).0);
    let mut start = batch.start as u32;
    let runs = order.chunk_by(|&a, &b| group(a) == group(b)).map(|members| {
        let run = Run { owner: group(members[0]).1, start, length: members.len() as u32 };
        start += run.length;
        run
    });
    (runs.collect(), order)
}
