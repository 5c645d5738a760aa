//! Pictures, as PNG. The font is built in.

mod canvas;
mod chart;
mod field;
mod images;
mod plots;
mod points;

use anyhow::Result;
use nalgebra::DMatrix;

use crate::model::SampleLayout;
pub(crate) use canvas::{Area, render};
pub(crate) use chart::{Axis, Line, lines};
pub(crate) use field::Field;
pub(crate) use images::{Mosaic, mosaic};
pub(crate) use points::Cloud;

/// The picture that suits the samples: a sheet of images, or a cloud of points with its marginals.
pub(crate) fn of_samples(samples: &DMatrix<f32>, layout: &SampleLayout) -> Result<Vec<u8>> {
    match layout.image_side {
        Some(side) => {
            let columns = (samples.ncols() - 1).isqrt() + 1;
            canvas::encode(
                &Mosaic::first(samples, side, [columns; 2])
                    .picture((900 / (columns * side)).clamp(1, 8)),
            )
        }
        None => points::overview(samples, layout),
    }
}
