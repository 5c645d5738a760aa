//! Adam as burn's optimiser, with a step size and bounds for each stretch of an array.

use std::ops::Range;

use burn::optim::{
    AdaptiveMomentumState, LearningRate, Optimizer, RecordState, StateSink, StateSource,
};
use burn::tensor::{Device, Tensor};

use crate::ground::transfer::moved;
use crate::kernels::Kernels;
use crate::kernels::simd::AdamStep;

pub(super) const UNBOUNDED: [f32; 2] = [f32::NEG_INFINITY, f32::INFINITY];
const EPSILON: f32 = 1e-8;

/// The learner's rate falls from 1 to 0 over a fit, and scales each section's `rate` and `decay`.
#[derive(Clone)]
pub(super) struct ScaledAdam {
    pub sections: Vec<Section>,
    pub betas: [f32; 2],
    pub pace: Pace,
    /// They take one pass over memory, where burn's own Adam takes a dozen.
    pub kernels: Kernels,
}

/// How the step size follows the learner's falling rate.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Pace {
    Falling,
    /// Full steps for the first half. Where a knob is limited, the others have further to go.
    Held,
    /// Rising over this share of the fit, because Adam's first full steps would scatter a good start.
    WarmUp(f64),
}

impl Pace {
    fn of(self, falling: f64) -> f64 {
        match self {
            Self::Falling => falling,
            Self::Held => (2.0 * falling).min(1.0),
            Self::WarmUp(share) => falling * ((1.0 - falling) / share).clamp(0.03, 1.0),
        }
    }
}

/// Some of an array's values. Together the sections cover them all.
#[derive(Clone)]
pub(super) struct Section {
    pub range: Range<usize>,
    pub rate: f64,
    pub decay: f64,
    pub bounds: [f32; 2],
}

impl Section {
    pub fn whole(rate: f64, bounds: [f32; 2]) -> Self {
        Self { range: 0..usize::MAX, rate, decay: 0.0, bounds }
    }
}

/// Adam's state for one array.
#[derive(Clone)]
pub(super) struct Moments(pub AdaptiveMomentumState<1>);

impl RecordState for Moments {
    fn state_flatten(&self, prefix: &str, sink: &mut StateSink) {
        self.0.state_flatten(prefix, sink)
    }

    /// burn offers its default device, which is a GPU that the machine may lack.
    fn state_unflatten(prefix: &str, source: &mut StateSource, _: &Device) -> Option<Self> {
        AdaptiveMomentumState::state_unflatten(prefix, source, &Device::flex()).map(Self)
    }
}

impl Optimizer for ScaledAdam {
    type State<const D: usize> = Moments;

    fn step<const D: usize>(
        &self,
        schedule: LearningRate,
        tensor: Tensor<D>,
        grad: Tensor<D>,
        state: Option<Moments>,
    ) -> (Tensor<D>, Option<Moments>) {
        let shape = tensor.dims();
        let length: usize = shape.iter().product();
        let [values, gradient] = [tensor, grad].map(|array| reshaped(array, [length]));
        let (time, first, second) = match state {
            Some(Moments(state)) => (state.time + 1, state.moment_1, state.moment_2),
            None => (1, gradient.zeros_like(), gradient.zeros_like()),
        };
        let [first_bias, second_bias] = self.betas.map(|beta| 1.0 - beta.powi(time as i32));
        let schedule = self.pace.of(schedule);
        let of_section = |section: &Section| {
            let step = AdamStep {
                betas: self.betas,
                epsilon: EPSILON * second_bias.sqrt(),
                rate: (schedule * section.rate) as f32 * second_bias.sqrt() / first_bias,
                retained: (1.0 - schedule * section.decay) as f32,
                bounds: section.bounds,
            };
            (section.range.start..section.range.end.min(length), step)
        };
        let sections: Vec<_> = self.sections.iter().map(of_section).collect();
        let [values, first, second] =
            self.kernels.adam(&sections, [values, gradient, first, second]);
        (reshaped(values, shape), Some(Moments(AdaptiveMomentumState::new(time, first, second))))
    }

    fn to_device<const D: usize>(Moments(state): Moments, device: &Device) -> Moments {
        let [first, second] = [state.moment_1, state.moment_2].map(|moment| moved(moment, device));
        Moments(AdaptiveMomentumState::new(state.time, first, second))
    }
}

/// burn's optimisers are generic in the rank, and every parameter here has rank 1.
fn reshaped<const FROM: usize, const TO: usize>(
    array: Tensor<FROM>,
    shape: [usize; TO],
) -> Tensor<TO> {
    let mut held = Some(array);
    match (&mut held as &mut dyn std::any::Any).downcast_mut().and_then(Option::take) {
        Some(same) => same,
        None => held.expect("it was not taken").reshape(shape),
    }
}
