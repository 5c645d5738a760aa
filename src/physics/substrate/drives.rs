//! From a protocol to the settings that a device is given.

use anyhow::Result;

use crate::ground::transfer::view;
use crate::ground::{FailureKind, require};
use crate::model::{DeviceSettings, Energy, EnergyMap, Protocol, Setting};

impl Protocol {
    /// The same run for a substrate that knows the paper's E = 2Ê − Σx²/2 only, over laboratory time.
    pub(crate) fn unstretched(&self) -> Result<Self> {
        let stretch = self.setting().stretch;
        if stretch == 1.0 {
            return Ok(self.clone());
        }
        let refusal = |name: &str| {
            FailureKind::Config.because(format!("an external device cannot run at another duration than τ, because no knob is known to scale all of term `{name}`"))
        };
        self.topology().unscalable_term().map_or(Ok(()), |name| Err(refusal(name)))?;
        let converted = |slice: &Energy| {
            slice.mapped(|parameter, values| {
                let [(factor, offset), (paper, bare)] =
                    [stretch, 1.0].map(|own| EnergyMap::stretched(own).knob(parameter));
                if (factor, offset) == (paper, bare) {
                    values
                } else {
                    values * (factor / paper) + (offset - bare) / paper
                }
            })
        };
        let times = self.times().iter().map(|time| time * stretch).collect();
        let setting = Setting {
            times,
            stretch: 1.0,
            mixes: Default::default(),
            ..(**self.setting()).clone()
        };
        Ok(Self::assemble(self.slices().iter().map(converted).collect(), setting))
    }

    /// The settings θ + lag · dθ/ds, which a lagging knob turns into θ. Also names a knob that is
    /// left to lag, because it cannot be set that far ahead.
    pub(crate) fn ahead_of_lag(&self, device: &DeviceSettings) -> (Self, Option<String>) {
        /// The settings jump at each slice. They get this share of the shorter span on either side.
        const RAMP: f64 = 0.05;
        if device.lag == 0.0 || !device.compensate_lag {
            return (self.clone(), None);
        }
        let (times, slices, stretch) = (self.times(), self.slices(), self.setting().stretch);
        let span =
            |early: usize| times.get(early + 1).map_or(f64::INFINITY, |late| late - times[early]);
        let ramp =
            |slice: usize| RAMP * span(slice).min(slice.checked_sub(1).map_or(f64::INFINITY, span));
        // In the order of the run, which starts with the knobs at rest.
        let (mut fine, mut wanted) = (vec![self.tau()], vec![slices[slices.len() - 1].clone()]);
        for early in (0..slices.len() - 1).rev() {
            for time in [
                times[early + 1] - ramp(early + 1),
                times[early] + if early > 0 { ramp(early) } else { 0.0 },
            ] {
                let weight = (time - times[early] - device.lag / stretch) / span(early);
                fine.push(time);
                wanted.push(slices[early].towards(&slices[early + 1], weight as f32));
            }
        }
        let mut given = Energy::limited_in_turn(wanted.iter().zip(&fine), stretch);
        let mut short = None;
        for parameter in self.topology().parameters().iter().filter(|own| !own.is_static()) {
            let (name, range) =
                (parameter.name(), device.range_of(parameter.kind()).unwrap_or(f64::INFINITY));
            let falls_short = |(wanted, given): (&Energy, &Energy)| {
                let [wanted, given] = [wanted, given].map(|own| view(own.value(name)));
                wanted
                    .iter()
                    .zip(given.iter())
                    .any(|(a, b)| (a - b).abs() > 1e-5 * a.abs() || f64::from(a.abs()) > range)
            };
            if !wanted.iter().zip(&given).any(falls_short) {
                continue;
            }
            short.get_or_insert_with(|| parameter.knob_name().to_owned());
            // Knobs on shared lines cannot be clipped one by one.
            for (slice, &time) in
                given.iter_mut().zip(&fine).filter(|_| self.setting().mixes.contains_key(name))
            {
                let plain = self.energy_at(time).value(name);
                *slice = slice
                    .mapped(|own, values| if own == parameter { plain.clone() } else { values });
            }
        }
        fine.reverse();
        given.reverse();
        (Self::assemble(given, Setting { times: fine, ..(**self.setting()).clone() }), short)
    }

    /// Why this run is too fast for the device, if it is. `short` is from [`ahead_of_lag`](Self::ahead_of_lag).
    pub(crate) fn haste(&self, device: &DeviceSettings, short: Option<&str>) -> Option<String> {
        /// The stretch that a unit of each needs. The densities change over a forward time of about ½,
        /// and `reproduce hardware` measures how far below that the device's own times must lie.
        const PER_MASS: f64 = 16.0;
        const PER_LAG: f64 = 30.0;
        let lag = if device.compensate_lag && short.is_none() { 0.0 } else { device.lag };
        let needed = (PER_MASS * device.mass).max(PER_LAG * lag);
        let cause = match short {
            _ if needed > PER_LAG * lag => format!("mass of {}", device.mass),
            Some(knob) => {
                format!("lag of {lag}, which the limits of {knob} leave no room to make up for")
            }
            None => format!("lag of {lag}"),
        };
        let (stretch, duration) = (self.setting().stretch, self.duration());
        (stretch < 0.75 * needed).then(|| {
let advised = (duration * needed / stretch).ceil();
format!("warning: a run of duration {} is too fast for the device's {cause}. A duration of {advised} would do", duration as f32)
})
    }

    /// Fails if a knob passes one of its limits.
    pub(crate) fn check_limits(&self) -> Result<()> {
        let broken = Vec::from_iter(
            self.at_limits().iter().filter(|own| own.beyond.is_some()).map(ToString::to_string),
        );
        require!(
            Config,
            broken.is_empty(),
            "at a duration of {}, {}. Limits hold at the duration that a model was trained for",
            self.duration() as f32,
            broken.join("; ")
        );
        Ok(())
    }
}
