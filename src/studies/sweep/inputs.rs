//! Checksums of the files that a run reads, so that its scores are not taken for those of other data.

use std::collections::BTreeMap;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use sha2::{Digest, Sha256};

use crate::files::data::location;
use crate::work::config::Config;

/// Remembers each checksum for as long as the sizes and dates under its path stay the same.
#[derive(Default)]
pub(super) struct Inputs(Mutex<BTreeMap<(PathBuf, String), String>>);

impl Inputs {
    pub fn checksum(&self, config: &Config) -> String {
        let edges = Some(config.network.edges_file.clone());
        let paths = [location(&config.data), edges].into_iter().flatten();
        let of_path = |path: PathBuf| {
            let files = files_under(&path, 2);
            let stamp = |file: &PathBuf| {
                format!("{:?}", file.metadata().map(|about| (about.len(), about.modified())))
            };
            let stamps: String = files.iter().map(stamp).collect();
            let mut known = self.0.lock().unwrap_or_else(PoisonError::into_inner);
            known.entry((path.clone(), stamps)).or_insert_with(|| digest(&path, &files)).clone()
        };
        paths.filter(|path| !path.as_os_str().is_empty()).map(of_path).collect()
    }
}

/// Without hidden ones, and without those of sweeps and runs that lie among the data.
fn files_under(path: &Path, depth: usize) -> Vec<PathBuf> {
    let Ok(entries) = std::fs::read_dir(path) else { return vec![path.to_owned()] };
    if depth == 0 || path.join(".lock").exists() {
        return Vec::new();
    }
    let visible =
        entries.flatten().filter(|entry| !entry.file_name().to_string_lossy().starts_with('.'));
    let mut paths: Vec<PathBuf> = visible.map(|entry| entry.path()).collect();
    paths.sort();
    paths.iter().flat_map(|path| files_under(path, depth - 1)).collect()
}

/// A file that cannot be read counts as empty; the run itself will say what is wrong with it.
fn digest(root: &Path, files: &[PathBuf]) -> String {
    let (mut sum, mut buffer) = (Sha256::new(), vec![0; 1 << 16]);
    for path in files.iter().filter(|path| path.is_file()) {
        sum.update(path.strip_prefix(root).unwrap_or(path).as_os_str().as_encoded_bytes());
        let Ok(mut file) = std::fs::File::open(path) else { continue };
        while let Ok(length @ 1..) = file.read(&mut buffer) {
            sum.update(&buffer[..length]);
        }
    }
    sum.finalize().iter().map(|byte| format!("{byte:02x}")).chain(["\n".to_owned()]).collect()
}
