//! From Ê to a device's knobs, and back.
//!
//! A device knows only the paper's E = 2Ê′ − Σx²/2, and its knobs are the coefficients of Ê′. For a
//! run that takes η times as long, Ê′ is the energy whose E is (1 + 1/η) Ê − Σx²/(2η). Clamps and
//! runs must see the same Ê′, or what a device learns about its flaws would not hold in a run.

use burn::tensor::Tensor;

use super::{Energy, EnergyMap, Kind, Parameter, Topology};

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

    /// The factor and the offset that turn a parameter's values into settings.
    pub fn affine(self, topology: &Topology, parameter: &Parameter) -> (f64, f64) {
        topology.knob_of(parameter).map_or((1.0, 0.0), |knob| self.map.knob(&knob))
    }

    pub fn to_device(self, knobs: &Energy) -> Energy {
        self.changed(knobs, |values, factor, offset| values * factor + offset)
    }

    pub fn to_learned(self, settings: &Energy) -> Energy {
        self.changed(settings, |values, factor, offset| (values - offset) / factor)
    }

    fn changed(self, energy: &Energy, change: fn(Tensor<1>, f64, f64) -> Tensor<1>) -> Energy {
        energy.mapped(|parameter, values| match self.affine(energy.topology(), parameter) {
            (1.0, 0.0) => values,
            (factor, offset) => change(values, factor, offset),
        })
    }
}

impl Topology {
    /// The parameter whose knobs a parameter's values turn. In a stacked network α and f_ext are
    /// set through their offsets, and stand for nothing themselves.
    pub(crate) fn knob_of(&self, parameter: &Parameter) -> Option<Parameter> {
        match parameter.kind().filter(|_| self.is_stacked()) {
            Some(Kind::Alpha | Kind::FExt) => None,
            kind => Some(kind.and_then(Kind::shifted).map_or(parameter.clone(), Parameter::from)),
        }
    }
}
