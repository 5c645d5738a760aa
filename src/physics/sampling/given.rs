//! Known values, on which samples are conditioned.

use anyhow::Result;

use crate::ground::{FailureKind, require};
use crate::model::{Protocol, Readout};

/// For each case, its known oscillators and their positions.
pub(crate) struct Given(Vec<Vec<(usize, f32)>>);

impl Given {
    pub(super) fn new(protocol: &Protocol, cases: &[Vec<f32>]) -> Result<Self> {
        let Readout::Direct { shift, scale } = &protocol.setting().readout else {
            let message = "a latent model's oscillators are not pixels, so none can be held";
            return Err(FailureKind::Config.because(message).into());
        };
        require!(Data, !cases.is_empty(), "there is no case of given values");
        let of_case = |(index, case): (usize, &Vec<f32>)| {
            let (row, width) = (index + 1, case.len());
            require!(
                Data,
                width == shift.len(),
                "row {row} of the given values has {width} values, but the model has {}",
                shift.len()
            );
            let mut known = Vec::new();
            for (site, &value) in case.iter().enumerate().filter(|(_, value)| !value.is_nan()) {
                let is_constant = scale[site] == 0.0;
                require!(
                    Data,
                    value.is_finite() && (!is_constant || value == shift[site]),
                    "the value {value} given in row {row}, column {} is none that the model can make",
                    site + 1
                );
                known.push((
                    site,
                    if is_constant { 0.0 } else { (value - shift[site]) / scale[site] },
                ));
            }
            Ok(known)
        };
        Ok(Self(cases.iter().enumerate().map(of_case).collect::<Result<_>>()?))
    }

    /// Samples take the cases in turn.
    pub(super) fn of_sample(&self, sample: usize) -> &[(usize, f32)] {
        &self.0[sample % self.0.len()]
    }
}
