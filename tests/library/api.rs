//! What the commands do, from Rust.

use burn::tensor::{Device, Tensor};
use oscillon::{
    Backend, Energy, Judge, Kernels, Leg, Positions, Release, Sampler, Simulator, Substrate, Sweep,
    Topology, Wave, scores, verify_config,
};

use super::*;

#[test]
fn a_substrate_can_be_tested_with_a_release_a_leg_and_a_wave() {
    let trap = Energy::from_arrays(Topology::complete(1).unwrap(), [("alpha", vec![2.0])]).unwrap();
    let kernels = Kernels::new(trap.topology().clone(), Backend::Flex).unwrap();
    let at = Positions::new(Tensor::full([1, 1], 3.0, &Device::flex()));
    assert_eq!(scores(&kernels, &trap, &at, 0.5).unwrap().into_scalar::<f32>(), -12.0);

    let mut cold = Simulator::new(kernels, 0.0);
    cold.set(&trap).unwrap();
    assert_near(
        cold.release(&at, Release::new(0.01, 0)).unwrap().into_scalar::<f32>().into(),
        -0.06,
        1e-6,
    );
    cold.load(&Protocol::new(0.1, vec![0.0, 1.0], vec![trap.clone(), trap]).unwrap()).unwrap();
    let mut wave = Wave::new(&at, 0).unwrap();
    cold.run(&Leg::new(1.0, 0.0, 400), &mut wave).unwrap();
    assert_near(wave.positions_mut()[0].into(), 3.0 * (-3f64).exp(), 1e-3);
    assert!(cold.run(&Leg::new(0.0, 1.0, 400), &mut wave).is_err());
    assert!(
        cold.release(&Positions::new(Tensor::ones([2, 1], &Device::flex())), Release::new(0.1, 0))
            .is_err()
    );
}

#[test]
fn a_program_can_score_measure_describe_export_and_sweep() {
    let folder = tempfile::tempdir().unwrap();
    let (mixture, protocol) =
        (config("mixture", ""), Protocol::load(fixture("mixture-optimum.safetensors")).unwrap());
    let report = Judge::new(&mixture)
        .unwrap()
        .report(&protocol, &Sampler::new(&protocol).draw(5000).unwrap());
    assert_near(report.unwrap().figure("mode_weights/0").unwrap(), 0.368, 0.02);
    assert_near(Sampler::new(&protocol).energetics(100).unwrap().residual, 0.0, 0.2);
    assert_eq!(protocol.describe().hidden_units, 0);
    assert!(
        protocol.export_drive(folder.path().join("drive.csv"), 10.0, None).unwrap()[0].exists()
    );
    assert_eq!(Sampler::new(&protocol).write(folder.path().join("x.csv"), 7).unwrap().kept, 7);
    assert!(verify_config(&mixture, Backend::Flex).unwrap().iter().all(|check| check.passed));

    let short = config("mixture", "train.rule=exact process.slices=4");
    let sweep = Sweep::new(folder.path().join("sweep"), &short, &["process.kT=0.1,0.2"]).unwrap();
    sweep.run(Backend::Flex).unwrap();
    assert!(sweep.unfinished().is_empty() && sweep.gather().unwrap().len() == 3);
}

#[test]
fn the_sampler_runs_on_the_chip_that_the_protocol_learned_on() {
    let chip = config("mixture", "process.slices=4 train.steps=50 device.gain_mismatch=0.3");
    let folder = tempfile::tempdir().unwrap();
    let (run, file) = (folder.path().join("run"), folder.path().join("run/protocol.safetensors"));
    let protocol = Training::new(chip.clone()).run(&run).unwrap();
    let first = |sampler: Sampler| sampler.draw(1).unwrap().rows().next().unwrap().to_vec();
    let on_chip = first(Sampler::new(&protocol).device(&chip));
    for protocol in [protocol.clone(), Protocol::load(run).unwrap(), Protocol::load(file).unwrap()]
    {
        assert_eq!(first(Sampler::new(&protocol)), on_chip);
    }
    assert_ne!(first(Sampler::new(&protocol).device(&Config::default())), on_chip);
}

#[test]
fn the_exact_rule_leaves_frozen_kinds_at_their_start() {
    let protocol = trained(Training::new(config(
        "mixture",
        "train.rule=exact train.relative_rates.kappa=0 train.relative_rates.beta=0",
    )));
    for values in protocol.slices().iter().map(Energy::values) {
        let sum = |name: &str| values[name].clone().sum().into_scalar::<f32>();
        assert!(sum("kappa") == 0.0 && sum("beta") == 2.0 && sum("alpha") != -2.0);
    }
}
