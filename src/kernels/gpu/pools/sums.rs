//! The sums of the pools' rule, from a workspace that has settled.

use burn_cubecl::cubecl::{self, prelude::*};

use super::args::{KernelArgs, emphasis, gain, in_batch, row_of_sums, threshold, weight};
use super::dual::{Dual, last, logarithm, over, read, times};
use super::forest::{Group, LEVEL, LINE_ROW, LINKS, WIRES, above, group_at, part_at, word};
use crate::kernels::gpu::device::entry;

/// A thread for each place on the layout. Later pieces of a batch add to the first one's sums.
#[cube(launch)]
pub(super) fn of_all(
    args: &KernelArgs,
    workspace: &[f32],
    x: &[f32],
    nudge: &[f32],
    sums: &mut [f32],
) {
    let at = entry();
    if at < args.map.drives + 3 * args.map.groups * args.map.stride {
        let (group, part) = (group_at(&args.map, at), part_at(&args.map, at));
        let mut sum = 0.0f32;
        if args.first > 0 {
            sum = sums[at];
        }
        if at >= args.map.drives {
            sum += of_line(args, workspace, at - args.map.drives);
        } else if part == LINKS {
            sum += args.values[at] * of_link(args, workspace, &group, at - group.exp_links);
        } else if part == WIRES {
            sum += of_wire(args, workspace, &group, at - group.wires, x, nudge);
        } else {
            let unit = at - select(part == LEVEL, group.level, group.bias);
            sum += of_unit(args, workspace, &group, unit, part == LEVEL);
        }
        sums[at] = sum;
    }
}

/// The factor that a unit's activity has in every sum.
#[cube]
fn weighted(args: &KernelArgs, workspace: &[f32], group: &Group, state: usize) -> f32 {
    -emphasis(args, workspace, state) * weight(args, workspace, group, state)
}

/// None for a unit that stands for the gap after its group's values.
#[cube]
fn states_of(args: &KernelArgs, group: &Group, unit: usize) -> usize {
    select(unit < group.pools * group.units, args.states, 0usize)
}

#[cube]
fn of_wire(
    args: &KernelArgs,
    workspace: &[f32],
    group: &Group,
    wire: usize,
    x: &[f32],
    nudge: &[f32],
) -> f32 {
    let unit = wire / group.width;
    let pool = min(unit / group.units, group.pools - 1);
    let site = word(&args.map, group.sites + pool * group.width + wire % group.width);
    let mut sum = 0.0f32;
    for state in 0..states_of(args, group, unit) {
        let at = in_batch(args, site, state);
        let activity = read(args, workspace, group.activity + unit, state);
        let product = last(args, times(activity, Dual { value: x[at], derivative: nudge[at] }));
        sum +=
            weighted(args, workspace, group, state) * gain(args, workspace, group, state) * product;
    }
    sum
}

#[cube]
fn of_unit(
    args: &KernelArgs,
    workspace: &[f32],
    group: &Group,
    unit: usize,
    is_level: bool,
) -> f32 {
    let mut sum = 0.0f32;
    for state in 0..states_of(args, group, unit) {
        let activity = last(args, read(args, workspace, group.activity + unit, state));
        let factor = select(is_level, threshold(args, workspace, group, state), 1.0f32);
        sum += factor * weighted(args, workspace, group, state) * activity;
    }
    sum
}

/// Without the factor exp V.
#[cube]
fn of_link(args: &KernelArgs, workspace: &[f32], group: &Group, at: usize) -> f32 {
    let (unit, link) = (at / group.links, at % group.links);
    let pool = min(unit / group.units, group.pools - 1);
    let parent = above(&args.map, group, pool);
    let mut sum = 0.0f32;
    for state in 0..states_of(args, group, unit) {
        let message = read(args, workspace, group.message + pool * group.links + link, state);
        let wanted = over(read(args, workspace, parent + link, state), message);
        let product = last(args, times(read(args, workspace, group.share + unit, state), wanted));
        sum += weighted(args, workspace, group, state) * product;
    }
    sum
}

#[cube]
fn of_line(args: &KernelArgs, workspace: &[f32], at: usize) -> f32 {
    let (row, line) = (row_of_sums(args, at / args.map.stride), at % args.map.stride);
    let mut sum = 0.0f32;
    for state in 0..args.states {
        if usize::cast_from(workspace[LINE_ROW * args.states + state]) == line {
            sum += workspace[row * args.states + state];
        }
    }
    sum
}

/// Leaves a pool's three sums in its totals.
#[cube]
pub(super) fn of_drives(
    args: &KernelArgs,
    workspace: &mut [f32],
    group: &Group,
    pool: usize,
    state: usize,
) {
    let mut of_gain = 0.0f32;
    let mut of_threshold = 0.0f32;
    let mut total = 0.0f32;
    total += last(args, read(args, &*workspace, group.totals + 3 * pool, state));
    for unit in pool * group.units..(pool + 1) * group.units {
        let overlap = read(args, &*workspace, group.overlap + unit, state);
        let incoming = read(args, &*workspace, group.incoming + unit, state);
        let row = group.activity + unit;
        of_gain += last(args, times(read(args, &*workspace, row, state), overlap));
        of_threshold +=
            args.values[group.level + unit] * last(args, read(args, &*workspace, row, state));
        total -= last(args, times(read(args, &*workspace, row, state), incoming));
    }
    for link in 0..group.links {
        let parent = read(args, &*workspace, above(&args.map, group, pool) + link, state);
        let message = read(args, &*workspace, group.message + pool * group.links + link, state);
        total += last(args, times(parent, logarithm(message)));
    }
    let (factor, emphasis) =
        (weighted(args, &*workspace, group, state), emphasis(args, &*workspace, state));
    let at = (group.totals + 3 * pool) * args.states + state;
    workspace[at] = factor * of_gain;
    workspace[at + args.states] = factor * of_threshold;
    workspace[at + 2 * args.states] = -emphasis * total;
}

/// Adds up one of those three.
#[cube]
pub(super) fn over_pools(
    args: &KernelArgs,
    workspace: &mut [f32],
    group: &Group,
    which: usize,
    state: usize,
) {
    let mut sum = 0.0f32;
    for pool in 0..group.pools {
        sum += workspace[(group.totals + 3 * pool + which) * args.states + state];
    }
    workspace[row_of_sums(args, which * args.map.groups + group.index) * args.states + state] = sum;
}
