//! Where the hidden units settle on one strip: one pass up the links and one down.

use fearless_simd::{dispatch, f32x16, prelude::*};

use super::forest::{Grove, Node};
use super::lanes::{Jet, Line};
use super::products::multiply;
use super::{Circuit, StripDrives};

/// The state of a grove, in borrowed memory. The first four have an entry for each unit.
pub(super) struct Settled<'a, const D: usize> {
    /// W · x
    pub overlap: &'a mut [[Line; D]],
    /// What a unit's children add to its input.
    pub inflow: &'a mut [[Line; D]],
    /// Its activity if it had no parent.
    pub share: &'a mut [[Line; D]],
    pub activity: &'a mut [[Line; D]],
    /// Σₖ shareₖ exp Vₖₘ for each unit m of a pool's parent.
    pub support: &'a mut [[Line; D]],
    /// For each pool, log Σ exp of its inputs.
    pub total: &'a mut [[Line; D]],
}

impl<'a, const D: usize> Settled<'a, D> {
    pub fn lines(grove: &Grove) -> usize {
        D * (4 * grove.units + grove.supports + grove.nodes.len())
    }

    pub fn within(memory: &'a mut [Line], grove: &Grove) -> Self {
        let (overlap, rest) = memory.as_chunks_mut().0.split_at_mut(grove.units);
        let (inflow, rest) = rest.split_at_mut(grove.units);
        let (share, rest) = rest.split_at_mut(grove.units);
        let (activity, rest) = rest.split_at_mut(grove.units);
        let (support, total) = rest.split_at_mut(grove.supports);
        Self { overlap, inflow, share, activity, support, total }
    }
}

impl Circuit<'_> {
    /// Each product is a function of its own, so that its loop has all the registers.
    pub(super) fn multiply<const D: usize, const TRANSPOSED: bool>(
        &self,
        matrix: &[f32],
        input: &[[Line; D]],
        output: &mut [[Line; D]],
    ) {
        dispatch!(self.level, simd => multiply::<_, D, TRANSPOSED>(simd, matrix, input, output));
    }

    /// `x` has an entry for each oscillator.
    pub(super) fn settle<const D: usize>(
        &self,
        grove: &Grove,
        x: &[[Line; D]],
        drives: &[StripDrives],
        state: &mut Settled<D>,
    ) {
        let mut scratch: Vec<[Line; D]> = Vec::new();
        state.inflow.fill([Line::default(); D]);
        for (index, node) in grove.nodes.iter().enumerate().rev() {
            scratch.clear();
            scratch.extend(self.sites(node).iter().map(|&site| x[site as usize]));
            let overlap = &mut state.overlap[node.units.clone()];
            self.multiply::<D, false>(self.wires(node), &scratch, overlap);
            dispatch!(self.level, simd => self.compete(simd, index, node, drives, state));
            if let Some((parent, units)) = &node.parent {
                let support = &mut state.support[node.supports.clone()];
                self.multiply::<D, true>(
                    self.odds(node),
                    &state.share[node.units.clone()],
                    support,
                );
                let weights = [&drives[node.group].weight, &drives[*parent].weight];
                let inflow = &mut state.inflow[units.clone()];
                dispatch!(self.level, simd => send_up(simd, support, weights, inflow));
            }
        }
        for node in &grove.nodes {
            let share = &state.share[node.units.clone()];
            let Some((_, units)) = &node.parent else {
                state.activity[node.units.clone()].copy_from_slice(share);
                continue;
            };
            scratch.resize(units.len(), [Line::default(); D]);
            let (parent, support) =
                (&state.activity[units.clone()], &state.support[node.supports.clone()]);
            dispatch!(self.level, simd => divide(simd, parent, support, &mut scratch));
            let activity = &mut state.activity[node.units.clone()];
            self.multiply::<D, false>(self.odds(node), &scratch, activity);
            dispatch!(self.level, simd => weigh(simd, share, activity));
        }
    }

    /// The softmax of one pool's inputs.
    #[inline(always)]
    fn compete<S: Simd, const D: usize>(
        &self,
        simd: S,
        index: usize,
        node: &Node,
        drives: &[StripDrives],
        state: &mut Settled<D>,
    ) {
        let gain = drives[node.group].gain.load(simd);
        let threshold = drives[node.group].threshold.load(simd);
        let share = &mut state.share[node.units.clone()];
        let inputs =
            state.overlap[node.units.clone()].iter().zip(&state.inflow[node.units.clone()]);
        let constants = self.level_of(node).iter().zip(self.bias(node));
        let mut highest = f32x16::splat(simd, f32::MIN);
        for (slot, ((overlap, inflow), (&level, &bias))) in
            share.iter_mut().zip(inputs.zip(constants))
        {
            let input = (Jet::load(simd, overlap).scaled(gain) + Jet::load(simd, inflow))
                .shifted(threshold.mul_add(level, bias));
            highest = highest.max(input.value());
            input.store(slot);
        }
        let mut sum = Jet::zero(simd);
        for slot in share.iter_mut() {
            let odds = Jet::load(simd, slot).shifted(-highest).exp(simd, self.cutoff(node));
            sum = sum + odds;
            odds.store(slot);
        }
        let inverse = sum.recip();
        for slot in share {
            (Jet::load(simd, slot) * inverse).store(slot);
        }
        sum.ln().shifted(highest).store(&mut state.total[index]);
    }
}

#[inline(always)]
fn send_up<S: Simd, const D: usize>(
    simd: S,
    support: &[[Line; D]],
    [own, parent]: [&Line; 2],
    inflow: &mut [[Line; D]],
) {
    let ratio = own.load(simd) / parent.load(simd);
    for (support, inflow) in support.iter().zip(inflow) {
        (Jet::load(simd, support).ln().scaled(ratio) + Jet::load(simd, inflow)).store(inflow);
    }
}

#[inline(always)]
fn divide<S: Simd, const D: usize>(
    simd: S,
    above: &[[Line; D]],
    below: &[[Line; D]],
    quotient: &mut [[Line; D]],
) {
    for ((above, below), quotient) in above.iter().zip(below).zip(quotient) {
        (Jet::load(simd, above) * Jet::load(simd, below).recip()).store(quotient);
    }
}

#[inline(always)]
fn weigh<S: Simd, const D: usize>(simd: S, share: &[[Line; D]], activity: &mut [[Line; D]]) {
    const NEGLIGIBLE: f32 = 1e-12;
    for (share, activity) in share.iter().zip(activity) {
        (Jet::load(simd, share) * Jet::load(simd, activity))
            .flushed(simd, NEGLIGIBLE)
            .store(activity);
    }
}
