//! Batches in which each example has a time of its own.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use burn::data::dataloader::batcher::Batcher;
use burn::data::dataloader::{DataLoader, DataLoaderBuilder};
use burn::data::dataset::InMemDataset;
use burn::tensor::Device;
use rand::RngExt;

use super::Units;
use crate::ground::random::{Key, Purpose};
use crate::ground::transfer::upload;
use crate::kernels::Kernels;
use crate::kernels::simd::Instructions;
use crate::model::Positions;
use crate::physics::rules::Batch;
use crate::work::training::TrainingSet;

/// A batch depends on the key and its step alone.
#[derive(Clone)]
pub(super) struct AllTimes {
    pub data: Arc<TrainingSet>,
    pub units: Arc<Units>,
    pub kernels: Kernels,
    pub key: Key,
    pub steps: Range<usize>,
    pub batch: usize,
}

impl AllTimes {
    pub fn loader(&self) -> Arc<dyn DataLoader<Batch>> {
        DataLoaderBuilder::new(self.clone())
            .batch_size(1)
            .set_device(self.kernels.device().clone())
            .build(InMemDataset::new(self.steps.clone().collect()))
    }

    /// Fresh examples, each noised to its slice.
    pub fn at_slices(&self, key: Key, slices: Vec<u32>) -> Batch {
        let draw =
            |column: usize| self.data.draw(&mut key.of(Purpose::Examples).child(column).rng()).0;
        self.noised(key, (0..slices.len()).map(draw).collect(), slices)
    }

    pub fn noised(&self, key: Key, clean: Vec<Cow<[f32]>>, slices: Vec<u32>) -> Batch {
        let (shape, device) = ([self.data.oscillators(), slices.len()], self.kernels.device());
        let moments = slices.iter().map(|&slice| self.units.moments[slice as usize]);
        let factors: Vec<_> = moments.map(|at| [at.signal as f32, at.noise as f32]).collect();
        let [x, epsilon] =
            Instructions::best().corrupt(key.of(Purpose::Noise), 0, &clean, &factors);
        let at = Positions { x: upload(x, shape, device), modes: slices };
        Batch {
            at,
            epsilon: upload(epsilon, shape, device),
            key: key.of(Purpose::Substrate),
            shard: 0,
        }
    }
}

impl Batcher<usize, Batch> for AllTimes {
    /// The slices are spread evenly over their odds, which takes noise out of the gradient.
    fn batch(&self, steps: Vec<usize>, _: &Device) -> Batch {
        let (key, odds) = (self.key.child(steps[0]), &self.units.odds);
        let offset: f64 = key.rng().random();
        let slice = |column: usize| {
            let mut left = (column as f64 + offset) / self.batch as f64;
            let found = odds.iter().position(|own| {
                left -= own;
                left < 0.0
            });
            found.unwrap_or(odds.len() - 1) as u32
        };
        self.at_slices(key, (0..self.batch).map(slice).collect())
    }
}
