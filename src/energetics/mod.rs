//! Work and heat along the reverse process, under the physical energy E = 2Ê − Σx²/2.
//!
//! Over a step from (θ, x) to (θ′, x′), work is E(θ′, ·) − E(θ, ·) averaged over x and x′. Heat is
//! the force under the middle θ, averaged over x and x′, times x′ − x: Stratonovich's product.
//! Neither is derived from the other, so the first law is a check on both.

use anyhow::Result;
use burn::tensor::Tensor;
use serde::Serialize;

use crate::evaluation::statistics::{mean, standard_error};
use crate::kernels::Wiring;
use crate::kernels::transfer::download_f64;
use crate::learning::GAUSS_LEGENDRE;
use crate::network::{Energy, Positions, Protocol};
use crate::progress::Progress;
use crate::sampling::{Sampler, Tally, has_escaped, step_times};
use crate::substrate::Chip;

/// Means per trajectory, for the whole network, in units of kT.
#[derive(Debug, Serialize)]
pub(crate) struct Energetics {
    pub trajectories: usize,
    pub escaped: usize,
    /// Done on the network by the schedule.
    #[serde(rename = "work_kT")]
    pub work: f64,
    #[serde(rename = "work_kT_stderr")]
    pub work_error: f64,
    /// Given to the bath.
    #[serde(rename = "heat_kT")]
    pub heat: f64,
    #[serde(rename = "heat_kT_stderr")]
    pub heat_error: f64,
    #[serde(rename = "energy_change_kT")]
    pub change: f64,
    #[serde(rename = "energy_change_kT_stderr")]
    pub change_error: f64,
    /// Work − heat − the change in energy.
    #[serde(rename = "first_law_residual_kT")]
    pub residual: f64,
    #[serde(rename = "first_law_residual_kT_stderr")]
    pub residual_error: f64,
    pub over_time: Vec<Running>,
    /// Each trajectory's work, for Jarzynski's equality.
    #[cfg(test)]
    #[serde(skip)]
    pub works: Vec<f64>,
}

/// Mean totals up to a laboratory time.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub(crate) struct Running {
    pub time: f64,
    #[serde(rename = "work_kT")]
    pub work: f64,
    #[serde(rename = "heat_kT")]
    pub heat: f64,
}

/// Measures energies on the schedule that the network feels.
struct Meter {
    wiring: Wiring,
    felt: Protocol,
}

impl Meter {
    fn knobs(&self, time: f64) -> Energy {
        let (early, weight) = self.felt.locate(time);
        let [from, to] = [early, early + 1]
            .map(|index| self.felt.slices()[index].moved_to(self.wiring.device()));
        from.towards(&to, weight)
    }

    /// Ê as the work done against the force on the straight way from the origin.
    fn learned_energy(&self, knobs: &Energy, at: &Positions) -> Tensor<2> {
        let nodes = Tensor::cat(GAUSS_LEGENDRE.map(|(node, _)| at.x.clone() * node).into(), 1);
        let forces = self.wiring.force(knobs, &at.moved_to(nodes)).chunk(GAUSS_LEGENDRE.len(), 1);
        let weighted =
            forces.into_iter().zip(GAUSS_LEGENDRE).map(|(force, (_, weight))| force * -weight);
        (weighted.fold(at.x.zeros_like(), |sum, force| sum + force) * at.x.clone()).sum_dim(0)
    }

    fn energy(&self, knobs: &Energy, at: &Positions) -> Vec<f64> {
        self.in_kt(self.learned_energy(knobs, at) * 2 - at.x.clone().square().sum_dim(0) / 2)
    }

    /// One step's work and heat, per trajectory.
    fn step(&self, [before, after]: [&Energy; 2], [from, to]: [&Positions; 2]) -> [Vec<f64>; 2] {
        let ends = from.moved_to(Tensor::cat(vec![from.x.clone(), to.x.clone()], 1));
        let over_ends = |both: Tensor<2>| {
            (both.clone().narrow(1, 0, from.len()) + both.narrow(1, from.len(), from.len())) / 2
        };
        let old = before.coefficients();
        let turn = after.transformed(|kind, values| values - old[&kind].clone());
        let work = over_ends(self.learned_energy(&turn, &ends)) * 2;
        let force =
            over_ends(self.wiring.force(&before.towards(after, 0.5), &ends) * 2 + ends.x.clone());
        [self.in_kt(work), self.in_kt((force * (to.x.clone() - from.x.clone())).sum_dim(0))]
    }

