//! Thermal pools, each of which is in one state at a time. At an attempt, every pool in turn takes
//! a state from its Boltzmann distribution, given the positions and its neighbours' states.

use fearless_simd::{dispatch, f32x16, prelude::*};

use super::force::strengths;
use super::forest::Node;
use super::lanes::{LANES, Lanes, Row, Wide};
use super::settle::powers;
use super::strip::{Strip, joined, over_strips};
use super::{DrivenPools, Drives};
use crate::ground::random::Key;
use crate::kernels::simd::noise::fill_uniform;

/// Some attempts, while the positions and the drives stand still.
#[derive(Clone, Copy)]
pub(crate) struct Attempts {
    /// With the attempt's number, the pool and the column, it selects each random number.
    pub key: Key,
    pub first_column: usize,
    /// The attempts that come first, and are left out of the means.
    pub settling: usize,
    pub count: usize,
}

pub(crate) struct Hopped {
    /// The mean over the states after each attempt: `[oscillators, batch]`.
    pub force: Vec<f32>,
    /// `[pools, batch]`
    pub states: Vec<f32>,
    /// What each column's hops gave to the bath, in its kT. Zeros, unless it was asked for.
    pub heat: Vec<f32>,
}

/// The pools of sixteen columns.
pub(super) struct Hopper {
    /// For each node.
    states: Vec<[u32; LANES]>,
    heat: Option<Lanes>,
    /// For each group and link: `factors` times the share of the time that both its ends were on.
    pub together: Vec<Vec<f32>>,
    factors: Vec<Lanes>,
}

impl Hopper {
    /// `factors` has an entry for each group.
    pub fn counting(self, driven: &DrivenPools, factors: Vec<Lanes>) -> Self {
        let together = driven.statics.iter().map(|own| vec![0.0; own.links.len()]).collect();
        Self { together, factors, ..self }
    }
}

impl<'a> DrivenPools<'a> {
    /// Even odds for every state: `[pools, batch]`.
    pub fn random_states(&self, key: Key, columns: std::ops::Range<usize>) -> Vec<f32> {
        let (nodes, batch) = (&self.kernels.forest.nodes, columns.len());
        let mut states = vec![0.0; nodes.len() * batch];
        let mut lots = vec![0.0; nodes.len().next_multiple_of(2) * LANES];
        for first in (0..batch).step_by(LANES) {
            dispatch!(self.level, simd => fill_uniform(simd, key, columns.start + first, LANES, &mut lots));
            for ((row, lots), node) in states.chunks_mut(batch).zip(lots.chunks(LANES)).zip(nodes) {
                let units = node.units.len() as f32;
                row[first..]
                    .iter_mut()
                    .zip(lots)
                    .for_each(|(state, lot)| *state = (lot * units).floor().min(units - 1.0));
            }
        }
        states
    }

    pub(super) fn hopper(&self, states: &[f32], batch: usize, first: usize) -> Hopper {
        let of_node = |row: &[f32]| Lanes::padded(&row[first..], 0.0).0.map(|state| state as u32);
        Hopper {
            states: states.chunks(batch).map(of_node).collect(),
            heat: None,
            together: Vec::new(),
            factors: Vec::new(),
        }
    }

    /// `x` is `[oscillators, batch]`, and `states` `[pools, batch]`.
    pub fn hop(
        &self,
        [x, states]: [&[f32]; 2],
        drives: &[Drives],
        attempts: Attempts,
        counts_heat: bool,
    ) -> Hopped {
        let batch = drives[0].gain.len();
        let strips = over_strips::<1, _>(batch, |first| {
            let (mut strip, mut hopper) =
                (self.strip_of::<1>(x, drives, first), self.hopper(states, batch, first));
            hopper.heat = counts_heat.then(Lanes::default);
            self.attempt(
                &mut strip,
                &mut hopper,
                Attempts { first_column: attempts.first_column + first, ..attempts },
            );
            let (mut force, strengths) =
                (self.zeros::<1>(x.len() / batch), strengths(&strip.drives));
            let mut states = self.rows::<1>(hopper.states.len());
            for (node, state) in self.kernels.forest.nodes.iter().zip(&hopper.states) {
                self.pull(
                    node,
                    &strip.activity.rows()[node.units.clone()],
                    &strengths[node.group],
                    force.rows_mut(),
                );
                states[node.index] = Lanes(state.map(|own| own as f32));
            }
            (force, states, hopper.heat.unwrap_or_default().0)
        });
        Hopped {
            force: joined::<1>(&Vec::from_iter(strips.iter().map(|own| &own.0)), batch),
            states: joined::<1>(&Vec::from_iter(strips.iter().map(|own| &own.1)), batch),
            heat: strips.iter().flat_map(|own| own.2).take(batch).collect(),
        }
    }

