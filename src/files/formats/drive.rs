//! The drive: the coefficients of the physical energy E over laboratory time.

use std::path::{Path, PathBuf};

use anyhow::Result;

use super::atomic;
use super::signals::{Signal, Swing};
use crate::ground::cells::row;
use crate::ground::progress::notice;
use crate::ground::transfer::download;
use crate::ground::{FailureKind, Remedy, require};
use crate::model::terms::pools::Part;
use crate::model::{Energy, LearnedOn, Protocol, Term};
use crate::physics::substrate::SharedLines;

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
            LearnedOn::Simulator(device) => self.sent_to(device).within_resolution(device)?,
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
            self.topology().formulas().find(|formula| formula.has_fixed_part()).map(Term::name)
        {
            let strength = self.energy_map().learned as f32;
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

    /// A knob is the sum of its weights times their lines. The line `constant` is 1.
    fn write_mixes(&self, path: &Path, volts: f32) -> Result<()> {
        let topology = self.topology();
        atomic::write_with(path, |file| {
            writeln!(file, "knob,line,weight")?;
            for parameter in topology.parameters() {
                let name = parameter.name();
                let Some(mix) = self.setting().mixes.get(name) else { continue };
                if mix.lines() == 0 {
                    for (index, value) in self.physical(parameter, 0)[0].iter().enumerate() {
                        let knob = parameter.label(topology, index);
                        writeln!(file, "{knob},constant,{}", value * volts)?;
                    }
                    continue;
                }
                let SharedLines { weights, constants, .. } = self.shared_lines(parameter, mix)?;
                for (index, &constant) in constants.iter().enumerate() {
                    let knob = parameter.label(topology, index);
                    for (line, &weight) in weights.row(index).iter().enumerate() {
                        writeln!(file, "{knob},{name}_line_{line},{}", weight as f32)?;
                    }
                    if constant != 0.0 {
                        writeln!(file, "{knob},constant,{}", constant * volts)?;
                    }
                }
            }
            Ok(())
        })
    }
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
