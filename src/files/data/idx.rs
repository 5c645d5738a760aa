//! MNIST and its look-alikes, from IDX files.

use std::io::{BufRead, BufReader, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use flate2::bufread::MultiGzDecoder;

use super::{DataSettings, Examples, Source, Split, download, images, span_of};
use crate::ground::{FailureKind, Remedy};

use crate::ground::limits::ensure_memory;

/// Where Debian's dataset-fashion-mnist puts its files.
const DEBIAN_FASHION: &str = "/usr/share/datasets/fashion-mnist";

/// An array of bytes and its shape.
pub(super) fn parse(reader: impl Read, rank: usize) -> Result<(Vec<usize>, Vec<u8>)> {
    let mut reader = BufReader::new(reader);
    let mut reader: Box<dyn Read> = match reader.fill_buf()? {
        [0x1f, 0x8b, ..] => Box::new(MultiGzDecoder::new(reader)),
        _ => Box::new(reader),
    };
    let mut word = || {
        let mut bytes = [0; 4];
        reader.read_exact(&mut bytes).context("the file ends within its header")?;
        anyhow::Ok(u32::from_be_bytes(bytes) as usize)
    };
    ensure!(word()? == 0x0800 + rank, "this is not an IDX file of bytes with {rank} dimensions");
    let shape = (0..rank).map(|_| word()).collect::<Result<Vec<_>>>()?;
    ensure!(!shape.contains(&0), "the file holds nothing: its shape is {shape:?}");
    let size: f64 = shape.iter().map(|&length| length as f64).product();
    ensure_memory(size, || format!("an array of shape {shape:?}"))?;
    let mut values = Vec::new();
    reader
        .take(size as u64 + 1)
        .read_to_end(&mut values)
        .context("the file is cut short or damaged")?;
    let found = values.len();
    ensure!(
        found as f64 >= size,
        "the file is cut short: its header promises {size} bytes, and {found} follow"
    );
    ensure!(
        found as f64 == size,
        "the file holds more than the {size} bytes that its header promises"
    );
    Ok((shape, values))
}

/// Both spellings are in circulation, each packed or not.
fn find(folder: &Path, stem: &str, rank: usize) -> Option<PathBuf> {
    let names = ['-', '.']
        .into_iter()
        .flat_map(|join| ["", ".gz"].map(|end| format!("{stem}{join}idx{rank}-ubyte{end}")));
    names.map(|name| folder.join(name)).find(|path| path.is_file())
}

pub(super) fn is_folder(path: &Path) -> bool {
    !path.as_os_str().is_empty() && find(path, "train-images", 3).is_some()
}

fn read(folder: &Path, stem: &str, rank: usize) -> Result<(Vec<usize>, Vec<u8>)> {
    let path = find(folder, stem, rank).with_context(|| {
        format!(
            "{} has no file {stem}-idx{rank}-ubyte or {stem}-idx{rank}-ubyte.gz",
            folder.display()
        )
    })?;
    let file = std::fs::File::open(&path).map_err(anyhow::Error::from);
    file.and_then(|file| parse(file, rank)).with_context(|| path.display().to_string())
}

pub(super) fn folder(data: &DataSettings) -> Result<PathBuf> {
    let fallback = std::env::var_os("OSCILLON_DATA").filter(|path| !path.is_empty());
    let folder = match (data.source, fallback) {
        _ if !data.path.as_os_str().is_empty() => data.path.clone(),
        (Source::FashionMnist, _) if Path::new(DEBIAN_FASHION).is_dir() => DEBIAN_FASHION.into(),
        (Source::FashionMnist, _) => {
            let message = "name the folder of Fashion-MNIST's IDX files in data.path, or install Debian's dataset-fashion-mnist";
            bail!(FailureKind::Data.because(message).remedy(Remedy::NameData))
        }
        (_, Some(path)) => path.into(),
        (_, None) => download::mnist()?,
    };
    ensure!(folder.is_dir(), "{} is not a folder; expected one with IDX files", folder.display());
    Ok(folder)
}

pub(super) fn load(data: &DataSettings, split: Split) -> Result<Examples> {
    let folder = folder(data)?;
    let set = if split == Split::HeldOut && data.holdout == 0 { "t10k" } else { "train" };
    let (_, labels) = read(&folder, &format!("{set}-labels"), 1)?;
    let span = span_of(split, labels.len(), data.holdout)?;
    let kept: Vec<usize> = span
        .filter(|&index| data.digits.is_empty() || data.digits.contains(&labels[index].into()))
        .collect();
    for &digit in &data.digits {
        let present = kept.iter().any(|&index| u32::from(labels[index]) == digit);
        ensure!(
            present,
            "data.digits lists {digit}, but no {set} image in {} has that label",
            folder.display()
        );
    }
    images::ensure_fits(kept.len(), data.side)?;
    let (shape, pixels) = read(&folder, &format!("{set}-images"), 3)?;
    ensure!(
        shape[0] == labels.len(),
        "{} has {} {set} images but {} labels",
        folder.display(),
        shape[0],
        labels.len()
    );
    let (size, resize) = (shape[1] * shape[2], images::Resize::new([shape[1], shape[2]], data));
    let mut values = Vec::with_capacity(kept.len() * data.side.pow(2));
    kept.iter().for_each(|&index| values.extend(resize.apply(&pixels[index * size..][..size])));
    Ok(images::examples(
        values,
        Some(kept.iter().map(|&index| labels[index].into()).collect()),
        data.side,
    ))
}
