//! The drive: the coefficients of the physical energy E over laboratory time.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::atomic;
use crate::ground::cells::row;
use crate::ground::transfer::download;
use crate::ground::{FailureKind, Remedy, require};
use crate::model::terms::pools::Part;
use crate::model::{Energy, EnergyMap, LearnedOn, Parameter, Place, Protocol};
use crate::physics::substrate::Chip;

/// A signal, and its value at each slice.
struct Signal {
    name: String,
    values: Vec<f32>,
}

impl Protocol {
    /// Writes the drive signals as CSV, with `rate` rows per unit of laboratory time. Beside it go
    /// each knob's range and fastest slew and, for pools, the static wires. Returns those files.
    /// A network with several modes needs one chosen. The signals keep to the range and the bits of
    /// the device that the protocol learned on.
    pub fn export_drive(
        &self,
        path: impl AsRef<Path>,
        rate: f64,
        mode: Option<usize>,
    ) -> Result<Vec<PathBuf>> {
        let applied = match &self.setting().learned_on {
            LearnedOn::Simulator(device) => Chip::nominal(self.topology(), device)?.protocol(self),
            LearnedOn::External => self.clone(),
        };
        applied.write_drive(path.as_ref(), rate, mode)
    }

    fn write_drive(&self, path: &Path, rate: f64, mode: Option<usize>) -> Result<Vec<PathBuf>> {
        const MAX_VALUES: f64 = 1e9;
        require!(Config, rate > 0.0 && rate.is_finite(), "the rate must be positive, not {rate}");
        let (modes, times) = (self.topology().modes(), self.times());
        let mode =
            mode.or((modes == 1).then_some(0)).filter(|&mode| mode < modes).with_context(|| {
                let message = format!("choose one of the model's modes, from 0 to {}", modes - 1);
                FailureKind::Config.because(message).remedy(Remedy::ChooseMode)
            })?;
        let lines = self.lines(mode)?;
        let duration = self.tau() - times[0];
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
                let (early, weight) = self.locate(self.tau() - elapsed);
                write!(file, "\n{elapsed}")?;
                for Signal { values, .. } in &lines {
                    write!(
                        file,
                        ",{}",
                        values[early] * (1.0 - weight) + values[early + 1] * weight
                    )?;
                }
            }
            Ok(writeln!(file)?)
        })?;

        let summarise = |Signal { name, values }: &Signal| {
            let spans = values.windows(2).zip(times.windows(2));
            let slews =
                spans.map(|(ends, span)| (ends[1] - ends[0]).abs() / (span[1] - span[0]) as f32);
            let (least, most) = (
                values.iter().copied().fold(f32::MAX, f32::min),
                values.iter().copied().fold(f32::MIN, f32::max),
            );
            row![name, least, most, slews.fold(0.0, f32::max)]
        };
        let mut written = vec![path.with_extension("knobs.csv")];
        let header = row!["knob", "min", "max", "fastest_slew"];
        atomic::write_csv(&written[0], [header].into_iter().chain(lines.iter().map(summarise)))?;
        if !self.topology().pools().is_empty() {
            written.push(path.with_extension("wires.csv"));
            write_static(&written[1], &self.slices()[0])?;
        }
        Ok(written)
    }

    /// With pools, knobs that all move together are one line, and those that stay at zero none.
    fn lines(&self, mode: usize) -> Result<Vec<Signal>> {
        let (topology, mut lines) = (self.topology(), Vec::new());
        require!(
            Config,
            topology.added().next().is_none(),
            "the drive of an added term is not known, because only the term can say what doubles it"
        );
        let is_driven = |p: &&Parameter| !p.is_static() && p.place != Place::Mode;
        for parameter in topology.parameters().iter().filter(is_driven) {
            let slices: Vec<Vec<f32>> =
                self.slices().iter().map(|slice| physical(slice, parameter, mode)).collect();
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
            lines.extend((0..slices[0].len()).map(|index| match parameter.place {
                Place::Coupling => {
                    let [n, m] = topology.edges()[index];
                    line(format!("{name}_{n}_{m}"), index)
                }
                _ => line(format!("{name}_{index}"), index),
            }));
        }
        Ok(lines)
    }
}

/// A parameter's values in E.
fn physical(slice: &Energy, parameter: &Parameter, mode: usize) -> Vec<f32> {
    let offsets = parameter.kind().and_then(|kind| slice.param(kind.offset()?));
    let offsets = offsets.map(|param| download(param.val()));
    let offset = |site: usize| {
        offsets.as_ref().map_or(0.0, |all| all[site * slice.topology().modes() + mode])
    };
    let (factor, bare) = EnergyMap::PAPER.knob(parameter);
    let values = download(slice.value(parameter.name()));
    values
        .iter()
        .enumerate()
        .map(|(site, value)| factor as f32 * (value + offset(site)) + bare as f32)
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
