//! Connects burn's learner to our progress bar. burn's own renderer prints every step to stdout.

use std::sync::Arc;
use std::sync::mpsc::Sender;

use burn::train::logger::{EvaluationProgressLogger, TrainingProgressLogger};
use burn::train::metric::MetricDefinition;
use burn::train::renderer::{
    EvaluationName, MetricState, MetricsRenderer, MetricsRendererEvaluation,
    MetricsRendererTraining,
};

use crate::ground::progress::Progress;

pub(super) struct Renderer {
    progress: Arc<Progress>,
    /// Receives the validation loss; the last value sent is the mean.
    losses: Sender<f64>,
    training: bool,
    batches: usize,
    /// Examples in each.
    batch: usize,
}

impl Renderer {
    pub fn new(progress: Arc<Progress>, losses: Sender<f64>, batch: usize) -> Self {
        Self { progress, losses, training: true, batches: 0, batch }
    }
}

impl MetricsRendererTraining for Renderer {
    fn update_train(&mut self, _: MetricState) {}

    fn update_valid(&mut self, state: MetricState) {
        if let MetricState::Numeric(_, Some(loss)) = state {
            let _ = self.losses.send(loss.current());
        }
    }
}

impl TrainingProgressLogger for Renderer {
    fn update_split(&mut self, batches: usize) {
        if self.training {
            self.progress.advance(self.batch * batches.saturating_sub(self.batches));
            self.batches = batches;
        }
    }

    fn end_split(&mut self) {
        self.training = false;
    }

    fn start(&mut self, _: usize, _: usize, _: Option<usize>, _: Option<&str>) {}
    fn update_epoch(&mut self, _: usize) {}
    fn start_split(&mut self, _: &str, _: usize) {}
    fn end(&mut self) {}
    fn log_event_training(&mut self, _: String) {}
}

impl MetricsRenderer for Renderer {
    fn manual_close(&mut self) {}
    fn register_metric(&mut self, _: MetricDefinition) {}
}

impl MetricsRendererEvaluation for Renderer {
    fn update_test(&mut self, _: EvaluationName, _: MetricState) {}
}

impl EvaluationProgressLogger for Renderer {
    fn start_global_progress(&mut self, _: usize) {}
    fn start_test(&mut self, _: &str, _: usize) {}
    fn update_test_progress(&mut self, _: usize) {}
    fn end_test(&mut self) {}
    fn end_global_progress(&mut self) {}
    fn log_event_evaluation(&mut self, _: String) {}
}
