//! The drive: the coefficients of the physical energy E over laboratory time.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use nalgebra::{DMatrix, DVector};

use super::atomic;
use crate::ground::cells::row;
use crate::ground::progress::notice;
use crate::ground::transfer::download;
use crate::ground::{FailureKind, Remedy, require};
use crate::model::terms::pools::Part;
use crate::model::{Energy, EnergyMap, LearnedOn, Mix, Parameter, Place, Protocol, Term};
use crate::physics::substrate::Chip;

/// A signal, and its value at each slice.
pub(crate) struct Signal {
    name: String,
    pub values: Vec<f32>,
}

/// How far and how fast a signal moves.
pub(crate) struct Swing {
    pub min: f32,
    pub max: f32,
    slew: f32,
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
    /// Writes the drive signals as CSV, with `rate` rows per unit of laboratory time. Beside it go
    /// each knob's range and fastest slew and, for pools and shared lines, the static wires and mixes. Returns those files.
    /// A network with several modes needs one chosen. The signals keep to the range and the bits of
    /// the device that the protocol learned on, and run ahead of its lag.
    pub fn export_drive(
        &self,
        path: impl AsRef<Path>,
        rate: f64,
        mode: Option<usize>,
    ) -> Result<Vec<PathBuf>> {
        self.export_drive_in(None, path.as_ref(), rate, mode)
    }

    pub(crate) fn chosen_mode(&self, mode: Option<usize>) -> Result<usize> {
        let modes = self.topology().modes();
        mode.or((modes == 1).then_some(0)).filter(|&mode| mode < modes).with_context(|| {
            let message = format!("choose one of the model's modes, from 0 to {}", modes - 1);
            FailureKind::Config.because(message).remedy(Remedy::ChooseMode)
        })
    }

    /// `units` are the seconds in a unit of time, and the volts in a unit of a knob.
    pub(crate) fn export_drive_in(
        &self,
        units: Option<[f64; 2]>,
        path: &Path,
        rate: f64,
        mode: Option<usize>,
    ) -> Result<Vec<PathBuf>> {
        self.check_limits()?;
        let applied = match &self.setting().learned_on {
            LearnedOn::Simulator(device) => {
                let (drives, short) = self.ahead_of_lag(device);
                self.haste(device, short.as_deref()).into_iter().for_each(notice);
                Chip::nominal(self.topology(), device)?.protocol(&drives)
            }
            LearnedOn::External => self.clone(),
        };
        applied.write_drive(units, path, rate, self.chosen_mode(mode)?)
    }

