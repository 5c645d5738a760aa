//! The device that a protocol's knob settings are meant for.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{Conversion, Kind, OneOrEach, Parameter};

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum LearnedOn {
    Simulator(DeviceSettings),
    /// A lab, or another substrate of the user's, whose flaws are not known.
    External,
}

/// How a simulated device moves, and its imperfections. The default is the paper's ideal network.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct DeviceSettings {
    pub seed: u64,
    pub gain_mismatch: f64,
    pub offset_mismatch: f64,
    pub range: f64,
    pub bits: u32,
    pub force_noise: f64,
    pub position_noise: f64,
    pub dead_couplings: f64,
    pub temperature_error: f64,
    /// The forward time below which a run's bath is at zero.
    pub cold_ending: f64,
    pub lag: f64,
    pub wire_bits: u32,
    pub wire_mismatch: f64,
    pub hidden_lag: f64,
    /// A thermal pool's attempts in a unit of time. 0 is the fast limit.
    pub hop_rate: f64,
    /// How long such pools are watched at each clamp.
    pub clamp_time: f64,
    pub mass: f64,
    pub compensate_lag: bool,
    /// Whether the flaws act on Ê itself, as they did for the models of the first releases.
    pub flaws_before_conversion: bool,
    pub ranges: BTreeMap<Kind, f64>,
    /// Measured flaws, by the knob's name: a knob set to θ has the value gain · θ + offset.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub gains: BTreeMap<String, OneOrEach>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub offsets: BTreeMap<String, OneOrEach>,
}

impl DeviceSettings {
    pub fn is_ideal(&self) -> bool {
        self.is_flawless() && self.mass + self.hop_rate + self.cold_ending == 0.0
    }

    /// The warmest bath's temperature over the one that the protocol is meant for.
    pub fn warmth(&self) -> f64 {
        1.0 + self.temperature_error
    }

    /// Whether it does what it is told, however it moves.
    pub fn is_flawless(&self) -> bool {
        let in_a_run = [self.lag, self.hidden_lag, self.position_noise, self.temperature_error];
        self.is_ideal_at_rest() && in_a_run == [0.0; 4]
    }

    /// Whether endless clamps would measure the forces that the ideal network gives.
    pub fn is_ideal_at_rest(&self) -> bool {
        let drawn = self.gain_mismatch + self.offset_mismatch + self.wire_mismatch;
        let is_measured = !self.gains.is_empty() || !self.offsets.is_empty();
        !self.has_resolution()
            && !is_measured
            && drawn + self.dead_couplings + self.force_noise == 0.0
    }

    /// Whether some knob or wire has a range or bits.
    pub fn has_resolution(&self) -> bool {
        self.bits + self.wire_bits > 0 || self.range + self.ranges.values().sum::<f64>() > 0.0
    }

    pub fn without_resolution(&self) -> Self {
        Self { range: 0.0, bits: 0, wire_bits: 0, ranges: Self::default().ranges, ..self.clone() }
    }

    /// Whether it has a flaw whose size in Ê depends on the duration of a run.
    pub fn has_flaws_in_knob_units(&self) -> bool {
        !self.is_ideal_at_rest() || self.position_noise > 0.0
    }

    /// From Ê to the knobs on which the flaws act.
    pub fn conversion(&self, stretch: f64) -> Conversion {
        Conversion::at(if self.flaws_before_conversion { 1.0 } else { stretch })
    }

    /// The lowest and the highest value in Ê that lie within a parameter's range.
    pub fn reach(&self, parameter: &Parameter, stretch: f64) -> [f32; 2] {
        let range = self.range_of(parameter.kind()).unwrap_or(f64::INFINITY);
        let (factor, offset) = self.conversion(stretch).map.knob(parameter);
        [-range, range].map(|setting| ((setting - offset) / factor) as f32)
    }

    /// The largest magnitude that knobs reach, if they have one. `None` is any other term's knob.
    pub fn range_of(&self, kind: Option<Kind>) -> Option<f64> {
        let of_kind = kind.map(|kind| self.ranges[&kind]);
        let of_local = kind.and_then(Kind::shifted).map(|local| self.ranges[&local]);
        of_kind.into_iter().chain([self.range]).chain(of_local).find(|&range| range > 0.0)
    }
}

impl Default for DeviceSettings {
    fn default() -> Self {
        Self {
            seed: 0,
            gain_mismatch: 0.0,
            offset_mismatch: 0.0,
            range: 0.0,
            bits: 0,
            force_noise: 0.0,
            position_noise: 0.0,
            dead_couplings: 0.0,
            temperature_error: 0.0,
            cold_ending: 0.0,
            lag: 0.0,
            wire_bits: 0,
            wire_mismatch: 0.0,
            hidden_lag: 0.0,
            hop_rate: 0.0,
            clamp_time: 1.0,
            mass: 0.0,
            compensate_lag: true,
            flaws_before_conversion: false,
            ranges: Kind::all().map(|kind| (kind, 0.0)).collect(),
            gains: BTreeMap::new(),
            offsets: BTreeMap::new(),
        }
    }
}
