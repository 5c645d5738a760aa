//! The order in which the units settle.
//!
//! States do not depend on each other, so a cube takes a few of them through many phases in one
//! launch, with a barrier after each. Its threads share out a phase's rows.

use burn_cubecl::cubecl::{self, prelude::*};

use super::args::KernelArgs;
use super::forest::{DRIVE_ROWS, Forest, group_of, longest};
use super::settle::{self, Setting};
use super::sums;
use crate::kernels::gpu::device::{LOOPS_PER_LAUNCH, column};
use crate::model::PoolGroup;

/// The most that every WebGPU device allows.
const THREADS: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Task {
    Set,
    Overlap,
    Compete,
    SendUp,
    SendDown,
    OfDrives,
    OverPools,
}

pub(in crate::kernels::gpu) struct Phase {
    task: Task,
    group: usize,
    rows: usize,
    /// The most rounds of loops that one row takes.
    loops: usize,
}

impl Phase {
    pub fn serves_the_rule(&self) -> bool {
        matches!(self.task, Task::OfDrives | Task::OverPools)
    }
}

/// One pass up the links and one down, and then what only the rule needs. `None` if a row's loops are too long.
pub(in crate::kernels::gpu) fn of(groups: &[PoolGroup], forest: &Forest) -> Option<Vec<Phase>> {
    let (mut phases, lists) = (Vec::new(), &forest.lists);
    let mut add = |task: Task, group: usize, rows: usize, loops: usize| {
        // The loop over the rows counts too, and so does leaving each inner one.
        phases.push(Phase { task, group, rows, loops: loops + 4 });
    };
    let all_units = |group: &PoolGroup| group.pools() * group.units();
    let parent = |group: &PoolGroup| group.parents().map(|(parent, _)| &groups[parent]);
    add(Task::Set, 0, DRIVE_ROWS + 3 * groups.len(), 0);
    for (index, group) in groups.iter().enumerate() {
        add(Task::Overlap, index, all_units(group), group.width());
    }
    for (index, group) in groups.iter().enumerate().rev() {
        add(Task::Compete, index, group.pools(), 3 * group.units());
        if let Some(parent) = parent(group) {
            let loops = longest(&lists[index].children) * (group.units() + 2);
            add(Task::SendUp, index, all_units(parent), loops);
        }
    }
    for (index, group) in groups.iter().enumerate() {
        if let Some(parent) = parent(group) {
            add(Task::SendDown, index, all_units(group), parent.units());
        }
    }
    for (index, group) in groups.iter().enumerate() {
        let links = parent(group).map_or(0, PoolGroup::units);
        add(Task::OfDrives, index, group.pools(), group.units() + links);
        add(Task::OverPools, index, 3, group.pools());
    }
    phases.iter().all(|phase| phase.loops <= LOOPS_PER_LAUNCH).then_some(phases)
}

/// The task, the group and the rows of each phase of a launch. A kernel is compiled for each.
type Programme = Vec<(Task, usize, usize)>;

pub(super) struct Launch {
    pub programme: Programme,
    pub count: CubeCount,
    pub dim: CubeDim,
}

/// The states of one cube, and the threads that share each one's rows.
fn shape(phases: &[Phase], states: usize) -> [usize; 2] {
    /// Enough to occupy a card, which matters more than long coalesced reads.
    const CUBES: usize = 64;
    const FEWEST_THREADS: usize = 32;
    /// With less to do in a phase, a thread would mostly wait at the barrier.
    const FEWEST_LOOPS: usize = 64;
    let work: usize = phases.iter().map(|phase| phase.rows * phase.loops).sum();
    let useful = (work / (FEWEST_LOOPS * phases.len())).next_power_of_two();
    let columns = (states / CUBES).next_power_of_two().clamp(2, 16);
    let sharers = useful.min(THREADS / columns);
    [columns.max(FEWEST_THREADS / sharers), sharers]
}

/// As few launches as the limit on loops allows. A phase that passes it alone is shared among cubes.
pub(super) fn launches(phases: &[Phase], states: usize) -> Vec<Launch> {
    let [columns, sharers] = shape(phases, states);
    let (mut launches, mut room): (Vec<Launch>, usize) = (Vec::new(), 0);
    for phase in phases {
        let (rounds, entry) = (phase.rows.div_ceil(sharers), (phase.task, phase.group, phase.rows));
        let loops = rounds * phase.loops;
        match launches.last_mut() {
            Some(launch) if loops <= room => launch.programme.push(entry),
            _ => {
                let layers = rounds.div_ceil(LOOPS_PER_LAUNCH / phase.loops);
                let count = CubeCount::Static(states.div_ceil(columns) as u32, layers as u32, 1);
                let dim = CubeDim::new_2d(columns as u32, sharers as u32);
                launches.push(Launch { programme: vec![entry], count, dim });
                room = LOOPS_PER_LAUNCH;
            }
        }
        room = room.saturating_sub(loops);
    }
    launches
}

#[cube(launch)]
#[allow(clippy::needless_range_loop, reason = "CubeCL unrolls ranges")]
pub(super) fn run(
    args: &KernelArgs,
    setting: &Setting,
    workspace: &mut [f32],
    #[comptime] programme: Programme,
) {
    let (state, sharers) = (column(), (CUBE_COUNT_Y * CUBE_DIM_Y) as usize);
    #[unroll]
    for phase in 0..comptime![programme.len()] {
        if comptime![phase > 0] {
            sync_storage();
        }
        let group = group_of(&args.map, comptime![programme[phase].1]);
        let rows = select(state < args.states, comptime![programme[phase].2], 0usize);
        for row in range_stepped(ABSOLUTE_POS_Y as usize, rows, sharers) {
            match comptime![programme[phase].0] {
                Task::Set => settle::set(args, setting, workspace, row, state),
                Task::Overlap => settle::overlap(args, setting, workspace, &group, row, state),
                Task::Compete => settle::compete(args, workspace, &group, row, state),
                Task::SendUp => settle::send_up(args, workspace, &group, row, state),
                Task::SendDown => settle::send_down(args, workspace, &group, row, state),
                Task::OfDrives => sums::of_drives(args, workspace, &group, row, state),
                Task::OverPools => sums::over_pools(args, workspace, &group, row, state),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_launch_passes_the_limit_on_loops_or_joins_phases_across_cubes() {
        let sizes = [(10, 20), (5000, 700), (5000, 700), (1 << 20, 900), (3, 40), (3, 40)];
        let phase = |(group, (rows, loops))| Phase { task: Task::Overlap, group, rows, loops };
        let phases = Vec::from_iter(sizes.into_iter().enumerate().map(phase));
        let launches = launches(&phases, 128);
        assert_eq!(Vec::from_iter(launches.iter().map(|own| own.programme.len())), [2, 1, 1, 2]);
        for Launch { programme, count, dim } in launches {
            let CubeCount::Static(across, layers, _) = count else { panic!("a dynamic count") };
            let loops = |&(_, group, rows): &(Task, usize, usize)| {
                rows.div_ceil((layers * dim.y) as usize) * phases[group].loops
            };
            assert!(programme.iter().map(loops).sum::<usize>() <= LOOPS_PER_LAUNCH);
            assert!(across * dim.x >= 128 && (layers == 1 || programme.len() == 1));
        }
    }
}
