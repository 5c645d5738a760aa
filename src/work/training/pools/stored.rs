//! The pools' checkpoint. It names each array, and so does not depend on their layout in memory.

use std::ops::Range;
use std::path::Path;

use anyhow::{Result, ensure};
use burn::module::{Module, Param};
use burn::tensor::{Device, Tensor};

use crate::ground::random::fingerprint;
use crate::ground::transfer::{upload, view};
use crate::kernels::pools::ParameterLayout;
use crate::model::terms::pools::Part;
use crate::work::training::all_times::Arrays;
use crate::work::training::checkpoint;

type Array = Param<Tensor<1>>;

#[derive(Module, Debug)]
struct Stored {
    knobs: Knobs,
    /// The first and the second moment of each of [`Knobs::arrays`].
    moments: Vec<Param<Tensor<1>>>,
}

#[derive(Module, Debug)]
struct Knobs {
    groups: Vec<Group>,
    /// These two drive α and f_ext of all oscillators.
    linear: Param<Tensor<1>>,
    offset: Param<Tensor<1>>,
}

#[derive(Module, Debug)]
struct Group {
    wires: Param<Tensor<1>>,
    bias: Param<Tensor<1>>,
    links: Option<Param<Tensor<1>>>,
    gain: Param<Tensor<1>>,
    threshold: Param<Tensor<1>>,
    pull: Param<Tensor<1>>,
}

impl Knobs {
    /// In the order of [`places`].
    fn arrays(&self) -> Vec<&Array> {
        let mut arrays = vec![&self.linear, &self.offset];
        for Group { wires, bias, links, gain, threshold, pull } in &self.groups {
            arrays.extend([wires, bias].into_iter().chain(links).chain([gain, threshold, pull]));
        }
        arrays
    }
}

/// Where each stored array lies among the knobs.
fn places(layout: &ParameterLayout) -> Vec<Range<usize>> {
    let mut places = vec![layout.visible(0), layout.visible(1)];
    for group in 0..layout.groups() {
        let parts = [Part::Wires, Part::Bias, Part::Links].into_iter().chain(Part::DRIVES);
        let ranges = parts.map(|part| layout.range(part, group));
        places.extend(ranges.filter(|range| !range.is_empty()));
    }
    places
}

fn cut(all: &[f32], place: Range<usize>) -> Array {
    Param::from_tensor(upload(all[place.clone()].to_vec(), [place.len()], &Device::flex()))
}

impl Stored {
    fn new(layout: &ParameterLayout, [knobs, moments @ ..]: [&[f32]; 3]) -> Self {
        let of_group = |group: usize| {
            let array = |part: Part| cut(knobs, layout.range(part, group));
            let [gain, threshold, pull] = Part::DRIVES.map(array);
            let links = (!layout.range(Part::Links, group).is_empty()).then(|| array(Part::Links));
            Group {
                wires: array(Part::Wires),
                bias: array(Part::Bias),
                links,
                gain,
                threshold,
                pull,
            }
        };
        let groups = (0..layout.groups()).map(of_group).collect();
        let [linear, offset] = [0, 1].map(|index| cut(knobs, layout.visible(index)));
        let at_place = |place: Range<usize>| moments.iter().map(move |all| cut(all, place.clone()));
        let moments = places(layout).into_iter().flat_map(at_place).collect();
        Self { knobs: Knobs { groups, linear, offset }, moments }
    }

    fn checksum(&self) -> String {
        let arrays = self.knobs.arrays().into_iter().chain(&self.moments);
        fingerprint(arrays.flat_map(|array| view(array.val()).to_vec()))
    }
}

/// Returns the checksum.
pub(super) fn save(path: &Path, layout: &ParameterLayout, arrays: [&[f32]; 3]) -> Result<String> {
    let stored = Stored::new(layout, arrays);
    let checksum = stored.checksum();
    checkpoint::write(path, stored.into_record())?;
    Ok(checksum)
}

pub(super) fn load(path: &Path, layout: &ParameterLayout, checksum: &str) -> Result<Arrays> {
    let zeros = vec![0.0; layout.knobs()];
    let like = Stored::new(layout, [&zeros; 3]);
    let stored = like.try_load_record(checkpoint::read(path)?)?;
    ensure!(stored.checksum() == checksum, "its checksum is wrong");
    let mut all = [(); 3].map(|()| zeros.clone());
    let arrays = stored.knobs.arrays().into_iter().zip(stored.moments.chunks(2));
    for (place, (knobs, moments)) in places(layout).into_iter().zip(arrays) {
        for (all, array) in all.iter_mut().zip([knobs].into_iter().chain(moments)) {
            let array = view(array.val());
            ensure!(array.len() == place.len(), "it is of another network");
            all[place.clone()].copy_from_slice(&array);
        }
    }
    Ok(all)
}
