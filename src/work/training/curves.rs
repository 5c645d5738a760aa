//! A run's training and validation curves: curves.csv and curves.png.

use std::collections::BTreeMap;
use std::io::Write;
use std::ops::Range;
use std::path::Path;
use std::sync::{Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result};
use burn::tensor::Tensor;
use serde::{Deserialize, Serialize};

use crate::files::formats::atomic;
use crate::ground::FailureKind;
use crate::ground::transfer::download_f64;
use crate::physics::rules::Batch;
use crate::work::figures::{Axis, Series, lines, render};

const TABLE: &str = "curves.csv";
const PICTURE: &str = "curves.png";

/// The losses of one launch.
#[derive(Default)]
pub(super) struct Curve {
    points: Vec<Point>,
    is_held_out: bool,
}

/// The losses after some updates.
#[derive(Clone, Copy)]
struct Point {
    step: usize,
    /// On the step's own examples. A device is not asked for it.
    training: Option<f64>,
    /// On one fixed batch.
    validation: f64,
}

/// Takes the losses at a few steps of a launch. They stay on the device until its end.
#[derive(Default)]
pub(super) struct Recorder(Mutex<Option<Recording>>);

struct Recording {
    validation: Batch,
    is_held_out: bool,
    /// The steps that are still to come.
    steps: Range<usize>,
    wanted: Vec<usize>,
    losses: Vec<(usize, Tensor<1>)>,
}

impl Recorder {
    fn lock(&self) -> MutexGuard<'_, Option<Recording>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn begin(
        &self,
        (validation, is_held_out): (Batch, bool),
        steps: Range<usize>,
        wanted: Vec<usize>,
    ) {
        *self.lock() =
            Some(Recording { validation, is_held_out, steps, wanted, losses: Vec::new() });
    }

    /// Before each update.
    pub fn watch(&self, batch: &Batch, loss: impl Fn(&Batch) -> Tensor<1>) {
        if batch.shard == 0
            && let Some(Recording { validation, steps, wanted, losses, .. }) = &mut *self.lock()
            && let Some(step) = steps.next().filter(|step| wanted.contains(step))
        {
            losses.push((step, Tensor::cat(vec![loss(batch), loss(validation)], 0)));
        }
    }

    /// If nothing was recorded, the curve is of the validation losses that are `known`, by step.
    pub fn end(&self, known: &[(usize, f64)]) -> Curve {
        let recording = self.lock().take().filter(|own| !own.losses.is_empty());
        let Some(Recording { losses, is_held_out, .. }) = recording else {
            let point = |&(step, validation): &_| Point { step, training: None, validation };
            return Curve { points: known.iter().map(point).collect(), is_held_out: false };
        };
        let (steps, losses): (Vec<usize>, Vec<Tensor<1>>) = losses.into_iter().unzip();
        let point = |(step, both): (usize, &[f64])| Point {
            step,
            training: Some(both[0]),
            validation: both[1],
        };
        let losses = download_f64(Tensor::cat(losses, 0));
        Curve { points: steps.into_iter().zip(losses.chunks(2)).map(point).collect(), is_held_out }
    }
}

#[derive(Serialize, Deserialize)]
struct Row {
    stage: String,
    slice: Option<usize>,
    step: usize,
    training: Option<f32>,
    validation: f32,
    /// Whether the validation batch is of rows that training never sees.
    held_out: bool,
}

/// Rows are appended as they come, since a run may have thousands of slices. [`finish`] tidies them.
pub(super) fn append(
    run: &Path,
    (stage, slice): (&str, Option<usize>),
    curve: &Curve,
) -> Result<()> {
    let path = run.join(TABLE);
    let is_new = path.metadata().map_or(true, |file| file.len() == 0);
    // A kill may have left half a line.
    let mut csv = csv::WriterBuilder::new().has_headers(is_new).from_writer(if is_new {
        Vec::new()
    } else {
        vec![b'\n']
    });
    for &Point { step, training, validation } in &curve.points {
        csv.serialize(Row {
            stage: stage.to_owned(),
            slice,
            step,
            training: training.map(|own| own as f32),
            validation: validation as f32,
            held_out: curve.is_held_out,
        })?;
    }
    let file = std::fs::File::options().create(true).append(true).open(&path);
    let bytes = csv.into_inner()?;
    file.and_then(|mut file| file.write_all(&bytes))
        .with_context(|| FailureKind::File.because(format!("cannot write {}", path.display())))
}

/// Drops the rows that a resumed run has made again, and draws the picture.
pub(super) fn finish(run: &Path) -> Result<()> {
    let Ok(table) = csv::Reader::from_path(run.join(TABLE)) else { return Ok(()) };
    if run.join(PICTURE).exists() {
        return Ok(());
    }
    let (mut places, mut rows) = (BTreeMap::new(), Vec::new());
    for row in table.into_deserialize::<Row>().flatten() {
        match *places.entry((row.stage.clone(), row.slice, row.step)).or_insert(rows.len()) {
            place if place < rows.len() => rows[place] = row,
            _ => rows.push(row),
        }
    }
    atomic::write_with(&run.join(TABLE), |file| {
        let mut csv = csv::Writer::from_writer(file);
        rows.iter().try_for_each(|row| csv.serialize(row))?;
        Ok(csv.flush()?)
    })?;
    atomic::write(&run.join(PICTURE), picture(&rows)?)
}

/// A panel for each stage over all times, and for a few of the slices.
fn picture(rows: &[Row]) -> Result<Vec<u8>> {
    const SLICES: usize = 6;
    const ACROSS: usize = 3;
    let mut panels = Vec::new();
    for stage in rows.chunk_by(|a, b| a.stage == b.stage) {
        let all = Vec::from_iter(stage.chunk_by(|a, b| a.slice == b.slice));
        let shown = all.len().min(SLICES);
        panels.extend((0..shown).map(|index| all[index * (all.len() - 1) / (shown - 1).max(1)]));
    }
    let (across, down) = (panels.len().clamp(1, ACROSS), panels.len().div_ceil(ACROSS).max(1));
    render([(560 * across).max(800) as u32, 460 * down as u32], |area| {
        area.split_evenly((down, across)).iter().zip(panels).try_for_each(|(area, rows)| {
            let line = |name: &str, loss: fn(&Row) -> Option<f32>| {
                Series::new(
                    name,
                    rows.iter().filter_map(|row| Some((row.step as f64, loss(row)?.into()))),
                )
            };
            let fixed = if rows[0].held_out { "held-out rows" } else { "fixed validation batch" };
            let title =
                rows[0].slice.map_or(rows[0].stage.clone(), |slice| format!("slice {slice}"));
            let series = [
                line("training batch", |row| row.training),
                line(fixed, |row| Some(row.validation)),
            ];
            lines(area, &title, [Axis::linear("updates"), Axis::linear("loss")], &series)
        })
    })
}
