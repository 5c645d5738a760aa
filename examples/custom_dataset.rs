//! Trains on a burn dataset of one's own: a billion points on a ring of radius 50, which are read
//! as they are needed.

use std::f32::consts::TAU;
use std::sync::Arc;

use burn::data::dataset::{Dataset, DatasetError};
use oscillon::{Config, Result, Sampler, Training};

struct Ring;

impl Dataset<Vec<f32>> for Ring {
    fn get(&self, index: usize) -> Result<Vec<f32>, DatasetError> {
        let angle = TAU * index as f32 / self.len() as f32;
        Ok(vec![50.0 * angle.cos(), 50.0 * angle.sin()])
    }

    fn len(&self) -> usize {
        1_000_000_000
    }
}

fn main() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let protocol = Training::new(Config::load("table")?)
        .dataset_on_demand(Arc::new(Ring))?
        .run(folder.path().join("run"))?;
    let samples = Sampler::new(&protocol).draw(1000)?;
    let radius = samples.rows().map(|x| x[0].hypot(x[1])).sum::<f32>() / 1000.0;
    println!("{} modes; the samples' mean radius is {radius:.1}", protocol.topology().modes());
    Ok(())
}
