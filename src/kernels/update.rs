use burn::tensor::Tensor;

use super::Kernels;
use super::simd::AdamStep;
use crate::ground::transfer::{download, view};

impl Kernels {
    /// Adam's update. From the values, their gradient and the two moments, the new values and moments.
    pub(crate) fn adam(&self, step: AdamStep, arrays: [Tensor<1>; 4]) -> [Tensor<1>; 3] {
        if let Some(fused) = self.fused_for(&arrays[0]) {
            return fused.adam(step, arrays);
        }
        let [values, gradient, first, second] = arrays;
        let Some(instructions) = self.instructions() else {
            let AdamStep { betas, epsilon, rate, retained, bounds: [lowest, highest] } = step;
            let first = first * betas[0] + gradient.clone() * (1.0 - betas[0]);
            let second = second * betas[1] + gradient.square() * (1.0 - betas[1]);
            let mut values =
                values * retained - first.clone() * rate / (second.clone().sqrt() + epsilon);
            if lowest.is_finite() {
                values = values.clone().mask_fill(values.lower_elem(lowest), lowest);
            }
            if highest.is_finite() {
                values = values.clone().mask_fill(values.greater_elem(highest), highest);
            }
            return [values, first, second];
        };
        let [mut updated, mut first, mut second] = [gradient, first, second].map(download);
        step.apply(instructions, &view(values), &mut updated, [&mut first, &mut second]);
        [updated, first, second].map(|array| array.upload(&self.device))
    }
}
