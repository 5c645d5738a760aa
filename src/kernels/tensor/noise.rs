//! The tensor form of the generator that [`kernels::noise`](crate::kernels::noise) defines.

use std::f64::consts::PI;
use std::ops::Range;

use burn::tensor::{Device, Int, Tensor};

use super::{MAX_ELEMENTS, join};
use crate::ground::random::Key;
use crate::ground::transfer::upload_indices;
use crate::kernels::noise::{ROTATIONS, key_schedule};

/// Standard normal numbers: `[rows, columns]`.
pub(crate) fn normal(key: Key, rows: usize, columns: Range<usize>, device: &Device) -> Tensor<2> {
    let pairs = rows.div_ceil(2);
    let pair = upload_indices(0..pairs as u32, device).reshape([pairs, 1]);
    let schedule = key_schedule(key.words()).map(|word| upload_indices([word], device).unsqueeze());
    let width = (MAX_ELEMENTS / (2 * pairs)).max(1);
    let pieces = columns.clone().step_by(width).map(|first| {
        let batch = width.min(columns.end - first);
        let column = upload_indices(first as u32..(first + batch) as u32, device).unsqueeze();
        let [radial, angular] = threefry(&schedule, [column, pair.clone()]);
        let uniform = (shift_right(radial, 1).float() + 0.5) * 0.5f64.powi(31);
        let radius = (uniform.log() * -2).clamp_min(0.0).sqrt();
        let angle = angular.float() * (PI * 0.5f64.powi(31));
        let both =
            Tensor::stack::<3>(vec![radius.clone() * angle.clone().cos(), radius * angle.sin()], 1);
        both.reshape([2 * pairs, batch]).narrow(0, 0, rows)
    });
    join(pieces.collect(), 1)
}

fn threefry(schedule: &[Tensor<2, Int>; 3], [a, b]: [Tensor<2, Int>; 2]) -> [Tensor<2, Int>; 2] {
    let (mut a, mut b) = (a + schedule[0].clone(), b + schedule[1].clone());
    for group in 1..=5 {
        for bits in ROTATIONS[(group + 1) % 2] {
            a = a + b.clone();
            // A product wraps, where ndarray refuses a shift that overflows.
            let rotated = b.clone() * (1 << bits) + shift_right(b, 32 - bits);
            b = rotated.expand(a.shape()).bitwise_xor(a.clone());
        }
        a = a + schedule[group % 3].clone();
        b = b + (schedule[(group + 1) % 3].clone() + group as i32);
    }
    [a, b]
}

/// A logical shift of signed words.
fn shift_right(words: Tensor<2, Int>, bits: u32) -> Tensor<2, Int> {
    words.bitwise_right_shift_scalar(bits).bitwise_and_scalar((u32::MAX >> bits).cast_signed())
}
