//! What the hardware says of each kind of knob.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

/// By the parameter's name.
pub(crate) type Knobs = BTreeMap<String, Knob>;

/// The limits are those of the physical energy E, over laboratory time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Knob {
    /// In Ê.
    pub start: Option<f64>,
    pub rate: Option<f64>,
    pub min: Option<f64>,
    pub max: Option<f64>,
    pub slew: Option<f64>,
    pub lines: Option<usize>,
    #[serde(default)]
    pub absent: bool,
}

/// A knob's limits in Ê, over forward time.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Window {
    pub low: f32,
    pub high: f32,
    pub slew: f64,
}

/// The static weights with which a kind's knobs follow its shared lines: a row for each line, and
/// a last row that is added as it is.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Mix(pub Vec<Vec<f32>>);

impl Mix {
    pub fn lines(&self) -> usize {
        self.0.len() - 1
    }
}

impl Knob {
    /// Keeps the slew between any two exported rows within the limit, in spite of their rounding.
    pub const SLEW_MARGIN: f64 = 0.999;

    /// Whether its limits leave it only one sign.
    pub fn is_one_sided(self) -> bool {
        let [min, max] = self.bounds();
        min >= 0.0 || max <= 0.0
    }

    pub fn is_limited(self) -> bool {
        self.absent || self.min.or(self.max).or(self.slew).is_some()
    }

    /// Whether it says nothing of how the knob learns.
    pub fn has_limits_only(self) -> bool {
        self.start.or(self.rate).is_none() && self.lines.is_none()
    }

    pub fn admits_zero(self) -> bool {
        let [min, max] = self.bounds();
        min <= 0.0 && max >= 0.0
    }

    pub fn validate(self) -> Result<()> {
        let Self { start, rate, min, max, slew, lines, absent } = self;
        for (key, value) in [("start", start), ("min", min), ("max", max)] {
            ensure!(
                value.is_none_or(|value| value.abs() <= 1e12),
                "{key} must be from -1e12 to 1e12"
            );
        }
        ensure!(rate.is_none_or(|rate| (0.0..=1e6).contains(&rate)), "rate must be from 0 to 1e6");
        ensure!(min.zip(max).is_none_or(|(min, max)| min <= max), "min is above max");
        ensure!(
            slew.is_none_or(|slew| slew > 0.0 && slew <= 1e12),
            "slew must be above 0; a knob that never moves has lines = 0"
        );
        ensure!(lines.is_none_or(|lines| lines <= 256), "lines must be at most 256");
        ensure!(
            !absent || self == Self { absent, ..Self::default() },
            "a knob that is absent takes no other key"
        );
        Ok(())
    }

    /// `[min, max]`
    pub fn bounds(self) -> [f64; 2] {
        match self.absent {
            true => [0.0; 2],
            false => [self.min.unwrap_or(f64::NEG_INFINITY), self.max.unwrap_or(f64::INFINITY)],
        }
    }

    /// `factor` and `offset` turn the knob of Ê into the physical one.
    pub(super) fn window(self, (factor, offset): (f64, f64), stretch: f64) -> Window {
        let [low, high] = self.bounds().map(|physical| (physical - offset) / factor);
        // Rounded inwards.
        let high =
            if f64::from(high as f32) > high { (high as f32).next_down() } else { high as f32 };
        let low = if f64::from(low as f32) < low { (low as f32).next_up() } else { low as f32 };
        Window {
            low: low.min(high),
            high,
            slew: self
                .slew
                .map_or(f64::INFINITY, |slew| Self::SLEW_MARGIN * slew * stretch / factor),
        }
    }
}

impl Window {
    /// The bounds of a knob that has a `neighbour`'s value so much forward time away.
    pub fn beside(self, neighbour: Option<(f32, f64)>) -> [f32; 2] {
        let Some((value, gap)) = neighbour else { return [self.low, self.high] };
        let reach = (self.slew * gap) as f32;
        [value - reach, value + reach].map(|end| end.max(self.low).min(self.high))
    }
}
