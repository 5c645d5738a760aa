//! How a device moves. None of this is a flaw, and a clamp feels only the hops.

use anyhow::Result;

use super::Leg;
use crate::ground::require;
use crate::kernels::{HiddenUnits, Kernels, Stage};
use crate::model::{DeviceSettings, Protocol};

#[derive(Clone, Copy)]
pub(crate) struct Motion {
    /// The bath's true temperature.
    pub kt: f64,
    /// The forward time below which a run's bath is at zero.
    pub cold_ending: f64,
    /// Of each oscillator, at a friction of 1.
    pub mass: f64,
    /// η, the laboratory time that a unit of forward time takes.
    pub stretch: f64,
    pub units: HiddenUnits,
    /// How often each pool tries to hop during a clamp, if the pools hop.
    pub clamp_attempts: Option<usize>,
}

impl Motion {
    /// The paper's dynamics.
    pub fn overdamped(kt: f64) -> Self {
        let units = HiddenUnits::Settled;
        Self { kt, cold_ending: 0.0, mass: 0.0, stretch: 1.0, units, clamp_attempts: None }
    }

    /// Fails if the network cannot move as the device says.
    pub fn of(device: &DeviceSettings, kernels: &Kernels, kt: f64, stretch: f64) -> Result<Self> {
        /// Links over kT must stay within what the kernels take.
        const COLDEST: f64 = -0.55;
        let DeviceSettings { temperature_error, cold_ending, mass, hop_rate, hidden_lag, .. } =
            *device;
        let is_thermal = kernels.topology().is_thermal();
        let hops = hop_rate > 0.0;
        require!(
            Config,
            is_thermal || !hops,
            "the device has a hop_rate, but only pools that learned with pools.thermal = true can hop"
        );
        require!(
            Config,
            !is_thermal || hidden_lag == 0.0,
            "hidden_lag is for analogue pools; thermal ones have a hop_rate"
        );
        require!(
            Config,
            !is_thermal || temperature_error >= COLDEST && cold_ending == 0.0,
            "thermal pools freeze with the bath, so they take no cold_ending, and no temperature_error below {COLDEST}"
        );
        require!(
            Config,
            !hops || kernels.instructions().is_some(),
            "pools hop on the CPU only; on a GPU, device.hop_rate = 0 gives their fast limit"
        );
        let units = match hidden_lag {
            _ if hops => HiddenUnits::Hopping(hop_rate),
            0.0 => HiddenUnits::Settled,
            lag => HiddenUnits::Slow(lag),
        };
        let clamp_attempts = hops.then(|| ((hop_rate * device.clamp_time).round() as usize).max(1));
        let kt = kt * device.warmth();
        Ok(Self { kt, cold_ending, mass, stretch, units, clamp_attempts })
    }

    /// The force evaluations of a leg.
    pub fn stages(&self, leg: &Leg, protocol: &Protocol) -> Vec<Stage> {
        let mut stages = if self.mass > 0.0 {
            leg.stages_with_mass(protocol, self.kt, self.mass)
        } else {
            leg.stages(protocol, self.kt)
        };
        if leg.from != leg.to {
            self.cool(leg.to, &mut stages);
        }
        stages
    }

    /// Takes the noise out of the stages that lie in the cold ending.
    fn cool(&self, mut end: f64, stages: &mut [Stage]) {
        for step in stages.chunk_by_mut(|a, b| a.draw == b.draw).rev() {
            let start = step[0].time;
            if end >= self.cold_ending {
                return;
            }
            let warm = ((start - self.cold_ending) / (start - end)).max(0.0);
            step.iter_mut().for_each(|stage| stage.per_noise *= warm.sqrt() as f32);
            end = start;
        }
    }
}
