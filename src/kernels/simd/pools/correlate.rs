//! Sums of φ = ∂Ê/∂θ over a batch, for every parameter of the pools, or of its derivative along
//! a nudge. For a wire or a link, φ is the product of the values at its two ends.

use fearless_simd::{dispatch, f32x16, prelude::*};
use rayon::prelude::*;

use super::forest::{Grove, Node};
use super::lanes::{Jet, LANES, Line};
use super::products::{BLOCK, dot_products};
use super::settle::Settled;
use super::{Circuit, Drives, StripDrives, strip_of};

/// One group's sums. Those of the drives are kept apart for each column.
#[derive(Default)]
pub(crate) struct GroupSums {
    pub wires: Vec<f32>,
    pub level: Vec<f32>,
    pub bias: Vec<f32>,
    pub links: Vec<f32>,
    pub drives: Drives,
}

/// Where one pool's sums go.
struct PoolSums<'a> {
    wires: &'a mut [f32],
    level: &'a mut [f32],
    bias: &'a mut [f32],
    links: &'a mut [f32],
}

struct Strip<const D: usize> {
    x: Vec<[Line; D]>,
    drives: Vec<StripDrives>,
    emphasis: Line,
}

impl Circuit<'_> {
    /// Σ emphasis · φ at `x[0]` or, given a second array, Σ emphasis · `x[1]` · ∇φ. Each array is
    /// `[oscillators, batch]`.
    pub fn correlate<const D: usize>(
        &self,
        x: [&[f32]; D],
        drives: &[Drives],
        emphasis: &[f32],
    ) -> Vec<GroupSums> {
        let batch = emphasis.len();
        let strip = |first: usize| Strip {
            x: strip_of(x, batch, first),
            drives: StripDrives::of(drives, first),
            emphasis: Line::padded(&emphasis[first..], 0.0),
        };
        let strips: Vec<Strip<D>> = (0..batch).into_par_iter().step_by(LANES).map(strip).collect();
        let zeros = |like: &[f32]| vec![0.0; like.len()];
        let mut sums: Vec<GroupSums> = (self.statics.iter())
            .map(|group| GroupSums {
                wires: zeros(group.wires),
                level: zeros(group.level),
                bias: zeros(group.bias),
                links: zeros(&group.odds),
                drives: Drives::constant(batch, [0.0; 3]),
            })
            .collect();
        let targets = self.targets(&mut sums);
        let of_grove = |(grove, targets)| self.correlate_grove(grove, &strips, targets);
        let groves = self.kernels.groves.par_iter().zip(targets).with_max_len(1);
        let by_grove: Vec<Vec<Vec<StripDrives>>> = groves.map(of_grove).collect();
        for (index, groups) in by_grove.iter().flat_map(|strips| strips.iter().enumerate()) {
            for (total, part) in sums.iter_mut().zip(groups) {
                let Drives { gain, threshold, weight } = &mut total.drives;
                for (total, part) in
                    [(gain, part.gain), (threshold, part.threshold), (weight, part.weight)]
                {
                    total[index * LANES..].iter_mut().zip(part.0).for_each(|(sum, x)| *sum += x);
                }
            }
        }
        sums
    }

    /// The sums' memory, dealt out to the nodes of each grove.
    fn targets<'s>(&self, sums: &'s mut [GroupSums]) -> Vec<Vec<PoolSums<'s>>> {
        let of_group = |(sums, pools): (&'s mut GroupSums, usize)| {
            let [mut wires, mut level, mut bias, mut links] =
                [&mut sums.wires, &mut sums.level, &mut sums.bias, &mut sums.links].map(|all| {
                    let each = (all.len() / pools).max(1);
                    all.chunks_mut(each)
                });
            let next = |_| {
                Some(PoolSums {
                    wires: wires.next()?,
                    level: level.next()?,
                    bias: bias.next()?,
                    links: links.next().unwrap_or_default(),
                })
            };
            (0..pools).map(next).collect::<Vec<_>>()
        };
        let counts = self.kernels.groups.iter().map(|group| group.pools());
        let mut by_group: Vec<_> = sums.iter_mut().zip(counts).map(of_group).collect();
        let mut of_grove = |grove: &Grove| {
            grove.nodes.iter().filter_map(|node| by_group[node.group][node.pool].take()).collect()
        };
        self.kernels.groves.iter().map(&mut of_grove).collect()
    }

    /// Fills the targets, and returns the drives' sums for each strip and group.
    fn correlate_grove<const D: usize>(
        &self,
        grove: &Grove,
        strips: &[Strip<D>],
        targets: Vec<PoolSums>,
    ) -> Vec<Vec<StripDrives>> {
        let lines = Settled::<D>::lines(grove);
        let mut memory = self.kernels.spare.take(lines * strips.len());
        let mut states: Vec<Settled<D>> =
            memory.chunks_mut(lines).map(|memory| Settled::within(memory, grove)).collect();
        let settle = |(strip, state): (&Strip<D>, &mut Settled<D>)| {
            self.settle(grove, &strip.x, &strip.drives, state);
            dispatch!(self.level, simd => self.drive_sums(simd, grove, strip, state))
        };
        let drives = strips.par_iter().zip(&mut states).map(settle).collect();
        grove.nodes.par_iter().zip(targets).with_max_len(4).for_each(|(node, sums)| {
            self.correlate_pool(node, strips, &states, sums);
        });
        drives
    }

    /// Also turns each support into the factor that the parent's end of a link contributes.
    #[inline(always)]
    fn drive_sums<S: Simd, const D: usize>(
        &self,
        simd: S,
        grove: &Grove,
        strip: &Strip<D>,
        state: &mut Settled<D>,
    ) -> Vec<StripDrives> {
        let mut sums = vec![StripDrives::default(); strip.drives.len()];
        let emphasis = -strip.emphasis.load(simd);
        for (index, node) in grove.nodes.iter().enumerate() {
            let weighted = emphasis * strip.drives[node.group].weight.load(simd);
            let (mut overlap, mut level) = (Jet::zero(simd), Jet::<S, D>::zero(simd));
            let mut total = Jet::load(simd, &state.total[index]);
            for (unit, &own_level) in node.units.clone().zip(self.level_of(node)) {
                let activity = Jet::load(simd, &state.activity[unit]);
                overlap = overlap + activity * Jet::load(simd, &state.overlap[unit]);
                level = level + activity.scaled(f32x16::splat(simd, own_level));
                total = total - activity * Jet::load(simd, &state.inflow[unit]);
            }
            if let Some((_, units)) = &node.parent {
                let supports = &mut state.support[node.supports.clone()];
                for (parent, slot) in state.activity[units.clone()].iter().zip(supports) {
                    let (parent, support) = (Jet::load(simd, parent), Jet::load(simd, slot));
                    total = total + parent * support.ln();
                    (parent * support.recip()).scaled(weighted).store(slot);
                }
            }
            let StripDrives { gain, threshold, weight } = &mut sums[node.group];
            overlap.last().mul_add(weighted, gain.load(simd)).store_array(&mut gain.0);
            level.last().mul_add(weighted, threshold.load(simd)).store_array(&mut threshold.0);
            total.last().mul_add(emphasis, weight.load(simd)).store_array(&mut weight.0);
        }
        sums
    }

    fn correlate_pool<const D: usize>(
        &self,
        node: &Node,
        strips: &[Strip<D>],
        states: &[Settled<D>],
        mut sums: PoolSums,
    ) {
        let (units, sites, length) = (node.units.len(), self.sites(node), D * strips.len());
        let rows = |count: usize, block: usize| {
            self.kernels.spare.take(count.next_multiple_of(block) * length)
        };
        let mut left = rows(units, BLOCK[0]);
        dispatch!(self.level, simd => unit_sums(simd, node, strips, states, &mut left, &mut sums));
        let mut right = rows(sites.len(), BLOCK[1]);
        for (row, &site) in right.chunks_exact_mut(length).zip(sites) {
            fill_row::<D, true>(row, strips.iter().map(|strip| &strip.x[site as usize]));
        }
        self.dot_products([&left, &right], length, sites.len(), sums.wires);
        if node.parent.is_none() {
            return;
        }
        for (row, unit) in left.chunks_exact_mut(length).zip(node.units.clone()) {
            fill_row::<D, false>(row, states.iter().map(|state| &state.share[unit]));
        }
        drop(right);
        let mut right = rows(node.supports.len(), BLOCK[1]);
        for (row, entry) in right.chunks_exact_mut(length).zip(node.supports.clone()) {
            fill_row::<D, true>(row, states.iter().map(|state| &state.support[entry]));
        }
        self.dot_products([&left, &right], length, node.supports.len(), sums.links);
        sums.links.iter_mut().zip(self.odds(node)).for_each(|(sum, odds)| *sum *= odds);
    }

    fn dot_products(
        &self,
        [left, right]: [&[Line]; 2],
        length: usize,
        columns: usize,
        sums: &mut [f32],
    ) {
        /// So many rows of the left matrix stay in the L1 cache.
        const ROWS: usize = 4 * BLOCK[0];
        const WORTH_SHARING: usize = 1 << 14;
        let tasks = left.par_chunks(ROWS * length).zip(sums.par_chunks_mut(ROWS * columns));
        tasks.with_min_len(WORTH_SHARING.div_ceil(ROWS * columns)).for_each(|(left, sums)| {
            dispatch!(self.level, simd => dot_products(simd, [left, right], length, columns, sums));
        });
    }
}

