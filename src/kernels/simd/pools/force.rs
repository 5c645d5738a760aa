//! The pools' force and energy. Each strip goes through all trees on one thread.

use fearless_simd::{dispatch, prelude::*};
use rayon::prelude::*;

use super::forest::Node;
use super::lanes::{LANES, Lanes};
use super::settle::Rows;
use super::{Circuit, Drives, Strip, StripDrives};
use crate::kernels::simd::tile::copy_lanes;

/// Where a group's pull goes: the layer of the result, and a factor.
type Route = (usize, Lanes);

/// The most rows that a node and those below it need at once, beyond what is kept for the way down.
pub(super) fn scratch_rows(node: &Node, widths: &[usize]) -> usize {
    let below = node.children.iter().map(|child| scratch_rows(child, widths)).max().unwrap_or(0);
    node.units + below.max(node.units + widths[node.group])
}

impl Circuit<'_> {
    /// The pools' force at `x`. Both are `[oscillators, batch]`.
    pub fn force(&self, x: &[f32], drives: &[Drives]) -> Vec<f32> {
        self.over_strips(x, drives, 1, |drives, _| (0, drives.strength()))
    }

    /// Σₖ hₖ Wₖ of each group: `[groups, oscillators, batch]`.
    pub fn pulls(&self, x: &[f32], drives: &[Drives]) -> Vec<f32> {
        self.over_strips(x, drives, drives.len(), |_, group| (group, Lanes([1.0; LANES])))
    }

    /// The pools' energy in each state.
    pub fn energy(&self, x: &[f32], drives: &[Drives]) -> Vec<f32> {
        let batch = drives[0].gain.len();
        let on_strip = |first: usize| {
            let (strip, mut energy) = (Strip::new([x], drives, first), [0.0; LANES]);
            self.over_trees(|root, kept, scratch| {
                self.rise(root, &strip, kept, scratch, &mut energy)
            });
            energy.map(|sum| sum as f32).into_iter().take(batch - first)
        };
        (0..batch).into_par_iter().step_by(LANES).flat_map_iter(on_strip).collect()
    }

    /// Adds each pool's pull to one of `layers` arrays like `x`.
    fn over_strips(
        &self,
        x: &[f32],
        drives: &[Drives],
        layers: usize,
        route: impl Fn(&StripDrives, usize) -> Route + Sync,
    ) -> Vec<f32> {
        let batch = drives[0].gain.len();
        let rows = x.len() / batch;
        let on_strip = |first: usize| {
            let strip = Strip::new([x], drives, first);
            let routes = strip.drives.iter().zip(0..).map(|(own, group)| route(own, group));
            let mut sums = Sums {
                routes: routes.collect(),
                rows,
                lines: vec![Lanes::default(); layers * rows],
            };
            self.over_trees(|root, kept, scratch| {
                self.rise(root, &strip, kept, scratch, &mut [0.0; LANES]);
                self.descend(root, &[], kept, scratch, &mut sums);
            });
            sums.lines
        };
        let strips: Vec<Vec<Lanes>> =
            (0..batch).into_par_iter().step_by(LANES).with_max_len(1).map(on_strip).collect();
        let mut joined = vec![0.0; layers * x.len()];
        let by_row = joined.par_chunks_mut(batch).enumerate().with_min_len((1 << 14) / batch + 1);
        by_row.for_each(|(row, values)| {
            for (part, strip) in values.chunks_mut(LANES).zip(&strips) {
                copy_lanes(&strip[row].0[..part.len()], part);
            }
        });
        joined
    }

    fn over_trees(&self, mut each: impl FnMut(&Node, &mut Rows<1>, &mut Rows<1>)) {
        let kernels = self.kernels;
        let most_kept = kernels.roots.iter().map(|root| root.entries).max().unwrap_or(0);
        let (mut kept, mut scratch) =
            (kernels.buffers.take(most_kept), kernels.buffers.take(kernels.scratch_rows));
        for root in &kernels.roots {
            each(root, kept.rows(), scratch.rows());
        }
    }

    /// Leaves in `kept` the node's share, its message, and then the same for each child.
    fn rise(
        &self,
        node: &Node,
        strip: &Strip<1>,
        kept: &mut Rows<1>,
        scratch: &mut Rows<1>,
        energy: &mut [f64; LANES],
    ) {
        let drives = &strip.drives[node.group];
        let (share, kept) = kept.split_at_mut(node.units);
        let (message, mut kept) = kept.split_at_mut(node.parent_units);
        let (incoming, scratch) =
            scratch.split_at_mut(if node.children.is_empty() { 0 } else { node.units });
        bytemuck::fill_zeroes(incoming.as_flattened_mut());
        for child in &node.children {
            self.rise(child, strip, kept, scratch, energy);
            self.send_up(
                [&strip.drives[child.group], drives],
                &kept[child.units..][..node.units],
                incoming,
            );
            kept = &mut kept[child.entries..];
        }
        let (overlap, patch) = scratch.split_at_mut(node.units);
        self.overlap(node, strip, patch, overlap);
        let [total] = self.compete(node, drives, [overlap, incoming], share);
        for lane in 0..LANES {
            energy[lane] -= f64::from(total.0[lane] * drives.weight.0[lane]);
        }
        if !message.is_empty() {
            self.message(node, share, message);
        }
    }

    fn descend(
        &self,
        node: &Node,
        parent: &Rows<1>,
        kept: &mut Rows<1>,
        scratch: &mut Rows<1>,
        sums: &mut Sums,
    ) {
        let (share, kept) = kept.split_at_mut(node.units);
        let (message, mut kept) = kept.split_at_mut(node.parent_units);
        let (activity, scratch) = scratch.split_at_mut(node.units);
        self.hand_down(node, [parent, share], message, activity);
        let (sites, (layer, factor)) = (self.sites(node), &sums.routes[node.group]);
        let (pulls, lines) = (&mut scratch[..sites.len()], &mut sums.lines[layer * sums.rows..]);
        self.multiply::<1, true>(self.wires(node), activity, pulls);
        dispatch!(self.level, simd => add_pulls(simd, pulls, sites, factor, lines));
        for child in &node.children {
            self.descend(child, activity, kept, scratch, sums);
            kept = &mut kept[child.entries..];
        }
    }
}

/// One strip's result, in layers of `rows`.
struct Sums {
    routes: Vec<Route>,
    rows: usize,
    lines: Vec<Lanes>,
}

#[inline(always)]
fn add_pulls<S: Simd>(
    simd: S,
    pulls: &[[Lanes; 1]],
    sites: &[u32],
    factor: &Lanes,
    force: &mut [Lanes],
) {
    let strength = factor.load(simd);
    for ([pull], &site) in pulls.iter().zip(sites) {
        let total = &mut force[site as usize];
        pull.load(simd).mul_add(strength, total.load(simd)).store_array(&mut total.0);
    }
}
