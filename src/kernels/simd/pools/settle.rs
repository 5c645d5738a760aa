//! The steps by which one pool settles on one strip: two on the way up the links, and one down.

use fearless_simd::{dispatch, f32x16, prelude::*};

use super::forest::Node;
use super::lanes::{Jet, Lanes};
use super::products::multiply;
use super::{Circuit, Strip, StripDrives};

/// One entry for each unit or site.
pub(super) type Rows<const D: usize> = [[Lanes; D]];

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
    /// log Σ exp of its inputs. `incoming` is what its children add, and is empty if it has none.
    pub(super) fn compete<const D: usize>(
        &self,
        node: &Node,
        drives: &StripDrives,
        [overlap, incoming]: [&Rows<D>; 2],
        share: &mut Rows<D>,
    ) -> [Lanes; D] {
        let constants = [self.level_of(node), self.bias(node)];
        let cutoff = self.statics[node.group].cutoff;
        dispatch!(self.level, simd => softmax(simd, drives, constants, [overlap, incoming], cutoff, share))
    }

    /// Σₖ shareₖ exp Vₖₘ for each unit m of the parent.
    pub(super) fn message<const D: usize>(
        &self,
        node: &Node,
        share: &Rows<D>,
        message: &mut Rows<D>,
    ) {
        self.multiply::<D, true>(self.exp_links(node), share, message);
    }

    /// Adds a child's message to its parent's incoming.
    pub(super) fn send_up<const D: usize>(
        &self,
        [child, parent]: [&StripDrives; 2],
        message: &Rows<D>,
        incoming: &mut Rows<D>,
    ) {
        dispatch!(self.level, simd => add_logarithms(simd, message, [&child.weight, &parent.weight], incoming));
    }

    /// The activities, given the parent's. `message` becomes the parent's activities over it.
    pub(super) fn hand_down<const D: usize>(
        &self,
        node: &Node,
        [parent, share]: [&Rows<D>; 2],
        message: &mut Rows<D>,
        activity: &mut Rows<D>,
    ) {
        if parent.is_empty() {
            return activity.copy_from_slice(share);
        }
        dispatch!(self.level, simd => divide(simd, parent, message));
        self.multiply::<D, false>(self.exp_links(node), message, activity);
        dispatch!(self.level, simd => weigh(simd, share, activity));
    }
}

#[inline(always)]
fn softmax<S: Simd, const D: usize>(
    simd: S,
    drives: &StripDrives,
    [levels, biases]: [&[f32]; 2],
    [overlap, incoming]: [&Rows<D>; 2],
    cutoff: f32,
    share: &mut Rows<D>,
) -> [Lanes; D] {
    let (gain, threshold) = (drives.gain.load(simd), drives.threshold.load(simd));
    let mut highest = f32x16::splat(simd, f32::MIN);
    for unit in 0..share.len() {
        let resting = threshold.mul_add(levels[unit], biases[unit]);
        let mut input = Jet::load(simd, &overlap[unit]).scaled(gain).shifted(resting);
        if let Some(incoming) = incoming.get(unit) {
            input = input + Jet::load(simd, incoming);
        }
        highest = highest.max(input.value());
        input.store(&mut share[unit]);
    }
    let mut sum = Jet::zero(simd);
    for slot in share.iter_mut() {
        let power = Jet::load(simd, slot).shifted(-highest).exp(simd, cutoff);
        sum = sum + power;
        power.store(slot);
    }
    let inverse = sum.recip();
    for slot in share {
        (Jet::load(simd, slot) * inverse).store(slot);
    }
    let mut total = [Lanes::default(); D];
    sum.ln().shifted(highest).store(&mut total);
    total
}

#[inline(always)]
fn add_logarithms<S: Simd, const D: usize>(
    simd: S,
    message: &Rows<D>,
    [own, parent]: [&Lanes; 2],
    incoming: &mut Rows<D>,
) {
    let ratio = own.load(simd) / parent.load(simd);
    for (message, incoming) in message.iter().zip(incoming) {
        (Jet::load(simd, message).ln().scaled(ratio) + Jet::load(simd, incoming)).store(incoming);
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
