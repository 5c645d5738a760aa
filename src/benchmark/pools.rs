use std::path::Path;
use std::sync::Arc;

use anyhow::Result;

use super::{euler, random_images, short_protocol};
use crate::ground::Backend;
use crate::physics::sampling::Sampler;
use crate::work::config::Config;
use crate::work::training::{Trainer, benchmark_round, topology_of};

/// Takes this many steps.
pub type Steps<'a> = &'a dyn Fn(usize) -> Result<()>;

/// mnist28-pools.toml on random binary images. `measure` gets its groups as JSON, and ways to
/// sample and to train. The second is one round through the learner, with its checkpoint.
pub fn with_pools<T>(
    batch: usize,
    backend: Backend,
    scratch: &Path,
    measure: impl FnOnce(&str, [Steps; 2]) -> Result<T>,
) -> Result<T> {
    let config = Config::load("mnist28-pools")?.with("train.batch", batch)?;
    let data = random_images(&config)?;
    let topology = Arc::new(topology_of(&config, &data, &[])?);
    let mut trainer =
        Trainer::new(config.clone(), data, topology, backend, vec![backend.device()?]);
    let (round, slices) = benchmark_round(&mut trainer)?;
    // A short stretch in the middle of the run, where every group is at work and few steps are stable.
    let protocol = short_protocol(config.kt(), slices[slices.len() / 2..][..2].to_vec());
    let sample = |steps| euler(Sampler::new(&protocol).backend(backend), steps, batch);
    let train = |steps| round(steps, &scratch.join("pools.bpk"));
    measure(&serde_json::to_string(&config.pools.groups)?, [&sample, &train])
}
