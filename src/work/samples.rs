//! What a sampler takes from configs and files, and writes to them.

use std::io::Write;
use std::path::Path;

use anyhow::{Result, bail};
use nalgebra::DMatrix;
use npyz::WriterBuilder;

use super::config::Config;
use super::figures;
use crate::files::data::read_given;
use crate::files::formats::{atomic, extension, inert};
use crate::ground::FailureKind;
use crate::ground::progress::{Progress, notice};
use crate::model::Protocol;
use crate::physics::sampling::{Sampler, Tally};

pub(crate) const EXTENSIONS: [&str; 3] = ["npy", "csv", "png"];

impl<'a> Sampler<'a> {
    /// With a run's own seed, on the device that its config describes.
    pub(crate) fn for_run(protocol: &'a Protocol, config: &Config) -> Self {
        Self::new(protocol).seed(config.train.seed).device(config)
    }

    /// Runs on the simulated device in a config's `[device]` table, instead of the one that the
    /// protocol learned on. `Config::default()` has an ideal one.
    pub fn device(mut self, config: &Config) -> Self {
        self.device = Some(config.device.clone());
        self
    }

    /// [`given`](Self::given) from files: rows of values, and a mask that is 1 where they are known.
    pub fn given_in(self, values: impl AsRef<Path>, mask: impl AsRef<Path>) -> Result<Self> {
        let width = self.protocol.setting().readout.width();
        self.given(&read_given(values.as_ref(), mask.as_ref(), width)?)
    }

    /// Reports progress on stderr.
    pub fn show_progress(mut self, show_progress: bool) -> Self {
        let progress = Progress::new("sampling", 1000, show_progress);
        self.observer = Box::new(move |share| progress.reach(share));
        self
    }

    /// Draws `count` samples into a .npy, .csv or .png file. Memory does not grow with `count`.
    pub fn write(self, path: impl AsRef<Path>, count: usize) -> Result<Tally> {
        let (path, protocol) = (path.as_ref(), self.protocol);
        let write = match &*extension(path) {
            "npy" => write_npy,
            "csv" => write_csv,
            "png" => write_png,
            _ => bail!(
                FailureKind::Config
                    .because(format!("{} must end in .npy, .csv or .png", path.display()))
            ),
        };
        atomic::write_with(path, |file| write(file, protocol, self, count))
    }
}

fn write_npy(
    file: &mut dyn Write,
    protocol: &Protocol,
    sampler: Sampler,
    count: usize,
) -> Result<Tally> {
    let shape = [count as u64, protocol.setting().readout.width() as u64];
    let mut npy =
        npyz::WriteOptions::<f32>::new().default_dtype().shape(&shape).writer(file).begin_nd()?;
    let tally = sampler.stream(count, |samples| Ok(npy.extend(samples.iter().copied())?))?;
    npy.finish()?;
    Ok(tally)
}

fn write_csv(
    file: &mut dyn Write,
    protocol: &Protocol,
    sampler: Sampler,
    count: usize,
) -> Result<Tally> {
    let (mut csv, names) = (csv::Writer::from_writer(file), &protocol.setting().layout.columns);
    if !names.is_empty() {
        csv.write_record(names.iter().map(|name| inert(name)))?;
    }
    let tally = sampler.stream(count, |samples| {
        samples
            .column_iter()
            .try_for_each(|sample| csv.write_record(sample.iter().map(f32::to_string)))?;
        Ok(())
    })?;
    csv.flush()?;
    Ok(tally)
}

fn write_png(
    file: &mut dyn Write,
    protocol: &Protocol,
    sampler: Sampler,
    count: usize,
) -> Result<Tally> {
    const MAX_POINTS: usize = 20_000;
    const MAX_VALUES: usize = 1 << 22;
    let (setting, width) = (protocol.setting(), protocol.setting().readout.width());
    let shown = count.min(MAX_POINTS).min((MAX_VALUES / width).max(1));
    if shown < count {
        notice(format!("note: a picture holds {shown} of these samples, so only those are drawn"));
    }
    let samples = sampler.draw(shown)?;
    let values: &DMatrix<f32> = &samples.values;
    file.write_all(&figures::of_samples(values, &setting.layout)?)?;
    Ok(samples.tally)
}
