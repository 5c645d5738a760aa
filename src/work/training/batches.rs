//! The forward process as a burn dataset and batcher.

use std::sync::{Arc, Mutex, PoisonError};

use anyhow::{Context, Result};
use burn::data::dataloader::batcher::Batcher;
use burn::data::dataloader::{DataLoader, DataLoaderBuilder};
use burn::data::dataset::InMemDataset;
use burn::tensor::Device;

use super::TrainingSet;
use super::ahead::Ahead;
use crate::ground::random::{Key, Purpose};
use crate::kernels::{Kernels, NoiseStream};
use crate::model::{Moment, Positions};
use crate::physics::rules::Batch;

/// `steps` batches of `batch` examples, drawn with replacement, at one moment of the forward
/// process. A batch depends on the key and its step alone, so a resumed run sees what an
/// uninterrupted one would.
#[derive(Clone)]
pub(crate) struct Forward {
    pub data: Arc<TrainingSet>,
    pub moment: Moment,
    pub key: Key,
    pub steps: usize,
    pub batch: usize,
}

impl Forward {
    /// With several devices, each gets its share of every batch.
    pub fn loader(&self, devices: &[Kernels]) -> Arc<dyn DataLoader<Batch>> {
        self.loader_with(devices, None)
    }

    /// With one CPU device, it orders each next batch from `ahead`.
    pub fn loader_with(
        &self,
        devices: &[Kernels],
        ahead: Option<&Ahead>,
    ) -> Arc<dyn DataLoader<Batch>> {
        let share = self.batch / devices.len();
        let stream = |(shard, kernels): (usize, &Kernels)| {
            let columns = shard * share..(shard + 1) * share;
            Mutex::new(kernels.noise(self.key.of(Purpose::Noise), columns, self.steps))
        };
        let noiser = Noiser {
            forward: self.clone(),
            noise: devices.iter().enumerate().map(stream).collect(),
            ahead: ahead
                .filter(|_| matches!(devices, [one] if one.instructions().is_some()))
                .cloned(),
        };
        // burn gives each device one stretch of a dataset, so items go by shard first.
        let steps = (0..devices.len())
            .flat_map(|shard| (0..self.steps).map(move |step| Step { shard, step }));
        DataLoaderBuilder::new(noiser)
            .batch_size(1)
            .set_device(devices[0].device().clone())
            .build(InMemDataset::new(steps.collect()))
    }

    pub fn first(&self, kernels: &Kernels) -> Result<Batch> {
        Ok(self
            .loader(std::slice::from_ref(kernels))
            .iter()
            .next()
            .context("there is no batch")??)
    }
}

/// One item stands for a whole batch, because burn handles items one by one on one thread.
#[derive(Clone, Debug)]
struct Step {
    shard: usize,
    step: usize,
}

struct Noiser {
    forward: Forward,
    /// One stream per shard.
    noise: Arc<[Mutex<NoiseStream>]>,
    ahead: Option<Ahead>,
}

impl Batcher<Step, Batch> for Noiser {
    fn batch(&self, items: Vec<Step>, _: &Device) -> Batch {
        let Step { shard, step } = items[0];
        let ready = self.ahead.as_ref().and_then(|ahead| ahead.take(step));
        let batch = ready.unwrap_or_else(|| self.forward.noised(&self.noise, shard, step));
        if let Some(ahead) = self.ahead.as_ref().filter(|_| step + 1 < self.forward.steps) {
            let (forward, noise) = (self.forward.clone(), self.noise.clone());
            ahead.order(step + 1, move || forward.noised(&noise, shard, step + 1));
        }
        batch
    }
}

impl Forward {
    fn noised(&self, noise: &[Mutex<NoiseStream>], shard: usize, step: usize) -> Batch {
        let Self { data, moment, key, batch, .. } = self;
        let (share, of_examples) = (batch / noise.len(), key.of(Purpose::Examples));
        let first = step * batch + shard * share;
        let (clean, modes): (Vec<_>, Vec<u32>) = (first..first + share)
            .map(|example| data.draw(&mut of_examples.child(example).rng()))
            .unzip();
        let mut noise = noise[shard].lock().unwrap_or_else(PoisonError::into_inner);
        let [x, epsilon] = noise.corrupt(step, &clean, *moment);
        Batch {
            at: Positions { x, modes },
            epsilon,
            key: key.of(Purpose::Substrate).child(step).child(shard),
            shard,
        }
    }
}
