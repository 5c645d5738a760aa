//! The units' activities, their force and their energy, as
//! [`Pools::settle`](crate::model::terms::Pools) has them.

use burn_cubecl::cubecl::{self, prelude::*};

use super::args::{KernelArgs, gain, in_batch, threshold, weight};
use super::dual::{Dual, logarithm, over, read, times, write};
use super::forest::{DRIVE_ROWS, Group, above, group_of, word};
use crate::kernels::gpu::device::{column, entry, row};
use crate::kernels::gpu::force::blended;

/// What the units settle to.
#[derive(CubeType, CubeLaunch)]
pub(super) struct Setting {
    x: Box<[f32]>,
    nudge: Box<[f32]>,
    /// Two rows like those of `x`: each state's line, and its emphasis.
    labels: Box<[f32]>,
    /// The drives' part of the layout, for one slice or for two.
    drives: Box<[f32]>,
    /// Where the last slice starts, and its share.
    late: usize,
    share: f32,
}

/// Fills one of the workspace's first rows.
#[cube]
pub(super) fn set(
    args: &KernelArgs,
    setting: &Setting,
    workspace: &mut [f32],
    row: usize,
    state: usize,
) {
    if row < DRIVE_ROWS {
        workspace[row * args.states + state] = setting.labels[in_batch(args, row, state)];
    } else {
        let line = usize::cast_from(setting.labels[args.first + state]);
        let at = (row - DRIVE_ROWS) * args.map.stride + line;
        workspace[row * args.states + state] =
            blended(&setting.drives, at, setting.late, setting.share);
    }
}

/// It also clears the incoming.
#[cube]
pub(super) fn overlap(
    args: &KernelArgs,
    setting: &Setting,
    workspace: &mut [f32],
    group: &Group,
    unit: usize,
    state: usize,
) {
    let sites = group.sites + unit / group.units * group.width;
    let mut value = 0.0f32;
    let mut derivative = 0.0f32;
    for place in 0..group.width {
        let wire = args.values[group.wires + unit * group.width + place];
        let at = in_batch(args, word(&args.map, sites + place), state);
        value += wire * setting.x[at];
        if comptime![args.dual] {
            derivative += wire * setting.nudge[at];
        }
    }
    write(args, workspace, group.overlap + unit, state, Dual { value, derivative });
    write(
        args,
        workspace,
        group.incoming + unit,
        state,
        Dual { value: 0.0f32, derivative: 0.0f32 },
    );
}

/// The rows of the shares hold the inputs meanwhile.
#[cube]
pub(super) fn compete(
    args: &KernelArgs,
    workspace: &mut [f32],
    group: &Group,
    pool: usize,
    state: usize,
) {
    let first = pool * group.units;
    let gain = gain(args, &*workspace, group, state);
    let threshold = threshold(args, &*workspace, group, state);
    let mut highest = f32::min_value();
    for unit in first..first + group.units {
        let overlap = read(args, &*workspace, group.overlap + unit, state);
        let incoming = read(args, &*workspace, group.incoming + unit, state);
        let resting = threshold * args.values[group.level + unit] + args.values[group.bias + unit];
        let value = gain * overlap.value + resting + incoming.value;
        highest = max(highest, value);
        let input = Dual { value, derivative: gain * overlap.derivative + incoming.derivative };
        write(args, workspace, group.share + unit, state, input);
    }
    let mut sum = 0.0f32;
    let mut rise = 0.0f32;
    for unit in first..first + group.units {
        let input = read(args, &*workspace, group.share + unit, state);
        let power = (input.value - highest).exp();
        sum += power;
        rise += power * input.derivative;
    }
    let derivative = rise / sum;
    for unit in first..first + group.units {
        let input = read(args, &*workspace, group.share + unit, state);
        let value = (input.value - highest).exp() / sum;
        let share = Dual { value, derivative: value * (input.derivative - derivative) };
        write(args, workspace, group.share + unit, state, share);
    }
    write(
        args,
        workspace,
        group.totals + 3 * pool,
        state,
        Dual { value: highest + sum.ln(), derivative },
    );
}

