//! Training over all times at once, in rounds that each end with a checkpoint. It serves whatever
//! the slices have in common. All that is learned is one array, so an update is one pass.

mod adam;
mod lines;
pub(super) mod shared;

use std::fmt;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use burn::lr_scheduler::module_lr_scheduler::ModuleLearningRate;
use burn::module::{Module, Param};
use burn::optim::{GradientsParams, ModuleOptimizer};
use burn::tensor::Tensor;
use burn::train::{InferenceStep, TrainOutput, TrainStep};

use super::curves;
use super::learner::{Epoch, Loss, Session};
use super::log::RoundRow;
use super::optimiser::Section;
use super::{Forward, RunDir};
use crate::ground::progress::{Progress, notice};
use crate::ground::transfer::{upload, view};
use crate::model::Energy;
use crate::physics::rules::Batch;
use adam::AdamMoments;

/// Updates between checkpoints. The rate rises over the first round.
const ROUND: usize = 100;
/// The checkpoints that are kept.
const KEPT: usize = 2;

/// The array that is learned, and the two moments that Adam keeps of it.
pub(super) type Arrays = [Vec<f32>; 3];

/// How the knobs of every slice follow from one array, and how that array learns.
pub(super) trait Reparameterisation: Send + Sync {
    /// Names the stage in messages and in the run directory.
    fn name(&self) -> &'static str;
    fn sections(&self) -> Vec<Section>;
    /// Adam's. The second is short, because a gradient changes as its knob finds its place.
    fn betas(&self) -> [f32; 2] {
        [0.9, 0.99]
    }
    /// The rule's gradient, through the chain rule. `None` after a failure.
    fn gradient(&self, values: Tensor<1>, batch: Batch) -> Option<Tensor<1>>;
    fn loss(&self, values: Tensor<1>, batch: Batch) -> Loss;
    /// Keeps, after each update, what the sections' bounds cannot.
    fn constrain(&self, values: Tensor<1>) -> Tensor<1> {
        values
    }
    /// Fails if training has diverged.
    fn check(&self, values: Tensor<1>, loss: f64) -> Result<()>;
    /// Returns the checksum.
    fn save(&self, path: &Path, arrays: [&[f32]; 3]) -> Result<String>;
    fn load(&self, path: &Path, checksum: &str) -> Result<Arrays>;
}

/// What a stage has learned.
pub(super) struct Learned {
    pub slices: Vec<Energy>,
    pub losses: Vec<f64>,
}

/// One stage on its way through the learner.
#[derive(Clone)]
pub(super) struct Rounds {
    pub form: Arc<dyn Reparameterisation>,
    pub session: Arc<Session>,
    pub examples: Forward,
    pub validation: Forward,
    pub steps: usize,
    /// Whether measurements are dear.
    pub is_external: bool,
}

#[derive(Clone)]
struct Form(Arc<dyn Reparameterisation>, Arc<Session>);

impl fmt::Debug for Form {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0.name())
    }
}

/// The model of burn's learner.
#[derive(Module, Debug)]
struct Knobs {
    values: Param<Tensor<1>>,
    #[module(skip)]
    form: Form,
}

impl Rounds {
    /// Trains from wherever the run left off. Returns the array, and the first and the last round's loss.
    pub fn train(
        &self,
        run: &RunDir,
        start: impl FnOnce() -> Vec<f32>,
        after_round: &dyn Fn(Tensor<1>) -> Result<()>,
        show_progress: bool,
    ) -> Result<(Tensor<1>, [f64; 2])> {
        let (name, mut log) = (self.form.name(), run.rounds(self.form.name()));
        let path_of = |round: usize| run.round_checkpoint(name, round);
        let mut restored =
            log.restore([1, KEPT], path_of, |path, row| self.form.load(path, &row.checksum));
        let (mut values, moments) =
            self.on_device(restored.pop().unwrap_or_else(|| at_rest(start())));
        let done = log.rows.last().map_or(0, |row| row.steps);
        if show_progress && done > 0 {
            notice(format!("resuming after {done} of {} steps of the {name}", self.steps));
        }
        let examples = self.steps.saturating_sub(done) * self.examples.batch;
        let progress =
            Arc::new(Progress::new(&format!("training the {name}"), examples, show_progress));
        let watched = self.validation.held_out();
        for first in (done..self.steps).step_by(ROUND) {
            let (last, round) = (self.steps.min(first + ROUND), log.rows.len());
            progress.describe(
                log.rows.last().map_or(String::new(), |row| format!("loss {:.4e}", row.loss)),
            );
            if !self.is_external {
                let wanted = [first].into_iter().chain((last == self.steps).then_some(last - 1));
                self.session.curve.begin(watched.clone(), first..last, wanted.collect());
            }
            let row: RoundRow;
            (values, row) = self
                .round(values, &moments, first..last, &path_of(round), &progress)
                .with_context(|| format!("step {last} of the {name}"))?;
            after_round(values.clone())?;
            curves::append(run.path(), (name, None), &self.session.curve.end(&[(last, row.loss)]))?;
            log.extend([row])?;
            if let Some(old) = round.checked_sub(KEPT) {
                let _ = std::fs::remove_file(path_of(old));
            }
        }
        let losses =
            [log.rows.first(), log.rows.last()].map(|row| row.map_or(f64::NAN, |row| row.loss));
        Ok((values, losses))
    }