/// With one factor `REVERSED`, a dot product of two rows is the product rule.
fn fill_row<'a, const D: usize, const REVERSED: bool>(
    row: &mut [Line],
    entries: impl Iterator<Item = &'a [Line; D]>,
) {
    for (slot, entry) in row.as_chunks_mut::<D>().0.iter_mut().zip(entries) {
        for d in 0..D {
            slot[d] = entry[if REVERSED { D - 1 - d } else { d }];
        }
    }
}

/// Sums each unit's level and bias, and writes its end of its wires to `left`.
#[inline(always)]
fn unit_sums<S: Simd, const D: usize>(
    simd: S,
    node: &Node,
    strips: &[Strip<D>],
    states: &[Settled<D>],
    left: &mut [Line],
    sums: &mut PoolSums,
) {
    let rows = left.as_chunks_mut::<D>().0.chunks_exact_mut(strips.len());
    for (index, (row, unit)) in rows.zip(node.units.clone()).enumerate() {
        let (mut level, mut bias) = (f32x16::splat(simd, 0.0), f32x16::splat(simd, 0.0));
        for (slot, (strip, state)) in row.iter_mut().zip(strips.iter().zip(states)) {
            let drives = &strip.drives[node.group];
            let weighted = -strip.emphasis.load(simd) * drives.weight.load(simd);
            let activity = Jet::load(simd, &state.activity[unit]).scaled(weighted);
            bias += activity.last();
            level = activity.last().mul_add(drives.threshold.load(simd), level);
            activity.scaled(drives.gain.load(simd)).store(slot);
        }
        sums.level[index] = level.reduce_sum();
        sums.bias[index] = bias.reduce_sum();
    }
}
