//! Sixteen columns of a batch at once, with or without their derivative along a nudge.

use std::f32::consts::{LN_2, LOG2_E};
use std::ops::{Add, Mul, Sub};

use bytemuck::{Pod, Zeroable};
use fearless_simd::{f32x16, prelude::*};

pub(super) const LANES: usize = 16;

/// One value of each column of a strip, in memory.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C, align(64))]
pub(super) struct Lanes(pub [f32; LANES]);

impl Lanes {
    /// Up to [`LANES`] values. Spare lanes hold `spare`.
    #[inline(always)]
    pub fn padded(values: &[f32], spare: f32) -> Self {
        let mut line = [spare; LANES];
        match values.first_chunk() {
            Some(whole) => line = *whole,
            None => line[..values.len()].copy_from_slice(values),
        }
        Self(line)
    }

    #[inline(always)]
    pub fn load<S: Simd>(&self, simd: S) -> f32x16<S> {
        f32x16::load_array_ref(simd, &self.0)
    }
}

/// A value and, if `D` is 2, its derivative. The arithmetic carries the derivative along, so the
/// rule's exact limit needs no code of its own.
#[derive(Clone, Copy)]
pub(super) struct Jet<S: Simd, const D: usize>(pub [f32x16<S>; D]);

impl<S: Simd, const D: usize> Jet<S, D> {
    #[inline(always)]
    pub fn zero(simd: S) -> Self {
        Self([f32x16::splat(simd, 0.0); D])
    }

    #[inline(always)]
    pub fn load(simd: S, lines: &[Lanes; D]) -> Self {
        let mut jet = Self::zero(simd);
        for d in 0..D {
            jet.0[d] = lines[d].load(simd);
        }
        jet
    }

    #[inline(always)]
    pub fn store(self, lines: &mut [Lanes; D]) {
        for d in 0..D {
            self.0[d].store_array(&mut lines[d].0);
        }
    }

    #[inline(always)]
    pub fn value(self) -> f32x16<S> {
        self.0[0]
    }

    /// The derivative if there is one, and otherwise the value.
    #[inline(always)]
    pub fn last(self) -> f32x16<S> {
        self.0[D - 1]
    }

    #[inline(always)]
    pub fn shifted(mut self, constant: f32x16<S>) -> Self {
        self.0[0] += constant;
        self
    }

    #[inline(always)]
    pub fn scaled(mut self, constant: f32x16<S>) -> Self {
        for d in 0..D {
            self.0[d] *= constant;
        }
        self
    }

    /// The chain rule, for a function with this value and derivative.
    #[inline(always)]
    fn through(self, value: f32x16<S>, derivative: f32x16<S>) -> Self {
        let mut jet = self.scaled(derivative);
        jet.0[0] = value;
        jet
    }

    /// eˣ for x ≤ 0, and 0 below `cutoff`, which keeps subnormal numbers out of the sums.
    #[inline(always)]
    pub fn exp(self, simd: S, cutoff: f32) -> Self {
        /// Adding it leaves the nearest integer in the low bits.
        const ROUNDER: f32 = 12_582_912.0;
        let x = self.value().max(cutoff);
        let rounded = x.mul_add(LOG2_E, ROUNDER);
        let rest = (rounded - ROUNDER).mul_add(-LN_2, x);
        let mut series = rest.mul_add(1.0 / 720.0, 1.0 / 120.0);
        for coefficient in [1.0 / 24.0, 1.0 / 6.0, 0.5, 1.0, 1.0] {
            series = series.mul_add(rest, coefficient);
        }
        let power = f32x16::from_bits(series.to_bits() + (rounded.to_bits() << 23));
        let power = x.simd_gt(cutoff).select(power, f32x16::splat(simd, 0.0));
        self.through(power, power)
    }

    #[inline(always)]
    pub fn ln(self) -> Self {
        self.through(logarithm(self.value()), self.value().recip())
    }

    #[inline(always)]
    pub fn recip(self) -> Self {
        let inverse = self.value().recip();
        // In this order the square cannot overflow.
        self.scaled(inverse).through(inverse, -inverse)
    }

    /// Zero wherever the value is below `least`.
    #[inline(always)]
    pub fn flushed(mut self, simd: S, least: f32) -> Self {
        let negligible = self.value().simd_lt(least);
        for d in 0..D {
            self.0[d] = negligible.select(f32x16::splat(simd, 0.0), self.0[d]);
        }
        self
    }
}

impl<S: Simd, const D: usize> Add for Jet<S, D> {
    type Output = Self;

    #[inline(always)]
    fn add(mut self, other: Self) -> Self {
        for d in 0..D {
            self.0[d] += other.0[d];
        }
        self
    }
}

impl<S: Simd, const D: usize> Sub for Jet<S, D> {
    type Output = Self;

    #[inline(always)]
    fn sub(mut self, other: Self) -> Self {
        for d in 0..D {
            self.0[d] -= other.0[d];
        }
        self
    }
}

impl<S: Simd, const D: usize> Mul for Jet<S, D> {
    type Output = Self;

    #[inline(always)]
    fn mul(self, other: Self) -> Self {
        let mut product = self.scaled(other.value());
        for d in 1..D {
            product.0[d] = self.value().mul_add(other.0[d], product.0[d]);
        }
        product
    }
}

/// ln x for normal positive x: the exponent, plus the artanh series of a mantissa near 1.
#[inline(always)]
fn logarithm<S: Simd>(x: f32x16<S>) -> f32x16<S> {
    const ROOT_HALF: u32 = std::f32::consts::FRAC_1_SQRT_2.to_bits();
    let bits = x.to_bits() - ROOT_HALF;
    let exponent = f32x16::float_from(bits.cast_signed() >> 23);
    let mantissa = f32x16::from_bits((bits & 0x007F_FFFF) + ROOT_HALF);
    let z = (mantissa - 1.0) / (mantissa + 1.0);
    let z2 = z * z;
    let series =
        z2.mul_add(2.0 / 9.0, 2.0 / 7.0).mul_add(z2, 0.4).mul_add(z2, 2.0 / 3.0).mul_add(z2, 2.0);
    exponent.mul_add(LN_2, z * series)
}
