//! From a protocol to the settings that a device is given.

use anyhow::Result;

use crate::ground::FailureKind;
use crate::ground::progress::notice;
use crate::model::{Conversion, DeviceSettings, LearnedOn, Mix, Protocol, Setting, Topology};

/// Fails if no setting of the knobs gives the energy of a run that takes `stretch` times as long.
pub(super) fn conversion_for(topology: &Topology, stretch: f64) -> Result<Conversion> {
    match topology.unscalable_term().filter(|_| stretch != 1.0) {
        Some(name) => Err(FailureKind::Config
            .because(format!(
                "an external device cannot run at another duration than τ, because no knob is known to scale all of term `{name}`"
            ))
            .into()),
        None => Ok(Conversion::at(stretch)),
    }
}

impl Protocol {
    /// The same run in the device's own knobs, over laboratory time.
    pub(super) fn converted(&self, conversion: Conversion) -> Self {
        if conversion.is_identity() {
            return self.clone();
        }
        let stretch = self.setting().stretch;
        let times = self.times().iter().map(|time| time * stretch).collect();
        let mut setting = Setting { times, stretch: 1.0, ..(**self.setting()).clone() };
        for parameter in self.topology().parameters() {
            let Some(Mix(rows)) = setting.mixes.get_mut(parameter.name()) else { continue };
            let (factor, offset) = conversion.map.knob(parameter);
            let constants = rows.last_mut().into_iter().flatten();
            constants.for_each(|value| *value = factor as f32 * *value + offset as f32);
        }
        if let LearnedOn::Simulator(device) = &mut setting.learned_on
            && device.flaws_before_conversion
        {
            // Its range and its bits are those of Ê, and mean nothing for the converted knobs.
            *device = device.without_resolution();
        }
        let slices = self.slices().iter().map(|slice| conversion.to_device(slice));
        Self::assemble(slices.collect(), setting)
    }

    /// The schedule to send to a device, which runs ahead of its lag. Warns if the run is too fast for it.
    pub(crate) fn sent_to(&self, device: &DeviceSettings) -> Self {
        let (drives, left_to_lag) = self.ahead_of_lag(device);
        self.speed_warning(device, left_to_lag.as_deref()).into_iter().for_each(notice);
        drives
    }

    /// The device that the protocol is meant for, which is taken to be ideal if it is not simulated.
    pub(crate) fn device(&self) -> DeviceSettings {
        match &self.setting().learned_on {
            LearnedOn::Simulator(device) => device.clone(),
            LearnedOn::External => DeviceSettings::default(),
        }
    }

    /// Warns if the run is too fast for the mass of that device.
    pub(crate) fn warn_of_mass(&self) {
        let device = DeviceSettings { lag: 0.0, ..self.device() };
        self.speed_warning(&device, None).into_iter().for_each(notice);
    }

    /// Why this run is too fast for the device, if it is.
    fn speed_warning(&self, device: &DeviceSettings, left_to_lag: Option<&str>) -> Option<String> {
        /// The stretch that a unit of each needs. The densities change over a forward time of about ½,
        /// and `reproduce hardware` measures how far below that the device's own times must lie.
        const PER_MASS: f64 = 16.0;
        const PER_LAG: f64 = 30.0;
        let lag = if device.compensate_lag && left_to_lag.is_none() { 0.0 } else { device.lag };
        let needed = (PER_MASS * device.mass).max(PER_LAG * lag);
        let cause = match left_to_lag {
            _ if needed > PER_LAG * lag => format!("mass of {}", device.mass),
            Some(knob) => {
                format!("lag of {lag}, which the limits of {knob} leave no room to make up for")
            }
            None => format!("lag of {lag}"),
        };
        let stretch = self.setting().stretch;
        let advised = (self.duration() * needed / stretch).ceil();
        (stretch < 0.75 * needed).then(|| {
            format!(
                "warning: a run of duration {} is too fast for the device's {cause}. A duration of {advised} would do",
                self.duration() as f32
            )
        })
    }
}
