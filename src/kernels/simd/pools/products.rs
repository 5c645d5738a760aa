//! Matrix products on strips. A pool's matrices are too small to repay a library's packing.

use fearless_simd::{f32x16, prelude::*};

use super::lanes::{LANES, Lanes};
use crate::kernels::simd::project::across_lanes;

/// `output = matrix · input`, or with `TRANSPOSED` `matrixᵀ · input`, for a row-major matrix.
#[inline(always)]
pub(super) fn multiply<S: Simd, const D: usize, const TRANSPOSED: bool>(
    simd: S,
    matrix: &[f32],
    input: &[[Lanes; D]],
    output: &mut [[Lanes; D]],
) {
    let mut done = 0;
    // Six rows fill AVX2's registers. The last blocks are chosen so that few are small.
    while done < output.len() {
        let rest = &mut output[done..];
        done += match rest.len() {
            1 => block::<S, D, 1, TRANSPOSED>(simd, matrix, done, input, rest),
            2 => block::<S, D, 2, TRANSPOSED>(simd, matrix, done, input, rest),
            3 => block::<S, D, 3, TRANSPOSED>(simd, matrix, done, input, rest),
            4 | 7 | 8 => block::<S, D, 4, TRANSPOSED>(simd, matrix, done, input, rest),
            5 | 9 | 10 => block::<S, D, 5, TRANSPOSED>(simd, matrix, done, input, rest),
            _ => block::<S, D, 6, TRANSPOSED>(simd, matrix, done, input, rest),
        };
    }
}

/// Fills the first `R` of `output`, which are rows `first..` of the product.
#[inline(always)]
fn block<S: Simd, const D: usize, const R: usize, const TRANSPOSED: bool>(
    simd: S,
    matrix: &[f32],
    first: usize,
    input: &[[Lanes; D]],
    output: &mut [[Lanes; D]],
) -> usize {
    let inner = input.len();
    for d in 0..D {
        let mut sums = [f32x16::splat(simd, 0.0); R];
        if TRANSPOSED {
            for (row, lines) in matrix.chunks_exact(first + output.len()).zip(input) {
                let (factors, line) = (&row[first..first + R], lines[d].load(simd));
                for r in 0..R {
                    sums[r] = line.mul_add(factors[r], sums[r]);
                }
            }
        } else {
            let mut rows = [matrix; R];
            for r in 0..R {
                rows[r] = &matrix[(first + r) * inner..][..inner];
            }
            for index in 0..inner {
                let line = input[index][d].load(simd);
                for r in 0..R {
                    sums[r] = line.mul_add(rows[r][index], sums[r]);
                }
            }
        }
        for r in 0..R {
            sums[r].store_array(&mut output[r][d].0);
        }
    }
    R
}

/// [`dot_products`] takes its left rows in blocks of this many, and its right rows of that many.
pub(super) const BLOCK: [usize; 2] = [4, 3];

/// `output[i, j]` = row i of `left` · row j of `right`. Rows are `length` lines long, and both
/// matrices have spare rows up to a whole [`BLOCK`].
#[inline(always)]
pub(super) fn dot_products<S: Simd>(
    simd: S,
    [left, right]: [&[Lanes]; 2],
    length: usize,
    columns: usize,
    output: &mut [f32],
) {
    for (block, right) in right.chunks_exact(BLOCK[1] * length).enumerate() {
        let first = block * BLOCK[1];
        let b = [&right[..length], &right[length..][..length], &right[2 * length..][..length]];
        let blocks = left.chunks_exact(BLOCK[0] * length);
        for (left, output) in blocks.zip(output.chunks_mut(BLOCK[0] * columns)) {
            let mut a = [left; BLOCK[0]];
            for i in 0..BLOCK[0] {
                a[i] = &left[i * length..][..length];
            }
            let mut sums = [[S::f32s::splat(simd, 0.0); BLOCK[0]]; BLOCK[1]];
            for line in 0..length {
                for part in 0..LANES / S::f32s::LEN {
                    let across = [
                        vector(simd, &b[0][line], part),
                        vector(simd, &b[1][line], part),
                        vector(simd, &b[2][line], part),
                    ];
                    for i in 0..BLOCK[0] {
                        let down = vector(simd, &a[i][line], part);
                        for j in 0..BLOCK[1] {
                            sums[j][i] = down.mul_add(across[j], sums[j][i]);
                        }
                    }
                }
            }
            for j in 0..BLOCK[1] {
                let totals = across_lanes(simd, sums[j]);
                for i in 0..BLOCK[0] {
                    if first + j < columns
                        && let Some(entry) = output.get_mut(i * columns + first + j)
                    {
                        *entry = totals[i];
                    }
                }
            }
        }
    }
}

#[inline(always)]
fn vector<S: Simd>(simd: S, line: &Lanes, part: usize) -> S::f32s {
    S::f32s::from_slice(simd, &line.0[part * S::f32s::LEN..][..S::f32s::LEN])
}
