//! Runs that start from the user's own noisy data, partway through the schedule.

use anyhow::{Context, Result};
use nalgebra::DMatrix;
use rand::distr::{Distribution, weighted::WeightedIndex};

use super::context::Emit;
use super::particles::{exponentials, log_likelihood};
use super::{SamplingContext, Tally};
use crate::ground::progress::notice;
use crate::ground::random::{Key, Purpose};
use crate::ground::transfer::view;
use crate::ground::{FailureKind, require};
use crate::kernels::Wave;
use crate::kernels::simd::Instructions;
use crate::model::{NoiseLevel, Protocol, Readout};
use crate::physics::dynamics::Measure;

#[derive(Clone)]
pub(crate) struct Noisy {
    /// One case per column, in the oscillators' units.
    cases: DMatrix<f32>,
    /// The noise that each oscillator lacks, to be as noisy as the noisiest.
    lacking: Vec<f32>,
    /// The forward time with that much noise.
    pub time: f64,
}

impl Noisy {
    /// `deviation` is that of the noise in `rows`, in the data's units.
    pub(super) fn new(protocol: &Protocol, rows: &[Vec<f64>], deviation: f64) -> Result<Self> {
        let (setting, kt) = (protocol.setting(), protocol.kt());
        let (Readout::Direct { shift, scale }, None) = (&setting.readout, &setting.layout.table)
        else {
            let message = "noise in the data is not the bath's noise behind a latent code or a fitted table; for arrays, train with `points`";
            return Err(FailureKind::Config.because(message).into());
        };
        require!(
            Config,
            deviation > 0.0 && deviation.is_finite(),
            "the noise must be a positive number, not {deviation}"
        );
        require!(
            Config,
            protocol.topology().modes() == 1 || setting.modes.centres.is_some(),
            "the model has modes, but no centres by which to choose one for noisy data"
        );
        let values = setting.checked_rows(rows)?;
        let own = |scale: f32| if scale == 0.0 { 0.0 } else { deviation / f64::from(scale.abs()) };
        let noisiest = scale.iter().map(|&scale| own(scale)).fold(0.0, f64::max);
        let time = 0.5 * (noisiest * noisiest / kt).ln_1p();
        let [least, most] = [protocol.times()[0], protocol.tau()]
            .map(|end| deviation / noisiest * (kt * (2.0 * end).exp_m1()).sqrt());
        require!(
            Config,
            (least..=most).contains(&deviation),
            "the model's schedule has noise from {} to {}, not {deviation}",
            least as f32,
            most as f32
        );
        let lacking = Vec::from_iter(
            scale.iter().map(|&scale| (noisiest.powi(2) - own(scale).powi(2)).sqrt() as f32),
        );
        if lacking
            .iter()
            .zip(scale)
            .any(|(&own, &scale)| scale != 0.0 && f64::from(own) > 0.5 * noisiest)
        {
            notice(
                "note: one bath gives all columns the same noise relative to their spread, so the wider ones get some more first",
            );
        }
        let cases = values.map_with_location(|site, _, value| {
            if scale[site] == 0.0 {
                0.0
            } else {
                ((value - f64::from(shift[site])) / f64::from(scale[site])) as f32
            }
        });
        Ok(Self { cases, lacking, time: time.clamp(protocol.times()[0], protocol.tau()) })
    }

    /// Samples take the cases in turn.
    fn position(&self, sample: usize, key: Key) -> Vec<f32> {
        let (kicks, signal) = (
            Instructions::best().normal(key.child(sample), 1, 0..self.lacking.len()),
            (-self.time).exp() as f32,
        );
        let case = self.cases.column(sample % self.cases.ncols());
        case.iter()
            .zip(&self.lacking)
            .zip(kicks)
            .map(|((x, lacking), kick)| signal * (x + lacking * kick))
            .collect()
    }
}

impl SamplingContext<'_> {
    /// A mode is drawn, or else the likeliest is taken, as if each cluster were an isotropic Gaussian.
    pub(super) fn launch_noisy(
        &mut self,
        noisy: &Noisy,
        samples: &[usize],
        first: usize,
        draws: bool,
    ) -> Result<Wave> {
        let (modes, level) =
            (&self.protocol.setting().modes, NoiseLevel::at(noisy.time, self.protocol.kt()));
        let columns = Vec::from_iter(
            samples.iter().map(|&sample| noisy.position(sample, self.key.of(Purpose::Noise))),
        );
        let mode_of = |(x, &sample): (&Vec<f32>, &usize)| {
            let log = |(mode, &weight): (usize, &f32)| {
                f64::from(weight).ln()
                    + log_likelihood(x.iter().map(|&x| x.into()).enumerate(), modes, mode, level)
            };
            let odds = exponentials(&Vec::from_iter(modes.weights.iter().enumerate().map(log)));
            let drawn = WeightedIndex::new(&odds)
                .context(FailureKind::Data.because("a noisy row is too far from every mode"))?;
            let likeliest = odds.iter().position(|&own| own == 1.0).filter(|_| !draws);
            Ok(likeliest.unwrap_or_else(|| {
                drawn.sample(&mut self.key.of(Purpose::Modes).child(sample).rng())
            }) as u32)
        };
        let chosen = columns.iter().zip(samples).map(mode_of).collect::<Result<_>>()?;
        let mut wave = self.launch(chosen, first)?;
        for (site, row) in wave.positions_mut().chunks_exact_mut(samples.len()).enumerate() {
            row.iter_mut().zip(&columns).for_each(|(slot, x)| *slot = x[site]);
        }
        if let Some(((kernels, felt), rate)) = self.felt_schedule().zip(self.hop_rate()) {
            /// The time that pools which hop are held at the noisy data, to find their states.
            const HOLD: f64 = 0.25;
            kernels.hop(
                &felt.energy_at(noisy.time),
                &wave.positions(kernels.device()),
                &mut wave,
                HOLD * rate,
            );
        }
        Ok(wave)
    }

    /// The mean of the clean data, by Tweedie's formula, from one clamp.
    pub(super) fn estimates(&mut self, noisy: &Noisy, count: usize, emit: Emit) -> Result<Tally> {
        let (level, device) =
            (NoiseLevel::at(noisy.time, self.protocol.kt()), self.backend.device()?);
        self.substrate.set(&self.protocol.energy_at(noisy.time))?;
        for samples in Vec::from_iter(0..count).chunks(self.wave_size()) {
            self.report(samples[0] as f64, count)?;
            let wave = self.launch_noisy(noisy, samples, samples[0], false)?;
            let at = wave.positions(&device);
            let force = self.substrate.clamp(&at, Measure::Direct, wave.seed())?;
            let clean = (force * (level.noise.powi(2) / self.protocol.kt()) + at.x) / level.signal;
            emit(DMatrix::from_row_slice(wave.oscillators(), samples.len(), &view(clean)))?;
        }
        Ok(Tally { kept: count, escaped: 0 })
    }
}
