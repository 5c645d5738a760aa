use super::{Flaw, Surroundings};
use crate::model::DeviceSettings;

/// Gaussian noise on each reading of a force or a position.
pub(super) struct NoisyInstruments {
    force: f64,
    position: f64,
}

impl NoisyInstruments {
    pub fn new(settings: &DeviceSettings) -> Self {
        Self { force: settings.force_noise, position: settings.position_noise }
    }
}

impl Flaw for NoisyInstruments {
    fn surround(&self, surroundings: &mut Surroundings) {
        surroundings.force_noise = self.force;
        surroundings.position_noise = self.position;
    }
}
