//! What every kernel of the pools is told, and how it reads the first rows of the workspace.

use burn_cubecl::cubecl::{self, prelude::*};

use super::forest::{DRIVE_ROWS, EMPHASIS_ROW, GAIN, Group, Map, THRESHOLD, WEIGHT};

#[derive(CubeType, CubeLaunch)]
pub(super) struct KernelArgs {
    pub map: Map,
    /// The static part of the layout, with exp V in the place of V.
    pub values: Box<[f32]>,
    /// The workspace's columns are `states` of the batch's, from `first` on.
    pub states: usize,
    pub first: usize,
    pub batch: usize,
    /// The workspace's rows, without the derivatives.
    pub rows: usize,
    /// Whether each number carries its derivative along a nudge.
    #[cube(comptime)]
    pub dual: bool,
}

/// Where an array like the positions has a state's value at a site.
#[cube]
pub(super) fn in_batch(args: &KernelArgs, site: usize, state: usize) -> usize {
    site * args.batch + args.first + state
}

#[cube]
fn drive(args: &KernelArgs, workspace: &[f32], which: usize, group: usize, state: usize) -> f32 {
    workspace[(DRIVE_ROWS + which * args.map.groups + group) * args.states + state]
}

#[cube]
pub(super) fn gain(args: &KernelArgs, workspace: &[f32], group: &Group, state: usize) -> f32 {
    drive(args, workspace, GAIN, group.index, state)
}

#[cube]
pub(super) fn threshold(args: &KernelArgs, workspace: &[f32], group: &Group, state: usize) -> f32 {
    drive(args, workspace, THRESHOLD, group.index, state)
}

#[cube]
pub(super) fn weight(args: &KernelArgs, workspace: &[f32], group: &Group, state: usize) -> f32 {
    drive(args, workspace, WEIGHT, group.index, state)
}

#[cube]
pub(super) fn emphasis(args: &KernelArgs, workspace: &[f32], state: usize) -> f32 {
    workspace[EMPHASIS_ROW * args.states + state]
}

/// The row of the sums of a drive, which is counted as on the layout.
#[cube]
pub(super) fn row_of_sums(args: &KernelArgs, drive: usize) -> usize {
    DRIVE_ROWS + 3 * args.map.groups + drive
}
