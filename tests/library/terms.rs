//! A term from another crate, under each rule and on each backend.

mod formulas;

use std::sync::Arc;

use burn::tensor::Tensor;
use oscillon::{Backend, Energy, FailureKind, Inputs, Parameter, Sampler, Term, Topology, verify};

use super::*;

/// eˢ Σ x²/2. It is not linear in its parameter, and leaves its curvature to the default.
#[derive(Debug)]
struct Trap;

impl Term for Trap {
    fn name(&self) -> &str {
        "trap"
    }

    fn parameters(&self) -> Vec<Parameter> {
        vec![Parameter::shared("log_stiffness")]
    }

    fn energy(&self, inputs: &Inputs) -> Tensor<1> {
        (self.force(inputs) * inputs.x() * -0.5).sum_dim(0).flatten(0, 1)
    }

    fn force(&self, inputs: &Inputs) -> Tensor<2> {
        -inputs.x() * inputs.parameter("log_stiffness").exp()
    }
}

/// One Gaussian of variance 0.05 at kT = 0.1, which only the term can learn.
fn gaussian(changes: &str) -> Config {
    let frozen =
        "alpha beta gamma f_ext".split(' ').map(|kind| format!("train.relative_rates.{kind}=0 "));
    let data = "data.means=[[0,0],[0,0]] data.variances=[0.05] network.topology=none";
    let start = "train.start.alpha=0 train.start.beta=0 train.start.gamma=0.001 process.slices=3";
    config(
        "mixture",
        &format!("{} {data} {start} train.steps=120 {changes}", frozen.collect::<String>()),
    )
}

fn stiffness(protocol: &Protocol) -> f64 {
    protocol.slices()[0].values()["log_stiffness"].clone().exp().into_scalar::<f32>().into()
}

#[test]
fn an_added_term_learns_its_closed_form_by_every_rule() {
    for rule in
        ["train.rule=force-matching", "train.rule=autodiff", "train.rule=cd1 train.paired=true"]
    {
        assert_near(
            stiffness(&trained(Training::new(gaussian(rule)).term(Arc::new(Trap)))),
            2.0,
            0.1,
        );
    }
    let exact = Training::new(gaussian("train.rule=exact")).term(Arc::new(Trap)).run("unused");
    assert!(exact.unwrap_err().to_string().contains("the paper's terms only"));
}

fn check_backend(backend: Backend) {
    let training = |backend| {
        Training::new(gaussian("train.steps=10 train.batch=32"))
            .term(Arc::new(Trap))
            .backend(backend)
    };
    let protocol = trained(training(backend));
    assert_near(stiffness(&protocol), stiffness(&trained(training(Backend::Flex))), 0.01);
    let [ours, flex] = [backend, Backend::Flex]
        .map(|backend| Sampler::new(&protocol).backend(backend).steps(20).draw(4).unwrap());
    for (ours, flex) in ours.rows().flatten().zip(flex.rows().flatten()) {
        assert_near((*ours).into(), (*flex).into(), 0.01);
    }
    assert!(verify(&protocol, backend).unwrap().iter().all(|check| check.passed));
}

#[cfg(feature = "ndarray")]
#[test]
fn an_added_term_runs_on_ndarray() {
    check_backend(Backend::Ndarray);
}

#[cfg(feature = "wgpu")]
#[test]
#[ignore = "needs a Vulkan driver"]
fn an_added_term_runs_on_wgpu() {
    check_backend(Backend::Wgpu);
}

#[test]
fn an_added_term_is_sampled_saved_and_never_dropped_in_silence() {
    let topology = Topology::complete(1).unwrap().with_term(Arc::new(Trap)).unwrap();
    let slice =
        Energy::from_arrays(topology.clone(), [("log_stiffness", vec![30f32.ln()])]).unwrap();
    let protocol = Protocol::new(0.1, vec![0.0, 2.0], vec![slice.clone(), slice.clone()]).unwrap();
    let samples = Sampler::new(&protocol).draw(4000).unwrap();
    let variance = samples.rows().map(|x| f64::from(x[0]).powi(2)).sum::<f64>() / 4000.0;
    assert_near(variance * 59.0, 0.1, 0.007);

    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("trap.safetensors");
    protocol.save(&file).unwrap();
    assert_eq!(
        numbers(&Protocol::load_with_terms(&file, &[Arc::new(Trap)]).unwrap()),
        numbers(&protocol)
    );
    assert!(
        format!("{:#}", Protocol::load(&file).unwrap_err())
            .contains("a term `trap` that is not built in")
    );
    let without =
        Energy::new(topology.clone(), slice.coefficients(), &Backend::Flex.device().unwrap());
    assert_eq!(FailureKind::of(&without.unwrap_err()), Some(FailureKind::Config));
    assert!(topology.with_term(Arc::new(Trap)).is_err());
}

/// Σ c x²/2, with one c for all times.
#[derive(Debug)]
struct FixedTrap;

impl Term for FixedTrap {
    fn name(&self) -> &str {
        "fixed"
    }

    fn parameters(&self) -> Vec<Parameter> {
        vec![Parameter::per_oscillator("c").into_static()]
    }

    fn energy(&self, inputs: &Inputs) -> Tensor<1> {
        (self.force(inputs) * inputs.x() * -0.5).sum_dim(0).flatten(0, 1)
    }

    fn force(&self, inputs: &Inputs) -> Tensor<2> {
        -inputs.x() * inputs.parameter("c")
    }
}

/// The three slices have variances 0.05, 0.1 and 0.1, so the best common stiffness is kT over their mean.
#[test]
fn a_static_parameter_learns_over_all_times_and_is_stored_once() {
    let (folder, term): (_, Arc<dyn Term>) = (tempfile::tempdir().unwrap(), Arc::new(FixedTrap));
    for rule in ["force-matching", "autodiff", "cd1 train.paired=true"] {
        let run = folder.path().join(&rule[..3]);
        let training = || {
            Training::new(gaussian(&format!("train.steps=250 train.rule={rule}")))
                .term(term.clone())
        };
        let protocol = training().run(&run).unwrap();
        for slice in protocol.slices() {
            assert_near(slice.values()["c"].clone().mean().into_scalar::<f32>().into(), 1.2, 0.03);
        }
        let loaded = Protocol::load_with_terms(&run, std::slice::from_ref(&term)).unwrap();
        assert_eq!(numbers(&loaded), numbers(&protocol));
        for lost in ["protocol.safetensors", "checkpoints/lines-0002.bpk"] {
            std::fs::remove_file(run.join(lost)).unwrap();
        }
        assert_eq!(numbers(&training().resume(true).run(&run).unwrap()), numbers(&protocol));
    }
}
