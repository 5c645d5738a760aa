//! A setting that is one number, or a list with a number for each oscillator or knob.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged, expecting = "a number, or a list of numbers")]
pub(crate) enum OneOrEach {
    One(f64),
    Each(Vec<f64>),
}

impl OneOrEach {
    pub fn values(&self) -> &[f64] {
        match self {
            Self::One(value) => std::slice::from_ref(value),
            Self::Each(values) => values,
        }
    }

    /// A list's length must have been held to the network's by [`fits`](Self::fits).
    pub fn at(&self, index: usize) -> f64 {
        match self {
            Self::One(value) => *value,
            Self::Each(values) => values[index],
        }
    }

    pub fn fits(&self, count: usize) -> bool {
        !matches!(self, Self::Each(values) if values.len() != count)
    }

    pub fn min(&self) -> f64 {
        self.values().iter().copied().fold(f64::INFINITY, f64::min)
    }

    pub fn max(&self) -> f64 {
        self.values().iter().copied().fold(f64::NEG_INFINITY, f64::max)
    }
}

/// Whether every value is this number.
impl PartialEq<f64> for OneOrEach {
    fn eq(&self, number: &f64) -> bool {
        self.values().iter().all(|value| value == number)
    }
}

impl From<f64> for OneOrEach {
    fn from(value: f64) -> Self {
        Self::One(value)
    }
}
