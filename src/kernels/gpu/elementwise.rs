//! Kernels that take one pass over their arrays.

use burn::tensor::Tensor;
use burn_cubecl::cubecl::{self, prelude::*};

use super::card::{Buffer, Card, entry, line};
use crate::kernels::simd::AdamStep;

pub(super) fn add_scaled(card: &Card, base: Tensor<2>, factor: f32, other: Tensor<2>) -> Tensor<2> {
    let shape = base.dims();
    let (sum, (count, dim)) = (card.empty(shape[0] * shape[1]), line(shape[0] * shape[1]));
    let [base, other] = [base, other].map(|tensor| Buffer::of(tensor).arg());
    scaled_sum::launch(&card.client, count, dim, base, other, sum.arg(), factor);
    sum.tensor(shape)
}

#[cube(launch)]
fn scaled_sum(base: &[f32], other: &[f32], sum: &mut [f32], factor: f32) {
    let at = entry();
    if at < sum.len() {
        sum[at] = base[at] + factor * other[at];
    }
}

pub(super) fn adam(card: &Card, step: AdamStep, arrays: [Tensor<1>; 4]) -> [Tensor<1>; 3] {
    let [length] = arrays[0].dims();
    let [values, gradient, first, second] = arrays.map(|array| Buffer::of(array).arg());
    let (new, (count, dim)) = ([(); 3].map(|()| card.empty(length)), line(length));
    let AdamStep { betas, epsilon, rate, retained, bounds } = step;
    let [lowest, highest] = bounds.map(|bound| bound.clamp(f32::MIN, f32::MAX));
    let step = StepLaunch::new(betas[0], betas[1], epsilon, rate, retained, lowest, highest);
    let before = BeforeLaunch::new(values, gradient, first, second);
    let [values, first, second] = new.each_ref().map(Buffer::arg);
    adam_update::launch(&card.client, count, dim, before, values, first, second, step);
    new.map(|buffer| buffer.tensor([length]))
}

#[derive(CubeType, CubeLaunch)]
struct Step {
    beta_1: f32,
    beta_2: f32,
    epsilon: f32,
    rate: f32,
    retained: f32,
    lowest: f32,
    highest: f32,
}

#[derive(CubeType, CubeLaunch)]
struct Before {
    values: Box<[f32]>,
    gradient: Box<[f32]>,
    first: Box<[f32]>,
    second: Box<[f32]>,
}

#[cube(launch)]
fn adam_update(
    before: &Before,
    values: &mut [f32],
    first: &mut [f32],
    second: &mut [f32],
    step: &Step,
) {
    let at = entry();
    if at < values.len() {
        let slope = before.gradient[at];
        let mean = step.beta_1 * before.first[at] + (1.0 - step.beta_1) * slope;
        let square = step.beta_2 * before.second[at] + (1.0 - step.beta_2) * slope * slope;
        let value =
            step.retained * before.values[at] - step.rate * mean / (square.sqrt() + step.epsilon);
        first[at] = mean;
        second[at] = square;
        // Unlike clamp, this lets a NaN through to be reported.
        values[at] = select(
            value < step.lowest,
            step.lowest,
            select(value > step.highest, step.highest, value),
        );
    }
}

/// Copies up to four arrays of one length into `packed`, one after the other.
pub(super) fn pack(card: &Card, arrays: Vec<Tensor<1>>, packed: &Buffer, start: usize) {
    let Some([length]) = arrays.first().map(Tensor::dims) else { return };
    let arrays: Vec<Buffer> = arrays.into_iter().map(Buffer::of).collect();
    let [a, b, c, d] = [0, 1, 2, 3].map(|index| arrays[index % arrays.len()].arg());
    let (count, dim) = line(length);
    copy_four::launch(&card.client, count, dim, a, b, c, d, packed.arg(), start, arrays.len());
}

#[cube(launch)]
fn copy_four(
    a: &[f32],
    b: &[f32],
    c: &[f32],
    d: &[f32],
    packed: &mut [f32],
    start: usize,
    arrays: usize,
) {
    let at = entry();
    let length = a.len();
    if at < length {
        packed[start + at] = a[at];
        if arrays > 1 {
            packed[start + length + at] = b[at];
        }
        if arrays > 2 {
            packed[start + 2 * length + at] = c[at];
        }
        if arrays > 3 {
            packed[start + 3 * length + at] = d[at];
        }
    }
}
