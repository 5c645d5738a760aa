//! The units' activities, their force and their energy, as
//! [`Pools::settle`](crate::model::terms::Pools) has them.

use burn_cubecl::cubecl::{self, prelude::*};

use super::dual::{Dual, logarithm, over, read, times, write};
use super::forest::{Group, above, group_of, word};
use super::scene::{DRIVE_ROWS, Scene, gain, in_batch, threshold, weight};
use crate::kernels::gpu::card::{column, entry, row};

/// What the units settle to.
#[derive(CubeType, CubeLaunch)]
pub(super) struct Setting {
    x: Box<[f32]>,
    nudge: Box<[f32]>,
    /// Two rows like those of `x`: each state's line, and its emphasis.
    labels: Box<[f32]>,
    /// The drives' part of the shelf, for one slice or for two.
    drives: Box<[f32]>,
    /// Where the last slice starts, and its share.
    late: usize,
    share: f32,
}

/// Fills one of the slate's first rows.
#[cube]
pub(super) fn set(scene: &Scene, setting: &Setting, slate: &mut [f32], row: usize, state: usize) {
    if row < DRIVE_ROWS {
        slate[row * scene.states + state] = setting.labels[in_batch(scene, row, state)];
    } else {
        let line = usize::cast_from(setting.labels[scene.first + state]);
        let at = (row - DRIVE_ROWS) * scene.map.stride + line;
        let (early, late) = (setting.drives[at], setting.drives[at + setting.late]);
        slate[row * scene.states + state] = early + setting.share * (late - early);
    }
}

/// It also clears the inflow.
#[cube]
pub(super) fn overlap(
    scene: &Scene,
    setting: &Setting,
    slate: &mut [f32],
    group: &Group,
    unit: usize,
    state: usize,
) {
    let sites = group.sites + unit / group.units * group.width;
    let mut value = 0.0f32;
    let mut slope = 0.0f32;
    for place in 0..group.width {
        let wire = scene.values[group.wires + unit * group.width + place];
        let at = in_batch(scene, word(&scene.map, sites + place), state);
        value += wire * setting.x[at];
        if comptime![scene.dual] {
            slope += wire * setting.nudge[at];
        }
    }
    write(scene, slate, group.overlap + unit, state, Dual { value, slope });
    write(scene, slate, group.inflow + unit, state, Dual { value: 0.0f32, slope: 0.0f32 });
}

/// The rows of the shares hold the inputs meanwhile.
#[cube]
pub(super) fn compete(scene: &Scene, slate: &mut [f32], group: &Group, pool: usize, state: usize) {
    let first = pool * group.units;
    let gain = gain(scene, &*slate, group, state);
    let threshold = threshold(scene, &*slate, group, state);
    let mut highest = f32::min_value();
    for unit in first..first + group.units {
        let overlap = read(scene, &*slate, group.overlap + unit, state);
        let inflow = read(scene, &*slate, group.inflow + unit, state);
        let resting =
            threshold * scene.values[group.level + unit] + scene.values[group.bias + unit];
        let value = gain * overlap.value + resting + inflow.value;
        highest = max(highest, value);
        let input = Dual { value, slope: gain * overlap.slope + inflow.slope };
        write(scene, slate, group.share + unit, state, input);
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
        let share = Dual { value, slope: value * (input.slope - slope) };
        write(scene, slate, group.share + unit, state, share);
    }
    write(scene, slate, group.totals + 3 * pool, state, Dual { value: highest + sum.ln(), slope });
}

/// What one of the parent's units gets from the group.
#[cube]
pub(super) fn send_up(
    scene: &Scene,
    slate: &mut [f32],
    group: &Group,
    target: usize,
    state: usize,
) {
    let parent = group_of(&scene.map, group.parent);
    let (list, link) = (group.children + target / group.links, target % group.links);
    let ratio = weight(scene, &*slate, group, state) / weight(scene, &*slate, &parent, state);
    let before = read(scene, &*slate, parent.inflow + target, state);
    let mut inflow = before.value;
    let mut rise = before.slope;
    for child in word(&scene.map, list)..word(&scene.map, list + 1) {
        let pool = word(&scene.map, group.children + child);
        let mut value = 0.0f32;
        let mut slope = 0.0f32;
        for unit in pool * group.units..(pool + 1) * group.units {
            let share = read(scene, &*slate, group.share + unit, state);
            let odds = scene.values[group.odds + unit * group.links + link];
            value += odds * share.value;
            slope += odds * share.slope;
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
    write(scene, slate, parent.inflow + target, state, Dual { value: inflow, slope: rise });
}

#[cube]
pub(super) fn send_down(
    scene: &Scene,
    slate: &mut [f32],
    group: &Group,
    unit: usize,
    state: usize,
) {
    let pool = unit / group.units;
    let parent = above(&scene.map, group, pool);
    let mut value = 0.0f32;
    let mut slope = 0.0f32;
    for link in 0..group.links {
        let support = read(scene, &*slate, group.support + pool * group.links + link, state);
        let wanted = over(read(scene, &*slate, parent + link, state), support);
        let odds = scene.values[group.odds + unit * group.links + link];
        value += odds * wanted.value;
        slope += odds * wanted.slope;
    }
    let activity = times(read(scene, &*slate, group.share + unit, state), Dual { value, slope });
    write(scene, slate, group.activity + unit, state, activity);
}

/// A thread for each oscillator and state. With `adds`, the force includes `base`.
#[cube(launch)]
pub(super) fn pull(
    scene: &Scene,
    slate: &[f32],
    base: &[f32],
    force: &mut [f32],
    #[comptime] adds: bool,
) {
    let (map, site, state) = (&scene.map, row(), column());
    let at = in_batch(scene, site, state);
    if at < force.len() && state < scene.states {
        let mut total = 0.0f32;
        for index in 0..map.groups {
            let group = group_of(map, index);
            let mut sum = 0.0f32;
            for reader in word(map, group.readers + site)..word(map, group.readers + site + 1) {
                let slot = word(map, group.readers + reader);
                let (pool, place) = (slot / group.width, slot % group.width);
                for unit in pool * group.units..(pool + 1) * group.units {
                    let wire = scene.values[group.wires + unit * group.width + place];
                    sum += wire * read(scene, slate, group.activity + unit, state).value;
                }
            }
            total += weight(scene, slate, &group, state) * gain(scene, slate, &group, state) * sum;
        }
        if adds {
            total += base[at];
        }
        force[at] = total;
    }
}

#[cube(launch)]
pub(super) fn energy(scene: &Scene, slate: &[f32], energies: &mut [f32]) {
    let state = entry();
    if state < scene.states {
        let mut total = 0.0f32;
        for index in 0..scene.map.groups {
            let group = group_of(&scene.map, index);
            let mut sum = 0.0f32;
            for pool in 0..group.pools {
                sum += read(scene, slate, group.totals + 3 * pool, state).value;
            }
            total -= weight(scene, slate, &group, state) * sum;
        }
        energies[scene.first + state] = total;
    }
}

/// Copies the static values, with exp V for the links before `wires`.
#[cube(launch)]
pub(super) fn prepare(statics: &[f32], values: &mut [f32], wires: usize) {
    let at = entry();
    if at < values.len() {
        values[at] = select(at < wires, statics[at].exp(), statics[at]);
    }
}
