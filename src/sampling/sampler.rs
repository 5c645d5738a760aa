use std::fmt;

use anyhow::{Context, Result, bail, ensure};
use nalgebra::DMatrix;
use rand::distr::{Distribution, weighted::WeightedIndex};

use super::{Given, Integrator, Leg, Wave, default_steps, step_times};
use crate::Backend;
use crate::config::{Config, DeviceConfig, Measure};
use crate::data::Moment;
use crate::kernels::Wiring;
use crate::kernels::simd::Instructions;
use crate::network::Protocol;
use crate::progress::Progress;
use crate::random::{Key, Purpose};
use crate::substrate::{Substrate, simulated};
use crate::unstable::Unstable;

/// Where trajectories begin.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
#[non_exhaustive]
pub enum Start {
    /// Drawn from N(0, kT)
    #[default]
    Gaussian,
    /// Relaxed under the last slice's energy, as hardware would be
    Relaxed,
}

/// Samples in the data's units.
#[derive(Clone, Debug)]
pub struct Samples {
    /// One sample per column.
    pub(crate) values: DMatrix<f32>,
    pub(crate) tally: Tally,
}

impl Samples {
    /// The samples, one slice each.
    pub fn rows(&self) -> impl ExactSizeIterator<Item = &[f32]> {
        self.values.as_slice().chunks_exact(self.values.nrows())
    }

    /// How many trajectories escaped to infinity and were drawn again.
    pub fn escaped(&self) -> usize {
        self.tally.escaped
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Tally {
    pub kept: usize,
    pub escaped: usize,
}

impl Tally {
    pub fn escaped_share(self) -> f64 {
        self.escaped as f64 / (self.kept + self.escaped) as f64
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (escaped, all, percent) =
            (self.escaped, self.kept + self.escaped, 100.0 * self.escaped_share());
        write!(f, "{escaped} of {all} trajectories escaped ({percent:.2} %)")
    }
}

/// Beyond this, x⁵ overflows within a step or two.
pub(crate) fn has_escaped<'a>(positions: impl IntoIterator<Item = &'a f32>) -> bool {
    positions.into_iter().any(|x| x.is_nan() || x.abs() > 1e6)
}

/// Draws samples from a protocol.
pub struct Sampler<'a> {
    pub(crate) protocol: &'a Protocol,
    pub(crate) backend: Backend,
    key: Key,
    steps: Option<usize>,
    pub(crate) integrator: Integrator,
    start: Start,
    equilibrium: bool,
    class: Option<String>,
    substrate: Option<&'a mut dyn Substrate>,
    pub(crate) device: DeviceConfig,
    pub(crate) given: Option<Given>,
    pub(crate) show_progress: bool,
}

impl<'a> Sampler<'a> {
    /// The reverse process on the ideal simulator, with seed 0.
    pub fn new(protocol: &'a Protocol) -> Self {
        Self {
            protocol,
            backend: Backend::default(),
            key: Key::new(0),
            steps: None,
            integrator: Integrator::default(),
            start: Start::default(),
            equilibrium: false,
            class: None,
            substrate: None,
            device: DeviceConfig::default(),
            given: None,
            show_progress: false,
        }
    }

