use anyhow::Result;
use burn::tensor::Tensor;

use super::{Flaw, is_the_baths};
use crate::ground::require;
use crate::model::terms::pools::connects;
use crate::model::{DeviceSettings, Parameter, Place, Topology};

/// Knobs have a range and a number of bits. A group's wires, and its links, have a number of bits
/// over the largest among them.
pub(crate) struct Resolution {
    device: DeviceSettings,
    exempt: Vec<Parameter>,
    /// These are mixed from shared lines, and the bits are those of the lines.
    mixed: Vec<Parameter>,
}

impl Resolution {
    pub fn new(
        topology: &Topology,
        device: &DeviceSettings,
        is_mixed: impl Fn(&Parameter) -> bool,
    ) -> Result<Self> {
        require!(
            Config,
            device.bits == 0 || device.range > 0.0 || topology.is_polynomial(),
            "the device has bits, but no range for the knobs of the terms beyond the paper's"
        );
        let all = || topology.parameters().iter().cloned();
        let exempt = all().filter(|parameter| is_the_baths(topology, parameter)).collect();
        Ok(Self { device: device.clone(), exempt, mixed: all().filter(is_mixed).collect() })
    }
}

/// Levels lie evenly about zero, which is one of them.
pub(crate) fn levels_above_zero(bits: u32) -> f64 {
    f64::from((1 << (bits - 1)) - 1)
}

impl Flaw for Resolution {
    fn knob(&self, parameter: &Parameter, values: Tensor<1>) -> Tensor<1> {
        let DeviceSettings { bits, wire_bits, .. } = self.device;
        if let Place::Array(_) = parameter.place {
            if wire_bits == 0 || !connects(parameter) {
                return values;
            }
            let step = values.clone().abs().max().clamp_min(1e-20) / levels_above_zero(wire_bits);
            return (values / step.clone()).round() * step;
        }
        let range = self.device.range_of(parameter.kind());
        let Some(range) = range.filter(|_| !self.exempt.contains(parameter)) else { return values };
        let clipped = values.clamp(-range, range);
        if bits == 0 || self.mixed.contains(parameter) {
            return clipped;
        }
        let step = range / levels_above_zero(bits);
        (clipped / step).round() * step
    }
}
