//! The picture of samples with which a run ends.

use std::sync::{Arc, PoisonError};

use anyhow::{Context, Result};
use nalgebra::DMatrix;

use super::collapse::{self, Classes};
use super::{Population, RunDir, Trainer, fidelity};
use crate::files::formats::atomic;
use crate::ground::progress::notice;
use crate::ground::random::{Key, Purpose};
use crate::model::Protocol;
use crate::physics::sampling::{Sampler, Samples};
use crate::work::config::Config;
use crate::work::figures;

/// Also warns of what the samples have lost of the data.
pub(super) fn draw(trainer: &mut Trainer, protocol: &Protocol, run: &RunDir) -> Result<()> {
    let setting = protocol.setting();
    let mut count = match setting.layout.image.map(|frame| frame.height.max(frame.width)) {
        Some(..=32) => 64,
        Some(_) => 16,
        None => ((1 << 22) / setting.width()).clamp(16, 2000),
    };
    // A slow run takes more steps, so it gets fewer trajectories, down to as few as show a collapse.
    count = count.min(((8.0 * count as f64 / setting.stretch) as usize).max(64));
    let mut sampler = Sampler::for_run(protocol, &trainer.config)
        .interrupt(&trainer.interrupt)
        .show_progress(trainer.show_progress && setting.stretch >= collapse::SLOW);
    if trainer.is_external() {
        // A trajectory may cost a device as much as an update, and the picture is to be a small part of the run.
        let Config { train, process, .. } = &trainer.config;
        count = (train.steps * process.slices / 10).clamp(8, count);
        trainer.connect(protocol.topology().clone(), 1)?;
        let worker = Arc::get_mut(&mut trainer.workers)
            .and_then(<[_]>::first_mut)
            .context("the device is still in use")?;
        sampler = sampler
            .substrate(&mut **worker.substrate.get_mut().unwrap_or_else(PoisonError::into_inner));
    }
    let (samples, data) = (sampler.draw(count)?, &trainer.data);
    atomic::write(&run.picture(), figures::of_samples(&samples, &setting.layout)?)?;
    if trainer.show_progress {
        notice(format!("for the picture, {}", samples.tally));
    }
    // The examples pass through the same read-out. There are more of them, so that chance is the samples' alone.
    let drawn = (10 * count).max(2000).min((1 << 23) / setting.width()).max(count);
    let mut rng = Key::new(0).of(Purpose::Evaluation).rng();
    let examples = (0..drawn).flat_map(|_| data.draw(&mut rng).0.into_owned());
    let examples =
        Samples::read(setting, DMatrix::from_iterator(data.oscillators(), drawn, examples))?;
    let tables = [&examples, &samples].map(|rows| rows.as_table(&setting.layout));
    let classes = match &data.population {
        Population::Points(x, _) => Classes::of(x, data.labels.as_deref(), &setting.layout),
        Population::Mixture(_) => None,
    };
    let classes = classes.map(|classes| classes.read_out(&setting.readout));
    if let Some(warning) = collapse::warning(tables.each_ref(), data.rows, classes, protocol) {
        notice(format!("warning: {warning}"));
    }
    if setting.layout.image.is_none() {
        let advice = collapse::advice(protocol);
        fidelity::warnings(tables.each_ref(), data.rows.min(count), &advice)
            .into_iter()
            .for_each(notice);
    }
    Ok(())
}
