//! The forward process as a burn dataset and batcher.

use std::sync::{Arc, Mutex, PoisonError};

use anyhow::{Context, Result};
use burn::data::dataloader::batcher::Batcher;
use burn::data::dataloader::{DataLoader, DataLoaderBuilder};
use burn::data::dataset::{Dataset, DatasetError};
use burn::tensor::Device;
use rayon::prelude::*;

use super::TrainingSet;
use crate::ground::random::{Key, Purpose};
use crate::ground::transfer::upload;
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
        let share = self.batch / devices.len();
        let stream = |(shard, kernels): (usize, &Kernels)| {
            Mutex::new(kernels.noise(
                self.key.of(Purpose::Noise),
                shard * share..(shard + 1) * share,
                self.steps,
            ))
        };
        let noise = devices.iter().enumerate().map(stream).collect();
        DataLoaderBuilder::new(Noiser {
            moment: self.moment,
            key: self.key.of(Purpose::Substrate),
            devices: devices.to_vec(),
            noise,
        })
        .batch_size(share)
        .set_device(devices[0].device().clone())
        .build(Draws { forward: self.clone(), share })
    }

    pub fn first(&self, kernels: &Kernels) -> Result<Batch> {
        Ok(self
            .loader(std::slice::from_ref(kernels))
            .iter()
            .next()
            .context("there is no batch")??)
    }
}

#[derive(Clone, Debug)]
struct Draw {
    shard: usize,
    step: usize,
    values: Vec<f32>,
    mode: u32,
}

/// burn gives each device one stretch of a dataset, so items go by shard first and then by step.
struct Draws {
    forward: Forward,
    share: usize,
}

impl Dataset<Draw> for Draws {
    fn get(&self, index: usize) -> Result<Draw, DatasetError> {
        let Forward { data, key, steps, batch, .. } = &self.forward;
        let (shard, step) = (index / self.share / steps, index / self.share % steps);
        let example = step * batch + shard * self.share + index % self.share;
        let (values, mode) = data.draw(&mut key.of(Purpose::Examples).child(example).rng());
        Ok(Draw { shard, step, values, mode })
    }

    fn len(&self) -> usize {
        self.forward.steps * self.forward.batch
    }
}

struct Noiser {
    moment: Moment,
    key: Key,
    /// One device and one stream per shard.
    devices: Vec<Kernels>,
    noise: Vec<Mutex<NoiseStream>>,
}

impl Batcher<Draw, Batch> for Noiser {
    fn batch(&self, items: Vec<Draw>, device: &Device) -> Batch {
        let (shard, step, sites) = (items[0].shard, items[0].step, items[0].values.len());
        // A cache line of each example at a time.
        const SITES_AT_ONCE: usize = 16;
        let (mut faded, signal) = (vec![0.0; sites * items.len()], self.moment.signal as f32);
        let blocks = faded
            .par_chunks_mut(SITES_AT_ONCE * items.len())
            .with_min_len((2048 / items.len()).max(1));
        blocks.enumerate().for_each(|(block, rows)| {
            for (site, row) in (block * SITES_AT_ONCE..).zip(rows.chunks_mut(items.len())) {
                row.iter_mut().zip(&items).for_each(|(x, item)| *x = signal * item.values[site]);
            }
        });
        let epsilon = self.noise[shard].lock().unwrap_or_else(PoisonError::into_inner).draw(step);
        let faded = upload(faded, [sites, items.len()], &device.clone().without_autodiff());
        let x = self.devices[shard].add_scaled(faded, self.moment.noise, epsilon.clone());
        let modes = items.iter().map(|item| item.mode).collect();
        Batch { at: Positions { x, modes }, epsilon, key: self.key.child(step).child(shard), shard }
    }
}
