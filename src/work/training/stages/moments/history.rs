//! The rounds that have been judged, with their checkpoints. What comes next follows from the log
//! alone, so a resumed run takes the same course.

use std::path::PathBuf;

use anyhow::Result;

use super::NAME;
use crate::ground::progress::notice;
use crate::model::Named;
use crate::work::training::checkpoint::{Arrays, checksum};
use crate::work::training::curves::{self, Point};
use crate::work::training::log::{Log, RoundRow};
use crate::work::training::{RunDir, Schedule};

pub(super) struct History<'a> {
    run: &'a RunDir,
    /// The first row is the start's, and needs no checkpoint.
    pub log: Log<RoundRow>,
    start: Schedule,
}

impl<'a> History<'a> {
    /// As far as its checkpoints are intact.
    pub fn read(run: &'a RunDir, start: Schedule) -> Self {
        let mut history = Self { run, log: run.rounds(NAME), start };
        while let Some(row) =
            [history.best(), history.next()].into_iter().find(|&row| history.load(row).is_err())
        {
            let path = history.path(row);
            notice(format!("warning: {} is damaged, so its rounds run again", path.display()));
            history.log.rows.truncate(row);
        }
        history
    }

    pub fn path(&self, row: usize) -> PathBuf {
        self.run.round_checkpoint(NAME, row)
    }

    /// On the host.
    pub fn load(&self, row: usize) -> Result<Schedule> {
        if row == 0 {
            return Ok(self.start.clone());
        }
        let arrays = Arrays::of_model(&self.start).load(&self.path(row))?;
        let arrays = arrays.checked(&self.log.rows[row].checksum)?;
        Ok(self.start.with_children(arrays.children().to_vec()))
    }

    /// The row with the least mismatch.
    pub fn best(&self) -> usize {
        let rows = &self.log.rows;
        (0..rows.len()).min_by(|&a, &b| rows[a].loss.total_cmp(&rows[b].loss)).unwrap_or(0)
    }

    /// The first rounds are noisy, and may well be twice as far off as the start.
    fn has_run_away(&self, row: &RoundRow) -> bool {
        row.loss > 3.0 * self.log.rows[0].loss.max(0.0) + 0.3
    }

    pub fn runaways(&self) -> usize {
        self.log.rows.iter().filter(|row| self.has_run_away(row)).count()
    }

    /// The row to go on from.
    pub fn next(&self) -> usize {
        match self.log.rows.last() {
            Some(last) if !self.has_run_away(last) => self.log.rows.len() - 1,
            _ => self.best(),
        }
    }

    /// Logs a schedule whose checkpoint is written, and removes all others but the best and the one before.
    pub fn add(
        &mut self,
        steps: usize,
        loss: f64,
        schedule: &Schedule,
        is_held_out: bool,
    ) -> Result<()> {
        curves::append(
            self.run.path(),
            (NAME, None),
            &[Point::of_validation(steps, loss)],
            is_held_out,
        )?;
        self.log.extend([RoundRow { steps, loss, checksum: checksum(schedule) }])?;
        for old in (1..self.log.rows.len().saturating_sub(2)).filter(|&row| row != self.best()) {
            let _ = std::fs::remove_file(self.path(old));
        }
        Ok(())
    }
}
