//! Numbers that carry a derivative along. Where none is wanted, the shader's compiler drops it.

use burn_cubecl::cubecl::{self, prelude::*};

use super::scene::Scene;

#[derive(CubeType)]
pub(super) struct Dual {
    pub value: f32,
    pub slope: f32,
}

/// The slate's second half holds the slopes.
#[cube]
pub(super) fn read(scene: &Scene, slate: &[f32], row: usize, state: usize) -> Dual {
    let at = row * scene.states + state;
    let mut slope = 0.0f32;
    if comptime![scene.dual] {
        slope = slate[at + slate.len() / 2];
    }
    Dual { value: slate[at], slope }
}

#[cube]
pub(super) fn write(scene: &Scene, slate: &mut [f32], row: usize, state: usize, number: Dual) {
    let (at, half) = (row * scene.states + state, slate.len() / 2);
    slate[at] = number.value;
    if comptime![scene.dual] {
        slate[at + half] = number.slope;
    }
}

/// What the rule sums: the slope if there is one.
#[cube]
pub(super) fn last(scene: &Scene, number: Dual) -> f32 {
    if comptime![scene.dual] { number.slope } else { number.value }
}

#[cube]
pub(super) fn times(a: Dual, b: Dual) -> Dual {
    Dual { value: a.value * b.value, slope: a.slope * b.value + a.value * b.slope }
}

#[cube]
pub(super) fn over(a: Dual, b: Dual) -> Dual {
    let value = a.value / b.value;
    Dual { value, slope: (a.slope - value * b.slope) / b.value }
}

#[cube]
pub(super) fn logarithm(a: Dual) -> Dual {
    Dual { value: a.value.ln(), slope: a.slope / a.value }
}
