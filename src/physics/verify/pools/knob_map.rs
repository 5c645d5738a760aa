//! The way from the pools' learned knobs to the physical ones, and back, against autodiff.

use std::ops::Range;
use std::sync::Arc;

use burn::tensor::{DType, Device, Tensor};

use crate::ground::Backend;
use crate::ground::random::Key;
use crate::ground::transfer::{download, upload};
use crate::kernels::pools::reparameterise::{LEVEL_UNIT, PoolKnobMap, THRESHOLD_UNIT, VISIBLE};
use crate::kernels::simd::Instructions;
use crate::model::terms::pools::Part;
use crate::model::{Topology, Values};
use crate::physics::verify::check::{relative_error, worst};
use crate::physics::verify::{Check, usual_form};

const SLICES: usize = 3;

pub(super) fn check(topology: &Topology, backend: Backend, device: &Device) -> Vec<Check> {
    let (topology, host) = (Arc::new(topology.stacked(SLICES)), Device::flex());
    let line = |index: usize| (0..SLICES).map(|at| 1.0 + 0.1 * (index + 2 * at) as f64).collect();
    let natural = (0..3 * topology.pools().len() + 3).map(line);
    let map = PoolKnobMap::new(&usual_form(&topology, backend, device, DType::F32), natural);
    let random = |name: &str, count: usize| {
        let values = Instructions::best().normal(Key::new(0).named(name), 1, 0..count);
        upload(values, [count], &host)
    };
    let here = |values: &Tensor<1>| download(values.clone()).upload::<1>(device);

    let knobs = random("knobs", map.layout.knobs()) * 0.1;
    let (physical, tracked) = (map.forward(here(&knobs)), knobs.clone().autodiff().require_grad());
    let (mut gradients, mut total, mut error) = (Values::new(), tracked.zeros_like().sum(), 0.0);
    for (name, defined) in definition(&topology, &map, &tracked) {
        let derivative = random(&name, defined.dims()[0]);
        error = worst(error, relative_error(physical.value(&name), defined.clone(), 0.0));
        gradients.insert(name, here(&derivative));
        total = total + (defined * derivative.autodiff()).sum();
    }
    let reference = tracked.grad(&total.backward()).unwrap_or_else(|| knobs.zeros_like());
    let ours = download(map.backward(here(&knobs), &gradients)).upload::<1>(&host);
    let places = map.layout.segments.iter().map(|segment| segment.range.clone());
    let error_at = |place: Range<usize>| {
        relative_error(ours.clone().slice(place.clone()), reference.clone().slice(place), 1.0)
    };
    let back =
        places.chain([0, 1].map(|index| map.layout.visible(index))).map(error_at).fold(0.0, worst);
    let row = |(kind, error)| {
        Check::new("pools' learned knobs against autodiff", kind, DType::F32, error)
    };
    [("values", error), ("chain rule", back)].map(row).into()
}

fn definition(topology: &Topology, map: &PoolKnobMap, knobs: &Tensor<1>) -> Values {
    let sizes = |line: &[f64]| {
        upload(line.iter().map(|&size| size as f32).collect(), [SLICES], &Device::flex()).autodiff()
    };
    let natural =
        |line: Range<usize>| sizes(&[0, 1, 2].map(|slice| map.natural(line.clone(), slice)));
    let own = |part: Part, group: usize| knobs.clone().slice(map.layout.range(part, group));
    let mut values = Values::new();
    for segment in &map.layout.segments {
        values.insert(segment.name.clone(), own(segment.part, segment.group));
    }
    for (index, group) in topology.pools().iter().enumerate() {
        let wires = own(Part::Wires, index).reshape([group.pools() * group.units(), group.width()]);
        values.insert(Part::Level.of(index), wires.square().sum_dim(1).flatten(0, 1) * -0.5);
        let steps = own(Part::Gain, index) * sizes(&[LEVEL_UNIT, 1.0, 1.0]);
        let up_to = |slice: usize| steps.clone().narrow(0, 0, slice + 1).sum();
        let exponent = Tensor::cat((0..SLICES).map(up_to).collect(), 0);
        let factors = [
            exponent.clone().exp(),
            exponent.clone().exp() * (own(Part::Threshold, index) * THRESHOLD_UNIT + 1),
            ((own(Part::Weight, index) - exponent) * f32::from(!topology.is_thermal())).exp(),
        ];
        for (part, factor) in Part::DRIVES.into_iter().zip(factors) {
            values.insert(part.of(index), factor * natural(map.layout.range(part, index)));
        }
    }
    for (index, resting) in
        [natural(map.layout.visible(2)), sizes(&[0.0; SLICES])].into_iter().enumerate()
    {
        let moved =
            knobs.clone().slice(map.layout.visible(index)) * natural(map.layout.visible(index));
        let line = (moved + resting).unsqueeze::<2>();
        let everywhere = line.expand([topology.oscillators(), SLICES]).flatten(0, 1);
        values.insert(VISIBLE[index].name().to_owned(), everywhere);
    }
    values
}
