use anyhow::{Context, Result};
use burn::tensor::Tensor;

use super::{Release, Substrate};
use crate::config::Measure;
use crate::kernels::Wiring;
use crate::network::{Energy, Positions, Protocol};
use crate::random::Key;
use crate::sampling::{Leg, Wave};

/// The ideal network, in a bath at `kt`.
pub struct Simulator {
    wiring: Wiring,
    kt: f64,
    knobs: Option<Energy>,
    protocol: Option<Protocol>,
}

impl Simulator {
    /// A simulator whose knobs are not set yet.
    pub fn new(wiring: Wiring, kt: f64) -> Self {
        Self { wiring, kt, knobs: None, protocol: None }
    }

    fn force(&self, at: &Positions) -> Result<Tensor<2>> {
        Ok(self.wiring.force(self.knobs.as_ref().context("the knobs have not been set")?, at))
    }
}

impl Substrate for Simulator {
    fn set(&mut self, knobs: &Energy) -> Result<()> {
        self.knobs = Some(knobs.clone());
        Ok(())
    }

    fn clamp(&mut self, at: &Positions, measure: Measure, _seed: u64) -> Result<Tensor<2>> {
        let force = self.force(at)?;
        Ok(match measure {
            Measure::Direct => force,
            Measure::Full => force * 2 + at.x.clone(),
        })
    }

    /// One Euler–Maruyama step, as CD1's derivation assumes.
    fn release(&mut self, from: &Positions, release: Release) -> Result<Tensor<2>> {
        let independent = if release.paired { from.len() / 2 } else { from.len() };
        let mut noise = self.wiring.noise(Key::new(release.seed), 0..independent, 1).draw(0);
        if release.paired {
            noise = Tensor::cat(vec![noise.clone(), -noise], 1);
        }
        Ok(self.force(from)? * release.duration + noise * (2.0 * self.kt * release.duration).sqrt())
    }

    fn load(&mut self, protocol: &Protocol) -> Result<()> {
        self.protocol = Some(protocol.clone());
        Ok(())
    }

    fn run(&mut self, leg: &Leg, wave: &mut Wave) -> Result<()> {
        let protocol = self.protocol.as_ref().context("no schedule has been loaded")?;
        self.wiring.evolve(protocol, &leg.stages(self.kt), wave);
        Ok(())
    }
}