    fn in_kt(&self, energies: Tensor<2>) -> Vec<f64> {
        download_f64(energies).into_iter().map(|energy| energy / self.felt.kt()).collect()
    }
}

pub(crate) fn measure(mut sampler: Sampler, count: usize) -> Result<Energetics> {
    const MOST_AT_ONCE: usize = 4096;
    const MOST_POINTS: usize = 100;
    let (protocol, mut simulator) = (sampler.protocol, None);
    let substrate = sampler.loaded_substrate(&mut simulator)?;
    let felt = if sampler.device.is_ideal() {
        protocol.clone()
    } else {
        Chip::new(protocol.topology(), &sampler.device).protocol(protocol)
    };
    let meter = Meter { wiring: Wiring::new(protocol.topology().clone(), sampler.backend)?, felt };
    let per_step = sampler.integrator.evaluations();
    let steps = sampler.step_count().div_ceil(per_step);
    let times = step_times(protocol.tau(), protocol.times()[0], steps);
    let recorded = |step: usize| step == steps || step.is_multiple_of(steps.div_ceil(MOST_POINTS));
    let mut over_time: Vec<Running> = (0..=steps)
        .filter(|&step| recorded(step))
        .map(|step| Running { time: times[0] - times[step], ..Running::default() })
        .collect();
    let (mut tally, mut totals) = (Tally::default(), [const { Vec::new() }; 4]);
    let progress = Progress::new("measuring", count * steps, sampler.show_progress);

    while tally.kept < count {
        let batch = (count - tally.kept).min(sampler.wave_size() / 4).min(MOST_AT_ONCE);
        let mut wave = sampler.launch(substrate, &vec![0; batch], tally.kept + tally.escaped)?;
        let (mut knobs, mut at) = (meter.knobs(times[0]), wave.on(meter.wiring.device()));
        let (initial, mut sums) = (meter.energy(&knobs, &at), [vec![0.0; batch], vec![0.0; batch]]);
        let mut history = vec![sums.clone()];
        for step in 1..=steps {
            wave.key = wave.key.child(0);
            substrate.run(
                &crate::Leg::reverse(times[step - 1], times[step], per_step, sampler.integrator),
                &mut wave,
            )?;
            let (turned, moved) = (meter.knobs(times[step]), wave.on(meter.wiring.device()));
            for (sum, gains) in sums.iter_mut().zip(meter.step([&knobs, &turned], [&at, &moved])) {
                sum.iter_mut().zip(gains).for_each(|(sum, gain)| *sum += gain);
            }
            (knobs, at) = (turned, moved);
            history.extend(recorded(step).then(|| sums.clone()));
            progress.advance(batch);
        }
        let (last, ends) = (meter.energy(&knobs, &at), wave.positions());
        for (index, end) in ends.column_iter().enumerate() {
            let (work, heat, change) =
                (sums[0][index], sums[1][index], last[index] - initial[index]);
            if has_escaped(end) || !(work - heat - change).is_finite() {
                tally.escaped += 1;
                continue;
            }
            tally.kept += 1;
            totals
                .iter_mut()
                .zip([work, heat, change, work - heat - change])
                .for_each(|(all, value)| all.push(value));
            for (point, [work, heat]) in over_time.iter_mut().zip(&history) {
                point.work += work[index] / count as f64;
                point.heat += heat[index] / count as f64;
            }
        }
        sampler.check(tally, count)?;
    }
    let [
        (work, work_error),
        (heat, heat_error),
        (change, change_error),
        (residual, residual_error),
    ] = totals.each_ref().map(|values| (mean(values), standard_error(values)));

    Ok(Energetics {
        trajectories: count,
        escaped: tally.escaped,
        work,
        work_error,
        heat,
        heat_error,
        change,
        change_error,
        residual,
        residual_error,
        over_time,
        #[cfg(test)]
        works: totals[0].clone(),
    })
}

#[cfg(test)]
mod tests;
