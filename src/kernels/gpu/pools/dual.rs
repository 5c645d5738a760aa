//! Numbers that carry a derivative along. Where none is wanted, the shader's compiler drops it.

use burn_cubecl::cubecl::{self, prelude::*};

use super::args::KernelArgs;

#[derive(CubeType)]
pub(super) struct Dual {
    pub value: f32,
    pub derivative: f32,
}

/// The workspace's second half holds the derivatives.
#[cube]
pub(super) fn read(args: &KernelArgs, workspace: &[f32], row: usize, state: usize) -> Dual {
    let at = row * args.states + state;
    let mut derivative = 0.0f32;
    if comptime![args.dual] {
        derivative = workspace[at + args.rows * args.states];
    }
    Dual { value: workspace[at], derivative }
}

#[cube]
pub(super) fn write(
    args: &KernelArgs,
    workspace: &mut [f32],
    row: usize,
    state: usize,
    number: Dual,
) {
    let (at, half) = (row * args.states + state, args.rows * args.states);
    workspace[at] = number.value;
    if comptime![args.dual] {
        workspace[at + half] = number.derivative;
    }
}

/// What the rule sums: the derivative if there is one.
#[cube]
pub(super) fn last(args: &KernelArgs, number: Dual) -> f32 {
    if comptime![args.dual] { number.derivative } else { number.value }
}

#[cube]
pub(super) fn times(a: Dual, b: Dual) -> Dual {
    Dual { value: a.value * b.value, derivative: a.derivative * b.value + a.value * b.derivative }
}

#[cube]
pub(super) fn over(a: Dual, b: Dual) -> Dual {
    let value = a.value / b.value;
    Dual { value, derivative: (a.derivative - value * b.derivative) / b.value }
}

#[cube]
pub(super) fn logarithm(a: Dual) -> Dual {
    Dual { value: a.value.ln(), derivative: a.derivative / a.value }
}
