use nalgebra::DMatrix;

use super::Tally;

/// Samples in the data's units.
#[derive(Clone, Debug)]
pub struct Samples {
    /// One sample per column.
    pub(crate) values: DMatrix<f32>,
    pub(crate) tally: Tally,
}

impl Samples {
    /// The samples, one slice each.
    pub fn rows(&self) -> impl ExactSizeIterator<Item = &[f32]> {
        self.values.as_slice().chunks_exact(self.values.nrows())
    }

    /// How many trajectories escaped to infinity and were drawn again.
    pub fn escaped(&self) -> usize {
        self.tally.escaped
    }
}
