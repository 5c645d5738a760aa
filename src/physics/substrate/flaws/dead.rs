use std::collections::BTreeMap;

use burn::tensor::Tensor;
use rand::RngExt;

use super::{Flaw, beside, places};
use crate::ground::random::Key;
use crate::model::terms::pools::connects;
use crate::model::{DeviceSettings, Parameter, Place, Topology};

/// Couplings, static wires and links that do nothing. It holds 1 for a live one, and 0 for a dead one.
pub(super) struct Dead(BTreeMap<String, Vec<f32>>);

impl Dead {
    pub fn new(topology: &Topology, settings: &DeviceSettings) -> Self {
        let share = settings.dead_couplings;
        let can_die = |p: &&Parameter| p.place == Place::Coupling || connects(p);
        let of_parameter = |parameter: &Parameter| {
            let alive = |place: Key| f32::from(!place.rng().random_bool(share));
            let places = places(topology, parameter, settings.seed);
            (parameter.name().to_owned(), places.into_iter().map(alive).collect())
        };
        Self(topology.parameters().iter().filter(can_die).map(of_parameter).collect())
    }
}

impl Flaw for Dead {
    fn knob(&self, parameter: &Parameter, values: Tensor<1>) -> Tensor<1> {
        let Some(alive) = self.0.get(parameter.name()) else { return values };
        beside(&values, alive) * values
    }
}
