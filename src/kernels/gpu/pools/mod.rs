//! The pools. Their parameters lie in buffers that follow the [`Shelf`](crate::kernels::Shelf). All
//! that the units compute lies in one more, the slate, which has a row for each quantity and a column
//! for each state.

mod dual;
mod forest;
mod phases;
mod scene;
mod settle;
mod sums;
mod tying;

use std::sync::PoisonError;

use burn::tensor::Tensor;

use super::card::{Buffer, LARGEST_BUFFER, LONGEST_LOOP, grid, line};
use super::{GpuKernels, elementwise};
use crate::ground::transfer::view;
use crate::kernels::shelf::{ALIGNMENT, Spot};
use crate::model::terms::pools::Part;
use crate::model::{Energy, Positions, Values};
pub(super) use forest::Forest;
use scene::SceneLaunch;
use settle::SettingLaunch;

/// The pools with all their knobs set, for a batch in given modes.
pub(super) struct Circuit<'a> {
    kernels: &'a GpuKernels,
    values: Buffer,
    /// Of one slice, or of two.
    drives: Buffer,
    /// Each state's line, and then its emphasis.
    labels: Buffer,
    batch: usize,
}

/// Each parameter as a tensor in the buffer's own memory.
fn views(buffer: &Buffer, spots: &[Spot]) -> Values {
    let view = |spot: &Spot| (spot.name.clone(), buffer.part(spot.range.start, [spot.range.len()]));
    spots.iter().map(view).collect()
}

impl GpuKernels {
    /// The spots of the static values, and those of the drives.
    fn spots(&self) -> (&[Spot], &[Spot]) {
        let spots = &self.forest.shelf.spots;
        spots.split_at(spots.len() - Part::DRIVES.len() * self.forest.groups)
    }

    /// A stretch of the shelf. Tensors that already lie that way are not copied.
    fn stocked(&self, spots: &[Spot], fetch: impl Fn(&str) -> Tensor<1>) -> Buffer {
        let first = spots[0].range.start;
        let length = spots[spots.len() - 1].range.end.next_multiple_of(ALIGNMENT) - first;
        let arrays = spots.iter().map(|spot| (spot.range.start - first, fetch(&spot.name)));
        let arrays: Vec<_> = arrays.collect();
        if arrays.iter().all(|(_, array)| self.card.holds(array)) {
            return Buffer::behind(&arrays, length)
                .unwrap_or_else(|| elementwise::pack(&self.card, arrays, length));
        }
        let mut words = vec![0.0; length];
        for (start, array) in arrays {
            let array = view(array);
            words[start..][..array.len()].copy_from_slice(&array);
        }
        self.card.words(&words)
    }

    pub(super) fn static_views(&self, energy: &Energy) -> Values {
        let (spots, _) = self.spots();
        views(&self.stocked(spots, |name| energy.value(name)), spots)
    }

    /// A force and the sums after it ask for the same, and so do the legs of a run.
    fn prepared(&self, energy: &Energy) -> Buffer {
        let statics = self.stocked(self.spots().0, |name| energy.value(name));
        let mut last = self.last_prepared.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some([_, values]) = last.as_ref().filter(|[source, _]| source.is(&statics)) {
            return values.clone();
        }
        let (values, (count, dim)) = (self.card.empty(statics.len()), line(statics.len()));
        let wires = self.forest.shelf.start(Part::Wires);
        settle::prepare::launch(&self.card.client, count, dim, statics.arg(), values.arg(), wires);
        *last = Some([statics, values.clone()]);
        values
    }

    /// `emphasis` may be empty.
    pub(super) fn circuit(&self, energy: &Energy, modes: &[u32], emphasis: &[f32]) -> Circuit<'_> {
        let lines = self.forest.shelf.lines as u32;
        let mut labels: Vec<f32> = modes.iter().map(|mode| (mode % lines) as f32).collect();
        labels.extend(emphasis);
        labels.resize(2 * modes.len(), 0.0);
        Circuit {
            kernels: self,
            values: self.prepared(energy),
            drives: self.stocked(self.spots().1, |name| energy.value(name)),
            labels: self.card.words(&labels),
            batch: modes.len(),
        }
    }
}

