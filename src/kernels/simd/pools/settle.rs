//! The steps by which one pool settles on one strip: two on the way up the links, and one down.

use fearless_simd::{dispatch, f32x16, prelude::*};

use super::forest::Node;
use super::lanes::{Jet, Line};
use super::products::multiply;
use super::{Circuit, Strip, StripDrives};

/// One entry for each unit or site.
pub(super) type Rows<const D: usize> = [[Line; D]];

impl Circuit<'_> {
    /// Each product is a function of its own, so that its loop has all the registers.
    pub(super) fn multiply<const D: usize, const TRANSPOSED: bool>(
        &self,
        matrix: &[f32],
        input: &Rows<D>,
        output: &mut Rows<D>,
    ) {
        dispatch!(self.level, simd => multiply::<_, D, TRANSPOSED>(simd, matrix, input, output));
    }

    /// W · x. `patch` is room for the pool's sites.
    pub(super) fn overlap<const D: usize>(
        &self,
        node: &Node,
        strip: &Strip<D>,
        patch: &mut Rows<D>,
        overlap: &mut Rows<D>,
    ) {
        let sites = self.sites(node);
        dispatch!(self.level, simd => for (slot, &site) in patch.iter_mut().zip(sites) {
            Jet::load(simd, &strip.x[site as usize]).store(slot);
        });
        self.multiply::<D, false>(self.wires(node), &patch[..sites.len()], overlap);
    }

    /// Fills `share`, the activities that the pool would have without a parent, and returns
    /// log Σ exp of its inputs. `inflow` is what its children add, and is empty if it has none.
    pub(super) fn compete<const D: usize>(
        &self,
        node: &Node,
        drives: &StripDrives,
        [overlap, inflow]: [&Rows<D>; 2],
        share: &mut Rows<D>,
    ) -> [Line; D] {
        let constants = [self.level_of(node), self.bias(node)];
        let cutoff = self.statics[node.group].cutoff;
        dispatch!(self.level, simd => softmax(simd, drives, constants, [overlap, inflow], cutoff, share))
    }

    /// Σₖ shareₖ exp Vₖₘ for each unit m of the parent.
    pub(super) fn support<const D: usize>(
        &self,
        node: &Node,
        share: &Rows<D>,
        support: &mut Rows<D>,
    ) {
        self.multiply::<D, true>(self.odds(node), share, support);
    }

    /// Adds a child's message to its parent's inflow.
    pub(super) fn send_up<const D: usize>(
        &self,
        [child, parent]: [&StripDrives; 2],
        support: &Rows<D>,
        inflow: &mut Rows<D>,
    ) {
        dispatch!(self.level, simd => add_logarithms(simd, support, [&child.weight, &parent.weight], inflow));
    }

    /// The activities, given the parent's. `support` becomes the parent's activities over it.
    pub(super) fn hand_down<const D: usize>(
        &self,
        node: &Node,
        [parent, share]: [&Rows<D>; 2],
        support: &mut Rows<D>,
        activity: &mut Rows<D>,
    ) {
        if parent.is_empty() {
            return activity.copy_from_slice(share);
        }
        dispatch!(self.level, simd => divide(simd, parent, support));
        self.multiply::<D, false>(self.odds(node), support, activity);
        dispatch!(self.level, simd => weigh(simd, share, activity));
    }
}

#[inline(always)]
fn softmax<S: Simd, const D: usize>(
    simd: S,
    drives: &StripDrives,
    [levels, biases]: [&[f32]; 2],
    [overlap, inflow]: [&Rows<D>; 2],
    cutoff: f32,
    share: &mut Rows<D>,
) -> [Line; D] {
    let (gain, threshold) = (drives.gain.load(simd), drives.threshold.load(simd));
    let mut highest = f32x16::splat(simd, f32::MIN);
    for unit in 0..share.len() {
        let resting = threshold.mul_add(levels[unit], biases[unit]);
        let mut input = Jet::load(simd, &overlap[unit]).scaled(gain).shifted(resting);
        if let Some(inflow) = inflow.get(unit) {
            input = input + Jet::load(simd, inflow);
        }
        highest = highest.max(input.value());
        input.store(&mut share[unit]);
    }
    let mut sum = Jet::zero(simd);
    for slot in share.iter_mut() {
        let odds = Jet::load(simd, slot).shifted(-highest).exp(simd, cutoff);
        sum = sum + odds;
        odds.store(slot);
    }
    let inverse = sum.recip();
    for slot in share {
        (Jet::load(simd, slot) * inverse).store(slot);
    }
    let mut total = [Line::default(); D];
    sum.ln().shifted(highest).store(&mut total);
    total
}

#[inline(always)]
fn add_logarithms<S: Simd, const D: usize>(
    simd: S,
    support: &Rows<D>,
    [own, parent]: [&Line; 2],
    inflow: &mut Rows<D>,
) {
    let ratio = own.load(simd) / parent.load(simd);
    for (support, inflow) in support.iter().zip(inflow) {
        (Jet::load(simd, support).ln().scaled(ratio) + Jet::load(simd, inflow)).store(inflow);
    }
}

#[inline(always)]
fn divide<S: Simd, const D: usize>(simd: S, above: &Rows<D>, below: &mut Rows<D>) {
    for (above, below) in above.iter().zip(below) {
        (Jet::load(simd, above) * Jet::load(simd, below).recip()).store(below);
    }
}

#[inline(always)]
fn weigh<S: Simd, const D: usize>(simd: S, share: &Rows<D>, activity: &mut Rows<D>) {
    const NEGLIGIBLE: f32 = 1e-12;
    for (share, activity) in share.iter().zip(activity) {
        (Jet::load(simd, share) * Jet::load(simd, activity))
            .flushed(simd, NEGLIGIBLE)
            .store(activity);
    }
}
