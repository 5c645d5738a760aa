//! One checkpoint per finished slice, in burn's record format.
//!
//! Each slice starts with a fresh optimiser and schedule, so the coefficients are all there is to
//! keep. That makes a checkpoint one file, which can be replaced atomically.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use burn::module::Module;
use burn::store::ModuleRecord;
use burn::tensor::Bytes;
use burn::train::checkpoint::{Checkpoint, Checkpointer, CheckpointerError};

use crate::files::formats::{self, atomic};
use crate::ground::random::fingerprint;
use crate::ground::transfer::download;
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
