use anyhow::Result;

use super::config::Config;
use super::training::topology_without_training;
use crate::ground::Backend;
use crate::ground::random::Key;
use crate::physics::verify::{Check, Subject};

/// Checks the local rules and the kernels at random coefficients, on the network that a config describes.
pub fn verify_config(config: &Config, backend: Backend) -> Result<Vec<Check>> {
    let topology = topology_without_training(config)?;
    Subject::random(topology, config.process.kt, Key::new(config.train.seed)).check(backend)
}
