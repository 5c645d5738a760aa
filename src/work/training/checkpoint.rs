//! One checkpoint per finished slice, in burn's record format.
//!
//! Each slice starts with a fresh optimiser and schedule, so the coefficients are all there is to
//! keep. That makes a checkpoint one file, which can be replaced atomically.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use burn::module::{Module, Param};
use burn::store::ModuleRecord;
use burn::tensor::{Bytes, Device, Tensor};
use burn::train::checkpoint::{Checkpoint, Checkpointer, CheckpointerError};

use crate::files::formats::{self, atomic};
use crate::ground::random::fingerprint;
use crate::ground::transfer::{download, upload, view};
use crate::model::Energy;

/// Has the same record as the learner's [`Slice`](super::slice::Slice).
#[derive(Module, Debug)]
struct Stored {
    energy: Energy,
}

pub(super) struct SliceFile(pub PathBuf);

impl Checkpointer<ModuleRecord> for SliceFile {
    fn save(&self, _: usize, record: ModuleRecord) -> Result<(), CheckpointerError> {
        write(&self.0, record).map_err(|error| CheckpointerError::Unknown(format!("{error:#}")))
    }

    fn restore(&self, _: usize) -> Result<ModuleRecord, CheckpointerError> {
        read(&self.0).map_err(|error| CheckpointerError::Unknown(format!("{error:#}")))
    }

    fn delete(&self, _: usize) -> Result<(), CheckpointerError> {
        std::fs::remove_file(&self.0).map_err(CheckpointerError::IOError)
    }
}

/// For the optimiser and the schedule.
pub(super) struct Discard;

impl<R: Checkpoint> Checkpointer<R> for Discard {
    fn save(&self, _: usize, _: R) -> Result<(), CheckpointerError> {
        Ok(())
    }

    fn restore(&self, _: usize) -> Result<R, CheckpointerError> {
        Err(CheckpointerError::Unknown("only coefficients are kept".to_owned()))
    }

    fn delete(&self, _: usize) -> Result<(), CheckpointerError> {
        Ok(())
    }
}

pub(super) fn write(path: &Path, record: ModuleRecord) -> Result<()> {
    atomic::write(path, &*record.into_bytes()?)
}

pub(super) fn read(path: &Path) -> Result<ModuleRecord> {
    Ok(ModuleRecord::from_bytes(Bytes::from_bytes_vec(formats::read(path, 2.0)?))?)
}

pub(super) fn save(path: &Path, energy: &Energy) -> Result<()> {
    write(path, Stored { energy: energy.clone() }.into_record())
}

/// The checkpoint's coefficients, in the shape of `like`.
pub(super) fn load(path: &Path, like: &Energy, expected_checksum: &str) -> Result<Energy> {
    let Stored { energy } = Stored { energy: like.clone() }.try_load_record(read(path)?)?;
    (checksum(&energy) == expected_checksum).then_some(energy).context("its checksum is wrong")
}

pub(super) fn checksum(energy: &Energy) -> String {
    fingerprint(energy.params().flat_map(|(_, param)| download(param.val()).to_vec()))
}

fn as_params(arrays: [&[f32]; 3]) -> [Param<Tensor<1>>; 3] {
    arrays.map(|array| Param::from_tensor(upload(array.to_vec(), [array.len()], &Device::flex())))
}

/// Returns the checksum.
pub(super) fn save_arrays(path: &Path, arrays: [&[f32]; 3]) -> Result<String> {
    write(path, as_params(arrays).into_record())?;
    Ok(fingerprint(arrays.into_iter().flatten().copied()))
}

pub(super) fn load_arrays(path: &Path, length: usize, checksum: &str) -> Result<[Vec<f32>; 3]> {
    let stored = as_params([&vec![0.0; length]; 3]).try_load_record(read(path)?)?;
    let arrays = stored.map(|array| view(array.val()).to_vec());
    (fingerprint(arrays.iter().flatten().copied()) == checksum)
        .then_some(arrays)
        .context("its checksum is wrong")
}
