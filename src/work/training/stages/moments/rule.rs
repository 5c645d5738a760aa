//! One round of moment matching, and the judge of its result.

use std::ops::Range;

use anyhow::Result;
use nalgebra::DVector;

use super::newton::Block;
use crate::ground::progress::quietly;
use crate::ground::random::Key;
use crate::ground::transfer::view;
use crate::ground::{Backend, Interrupt};
use crate::model::{Energy, LearnedOn, Positions, Protocol, Setting, Values, Window};
use crate::physics::rules::moments::{Fisher, added, moments, tune};
use crate::physics::rules::{Apparatus, Batch};
use crate::physics::sampling::Sampler;
use crate::work::training::Schedule;
use crate::work::training::learner::Newton;

#[derive(Clone)]
pub(super) struct Matching {
    pub setting: Setting,
    pub backend: Backend,
    pub interrupt: Interrupt,
    /// In a round, and in a judgement.
    pub runs: [usize; 2],
    pub rate: f64,
}

/// The sum of φ over some runs, and their number.
type Sums = (Values, usize);

impl Matching {
    pub fn protocol(&self, schedule: &Schedule) -> Protocol {
        let (slices, mut setting) = (schedule.slices(), self.setting.clone());
        setting.mixes.extend(schedule.mixes(&slices));
        Protocol::assemble(slices, setting)
    }

    /// Lets the device run, and sums φ at each of the first slices, which have these knobs.
    fn run(
        &self,
        protocol: &Protocol,
        knobs: &[Energy],
        apparatus: &mut Apparatus,
        (count, key): (usize, Key),
    ) -> Result<Vec<Sums>> {
        let (kernels, mut sums) = (apparatus.kernels, vec![Sums::default(); knobs.len()]);
        let sampler = Sampler::new(protocol).seed(key.seed()).backend(self.backend);
        let mut sampler = sampler.interrupt(&self.interrupt);
        match protocol.setting().learned_on {
            LearnedOn::External => sampler = sampler.substrate(apparatus.substrate),
            // A cold ending is there to make the samples smoother than the data, so it is not to be undone.
            _ => sampler.device.insert(protocol.device()).cold_ending = 0.0,
        }
        let add = |slice: usize, at: Positions| {
            let (sum, runs) = std::mem::take(&mut sums[slice]);
            let more = moments(kernels, &knobs[slice], &at);
            sums[slice] = (added(sum, at.len() as f64, more), runs + at.len());
        };
        // The run's closing picture gives the sampler's warnings once.
        quietly(|| sampler.at_slices(count, knobs.len(), kernels.device(), add))?;
        Ok(sums)
    }

    /// How far the samples' moments are from those of `data`, as ½ gᵀF⁻¹g for their difference g.
    /// Near the data's distribution that is the divergence in nats that the knobs could remove.
    pub fn mismatch(
        &self,
        protocol: &Protocol,
        mut apparatus: Apparatus,
        data: &Batch,
    ) -> Result<f64> {
        let (kernels, count) = (apparatus.kernels, self.runs[1] / 2);
        let knobs = [protocol.slices()[0].moved_to(kernels.device())];
        let learning = kernels.topology().parameters().iter().filter(|p| kernels.learns(p.name()));
        let (fisher, rest) = Fisher::new(kernels, &knobs[0], &data.at, data.sigma());
        let block = Block {
            parts: learning.map(|p| (p.name(), 0..p.count(kernels.topology()))).collect(),
            fishers: &[fisher],
            shared: None,
            device: kernels.device(),
        };
        // Two halves with independent noise give a product that is free of its bias.
        let (mut gaps, mut ended) = (Vec::new(), 0);
        for (part, half) in rest.split(rest.len().div_ceil(2)).enumerate() {
            let runs = (count, data.key.child(part));
            let sums = self.run(protocol, &knobs, &mut apparatus, runs)?.swap_remove(0);
            ended += sums.1;
            let wanted = moments(kernels, &knobs[0], &half);
            gaps.push(block.gathered(vec![gap(wanted, sums)]));
        }
        let across =
            |from: usize| block.solve(&gaps[from], |_| true, data.key).dot(&gaps[1 - from]);
        let of_escapes = -(ended as f64 / (2 * count) as f64).ln();
        let mismatch = 0.25 * f64::from(across(0) + across(1)) + of_escapes;
        Ok(if mismatch.is_nan() { f64::INFINITY } else { mismatch })
    }
}

