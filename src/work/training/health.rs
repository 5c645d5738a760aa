//! Whether a fit has worked, judged against losses that are known.

use anyhow::Result;

use crate::ground::FailureKind;
use crate::ground::statistics::{deviation, mean};
use crate::ground::transfer::{download_f64, view};
use crate::model::{Energy, Positions};
use crate::work::config::{Rule, TrainConfig};

/// Losses on one and the same batch.
pub(super) struct Losses {
    pub before: f64,
    pub after: f64,
    /// Of independent Gaussians, which α and f_ext alone can make.
    pub gaussian: f64,
}

/// −Σ 1/(2 variance) over the oscillators.
pub(super) fn gaussian_loss(at: &Positions) -> f64 {
    let positions = download_f64(at.x.clone());
    let precisions: Vec<f64> =
        positions.chunks(at.len()).map(|own| deviation(own).powi(-2)).collect();
    // A sample's precision overstates the true one by this factor.
    let bias = (at.len() - 1) as f64 / (at.len() - 3) as f64;
    -0.5 * mean(&precisions) * precisions.len() as f64 / bias
}

fn advice(train: &TrainConfig) -> String {
    let or_delta = if train.rule == Rule::Cd1 { " or train.delta" } else { "" };
    format!(
        "Try a smaller train.rate (now {}){or_delta}, more train.steps, or a larger train.batch",
        train.rate
    )
}

impl Losses {
    /// Fails if the fit has diverged. `bath` is the size of the loss of a fit to the bath alone.
    pub fn check(&self, energy: &Energy, bath: f64, train: &TrainConfig) -> Result<()> {
        let Self { before, after, .. } = *self;
        let is_finite =
            energy.params().all(|(_, param)| view(param.val()).iter().all(|x| x.is_finite()));
        if is_finite && after.is_finite() && after < 100.0 * (before.abs() + bath) {
            return Ok(());
        }
        let message = format!(
            "training diverged: the loss went from {before:.3e} to {after:.3e}. {}, or else a larger process.earliest",
            advice(train)
        );
        Err(FailureKind::Unstable.because(message).into())
    }

    /// What is wrong, if the fit is clearly worse than something that the network could have been.
    pub fn complaint(&self) -> Option<String> {
        /// The share of a loss that the noise of Adam's last steps and of the batch may cost.
        const SLACK: f64 = 0.15;
        let known = [("the best Gaussian's", self.gaussian), ("its start's", self.before)];
        let (name, loss) =
            known.into_iter().find(|(_, loss)| self.after > loss + SLACK * loss.abs())?;
        Some(format!("its loss, {:.3e}, is worse than {name}, {loss:.3e}", self.after))
    }
}

/// One warning for all the complaints of a run.
pub(super) fn warning(complaints: &[String], train: &TrainConfig) -> Option<String> {
    let first = complaints.first()?;
    let others = match complaints.len() - 1 {
        0 => String::new(),
        more => format!("; and so in {more} more"),
    };
    Some(format!(
        "warning: training has not converged, so samples may be wrong: {first}{others}. {}",
        advice(train)
    ))
}
