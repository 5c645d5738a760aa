//! Working memory that is used again, because fresh pages would take a third of a step.

use std::ops::Deref;
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::lanes::Line;

/// Buffers by their size, in steps of a quarter of a power of two.
pub(super) struct Spare(Vec<Mutex<Vec<Vec<Line>>>>);

/// Lines with any contents, which go back when dropped.
pub(super) struct Loan<'a> {
    home: &'a Mutex<Vec<Vec<Line>>>,
    lines: Vec<Line>,
    length: usize,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Spare {
    pub fn new() -> Self {
        Self((0..4 * usize::BITS + 8).map(|_| Mutex::default()).collect())
    }

    pub fn take(&self, length: usize) -> Loan<'_> {
        let shift = length.max(4).ilog2() - 2;
        let quarters = length.max(4).div_ceil(1 << shift);
        let home = &self.0[4 * shift as usize + quarters];
        let found = lock(home).pop();
        Loan {
            home,
            lines: found.unwrap_or_else(|| vec![Line::default(); quarters << shift]),
            length,
        }
    }
}

impl Loan<'_> {
    pub fn rows<const D: usize>(&mut self) -> &mut [[Line; D]] {
        self.lines[..self.length].as_chunks_mut().0
    }
}

impl Drop for Loan<'_> {
    fn drop(&mut self) {
        lock(self.home).push(std::mem::take(&mut self.lines));
    }
}

impl Deref for Loan<'_> {
    type Target = [Line];

    fn deref(&self) -> &[Line] {
        &self.lines[..self.length]
    }
}
