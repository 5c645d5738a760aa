//! Sums of φ = ∂Ê/∂θ over a batch, for every parameter of the pools, or of its derivative along
//! a nudge. For a wire or a link, φ is the product of the values at its two ends.
//!
//! A pool takes the whole batch at once, and threads share out the subtrees. Memory is the limit, so
//! the way down computes each message again rather than keep it.

use std::sync::{Mutex, PoisonError};

use fearless_simd::{dispatch, f32x16, prelude::*};
use rayon::prelude::*;

use super::buffers::PooledBuffer;
use super::forest::Node;
use super::lanes::{Jet, LANES, Lanes};
use super::products::{BLOCK, dot_products};
use super::settle::Rows;
use super::{Circuit, Drives, Strip, StripDrives};

/// One group's sums. Those of the drives are kept apart for each column.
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
    /// For each strip.
    drives: &'a mut [StripDrives],
}

/// One batch on its way through the trees.
struct Pass<'a, const D: usize> {
    circuit: &'a Circuit<'a>,
    strips: Vec<Strip<D>>,
    /// Minus the emphasis, for each strip.
    factors: Vec<Lanes>,
    /// By group and pool.
    targets: Vec<Vec<Mutex<PoolSums<'a>>>>,
}

/// What the way up leaves of a subtree.
struct UpwardPass<'a> {
    /// For each strip: the total, the shares, the overlaps, and the incoming messages if there are children.
    memory: PooledBuffer<'a>,
    children: Vec<UpwardPass<'a>>,
}

fn rows_kept(node: &Node) -> usize {
    1 + node.units * if node.children.is_empty() { 2 } else { 3 }
}

impl UpwardPass<'_> {
    /// The total, then the shares, overlaps and incoming messages.
    fn of<const D: usize>(&self, node: &Node, strip: usize) -> (&[Lanes; D], [&Rows<D>; 3]) {
        let rows = &self.memory.as_chunks().0[strip * rows_kept(node)..][..rows_kept(node)];
        let (share, rest) = rows[1..].split_at(node.units);
        let (overlap, incoming) = rest.split_at(node.units);
        (&rows[0], [share, overlap, incoming])
    }
}

/// The fewest items to a task, when each takes so many multiply-adds of a line.
fn batch_of(work: usize) -> usize {
    const WORTH_SHARING: usize = 1 << 15;
    WORTH_SHARING.div_ceil(work.max(1))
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
        let (batch, count) = (emphasis.len(), emphasis.len().div_ceil(LANES));
        let zeros = |like: &[f32]| vec![0.0; like.len()];
        let mut sums: Vec<GroupSums> = (self.statics.par_iter())
            .map(|group| GroupSums {
                wires: zeros(group.wires),
                level: zeros(group.level),
                bias: zeros(group.bias),
                links: zeros(&group.exp_links),
                drives: Drives::constant(batch, [0.0; 3]),
            })
            .collect();
        let groups = self.kernels.groups.par_iter();
        let mut by_pool: Vec<_> =
            groups.map(|group| vec![StripDrives::default(); group.pools() * count]).collect();
        let negated: Vec<f32> = emphasis.iter().map(|own| -own).collect();
        let pass = Pass {
            circuit: self,
            strips: (0..batch)
                .into_par_iter()
                .step_by(LANES)
                .map(|first| Strip::new(x, drives, first))
                .collect(),
            factors: negated.chunks(LANES).map(|own| Lanes::padded(own, 0.0)).collect(),
            targets: sums
                .iter_mut()
                .zip(&mut by_pool)
                .map(|(sums, drives)| targets(sums, drives, count))
                .collect(),
        };
        self.kernels.roots.par_iter().for_each(|root| pass.descend(root, pass.rise(root), &[]));
        drop(pass);

        sums.par_iter_mut().zip(by_pool).for_each(|(sums, by_pool)| {
            let Drives { gain, threshold, weight } = &mut sums.drives;
            for (index, part) in by_pool.iter().enumerate() {
                for (total, part) in
                    [(&mut *gain, &part.gain), (threshold, &part.threshold), (weight, &part.weight)]
                {
                    total[index % count * LANES..]
                        .iter_mut()
                        .zip(&part.0)
                        .for_each(|(sum, x)| *sum += x);
                }
            }
        });
        sums
    }
}

/// A group's memory, dealt out to its pools.
fn targets<'a>(
    sums: &'a mut GroupSums,
    drives: &'a mut [StripDrives],
    strips: usize,
) -> Vec<Mutex<PoolSums<'a>>> {
    let pools = drives.len() / strips;
    let [mut wires, mut level, mut bias, mut links] =
        [&mut sums.wires, &mut sums.level, &mut sums.bias, &mut sums.links].map(|all| {
            let each = (all.len() / pools).max(1);
            all.chunks_mut(each)
        });
    let of_pool = |drives| {
        let [wires, level, bias, links] = [&mut wires, &mut level, &mut bias, &mut links]
            .map(|own| own.next().unwrap_or_default());
        Mutex::new(PoolSums { wires, level, bias, links, drives })
    };
    drives.chunks_mut(strips).map(of_pool).collect()
}

