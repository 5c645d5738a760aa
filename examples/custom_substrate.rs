//! A substrate of one's own: a network whose springs are half as stiff as their knobs say.
//! Learning in place makes up for that, and a protocol copied from the ideal network does not.

use std::sync::Arc;

use burn::tensor::Tensor;
use oscillon::{
    Backend, Config, Energy, Kind, Leg, Measure, Positions, Protocol, Release, Result, Sampler,
    Simulator, Substrate, Topology, Training, Wave, Wiring,
};

const KT: f64 = 0.1;

struct SoftSprings(Simulator);

impl SoftSprings {
    fn new(topology: &Arc<Topology>) -> Result<Self> {
        Ok(Self(Simulator::new(Wiring::new(topology.clone(), Backend::Flex)?, KT)))
    }
}

fn softened(knobs: &Energy) -> Result<Energy> {
    let mut values = knobs.coefficients();
    values.entry(Kind::Kappa).and_modify(|kappa| *kappa = kappa.clone() / 2);
    Energy::new(knobs.topology().clone(), values, &Backend::Flex.device()?)
}

impl Substrate for SoftSprings {
    fn set(&mut self, knobs: &Energy) -> Result<()> {
        self.0.set(&softened(knobs)?)
    }

    fn clamp(&mut self, at: &Positions, measure: Measure, seed: u64) -> Result<Tensor<2>> {
        self.0.clamp(at, measure, seed)
    }

    fn release(&mut self, from: &Positions, release: Release) -> Result<Tensor<2>> {
        self.0.release(from, release)
    }

    fn load(&mut self, protocol: &Protocol) -> Result<()> {
        self.0.load(
            &protocol
                .with_slices(protocol.slices().iter().map(softened).collect::<Result<_>>()?)?,
        )
    }

    fn run(&mut self, leg: &Leg, wave: &mut Wave) -> Result<()> {
        self.0.run(leg, wave)
    }
}

fn main() -> Result<()> {
    let (folder, config) = (tempfile::tempdir()?, Config::load("mixture")?.with("process.kT", KT)?);
    let copied = Training::new(config.clone()).run(folder.path().join("ideal"))?;
    let in_place = Training::new(config)
        .substrate(|topology| Ok(Box::new(SoftSprings::new(topology)?)))
        .run(folder.path().join("in-place"))?;
    for (name, protocol) in [("copied", copied), ("learned in place", in_place)] {
        let samples = Sampler::new(&protocol)
            .substrate(&mut SoftSprings::new(protocol.topology())?)
            .draw(5000)?;
        let reach = samples.rows().map(|x| x[0].abs()).sum::<f32>() / 5000.0;
        println!("{name}: mean |x0| = {reach:.2}, and the data's is 0.70");
    }
    Ok(())
}
