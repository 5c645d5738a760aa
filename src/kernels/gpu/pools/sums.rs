//! The sums of the pools' rule, from a slate that has settled.

use burn_cubecl::cubecl::{self, prelude::*};

use super::dual::{Dual, last, logarithm, over, read, times};
use super::forest::{Scene, emphasis, gain, group_of, threshold, weight, word};
use crate::kernels::gpu::card::{column, entry, row};

/// The factor that a unit's activity has in every sum.
#[cube]
fn weighted(scene: &Scene, state: usize) -> f32 {
    -emphasis(scene, state) * weight(scene, scene.group, state)
}

#[cube(launch)]
pub(super) fn of_wires(scene: &Scene, slate: &[f32], x: &[f32], nudge: &[f32], sums: &mut [f32]) {
    let (group, wire) = (group_of(scene, scene.group), entry());
    if wire < sums.len() {
        let unit = wire / group.width;
        let site = word(scene, group.sites + unit / group.units * group.width + wire % group.width);
        let mut sum = 0.0f32;
        for state in 0..scene.states {
            let at = site * scene.states + state;
            let product = times(
                read(scene, slate, group.activity + unit, state),
                Dual { value: x[at], slope: nudge[at] },
            );
            sum += weighted(scene, state) * gain(scene, state) * last(scene, product);
        }
        sums[wire] = sum;
    }
}

#[cube(launch)]
pub(super) fn of_units(scene: &Scene, slate: &[f32], levels: &mut [f32], biases: &mut [f32]) {
    let (group, unit) = (group_of(scene, scene.group), entry());
    if unit < levels.len() {
        let mut level = 0.0f32;
        let mut bias = 0.0f32;
        for state in 0..scene.states {
            let active = weighted(scene, state)
                * last(scene, read(scene, slate, group.activity + unit, state));
            level += threshold(scene, state) * active;
            bias += active;
        }
        levels[unit] = level;
        biases[unit] = bias;
    }
}

#[cube(launch)]
pub(super) fn of_links(scene: &Scene, slate: &[f32], odds: &[f32], sums: &mut [f32]) {
    let (group, at) = (group_of(scene, scene.group), entry());
    if at < sums.len() {
        let (unit, link) = (at / group.links, at % group.links);
        let pool = unit / group.units;
        let above = group_of(scene, group.parent).activity
            + word(scene, group.parents + pool) * group.links;
        let mut sum = 0.0f32;
        for state in 0..scene.states {
            let support = read(scene, slate, group.support + pool * group.links + link, state);
            let wanted = over(read(scene, slate, above + link, state), support);
            sum += weighted(scene, state)
                * last(scene, times(read(scene, slate, group.share + unit, state), wanted));
        }
        sums[at] = odds[at] * sum;
    }
}

/// A thread for each pool and state, which leaves its three sums in the pool's totals.
#[cube(launch)]
pub(super) fn of_drives(scene: &Scene, slate: &mut [f32], level: &[f32]) {
    let (group, pool, state) = (group_of(scene, scene.group), row(), column());
    if pool < group.pools && state < scene.states {
        let mut of_gain = 0.0f32;
        let mut of_threshold = 0.0f32;
        let mut total = 0.0f32;
        total += last(scene, read(scene, &*slate, group.totals + 3 * pool, state));
        for rival in 0..group.units {
            let unit = pool * group.units + rival;
            let overlap = read(scene, &*slate, group.overlap + unit, state);
            let inflow = read(scene, &*slate, group.inflow + unit, state);
            of_gain +=
                last(scene, times(read(scene, &*slate, group.activity + unit, state), overlap));
            of_threshold +=
                level[unit] * last(scene, read(scene, &*slate, group.activity + unit, state));
            total -= last(scene, times(read(scene, &*slate, group.activity + unit, state), inflow));
        }
        for link in 0..group.links {
            let above = group_of(scene, group.parent).activity
                + word(scene, group.parents + pool) * group.links;
            let support = read(scene, &*slate, group.support + pool * group.links + link, state);
            total +=
                last(scene, times(read(scene, &*slate, above + link, state), logarithm(support)));
        }
        let at = (group.totals + 3 * pool) * scene.states + state;
        slate[at] = weighted(scene, state) * of_gain;
        slate[at + scene.states] = weighted(scene, state) * of_threshold;
        slate[at + 2 * scene.states] = -emphasis(scene, state) * total;
    }
}

#[cube(launch)]
pub(super) fn over_pools(
    scene: &Scene,
    slate: &[f32],
    gains: &mut [f32],
    thresholds: &mut [f32],
    weights: &mut [f32],
) {
    let (group, state) = (group_of(scene, scene.group), entry());
    if state < scene.states {
        let mut of_gain = 0.0f32;
        let mut of_threshold = 0.0f32;
        let mut of_weight = 0.0f32;
        for pool in 0..group.pools {
            let at = (group.totals + 3 * pool) * scene.states + state;
            of_gain += slate[at];
            of_threshold += slate[at + scene.states];
            of_weight += slate[at + 2 * scene.states];
        }
        gains[state] = of_gain;
        thresholds[state] = of_threshold;
        weights[state] = of_weight;
    }
}