    /// Leaves as each unit's activity the share of the time that it was on. With no attempt to
    /// count, that is the present state.
    pub(super) fn attempt(
        &self,
        strip: &mut Strip<'a, 1>,
        hopper: &mut Hopper,
        attempts: Attempts,
    ) {
        let (nodes, counted) = (&self.kernels.forest.nodes, attempts.count - attempts.settling);
        let mut on = self.zeros::<1>(self.kernels.forest.units);
        let mut lots = vec![0.0; nodes.len().next_multiple_of(2) * LANES];
        nodes
            .iter()
            .rev()
            .filter(|_| attempts.count > 0)
            .for_each(|node| self.own_inputs(node, strip));
        let mut before = self.rows::<1>(self.kernels.forest.widest);
        for attempt in 0..attempts.count {
            dispatch!(self.level, simd => fill_uniform(simd, attempts.key.child(attempt), attempts.first_column, LANES, &mut lots));
            let share = if attempt < attempts.settling { 0.0 } else { (counted as f32).recip() };
            dispatch!(self.level, simd => for (node, lots) in nodes.iter().zip(lots.chunks_exact(LANES)) {
            let inputs = &mut strip.scratch.rows_mut::<1>()[..node.units.len()];
            self.add_links(simd, node, &hopper.states, &strip.share[node.units.clone()], inputs);
            if hopper.heat.is_some() {
            before.rows_mut()[..inputs.len()].copy_from_slice(inputs);
            }
            let state = choose(simd, inputs, f32x16::from_slice(simd, lots), share, &mut on[node.units.clone()]);
            let old = std::mem::replace(&mut hopper.states[node.index], state);
            if let Some(Lanes(heat)) = &mut hopper.heat {
            for lane in 0..LANES {
            heat[lane] += before[state[lane] as usize].0[lane] - before[old[lane] as usize].0[lane];
            }
            }
            });
            if share > 0.0 && !hopper.together.is_empty() {
                self.count_pairs(hopper, share);
            }
        }
        for (node, state) in nodes.iter().zip(&hopper.states).filter(|_| counted == 0) {
            state
                .iter()
                .enumerate()
                .for_each(|(lane, &unit)| on[node.units.start + unit as usize].0[lane] = 1.0);
        }
        strip.activity = on;
    }

    fn count_pairs(&self, Hopper { states, together, factors, .. }: &mut Hopper, share: f32) {
        let nodes = &self.kernels.forest.nodes;
        for parent in nodes {
            for child in parent.children.iter().flat_map(|own| &own.nodes).map(|&at| &nodes[at]) {
                let sums = &mut together[child.group]
                    [child.pool * child.units.len() * parent.units.len()..];
                for lane in 0..LANES {
                    let [own, above] =
                        [child, parent].map(|node| states[node.index][lane] as usize);
                    sums[own * parent.units.len() + above] += share * factors[child.group].0[lane];
                }
            }
        }
    }

