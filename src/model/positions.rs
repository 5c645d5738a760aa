use anyhow::Result;
use burn::tensor::Tensor;

use crate::ground::require;

/// A batch of states of the network, one per column.
#[derive(Clone, Debug)]
pub struct Positions {
    pub(crate) x: Tensor<2>,
    /// Which [bank](super::Topology::banks) of knobs each column feels.
    pub(crate) banks: Vec<u32>,
}

impl Positions {
    /// Positions of shape `[oscillators, batch]`, all in the first mode.
    pub fn new(x: Tensor<2>) -> Self {
        Self { banks: vec![0; x.dims()[1]], x }
    }

    /// The same positions, each column in a mode of its own.
    pub fn in_modes(self, modes: Vec<u32>) -> Result<Self> {
        let batch = self.len();
        require!(Config, modes.len() == batch, "{} modes for {batch} states", modes.len());
        Ok(Self { banks: modes, ..self })
    }

    /// The positions: `[oscillators, batch]`.
    pub fn x(&self) -> &Tensor<2> {
        &self.x
    }

    /// The mode of each column or, on a [stacked](super::Topology::is_stacked) network, its slice.
    pub fn modes(&self) -> &[u32] {
        &self.banks
    }

    /// Other positions in the same modes. `x` may hold several copies of the batch side by side.
    pub(crate) fn moved_to(&self, x: Tensor<2>) -> Self {
        Self { banks: self.banks.repeat(x.dims()[1] / self.len()), x }
    }

    pub(crate) fn len(&self) -> usize {
        self.banks.len()
    }

    /// The batch in pieces of at most `width` columns.
    pub(crate) fn split(&self, width: usize) -> impl Iterator<Item = Self> {
        self.banks.chunks(width).enumerate().map(move |(index, banks)| Self {
            x: columns(&self.x, index * width, banks.len()),
            banks: banks.to_vec(),
        })
    }
}

/// Some columns of a batch. To take all of them costs nothing.
pub(crate) fn columns(batch: &Tensor<2>, first: usize, count: usize) -> Tensor<2> {
    if count == batch.dims()[1] { batch.clone() } else { batch.clone().narrow(1, first, count) }
}
