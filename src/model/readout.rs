use nalgebra::{DMatrix, DVector};

use super::Setting;

/// The fixed map from the oscillators' final positions to the data's units.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Readout {
    /// data = shift + scale · x, value by value.
    Direct { shift: Vec<f32>, scale: Vec<f32> },
    /// data = offset + matrix · x. The oscillators hold a code; `matrix` is values × oscillators.
    Linear { offset: DVector<f32>, matrix: DMatrix<f32> },
}

impl Readout {
    pub fn uniform(width: usize, shift: f32, scale: f32) -> Self {
        Self::Direct { shift: vec![shift; width], scale: vec![scale; width] }
    }

    /// The number of values in one sample.
    pub fn width(&self) -> usize {
        match self {
            Self::Direct { shift, .. } => shift.len(),
            Self::Linear { offset, .. } => offset.len(),
        }
    }

    /// Positions to data, one sample per column.
    pub fn apply(&self, mut positions: DMatrix<f32>) -> DMatrix<f32> {
        match self {
            Self::Direct { shift, scale } => {
                for column in positions.as_mut_slice().chunks_exact_mut(shift.len()) {
                    for ((x, shift), scale) in column.iter_mut().zip(shift).zip(scale) {
                        *x = shift + scale * *x;
                    }
                }
                positions
            }
            Self::Linear { offset, matrix } => {
                let columns: Vec<_> =
                    positions.column_iter().map(|x| offset + matrix * x).collect();
                DMatrix::from_columns(&columns)
            }
        }
    }
}

/// value = shift + scale · x, for one column.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Affine {
    pub shift: f64,
    pub scale: f64,
}

impl Affine {
    pub fn value(self, x: f64) -> f64 {
        self.shift + self.scale * x
    }

    /// A constant column lies at 0.
    pub fn position(self, value: f64) -> f32 {
        if self.scale == 0.0 { 0.0 } else { ((value - self.shift) / self.scale) as f32 }
    }
}

impl Setting {
    /// What each oscillator's position stands for, unless the oscillators hold a latent code.
    pub fn axes(&self) -> Option<Vec<Affine>> {
        let Readout::Direct { shift, scale } = &self.readout else { return None };
        let axis =
            |(&shift, &scale): (&f32, &f32)| Affine { shift: shift.into(), scale: scale.into() };
        Some(shift.iter().zip(scale).map(axis).collect())
    }
}
