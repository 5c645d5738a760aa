//! The sums of the pools' rule, from a slate that has settled.

use burn_cubecl::cubecl::{self, prelude::*};

use super::dual::{Dual, last, logarithm, over, read, times};
use super::forest::{Group, LEVEL, LINKS, WIRES, above, group_at, part_at, word};
use super::scene::{LINE_ROW, Scene, emphasis, gain, in_batch, row_of_sums, threshold, weight};
use crate::kernels::gpu::card::entry;

/// A thread for each place on the shelf. Later pieces of a batch add to the first one's sums.
#[cube(launch)]
pub(super) fn of_all(scene: &Scene, slate: &[f32], x: &[f32], nudge: &[f32], sums: &mut [f32]) {
    let at = entry();
    if at < sums.len() {
        let (group, part) = (group_at(&scene.map, at), part_at(&scene.map, at));
        let mut sum = 0.0f32;
        if scene.first > 0 {
            sum = sums[at];
        }
        if at >= scene.map.drives {
            sum += of_line(scene, slate, at - scene.map.drives);
        } else if part == LINKS {
            sum += scene.values[at] * of_link(scene, slate, &group, at - group.odds);
        } else if part == WIRES {
            sum += of_wire(scene, slate, &group, at - group.wires, x, nudge);
        } else {
            let unit = at - select(part == LEVEL, group.level, group.bias);
            sum += of_unit(scene, slate, &group, unit, part == LEVEL);
        }
        sums[at] = sum;
    }
}

/// The factor that a unit's activity has in every sum.
#[cube]
fn weighted(scene: &Scene, slate: &[f32], group: &Group, state: usize) -> f32 {
    -emphasis(scene, slate, state) * weight(scene, slate, group, state)
}

/// None for a unit that stands for the gap after its group's values.
#[cube]
fn states_of(scene: &Scene, group: &Group, unit: usize) -> usize {
    select(unit < group.pools * group.units, scene.states, 0usize)
}

#[cube]
fn of_wire(
    scene: &Scene,
    slate: &[f32],
    group: &Group,
    wire: usize,
    x: &[f32],
    nudge: &[f32],
) -> f32 {
    let unit = wire / group.width;
    let pool = min(unit / group.units, group.pools - 1);
    let site = word(&scene.map, group.sites + pool * group.width + wire % group.width);
    let mut sum = 0.0f32;
    for state in 0..states_of(scene, group, unit) {
        let at = in_batch(scene, site, state);
        let activity = read(scene, slate, group.activity + unit, state);
        let product = last(scene, times(activity, Dual { value: x[at], slope: nudge[at] }));
        sum += weighted(scene, slate, group, state) * gain(scene, slate, group, state) * product;
    }
    sum
}

#[cube]
fn of_unit(scene: &Scene, slate: &[f32], group: &Group, unit: usize, is_level: bool) -> f32 {
    let mut sum = 0.0f32;
    for state in 0..states_of(scene, group, unit) {
        let activity = last(scene, read(scene, slate, group.activity + unit, state));
        let factor = select(is_level, threshold(scene, slate, group, state), 1.0f32);
        sum += factor * weighted(scene, slate, group, state) * activity;
    }
    sum
}

/// Without the factor exp V.
#[cube]
fn of_link(scene: &Scene, slate: &[f32], group: &Group, at: usize) -> f32 {
    let (unit, link) = (at / group.links, at % group.links);
    let pool = min(unit / group.units, group.pools - 1);
    let parent = above(&scene.map, group, pool);
    let mut sum = 0.0f32;
    for state in 0..states_of(scene, group, unit) {
        let support = read(scene, slate, group.support + pool * group.links + link, state);
        let wanted = over(read(scene, slate, parent + link, state), support);
        let product = last(scene, times(read(scene, slate, group.share + unit, state), wanted));
        sum += weighted(scene, slate, group, state) * product;
    }
    sum
}

#[cube]
fn of_line(scene: &Scene, slate: &[f32], at: usize) -> f32 {
    let (row, line) = (row_of_sums(scene, at / scene.map.stride), at % scene.map.stride);
    let mut sum = 0.0f32;
    for state in 0..scene.states {
        if usize::cast_from(slate[LINE_ROW * scene.states + state]) == line {
            sum += slate[row * scene.states + state];
        }
    }
    sum
}

/// Leaves a pool's three sums in its totals.
#[cube]
pub(super) fn of_drives(
    scene: &Scene,
    slate: &mut [f32],
    group: &Group,
    pool: usize,
    state: usize,
) {
    let mut of_gain = 0.0f32;
    let mut of_threshold = 0.0f32;
    let mut total = 0.0f32;
    total += last(scene, read(scene, &*slate, group.totals + 3 * pool, state));
    for unit in pool * group.units..(pool + 1) * group.units {
        let overlap = read(scene, &*slate, group.overlap + unit, state);
        let inflow = read(scene, &*slate, group.inflow + unit, state);
        let row = group.activity + unit;
        of_gain += last(scene, times(read(scene, &*slate, row, state), overlap));
        of_threshold +=
            scene.values[group.level + unit] * last(scene, read(scene, &*slate, row, state));
        total -= last(scene, times(read(scene, &*slate, row, state), inflow));
    }
    for link in 0..group.links {
        let parent = read(scene, &*slate, above(&scene.map, group, pool) + link, state);
        let support = read(scene, &*slate, group.support + pool * group.links + link, state);
        total += last(scene, times(parent, logarithm(support)));
    }
    let (factor, emphasis) =
        (weighted(scene, &*slate, group, state), emphasis(scene, &*slate, state));
    let at = (group.totals + 3 * pool) * scene.states + state;
    slate[at] = factor * of_gain;
    slate[at + scene.states] = factor * of_threshold;
    slate[at + 2 * scene.states] = -emphasis * total;
}

/// Adds up one of those three.
#[cube]
pub(super) fn over_pools(
    scene: &Scene,
    slate: &mut [f32],
    group: &Group,
    which: usize,
    state: usize,
) {
    let mut sum = 0.0f32;
    for pool in 0..group.pools {
        sum += slate[(group.totals + 3 * pool + which) * scene.states + state];
    }
    slate[row_of_sums(scene, which * scene.map.groups + group.index) * scene.states + state] = sum;
}
