//! The stage in which the device learns from its own runs. docs/moments.md describes it.

mod newton;
mod rule;

use std::sync::Arc;

use anyhow::{Context, Result};

use super::{Learned, Stage};
use crate::ground::progress::{Progress, notice};
use crate::ground::random::{Key, Purpose};
use crate::ground::require;
use crate::model::{Named, Parameter, Protocol, Role, Setting};
use crate::physics::rules::moments::{Fisher, tune};
use crate::work::training::checkpoint::{Arrays, checksum};
use crate::work::training::curves::{self, Point};
use crate::work::training::learner::{Course, Descent, Epoch, Keeps, Session};
use crate::work::training::log::{Log, RoundRow};
use crate::work::training::optimiser::Pace;
use crate::work::training::{Batches, RunDir, Schedule, Trainer};
use rule::Matching;

const NAME: &str = "moments";
/// How often the model is judged and saved.
const CHECKS: usize = 8;

pub(super) struct Moments;

/// Whether the stage turns this knob.
fn turns(trainer: &Trainer, parameter: &Parameter) -> bool {
    matches!(parameter.role, Role::Paper(_) | Role::Linear)
        && trainer.plan(1.0).rate(parameter) > 0.0
}

impl Moments {
    pub fn new(trainer: &Trainer) -> Result<Self> {
        let parameters = trainer.topology.parameters();
        require!(
            Config,
            parameters.iter().any(|parameter| turns(trainer, parameter)),
            "moments.rounds: moment matching turns the knobs that learn and enter the energy linearly, and this network has none. It leaves pools, and the α and f_ext that they drive, as they are"
        );
        let is_left = |parameter: &&Parameter| {
            !turns(trainer, parameter) && trainer.plan(1.0).rate(parameter) > 0.0
        };
        let left = parameters.iter().filter(is_left).map(|knob| format!("`{}`", knob.name()));
        let pools = trainer.config.has_pools().then(|| "the pools".to_owned());
        let left = Vec::from_iter(left.chain(pools)).join(", ");
        if !left.is_empty() {
            notice(format!(
                "note: moment matching turns only knobs that are known to enter linearly, so it leaves out {left}"
            ));
        }
        Ok(Self)
    }
}

/// From the log: the best row, the row to go on from, and how often the rounds have run away.
fn standing(rows: &[RoundRow]) -> (usize, usize, i32) {
    let has_run_away = |row: &&RoundRow| row.loss > 1.5 * rows[0].loss.max(0.0) + 0.1;
    let best = (0..rows.len()).min_by(|&a, &b| rows[a].loss.total_cmp(&rows[b].loss)).unwrap_or(0);
    let next = if rows.last().filter(has_run_away).is_some() { best } else { rows.len() - 1 };
    (best, next, rows.iter().filter(has_run_away).count() as i32)
}

impl Stage for Moments {
    fn connect(&self, trainer: &mut Trainer) -> Result<()> {
        trainer.keep_one_device(NAME);
        trainer.connect(trainer.topology.clone(), 1)
    }

