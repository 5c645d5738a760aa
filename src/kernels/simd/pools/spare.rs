//! Working memory that is used again, because fresh pages would take a third of a step.

use std::ops::{Deref, DerefMut};
use std::sync::{Mutex, PoisonError};

use super::lanes::Line;

#[derive(Default)]
pub(super) struct Spare(Mutex<Vec<Vec<Line>>>);

/// Lines with any contents, which go back when dropped.
pub(super) struct Loan<'a> {
    owner: &'a Spare,
    lines: Vec<Line>,
    length: usize,
}

impl Spare {
    pub fn take(&self, length: usize) -> Loan<'_> {
        let size = length.next_power_of_two();
        let mut free = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let found = free.iter().rposition(|lines| lines.len().next_power_of_two() == size);
        let mut lines = found.map_or_else(Vec::new, |index| free.remove(index));
        drop(free);
        if lines.len() < length {
            lines = vec![Line::default(); length];
        }
        Loan { owner: self, lines, length }
    }
}

impl Drop for Loan<'_> {
    fn drop(&mut self) {
        let lines = std::mem::take(&mut self.lines);
        self.owner.0.lock().unwrap_or_else(PoisonError::into_inner).push(lines);
    }
}

impl Deref for Loan<'_> {
    type Target = [Line];

    fn deref(&self) -> &[Line] {
        &self.lines[..self.length]
    }
}

impl DerefMut for Loan<'_> {
    fn deref_mut(&mut self) -> &mut [Line] {
        &mut self.lines[..self.length]
    }
}
