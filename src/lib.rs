//! Train and simulate physical generative models: networks of noisy, nonlinear oscillators that a
//! learned schedule drives from thermal noise to data.
//!
//! ```
//! use oscillon::{Config, Sampler, Training};
//!
//! let folder = tempfile::tempdir()?;
//! let config = Config::load("mixture")?.with("train.rule", "exact")?;
//! let protocol = Training::new(config).run(folder.path().join("run"))?;
//! let samples = Sampler::new(&protocol).seed(1).draw(4000)?;
//!
//! // About 35 % of this mixture lies at x₀ < 0.
//! let left = samples.rows().filter(|x| x[0] < 0.0).count();
//! assert!((1300..1650).contains(&left));
//! # Ok::<(), oscillon::Error>(())
//! ```
//!
//! A batch of positions is a tensor of shape `[oscillators, batch]`: one state per column.

#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod backend;
#[doc(hidden)]
pub mod benchmark;
#[doc(hidden)]
pub mod cli;
mod config;
mod data;
mod energetics;
mod evaluation;
mod figures;
mod formats;
mod kernels;
mod learning;
mod limits;
mod network;
mod progress;
mod random;
mod reproduce;
mod sampling;
mod substrate;
mod sweep;
mod table_row;
#[cfg(test)]
mod testing;
mod training;
mod unstable;
mod verify;

pub use anyhow::{Error, Result};
pub use backend::Backend;
pub use config::{Config, Measure};
pub use kernels::Wiring;
pub use learning::{cd1, force_matching};
pub use network::{Coefficients, Energy, Kind, Positions, Protocol, Topology};
pub use sampling::{Integrator, Leg, Sampler, Samples, Start, Wave};
pub use substrate::{Release, Simulator, Substrate};
pub use training::Training;
pub use verify::{Check, verify};
