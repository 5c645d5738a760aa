//! The units' activities and their force, as [`Pools::settle`](crate::model::terms::Pools) has them.

use burn_cubecl::cubecl::{self, prelude::*};

use super::dual::{Dual, logarithm, over, read, times, write};
use super::forest::{Scene, gain, group_of, threshold, weight, word};
use crate::kernels::gpu::card::{column, row};

/// A thread for each unit and state. It also clears the inflow.
#[cube(launch)]
pub(super) fn overlap(scene: &Scene, slate: &mut [f32], wires: &[f32], x: &[f32], nudge: &[f32]) {
    let (group, unit, state) = (group_of(scene, scene.group), row(), column());
    if unit < group.pools * group.units && state < scene.states {
        let sites = group.sites + unit / group.units * group.width;
        let mut value = 0.0f32;
        let mut slope = 0.0f32;
        for place in 0..group.width {
            let (wire, at) = (
                wires[unit * group.width + place],
                word(scene, sites + place) * scene.states + state,
            );
            value += wire * x[at];
            if comptime![scene.dual] {
                slope += wire * nudge[at];
            }
        }
        write(scene, slate, group.overlap + unit, state, Dual { value, slope });
        write(scene, slate, group.inflow + unit, state, Dual { value: 0.0f32, slope: 0.0f32 });
    }
}

/// A thread for each pool and state. The rows of the shares hold the inputs meanwhile.
#[cube(launch)]
pub(super) fn compete(scene: &Scene, slate: &mut [f32], level: &[f32], bias: &[f32]) {
    let (group, pool, state) = (group_of(scene, scene.group), row(), column());
    if pool < group.pools && state < scene.states {
        let (first, gain) = (pool * group.units, gain(scene, state));
        let mut highest = f32::min_value();
        for unit in first..first + group.units {
            let overlap = read(scene, &*slate, group.overlap + unit, state);
            let inflow = read(scene, &*slate, group.inflow + unit, state);
            let resting = threshold(scene, state) * level[unit] + bias[unit];
            let value = gain * overlap.value + resting + inflow.value;
            highest = max(highest, value);
            write(
                scene,
                slate,
                group.share + unit,
                state,
                Dual { value, slope: gain * overlap.slope + inflow.slope },
            );
        }
        let mut sum = 0.0f32;
        let mut rise = 0.0f32;
        for unit in first..first + group.units {
            let input = read(scene, &*slate, group.share + unit, state);
            let odds = (input.value - highest).exp();
            sum += odds;
            rise += odds * input.slope;
        }
        let slope = rise / sum;
        for unit in first..first + group.units {
            let input = read(scene, &*slate, group.share + unit, state);
            let value = (input.value - highest).exp() / sum;
            write(
                scene,
                slate,
                group.share + unit,
                state,
                Dual { value, slope: value * (input.slope - slope) },
            );
        }
        write(
            scene,
            slate,
            group.totals + 3 * pool,
            state,
            Dual { value: highest + sum.ln(), slope },
        );
    }
}

/// A thread for each of the parent's units and each state.
#[cube(launch)]
pub(super) fn send_up(scene: &Scene, slate: &mut [f32], odds: &[f32]) {
    let (group, state) = (group_of(scene, scene.group), column());
    let parent = group_of(scene, group.parent);
    if row() < parent.pools * parent.units && state < scene.states {
        let (list, link) = (group.children + row() / group.links, row() % group.links);
        let ratio = weight(scene, scene.group, state) / weight(scene, group.parent, state);
        let before = read(scene, &*slate, parent.inflow + row(), state);
        let mut inflow = before.value;
        let mut rise = before.slope;
        for child in word(scene, list)..word(scene, list + 1) {
            let pool = word(scene, group.children + child);
            let mut value = 0.0f32;
            let mut slope = 0.0f32;
            for unit in pool * group.units..(pool + 1) * group.units {
                let share = read(scene, &*slate, group.share + unit, state);
                value += odds[unit * group.links + link] * share.value;
                slope += odds[unit * group.links + link] * share.slope;
            }
            write(
                scene,
                slate,
                group.support + pool * group.links + link,
                state,
                Dual { value, slope },
            );
            let sent = logarithm(Dual { value, slope });
            inflow += ratio * sent.value;
            rise += ratio * sent.slope;
        }
        write(scene, slate, parent.inflow + row(), state, Dual { value: inflow, slope: rise });
    }
}

/// A thread for each unit and state.
#[cube(launch)]
pub(super) fn send_down(scene: &Scene, slate: &mut [f32], odds: &[f32]) {
    let (group, unit, state) = (group_of(scene, scene.group), row(), column());
    if unit < group.pools * group.units && state < scene.states {
        let pool = unit / group.units;
        let above = group_of(scene, group.parent).activity
            + word(scene, group.parents + pool) * group.links;
        let mut value = 0.0f32;
        let mut slope = 0.0f32;
        for link in 0..group.links {
            let support = read(scene, &*slate, group.support + pool * group.links + link, state);
            let wanted = over(read(scene, &*slate, above + link, state), support);
            value += odds[unit * group.links + link] * wanted.value;
            slope += odds[unit * group.links + link] * wanted.slope;
        }
        let activity =
            times(read(scene, &*slate, group.share + unit, state), Dual { value, slope });
        write(scene, slate, group.activity + unit, state, activity);
    }
}

/// A thread for each oscillator and state. Later groups add to the first one's force.
#[cube(launch)]
pub(super) fn pull(scene: &Scene, slate: &[f32], wires: &[f32], force: &mut [f32]) {
    let (group, state) = (group_of(scene, scene.group), column());
    let at = row() * scene.states + state;
    if at < force.len() && state < scene.states {
        let mut sum = 0.0f32;
        for reader in word(scene, group.readers + row())..word(scene, group.readers + row() + 1) {
            let slot = word(scene, group.readers + reader);
            let (pool, place) = (slot / group.width, slot % group.width);
            for unit in pool * group.units..(pool + 1) * group.units {
                sum += wires[unit * group.width + place]
                    * read(scene, slate, group.activity + unit, state).value;
            }
        }
        let earlier = select(scene.group > 0, force[at], 0.0f32);
        force[at] = earlier + weight(scene, scene.group, state) * gain(scene, state) * sum;
    }
}
