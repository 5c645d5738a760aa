use burn::tensor::Tensor;

use super::{Flaw, Surroundings};
use crate::model::terms::pools::Part;
use crate::model::{Parameter, Role};

/// The bath is at kT · (1 + `error`), until a run reaches its `cold_ending`.
pub(super) struct WarmBath {
    pub error: f64,
    pub cold_ending: f64,
    pub has_thermal_pools: bool,
}

impl Flaw for WarmBath {
    /// A thermal pool's states keep their energies, weight · input, and its weight is the bath's.
    fn knob(&self, parameter: &Parameter, values: Tensor<1>) -> Tensor<1> {
        match parameter.role {
            _ if !self.has_thermal_pools || self.error == 0.0 => values,
            Role::Pool(Part::Weight) => values * (1.0 + self.error),
            Role::Pool(Part::Gain | Part::Threshold | Part::Bias | Part::Links) => {
                values / (1.0 + self.error)
            }
            _ => values,
        }
    }

    fn surround(&self, surroundings: &mut Surroundings) {
        surroundings.kt *= 1.0 + self.error;
        surroundings.cold_ending = self.cold_ending;
    }
}
