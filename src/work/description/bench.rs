//! A model with `[units]`, as its user reads of it.

use std::fmt;

use serde::Serialize;

use crate::files::formats::signals::Swing;
use crate::ground::cells::{aligned, figure, row};
use crate::model::{Dimension, Parameter, Place, Protocol};

#[derive(Debug, Serialize)]
pub(super) struct Bench {
    kelvin: f64,
    /// The network's own units.
    units: Scales,
    /// The kinds that are not zero throughout.
    knobs: Vec<KnobRange>,
}

#[derive(Debug, Serialize)]
struct Scales {
    metres: f64,
    seconds: f64,
    joules: f64,
    newtons_per_metre: f64,
    kilograms: f64,
    kilograms_per_second: f64,
}

/// Over all knobs of one kind, in all modes.
#[derive(Debug, Serialize)]
struct KnobRange {
    name: String,
    unit: String,
    /// The least and the most in Ê.
    learned: [f64; 2],
    /// The same in E, which the hardware is set to.
    physical: [f64; 2],
    /// Of the physical knobs, per second.
    fastest_slew: f64,
}

impl KnobRange {
    fn of(protocol: &Protocol, parameter: &Parameter) -> Self {
        let unit = protocol.unit(Dimension::of_knob(parameter.role));
        let per_time = protocol.setting().stretch;
        let slices =
            Vec::from_iter(protocol.slices().iter().map(|slice| slice.with_offsets(parameter)));
        let (mut min, mut max, mut slew) = (f32::MAX, f32::MIN, 0.0f32);
        for index in 0..slices[0].len() {
            let values = Vec::from_iter(slices.iter().map(|all| all[index]));
            let swing = Swing::of(&values, protocol.times(), per_time);
            (min, max, slew) = (min.min(swing.min), max.max(swing.max), slew.max(swing.slew));
        }
        let (factor, offset) = protocol.energy_map().knob(parameter);
        let learned = [min, max].map(f64::from);
        Self {
            name: parameter.name().to_owned(),
            learned: learned.map(|end| end * unit.size),
            physical: learned.map(|end| (factor * end + offset) * unit.size),
            fastest_slew: factor * f64::from(slew) * unit.size
                / protocol.unit(Dimension::Time).size,
            unit: unit.symbol,
        }
    }
}

impl Bench {
    pub fn of(protocol: &Protocol) -> Option<Self> {
        let stated = protocol.setting().units?;
        let size = |dimension| protocol.unit(dimension).size;
        let parameters = protocol.topology().parameters().iter();
        let knobs = parameters
            .filter(|parameter| !matches!(parameter.place, Place::Mode | Place::Array(_)))
            .map(|parameter| KnobRange::of(protocol, parameter));
        Some(Self {
            kelvin: stated.temperature,
            units: Scales {
                metres: stated.length,
                seconds: size(Dimension::Time),
                joules: size(Dimension::ENERGY),
                newtons_per_metre: size(Dimension::STIFFNESS),
                kilograms: size(Dimension::Mass),
                kilograms_per_second: stated.friction,
            },
            knobs: knobs.filter(|knob| knob.learned != [0.0; 2]).collect(),
        })
    }
}

impl fmt::Display for Bench {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let units = &self.units;
        let scales = [
            ("bath", self.kelvin, "K"),
            ("unit of length", units.metres, "m"),
            ("unit of time", units.seconds, "s"),
            ("unit of energy", units.joules, "J"),
            ("unit of stiffness", units.newtons_per_metre, "N/m"),
            ("unit of mass", units.kilograms, "kg"),
            ("unit of friction", units.kilograms_per_second, "kg/s"),
        ];
        let scales =
            scales.map(|(name, size, symbol)| row![name, format!("{} {symbol}", figure(size))]);
        let header = row![
            "knob",
            "unit",
            "physical min",
            "physical max",
            "fastest slew per s",
            "learned min",
            "learned max"
        ];
        let knobs = self.knobs.iter().map(|knob| {
            let values = knob.physical.into_iter().chain([knob.fastest_slew]).chain(knob.learned);
            let cells = values.map(|value| format!("{value:.3e}"));
            row![knob.name, knob.unit].into_iter().chain(cells).collect()
        });
        write!(f, "{}\n\n{}", aligned(scales), aligned([header].into_iter().chain(knobs)))
    }
}
