//! The forward process as a burn dataset and batcher.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use burn::data::dataloader::batcher::Batcher;
use burn::data::dataloader::{DataLoader, DataLoaderBuilder};
use burn::data::dataset::InMemDataset;
use burn::tensor::Device;
use rand::RngExt;

use super::TrainingSet;
use super::prefetch::Prefetch;
use crate::ground::random::{Key, Purpose};
use crate::ground::transfer::upload;
use crate::kernels::Kernels;
use crate::kernels::simd::Instructions;
use crate::model::{NoiseLevel, Positions};
use crate::physics::rules::Batch;

/// Batches of examples, drawn with replacement and noised. A batch depends on the key and its step
/// alone, so a resumed run sees what an uninterrupted one would.
#[derive(Clone)]
pub(crate) struct Forward {
    pub data: Arc<TrainingSet>,
    pub levels: Vec<NoiseLevel>,
    /// How often each level is drawn. Without them, each gets an equal stretch of every batch.
    pub probabilities: Option<Vec<f64>>,
    pub key: Key,
    pub batch: usize,
    /// Each of these gets its share of every batch.
    pub devices: Vec<Kernels>,
}

impl Forward {
    /// With one CPU device, it orders each next batch from `prefetch`.
    pub fn loader(
        &self,
        steps: Range<usize>,
        prefetch: Option<&Prefetch>,
    ) -> Arc<dyn DataLoader<Batch>> {
        let is_one_cpu = matches!(&self.devices[..], [one] if one.instructions().is_some());
        let prefetch = prefetch.filter(|_| is_one_cpu).cloned();
        // burn gives each device one stretch of a dataset, so items go by shard first.
        let items = (0..self.devices.len())
            .flat_map(|shard| steps.clone().map(move |step| Step { shard, step }));
        DataLoaderBuilder::new(Noiser { forward: Arc::new(self.clone()), end: steps.end, prefetch })
            .batch_size(1)
            .set_device(self.devices[0].device().clone())
            .build(InMemDataset::new(items.collect()))
    }

    /// The two ways to derive the keys are part of the run format.
    pub fn batch(&self, step: usize, shard: usize) -> Batch {
        let Some(probabilities) = &self.probabilities else {
            let (key, share) = (self.key, self.batch / self.devices.len());
            let first = step * self.batch + shard * share;
            let clean = self.examples(key, first..first + share);
            let slices = (0..share).map(|column| (column * self.levels.len() / share) as u32);
            let keys = [
                key.of(Purpose::Noise).child(step),
                key.of(Purpose::Substrate).child(step).child(shard),
            ];
            return self.noised(keys, clean, slices.collect(), shard);
        };
        // Spread evenly over their probabilities, which takes noise out of the gradient.
        let key = self.key.child(step);
        let offset: f64 = key.rng().random();
        let slice = |column: usize| {
            let mut left = (column as f64 + offset) / self.batch as f64;
            let found = probabilities.iter().position(|own| {
                left -= own;
                left < 0.0
            });
            found.unwrap_or(probabilities.len() - 1) as u32
        };
        self.at_slices(key, self.examples(key, 0..self.batch), (0..self.batch).map(slice).collect())
    }

    /// The first batch, of held-out rows if there are any, and whether there are.
    pub fn held_out(&self) -> (Batch, bool) {
        let data = self.data.held_out.as_ref().unwrap_or(&self.data).clone();
        (Self { data, ..self.clone() }.batch(0, 0), self.data.held_out.is_some())
    }

    /// Clean examples with their modes.
    pub fn examples(&self, key: Key, numbers: Range<usize>) -> Vec<(Cow<'_, [f32]>, u32)> {
        numbers
            .map(|number| self.data.draw(&mut key.of(Purpose::Examples).child(number).rng()))
            .collect()
    }

    pub fn at_slices(&self, key: Key, clean: Vec<(Cow<[f32]>, u32)>, slices: Vec<u32>) -> Batch {
        self.noised([Purpose::Noise, Purpose::Substrate].map(|own| key.of(own)), clean, slices, 0)
    }

    fn noised(
        &self,
        [noise, key]: [Key; 2],
        clean: Vec<(Cow<[f32]>, u32)>,
        slices: Vec<u32>,
        shard: usize,
    ) -> Batch {
        let ((clean, modes), kernels): ((Vec<_>, _), _) =
            (clean.into_iter().unzip(), &self.devices[shard]);
        let levels = slices.iter().map(|&slice| self.levels[slice as usize]);
        let factors = Vec::from_iter(levels.map(|at| [at.signal as f32, at.noise as f32]));
        let [x, epsilon] = Instructions::best()
            .corrupt(noise, shard * slices.len(), &clean, &factors)
            .map(|values| upload(values, [clean[0].len(), clean.len()], kernels.device()));
        let banks = if kernels.topology().is_stacked() { slices.clone() } else { modes };
        Batch { at: Positions { x, banks }, epsilon, slices, key, shard }
    }
}

/// One item stands for a whole batch, because burn handles items one by one on one thread.
#[derive(Clone, Debug)]
struct Step {
    shard: usize,
    step: usize,
}

struct Noiser {
    forward: Arc<Forward>,
    end: usize,
    prefetch: Option<Prefetch>,
}

impl Batcher<Step, Batch> for Noiser {
    fn batch(&self, items: Vec<Step>, _: &Device) -> Batch {
        let Step { shard, step } = items[0];
        let ready = self.prefetch.as_ref().and_then(|prefetch| prefetch.take(step));
        if let Some(prefetch) = self.prefetch.as_ref().filter(|_| step + 1 < self.end) {
            let forward = self.forward.clone();
            prefetch.order(step + 1, move || forward.batch(step + 1, shard));
        }
        ready.unwrap_or_else(|| self.forward.batch(step, shard))
    }
}
