//! The pools' checkpoint. It names each array, and so does not depend on their layout in memory.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, ensure};
use burn::module::{Module, Param};
use burn::tensor::{Device, Tensor};

use super::knobs::{PoolKnobs, PoolTask};
use super::moments::Moments;
use crate::ground::random::fingerprint;
use crate::ground::transfer::{upload, view};
use crate::model::terms::pools::Part;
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
fn places(task: &PoolTask) -> Vec<Range<usize>> {
    let mut places = vec![task.tying.visible(0), task.tying.visible(1)];
    for group in 0..task.kernels().topology().pools().len() {
        let parts = [Part::Wires, Part::Bias, Part::Links].into_iter().chain(Part::DRIVES);
        let ranges = parts.map(|part| task.tying.shelf.range(part, group));
        places.extend(ranges.filter(|range| !range.is_empty()));
    }
    places
}

fn cut(all: &[f32], place: Range<usize>) -> Array {
    Param::from_tensor(upload(all[place.clone()].to_vec(), [place.len()], &Device::flex()))
}

impl Stored {
    fn new(task: &PoolTask, knobs: &[f32], moments: &[&[f32]]) -> Self {
        let shelf = &task.tying.shelf;
        let of_group = |group: usize| {
            let array = |part: Part| cut(knobs, shelf.range(part, group));
            let [gain, threshold, pull] = Part::DRIVES.map(array);
            let links = (!shelf.range(Part::Links, group).is_empty()).then(|| array(Part::Links));
            Group {
                wires: array(Part::Wires),
                bias: array(Part::Bias),
                links,
                gain,
                threshold,
                pull,
            }
        };
        let groups = (0..task.kernels().topology().pools().len()).map(of_group).collect();
        let [linear, offset] = [0, 1].map(|index| cut(knobs, task.tying.visible(index)));
        let at_place = |place: Range<usize>| moments.iter().map(move |all| cut(all, place.clone()));
        let moments = places(task).into_iter().flat_map(at_place).collect();
        Self { knobs: Knobs { groups, linear, offset }, moments }
    }

    fn checksum(&self) -> String {
        let arrays = self.knobs.arrays().into_iter().chain(&self.moments);
        fingerprint(arrays.flat_map(|array| view(array.val()).to_vec()))
    }
}

/// Returns the checksum.
pub(super) fn save(path: &Path, knobs: &PoolKnobs, moments: &Moments) -> Result<String> {
    let moments: Vec<_> = moments.lock().iter().cloned().map(view).collect();
    let moments: Vec<&[f32]> = moments.iter().map(|moment| &moment[..]).collect();
    let stored = Stored::new(&knobs.task, &view(knobs.values()), &moments);
    let checksum = stored.checksum();
    checkpoint::write(path, stored.into_record())?;
    Ok(checksum)
}

pub(super) fn load(
    path: &Path,
    task: &Arc<PoolTask>,
    checksum: &str,
) -> Result<(PoolKnobs, Moments)> {
    let zeros = vec![0.0; task.tying.length()];
    let like = Stored::new(task, &zeros, &[&zeros, &zeros]);
    let stored = like.try_load_record(checkpoint::read(path)?)?;
    ensure!(stored.checksum() == checksum, "its checksum is wrong");
    let mut all = [(); 3].map(|()| zeros.clone());
    let arrays = stored.knobs.arrays().into_iter().zip(stored.moments.chunks(2));
    for (place, (knobs, moments)) in places(task).into_iter().zip(arrays) {
        for (all, array) in all.iter_mut().zip([knobs].into_iter().chain(moments)) {
            let array = view(array.val());
            ensure!(array.len() == place.len(), "it is of another network");
            all[place.clone()].copy_from_slice(&array);
        }
    }
    let [knobs, first, second] = all;
    Ok((PoolKnobs::new(task, knobs), Moments::new(task, [first, second])))
}
