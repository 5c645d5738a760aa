//! From Ê to a device's knobs, and back.
//!
//! A device knows only the paper's E = 2Ê′ − Σx²/2, and its knobs are the coefficients of Ê′. For a
//! run that takes η times as long, Ê′ is the energy whose E is (1 + 1/η) Ê − Σx²/(2η). Clamps and
//! runs must see the same Ê′, or what a device learns about its flaws would not hold in a run.

use burn::tensor::Tensor;

use super::{Energy, EnergyMap};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Conversion {
    /// Gives Ê′ from Ê.
    pub map: EnergyMap,
}

impl Conversion {
    pub fn at(stretch: f64) -> Self {
        let run = EnergyMap::stretched(stretch);
        let paper = EnergyMap::PAPER;
        let learned = run.learned / paper.learned;
        Self { map: EnergyMap { learned, bare: (run.bare - paper.bare) / paper.learned } }
    }

    pub fn is_identity(self) -> bool {
        self.map.bare == 0.0
    }

    pub fn to_device(self, knobs: &Energy) -> Energy {
        self.changed(knobs, |values, factor, offset| values * factor + offset)
    }

    pub fn to_learned(self, settings: &Energy) -> Energy {
        self.changed(settings, |values, factor, offset| (values - offset) / factor)
    }

    fn changed(self, energy: &Energy, change: fn(Tensor<1>, f64, f64) -> Tensor<1>) -> Energy {
        energy.mapped(|parameter, values| match self.map.knob(parameter) {
            (1.0, 0.0) => values,
            (factor, offset) => change(values, factor, offset),
        })
    }
}
