//! What starts from a config.

use std::path::PathBuf;

use anyhow::Result;
use pyo3::prelude::*;
use serde::Deserialize;

use super::frames::Data;
use super::model::Model;
use super::watch::watch;
use super::{chosen, overrides, parsed};
use crate::files::data::Source;
use crate::ground::{Backend, require};
use crate::work::config::Config;
use crate::work::training::{RunDir, Training};
use crate::work::verification;

#[derive(Deserialize)]
struct Subject {
    config: PathBuf,
    overrides: Vec<(String, String)>,
    backend: String,
}

impl Subject {
    fn load(&self) -> Result<(Config, Backend)> {
        let config = Config::load_with(&self.config, &overrides(&self.overrides))?;
        Ok((config, chosen("backend", &self.backend)?))
    }
}

#[derive(Deserialize)]
struct Run {
    subject: Subject,
    out: PathBuf,
    resume: bool,
    devices: usize,
    has_device: bool,
    ngspice: Option<String>,
    path: Option<PathBuf>,
    data: Option<Data>,
}

#[pyfunction]
pub(super) fn train(
    host: &Bound<'_, PyAny>,
    run: String,
    payload: &[u8],
    start: Option<Model>,
) -> PyResult<Model> {
    let payload = payload.to_vec();
    watch(host, move |caller| {
        let run: Run = parsed(&run)?;
        let (config, backend) = run.subject.load()?;
        let mut config = config.with_data(run.path.as_deref())?;
        if run.resume {
            // A lab is told the temperature and the circuit with which the run began.
            config = RunDir::config_to_resume(&run.out, config)?;
        }
        require!(
            Config,
            run.data.is_none() || config.data.source == Source::File,
            "data in memory needs a config with data.source = \"file\", such as `table` or `images`"
        );
        let examples = run.data.map(|data| data.examples(&payload, &config.data)).transpose()?;
        let external = caller.external(run.has_device, run.ngspice.as_deref())?;
        let training = Training::on(external, config)?;
        let mut training = examples.into_iter().fold(training, Training::examples);
        if let Some(start) = &start {
            training = training.start(&start.0.protocol);
        }
        let training = training.backend(backend).devices(run.devices).resume(run.resume);
        training.show_progress(true).interrupt(&caller.interrupt).run(&run.out)?;
        crate::work::model::Model::load(&run.out, None).map(Model)
    })
}

#[pyfunction]
pub(super) fn verify_config(host: &Bound<'_, PyAny>, subject: String) -> PyResult<String> {
    watch(host, move |_| {
        let (config, backend) = parsed::<Subject>(&subject)?.load()?;
        Ok(serde_json::to_string(&verification::verify_config(&config, backend)?)?)
    })
}