    /// For benchmarks: the first round, with its checkpoint.
    pub fn first_round(&self, start: Vec<f32>, steps: usize, checkpoint: &Path) -> Result<()> {
        let (values, moments) = self.on_device(at_rest(start));
        let progress = Arc::new(Progress::new("", 0, false));
        self.round(values, &moments, 0..steps, checkpoint, &progress).map(drop)
    }

    fn on_device(&self, arrays: Arrays) -> (Tensor<1>, AdamMoments) {
        let (device, length) = (self.session.kernels[0].device(), arrays[0].len());
        let [values, first, second] = arrays.map(|array| upload(array, [length], device));
        (values, AdamMoments::new([first, second]))
    }

    fn round(
        &self,
        values: Tensor<1>,
        moments: &AdamMoments,
        steps: Range<usize>,
        checkpoint: &Path,
        progress: &Arc<Progress>,
    ) -> Result<(Tensor<1>, RoundRow)> {
        let falling = |step: usize| 1.0 - step as f64 / self.steps as f64;
        let warms_up = steps.start == 0 && steps.end < self.steps;
        let epoch = Epoch {
            examples: &self.examples,
            steps: steps.clone(),
            validation: (&self.validation, 1),
            rates: [if warms_up { 0.01 } else { falling(steps.start) }, falling(steps.end)],
            checkpoint: None,
            progress,
        };
        let optimiser = moments.optimiser(
            self.form.sections(),
            self.form.betas(),
            &self.session.kernels[0],
            steps.start,
        );
        let knobs = Knobs {
            values: Param::from_tensor(values),
            form: Form(self.form.clone(), self.session.clone()),
        };
        let (knobs, loss) = self.session.launch(knobs, optimiser, epoch)?;
        self.form.check(knobs.values(), loss)?;
        let moments = Vec::from_iter(moments.lock().iter().cloned().map(view));
        let checksum =
            self.form.save(checkpoint, [&view(knobs.values()), &moments[0], &moments[1]])?;
        Ok((knobs.values(), RoundRow { steps: steps.end, loss, checksum }))
    }
}

fn at_rest(values: Vec<f32>) -> Arrays {
    let zeros = vec![0.0; values.len()];
    [values, zeros.clone(), zeros]
}

impl Knobs {
    fn values(&self) -> Tensor<1> {
        self.values.val().without_autodiff()
    }
}

impl TrainStep for Knobs {
    type Input = Batch;
    type Output = ();

    fn step(&self, batch: Batch) -> TrainOutput<()> {
        self.form.1.curve.watch(&batch, |batch| self.form.0.loss(self.values(), batch.clone()).0);
        let mut grads = GradientsParams::new();
        if let Some(gradient) = self.form.0.gradient(self.values(), batch) {
            grads.register(self.values.id, gradient);
        }
        TrainOutput { grads, item: () }
    }

    fn optimize(
        self,
        optimiser: &mut ModuleOptimizer,
        rate: ModuleLearningRate,
        grads: GradientsParams,
    ) -> Self {
        let Self { values, form } = optimiser.step(rate, self, grads);
        Self {
            values: values.map(|values| form.0.constrain(values.without_autodiff()).autodiff()),
            form,
        }
    }
}

impl InferenceStep for Knobs {
    type Input = Batch;
    type Output = Loss;

    fn step(&self, batch: Batch) -> Loss {
        self.form.0.loss(self.values(), batch)
    }
}
