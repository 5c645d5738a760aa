use burn::tensor::Tensor;

use super::Flaw;
use crate::model::terms::pools::Part;
use crate::model::{Parameter, Role};

/// Thermal pools in a bath that is this many times as warm as they were meant for. Their states
/// keep their energies, weight · input, and their weight is the bath's.
pub(super) struct WarmPools(pub f64);

impl Flaw for WarmPools {
    fn knob(&self, parameter: &Parameter, values: Tensor<1>) -> Tensor<1> {
        match parameter.role {
            Role::Pool(Part::Weight) => values * self.0,
            Role::Pool(Part::Gain | Part::Threshold | Part::Bias | Part::Links) => values / self.0,
            _ => values,
        }
    }
}
