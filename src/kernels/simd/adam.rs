//! Adam's update in one pass over memory.

use fearless_simd::dispatch;

use super::{Instructions, for_each};

/// The scalars of one update, with the bias corrections folded in.
#[derive(Clone, Copy)]
pub(crate) struct AdamStep {
    pub betas: [f32; 2],
    pub epsilon: f32,
    pub rate: f32,
    /// What weight decay leaves of a value.
    pub retained: f32,
}

impl AdamStep {
    pub fn apply(
        self,
        instructions: Instructions,
        values: &mut [f32],
        gradient: &[f32],
        moments: [&mut [f32]; 2],
    ) {
        const PER_TASK: usize = 1 << 14;
        let [first, second] = moments.map(|moment| moment.chunks_mut(PER_TASK));
        let tasks =
            values.chunks_mut(PER_TASK).zip(gradient.chunks(PER_TASK)).zip(first.zip(second));
        for_each(tasks, 16 * gradient.len(), |((values, gradient), (first, second))| {
            dispatch!(instructions.level, _simd => self.update(values, gradient, first, second));
        });
    }

    #[inline(always)]
    fn update(self, values: &mut [f32], gradient: &[f32], first: &mut [f32], second: &mut [f32]) {
        let [beta_1, beta_2] = self.betas;
        for ((value, &slope), (first, second)) in
            values.iter_mut().zip(gradient).zip(first.iter_mut().zip(second))
        {
            *first = beta_1 * *first + (1.0 - beta_1) * slope;
            *second = beta_2 * *second + (1.0 - beta_2) * slope * slope;
            *value = self.retained * *value - self.rate * *first / (second.sqrt() + self.epsilon);
        }
    }
}
