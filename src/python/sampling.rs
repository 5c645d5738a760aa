//! What runs a protocol's dynamics.

use std::borrow::Cow;
use std::path::PathBuf;

use anyhow::{Context, Result};
use base64::prelude::*;
use pyo3::prelude::*;
use serde::Deserialize;

use super::frames::Data;
use super::model::Model;
use super::watch::watch;
use super::{chosen, overrides, parsed};
use crate::files::circuit::Circuit;
use crate::files::data::{Split, given_cases};
use crate::ground::progress::notice;
use crate::ground::{FailureKind, require};
use crate::model::{LearnedOn, Protocol};
use crate::physics::sampling::{Sampler, Samples, Tally};
use crate::work::config::{Config, Override, Source};
use crate::work::evaluation::Judge;

type Bytes = Cow<'static, [u8]>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Dynamics {
    /// Only `evaluate` has a default.
    n: Option<usize>,
    seed: u64,
    steps: Option<usize>,
    duration: Option<f64>,
    integrator: Option<String>,
    start: String,
    backend: String,
    equilibrium: bool,
    label: Option<String>,
    given: Option<Given>,
    particles: Option<usize>,
    /// With the deviation of its noise.
    noisy: Option<(Given, f64)>,
    estimate: bool,
    overrides: Vec<(String, String)>,
    has_device: bool,
    ngspice: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum Given {
    Rows(Vec<Vec<Option<f64>>>),
    /// With its payload in base 64.
    Frame(Data, String),
}

impl Given {
    fn cases(&self, protocol: &Protocol) -> Result<Vec<Vec<f64>>> {
        match self {
            Self::Rows(rows) => Ok(rows
                .iter()
                .map(|row| row.iter().map(|x| x.unwrap_or(f64::NAN)).collect())
                .collect()),
            Self::Frame(frame, payload) => {
                given_cases(&frame.sheet(&BASE64_STANDARD.decode(payload)?)?, protocol.setting())
            }
        }
    }
}

impl Dynamics {
    fn count(&self) -> Result<usize> {
        self.n.context(FailureKind::Config.because("n must be a number"))
    }

    fn overrides_of(&self, table: &str) -> Vec<Override> {
        let mut all = overrides(&self.overrides);
        all.retain(|set| set.key.split('.').next() == Some(table));
        all
    }

    fn circuit(&self, model: &Model) -> Result<Circuit> {
        model.circuit(self.ngspice.as_deref().unwrap_or("ideal"), &self.overrides_of("circuit"))
    }

    fn sampler<'a>(&self, protocol: &'a Protocol) -> Result<Sampler<'a>> {
        let mut sampler = Sampler::new(protocol)
            .backend(chosen("backend", &self.backend)?)
            .integrator_if_any(
                self.integrator.as_ref().map(|own| chosen("integrator", own)).transpose()?,
            )
            .start(chosen("start", &self.start)?)
            .seed(self.seed)
            .steps(self.steps)
            .equilibrium(self.equilibrium)
            .particles(self.particles)
            .estimate(self.estimate)
            .show_progress(true);
        if let Some(label) = &self.label {
            sampler = sampler.class(label);
        }
        if let Some(given) = &self.given {
            sampler = sampler.given_cells(given.cases(protocol)?)?;
        }
        if let Some((rows, deviation)) = &self.noisy {
            sampler = sampler.noisy_cells(&rows.cases(protocol)?, *deviation)?;
        }
        let (changes, mut host) = (self.overrides_of("device"), Config::default());
        if let LearnedOn::Simulator(device) = &protocol.setting().learned_on {
            host.device = device.clone();
        }
        require!(
            Config,
            changes.is_empty() || !self.has_device,
            "keys of [device] describe a simulated device, so they cannot go with a device object"
        );
        Ok(if changes.is_empty() { sampler } else { sampler.device(&host.overridden(&changes)?) })
    }
}

/// Hands `work` the sampler that the settings describe. `tables` are those that may be overridden.
fn with_sampler<T: Send + 'static>(
    host: &Bound<'_, PyAny>,
    model: &Model,
    dynamics: String,
    tables: &'static [&'static str],
    work: impl FnOnce(&Model, &Dynamics, Sampler) -> Result<T> + Send + 'static,
) -> PyResult<T> {
    let mut model = model.clone();
    watch(host, move |caller| {
        let dynamics: Dynamics = parsed(&dynamics)?;
        if let Some(duration) = dynamics.duration {
            model.protocol = model.protocol.with_duration(duration)?;
        }
        let protocol = &model.protocol;
        for (key, _) in &dynamics.overrides {
            let is_listed = |table: &str| {
                tables.contains(&table) || table == "circuit" && dynamics.ngspice.is_some()
            };
            let is_allowed = key.split_once('.').is_some_and(|(table, _)| is_listed(table));
            require!(
                Config,
                is_allowed,
                "{key}: only keys of [{}] can be overridden here",
                tables.join("] and [")
            );
        }
        let sampler = dynamics.sampler(protocol)?.interrupt(&caller.interrupt);
        require!(
            Config,
            !dynamics.has_device || dynamics.ngspice.is_none(),
            "there can be a device or ngspice, and not both"
        );
        // The bill alone takes [circuit] as it is, and runs ngspice itself.
        if dynamics.ngspice.is_some() && !tables.contains(&"circuit") {
            let mut ngspice = dynamics.circuit(&model)?.connect(protocol.kt())?.show_progress(true);
            return work(&model, &dynamics, sampler.substrate(&mut ngspice));
        }
        if !dynamics.has_device {
            return work(&model, &dynamics, sampler);
        }
        work(
            &model,
            &dynamics,
            sampler.substrate(&mut caller.lab(protocol.topology(), protocol.kt())?),
        )
    })
}

