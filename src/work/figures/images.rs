//! Sheets of small images, with ink dark.

use anyhow::Result;
use image::{Rgb, RgbImage};
use nalgebra::DMatrix;

use super::Area;
use super::canvas::blit;
use super::chart::{MARGIN, titled};

pub(crate) struct Mosaic {
    /// One image per column. NaN marks a pixel that is not known.
    images: DMatrix<f32>,
    side: usize,
    columns: usize,
}

const GAP: usize = 2;

impl Mosaic {
    /// As many of the images as fit.
    pub fn first(images: &DMatrix<f32>, side: usize, [rows, columns]: [usize; 2]) -> Self {
        Self {
            images: images.columns(0, images.ncols().min(rows * columns)).into_owned(),
            side,
            columns,
        }
    }

    fn rows(&self) -> usize {
        self.images.ncols().div_ceil(self.columns)
    }

    pub(super) fn picture(&self, zoom: usize) -> RgbImage {
        let cell = self.side * zoom + GAP;
        let size = |cells: usize| (cells * cell + GAP) as u32;
        RgbImage::from_fn(size(self.columns), size(self.rows()), |x, y| {
            let [(column, x), (row, y)] =
                [x, y].map(|at| (at as usize / cell, (at as usize % cell).checked_sub(GAP)));
            let pixel = x.zip(y).and_then(|(x, y)| {
                self.images.get((y / zoom * self.side + x / zoom, row * self.columns + column))
            });
            Rgb(match pixel {
                None => [205; 3],
                Some(ink) if ink.is_nan() => [170, 205, 235],
                Some(ink) => [(255.0 * (1.0 - ink.clamp(0.0, 1.0))).round() as u8; 3],
            })
        })
    }
}

/// The sheet at the largest whole zoom that fits, under a title.
pub(crate) fn mosaic(area: &Area, title: &str, sheet: Mosaic) -> Result<()> {
    let area = titled(area, title)?;
    let (width, height) = area.dim_in_pixel();
    let zoom = |length: u32, cells: usize| {
        (length.saturating_sub(MARGIN) as usize / cells).saturating_sub(GAP) / sheet.side
    };
    let picture = sheet.picture(zoom(width, sheet.columns).min(zoom(height, sheet.rows())).max(1));
    blit(&area, ((width as i32 - picture.width() as i32).max(0) / 2, 4), picture)
}