impl<'a, const D: usize> Pass<'a, D> {
    fn take(&self, rows: usize) -> PooledBuffer<'a> {
        self.circuit.kernels.buffers.take(D * rows)
    }

    fn children<'n>(
        &self,
        node: &'n Node,
    ) -> impl IndexedParallelIterator<Item = &'n Node> + use<'n, D> {
        let each = node.children.first().map_or(1, |child| child.entries * child.units);
        node.children.par_iter().with_min_len(batch_of(4 * each * self.strips.len()))
    }

    fn rise(&self, node: &Node) -> UpwardPass<'a> {
        let (circuit, width) = (self.circuit, self.circuit.sites(node).len());
        let children: Vec<UpwardPass> = self.children(node).map(|child| self.rise(child)).collect();
        let mut memory = self.take(rows_kept(node) * self.strips.len());
        let on_strip =
            |scratch: &mut PooledBuffer,
             (index, (rows, strip)): (usize, (&mut Rows<D>, &Strip<D>))| {
                let (drives, scratch) = (&strip.drives[node.group], scratch.rows());
                let (total, rows) = rows.split_at_mut(1);
                let (share, rows) = rows.split_at_mut(node.units);
                let (overlap, incoming) = rows.split_at_mut(node.units);
                bytemuck::fill_zeroes(incoming.as_flattened_mut());
                for (child, risen) in node.children.iter().zip(&children) {
                    let (message, (_, [share, ..])) =
                        (&mut scratch[..node.units], risen.of(child, index));
                    circuit.message(child, share, message);
                    circuit.send_up([&strip.drives[child.group], drives], message, incoming);
                }
                circuit.overlap(node, strip, scratch, overlap);
                total[0] = circuit.compete(node, drives, [overlap, incoming], share);
            };
        let inputs = width + node.children.iter().map(|child| child.units).sum::<usize>();
        (memory.rows().par_chunks_mut(rows_kept(node)).zip(&self.strips).enumerate())
            .with_min_len(batch_of(node.units * inputs))
            .for_each_init(|| self.take(width.max(node.units)), on_strip);
        UpwardPass { memory, children }
    }

    /// `parent` holds the parent's activities for each strip in turn.
    fn descend(&self, node: &Node, risen: UpwardPass, parent: &Rows<D>) {
        let mut activities = self.take(node.units * self.strips.len());
        self.correlate_pool(node, &risen, parent, activities.rows());
        let activities = activities.as_chunks().0;
        let children = self.children(node).zip(risen.children);
        children.for_each(|(child, risen)| self.descend(child, risen, activities));
    }

    fn correlate_pool(
        &self,
        node: &Node,
        risen: &UpwardPass,
        parent: &Rows<D>,
        activities: &mut Rows<D>,
    ) {
        let (circuit, count, above) = (self.circuit, self.strips.len(), node.parent_units);
        let mut sums =
            self.targets[node.group][node.pool].lock().unwrap_or_else(PoisonError::into_inner);
        let mut messages = self.take(above.max(1) * count);
        let by_strip =
            activities.par_chunks_mut(node.units).zip(messages.rows().par_chunks_mut(above.max(1)));
        let by_strip = by_strip
            .zip(&mut *sums.drives)
            .enumerate()
            .with_min_len(batch_of(2 * node.units * above));
        by_strip.for_each(|(index, ((activity, message), sums))| {
            let (total, [share, overlap, incoming]) = risen.of(node, index);
            let (parent, message) = (&parent[index * above..][..above], &mut message[..above]);
            let mut total = *total;
            if above > 0 {
                circuit.message(node, share, message);
                dispatch!(circuit.level, simd => add_messages(simd, parent, message, &mut total));
            }
            circuit.hand_down(node, [parent, share], message, activity);
            let factors = [&self.factors[index], &self.strips[index].drives[node.group].weight];
            let (rows, levels) = ([&*activity, overlap, incoming], circuit.level_of(node));
            *sums =
                dispatch!(circuit.level, simd => drive_sums(simd, rows, levels, &total, factors));
        });

        let sites = circuit.sites(node);
        let mut left = self.take(node.units.next_multiple_of(BLOCK[0]) * count);
        dispatch!(circuit.level, simd => self.unit_sums(simd, node, activities, left.rows(), &mut sums));
        let mut right = self.take(sites.len().max(above).next_multiple_of(BLOCK[1]) * count);
        let rows = right.rows::<D>().chunks_exact_mut(count).zip(sites);
        dispatch!(circuit.level, simd => for (row, &site) in rows {
            for (slot, strip) in row.iter_mut().zip(&self.strips) {
                copy_reversed(simd, &strip.x[site as usize], slot);
            }
        });
        self.dot_products([&left, &right], sites.len(), sums.wires);
        if above == 0 {
            return;
        }
        for index in 0..count {
            let (_, [share, ..]) = risen.of::<D>(node, index);
            let factors = [&self.factors[index], &self.strips[index].drives[node.group].weight];
            let column = &mut left.rows()[index..];
            dispatch!(circuit.level, simd => spread(simd, share, factors, column, count));
        }
        let (rows, messages) =
            (right.rows::<D>().chunks_exact_mut(count).take(above), messages.rows());
        dispatch!(circuit.level, simd => for (link, row) in rows.enumerate() {
            for (index, slot) in row.iter_mut().enumerate() {
                copy_reversed(simd, &messages[index * above + link], slot);
            }
        });
        self.dot_products([&left, &right], above, sums.links);
        sums.links
            .iter_mut()
            .zip(circuit.exp_links(node))
            .for_each(|(sum, exp_links)| *sum *= exp_links);
    }

    /// Sums each unit's level and bias, and writes its end of its wires to `left`.
    #[inline(always)]
    fn unit_sums<S: Simd>(
        &self,
        simd: S,
        node: &Node,
        activities: &Rows<D>,
        left: &mut Rows<D>,
        sums: &mut PoolSums,
    ) {
        for (unit, row) in left.chunks_exact_mut(self.strips.len()).take(node.units).enumerate() {
            let (mut level, mut bias) = (f32x16::splat(simd, 0.0), f32x16::splat(simd, 0.0));
            for (index, slot) in row.iter_mut().enumerate() {
                let drives = &self.strips[index].drives[node.group];
                let weighted = self.factors[index].load(simd) * drives.weight.load(simd);
                let activity =
                    Jet::load(simd, &activities[index * node.units + unit]).scaled(weighted);
                bias += activity.last();
                level = activity.last().mul_add(drives.threshold.load(simd), level);
                activity.scaled(drives.gain.load(simd)).store(slot);
            }
            sums.level[unit] = level.reduce_sum();
            sums.bias[unit] = bias.reduce_sum();
        }
    }

    fn dot_products(&self, [left, right]: [&[Lanes]; 2], columns: usize, sums: &mut [f32]) {
        /// So many rows of the left matrix stay in the L1 cache.
        const ROWS: usize = 4 * BLOCK[0];
        let length = D * self.strips.len();
        let right = &right[..columns.next_multiple_of(BLOCK[1]) * length];
        let tasks = left.par_chunks(ROWS * length).zip(sums.par_chunks_mut(ROWS * columns));
        tasks.with_min_len(batch_of(ROWS * columns * length)).for_each(|(left, sums)| {
            dispatch!(self.circuit.level, simd => dot_products(simd, [left, right], length, columns, sums));
        });
    }
}

