use std::collections::BTreeMap;

use burn::tensor::Tensor;

use super::{Coefficients, Kind, Topology};

/// One flat tensor for each parameter, by its name: the values, or a gradient with respect to them.
pub type Values = BTreeMap<String, Tensor<1>>;

pub(crate) fn by_name(coefficients: Coefficients) -> Values {
    coefficients.into_iter().map(|(kind, values)| (kind.name().to_owned(), values)).collect()
}

/// An array of knobs that a [`Term`](super::Term) has.
#[derive(Clone, Debug, PartialEq)]
pub struct Parameter {
    name: String,
    pub(crate) place: Place,
    /// Set for the paper's coefficients.
    pub(crate) kind: Option<Kind>,
    pub(crate) start: f64,
    pub(crate) relative_rate: f64,
}

/// What a parameter has one value for.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Place {
    Oscillator,
    Coupling,
    /// Each oscillator in each mode.
    Mode,
    /// The whole network: one drive line.
    Line,
    /// Each entry of an array of this shape, which all slices share.
    Static(Vec<usize>),
}

impl Parameter {
    pub(crate) fn new(name: impl Into<String>, place: Place) -> Self {
        Self { name: name.into(), place, kind: None, start: 0.0, relative_rate: 1.0 }
    }

    /// One value for each oscillator.
    pub fn per_oscillator(name: impl Into<String>) -> Self {
        Self::new(name, Place::Oscillator)
    }

    /// One value for each of [`Topology::edges`].
    pub fn per_coupling(name: impl Into<String>) -> Self {
        Self::new(name, Place::Coupling)
    }

    /// One value for the whole network.
    pub fn shared(name: impl Into<String>) -> Self {
        Self::new(name, Place::Line)
    }

    /// Training starts it at this value instead of 0.
    pub fn starting_at(self, start: f64) -> Self {
        Self { start, ..self }
    }

    /// A factor on its learning rate. 0 keeps it at its start.
    pub fn relative_rate(self, relative_rate: f64) -> Self {
        Self { relative_rate, ..self }
    }

    /// Its key in [`Values`], and the name of its tensor in a protocol file.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// How many values one slice has.
    pub fn count(&self, topology: &Topology) -> usize {
        match &self.place {
            Place::Oscillator => topology.oscillators(),
            Place::Coupling => topology.edges().len(),
            Place::Mode => topology.oscillators() * topology.modes(),
            Place::Line if topology.is_stacked() => topology.modes(),
            Place::Line => 1,
            Place::Static(shape) => shape.iter().product(),
        }
    }

    /// Whether it is the same in all slices.
    pub fn is_static(&self) -> bool {
        matches!(self.place, Place::Static(_))
    }
}

impl From<Kind> for Parameter {
    fn from(kind: Kind) -> Self {
        let place = match kind {
            _ if kind.is_pair() => Place::Coupling,
            _ if kind.is_mode() => Place::Mode,
            _ => Place::Oscillator,
        };
        Self { kind: Some(kind), ..Self::new(kind.name(), place) }
    }
}
