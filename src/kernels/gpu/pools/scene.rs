//! What every kernel of the pools is told, and the first rows of the slate.
//!
//! Those rows hold each state's line and emphasis, then its drives, and then the drives' sums.

use burn_cubecl::cubecl::{self, prelude::*};

use super::forest::{GAIN, Group, Map, THRESHOLD, WEIGHT};

pub(super) const LINE_ROW: usize = 0;
pub(super) const EMPHASIS_ROW: usize = 1;
pub(super) const DRIVE_ROWS: usize = 2;

#[derive(CubeType, CubeLaunch)]
pub(super) struct Scene {
    pub map: Map,
    /// The static part of the shelf, with exp V in the place of V.
    pub values: Box<[f32]>,
    /// The slate's columns are `states` of the batch's, from `first` on.
    pub states: usize,
    pub first: usize,
    pub batch: usize,
    /// Whether each number carries its derivative along a nudge.
    #[cube(comptime)]
    pub dual: bool,
}

/// Where an array like the positions has a state's value at a site.
#[cube]
pub(super) fn in_batch(scene: &Scene, site: usize, state: usize) -> usize {
    site * scene.batch + scene.first + state
}

#[cube]
fn drive(scene: &Scene, slate: &[f32], which: usize, group: usize, state: usize) -> f32 {
    slate[(DRIVE_ROWS + which * scene.map.groups + group) * scene.states + state]
}

#[cube]
pub(super) fn gain(scene: &Scene, slate: &[f32], group: &Group, state: usize) -> f32 {
    drive(scene, slate, GAIN, group.index, state)
}

#[cube]
pub(super) fn threshold(scene: &Scene, slate: &[f32], group: &Group, state: usize) -> f32 {
    drive(scene, slate, THRESHOLD, group.index, state)
}

#[cube]
pub(super) fn weight(scene: &Scene, slate: &[f32], group: &Group, state: usize) -> f32 {
    drive(scene, slate, WEIGHT, group.index, state)
}

#[cube]
pub(super) fn emphasis(scene: &Scene, slate: &[f32], state: usize) -> f32 {
    slate[EMPHASIS_ROW * scene.states + state]
}

/// The row of the sums of a drive, which is counted as on the shelf.
#[cube]
pub(super) fn row_of_sums(scene: &Scene, drive: usize) -> usize {
    DRIVE_ROWS + 3 * scene.map.groups + drive
}
