use std::collections::BTreeMap;

use burn::tensor::Tensor;
use rand::RngExt;
use rand_distr::StandardNormal;

use super::{Flaw, beside, is_the_baths, places};
use crate::ground::random::Key;
use crate::model::terms::pools::connects;
use crate::model::{DeviceSettings, Parameter, Place, Topology};

/// Each knob's own gain and offset, and each static wire's and link's own gain.
pub(super) struct Mismatch(BTreeMap<String, [Vec<f32>; 2]>);

impl Mismatch {
    pub fn new(topology: &Topology, settings: &DeviceSettings) -> Self {
        let of_parameter = |parameter: &Parameter| {
            let knob = Some(parameter).filter(|knob| !is_the_baths(topology, knob))?;
            let sizes = match matches!(parameter.place, Place::Array(_)) {
                true => [if connects(parameter) { settings.wire_mismatch } else { 0.0 }, 0.0],
                false => [settings.gain_mismatch, settings.offset_mismatch],
            };
            let flaw = |place: Key| {
                let stream = knob
                    .kind()
                    .map_or_else(|| place.named(knob.name()), |kind| place.child(kind as usize));
                let mut rng = stream.rng();
                let [gain, offset] = sizes.map(|size| size * rng.sample::<f64, _>(StandardNormal));
                // Log-normal, so that no knob works backwards.
                (gain.exp() as f32, offset as f32)
            };
            (sizes != [0.0; 2]).then(|| {
                let (gains, offsets) =
                    places(topology, parameter, settings.seed).into_iter().map(flaw).unzip();
                (parameter.name().to_owned(), [gains, offsets])
            })
        };
        Self(topology.parameters().iter().filter_map(of_parameter).collect())
    }
}

impl Flaw for Mismatch {
    fn knob(&self, parameter: &Parameter, values: Tensor<1>) -> Tensor<1> {
        let Some(flaws) = self.0.get(parameter.name()) else { return values };
        let [gains, offsets] = flaws.each_ref().map(|flaws| beside(&values, flaws));
        values * gains + offsets
    }
}
