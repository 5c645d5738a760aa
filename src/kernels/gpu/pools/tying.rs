//! The GPU's form of [`Tying`](crate::kernels::Tying), which states the formulas: one launch each way.

use burn::tensor::Tensor;
use burn_cubecl::cubecl::{self, prelude::*};

use super::forest::{GAIN, LEVEL, LINKS, Map, THRESHOLD, WEIGHT, WIRES, group_at, part_at};
use crate::kernels::gpu::GpuKernels;
use crate::kernels::gpu::card::{Buffer, entry, line};
use crate::kernels::shelf::ALIGNMENT;
use crate::kernels::tying::{self, VISIBLE};
use crate::model::{Kind, Values};

const LEVEL_UNIT: f32 = tying::LEVEL_UNIT as f32;
const THRESHOLD_UNIT: f32 = tying::THRESHOLD_UNIT as f32;

impl GpuKernels {
    /// The result holds the shelf, each of [`VISIBLE`], and zeros for the oscillators' own kinds.
    pub(in crate::kernels::gpu) fn untied(&self, knobs: Tensor<1>, natural: Tensor<1>) -> Values {
        let (shelf, sites) = (&self.forest.shelf, self.topology.oscillators());
        let span = (sites * shelf.lines).next_multiple_of(ALIGNMENT);
        let zeros = shelf.length + VISIBLE.len() * span;
        let (physical, (count, dim)) = (self.card.empty(zeros + sites), line(zeros + sites));
        let tied = self.tied(knobs, natural);
        untie::launch(&self.card.client, count, dim, tied, physical.arg(), span);
        let mut values = super::views(&physical, &shelf.spots);
        for (index, kind) in VISIBLE.into_iter().enumerate() {
            let own = physical.part(shelf.length + index * span, [sites * shelf.lines]);
            values.insert(kind.name().to_owned(), own);
        }
        values.extend(Kind::LOCAL.map(|kind| (kind.name().into(), physical.part(zeros, [sites]))));
        values
    }

    pub(in crate::kernels::gpu) fn pulled_back(
        &self,
        knobs: Tensor<1>,
        natural: Tensor<1>,
        gradient: &Values,
    ) -> Tensor<1> {
        let ([length], card) = (knobs.dims(), &self.card);
        let of_pools = self.stocked(&self.forest.shelf.spots, |name| gradient[name].clone());
        let [of_alpha, of_f_ext] = VISIBLE.map(|kind| card.adopt(gradient[kind.name()].clone()));
        let physical = SlopesLaunch::new(of_pools.arg(), of_alpha.arg(), of_f_ext.arg());
        let (slopes, (count, dim)) = (card.empty(length), line(length));
        let tied = self.tied(knobs, natural);
        pull_back::launch(&card.client, count, dim, tied, physical, slopes.arg());
        slopes.tensor([length])
    }

    fn tied(&self, knobs: Tensor<1>, natural: Tensor<1>) -> TiedLaunch {
        let [knobs, natural] = [knobs, natural].map(|tensor| Buffer::of(tensor).arg());
        TiedLaunch::new(self.forest.map(), knobs, natural, self.forest.shelf.length)
    }
}

#[derive(CubeType, CubeLaunch)]
struct Tied {
    map: Map,
    knobs: Box<[f32]>,
    natural: Box<[f32]>,
    /// Where the shelf ends.
    visible: usize,
}

/// The gradient in the physical knobs.
#[derive(CubeType, CubeLaunch)]
struct Slopes {
    shelf: Box<[f32]>,
    alpha: Box<[f32]>,
    f_ext: Box<[f32]>,
}

#[cube]
fn place(tied: &Tied, which: usize, group: usize, slice: usize) -> usize {
    tied.map.drives + (which * tied.map.groups + group) * tied.map.stride + slice
}

#[cube]
fn natural(tied: &Tied, at: usize) -> f32 {
    tied.natural[at - tied.map.drives]
}

/// L
#[cube]
fn exponent(tied: &Tied, group: usize, slice: usize) -> f32 {
    let mut sum = 0.0f32;
    for earlier in 1..slice + 1 {
        sum += tied.knobs[place(tied, GAIN, group, earlier)];
    }
    LEVEL_UNIT * tied.knobs[place(tied, GAIN, group, 0usize)] + sum
}

