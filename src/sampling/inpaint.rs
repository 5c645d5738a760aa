//! Known values, which hold their oscillators while the others run free.

use anyhow::{Context, Result, bail, ensure};
use nalgebra::DMatrix;

use crate::network::{Protocol, Readout};

pub(crate) struct Given {
    /// One case per column, in the oscillators' units, with NaN where the value is not known.
    targets: DMatrix<f32>,
}

impl Given {
    /// `values` has one case per column. `mask` is 1 where a value is known, for all or each case.
    pub fn new(protocol: &Protocol, values: &DMatrix<f32>, mask: &DMatrix<f32>) -> Result<Self> {
        let Readout::Direct { shift, scale } = &protocol.setting().readout else {
            bail!("a latent model's oscillators are not pixels, so none can be held");
        };
        for (flag, width) in [("--given", values.nrows()), ("--mask", mask.nrows())] {
            ensure!(
                width == shift.len(),
                "{flag} has {width} values a row, but the model has {}",
                shift.len()
            );
        }
        let cases = values.ncols();
        ensure!(
            [1, cases].contains(&mask.ncols()),
            "--mask has {} rows; it needs 1, or the {cases} of --given",
            mask.ncols()
        );
        ensure!(
            mask.iter().all(|&m| m == 0.0 || m == 1.0),
            "--mask must hold only 1 (known) and 0 (free)"
        );
        let known = |site: usize, case: usize| mask[(site, case % mask.ncols())] == 1.0;
        let mut targets = DMatrix::from_element(shift.len(), cases, f32::NAN);
        for (case, site) in
            (0..cases).flat_map(|case| (0..shift.len()).map(move |site| (case, site)))
        {
            if known(site, case) {
                let value = values[(site, case)];
                ensure!(
                    value.is_finite(),
                    "--given has {value} in row {}, column {}, which --mask calls known",
                    case + 1,
                    site + 1
                );
                targets[(site, case)] =
                    if scale[site] == 0.0 { 0.0 } else { (value - shift[site]) / scale[site] };
            }
        }
        Ok(Self { targets })
    }

    /// Samples take the cases in turn.
    pub(super) fn targets(&self, sample: usize) -> &[f32] {
        let width = self.targets.nrows();
        &self.targets.as_slice()[sample % self.targets.ncols() * width..][..width]
    }

    /// Bayes' rule for the mode, taking each cluster as an isotropic Gaussian.
    pub(super) fn posterior(
        &self,
        sample: usize,
        protocol: &Protocol,
        prior: &[f32],
    ) -> Result<Vec<f32>> {
        if prior.len() == 1 {
            return Ok(prior.to_vec());
        }
        let (centres, variance) = protocol.setting().modes.centres.as_ref().context(
            "the protocol has modes but no `mode_centres`, so the mode cannot be drawn given the known values",
        )?;
        let log_odds = centres.column_iter().zip(prior).map(|(centre, prior)| {
            let gaps = centre
                .iter()
                .zip(self.targets(sample))
                .map(|(centre, target)| (centre - target).powi(2));
            prior.ln() - gaps.filter(|gap| !gap.is_nan()).sum::<f32>() / (2.0 * variance.max(1e-6))
        });
        let log_odds: Vec<f32> = log_odds.collect();
        let highest = log_odds.iter().copied().fold(f32::MIN, f32::max);
        Ok(log_odds.iter().map(|odds| (odds - highest).exp()).collect())
    }
}
