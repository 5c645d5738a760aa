use anyhow::{Context, Result};
use burn::tensor::{Device, Tensor};

use super::{Release, Substrate};
use crate::ground::random::Key;
use crate::ground::transfer::download;
use crate::ground::{FailureKind, require};
use crate::kernels::{Kernels, Wave};
use crate::model::{Energy, Positions, Protocol, Values};
use crate::physics::dynamics::{Leg, Measure};

/// The ideal network, in a bath at `kt`.
pub struct Simulator {
    kernels: Kernels,
    kt: f64,
    pub(super) hidden_lag: f64,
    knobs: Option<Energy>,
    protocol: Option<Protocol>,
}

impl Simulator {
    /// A simulator whose knobs are not set yet.
    pub fn new(kernels: Kernels, kt: f64) -> Self {
        Self { kernels, kt, hidden_lag: 0.0, knobs: None, protocol: None }
    }

    /// The knobs, and the positions on the simulator's own device.
    fn held_at(&self, at: &Positions) -> Result<(&Energy, Positions)> {
        self.kernels.topology().check_states(at.x.dims()[0], &at.modes)?;
        let knobs = self.knobs.as_ref();
        let knobs = knobs.context(FailureKind::Config.because("the knobs have not been set"))?;
        Ok((knobs, at.moved_to(on(self.kernels.device(), at.x.clone()))))
    }

    fn force(&self, at: &Positions) -> Result<Tensor<2>> {
        let (knobs, here) = self.held_at(at)?;
        Ok(on(&at.x.device(), self.kernels.force(knobs, &here)))
    }
}

fn on(device: &Device, tensor: Tensor<2>) -> Tensor<2> {
    if tensor.device() == *device { tensor } else { download(tensor).upload(device) }
}

impl Substrate for Simulator {
    fn set(&mut self, knobs: &Energy) -> Result<()> {
        self.kernels.check_network(knobs.topology())?;
        let device = self.kernels.device();
        let is_here = knobs.params().all(|(_, param)| param.val().device() == *device);
        self.knobs = Some(if is_here { knobs.clone() } else { knobs.moved_to(device) });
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
        require!(
            Config,
            release.duration >= 0.0 && (!release.paired || from.len().is_multiple_of(2)),
            "a release needs a duration of at least 0 and, if it is paired, an even batch"
        );
        let drift = self.force(from)? * release.duration;
        let independent = if release.paired { from.len() / 2 } else { from.len() };
        let mut noise = self.kernels.noise(Key::new(release.seed), 0..independent, 1).draw(0);
        if release.paired {
            noise = Tensor::cat(vec![noise.clone(), -noise], 1);
        }
        Ok(drift + on(&from.x.device(), noise) * (2.0 * self.kt * release.duration).sqrt())
    }

    fn correlate(&mut self, at: &Positions, emphasis: &[f32]) -> Result<Values> {
        let (knobs, at) = self.held_at(at)?;
        require!(Config, !knobs.topology().pools().is_empty(), "the network has no pools");
        require!(Config, emphasis.len() == at.len(), "each state needs one emphasis");
        Ok(self.kernels.pool_sums(knobs, &at, None, emphasis))
    }

    fn load(&mut self, protocol: &Protocol) -> Result<()> {
        self.kernels.check_network(protocol.topology())?;
        self.protocol = Some(self.kernels.resident(protocol));
        Ok(())
    }

    fn run(&mut self, leg: &Leg, wave: &mut Wave) -> Result<()> {
        let protocol = self.protocol.as_ref();
        let protocol =
            protocol.context(FailureKind::Config.because("no schedule has been loaded"))?;
        leg.check()?;
        protocol.topology().check_states(wave.oscillators(), &wave.modes)?;
        self.kernels.evolve(protocol, &leg.stages(self.kt), wave, self.hidden_lag);
        Ok(())
    }
}
