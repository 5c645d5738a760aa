//! Writing samples as they are drawn.

use std::io::Write;
use std::path::Path;

use anyhow::{Result, bail};
use nalgebra::DMatrix;
use npyz::WriterBuilder;

use super::{atomic, extension, inert};
use crate::figures;
use crate::network::Protocol;
use crate::progress::notice;
use crate::sampling::{Sampler, Tally};

pub(crate) const EXTENSIONS: [&str; 3] = ["npy", "csv", "png"];

/// Draws `count` samples into a file whose extension gives the format.
pub(crate) fn write(
    path: &Path,
    protocol: &Protocol,
    sampler: Sampler,
    count: usize,
) -> Result<Tally> {
    let write = match &*extension(path) {
        "npy" => write_npy,
        "csv" => write_csv,
        "png" => write_png,
        _ => bail!("{} must end in .npy, .csv or .png", path.display()),
    };
    atomic::write_with(path, |file| write(file, protocol, sampler, count))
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
    let (mut csv, names) = (csv::Writer::from_writer(file), &protocol.setting().meaning.columns);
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
    file.write_all(&figures::of_samples(values, &setting.meaning)?)?;
    Ok(samples.tally)
}
