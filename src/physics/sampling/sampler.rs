use anyhow::Result;
use nalgebra::DMatrix;

use super::{Given, Samples, SamplingContext, Tally};
use crate::ground::limits::ensure_memory;
use crate::ground::random::Key;
use crate::ground::{Backend, Interrupt, require};
use crate::model::{DeviceSettings, Protocol};
use crate::physics::dynamics::Integrator;
use crate::physics::substrate::Substrate;

/// Where trajectories begin.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Start {
    /// Drawn from N(0, kT)
    #[default]
    Gaussian,
    /// Relaxed under the last slice's energy, as hardware would be
    Relaxed,
}

/// Is told the share of the work that is done.
pub(crate) type Observer = Box<dyn Fn(f64) + Send + Sync>;

/// Draws samples from a protocol.
pub struct Sampler<'a> {
    pub(crate) protocol: &'a Protocol,
    pub(super) backend: Backend,
    pub(super) key: Key,
    pub(super) steps: Option<usize>,
    pub(super) integrator: Option<Integrator>,
    pub(super) start: Start,
    pub(crate) equilibrium: bool,
    pub(super) class: Option<String>,
    pub(crate) substrate: Option<&'a mut dyn Substrate>,
    /// Unless it is set, the device that the protocol learned on.
    pub(crate) device: Option<DeviceSettings>,
    pub(crate) given: Option<Given>,
    pub(crate) particles: Option<usize>,
    pub(crate) observer: Observer,
    pub(super) interrupt: Interrupt,
}

impl<'a> Sampler<'a> {
    /// The reverse process with seed 0, on the simulated device that the protocol learned on.
    pub fn new(protocol: &'a Protocol) -> Self {
        Self {
            protocol,
            backend: Backend::default(),
            key: Key::new(0),
            steps: None,
            integrator: None,
            start: Start::default(),
            equilibrium: false,
            class: None,
            substrate: None,
            device: None,
            given: None,
            particles: None,
            observer: Box::new(drop),
            interrupt: Interrupt::default(),
        }
    }

    /// Where the simulator computes.
    pub fn backend(self, backend: Backend) -> Self {
        Self { backend, ..self }
    }

    /// The same seed gives the same samples.
    pub fn seed(self, seed: u64) -> Self {
        Self { key: Key::new(seed), ..self }
    }

    /// Force evaluations per trajectory; `None` chooses.
    pub fn steps(self, steps: impl Into<Option<usize>>) -> Self {
        Self { steps: steps.into(), ..self }
    }

    /// How the simulator steps through time. Unless it is set, that is by Heun's method, or by the
    /// exponential one where the model suits it and the steps are not set either.
    pub fn integrator(self, integrator: Integrator) -> Self {
        Self { integrator: Some(integrator), ..self }
    }

    pub(crate) fn integrator_if_any(self, integrator: Option<Integrator>) -> Self {
        Self { integrator, ..self }
    }

    /// Where trajectories begin.
    pub fn start(self, start: Start) -> Self {
        Self { start, ..self }
    }

    /// Instead of the reverse process, runs one chain under Ê at t = 0 and reads it every τ.
    pub fn equilibrium(self, equilibrium: bool) -> Self {
        Self { equilibrium, ..self }
    }

    /// Draws from one class: from its modes, or with the hidden units biased towards it.
    pub fn class(self, class: impl ToString) -> Self {
        Self { class: Some(class.to_string()), ..self }
    }

    /// Draws the other values given these. Each row is a case in the data's units, with NaN for a
    /// value that is to be drawn. Samples take the cases in turn.
    pub fn given(self, cases: &[Vec<f32>]) -> Result<Self> {
        // By its digits, so that 0.1 is the 0.1 of a table.
        let widened = |x: &f32| x.to_string().parse().unwrap_or(f64::from(*x));
        self.given_cells(cases.iter().map(|case| case.iter().map(widened).collect()).collect())
    }

    pub(crate) fn given_cells(self, cases: Vec<Vec<f64>>) -> Result<Self> {
        Ok(Self { given: Some(Given::new(self.protocol, cases)?), ..self })
    }

    /// With [`given`](Self::given): how many trajectories compete to become each sample. The more
    /// there are, the closer the samples come to the conditional distribution. `None` chooses.
    pub fn particles(self, particles: impl Into<Option<usize>>) -> Self {
        Self { particles: particles.into(), ..self }
    }

    /// Stops early if this is raised.
    pub fn interrupt(self, interrupt: &Interrupt) -> Self {
        Self { interrupt: interrupt.clone(), ..self }
    }

    /// Runs on this instead of the simulator.
    pub fn substrate(self, substrate: &'a mut dyn Substrate) -> Self {
        Self { substrate: Some(substrate), ..self }
    }

    /// Draws `count` samples. Trajectories that escape are drawn again; if more than half do, it
    /// is an error.
    pub fn draw(self, count: usize) -> Result<Samples> {
        // The pieces, the whole, and a caller's copy; a table has its cells in f64 too.
        let setting = self.protocol.setting();
        let per_value = if setting.layout.table.is_some() { 48.0 } else { 16.0 };
        ensure_memory(per_value * count as f64 * setting.width() as f64, || {
            format!("holding {count} samples at once, which writing them to a file would not,")
        })?;
        let mut pieces = Vec::new();
        let tally = self.stream(count, |piece| {
            pieces.push(piece);
            Ok(())
        })?;
        Ok(Samples::joined(&pieces, tally))
    }

    /// Hands the samples to `sink` in pieces, so that memory does not grow with `count`.
    pub(crate) fn stream(
        self,
        count: usize,
        mut sink: impl FnMut(Samples) -> Result<()>,
    ) -> Result<Tally> {
        const MAX_COUNT: usize = 1_000_000_000;
        require!(
            Config,
            (1..=MAX_COUNT).contains(&count),
            "the number of samples must be from 1 to {MAX_COUNT}, not {count}"
        );
        let (given, particles, equilibrium) =
            (self.given.clone(), self.particles, self.equilibrium);
        require!(
            Config,
            given.is_none() || !equilibrium,
            "an equilibrium chain takes no given values"
        );
        require!(Config, given.is_some() || particles.is_none(), "particles need given values");
        let setting = self.protocol.setting();
        // A mode belongs to its class. Pools are only steered, so a row keeps the label it drew.
        let class = self.class.clone().filter(|_| setting.modes.classes.is_some());
        let class =
            class.and_then(|class| setting.layout.classes.iter().position(|name| *name == class));
        let (mut context, mut done) = (SamplingContext::new(self)?, 0);
        if given.is_none() && !equilibrium {
            context.in_one_leg();
        }
        let mut emit = |positions: DMatrix<f32>| {
            let mut samples = Samples::read(setting, positions)?;
            if let Some(mut table) = samples.table.take() {
                given.iter().for_each(|given| given.restore(&mut table, done));
                if let Some((label, class)) = table.label().zip(class) {
                    table.cells.row_mut(label).fill(class as f64);
                }
                samples = Samples::of_table(table);
            }
            done += samples.values.ncols();
            sink(samples)
        };
        match &given {
            Some(given) => context.conditioned(given, particles, count, &mut emit),
            None if equilibrium => context.chain(count, &mut emit),
            None => context.reverse(count, &mut emit),
        }
    }
}
