//! Puts a protocol inside a burn model of one's own, and trains both by autodiff. The model is a
//! denoiser: a gain of its own, and then one step of Tweedie's formula on the protocol's force.

use anyhow::ensure;
use burn::module::{Module, Param};
use burn::optim::{AdamConfig, GradientsParams};
use burn::tensor::{Device, Distribution, Tensor};
use oscillon::{Config, Positions, Protocol, Result, Training};

#[derive(Module, Debug)]
struct Denoiser {
    protocol: Protocol,
    gain: Param<Tensor<1>>,
}

impl Denoiser {
    /// The mean squared error of the estimate of `clean`, once that is noised to a forward time.
    fn loss(&self, clean: Tensor<2>, time: f64) -> Tensor<1> {
        let (kt, signal) = (self.protocol.kt(), (-time).exp());
        let variance = kt * (1.0 - signal * signal);
        let x =
            clean.clone() * signal + clean.random_like(Distribution::Normal(0.0, variance.sqrt()));
        let force = self.protocol.energy_at(time).force(&Positions::new(x.clone()));
        let estimate = (x + force * (variance / kt)) * self.gain.val().unsqueeze() / signal;
        (estimate - clean).square().mean()
    }
}

fn main() -> Result<()> {
    let config = Config::parse(
        r#"
        network.topology = "none"
        pools.groups = [{ units = 4 }]
        process.earliest = 0.02
        train = { estimator = "denoising", steps = 200, batch = 64, rate = 0.03 }
        "#,
    )?;
    let folder = tempfile::tempdir()?;
    let protocol = Training::new(config).run(folder.path().join("run"))?;

    // The new task is two points that the protocol has never seen.
    let device = Device::flex().autodiff();
    device.seed(0);
    let clean = Tensor::<2>::from_floats([[1.2, -0.3], [0.4, -1.0]], &device).repeat_dim(1, 64);
    let gain = Param::from_tensor(Tensor::ones([1], &device));
    let mut model = Denoiser { protocol: protocol.clone().train(), gain };
    let (mut optimiser, mut losses) = (AdamConfig::new().init(), Vec::new());
    for _ in 0..150 {
        let loss = model.loss(clean.clone(), 0.2) + model.loss(clean.clone(), 0.9);
        losses.push(loss.clone().into_scalar::<f32>());
        let gradients = GradientsParams::from_grads(loss.backward(), &model);
        model = optimiser.step(0.02, model, gradients);
    }

    // Every slice still has the same wires, so the result is a protocol that a device can run.
    let tuned = model.protocol.valid();
    let wires = |protocol: &Protocol, slice: usize| {
        protocol.slices()[slice].values()["pool0_wires"].clone()
    };
    let gap = |a: Tensor<1>, b: Tensor<1>| (a - b).abs().max().into_scalar::<f32>();
    let moved = gap(wires(&tuned, 0), wires(&protocol, 0));
    ensure!(
        moved > 0.1 && gap(wires(&tuned, 0), wires(&tuned, 14)) == 0.0,
        "the wires did not move as one"
    );
    ensure!(losses[149] < 0.5 * losses[0], "the model did not learn");
    tuned.save(folder.path().join("tuned.safetensors"))?;
    println!(
        "the loss fell from {:.3} to {:.3}, and the wires moved by {moved:.2}",
        losses[0], losses[149]
    );
    Ok(())
}
