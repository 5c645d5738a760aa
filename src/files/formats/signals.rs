//! A protocol as the signals that drive the physical energy E.

use anyhow::{Context, Result};
use nalgebra::{DMatrix, DVector};

use crate::ground::transfer::download;
use crate::ground::{FailureKind, Remedy, require};
use crate::model::{Energy, EnergyMap, Mix, Parameter, Place, Protocol};

/// A signal, and its value at each slice.
pub(crate) struct Signal {
    pub name: String,
    pub values: Vec<f32>,
}

/// How far and how fast a signal moves.
pub(crate) struct Swing {
    pub min: f32,
    pub max: f32,
    pub slew: f32,
}

impl Swing {
    /// A unit of `times` takes `per_time`.
    pub fn of(values: &[f32], times: &[f64], per_time: f64) -> Self {
        let spans = values.windows(2).zip(times.windows(2));
        let slews = spans.map(|(ends, span)| {
            (ends[1] - ends[0]).abs() / ((span[1] - span[0]) * per_time) as f32
        });
        let all = values.iter().copied();
        Self {
            min: all.clone().fold(f32::MAX, f32::min),
            max: all.fold(f32::MIN, f32::max),
            slew: slews.fold(0.0, f32::max),
        }
    }

    /// The frequency of a sine with the same range and the same steepest slope.
    pub fn bandwidth(&self) -> f32 {
        if self.slew == 0.0 {
            0.0
        } else {
            self.slew / (std::f32::consts::PI * (self.max - self.min))
        }
    }
}

impl Protocol {
    pub(crate) fn chosen_mode(&self, mode: Option<usize>) -> Result<usize> {
        let modes = self.topology().modes();
        mode.or((modes == 1).then_some(0)).filter(|&mode| mode < modes).with_context(|| {
            let message = format!("choose one of the model's modes, from 0 to {}", modes - 1);
            FailureKind::Config.because(message).remedy(Remedy::ChooseMode)
        })
    }

    /// With pools, knobs that all move together are one line, and those that stay at zero none.
    pub(crate) fn lines(&self, mode: usize) -> Result<Vec<Signal>> {
        let (topology, mut lines) = (self.topology(), Vec::new());
        require!(
            Config,
            topology.added().count() == topology.formulas().count(),
            "the drive of a term in Rust is not known, because only the term can say what doubles it; a formula's is"
        );
        let map = EnergyMap::stretched(self.setting().stretch);
        let is_driven = |p: &&Parameter| {
            !p.is_static() && p.place != Place::Mode && !topology.knob(p.name()).absent
        };
        for parameter in topology.parameters().iter().filter(is_driven) {
            let slices: Vec<Vec<f32>> =
                self.slices().iter().map(|slice| physical(slice, parameter, mode, map)).collect();
            if let Some(mix) = self.setting().mixes.get(parameter.name()) {
                lines.extend(shared_signals(
                    parameter,
                    &physical_mix(mix, parameter, map),
                    &slices,
                )?);
                continue;
            }
            let line = |name: String, index: usize| Signal {
                name,
                values: slices.iter().map(|all| all[index]).collect(),
            };
            let is_shared = slices.iter().all(|all| all.iter().all(|&value| value == all[0]));
            let name = parameter.name();
            if is_shared && !topology.pools().is_empty() {
                lines.extend(
                    slices.iter().any(|all| all[0] != 0.0).then(|| line(name.to_owned(), 0)),
                );
                continue;
            }
            lines.extend(
                (0..slices[0].len()).map(|index| line(parameter.label(topology, index), index)),
            );
        }
        Ok(lines)
    }
}

/// With its constants in E. The signals take up the factor on the rest.
pub(crate) fn physical_mix(mix: &Mix, parameter: &Parameter, map: EnergyMap) -> Mix {
    let ((factor, offset), mut physical) = (map.knob(parameter), mix.clone());
    physical.0[mix.lines()].iter_mut().for_each(|own| *own = factor as f32 * *own + offset as f32);
    physical
}

/// The signals from which the mix gives these slices.
pub(crate) fn shared_signals(
    parameter: &Parameter,
    mix: &Mix,
    slices: &[Vec<f32>],
) -> Result<Vec<Signal>> {
    let (name, lines, constants) = (parameter.name(), mix.lines(), &mix.0[mix.lines()]);
    if lines == 0 {
        return Ok(Vec::new());
    }
    let weights =
        DMatrix::from_fn(constants.len(), lines, |knob, line| f64::from(mix.0[line][knob]));
    let gram = weights.tr_mul(&weights);
    let inverse = gram.clone().pseudo_inverse(1e-14 * gram.trace()).map_err(anyhow::Error::msg)?;
    let mut signals = Vec::from_iter(
        (0..lines).map(|line| Signal { name: format!("{name}_line_{line}"), values: Vec::new() }),
    );
    for slice in slices {
        let wanted =
            DVector::from_fn(slice.len(), |knob, _| f64::from(slice[knob] - constants[knob]));
        let levels = &inverse * weights.tr_mul(&wanted);
        let error = (&weights * &levels - &wanted).amax();
        require!(
            Config,
            error <= 1e-3 * wanted.amax() + 1e-5,
            "the knobs of {name} are no mix of its {lines} lines; has the device's range clipped them?"
        );
        signals
            .iter_mut()
            .zip(levels.iter())
            .for_each(|(signal, &level)| signal.values.push(level as f32));
    }
    Ok(signals)
}

/// A parameter's values in E.
pub(crate) fn physical(
    slice: &Energy,
    parameter: &Parameter,
    mode: usize,
    map: EnergyMap,
) -> Vec<f32> {
    let offsets = parameter.kind().and_then(|kind| slice.param(kind.offset()?));
    let offsets = offsets.map(|param| download(param.val()));
    let offset = |site: usize| {
        offsets.as_ref().map_or(0.0, |all| all[site * slice.topology().modes() + mode])
    };
    let (factor, bare) = map.knob(parameter);
    // The protocol has been held to these, to within a rounding.
    let [min, max] = slice.topology().knob(parameter.name()).bounds().map(|end| end as f32);
    let values = download(slice.value(parameter.name()));
    values
        .iter()
        .enumerate()
        .map(|(site, value)| (factor as f32 * (value + offset(site)) + bare as f32).clamp(min, max))
        .collect()
}
