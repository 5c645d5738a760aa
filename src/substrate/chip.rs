//! How one imperfect device turns knob settings into an energy.

use std::collections::BTreeMap;
use std::sync::Arc;

use burn::tensor::Tensor;
use rand::RngExt;
use rand_distr::StandardNormal;

use crate::config::DeviceConfig;
use crate::kernels::transfer::upload;
use crate::network::{Energy, GAMMA_FLOOR, Kind, Protocol, Setting, Topology};
use crate::random::Key;

/// The fixed flaws of one device, drawn from its seed.
pub(crate) struct Chip {
    config: DeviceConfig,
    /// Each knob's gain and offset.
    flaws: BTreeMap<Kind, [Vec<f32>; 2]>,
}

impl Chip {
    pub fn new(topology: &Topology, config: &DeviceConfig) -> Self {
        // A knob's flaws follow from its place on the chip, whatever the order of the edge list.
        let serial = Key::new(config.seed);
        let flaws_of = |kind: Kind| {
            let flaw = |index: usize| {
                let place = match kind.is_pair() {
                    true => topology.edges()[index]
                        .iter()
                        .fold(serial, |key, &end| key.child(end as usize)),
                    false => serial.child(usize::MAX - index),
                };
                if kind.is_pair() && place.rng().random_bool(config.dead_couplings) {
                    return (0.0, 0.0);
                }
                let mut rng = place.child(kind as usize).rng();
                let [gain, offset] = [config.gain_mismatch, config.offset_mismatch]
                    .map(|size| size * rng.sample::<f64, _>(StandardNormal));
                // Log-normal, so that no knob works backwards.
                (gain.exp() as f32, offset as f32)
            };
            let (gains, offsets) = (0..topology.count(kind)).map(flaw).unzip();
            (kind, [gains, offsets])
        };
        Self { config: config.clone(), flaws: topology.kinds().into_iter().map(flaws_of).collect() }
    }

    /// The energy that the settings give once the knobs have settled.
    pub fn energy(&self, knobs: &Energy) -> Energy {
        knobs.transformed(|kind, setting| {
            let [gains, offsets] = self.flaws[&kind]
                .clone()
                .map(|flaws| upload(flaws, setting.dims(), &setting.device()));
            let value = self.reachable(kind, setting.clone()) * gains + offsets;
            // A flaw does not take away the confinement that the settings ask for.
            if kind == Kind::Gamma { value.max_pair(setting.clamp_max(GAMMA_FLOOR)) } else { value }
        })
    }

    fn reachable(&self, kind: Kind, setting: Tensor<1>) -> Tensor<1> {
        let local = Kind::LOCAL.into_iter().find(|local| local.offset() == Some(kind));
        let range = self.config.range_of(kind).or_else(|| self.config.range_of(local?));
        let Some(range) = range else { return setting };
        let clipped = setting.clamp(-range, range);
        if self.config.bits == 0 {
            return clipped;
        }
        // Levels lie evenly about zero, which is one of them.
        let step = range / f64::from((1 << (self.config.bits - 1)) - 1);
        (clipped / step).round() * step
    }

    /// The schedule that the network feels.
    pub fn protocol(&self, protocol: &Protocol) -> Protocol {
        let settled: Vec<Energy> =
            protocol.slices().iter().map(|slice| self.energy(slice)).collect();
        if self.config.lag == 0.0 {
            return Protocol::new(settled, protocol.setting().clone());
        }
        let (times, slices) = lagging(protocol.times(), &settled, self.config.lag);
        Protocol::new(slices, Arc::new(Setting { times, ..(**protocol.setting()).clone() }))
    }
}

/// Solves lag · dθ/ds = target − θ exactly at a finer set of times. The knobs start settled at τ.
fn lagging(times: &[f64], targets: &[Energy], lag: f64) -> (Vec<f64>, Vec<Energy>) {
    const POINTS: usize = 120;
    let pieces = POINTS.div_ceil(times.len() - 1);
    let last = times.len() - 1;
    let (mut fine_times, mut slices) = (vec![times[last]], vec![targets[last].clone()]);
    for early in (0..last).rev() {
        let span = times[early + 1] - times[early];
        let (from, to) = (targets[early + 1].coefficients(), targets[early].coefficients());
        let entry = slices[slices.len() - 1].clone();
        for piece in 1..=pieces {
            let elapsed = span * piece as f64 / pieces as f64;
            let forgotten = -(-elapsed / lag).exp_m1();
            slices.push(entry.transformed(|kind, value| {
                let ramp = (to[&kind].clone() - from[&kind].clone())
                    * ((elapsed - lag * forgotten) / span);
                value * (1.0 - forgotten) + from[&kind].clone() * forgotten + ramp
            }));
            fine_times.push(if piece == pieces {
                times[early]
            } else {
                times[early + 1] - elapsed
            });
        }
    }
    fine_times.reverse();
    slices.reverse();
    (fine_times, slices)
}
