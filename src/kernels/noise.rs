//! Gaussian noise that is the same on every backend.
//!
//! Rows 2j and 2j + 1 of column c are the Box–Muller transform of Threefry-2x32-20 (Salmon et
//! al., 2011) at counter (c, j). So a value depends on its key, row and column and nothing else.

use std::borrow::Cow;
use std::ops::Range;

use burn::tensor::Tensor;

use super::{Kernels, tensor};
use crate::ground::random::Key;
use crate::ground::transfer::upload;
use crate::model::Moment;

/// Threefry's rotations: four rounds, alternately of one row and the other, between key injections.
pub(super) const ROTATIONS: [[u32; 4]; 2] = [[13, 15, 26, 6], [17, 29, 16, 24]];

pub(super) fn key_schedule([first, second]: [u32; 2]) -> [u32; 3] {
    [first, second, first ^ second ^ 0x1BD1_1BDA]
}

/// Numbered draws of one shape.
pub(crate) struct NoiseStream {
    kernels: Kernels,
    key: Key,
    columns: Range<usize>,
    draws: usize,
    /// The tensor generator takes over a hundred launches, so it makes many draws at once.
    ahead: Option<(Range<usize>, Tensor<3>)>,
}

impl NoiseStream {
    pub(super) fn new(kernels: &Kernels, key: Key, columns: Range<usize>, draws: usize) -> Self {
        Self { kernels: kernels.clone(), key, columns, draws, ahead: None }
    }

    /// Examples, one for each column, at a moment of the forward process: x = signal · clean + noise · ε, and ε.
    pub fn corrupt(
        &mut self,
        index: usize,
        clean: &[Cow<[f32]>],
        moment: Moment,
    ) -> [Tensor<2>; 2] {
        let (shape, device) = ([clean[0].len(), clean.len()], self.kernels.device().clone());
        if let Some(instructions) = self.kernels.instructions() {
            let factors = vec![[moment.signal as f32, moment.noise as f32]; clean.len()];
            let both =
                instructions.corrupt(self.key.child(index), self.columns.start, clean, &factors);
            return both.map(|values| upload(values, shape, &device));
        }
        let faded = (0..shape[0])
            .flat_map(|site| clean.iter().map(move |x| moment.signal as f32 * x[site]));
        let epsilon = self.draw(index);
        [
            self.kernels.add_scaled(
                upload(faded.collect(), shape, &device),
                moment.noise,
                epsilon.clone(),
            ),
            epsilon,
        ]
    }

    pub fn draw(&mut self, index: usize) -> Tensor<2> {
        const ELEMENTS_AHEAD: usize = 1 << 22;
        let (rows, device) = (self.kernels.topology().oscillators(), self.kernels.device());
        let shape = [rows, self.columns.len()];
        if let Some(instructions) = self.kernels.instructions() {
            let values = instructions.normal(self.key.child(index), rows, self.columns.clone());
            return upload(values, shape, device);
        }
        if let Some(fused) = &self.kernels.fused {
            return fused.normal(self.key.child(index), rows, self.columns.clone());
        }
        let held = self.ahead.take().filter(|(held, _)| held.contains(&index));
        let (held, block) = self.ahead.insert(held.unwrap_or_else(|| {
            let count = (ELEMENTS_AHEAD / (rows * shape[1])).min(self.draws.saturating_sub(index));
            let held = index..index + count.max(1);
            let keys: Vec<Key> = held.clone().map(|draw| self.key.child(draw)).collect();
            (held, tensor::normal(&keys, rows, self.columns.clone(), device))
        }));
        block.clone().narrow(0, index - held.start, 1).reshape(shape)
    }
}

/// The definition: one value, in f64.
pub(crate) fn reference_normal(key: Key, row: usize, column: usize) -> f64 {
    let schedule = key_schedule(key.words());
    let mut a = (column as u32).wrapping_add(schedule[0]);
    let mut b = ((row / 2) as u32).wrapping_add(schedule[1]);
    for group in 1..=5 {
        for bits in ROTATIONS[(group + 1) % 2] {
            a = a.wrapping_add(b);
            b = b.rotate_left(bits) ^ a;
        }
        a = a.wrapping_add(schedule[group % 3]);
        b = b.wrapping_add(schedule[(group + 1) % 3]).wrapping_add(group as u32);
    }
    let radius = (-2.0 * ((f64::from(a >> 1) + 0.5) * 0.5f64.powi(31)).ln()).sqrt();
    let angle = f64::from(b.cast_signed()) * std::f64::consts::PI * 0.5f64.powi(31);
    radius * if row.is_multiple_of(2) { angle.cos() } else { angle.sin() }
}