    /// With a run's own seed, on the device that its config describes.
    pub(crate) fn for_run(protocol: &'a Protocol, config: &Config) -> Self {
        Self { device: config.device.clone(), ..Self::new(protocol).seed(config.train.seed) }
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

    /// How the simulator steps through time.
    pub fn integrator(self, integrator: Integrator) -> Self {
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

    /// Draws only from the modes of one class.
    pub fn class(self, class: impl ToString) -> Self {
        Self { class: Some(class.to_string()), ..self }
    }

    /// Runs on this instead of the simulator.
    pub fn substrate(self, substrate: &'a mut dyn Substrate) -> Self {
        Self { substrate: Some(substrate), ..self }
    }

    /// Draws `count` samples. Trajectories that escape are drawn again; if more than half do, it
    /// is an error.
    pub fn draw(self, count: usize) -> Result<Samples> {
        let (width, mut values) = (self.protocol.setting().readout.width(), Vec::new());
        let tally = self.stream(count, |samples| {
            values.extend_from_slice(samples.as_slice());
            Ok(())
        })?;
        Ok(Samples { values: DMatrix::from_vec(width, count, values), tally })
    }

    /// Hands the samples to `sink` in pieces, so that memory does not grow with `count`.
    pub(crate) fn stream(
        mut self,
        count: usize,
        mut sink: impl FnMut(&DMatrix<f32>) -> Result<()>,
    ) -> Result<Tally> {
        const MAX_COUNT: usize = 1_000_000_000;
        ensure!(
            (1..=MAX_COUNT).contains(&count),
            "the number of samples must be from 1 to {MAX_COUNT}, not {count}"
        );
        let mut simulator = None;
        let substrate = self.loaded_substrate(&mut simulator)?;
        let (progress, readout) = (
            Progress::new("sampling", count, self.show_progress),
            &self.protocol.setting().readout,
        );
        let mut emit = |positions: DMatrix<f32>| {
            progress.advance(positions.ncols());
            let samples = readout.apply(positions);
            ensure!(
                samples.iter().all(|x| x.is_finite()),
                "a sample overflows f32 in the data's units; check `scale`"
            );
            sink(&samples)
        };
        match self.equilibrium {
            true => self.chain(substrate, count, &mut emit),
            false => self.waves(substrate, count, &mut emit),
        }
    }

    /// The user's substrate, or else a simulator, which `simulator` then owns.
    pub(crate) fn loaded_substrate<'s>(
        &mut self,
        simulator: &'s mut Option<Box<dyn Substrate>>,
    ) -> Result<&'s mut dyn Substrate>
    where
        'a: 's,
    {
        const MAX_STEPS: usize = 10_000_000;
        // The chain spends all of τ in the stiffest energy, so it needs short steps throughout.
        let factor = if self.equilibrium { 10 } else { 1 };
        let steps = *self.steps.get_or_insert_with(|| factor * default_steps(self.protocol));
        ensure!(
            (1..=MAX_STEPS).contains(&steps),
            "the number of steps must be from 1 to {MAX_STEPS}, not {steps}"
        );
        let substrate: &mut dyn Substrate = match self.substrate.take() {
            Some(substrate) => substrate,
            None => {
                let wiring = Wiring::new(self.protocol.topology().clone(), self.backend)?;
                &mut **simulator.insert(simulated(&wiring, self.protocol.kt(), &self.device))
            }
        };
        substrate.load(self.protocol)?;
        Ok(substrate)
    }

    pub(crate) fn step_count(&self) -> usize {
        self.steps.unwrap_or_else(|| default_steps(self.protocol))
    }

    /// Trajectories per wave. It depends on the network alone, and so do the samples.
    pub(crate) fn wave_size(&self) -> usize {
        const POSITIONS: usize = 1 << 20;
        (POSITIONS / self.protocol.topology().oscillators()).next_power_of_two().clamp(128, 16_384)
    }

    fn waves(
        &self,
        substrate: &mut dyn Substrate,
        count: usize,
        emit: &mut dyn FnMut(DMatrix<f32>) -> Result<()>,
    ) -> Result<Tally> {
        let (mut tally, size) = (Tally::default(), self.wave_size());
        let leg = Leg {
            read: true,
            ..Leg::reverse(
                self.protocol.tau(),
                self.protocol.times()[0],
                self.step_count(),
                self.integrator,
            )
        };
        for first in (0..count).step_by(size) {
            let mut finished =
                DMatrix::zeros(self.protocol.topology().oscillators(), size.min(count - first));
            let mut missing: Vec<usize> = (first..first + finished.ncols()).collect();
            while !missing.is_empty() {
                let mut wave = self.launch(substrate, &missing, tally.kept + tally.escaped)?;
                substrate.run(&leg, &mut wave)?;
                let (ends, tried) = (wave.positions(), std::mem::take(&mut missing));
                for (&sample, end) in tried.iter().zip(ends.column_iter()) {
                    match has_escaped(end) {
                        true => missing.push(sample),
                        false => finished.set_column(sample - first, &end),
                    }
                }
                tally = Tally {
                    kept: tally.kept + tried.len() - missing.len(),
                    escaped: tally.escaped + missing.len(),
                };
                self.check(tally, count)?;
            }
            emit(finished)?;
        }
        Ok(tally)
    }

    fn chain(
        &self,
        substrate: &mut dyn Substrate,
        count: usize,
        emit: &mut dyn FnMut(DMatrix<f32>) -> Result<()>,
    ) -> Result<Tally> {
        let time = self.protocol.times()[0];
        let leg = Leg::resting(
            time,
            self.protocol.tau() - time,
            Measure::Direct,
            self.step_count(),
            self.integrator,
        );
        let (mut tally, mut wave) = (Tally::default(), self.launch(substrate, &[0], 0)?);
        while tally.kept < count {
            wave.key = wave.key.child(0);
            substrate.run(&Leg { read: true, ..leg }, &mut wave)?;
            if has_escaped(&wave.x) {
                tally.escaped += 1;
                wave = self.launch(substrate, &[0], tally.escaped)?;
            } else {
                tally.kept += 1;
                emit(wave.positions())?;
            }
            self.check(tally, count)?;
        }
        Ok(tally)
    }

    /// Gives up once most trajectories have escaped, without judging by the first few.
    pub(crate) fn check(&self, tally: Tally, count: usize) -> Result<()> {
        const ENOUGH_TO_JUDGE: usize = 32;
        if tally.escaped > tally.kept && (tally.escaped >= ENOUGH_TO_JUDGE || tally.kept == count) {
            bail!(Unstable(format!(
                "{tally}, which is more than half. Try shorter time steps (--steps {}). If that does \
                 not help, the energy does not confine: train with a larger train.confinement or a \
                 smaller train.rate",
                4 * self.step_count()
            )));
        }
        Ok(())
    }

    /// A wave ready for the reverse process: trajectories `first..`, for the given samples.
    pub(crate) fn launch(
        &self,
        substrate: &mut dyn Substrate,
        samples: &[usize],
        first: usize,
    ) -> Result<Wave> {
        /// Five relaxation times of the bare bath, which the energy at τ is close to.
        const RELAXATION: f64 = 5.0;
        let (protocol, batch) = (self.protocol, samples.len());
        let (sites, tau) = (protocol.topology().oscillators(), protocol.tau());
        let mut x =
            Instructions::best().normal(self.key.of(Purpose::Start), sites, first..first + batch);
        let held = self.given.as_ref().map(|given| {
            let of_site =
                |site: usize| samples.iter().map(move |&sample| given.targets(sample)[site]);
            (0..sites).flat_map(of_site).collect::<Vec<f32>>()
        });
        let end = Moment::at(tau, protocol.kt());
        for (index, x) in x.iter_mut().enumerate() {
            *x = match held.as_ref().map(|held| held[index]).filter(|target| !target.is_nan()) {
                Some(target) => end.signal as f32 * target + end.noise as f32 * *x,
                None => protocol.kt().sqrt() as f32 * *x,
            };
        }
        let key = self.key.of(Purpose::Sampling);
        let mut wave = Wave {
            x,
            modes: self.draw_modes(samples, first)?,
            first,
            key: key.of(Purpose::Start),
            held,
        };
        if self.start == Start::Relaxed {
            let steps = self.step_count().max(100);
            substrate.run(
                &Leg::resting(tau, RELAXATION, Measure::Full, steps, self.integrator),
                &mut wave,
            )?;
        }
        wave.key = key;
        Ok(wave)
    }

    fn draw_modes(&self, samples: &[usize], first: usize) -> Result<Vec<u32>> {
        let prior = self.mode_weights()?;
        let unconditional = WeightedIndex::new(&prior)?;
        let draw = |(index, &sample): (usize, &usize)| {
            let mut rng = self.key.of(Purpose::Modes).child(first + index).rng();
            Ok(match &self.given {
                Some(given) => {
                    WeightedIndex::new(given.posterior(sample, self.protocol, &prior)?)?
                        .sample(&mut rng)
                }
                None => unconditional.sample(&mut rng),
            } as u32)
        };
        samples.iter().enumerate().map(draw).collect()
    }

    fn mode_weights(&self) -> Result<Vec<f32>> {
        let setting = self.protocol.setting();
        let Some(wanted) = &self.class else { return Ok(setting.modes.weights.clone()) };
        let classes = setting.modes.classes.as_ref().context(
            "this model's modes have no classes. Train on labelled data with network.modes at least the number of classes",
        )?;
        let mut names: Vec<String> =
            classes.iter().map(|&class| setting.meaning.class_name(class)).collect();
        let weights = names
            .iter()
            .zip(&setting.modes.weights)
            .map(|(name, &weight)| if name == wanted { weight } else { 0.0 });
        let weights: Vec<f32> = weights.collect();
        names.dedup();
        ensure!(
            weights.iter().any(|&weight| weight > 0.0),
            "the model has no class {wanted}; it has {}",
            names.join(", ")
        );
        Ok(weights)
    }

    /// One trajectory in the data's units at `frames + 1` forward times, from τ to 0.
    pub(crate) fn film(mut self, frames: usize) -> Result<Vec<(f64, DMatrix<f32>)>> {
        let mut simulator = None;
        let substrate = self.loaded_substrate(&mut simulator)?;
        let mut wave = self.launch(substrate, &[0], 0)?;
        let times = step_times(self.protocol.tau(), self.protocol.times()[0], frames);
        let readout = &self.protocol.setting().readout;
        let mut film = vec![(times[0], readout.apply(wave.positions()))];
        for span in times.windows(2) {
            wave.key = wave.key.child(0);
            substrate.run(
                &Leg::reverse(
                    span[0],
                    span[1],
                    self.step_count().div_ceil(frames),
                    self.integrator,
                ),
                &mut wave,
            )?;
            film.push((span[1], readout.apply(wave.positions())));
        }
        Ok(film)
    }
}
