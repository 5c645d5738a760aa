//! Datasets that are read on demand, and protocols as burn modules.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use burn::data::dataset::{Dataset, DatasetError};
use burn::module::Module;
use burn::optim::{GradientsParams, SgdConfig};
use burn::tensor::{Device, Tensor};
use oscillon::{Energy, FailureKind, PoolGroup, Positions, Sampler, Topology};

use super::*;

/// A trillion rows about a line. After `sound` reads, every row is broken.
struct Endless {
    reads: AtomicUsize,
    sound: usize,
}

impl Dataset<Vec<f32>> for Endless {
    fn get(&self, index: usize) -> Result<Vec<f32>, DatasetError> {
        let [along, across] = [1009, 1013].map(|period| (index % period) as f32 / period as f32);
        let is_sound = self.reads.fetch_add(1, Ordering::Relaxed) < self.sound;
        Ok(vec![10.0 * along, if is_sound { 500.0 + 4.0 * along + across } else { f32::NAN }])
    }

    fn len(&self) -> usize {
        1_000_000_000_000
    }
}

#[test]
fn a_dataset_too_large_to_copy_is_read_as_batches_need_it() {
    for changes in ["", "data.readout=plain", "data.readout=plain network.latent=2"] {
        let rows = Arc::new(Endless { reads: 0.into(), sound: usize::MAX });
        let config = config("table", &format!("network.modes=4 train.steps=100 {changes}"));
        let protocol = trained(Training::new(config).dataset_on_demand(rows.clone()).unwrap());
        assert!(rows.reads.load(Ordering::Relaxed) > 24 * 100 * 128);
        let samples = Sampler::new(&protocol).draw(2000).unwrap();
        let mean = |value: fn(&[f32]) -> f32| {
            samples.rows().map(|x| f64::from(value(x))).sum::<f64>() / 2000.0
        };
        assert_near(mean(|x| x[0]), 5.0, 0.3);
        // Across the line the rows are uniform, with a variance of 1/12.
        assert_near(mean(|x| (x[1] - 500.5 - 0.4 * x[0]).powi(2)), 1.0 / 12.0, 0.04);
    }
}

#[test]
fn a_row_that_fails_in_mid_run_stops_it_by_name() {
    let rows = Arc::new(Endless { reads: 0.into(), sound: 30_000 });
    let training =
        Training::new(config("table", "network.modes=2")).dataset_on_demand(rows).unwrap();
    let error = training.run(tempfile::tempdir().unwrap().path().join("run")).unwrap_err();
    assert_eq!(FailureKind::of(&error), Some(FailureKind::Data));
    assert!(format!("{error:#}").contains("holds a value that is not finite"), "{error:#}");
}

/// One unit gives Ê = −weight · gain · W x, so the gradient in W is −x Σ weight · gain.
#[test]
fn a_protocols_static_wires_gather_every_slices_gradient_and_stay_tied() {
    let pools = vec![PoolGroup::new(&[vec![0]], 1).unwrap()];
    let topology =
        Arc::new(Topology::from_edges(1, Vec::new()).unwrap().with_pools(pools).unwrap());
    let slice = |gain: f32| {
        let arrays =
            [("pool0_wires", vec![0.5]), ("pool0_gain", vec![gain]), ("pool0_weight", vec![1.0])];
        Energy::from_arrays(topology.clone(), arrays).unwrap()
    };
    let protocol =
        Protocol::new(0.1, vec![0.0, 1.0], vec![slice(1.0), slice(3.0)]).unwrap().train();
    let at = Positions::new(Tensor::from_floats([[2.0]], &Device::flex().autodiff()));
    let total = protocol.slices()[1].energy(&at) + protocol.energy_at(0.5).energy(&at);
    let gradients = GradientsParams::from_grads(total.sum().backward(), &protocol);
    let stepped = SgdConfig::new().init().step(0.01, protocol, gradients).valid();
    for (slice, gain) in stepped.slices().iter().zip([1.005, 3.015]) {
        let value = |name: &str| f64::from(slice.values()[name].clone().into_scalar::<f32>());
        assert_near(value("pool0_wires"), 0.5 + 0.01 * 2.0 * (3.0 + 2.0), 1e-6);
        assert_near(value("pool0_gain"), gain, 1e-6);
    }
}
