use super::Flaw;
use crate::model::{Energy, Protocol, Setting};

/// During a run, knobs follow their settings with this time constant.
pub(super) struct Lag(pub f64);

impl Flaw for Lag {
    fn schedule(&self, protocol: Protocol) -> Protocol {
        if self.0 == 0.0 {
            return protocol;
        }
        let lag = self.0 / protocol.setting().stretch;
        let (times, slices) = lagging(protocol.times(), protocol.slices(), lag);
        Protocol::assemble(slices, Setting { times, ..(**protocol.setting()).clone() })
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
        let (from, to) = (&targets[early + 1], &targets[early]);
        let entry = slices[slices.len() - 1].clone();
        for piece in 1..=pieces {
            let elapsed = span * piece as f64 / pieces as f64;
            let forgotten = -(-elapsed / lag).exp_m1();
            let forced = to.combined(from, |to, from| {
                (to - from.clone()) * ((elapsed - lag * forgotten) / span) + from * forgotten
            });
            slices
                .push(entry.combined(&forced, |entry, forced| entry * (1.0 - forgotten) + forced));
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
