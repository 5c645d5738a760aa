//! A term of one's own: Josephson junctions between the oscillators. The network learns with them,
//! and is verified, saved, loaded and sampled.

use std::sync::Arc;

use burn::tensor::Tensor;
use oscillon::{
    Backend, Config, Inputs, Parameter, Protocol, Result, Sampler, Term, Training, verify,
};

/// −J cos(xₙ − xₘ) on each coupling.
#[derive(Debug)]
struct Josephson;

/// J, and the phase difference: `[couplings, 1]` and `[couplings, batch]`.
fn symbols(inputs: &Inputs) -> [Tensor<2>; 2] {
    let [xn, xm] = inputs.ends();
    [inputs.parameter("josephson"), xn - xm]
}

impl Term for Josephson {
    fn name(&self) -> &str {
        "josephson"
    }

    fn parameters(&self) -> Vec<Parameter> {
        vec![Parameter::per_coupling("josephson")]
    }

    fn energy(&self, inputs: &Inputs) -> Tensor<1> {
        let [j, phase] = symbols(inputs);
        -(phase.cos() * j).sum_dim(0).flatten(0, 1)
    }

    fn force(&self, inputs: &Inputs) -> Tensor<2> {
        let [j, phase] = symbols(inputs);
        let current = phase.sin() * j;
        inputs.sum_at_ends([-current.clone(), current])
    }

    fn curvature(&self, inputs: &Inputs) -> Tensor<2> {
        let [j, phase] = symbols(inputs);
        let stiffness = phase.cos() * j;
        inputs.sum_at_ends([stiffness.clone(), stiffness])
    }
}

fn main() -> Result<()> {
    let (folder, junctions): (_, Arc<dyn Term>) = (tempfile::tempdir()?, Arc::new(Josephson));
    let training = Training::new(Config::load("mixture")?).term(junctions.clone());
    let trained = training.run(folder.path().join("run"))?;

    let checks = verify(&trained, Backend::Flex)?;
    assert!(checks.iter().all(|check| check.passed), "{checks:#?}");

    let file = folder.path().join("josephson.safetensors");
    trained.save(&file)?;
    let loaded = Protocol::load_with_terms(&file, &[junctions])?;
    let j = loaded.slices()[0].values()["josephson"].clone().into_scalar::<f32>();
    let samples = Sampler::new(&loaded).draw(4000)?;
    let left = samples.rows().filter(|x| x[0] < 0.0).count() as f64 / 4000.0;
    println!("{} checks passed; J = {j:.2} at t = 0", checks.len());
    println!("{left:.2} of the samples lie in the mode of weight 0.35");
    Ok(())
}