#[cube]
fn drive(tied: &Tied, which: usize, group: usize, slice: usize, exponent: f32) -> f32 {
    let at = place(tied, which, group, slice);
    let shift = select(which == THRESHOLD, THRESHOLD_UNIT * tied.knobs[at], 0.0f32);
    let exponent = select(which == WEIGHT, tied.knobs[at] - exponent, exponent);
    natural(tied, at) * exponent.exp() * (1.0 + shift)
}

#[cube(launch)]
fn untie(tied: &Tied, physical: &mut [f32], span: usize) {
    let (at, map) = (entry(), &tied.map);
    let mut value = 0.0f32;
    if at >= tied.visible {
        let (kind, slice) = ((at - tied.visible) / span, (at - tied.visible) % span % map.lines);
        if kind < 2 {
            let own = tied.visible + kind * map.stride + slice;
            let resting = natural(tied, tied.visible + 2 * map.stride + slice);
            value = select(kind == 0, resting, 0.0f32) + natural(tied, own) * tied.knobs[own];
        }
    } else if at >= map.drives {
        let (index, slice) = ((at - map.drives) / map.stride, (at - map.drives) % map.stride);
        let (which, group) = (index / map.groups, index % map.groups);
        value = drive(tied, which, group, slice, exponent(tied, group, slice));
    } else if part_at(map, at) == LEVEL {
        let group = group_at(map, at);
        let unit = min(at - group.level, group.pools * group.units - 1);
        for wire in unit * group.width..(unit + 1) * group.width {
            value -= 0.5 * tied.knobs[group.wires + wire] * tied.knobs[group.wires + wire];
        }
    } else {
        value = tied.knobs[at];
    }
    if at < physical.len() {
        physical[at] = value;
    }
}

/// The levels' places and the gaps get zero, which leaves them as they are.
#[cube(launch)]
fn pull_back(tied: &Tied, physical: &Slopes, slopes: &mut [f32]) {
    let (at, map) = (entry(), &tied.map);
    if at < slopes.len() {
        let mut slope = 0.0f32;
        if at >= map.drives {
            let (index, slice) = ((at - map.drives) / map.stride, (at - map.drives) % map.stride);
            if slice < map.lines && at >= tied.visible {
                for own in range_stepped(slice, physical.alpha.len(), map.lines) {
                    slope +=
                        select(index == 3 * map.groups, physical.alpha[own], physical.f_ext[own]);
                }
                slope *= natural(tied, at);
            } else if slice < map.lines {
                slope =
                    through_drives(tied, physical, index / map.groups, index % map.groups, slice);
            }
        } else {
            let (group, part) = (group_at(map, at), part_at(map, at));
            let mut unit = at - group.bias;
            if part == LINKS {
                unit = (at - group.odds) / group.links;
            } else if part == WIRES {
                unit = (at - group.wires) / group.width;
            }
            if part != LEVEL && unit < group.pools * group.units {
                let of_level = select(part == WIRES, physical.shelf[group.level + unit], 0.0f32);
                slope = physical.shelf[at] - of_level * tied.knobs[at];
            }
        }
        slopes[at] = slope;
    }
}

/// The slope in a drive's logarithm.
#[cube]
fn in_log(
    tied: &Tied,
    physical: &Slopes,
    which: usize,
    group: usize,
    slice: usize,
    exponent: f32,
) -> f32 {
    physical.shelf[place(tied, which, group, slice)] * drive(tied, which, group, slice, exponent)
}

#[cube]
fn through_drives(tied: &Tied, physical: &Slopes, which: usize, group: usize, slice: usize) -> f32 {
    let at = place(tied, which, group, slice);
    let mut sum = 0.0f32;
    let mut level = 0.0f32;
    level += exponent(tied, group, slice);
    if which == THRESHOLD {
        sum = physical.shelf[at] * THRESHOLD_UNIT * natural(tied, at) * level.exp();
    } else if which == WEIGHT {
        sum = in_log(tied, physical, WEIGHT, group, slice, level);
    } else {
        for later in slice..tied.map.lines {
            level += select(later > slice, tied.knobs[place(tied, GAIN, group, later)], 0.0f32);
            sum += in_log(tied, physical, GAIN, group, later, level)
                + in_log(tied, physical, THRESHOLD, group, later, level)
                - in_log(tied, physical, WEIGHT, group, later, level);
        }
        sum *= select(slice == 0, LEVEL_UNIT, 1.0f32);
    }
    sum
}