    fn train(
        &self,
        trainer: &mut Trainer,
        run: &RunDir,
        start: Option<Protocol>,
    ) -> Result<Learned> {
        let mut start = start.context("moment matching needs a model to start from")?;
        if let Some(origin) = trainer.origin.as_ref().filter(|_| !trainer.is_refitted()) {
            let Setting { matched_at, class_bias, .. } = Setting::clone(origin.setting());
            start = start.changed(|setting| {
                (setting.matched_at, setting.class_bias) = (matched_at, class_bias)
            });
        }
        let shared = trainer.lines.take();
        let (config, plans, device) =
            (&trainer.config, trainer.plans(), trainer.kernels().device());
        let (rounds, runs) = (config.moments.rounds, config.moments.runs);
        let first =
            shared.unwrap_or_else(|| Schedule::new(start.slices(), &plans, None, None, device));
        let first = first.projected();
        let sites = trainer.topology.oscillators();
        // Runs are dear on a real device, and cost next to nothing on a small simulated one.
        let least = if trainer.is_external() { 16 } else { (4096 / sites).max(256) };
        let judged = (rounds * runs / (6 * CHECKS)).clamp(least, 8192);
        let matching = Matching {
            setting: Setting::clone(start.setting()),
            backend: trainer.backend,
            interrupt: trainer.interrupt.clone(),
            runs: [runs, judged],
            rate: config.moments.rate,
        };
        let [fitted, held_out] = trainer.data.split();
        let key = Key::new(config.train.seed).named(NAME);
        let batch = Fisher::sizes().iter().sum::<usize>()
            + (4 * runs).clamp(128, tune("ND", 512.0) as usize);
        let examples = trainer.batches(&plans, key.of(Purpose::Training), batch * plans.len(), 1);
        let validation = trainer.batches(&plans[..1], key.of(Purpose::Validation), 4096, 1);
        let mut course = Course {
            session: Session::new(trainer, |knob| turns(trainer, knob), || trainer.rule()),
            examples: Batches { data: fitted, ..examples },
            validation: Batches { data: held_out, ..validation },
            steps: rounds,
            pace: Pace::Falling,
            descent: Descent::Newton(Arc::new(matching.clone())),
        };
        // A warm start may break this run's limits, and then only its projection can be kept.
        let start = if trainer.is_refitted() { start } else { matching.protocol(&first) };

        let (mut log, path_of) = (run.rounds(NAME), |row: usize| run.round_checkpoint(NAME, row));
        let load = |rows: &[RoundRow], row: usize| match row {
            0 => Ok(first.clone()),
            _ => {
                let arrays =
                    Arrays::of_model(&first).load(&path_of(row))?.checked(&rows[row].checksum)?;
                anyhow::Ok(first.with_children(arrays.children().to_vec()).moved_to(device))
            }
        };
        while !log.rows.is_empty() {
            let (best, next, _) = standing(&log.rows);
            let Some(row) = [best, next].into_iter().find(|&row| load(&log.rows, row).is_err())
            else {
                break;
            };
            notice(format!(
                "warning: {} is damaged, so its rounds are run again",
                path_of(row).display()
            ));
            log.rows.truncate(row);
        }
        let done = log.rows.last().map_or(0, |row| row.steps);
        if trainer.show_progress && done > 0 {
            notice(format!("resuming after {done} of {rounds} rounds of moment matching"));
        }
        let remaining = rounds.saturating_sub(done) * course.examples.batch;
        let progress =
            Arc::new(Progress::new("matching moments", remaining, trainer.show_progress));
        let is_held_out = !Arc::ptr_eq(&course.validation.data, &course.examples.data);
        let record = |log: &mut Log<RoundRow>, steps, loss, schedule: &Schedule| {
            curves::append(
                run.path(),
                (NAME, None),
                &[Point::of_validation(steps, loss)],
                is_held_out,
            )?;
            log.extend([RoundRow { steps, loss, checksum: checksum(schedule) }])
        };
        if log.rows.is_empty() {
            let data = course.validation.batch(0, 0);
            let loss = course
                .session
                .with(0, &first.energy(), |_, on| matching.mismatch(&start, on, &data))?;
            record(&mut log, 0, loss.min(1e30), &first)?;
        }
        let length = rounds.div_ceil(CHECKS);
        for begin in (done..rounds).step_by(length) {
            let ((best, next, failures), end) = (standing(&log.rows), rounds.min(begin + length));
            progress.describe(format!("mismatch {:.3}", log.rows[best].loss));
            let rate = matching.rate * 0.25f64.powi(failures);
            course.descent = Descent::Newton(Arc::new(Matching { rate, ..matching.clone() }));
            let epoch = Epoch {
                steps: begin..end,
                saved: None,
                validation_batches: 1,
                watch: None,
                checkpoint: &path_of(log.rows.len()),
                keeps: Keeps::Model,
                progress: &progress,
            };
            let outcome = course.launch(load(&log.rows, next)?, epoch);
            let outcome = outcome.with_context(|| format!("round {end} of moment matching"))?;
            record(&mut log, end, outcome.loss, &outcome.schedule)?;
            let best = standing(&log.rows).0;
            for old in (1..log.rows.len().saturating_sub(2)).filter(|&row| row != best) {
                let _ = std::fs::remove_file(path_of(old));
            }
        }
        drop(progress);

        let (best, _, failures) = standing(&log.rows);
        if failures > 0 {
            notice(
                "warning: moment matching ran away, and went back to its best round at a lower rate. A device with mass needs a process.duration of at least 4 τ · mass / friction for it",
            );
        }
        let [before, after] = [0, best].map(|row| log.rows[row].loss.max(0.0));
        if best == 0 {
            notice(format!(
                "note: no round of moment matching brought the samples' moments closer to the data's than the start's mismatch of {before:.3} nats, so the start is kept"
            ));
            return Ok(Learned { model: Some(start), losses: Vec::new() });
        }
        if trainer.show_progress {
            let rows = if is_held_out { "held-out data" } else { "the data" };
            notice(format!(
                "moment matching took the mismatch between {judged} fresh runs and {rows} from {before:.3} to {after:.3} nats, at round {} of {rounds}",
                log.rows[best].steps
            ));
        }
        if !start.is_matched() {
            start.save(run.before_moments())?;
        }
        let model = matching.protocol(&load(&log.rows, best)?);
        Ok(Learned {
            model: Some(model.changed(|setting| setting.matched_at = Some(setting.stretch))),
            losses: Vec::new(),
        })
    }
}
