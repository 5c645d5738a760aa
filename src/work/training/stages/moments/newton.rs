//! Newton's step for moment matching, by conjugate gradients on products with the Fisher matrix.

use std::ops::Range;

use burn::tensor::Device;
use nalgebra::DVector;

use crate::ground::random::Key;
use crate::ground::transfer::{upload, view};
use crate::model::Values;
use crate::physics::rules::moments::Fisher;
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
    /// How many runs gave the gradient.
    pub runs: usize,
}

impl Block<'_> {
    fn len(&self) -> usize {
        self.parts.iter().map(|(_, range)| range.len()).sum()
    }

    /// Whether products are cheap enough to solve it nearly exactly.
    fn is_small(&self) -> bool {
        self.len() < 1000
    }

    /// The parts of these arrays, one after another.
    fn flat(&self, arrays: &Values) -> Vector {
        let mut flat = Vec::with_capacity(self.len());
        for (name, range) in &self.parts {
            flat.extend_from_slice(&view(arrays[*name].clone())[range.clone()]);
        }
        flat.into()
    }

    /// The inverse of [`flat`](Self::flat).
    fn arrays(&self, flat: &Vector) -> Values {
        let mut left = flat.as_slice();
        let array = |parts: &[(&str, Range<usize>)]| {
            let count = parts.iter().map(|(_, range)| range.len()).sum();
            let values = left.split_off(..count).unwrap_or_default().to_vec();
            (parts[0].0.to_owned(), upload(values, [count], self.device))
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
        let draws = if self.is_small() { 8 } else { 2 };
        let draw = |draw: usize| {
            let of_slice =
                |(slice, fisher): (usize, &Fisher)| fisher.draw(key.child(draw).child(slice));
            let sums = self.gathered(self.fishers.iter().enumerate().map(of_slice).collect());
            sums.component_mul(&sums)
        };
        let mut squares = (1..draws).fold(draw(0), |sum, index| sum + draw(index));
        let mut first = 0;
        for (_, range) in &self.parts {
            let mut part = squares.rows_mut(first, range.len());
            part.fill(part.mean() / draws as f32);
            first += range.len();
        }
        squares
    }

    /// F⁻¹ · gradient, given that some values of the result are `pinned`.
    pub fn solve(&self, gradient: &Vector, pinned: &[(usize, f32)], key: Key) -> Vector {
        // This share of the diagonal keeps the runs' noise out of the knobs. That noise grows with the
        // values for each run, and it would bias the shares towards the narrowest cluster.
        let per_run = self.len() as f32 / (self.runs * self.fishers.len()) as f32;
        let damping = (0.007 * per_run).max(0.003);
        let variances = self.variances(key);
        let times = |direction: &Vector| {
            let changes = self.fishers.iter().zip(self.knobs(direction));
            let mut product = self.gathered(changes.map(|(of, knobs)| of.product(knobs)).collect());
            product.cmpy(damping, &variances, direction, 1.0);
            product
        };
        let mut scales =
            variances.map(|variance| if variance.is_normal() { variance.recip() } else { 0.0 });
        let (mut solution, mut residual) = (Vector::zeros(gradient.len()), gradient.clone());
        pinned.iter().for_each(|&(at, value)| (solution[at], scales[at]) = (value, 0.0));
        if pinned.iter().any(|&(_, value)| value != 0.0) {
            residual -= times(&solution);
        }
        let mut direction = residual.component_mul(&scales);
        let mut size = residual.dot(&direction);
        let small = 1e-4 * size;
        for _ in 0..if self.is_small() { 20 } else { 8 } {
            if size <= small || !size.is_normal() {
                break;
            }
            let product = times(&direction);
            let length = size / product.dot(&direction);
            solution.axpy(length, &direction, 1.0);
            residual.axpy(-length, &product, 1.0);
            let scaled = residual.component_mul(&scales);
            let before = std::mem::replace(&mut size, residual.dot(&scaled));
            direction.axpy(1.0, &scaled, size / before);
        }
        solution
    }

    /// What to subtract from the values at this `rate`, which holds kT. `room` is how far each may fall and rise.
    pub fn step(&self, gradient: &Vector, room: &[[f32; 2]], rate: f64, key: Key) -> Values {
        /// A whole step may take the distribution this many nats away, and is shortened beyond that.
        const TRUSTED: f64 = 10.0;
        // A value that presses on its limit is left out, so that the others make up for it.
        let presses = |at: &usize| room[*at][usize::from(gradient[*at] < 0.0)] <= 0.0;
        let mut pinned = Vec::from_iter((0..room.len()).filter(presses).map(|at| (at, 0.0)));
        let mut step = self.solve(gradient, &pinned, key);
        let divergence = 0.5 * self.variance(&step);
        if !divergence.is_finite() {
            return self.arrays(&Vector::zeros(room.len()));
        }
        let length = (rate * (TRUSTED / divergence).sqrt().min(1.0)) as f32;
        let within =
            |at: usize, step: f32| step.min(room[at][0] / length).max(-room[at][1] / length);
        // The same holds for one that the step would take past its limit, since x², x⁴ and x⁶ move against
        // one another. A large block is damped too much for that to matter.
        for _ in (0..4).filter(|_| self.is_small()) {
            let passing = (0..room.len()).filter(|&at| within(at, step[at]) != step[at]);
            let passing = Vec::from_iter(passing.map(|at| (at, within(at, step[at]))));
            if passing.is_empty() {
                break;
            }
            pinned.extend(passing);
            step = self.solve(gradient, &pinned, key);
        }
        for (step, [fall, rise]) in step.iter_mut().zip(room) {
            *step = (length * *step).min(*fall).max(-rise);
        }
        self.arrays(&step)
    }

    /// The variance of the change that a step makes in Ê, in the mean over the slices.
    fn variance(&self, step: &Vector) -> f64 {
        let changes = self.fishers.iter().zip(self.knobs(step));
        changes.map(|(fisher, knobs)| fisher.variance(knobs)).sum::<f64>()
            / self.fishers.len() as f64
    }
}