/// With one factor's value and derivative swapped, a dot product is the product rule.
#[inline(always)]
fn copy_reversed<S: Simd, const D: usize>(simd: S, entry: &[Lanes; D], slot: &mut [Lanes; D]) {
    for d in 0..D {
        entry[D - 1 - d].load(simd).store_array(&mut slot[d].0);
    }
}

/// Writes the rows, times both factors, to every `stride`th slot.
#[inline(always)]
fn spread<S: Simd, const D: usize>(
    simd: S,
    rows: &Rows<D>,
    [first, second]: [&Lanes; 2],
    slots: &mut Rows<D>,
    stride: usize,
) {
    let factor = first.load(simd) * second.load(simd);
    for (index, row) in rows.iter().enumerate() {
        Jet::load(simd, row).scaled(factor).store(&mut slots[index * stride]);
    }
}

/// Adds the mean of the pool's message over its parent's units.
#[inline(always)]
fn add_messages<S: Simd, const D: usize>(
    simd: S,
    parent: &Rows<D>,
    message: &Rows<D>,
    total: &mut [Lanes; D],
) {
    let mut sum = Jet::load(simd, total);
    for (parent, message) in parent.iter().zip(message) {
        sum = sum + Jet::load(simd, parent) * Jet::load(simd, message).ln();
    }
    sum.store(total);
}

#[inline(always)]
fn drive_sums<S: Simd, const D: usize>(
    simd: S,
    [activity, overlaps, incoming_all]: [&Rows<D>; 3],
    levels: &[f32],
    total: &[Lanes; D],
    [factor, weight]: [&Lanes; 2],
) -> StripDrives {
    let (mut overlap, mut level, mut total) =
        (Jet::zero(simd), Jet::<S, D>::zero(simd), Jet::load(simd, total));
    for unit in 0..activity.len() {
        let activity = Jet::load(simd, &activity[unit]);
        overlap = overlap + activity * Jet::load(simd, &overlaps[unit]);
        level = level + activity.scaled(f32x16::splat(simd, levels[unit]));
        if let Some(incoming) = incoming_all.get(unit) {
            total = total - activity * Jet::load(simd, incoming);
        }
    }
    let weighted = factor.load(simd) * weight.load(simd);
    StripDrives {
        gain: Lanes((overlap.last() * weighted).to_array()),
        threshold: Lanes((level.last() * weighted).to_array()),
        weight: Lanes((total.last() * factor.load(simd)).to_array()),
    }
}
