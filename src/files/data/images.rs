//! Pictures: resizing, and folders of PNG and JPEG files.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use image::{DynamicImage, GrayImage, ImageDecoder, ImageReader, Luma};
use nalgebra::DMatrix;

use super::{DataSettings, Examples};
use crate::model::SampleLayout;

use crate::ground::limits::ensure_memory;

/// Area averaging to a square, in integers so that the threshold at one half is exact.
pub(super) struct Resize {
    /// For rows and for columns: each target pixel's source pixels, with their overlaps.
    overlaps: [Vec<Vec<(usize, u64)>>; 2],
    source: [usize; 2],
    binary: bool,
}

impl Resize {
    pub fn new(source: [usize; 2], data: &DataSettings) -> Self {
        let side = data.side;
        let overlaps = source.map(|length| {
            let of_target = |target: usize| {
                let (from, to) = (target * length, (target + 1) * length);
                let overlap =
                    |pixel: usize| (to.min((pixel + 1) * side) - from.max(pixel * side)) as u64;
                (from / side..to.div_ceil(side)).map(|pixel| (pixel, overlap(pixel))).collect()
            };
            (0..side).map(of_target).collect()
        });
        Self { overlaps, source, binary: data.binary }
    }

    pub fn apply(&self, pixels: &[u8]) -> Vec<f32> {
        let [rows, columns] = &self.overlaps;
        let full = (255 * self.source[0] * self.source[1]) as u64;
        let mut resized = Vec::with_capacity(rows.len() * columns.len());
        for (rows, columns) in
            rows.iter().flat_map(|rows| columns.iter().map(move |columns| (rows, columns)))
        {
            let mut ink = 0;
            for &(row, height) in rows {
                let line = &pixels[row * self.source[1]..];
                ink += height
                    * columns
                        .iter()
                        .map(|&(column, width)| width * u64::from(line[column]))
                        .sum::<u64>();
            }
            resized.push(if self.binary {
                f32::from(2 * ink > full)
            } else {
                (ink as f64 / full as f64) as f32
            });
        }
        resized
    }
}

pub(super) fn ensure_fits(count: usize, side: usize) -> Result<()> {
    ensure_memory(5.0 * (count * side * side) as f64, || {
        format!("holding {count} images at data.side = {side}")
    })
}

pub(super) fn examples(values: Vec<f32>, labels: Option<Vec<u32>>, side: usize) -> Examples {
    let values = DMatrix::from_vec(side * side, values.len() / (side * side), values);
    Examples {
        values,
        labels,
        layout: SampleLayout { image_side: Some(side), ..SampleLayout::default() },
    }
}

/// A picture's brightness, upright, with transparency as black.
pub(super) fn read_picture(path: &Path) -> Result<GrayImage> {
    let read = || {
        let mut decoder = ImageReader::open(path)?.with_guessed_format()?.into_decoder()?;
        ensure_memory(3.0 * decoder.total_bytes() as f64, || "the picture".to_owned())?;
        let orientation = decoder.orientation()?;
        let mut picture = DynamicImage::from_decoder(decoder)?;
        picture.apply_orientation(orientation);
        let shaded = picture.into_luma_alpha8();
        anyhow::Ok(GrayImage::from_fn(shaded.width(), shaded.height(), |x, y| {
            let [level, opacity] = shaded.get_pixel(x, y).0.map(u32::from);
            Luma([(level * opacity / 255) as u8])
        }))
    };
    read().with_context(|| path.display().to_string())
}

/// A folder's pictures and sub-folders, sorted by name, without hidden ones.
fn entries(folder: &Path) -> Result<(Vec<PathBuf>, Vec<PathBuf>)> {
    let list =
        std::fs::read_dir(folder).and_then(|list| list.map(|entry| Ok(entry?.path())).collect());
    let mut paths: Vec<PathBuf> = list.with_context(|| folder.display().to_string())?;
    let hidden = |name: &str| name.starts_with('.') || name == "__MACOSX";
    paths.retain(|path| !hidden(&path.file_name().unwrap_or_default().to_string_lossy()));
    paths.sort();
    let (folders, mut files): (Vec<_>, Vec<_>) = paths.into_iter().partition(|path| path.is_dir());
    files.retain(|path| ["png", "jpg", "jpeg"].contains(&&*crate::files::formats::extension(path)));
    Ok((files, folders))
}

/// Pictures in a folder, or in sub-folders that name their classes.
pub(super) fn load_folder(data: &DataSettings) -> Result<Examples> {
    let (loose, folders) = entries(&data.path)?;
    let mut files: Vec<(usize, u32, PathBuf)> = Vec::new();
    let mut classes = Vec::new();
    for folder in folders {
        let (pictures, _) = entries(&folder)?;
        if !pictures.is_empty() {
            let class = classes.len() as u32;
            files.extend(pictures.into_iter().enumerate().map(|(rank, path)| (rank, class, path)));
            classes.push(folder.file_name().unwrap_or_default().to_string_lossy().into_owned());
        }
    }
    let folder = data.path.display();
    ensure!(
        loose.is_empty() || files.is_empty(),
        "{folder} has pictures both in itself and in sub-folders; keep one kind"
    );
    files.extend(loose.into_iter().map(|path| (0, 0, path)));
    ensure!(!files.is_empty(), "{folder} holds no PNG, JPEG or IDX files");
    // Classes take turns, so that the examples held out at the end are not all of one.
    files.sort();
    ensure_fits(files.len(), data.side)?;
    let mut values = Vec::with_capacity(files.len() * data.side.pow(2));
    for (.., path) in &files {
        let picture = read_picture(path)?;
        values.extend(
            Resize::new([picture.height() as usize, picture.width() as usize], data)
                .apply(&picture),
        );
    }
    let labels = (!classes.is_empty()).then(|| files.iter().map(|(_, class, _)| *class).collect());
    let mut examples = examples(values, labels, data.side);
    examples.layout.classes = classes;
    Ok(examples)
}