    fn write_drive(
        &self,
        units: Option<[f64; 2]>,
        path: &Path,
        rate: f64,
        mode: usize,
    ) -> Result<Vec<PathBuf>> {
        const MAX_VALUES: f64 = 1e9;
        require!(Config, rate > 0.0 && rate.is_finite(), "the rate must be positive, not {rate}");
        if let Some(name) =
            self.topology().formulas().find(|own| own.has_fixed_part()).map(Term::name)
        {
            let strength = EnergyMap::stretched(self.setting().stretch).learned as f32;
            notice(format!(
                "warning: part of term `{name}` has no linear knob. The device must hold that part {strength} times as strong as the formula has it"
            ));
        }
        let (times, [seconds, volts], mut lines) =
            (self.times(), units.unwrap_or([1.0; 2]), self.lines(mode)?);
        lines.iter_mut().flat_map(|line| &mut line.values).for_each(|value| *value *= volts as f32);
        let (duration, stretch) = (self.duration(), self.setting().stretch);
        let intervals = (duration * rate - 1e-6).ceil().max(1.0);
        let values = (intervals + 1.0) * lines.len() as f64;
        if values > MAX_VALUES {
            let message =
                format!("the drive would hold {values} values, and the limit is {MAX_VALUES}");
            return Err(FailureKind::Config.because(message).remedy(Remedy::LowerRate).into());
        }

        atomic::write_with(path, |file| {
            write!(file, "time")?;
            lines.iter().try_for_each(|line| write!(file, ",{}", line.name))?;
            for tick in 0..=intervals as usize {
                let elapsed = (tick as f64 / rate).min(duration);
                let (early, weight) = self.locate(self.tau() - elapsed / stretch);
                match units {
                    Some(_) => write!(file, "\n{:.9e}", elapsed * seconds)?,
                    None => write!(file, "\n{elapsed}")?,
                }
                for Signal { values, .. } in &lines {
                    // Rounding must not carry a knob past a limit that both ends keep.
                    let (a, b) = (values[early], values[early + 1]);
                    write!(
                        file,
                        ",{}",
                        (a * (1.0 - weight) + b * weight).max(a.min(b)).min(a.max(b))
                    )?;
                }
            }
            Ok(writeln!(file)?)
        })?;

        let summarise = |Signal { name, values }: &Signal| {
            let swing = Swing::of(values, times, stretch * seconds);
            let mut row = row![name, swing.min, swing.max, swing.slew];
            row.extend(units.map(|_| swing.bandwidth().to_string()));
            row
        };
        let mut written = vec![path.with_extension("knobs.csv")];
        let mut header = row!["knob", "min", "max", "fastest_slew"];
        header.extend(units.map(|_| "bandwidth".to_owned()));
        atomic::write_csv(&written[0], [header].into_iter().chain(lines.iter().map(summarise)))?;
        if !self.topology().pools().is_empty() {
            written.push(path.with_extension("wires.csv"));
            write_static(&written[1], &self.slices()[0])?;
        }
        if !self.setting().mixes.is_empty() {
            written.push(path.with_extension("mix.csv"));
            self.write_mixes(&written[written.len() - 1], volts as f32)?;
        }
        Ok(written)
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

    /// A knob is the sum of its weights times their lines. The line `constant` is 1.
    fn write_mixes(&self, path: &Path, volts: f32) -> Result<()> {
        let (topology, setting) = (self.topology(), self.setting());
        atomic::write_with(path, |file| {
            writeln!(file, "knob,line,weight")?;
            for parameter in topology.parameters() {
                let Some(mix) = setting.mixes.get(parameter.name()) else { continue };
                let mut mix = physical_mix(mix, parameter, EnergyMap::stretched(setting.stretch));
                if mix.lines() == 0 {
                    mix.0[0] = physical(
                        &self.slices()[0],
                        parameter,
                        0,
                        EnergyMap::stretched(setting.stretch),
                    );
                }
                for index in 0..parameter.count(topology) {
                    let knob = parameter.label(topology, index);
                    for (line, weights) in mix.0.iter().enumerate() {
                        match line < mix.lines() {
                            true => writeln!(
                                file,
                                "{knob},{}_line_{line},{}",
                                parameter.name(),
                                weights[index]
                            )?,
                            false if weights[index] != 0.0 || line == 0 => {
                                writeln!(file, "{knob},constant,{}", weights[index] * volts)?
                            }
                            false => {}
                        }
                    }
                }
            }
            Ok(())
        })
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

/// A row for each static value. A wire leads to an oscillator, and a link to a unit of the parent pool.
fn write_static(path: &Path, slice: &Energy) -> Result<()> {
    let groups = slice.topology().pools();
    atomic::write_with(path, |file| {
        writeln!(file, "part,group,pool,unit,to_group,to_pool,to,value")?;
        for (index, group) in groups.iter().enumerate() {
            for (part, word) in [
                (Part::Wires, "wire"),
                (Part::Level, "level"),
                (Part::Bias, "bias"),
                (Part::Links, "link"),
            ] {
                let Some(param) = slice.named(&part.of(index)) else { continue };
                let values = download(param.val());
                let each = values.len() / (group.pools() * group.units());
                for (entry, value) in values.iter().enumerate() {
                    let (pool, unit, end) =
                        (entry / each / group.units(), entry / each % group.units(), entry % each);
                    let to = match (part, group.parent_of(pool)) {
                        (Part::Wires, _) => format!(",,{}", group.sites_of(pool)[end]),
                        (Part::Links, Some((group, pool))) => format!("{group},{pool},{end}"),
                        _ => ",,".to_owned(),
                    };
                    writeln!(file, "{word},{index},{pool},{unit},{to},{value}")?;
                }
            }
        }
        Ok(())
    })
}
