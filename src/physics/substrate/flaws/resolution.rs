use anyhow::Result;
use burn::tensor::Tensor;

use super::{Flaw, is_the_baths};
use crate::ground::require;
use crate::model::terms::pools::connects;
use crate::model::{DeviceSettings, Parameter, Place, Topology};

/// Knobs have a range and a number of bits. A group's wires, and its links, have a number of bits
/// over the largest among them.
pub(super) struct Resolution {
    settings: DeviceSettings,
    exempt: Vec<Parameter>,
}

impl Resolution {
    pub fn new(topology: &Topology, settings: &DeviceSettings) -> Result<Self> {
        require!(
            Config,
            settings.bits == 0 || settings.range > 0.0 || topology.is_polynomial(),
            "the device has bits, but no range for the knobs of the terms beyond the paper's"
        );
        require!(
            Config,
            settings.bits == 0
                || topology.knobs().values().all(|knob| knob.lines.is_none_or(|lines| lines == 0)),
            "the device's bits round each knob on its own, so they cannot go with shared lines"
        );
        let exempt = topology.parameters().iter().filter(|own| is_the_baths(topology, own));
        Ok(Self { settings: settings.clone(), exempt: exempt.cloned().collect() })
    }
}

/// Levels lie evenly about zero, which is one of them.
fn levels_above_zero(bits: u32) -> f64 {
    f64::from((1 << (bits - 1)) - 1)
}

impl Flaw for Resolution {
    fn knob(&self, parameter: &Parameter, values: Tensor<1>) -> Tensor<1> {
        let DeviceSettings { bits, wire_bits, .. } = self.settings;
        if let Place::Array(_) = parameter.place {
            if wire_bits == 0 || !connects(parameter) {
                return values;
            }
            let step = values.clone().abs().max().clamp_min(1e-20) / levels_above_zero(wire_bits);
            return (values / step.clone()).round() * step;
        }
        let Some(range) =
            self.settings.range_of(parameter.kind()).filter(|_| !self.exempt.contains(parameter))
        else {
            return values;
        };
        let clipped = values.clamp(-range, range);
        if bits == 0 {
            return clipped;
        }
        let step = range / levels_above_zero(bits);
        (clipped / step).round() * step
    }
}