fn warn_of(tally: Tally) {
    if tally.escaped > 0 {
        notice(format!(
            "warning: {tally} and were drawn again, which biases the samples; try more steps"
        ));
    }
}

/// In f32, as the command's arrays are, unless a table's digits need f64.
fn values(protocol: &Protocol, samples: &Samples) -> Vec<u8> {
    let layout = &protocol.setting().layout;
    match layout.table.as_ref().is_none_or(|table| table.fits_f32()) {
        true => bytemuck::cast_slice(samples.values.as_slice()).to_vec(),
        false => bytemuck::cast_slice(samples.as_table(layout).values().as_slice()).to_vec(),
    }
}

/// The values and, if asked for, the cells as text.
#[pyfunction]
pub(super) fn sample(
    host: &Bound<'_, PyAny>,
    model: &Model,
    dynamics: String,
    as_text: bool,
) -> PyResult<(Bytes, Vec<Vec<String>>)> {
    with_sampler(
        host,
        model,
        dynamics,
        &["device"],
        move |Model { protocol, .. }, dynamics, sampler| {
            let samples = sampler.draw(dynamics.count()?)?;
            warn_of(samples.tally);
            Ok((
                values(protocol, &samples).into(),
                if as_text { protocol.cells(&samples)? } else { Vec::new() },
            ))
        },
    )
}

#[pyfunction]
pub(super) fn write(
    host: &Bound<'_, PyAny>,
    model: &Model,
    dynamics: String,
    path: PathBuf,
) -> PyResult<()> {
    with_sampler(host, model, dynamics, &["device"], move |_, dynamics, sampler| {
        sampler.write(path, dynamics.count()?).map(warn_of)
    })
}

#[pyfunction]
pub(super) fn film(
    host: &Bound<'_, PyAny>,
    model: &Model,
    dynamics: String,
    frames: usize,
) -> PyResult<(Vec<f64>, Bytes)> {
    with_sampler(host, model, dynamics, &["device"], move |model, dynamics, sampler| {
        let film = sampler.film(dynamics.count()?, frames)?;
        warn_of(film[0].1.tally);
        let all = film.iter().flat_map(|(_, samples)| values(&model.protocol, samples)).collect();
        Ok((film.iter().map(|(time, _)| *time).collect(), all))
    })
}

#[pyfunction]
pub(super) fn evaluate(
    host: &Bound<'_, PyAny>,
    model: &Model,
    dynamics: String,
    path: Option<PathBuf>,
    data: Option<(String, Vec<u8>)>,
    plot: Option<PathBuf>,
) -> PyResult<String> {
    with_sampler(host, model, dynamics, &["data", "device"], move |model, dynamics, sampler| {
        let config = model.config.clone().map_or_else(
            || Config::guessed(&model.protocol, path.is_some() || data.is_some()),
            Ok,
        )?;
        let config =
            config.overridden(&dynamics.overrides_of("data"))?.with_data(path.as_deref())?;
        let judge = match data {
            None => Judge::new(&config)?,
            Some((about, payload)) => {
                require!(
                    Config,
                    config.data.source == Source::File,
                    "data was given, but the model did not learn from data of yours"
                );
                let all = parsed::<Data>(&about)?.examples(&payload, &config.data)?;
                let limit =
                    |split: Split| if split == Split::Train { config.data.limit } else { 0 };
                Judge::of(&config, |split| {
                    Ok(all.clone().split(split, config.data.holdout)?.limited(limit(split)))
                })?
            }
        };
        let (report, samples) =
            judge.evaluate(sampler, dynamics.n.unwrap_or(judge.usual_count()))?;
        plot.map(|path| judge.plot(&samples, path)).transpose()?;
        Ok(serde_json::to_string(&report)?)
    })
}

/// `rows` is the JSON of a [`Given`].
#[pyfunction]
pub(super) fn log_prob(
    host: &Bound<'_, PyAny>,
    model: &Model,
    dynamics: String,
    rows: String,
) -> PyResult<Vec<f64>> {
    with_sampler(host, model, dynamics, &["device"], move |Model { protocol, .. }, _, sampler| {
        protocol.units_for_likelihood()?;
        let rows = protocol.setting().checked_rows(&parsed::<Given>(&rows)?.cases(protocol)?)?;
        Ok(sampler.log_probabilities(&rows, None)?.values)
    })
}

#[pyfunction]
pub(super) fn energetics(
    host: &Bound<'_, PyAny>,
    model: &Model,
    dynamics: String,
) -> PyResult<(String, Vec<f64>)> {
    with_sampler(host, model, dynamics, &["device", "circuit"], |model, dynamics, sampler| {
        require!(
            Config,
            dynamics.ngspice.as_deref() != Some("ideal"),
            "only the netlist of parts has supplies to measure"
        );
        let energetics = sampler.energetics(dynamics.count()?)?;
        let mut report = serde_json::json!(energetics);
        report["bill"] =
            serde_json::json!(dynamics.circuit(model)?.bill(&model.protocol, &energetics)?);
        Ok((report.to_string(), energetics.works))
    })
}
