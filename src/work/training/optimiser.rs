//! Adam as burn's optimiser, with a step size and bounds for each kind of coefficient.

use burn::module::ParamGroup;
use burn::optim::{
    Adam, AdamState, AdaptiveMomentumState, LearningRate, ModuleOptimizer, Optimizer,
};
use burn::tensor::{Device, Tensor};

use super::SlicePlan;
use crate::kernels::Kernels;
use crate::kernels::simd::AdamStep;
use crate::model::{Energy, Place, Window};

pub(super) const UNBOUNDED: [f32; 2] = [f32::NEG_INFINITY, f32::INFINITY];
const EPSILON: f32 = 1e-8;

/// The learner's rate runs from 1 to 0, and scales each `rate` and `decay`.
#[derive(Clone)]
pub(super) struct ScaledAdam {
    pub sections: Vec<Section>,
    pub decay: f64,
    pub betas: [f32; 2],
    pub pace: Pace,
    /// They take one pass over memory, where burn's own Adam takes a dozen.
    pub kernels: Kernels,
}

/// How the step size follows the learner's falling rate.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Pace {
    Falling,
    /// Full steps for the first half. Where a knob is limited, the others have further to go.
    Held,
    /// Rising over the first quarter, because Adam's first full steps would scatter a warm start.
    Eased,
}

impl Pace {
    fn of(self, falling: f64) -> f64 {
        match self {
            Self::Falling => falling,
            Self::Held => (2.0 * falling).min(1.0),
            Self::Eased => falling * (4.0 * (1.0 - falling)).clamp(0.03, 1.0),
        }
    }

    /// A short memory forgets the large gradients of the first steps.
    fn betas(self) -> [f32; 2] {
        match self {
            Self::Falling => [0.9, 0.999],
            Self::Held => [0.9, 0.9],
            Self::Eased => [0.9, 0.99],
        }
    }
}

/// Some of a parameter's values. Together the sections cover them all.
#[derive(Clone)]
pub(super) struct Section {
    pub range: std::ops::Range<usize>,
    pub rate: f64,
    pub bounds: [f32; 2],
}

impl Section {
    pub fn whole(rate: f64, bounds: [f32; 2]) -> Vec<Self> {
        vec![Self { range: 0..usize::MAX, rate, bounds }]
    }
}

pub(super) fn optimiser(
    energy: &Energy,
    plan: &SlicePlan,
    weight_decay: f64,
    pace: Pace,
    kernels: &Kernels,
) -> ModuleOptimizer {
    let idle = ScaledAdam {
        sections: Section::whole(0.0, UNBOUNDED),
        decay: 0.0,
        betas: pace.betas(),
        pace,
        kernels: kernels.clone(),
    };
    energy.params().fold(ModuleOptimizer::from(idle.clone()), |optimiser, (parameter, param)| {
        let Window { low, high, .. } = plan.window(parameter, energy.topology());
        let adam = ScaledAdam {
            sections: Section::whole(plan.rate(parameter, energy.topology()), [low, high]),
            decay: if parameter.place == Place::Coupling { weight_decay } else { 0.0 },
            ..idle.clone()
        };
        optimiser.with_group(ParamGroup::from_ids(vec![param.id]), adam, None)
    })
}

impl Optimizer for ScaledAdam {
    type State<const D: usize> = AdamState<D>;

    fn step<const D: usize>(
        &self,
        schedule: LearningRate,
        tensor: Tensor<D>,
        grad: Tensor<D>,
        state: Option<AdamState<D>>,
    ) -> (Tensor<D>, Option<AdamState<D>>) {
        let (time, [first, second]) = match state {
            Some(AdamState { momentum }) => {
                (momentum.time + 1, [momentum.moment_1, momentum.moment_2])
            }
            None => (1, [grad.zeros_like(), grad.zeros_like()]),
        };
        let [first_bias, second_bias] = self.betas.map(|beta| 1.0 - beta.powi(time as i32));
        let (schedule, shape) = (self.pace.of(schedule), tensor.dims());
        let length: usize = shape.iter().product();
        let of_section = |section: &Section| {
            let step = AdamStep {
                betas: self.betas,
                epsilon: EPSILON * second_bias.sqrt(),
                rate: (schedule * section.rate) as f32 * second_bias.sqrt() / first_bias,
                retained: (1.0 - schedule * self.decay) as f32,
                bounds: section.bounds,
            };
            (section.range.start..section.range.end.min(length), step)
        };
        let sections: Vec<_> = self.sections.iter().map(of_section).collect();
        let arrays = [tensor, grad, first, second].map(|array| reshaped(array, [length]));
        let [values, first, second] =
            self.kernels.adam(&sections, arrays).map(|array| reshaped(array, shape));
        (values, Some(AdamState { momentum: AdaptiveMomentumState::new(time, first, second) }))
    }

    fn to_device<const D: usize>(state: AdamState<D>, device: &Device) -> AdamState<D> {
        Adam::to_device(state, device)
    }
}

/// burn's optimisers are generic in the rank, and every parameter here has rank 1.
pub(super) fn reshaped<const FROM: usize, const TO: usize>(
    array: Tensor<FROM>,
    shape: [usize; TO],
) -> Tensor<TO> {
    let mut held = Some(array);
    match (&mut held as &mut dyn std::any::Any).downcast_mut().and_then(Option::take) {
        Some(same) => same,
        None => held.expect("it was not taken").reshape(shape),
    }
}