impl Circuit<'_> {
    /// From now on the drives lie between those of two slices.
    pub fn drive_between(&mut self, slices: &[Energy]) {
        let mut words = Vec::new();
        for slice in slices {
            for spot in self.kernels.spots().1 {
                words.extend_from_slice(&view(slice.value(&spot.name)));
                words.resize(words.len().next_multiple_of(ALIGNMENT), 0.0);
            }
        }
        self.drives = self.kernels.card.words(&words);
    }

    /// Writes the force, added to `base` if there is one. `share` is that of the second slice.
    pub fn force(&self, x: &Buffer, share: f32, base: Option<&Buffer>, force: &Buffer) {
        let (card, sites) = (&self.kernels.card, self.kernels.topology.oscillators());
        self.settle(x, None, share, false, |scene, slate, states| {
            let ((count, dim), adds) = (grid(sites, states), base.is_some());
            let (base, force) = (base.unwrap_or(x).arg(), force.arg());
            settle::pull::launch(&card.client, count, dim, scene, slate.arg(), base, force, adds);
        });
    }

    pub fn energy(&self, at: &Positions) -> Tensor<1> {
        let (card, x) = (&self.kernels.card, Buffer::of(at.x.clone()));
        let energies = card.empty(self.batch);
        self.settle(&x, None, 0.0, false, |scene, slate, states| {
            let (count, dim) = line(states);
            settle::energy::launch(&card.client, count, dim, scene, slate.arg(), energies.arg());
        });
        energies.tensor([self.batch])
    }

    pub fn sums(&self, at: &Positions, nudge: Option<Tensor<2>>) -> Values {
        let (card, shelf) = (&self.kernels.card, &self.kernels.forest.shelf);
        let (x, nudge) = (Buffer::of(at.x.clone()), nudge.map(Buffer::of));
        let sums = card.empty(shelf.length);
        self.settle(&x, nudge.as_ref(), 0.0, true, |scene, slate, _| {
            let ((count, dim), nudge) = (line(shelf.length), nudge.as_ref().unwrap_or(&x).arg());
            let (slate, sums) = (slate.arg(), sums.arg());
            sums::of_all::launch(&card.client, count, dim, scene, slate, x.arg(), nudge, sums);
        });
        views(&sums, &shelf.spots)
    }

    /// Takes the batch in pieces whose slates fit a buffer, and lets `read` use each slate.
    fn settle(
        &self,
        x: &Buffer,
        nudge: Option<&Buffer>,
        share: f32,
        for_the_rule: bool,
        read: impl Fn(SceneLaunch, &Buffer, usize),
    ) {
        let (card, forest) = (&self.kernels.card, &self.kernels.forest);
        let depth = forest.rows * (1 + usize::from(nudge.is_some()));
        let width = (LARGEST_BUFFER / depth).min(LONGEST_LOOP);
        let wanted =
            forest.phases.partition_point(|phase| for_the_rule || !phase.serves_the_rule());
        let late = self.drives.len() - (forest.shelf.length - forest.shelf.start(Part::Gain));
        for first in (0..self.batch).step_by(width) {
            let states = width.min(self.batch - first);
            let slate = card.empty(depth * states);
            let scene = || {
                let (map, values) = (forest.map(), self.values.arg());
                SceneLaunch::new(map, values, states, first, self.batch, nudge.is_some())
            };
            for launch in phases::launches(&forest.phases[..wanted], states) {
                let [x, nudge, labels, drives] =
                    [x, nudge.unwrap_or(x), &self.labels, &self.drives].map(Buffer::arg);
                phases::run::launch(
                    &card.client,
                    launch.count,
                    launch.dim,
                    scene(),
                    SettingLaunch::new(x, nudge, labels, drives, late, share),
                    slate.arg(),
                    launch.programme,
                );
            }
            read(scene(), &slate, states);
        }
    }
}
