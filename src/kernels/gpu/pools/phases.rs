//! The order in which the units settle.
//!
//! States do not depend on each other, so a cube takes a few of them through many phases in one
//! launch, with a barrier after each. Its threads share out a phase's rows.

use std::ops::Range;

use burn_cubecl::cubecl::{self, prelude::*};

use super::forest::{Group, Lists, group_of, longest, word};
use super::scene::{DRIVE_ROWS, Scene};
use super::settle::{self, Setting};
use super::sums;
use crate::kernels::gpu::card::{LOOPS_PER_LAUNCH, column};
use crate::model::PoolGroup;

/// The most that every WebGPU device allows.
const THREADS: usize = 256;

const SET: usize = 0;
const OVERLAP: usize = 1;
const COMPETE: usize = 2;
const SEND_UP: usize = 3;
const SEND_DOWN: usize = 4;
const OF_DRIVES: usize = 5;
const OVER_POOLS: usize = 6;
const TASKS: usize = 7;

pub(super) struct Phase {
    task: usize,
    group: usize,
    rows: usize,
    /// The most rounds of inner loops that one row takes.
    pub loops: usize,
}

impl Phase {
    pub fn words(&self) -> [u32; 3] {
        [self.task, self.group, self.rows].map(|word| word as u32)
    }

    pub fn serves_the_rule(&self) -> bool {
        self.task >= OF_DRIVES
    }
}

/// One pass up the links and one down, and then what only the rule needs.
pub(super) fn of(groups: &[PoolGroup], lists: &[Lists]) -> Vec<Phase> {
    /// For the loop over the rows, and those that a driver enters with no thread at work.
    const IDLE_LOOPS: usize = 16;
    let mut phases = Vec::new();
    let mut add = |task: usize, group: usize, rows: usize, loops: usize| {
        phases.push(Phase { task, group, rows, loops: loops + IDLE_LOOPS });
    };
    let all_units = |group: &PoolGroup| group.pools() * group.units();
    let parent = |group: &PoolGroup| group.parents().map(|(parent, _)| &groups[parent]);
    add(SET, 0, DRIVE_ROWS + 3 * groups.len(), 0);
    for (index, group) in groups.iter().enumerate() {
        add(OVERLAP, index, all_units(group), group.width());
    }
    for (index, group) in groups.iter().enumerate().rev() {
        add(COMPETE, index, group.pools(), 3 * group.units());
        if let Some(parent) = parent(group) {
            let loops = longest(&lists[index].children) * (group.units() + 2);
            add(SEND_UP, index, all_units(parent), loops);
        }
    }
    for (index, group) in groups.iter().enumerate() {
        if let Some(parent) = parent(group) {
            add(SEND_DOWN, index, all_units(group), parent.units());
        }
    }
    for (index, group) in groups.iter().enumerate() {
        let links = parent(group).map_or(0, PoolGroup::units);
        add(OF_DRIVES, index, group.pools(), group.units() + links);
        add(OVER_POOLS, index, 3, group.pools());
    }
    phases
}

/// Some phases, and the threads that run them.
pub(super) struct Launch {
    pub phases: Range<usize>,
    pub count: CubeCount,
    pub dim: CubeDim,
}

/// As few launches as the limit on loops allows. A phase that passes it alone is shared among cubes.
pub(super) fn launches(phases: &[Phase], states: usize) -> Vec<Launch> {
    /// Enough to occupy a card, which matters more than long coalesced reads.
    const CUBES: usize = 64;
    let columns = (states / CUBES).next_power_of_two().clamp(2, 16);
    let sharers = THREADS / columns;
    let (mut launches, mut room): (Vec<Launch>, usize) = (Vec::new(), 0);
    for (index, phase) in phases.iter().enumerate() {
        let rounds = phase.rows.div_ceil(sharers);
        let loops = rounds * phase.loops;
        match launches.last_mut() {
            Some(launch) if loops <= room => launch.phases.end += 1,
            _ => {
                let layers = rounds.div_ceil(LOOPS_PER_LAUNCH / phase.loops);
                let count = CubeCount::Static(states.div_ceil(columns) as u32, layers as u32, 1);
                let dim = CubeDim::new_2d(columns as u32, sharers as u32);
                launches.push(Launch { phases: index..index + 1, count, dim });
                room = LOOPS_PER_LAUNCH;
            }
        }
        room = room.saturating_sub(loops);
    }
    launches
}

#[cube(launch)]
pub(super) fn run(scene: &Scene, setting: &Setting, slate: &mut [f32], first: usize, end: usize) {
    let (state, sharers) = (column(), (CUBE_COUNT_Y * CUBE_DIM_Y) as usize);
    for phase in first..end {
        let at = scene.map.phases + 3 * phase;
        let (task, group) = (word(&scene.map, at), group_of(&scene.map, word(&scene.map, at + 1)));
        let rows = select(state < scene.states, word(&scene.map, at + 2), 0usize);
        // A loop for each task, because a software driver steps through the branches not taken.
        #[unroll]
        for candidate in SET..TASKS {
            let own_rows = select(task == candidate, rows, 0usize);
            for row in range_stepped(ABSOLUTE_POS_Y as usize, own_rows, sharers) {
                perform(scene, setting, slate, &group, row, state, candidate);
            }
        }
        sync_storage();
    }
}

#[cube]
fn perform(
    scene: &Scene,
    setting: &Setting,
    slate: &mut [f32],
    group: &Group,
    row: usize,
    state: usize,
    #[comptime] task: usize,
) {
    match task {
        SET => settle::set(scene, setting, slate, row, state),
        OVERLAP => settle::overlap(scene, setting, slate, group, row, state),
        COMPETE => settle::compete(scene, slate, group, row, state),
        SEND_UP => settle::send_up(scene, slate, group, row, state),
        SEND_DOWN => settle::send_down(scene, slate, group, row, state),
        OF_DRIVES => sums::of_drives(scene, slate, group, row, state),
        _ => sums::over_pools(scene, slate, group, row, state),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_launch_passes_the_limit_on_loops_or_joins_phases_across_cubes() {
        let phase = |(rows, loops)| Phase { task: OVERLAP, group: 0, rows, loops };
        let phases =
            [(10, 20), (5000, 700), (5000, 700), (1 << 20, 900), (3, 40), (3, 40)].map(phase);
        let launches = launches(&phases, 128);
        let ranges = Vec::from_iter(launches.iter().map(|launch| launch.phases.clone()));
        assert_eq!(ranges, [0..2, 2..3, 3..4, 4..6]);
        for Launch { phases: own, count, dim } in launches {
            let CubeCount::Static(across, layers, _) = count else { panic!("a dynamic count") };
            let loops =
                |phase: &Phase| phase.rows.div_ceil((layers * dim.y) as usize) * phase.loops;
            assert!(phases[own.clone()].iter().map(loops).sum::<usize>() <= LOOPS_PER_LAUNCH);
            assert!(across * dim.x >= 128 && (layers == 1 || own.len() == 1));
        }
    }
}
