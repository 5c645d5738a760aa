//! A forward process that the trainer has never heard of.

use super::*;
use crate::model::{EnergyMap, ForwardProcess};

/// Free diffusion, dx = √(2kT) dw. The data never fades, and drowns in noise instead.
#[derive(Debug)]
struct Diffusion;

impl ForwardProcess for Diffusion {
    fn level(&self, time: f64, kt: f64) -> NoiseLevel {
        NoiseLevel { signal: 1.0, noise: (2.0 * kt * time).sqrt() }
    }

    fn start(&self, normal: &mut [f32], tau: f64, kt: f64) {
        normal.iter_mut().for_each(|x| *x *= self.level(tau, kt).noise as f32);
    }

    fn physical(&self, stretch: f64) -> EnergyMap {
        EnergyMap { learned: 1.0 + 1.0 / stretch, bare: 0.0 }
    }
}

/// A Gaussian of variance v has α = kT/(v + 2 kT t), and its samples must have that variance again.
#[test]
fn a_new_process_trains_and_samples_a_gaussian() {
    let data = "[data]\nweights = [1]\nmeans = [[0.2]]\nvariances = [0.05]";
    let knobs = "[knobs]\nbeta.absent = true\ngamma.absent = true\nalpha.start = 1";
    let config =
        Config::parse(&format!("{data}\n{knobs}\n[process]\nspacing = 2.5\n[train]\nrate = 0.03"));
    let protocol =
        trained(Training { process: Some(Arc::new(Diffusion)), ..Training::new(config.unwrap()) });
    for (slice, time) in protocol.slices().iter().zip(protocol.times()) {
        assert_near(download_f64(slice.value("alpha"))[0] * (0.05 + 0.2 * time) / 0.1, 1.0, 0.05);
    }
    for duration in [5.0, 20.0] {
        let samples = Sampler::new(&protocol.with_duration(duration).unwrap()).draw(8000).unwrap();
        let x = Vec::from_iter(samples.rows().map(|row| f64::from(row[0])));
        assert_near(mean(&x), 0.2, 0.015);
        assert_near(deviation(&x).powi(2), 0.05, 0.004);
    }
}
