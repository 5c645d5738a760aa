//! Keeping a schedule within its knobs' limits, and finding where it meets them.

use std::fmt;

use anyhow::Result;
use serde::Serialize;

use super::{Energy, Kind, Parameter, Protocol};
use crate::ground::require;
use crate::ground::transfer::{upload, view};

/// A slice that is settled, and the forward time from it.
pub(crate) type Neighbour<'a> = Option<(&'a Energy, f64)>;

impl Energy {
    /// A parameter's values with any modes' offsets added: one for each knob and mode.
    pub(crate) fn with_offsets(&self, parameter: &Parameter) -> Vec<f32> {
        let values = view(self.value(parameter.name()));
        let Some(offset) =
            parameter.kind().and_then(Kind::offset).filter(|kind| self.param(*kind).is_some())
        else {
            return values.to_vec();
        };
        let modes = self.topology.modes();
        view(self.value(offset.name()))
            .iter()
            .enumerate()
            .map(|(index, offset)| values[index / modes] + offset)
            .collect()
    }

    /// The nearest energy within the knobs' limits.
    pub(crate) fn limited(&self, stretch: f64, neighbour: Neighbour) -> Self {
        let topology = &self.topology;
        self.mapped(|parameter, tensor| {
            if !topology.knob(parameter.knob_name()).is_limited() {
                return tensor;
            }
            let shifted = parameter.kind().and_then(Kind::shifted).map(Parameter::from);
            let base = shifted.as_ref().unwrap_or(parameter);
            if let Some((other, _)) = neighbour.filter(|_| parameter.is_static()) {
                return other.value(parameter.name());
            }
            let (window, mut values) =
                (topology.window(base, stretch), view(tensor.clone()).to_vec());
            // With modes it is each mode's sum that moves, and the offset keeps it within its slew.
            let others = neighbour
                .map(|(other, gap)| (other.with_offsets(base), gap))
                .filter(|(all, _)| all.len() == values.len());
            let shared = shifted.as_ref().map(|base| view(self.value(base.name())));
            for (index, value) in values.iter_mut().enumerate() {
                let [low, high] =
                    window.beside(others.as_ref().map(|(all, gap)| (all[index], *gap)));
                let under = shared.as_ref().map_or(0.0, |all| {
                    all[index / topology.modes()].clamp(window.low, window.high)
                });
                // After a divergence the bounds may be NaN, at which `clamp` would panic.
                if !value.is_nan() {
                    *value = value.max(low - under).min(high - under);
                }
            }
            upload(values, tensor.dims(), &tensor.device())
        })
    }

    /// Slices in this order, each within the limits given the one before it.
    pub(crate) fn limited_in_turn<'a>(
        slices: impl IntoIterator<Item = (&'a Self, &'a f64)>,
        stretch: f64,
    ) -> Vec<Self> {
        let (mut done, mut last): (Vec<Self>, f64) = (Vec::new(), 0.0);
        for (slice, &time) in slices {
            done.push(
                slice.limited(stretch, done.last().map(|before| (before, (time - last).abs()))),
            );
            last = time;
        }
        done
    }
}

/// The knobs of one kind that reach one limit.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct AtLimit {
    pub knob: String,
    limit: &'static str,
    value: f64,
    /// How many do, of how many, and the first few.
    count: usize,
    of: usize,
    examples: Vec<String>,
    /// The laboratory time that each spends there, in the mean.
    time: f64,
    /// The furthest value, if it lies beyond the limit.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub beyond: Option<f64>,
}

impl AtLimit {
    /// The limit's key in a config.
    pub fn key(&self) -> String {
        format!("knobs.{}.{}", self.knob, self.limit)
    }
}

impl fmt::Display for AtLimit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { knob, limit, value, count, of, time, .. } = self;
        let examples =
            self.examples.join(", ") + if *count > self.examples.len() { ", …" } else { "" };
        match self.beyond {
            Some(furthest) => {
                write!(f, "{knob} reaches {furthest:.4}, beyond its {limit} of {value}")
            }
            None => write!(
                f,
                "{knob} is at its {limit} of {value} for a time of {time:.2}, in {count} of {of} knobs ({examples})"
            ),
        }
    }
}

impl Protocol {
    /// Fails if a knob passes one of its limits.
    pub(crate) fn check_limits(&self) -> Result<()> {
        let broken = self.at_limits().into_iter().filter(|limit| limit.beyond.is_some());
        let broken = Vec::from_iter(broken.map(|limit| limit.to_string()));
        require!(
            Config,
            broken.is_empty(),
            "at a duration of {}, {}. Limits hold at the duration that a model was trained for",
            self.duration() as f32,
            broken.join("; ")
        );
        Ok(())
    }

    /// Every limit that some knob reaches or passes, at the protocol's duration.
    pub(crate) fn at_limits(&self) -> Vec<AtLimit> {
        let (topology, stretch, mut found) = (self.topology(), self.setting().stretch, Vec::new());
        let spans =
            Vec::from_iter(self.times().windows(2).map(|pair| (pair[1] - pair[0]) * stretch));
        for parameter in
            topology.parameters().iter().filter(|other| topology.knob(other.name()).is_limited())
        {
            let (knob, (factor, offset)) =
                (topology.knob(parameter.name()), self.energy_map().knob(parameter));
            let physical = |slice: &Energy| {
                Vec::from_iter(
                    slice
                        .with_offsets(parameter)
                        .into_iter()
                        .map(|value| factor * f64::from(value) + offset),
                )
            };
            let of = parameter.count(topology);
            let [min, max] = knob.bounds();
            let limits = [
                ("min", min, -1.0),
                ("max", max, 1.0),
                ("slew", knob.slew.unwrap_or(f64::INFINITY), 1.0),
            ];
            for (limit, value, sign) in limits.into_iter().filter(|(_, value, _)| value.is_finite())
            {
                let mut late = physical(&self.slices()[0]);
                let (mut times, mut furthest, mut size) =
                    (vec![0.0; late.len()], f64::NEG_INFINITY, 0.0f64);
                let near = 2e-3 * value.abs() + 1e-6;
                for (slice, span) in self.slices()[1..].iter().zip(&spans) {
                    let early = std::mem::replace(&mut late, physical(slice));
                    for ((time, a), b) in times.iter_mut().zip(&early).zip(&late) {
                        let ends =
                            if limit == "slew" { [(b - a).abs() / span; 2] } else { [*a, *b] };
                        for excess in ends.map(|end| sign * (end - value)) {
                            *time += if excess >= -near { 0.5 * span } else { 0.0 };
                            furthest = furthest.max(excess);
                        }
                        size = size.max(a.abs());
                    }
                }
                let by_knob = times
                    .chunks(times.len() / of)
                    .map(|modes| modes.iter().copied().fold(0.0, f64::max));
                let reached = Vec::from_iter(by_knob.enumerate().filter(|(_, time)| *time > 0.0));
                let beyond = (furthest > 1e-6 * (1.0 + size + value.abs()))
                    .then_some(value + sign * furthest);
                if beyond.is_some() || !reached.is_empty() && !knob.absent {
                    found.push(AtLimit {
                        knob: parameter.name().to_owned(),
                        limit,
                        value,
                        count: reached.len(),
                        of,
                        examples: reached
                            .iter()
                            .take(3)
                            .map(|(index, _)| parameter.label(topology, *index))
                            .collect(),
                        time: reached.iter().map(|(_, time)| time).sum::<f64>()
                            / reached.len() as f64,
                        beyond,
                    });
                }
            }
        }
        found
    }
}
