use anyhow::Result;

use super::{Flaw, Surroundings};
use crate::ground::require;
use crate::model::{DeviceSettings, Topology};

/// During a run, hidden units approach their settled activities with this time constant.
pub(super) struct SlowUnits(f64);

impl SlowUnits {
    pub fn new(topology: &Topology, settings: &DeviceSettings) -> Result<Self> {
        require!(
            Config,
            settings.hidden_lag == 0.0 || !topology.pools().is_empty(),
            "the device has a hidden_lag, but the network has no pools"
        );
        Ok(Self(settings.hidden_lag))
    }
}

impl Flaw for SlowUnits {
    fn surround(&self, surroundings: &mut Surroundings) {
        surroundings.hidden_lag = self.0;
    }
}
