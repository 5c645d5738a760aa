//! burn's Adam, with a step size for each kind of coefficient and a one-pass update on the CPU.

use burn::module::ParamGroup;
use burn::optim::{
    Adam, AdamConfig, AdamState, AdaptiveMomentumState, LearningRate, ModuleOptimizer, Optimizer,
};
use burn::tensor::{Device, Tensor};

use super::SlicePlan;
use crate::ground::transfer::{download, view};
use crate::kernels::simd::{AdamStep, Instructions};
use crate::model::{Energy, Place};

pub(super) const BETAS: [f32; 2] = [0.9, 0.999];
const EPSILON: f32 = 1e-8;

/// The learner's rate runs from 1 to 0, and scales `rate` and `decay`.
#[derive(Clone)]
pub(super) struct ScaledAdam {
    pub rate: f64,
    pub decay: f64,
    pub betas: [f32; 2],
    /// Set on the CPU, where burn's dozen passes over memory would take a third of a step.
    pub fused: Option<Instructions>,
}

pub(super) fn optimiser(
    energy: &Energy,
    plan: &SlicePlan,
    weight_decay: f64,
    fused: Option<Instructions>,
) -> ModuleOptimizer {
    let unused = ModuleOptimizer::from(ScaledAdam { rate: 0.0, decay: 0.0, betas: BETAS, fused });
    energy.params().fold(unused, |optimiser, (parameter, param)| {
        let decay = if parameter.place == Place::Coupling { weight_decay } else { 0.0 };
        let adam = ScaledAdam {
            rate: plan.rate(parameter, energy.topology()),
            decay,
            betas: BETAS,
            fused,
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
        let (rate, retained) = (schedule * self.rate, 1.0 - schedule * self.decay);
        let Some(instructions) = self.fused else {
            let adam = AdamConfig::new()
                .with_beta_1(self.betas[0])
                .with_beta_2(self.betas[1])
                .with_epsilon(EPSILON)
                .build();
            return adam.step(
                rate,
                if self.decay > 0.0 { tensor * retained } else { tensor },
                grad,
                state,
            );
        };
        let (time, moments) = match state {
            Some(AdamState { momentum }) => {
                (momentum.time + 1, [momentum.moment_1, momentum.moment_2])
            }
            None => (1, [grad.zeros_like(), grad.zeros_like()]),
        };
        let [first_bias, second_bias] = self.betas.map(|beta| 1.0 - beta.powi(time as i32));
        let step = AdamStep {
            betas: self.betas,
            epsilon: EPSILON * second_bias.sqrt(),
            rate: rate as f32 * second_bias.sqrt() / first_bias,
            retained: retained as f32,
        };
        let device = tensor.device();
        let (mut values, [mut first, mut second]) = (download(grad), moments.map(download));
        step.apply(instructions, &view(tensor), &mut values, [&mut first, &mut second]);
        let momentum =
            AdaptiveMomentumState::new(time, first.upload(&device), second.upload(&device));
        (values.upload(&device), Some(AdamState { momentum }))
    }

    fn to_device<const D: usize>(state: AdamState<D>, device: &Device) -> AdamState<D> {
        Adam::to_device(state, device)
    }
}
