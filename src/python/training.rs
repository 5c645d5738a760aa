//! What starts from a config.

use std::path::PathBuf;

use anyhow::Result;
use pyo3::prelude::*;
use serde::Deserialize;

use super::model::Model;
use super::watch::watch;
use super::{chosen, overrides, parsed};
use crate::files::data::Source;
use crate::files::formats::npy::Array;
use crate::ground::{Backend, require};
use crate::work::config::Config;
use crate::work::training::Training;
use crate::work::verification;

#[derive(Deserialize)]
struct Subject {
    config: PathBuf,
    overrides: Vec<(String, String)>,
    backend: String,
}

impl Subject {
    fn load(&self) -> Result<(Config, Backend)> {
        Ok((
            Config::load_with(&self.config, &overrides(&self.overrides))?,
            chosen("backend", &self.backend)?,
        ))
    }
}

#[derive(Deserialize)]
struct Run {
    subject: Subject,
    out: PathBuf,
    resume: bool,
    devices: usize,
    has_device: bool,
    data: Option<Data>,
}

/// An array's f64 values and a table's text come beside the JSON.
#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum Data {
    Path(PathBuf),
    Array { shape: Vec<usize>, is_single: bool },
    Csv,
}

#[pyfunction]
pub(super) fn train(host: &Bound<'_, PyAny>, run: String, payload: &[u8]) -> PyResult<Model> {
    let payload = payload.to_vec();
    watch(host, move |caller| {
        let run: Run = parsed(&run)?;
        let (mut config, backend) = run.subject.load()?;
        match &run.data {
            Some(Data::Path(path)) => config = config.with_data(Some(path))?,
            Some(_) => require!(
                Config,
                config.data.source == Source::File,
                "data in memory needs a config with data.source = \"file\", such as `table` or `images`"
            ),
            None => {}
        }
        let (kt, training) = (config.kt(), Training::new(config));
        let mut training = match run.data {
            Some(Data::Array { shape, is_single }) => training.array(&Array {
                shape,
                values: bytemuck::pod_collect_to_vec(&payload),
                is_single,
            })?,
            Some(Data::Csv) => training.csv(String::from_utf8(payload)?)?,
            _ => training,
        };
        if run.has_device {
            let caller = caller.clone();
            training = training.substrate(move |topology| Ok(Box::new(caller.lab(topology, kt)?)));
        }
        let training = training.backend(backend).devices(run.devices).resume(run.resume);
        training.show_progress(true).interrupt(&caller.interrupt).run(&run.out)?;
        Model::at(&run.out)
    })
}

#[pyfunction]
pub(super) fn verify_config(host: &Bound<'_, PyAny>, subject: String) -> PyResult<String> {
    watch(host, move |_| {
        let (config, backend) = parsed::<Subject>(&subject)?.load()?;
        Ok(serde_json::to_string(&verification::verify_config(&config, backend)?)?)
    })
}
