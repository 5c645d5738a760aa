//! Newton's step for moment matching, by conjugate gradients on products with the Fisher matrix.

use std::ops::Range;

use burn::tensor::{Device, Tensor};
use nalgebra::DVector;

use crate::ground::random::Key;
use crate::ground::transfer::{upload, view};
use crate::model::Values;
use crate::physics::rules::moments::{Fisher, tune};
use crate::work::training::Schedule;

type Vector = DVector<f32>;

/// Values that are solved for together: one slice's knobs, or all of a schedule whose slices share some.
pub(super) struct Block<'a> {
    /// The name of an array, and the stretch of it that has one natural size.
    pub parts: Vec<(&'a str, Range<usize>)>,
    pub fishers: &'a [Fisher<'a>],
    /// Set if the parts are its arrays, and not one slice's knobs.
    pub shared: Option<&'a Schedule>,
    pub device: &'a Device,
}

impl Block<'_> {
    /// The parts of these arrays, one after another.
    fn flat(&self, arrays: &Values) -> Vector {
        let mut flat = Vec::with_capacity(self.parts.iter().map(|(_, range)| range.len()).sum());
        for (name, range) in &self.parts {
            flat.extend_from_slice(&view(arrays[*name].clone())[range.clone()]);
        }
        flat.into()
    }

    /// The inverse of [`flat`](Self::flat).
    pub fn arrays(&self, flat: &Vector) -> Values {
        let mut left = flat.as_slice();
        let array = |parts: &[(&str, Range<usize>)]| {
            let count = parts.iter().map(|(_, range)| range.len()).sum();
            let values = left.split_off(..count).unwrap_or_default().to_vec();
            (parts[0].0.to_owned(), upload::<1>(values, [count], self.device) as Tensor<1>)
        };
        self.parts.chunk_by(|a, b| a.0 == b.0).map(array).collect()
    }

    /// The change in each slice's knobs.
    fn knobs(&self, direction: &Vector) -> Vec<Values> {
        let arrays = self.arrays(direction);
        match self.shared {
            Some(schedule) => schedule.tangent(arrays),
            None => vec![arrays],
        }
    }

    /// The chain rule, from a gradient for each slice's knobs.
    pub fn gathered(&self, mut slices: Vec<Values>) -> Vector {
        match self.shared {
            Some(schedule) => self.flat(&schedule.gathered(slices)),
            None => self.flat(&slices.swap_remove(0)),
        }
    }

    /// For each value, the mean over its part of the Fisher matrix's diagonal.
    fn variances(&self, key: Key) -> Vector {
        const DRAWS: usize = 2;
        let draw = |draw: usize| {
            let of_slice =
                |(slice, fisher): (usize, &Fisher)| fisher.draw(key.child(draw).child(slice));
            let sums = self.gathered(self.fishers.iter().enumerate().map(of_slice).collect());
            sums.component_mul(&sums)
        };
        let mut squares = (1..DRAWS).fold(draw(0), |sum, index| sum + draw(index));
        let mut first = 0;
        for (_, range) in &self.parts {
            let mut part = squares.rows_mut(first, range.len());
            part.fill(part.mean() / DRAWS as f32);
            first += range.len();
        }
        squares
    }

    /// F⁻¹ · gradient, among the values for which `is_free` holds. The others get 0.
    pub fn solve(&self, gradient: &Vector, is_free: impl Fn(usize) -> bool, key: Key) -> Vector {
        // This share of the diagonal bounds the step in directions that the batch has not seen.
        let damping = tune("DAMP", 0.01) as f32;
        let variances = self.variances(key);
        let scales = variances.map_with_location(|index, _, variance| {
            if is_free(index) && variance.is_normal() { variance.recip() } else { 0.0 }
        });
        let (mut solution, mut residual) = (Vector::zeros(gradient.len()), gradient.clone());
        let mut direction = residual.component_mul(&scales);
        let mut size = residual.dot(&direction);
        let small = 1e-4 * size;
        for _ in 0..tune("ITS", 10.0) as usize {
            if size <= small || !size.is_normal() {
                break;
            }
            let changes = self.fishers.iter().zip(self.knobs(&direction));
            let mut product = self.gathered(changes.map(|(of, knobs)| of.product(knobs)).collect());
            product.cmpy(damping, &variances, &direction, 1.0);
            let length = size / product.dot(&direction);
            solution.axpy(length, &direction, 1.0);
            residual.axpy(-length, &product, 1.0);
            let scaled = residual.component_mul(&scales);
            let before = std::mem::replace(&mut size, residual.dot(&scaled));
            direction.axpy(1.0, &scaled, size / before);
        }
        solution
    }

    /// The variance of the change that a step makes in Ê, in the mean over the slices.
    pub fn variance(&self, step: &Vector) -> f64 {
        let changes = self.fishers.iter().zip(self.knobs(step));
        changes.map(|(fisher, knobs)| fisher.variance(knobs)).sum::<f64>()
            / self.fishers.len() as f64
    }
}