    /// Each unit's own input, and its links to the states of its neighbours. A column needs one row
    /// of each neighbour's links, so the lanes run across the units until the sum is turned.
    #[inline(always)]
    fn add_links<S: Simd>(
        &self,
        simd: S,
        node: &Node,
        states: &[[u32; LANES]],
        own: &[Lanes],
        inputs: &mut [Row<1>],
    ) {
        if node.parent.is_none() && node.children.is_empty() {
            return inputs.as_flattened_mut().copy_from_slice(own);
        }
        let (nodes, links, lines) =
            (&self.kernels.forest.nodes, self.links_in_lines(), own.len().div_ceil(LANES));
        for line in 0..lines {
            let mut sums = [f32x16::splat(simd, 0.0); LANES];
            macro_rules! add {
                ($rows:expr, $neighbour:expr) => {{
                    let (rows, state) = ($rows, &states[$neighbour]);
                    for lane in 0..LANES {
                        sums[lane] += rows[state[lane] as usize * lines].load(simd);
                    }
                }};
            }
            if let Some(parent) = node.parent {
                add!(
                    &links[node.group][1][node.pool * node.messages.len() * lines + line..],
                    parent
                );
            }
            for siblings in &node.children {
                for child in siblings.nodes.iter().map(|&at| &nodes[at]) {
                    add!(
                        &links[child.group][0][child.pool * child.units.len() * lines + line..],
                        child.index
                    );
                }
            }
            let sums = shuffled(shuffled(shuffled(shuffled(sums))));
            let (inputs, own) = (&mut inputs[line * LANES..], &own[line * LANES..]);
            for unit in 0..LANES {
                if let Some(([input], own)) = inputs.get_mut(unit).zip(own.get(unit)) {
                    (sums[unit] + own.load(simd)).store_array(&mut input.0);
                }
            }
        }
    }

    /// The pools' energy in each column, with the pools held in these states.
    pub fn energy_in(&self, [x, states]: [&[f32]; 2], drives: &[Drives]) -> Vec<f64> {
        use rayon::prelude::*;
        let batch = drives[0].gain.len();
        let of_column = |column: usize| {
            let x = Vec::from_iter(x[column..].iter().step_by(batch).copied());
            let state = |node: usize| states[node * batch + column] as usize;
            let of_node = |node: &Node| {
                let (unit, sites, Drives { gain, threshold, weight }) =
                    (state(node.index), self.sites(node), &drives[node.group]);
                let wires = self.wires(node)[unit * sites.len()..].iter().zip(sites);
                let overlap: f32 = wires.map(|(wire, &site)| wire * x[site as usize]).sum();
                let row = (node.pool * node.units.len() + unit) * node.messages.len();
                let link = node
                    .parent
                    .map_or(0.0, |parent| self.statics[node.group].links[row + state(parent)]);
                let input = gain[column] * overlap + threshold[column] * self.level_of(node)[unit];
                -f64::from(weight[column]) * f64::from(input + self.bias(node)[unit] + link)
            };
            self.kernels.forest.nodes.iter().map(of_node).sum()
        };
        (0..batch).into_par_iter().with_min_len(LANES).map(of_column).collect()
    }
}

/// Four of these transpose the matrix.
#[inline(always)]
fn shuffled<S: Simd>(rows: [f32x16<S>; LANES]) -> [f32x16<S>; LANES] {
    let mut mixed = rows;
    for row in 0..LANES / 2 {
        (mixed[2 * row], mixed[2 * row + 1]) = rows[row].interleave(rows[row + LANES / 2]);
    }
    mixed
}

/// The first unit at which the running sum of the probabilities reaches the lot. Adds `share` to its row of `on`.
#[inline(always)]
fn choose<S: Simd>(
    simd: S,
    inputs: &mut [Row<1>],
    lots: f32x16<S>,
    share: f32,
    on: &mut [Lanes],
) -> [u32; LANES] {
    /// Rarer than the smallest lot.
    const CUTOFF: f32 = -25.0;
    let [sum, _] = powers(simd, inputs, CUTOFF);
    let (goal, zero, one) = (sum * Wide([lots]), Wide::splat(simd, 0.0), Wide::splat(simd, 1.0));
    let (mut running, mut passed, mut was_short) = (zero, zero, one);
    for (power, on) in inputs.iter().zip(on.as_chunks_mut().0) {
        running = running + Wide::load(simd, power);
        let is_short = running.below(goal, one, zero);
        (was_short - is_short).mul_add(Wide::splat(simd, share), Wide::load(simd, on)).store(on);
        (passed, was_short) = (passed + is_short, is_short);
    }
    fearless_simd::u32x16::truncate_from(passed.0[0].min(inputs.len() as f32 - 1.0)).to_array()
}
