use std::ops::DerefMut;

use anyhow::{Error, Result};
use burn::tensor::{DType, Tensor};

use super::{Release, Substrate};
use crate::ground::transfer::download;
use crate::ground::{Failure, FailureKind, require};
use crate::kernels::Wave;
use crate::model::{Energy, Positions, Protocol, Term, Values};
use crate::physics::dynamics::{Leg, Measure};

/// A user's substrate, whose answers are held to the shapes that were asked for.
pub(crate) struct Checked<S> {
    inner: S,
    /// The name and the count of each of the pools' parameters at the last setting.
    correlated: Vec<(String, usize)>,
}

impl<S> Checked<S> {
    pub fn new(inner: S) -> Self {
        Self { inner, correlated: Vec::new() }
    }
}

/// As context, so that the substrate's own error can still be had by downcast.
pub(crate) fn blame(operation: &'static str) -> impl Fn(Error) -> Error {
    move |error| match error.is::<Failure>() {
        true => error,
        false => error
            .context(FailureKind::Device.because(format!("the substrate's `{operation}` failed"))),
    }
}

fn like(at: &Positions, operation: &str, answer: Tensor<2>) -> Result<Tensor<2>> {
    let (given, wanted) = (answer.dims(), at.x.dims());
    require!(
        Device,
        given == wanted,
        "the substrate's `{operation}` returned shape {given:?}, and [oscillators, batch] is {wanted:?}"
    );
    Ok(beside(at, answer))
}

/// A substrate may compute anywhere, in any precision.
fn beside<const D: usize>(at: &Positions, answer: Tensor<D>) -> Tensor<D> {
    let device = at.x.device();
    let is_there = answer.device() == device && answer.dtype() == DType::F32;
    if is_there { answer.without_autodiff() } else { download(answer).upload(&device) }
}

impl<S: DerefMut<Target: Substrate> + Send> Substrate for Checked<S> {
    fn set(&mut self, knobs: &Energy) -> Result<()> {
        let parameters = knobs.topology().pool_term().into_iter().flat_map(Term::parameters);
        self.correlated =
            parameters.map(|p| (p.name().to_owned(), p.count(knobs.topology()))).collect();
        self.inner.set(knobs).map_err(blame("set"))
    }

    fn clamp(&mut self, at: &Positions, measure: Measure, seed: u64) -> Result<Tensor<2>> {
        like(at, "clamp", self.inner.clamp(at, measure, seed).map_err(blame("clamp"))?)
    }

    fn release(&mut self, from: &Positions, release: Release) -> Result<Tensor<2>> {
        like(from, "release", self.inner.release(from, release).map_err(blame("release"))?)
    }

    fn correlate(&mut self, at: &Positions, emphasis: &[f32]) -> Result<Values> {
        let mut sums = self.inner.correlate(at, emphasis).map_err(blame("correlate"))?;
        let mut checked = Values::new();
        for (name, count) in &self.correlated {
            let sum = sums.remove(name).filter(|sum| sum.dims() == [*count]);
            require!(
                Device,
                sum.is_some(),
                "the substrate's `correlate` must return {count} sums for `{name}`"
            );
            checked.extend(sum.map(|sum| (name.clone(), beside(at, sum))));
        }
        Ok(checked)
    }

    fn load(&mut self, protocol: &Protocol) -> Result<()> {
        self.inner.load(&protocol.unstretched()?).map_err(blame("load"))
    }

    fn run(&mut self, leg: &Leg, wave: &mut Wave) -> Result<()> {
        let (sites, modes) = (wave.oscillators(), wave.modes.clone());
        let leg =
            Leg { from: leg.from * leg.stretch, to: leg.to * leg.stretch, stretch: 1.0, ..*leg };
        self.inner.run(&leg, wave).map_err(blame("run"))?;
        require!(
            Device,
            wave.oscillators() == sites && wave.modes == modes,
            "the substrate's `run` left a wave of another shape, or in other modes"
        );
        Ok(())
    }

    fn realised(&self, knobs: &Energy) -> Energy {
        let realised = self.inner.realised(knobs);
        if realised.topology() == knobs.topology() { realised } else { knobs.clone() }
    }
}
