//! The device that a protocol's knob settings are meant for.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::Kind;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum LearnedOn {
    Simulator(DeviceSettings),
    /// A lab, or another substrate of the user's, whose flaws are not known.
    External,
}

/// The imperfections of a simulated device. The default has none.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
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
    #[serde(default)]
    pub cold_ending: f64,
    pub lag: f64,
    #[serde(default)]
    pub wire_bits: u32,
    #[serde(default)]
    pub wire_mismatch: f64,
    #[serde(default)]
    pub hidden_lag: f64,
    /// A thermal pool's attempts in a unit of time. 0 is the fast limit.
    pub hop_rate: f64,
    /// How long such pools are watched at each clamp.
    pub clamp_time: f64,
    pub mass: f64,
    pub compensate_lag: bool,
    pub ranges: BTreeMap<Kind, f64>,
}

impl DeviceSettings {
    pub fn is_ideal(&self) -> bool {
        *self
            == Self {
                seed: self.seed,
                compensate_lag: self.compensate_lag,
                clamp_time: self.clamp_time,
                ..Self::default()
            }
    }

    /// Whether endless clamps would measure what the ideal network gives.
    pub fn is_ideal_at_rest(&self) -> bool {
        Self { hop_rate: 0.0, cold_ending: 0.0, ..self.clone() }.is_ideal()
    }

    /// The largest magnitude that knobs reach, if they have one. `None` is any other term's knob.
    pub fn range_of(&self, kind: Option<Kind>) -> Option<f64> {
        let own = kind.map(|kind| self.ranges[&kind]);
        let of_local = kind.and_then(Kind::shifted).map(|local| self.ranges[&local]);
        own.into_iter().chain([self.range]).chain(of_local).find(|&range| range > 0.0)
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
            ranges: Kind::all().map(|kind| (kind, 0.0)).collect(),
        }
    }
}
