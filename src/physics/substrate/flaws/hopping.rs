use super::{Flaw, Surroundings};
use crate::kernels::HiddenUnits;
use crate::model::DeviceSettings;

/// Thermal pools are in one state at a time, and hop at a finite rate.
pub(super) struct Hopping {
    rate: f64,
    clamp_time: f64,
}

impl Hopping {
    pub fn new(settings: &DeviceSettings) -> Self {
        Self { rate: settings.hop_rate, clamp_time: settings.clamp_time }
    }
}

impl Flaw for Hopping {
    fn surround(&self, surroundings: &mut Surroundings) {
        if self.rate > 0.0 {
            surroundings.units = HiddenUnits::Hopping(self.rate);
            surroundings.clamp_attempts = (self.rate * self.clamp_time).round() as usize;
        }
    }
}