/// What one of the parent's units gets from the group.
#[cube]
pub(super) fn send_up(
    args: &KernelArgs,
    workspace: &mut [f32],
    group: &Group,
    target: usize,
    state: usize,
) {
    let parent = group_of(&args.map, group.parent);
    let (list, link) = (group.children + target / group.links, target % group.links);
    let ratio = weight(args, &*workspace, group, state) / weight(args, &*workspace, &parent, state);
    let before = read(args, &*workspace, parent.incoming + target, state);
    let mut incoming = before.value;
    let mut rise = before.derivative;
    for child in word(&args.map, list)..word(&args.map, list + 1) {
        let pool = word(&args.map, group.children + child);
        let mut value = 0.0f32;
        let mut derivative = 0.0f32;
        for unit in pool * group.units..(pool + 1) * group.units {
            let share = read(args, &*workspace, group.share + unit, state);
            let exp_links = args.values[group.exp_links + unit * group.links + link];
            value += exp_links * share.value;
            derivative += exp_links * share.derivative;
        }
        write(
            args,
            workspace,
            group.message + pool * group.links + link,
            state,
            Dual { value, derivative },
        );
        let sent = logarithm(Dual { value, derivative });
        incoming += ratio * sent.value;
        rise += ratio * sent.derivative;
    }
    write(
        args,
        workspace,
        parent.incoming + target,
        state,
        Dual { value: incoming, derivative: rise },
    );
}

#[cube]
pub(super) fn send_down(
    args: &KernelArgs,
    workspace: &mut [f32],
    group: &Group,
    unit: usize,
    state: usize,
) {
    let pool = unit / group.units;
    let parent = above(&args.map, group, pool);
    let mut value = 0.0f32;
    let mut derivative = 0.0f32;
    for link in 0..group.links {
        let message = read(args, &*workspace, group.message + pool * group.links + link, state);
        let wanted = over(read(args, &*workspace, parent + link, state), message);
        let exp_links = args.values[group.exp_links + unit * group.links + link];
        value += exp_links * wanted.value;
        derivative += exp_links * wanted.derivative;
    }
    let activity =
        times(read(args, &*workspace, group.share + unit, state), Dual { value, derivative });
    write(args, workspace, group.activity + unit, state, activity);
}

/// A thread for each oscillator and state.
#[cube(launch)]
pub(super) fn pull(args: &KernelArgs, workspace: &[f32], force: &mut [f32], sites: usize) {
    let (map, site, state) = (&args.map, row(), column());
    let at = in_batch(args, site, state);
    if site < sites && state < args.states {
        let mut total = 0.0f32;
        for index in 0..map.groups {
            let group = group_of(map, index);
            let mut sum = 0.0f32;
            for reader in word(map, group.readers + site)..word(map, group.readers + site + 1) {
                let slot = word(map, group.readers + reader);
                let (pool, place) = (slot / group.width, slot % group.width);
                for unit in pool * group.units..(pool + 1) * group.units {
                    let wire = args.values[group.wires + unit * group.width + place];
                    sum += wire * read(args, workspace, group.activity + unit, state).value;
                }
            }
            total +=
                weight(args, workspace, &group, state) * gain(args, workspace, &group, state) * sum;
        }
        force[at] = total;
    }
}

#[cube(launch)]
pub(super) fn energy(args: &KernelArgs, workspace: &[f32], energies: &mut [f32]) {
    let state = entry();
    if state < args.states {
        let mut total = 0.0f32;
        for index in 0..args.map.groups {
            let group = group_of(&args.map, index);
            let mut sum = 0.0f32;
            for pool in 0..group.pools {
                sum += read(args, workspace, group.totals + 3 * pool, state).value;
            }
            total -= weight(args, workspace, &group, state) * sum;
        }
        energies[args.first + state] = total;
    }
}

/// Copies the static values, with exp V for the links before `wires`.
#[cube(launch)]
pub(super) fn prepare(statics: &[f32], values: &mut [f32], wires: usize, length: usize) {
    let at = entry();
    if at < length {
        values[at] = select(at < wires, statics[at].exp(), statics[at]);
    }
}
