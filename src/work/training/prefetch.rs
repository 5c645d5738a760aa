//! The next batch, made by an idle thread while burn's learner does its own work on this one.

use std::sync::{Arc, Mutex, MutexGuard, TryLockError};

use crate::physics::rules::Batch;

type Recipe = Box<dyn FnOnce() -> Batch + Send>;

#[derive(Default)]
enum Next {
    #[default]
    Unknown,
    Ordered(Recipe),
    Ready(Box<Batch>),
}

#[derive(Clone, Default)]
pub(crate) struct Prefetch(Arc<Mutex<(usize, Next)>>);

impl Prefetch {
    /// Waits by helping, since the thread that holds the lock shares its work out.
    fn lock(&self) -> MutexGuard<'_, (usize, Next)> {
        loop {
            match self.0.try_lock() {
                Ok(guard) => return guard,
                Err(TryLockError::Poisoned(error)) => return error.into_inner(),
                Err(TryLockError::WouldBlock) => {
                    if rayon::yield_now() != Some(rayon::Yield::Executed) {
                        std::thread::yield_now();
                    }
                }
            }
        }
    }

    /// The batch of that step, if it has been made.
    pub fn take(&self, step: usize) -> Option<Batch> {
        match std::mem::take(&mut *self.lock()) {
            (own, Next::Ready(batch)) if own == step => Some(*batch),
            _ => None,
        }
    }

    pub fn order(&self, step: usize, recipe: impl FnOnce() -> Batch + Send + 'static) {
        *self.lock() = (step, Next::Ordered(Box::new(recipe)));
    }

    /// Lets another thread begin with the order, if there is one.
    pub fn begin(&self) {
        if rayon::current_num_threads() == 1 || !matches!(self.lock().1, Next::Ordered(_)) {
            return;
        }
        let shared = self.0.clone();
        rayon::spawn(move || {
            let Ok(mut guard) = shared.try_lock() else { return };
            guard.1 = match std::mem::take(&mut guard.1) {
                Next::Ordered(recipe) => Next::Ready(Box::new(recipe())),
                other => other,
            };
        });
    }
}