/// The data's mean of φ less that of the runs, or 0 if none is left.
fn gap(wanted: Values, (sums, runs): Sums) -> Values {
    match runs {
        0 => added(Values::new(), 0.0, wanted),
        _ => added(wanted, -(runs as f64).recip(), sums),
    }
}

impl Newton for Matching {
    fn step(&self, schedule: &Schedule, mut apparatus: Apparatus, batch: Batch) -> Result<Values> {
        // The divergence in nats from one round's distribution to the next, at a rate of 1.
        let most = tune("KL", 50.0);
        let (kernels, kt, began) = (apparatus.kernels, apparatus.kt, std::time::Instant::now());
        // The positions at τ are the start, which no knob can change.
        let moving = apparatus.knobs.slices() - 1;
        let knobs = Vec::from_iter((0..=moving).map(|slice| apparatus.knobs.at_slice(slice)));
        let runs = (self.runs[0], batch.key);
        let mut sums =
            self.run(&self.protocol(schedule), &knobs[..moving], &mut apparatus, runs)?;
        sums.push(Sums::default());
        let ran = began.elapsed();
        let (mut gaps, mut fishers) = (Vec::new(), Vec::new());
        for ((slice, first, count), sums) in batch.at.by_slice().zip(sums) {
            let data = batch.at.columns(first, count);
            let (fisher, rest) =
                Fisher::new(kernels, &knobs[slice], &data, batch.levels[slice].noise);
            gaps.push(gap(moments(kernels, &knobs[slice], &rest), sums));
            fishers.push(fisher);
        }

        let topology = kernels.topology();
        let is_moving = |name: &str| kernels.learns(name.split('.').next().unwrap_or(name));
        let arrays = Vec::from_iter(schedule.arrays().filter(|(array, _)| is_moving(&array.name)));
        let is_shared = arrays.iter().any(|(array, _)| array.sections.len() != fishers.len());
        let width = if is_shared { fishers.len() } else { 1 };
        let (mut steps, mut log) = (Vec::new(), String::new());
        for (index, (fishers, gaps)) in fishers.chunks(width).zip(gaps.chunks(width)).enumerate() {
            // How far each value may fall and rise.
            let (mut parts, mut room) = (Vec::<(&str, Range<usize>)>::new(), Vec::new());
            for (array, values) in &arrays {
                let (values, knob) = (view(values.clone()), topology.parameter(&array.name));
                let limits = knob.map(|knob| topology.windows(knob, self.setting.stretch));
                for section in array.sections.iter().skip(index).take(width) {
                    let range = section.range.start..section.range.end.min(values.len());
                    let [low, high] = section.bounds;
                    room.extend(range.clone().map(|at| {
                        let own = limits.as_ref().map_or(Window::FREE, |limits| limits.of(at));
                        [values[at] - low.max(own.low), high.min(own.high) - values[at]]
                    }));
                    parts.push((&array.name, if is_shared { range } else { 0..range.len() }));
                }
            }
            let shared = is_shared.then_some(schedule);
            let block = Block { parts, fishers, shared, device: kernels.device() };
            let gradient = block.gathered(gaps.to_vec());
            // A value that presses on its limit is left out, so that the others make up for it.
            let is_free = |at: usize| room[at][usize::from(gradient[at] < 0.0)] > 0.0;
            let newton = block.solve(&gradient, is_free, batch.key.child(index));
            let divergence = 0.5 * block.variance(&newton);
            let length = (self.rate * kt * (most / divergence).sqrt().min(1.0)) as f32;
            log += &format!(" {divergence:.1}");
            let within = |(step, [fall, rise]): (&f32, &[f32; 2])| match length * step {
                step if step.is_finite() && divergence.is_finite() => step.min(*fall).max(-rise),
                _ => 0.0,
            };
            let step = DVector::from_iterator(room.len(), newton.iter().zip(&room).map(within));
            steps.push(block.arrays(&step));
        }
        if tune("LOG", 0.0) > 0.0 && batch.step % tune("LOG", 1.0) as usize == 0 {
            eprintln!("{} {ran:.1?} {:.1?}{log}", batch.step, began.elapsed());
        }
        let joined = |name: &String| {
            let parts = steps.iter().map(|step| step[name].clone());
            (name.clone(), burn::tensor::Tensor::cat(parts.collect(), 0))
        };
        Ok(steps[0].keys().map(joined).collect())
    }

    fn loss(&self, schedule: &Schedule, apparatus: Apparatus, batch: &Batch) -> Result<f64> {
        // burn's metrics take finite numbers.
        Ok(self.mismatch(&self.protocol(schedule), apparatus, batch)?.min(1e30))
    }
}
