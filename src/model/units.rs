//! SI units for a real bench. Everything inside the product stays in the paper's units.

use serde::{Deserialize, Serialize};

use super::Protocol;

/// The three numbers that, with kT, fix every unit.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Units {
    /// The metres at x = 1.
    pub length: f64,
    /// The kelvin of the bath.
    pub temperature: f64,
    /// The kg/s of a unit of friction.
    pub friction: f64,
}

impl Units {
    const BOLTZMANN: f64 = 1.380_649e-23;

    /// The joules of a unit of energy, for a bath of `kt` such units.
    pub fn energy(self, kt: f64) -> f64 {
        Self::BOLTZMANN * self.temperature / kt
    }

    /// The seconds of a unit of time.
    pub fn time(self, kt: f64) -> f64 {
        self.friction * self.length.powi(2) / self.energy(kt)
    }
}

impl Protocol {
    /// A laboratory time as the user would type it: in seconds if the model has `[units]`.
    pub(crate) fn typed_time(&self, time: f64) -> f64 {
        time * self.setting().units.map_or(1.0, |units| units.time(self.kt()))
    }
}
