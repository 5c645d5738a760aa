//! The way from the pools' learned knobs to the physical ones, and back, against autodiff.

use std::ops::Range;
use std::sync::Arc;

use burn::tensor::{DType, Device, Tensor};

use super::check::{relative_error, worst};
use super::{Check, usual_form};
use crate::ground::Backend;
use crate::ground::random::Key;
use crate::ground::transfer::{download, upload};
use crate::kernels::Tying;
use crate::kernels::simd::Instructions;
use crate::kernels::tying::{LEVEL_UNIT, NaturalSizes, THRESHOLD_UNIT, VISIBLE};
use crate::model::terms::pools::Part;
use crate::model::{Topology, Values};

const SLICES: usize = 3;

pub(super) fn check(topology: &Topology, backend: Backend, device: &Device) -> Vec<Check> {
    if topology.pools().is_empty() {
        return Vec::new();
    }
    let (topology, host) = (Arc::new(topology.stacked(SLICES)), Device::flex());
    let line = |index: usize| (0..SLICES).map(|at| 1.0 + 0.1 * (index + 2 * at) as f64).collect();
    let of_group = |group: usize| [0, 1, 2].map(|drive| line(3 * group + drive));
    let drives = (0..topology.pools().len()).map(of_group).collect();
    let natural = NaturalSizes { drives, visible: [line(4), line(7)], alpha: line(9) };
    let tying = Tying::new(&usual_form(&topology, backend, device, DType::F32), natural.clone());
    let random = |name: &str, count: usize| {
        let values = Instructions::best().normal(Key::new(0).named(name), 1, 0..count);
        upload(values, [count], &host)
    };
    let here = |values: &Tensor<1>| download(values.clone()).upload::<1>(device);

    let knobs = random("knobs", tying.length()) * 0.1;
    let (physical, tracked) =
        (tying.physical(here(&knobs)), knobs.clone().autodiff().require_grad());
    let (mut slopes, mut total, mut error) = (Values::new(), tracked.zeros_like().sum(), 0.0);
    for (name, defined) in definition(&topology, &tying, &natural, &tracked) {
        let slope = random(&name, defined.dims()[0]);
        error = worst(error, relative_error(physical.value(&name), defined.clone(), 0.0));
        slopes.insert(name, here(&slope));
        total = total + (defined * slope.autodiff()).sum();
    }
    let reference = tracked.grad(&total.backward()).unwrap_or_else(|| knobs.zeros_like());
    let ours = download(tying.pull_back(here(&knobs), &slopes)).upload::<1>(&host);
    let places = tying.shelf.spots.iter().map(|spot| spot.range.clone());
    let error_at = |place: Range<usize>| {
        relative_error(ours.clone().slice(place.clone()), reference.clone().slice(place), 1.0)
    };
    let back =
        places.chain([0, 1].map(|index| tying.visible(index))).map(error_at).fold(0.0, worst);
    let row = |(kind, error)| {
        Check::new("pools' learned knobs against autodiff", kind, DType::F32, error)
    };
    [("values", error), ("chain rule", back)].map(row).into()
}

fn definition(
    topology: &Topology,
    tying: &Tying,
    natural: &NaturalSizes,
    knobs: &Tensor<1>,
) -> Values {
    let sizes = |line: &[f64]| {
        upload(line.iter().map(|&size| size as f32).collect(), [SLICES], &Device::flex()).autodiff()
    };
    let own = |part: Part, group: usize| knobs.clone().slice(tying.shelf.range(part, group));
    let mut values = Values::new();
    for spot in &tying.shelf.spots {
        values.insert(spot.name.clone(), own(spot.part, spot.group));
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
            (own(Part::Weight, index) - exponent).exp(),
        ];
        for ((part, factor), line) in Part::DRIVES.iter().zip(factors).zip(&natural.drives[index]) {
            values.insert(part.of(index), factor * sizes(line));
        }
    }
    for (index, resting) in [&natural.alpha[..], &[0.0; SLICES]].into_iter().enumerate() {
        let moved = knobs.clone().slice(tying.visible(index)) * sizes(&natural.visible[index]);
        let line = (moved + sizes(resting)).unsqueeze::<2>();
        let everywhere = line.expand([topology.oscillators(), SLICES]).flatten(0, 1);
        values.insert(VISIBLE[index].name().to_owned(), everywhere);
    }
    values
}
