//! What turns the network's numbers into volts and seconds, and the figures of the parts.

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

/// In SI units. docs/circuit.md describes each key.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct CircuitSettings {
    pub capacitance: f64,
    pub resistance: f64,
    pub volts: f64,
    pub seed: u64,
    pub tolerance: f64,
    pub offset: f64,
    pub bandwidth: f64,
    pub supply: f64,
    pub position_range: f64,
    pub knob_range: f64,
    pub multiplier_current: f64,
    pub amplifier_current: f64,
    pub tail_current: f64,
    pub attempt_energy: f64,
    pub reset_share: f64,
    pub line_capacitance: f64,
    pub wire_resistance: f64,
    pub noise_power: f64,
    pub conversion_energy: f64,
    pub multiply_add_energy: f64,
}

impl Default for CircuitSettings {
    fn default() -> Self {
        Self {
            capacitance: 1e-9,
            resistance: 1e4,
            volts: 1.0,
            seed: 0,
            tolerance: 0.05,
            offset: 5e-3,
            bandwidth: 1e7,
            supply: 15.0,
            position_range: 2.0,
            knob_range: 20.0,
            multiplier_current: 9e-3,
            amplifier_current: 6.5e-3,
            tail_current: 1e-4,
            attempt_energy: 2e-14,
            reset_share: 1.0,
            line_capacitance: 1e-11,
            wire_resistance: 1e6,
            noise_power: 0.01,
            conversion_energy: 1e-10,
            multiply_add_energy: 4.6e-12,
        }
    }
}

impl CircuitSettings {
    /// A unit of time.
    pub fn seconds(&self) -> f64 {
        self.resistance * self.capacitance
    }

    /// A unit of force.
    pub fn amperes(&self) -> f64 {
        self.volts / self.resistance
    }

    /// A unit of energy.
    pub fn joules(&self) -> f64 {
        self.capacitance * self.volts * self.volts
    }

    pub fn validate(&self) -> Result<()> {
        let ranges = [
            ("capacitance", self.capacitance, 1e-18..=1.0),
            ("resistance", self.resistance, 1e-3..=1e12),
            ("volts", self.volts, 1e-9..=1e3),
            ("tolerance", self.tolerance, 0.0..=0.5),
            ("offset", self.offset, 0.0..=1.0),
            ("bandwidth", self.bandwidth, 1.0..=1e12),
            ("supply", self.supply, 0.1..=1e3),
            ("position_range", self.position_range, 1e-3..=1e3),
            ("knob_range", self.knob_range, 1e-3..=1e9),
            ("multiplier_current", self.multiplier_current, 0.0..=10.0),
            ("amplifier_current", self.amplifier_current, 0.0..=10.0),
            ("tail_current", self.tail_current, 1e-12..=1.0),
            ("attempt_energy", self.attempt_energy, 0.0..=1.0),
            ("reset_share", self.reset_share, 0.0..=1e3),
            ("line_capacitance", self.line_capacitance, 0.0..=1.0),
            ("wire_resistance", self.wire_resistance, 1.0..=1e15),
            ("noise_power", self.noise_power, 0.0..=1e3),
            ("conversion_energy", self.conversion_energy, 0.0..=1.0),
            ("multiply_add_energy", self.multiply_add_energy, 1e-24..=1.0),
        ];
        for (key, value, range) in ranges {
            ensure!(
                range.contains(&value),
                "circuit.{key} must be from {:e} to {:e}, not {value}",
                range.start(),
                range.end()
            );
        }
        Ok(())
    }
}
