use anyhow::Result;

use super::flaws::{self, Flaw, Surroundings};
use crate::model::terms::pools::{MAX_LINK, Part};
use crate::model::{DeviceSettings, Energy, GAMMA_FLOOR, Kind, Protocol, Role, Topology};

/// One imperfect device: its flaws, in the order in which they act on a setting.
pub(crate) struct Chip {
    flaws: Vec<Box<dyn Flaw>>,
}

impl Chip {
    pub fn new(topology: &Topology, settings: &DeviceSettings) -> Result<Self> {
        Ok(Self { flaws: flaws::of(topology, settings)? })
    }

    /// With only what the device's owner knows: the range and the bits of its knobs.
    pub fn nominal(topology: &Topology, settings: &DeviceSettings) -> Result<Self> {
        let DeviceSettings { range, bits, wire_bits, ref ranges, .. } = *settings;
        Self::new(
            topology,
            &DeviceSettings {
                range,
                bits,
                wire_bits,
                ranges: ranges.clone(),
                ..Default::default()
            },
        )
    }

    /// The energy that the settings give once the knobs have settled.
    pub fn energy(&self, knobs: &Energy) -> Energy {
        self.realise(knobs, None)
    }

    /// `first` is another slice's result, whose static values serve again.
    fn realise(&self, knobs: &Energy, first: Option<&Energy>) -> Energy {
        const LEAST_WEIGHT: f64 = 1e-12;
        if self.flaws.is_empty() {
            return knobs.clone();
        }
        knobs.mapped(|parameter, setting| {
            if let Some(first) = first.filter(|_| parameter.is_static()) {
                return first.value(parameter.name());
            }
            // What the hardware lacks has no offset either.
            if knobs.topology().knob(parameter.knob_name()).absent {
                return setting;
            }
            let value =
                self.flaws.iter().fold(setting.clone(), |value, flaw| flaw.knob(parameter, value));
            // A flaw takes away neither the confinement that the settings ask for, nor a pool's definition.
            match parameter.role {
                Role::Paper(Kind::Gamma) => value.max_pair(setting.clamp_max(GAMMA_FLOOR)),
                Role::Pool(Part::Weight) => value.max_pair(setting.clamp_max(LEAST_WEIGHT)),
                Role::Pool(Part::Links) => value.clamp(-MAX_LINK, MAX_LINK),
                _ => value,
            }
        })
    }

    /// The schedule that the network feels.
    pub fn protocol(&self, protocol: &Protocol) -> Protocol {
        let first = self.energy(&protocol.slices()[0]);
        let settled = protocol.slices().iter().map(|slice| self.realise(slice, Some(&first)));
        let settled = Protocol::assemble(settled.collect(), protocol.setting().clone());
        self.flaws.iter().fold(settled, |protocol, flaw| flaw.schedule(protocol))
    }

    pub fn surroundings(&self, kt: f64) -> Surroundings {
        let mut surroundings = Surroundings { kt, ..Surroundings::default() };
        self.flaws.iter().for_each(|flaw| flaw.surround(&mut surroundings));
        surroundings
    }
}
